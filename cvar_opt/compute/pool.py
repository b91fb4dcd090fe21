"""The threads behind threads.py.

The standard library's pool cannot serve work that shares out work in turn, since its threads would all wait for each
other. Here a thread that waits for a task does that task, or others of the same call, itself.
"""

import threading
from collections.abc import Callable
from contextvars import copy_context
from logging import LogRecord
from typing import Generic, TypeVar

from cvar_opt.common.deadline import Call, current_calls, stop_if_called_off, within_calls
from cvar_opt.common.log import holding_back, log

Value = TypeVar("Value")

# How soon a job reacts to work that is called off, out of time or lost. One call into a library can take far longer
# to end, and is left.
REACTION_SECONDS = 0.5


class Task(Generic[Value]):
    """`work` in a copy of the present context. Its `calls` are its own and those of the tasks that it is part of."""

    def __init__(self, work: Callable[[], Value], call: Call) -> None:
        self.calls = (*current_calls(), call)
        self.is_done = False
        self._work = work
        self._context = copy_context()
        self._records: list[LogRecord] = []
        self._error: BaseException | None = None

    def run(self, *, holds_log: bool) -> None:
        try:
            self._value = self._context.run(self._in_context, holds_log)
        except BaseException as error:
            self._error = error
            if isinstance(error, KeyboardInterrupt):
                raise
        finally:
            del self._work
            self.is_done = True

    def _in_context(self, holds_log: bool) -> Value:
        with within_calls(self.calls):
            stop_if_called_off()
            if not holds_log:
                return self._work()
            with holding_back(self._records):
                return self._work()

    def value(self) -> Value:
        """Once it is done."""
        # Taken all at once, since several threads may ask.
        records, self._records = self._records, []
        for record in records:
            log.handle(record)
        if self._error is not None:
            raise self._error
        return self._value


class Pool:
    """So many `workers`, each of which calls `prepare` first. They take tasks in the order of their offer."""

    def __init__(self, workers: int, prepare: Callable[[], object]) -> None:
        lock = threading.RLock()
        self._offered = threading.Condition(lock)
        self._changed = threading.Condition(lock)
        self._waiting: list[Task] = []
        self._running: list[Task] = []
        for _ in range(workers):
            # A daemon, so that work which cannot be stopped does not keep the program from ending.
            threading.Thread(target=self._serve, args=[prepare], name="cvar-opt", daemon=True).start()

    def offer(self, task: Task) -> None:
        with self._changed:
            self._waiting.append(task)
            self._offered.notify()
            self._changed.notify_all()

    def finish(self, task: Task, call: Call) -> None:
        """Return when `task` is done, and meanwhile help with whatever belongs to its `call`."""

        def take() -> Task | None:
            with self._changed:
                while not task.is_done:
                    stop_if_called_off()
                    own = [each for each in self._waiting if call in each.calls]
                    if own:
                        return self._taken(task if task in own else own[0])
                    self._changed.wait(0.1)  # Windows does not hear Ctrl-C in a wait without end.
            return None

        while (taken := take()) is not None:
            self._run(taken)

    def withdraw(self, call: Call) -> None:
        """Drop the tasks of a call that is off, and let those that have begun come to a stop."""
        with self._changed:
            self._waiting[:] = [task for task in self._waiting if call not in task.calls]
            self._changed.notify_all()
            self._changed.wait_for(lambda: not any(call in task.calls for task in self._running), REACTION_SECONDS)

    def _serve(self, prepare: Callable[[], object]) -> None:
        prepare()
        while True:
            self._run(self._next())

    def _next(self) -> Task:
        with self._offered:
            self._offered.wait_for(lambda: self._waiting)
            return self._taken(self._waiting[0])

    def _taken(self, task: Task) -> Task:
        self._waiting.remove(task)
        self._running.append(task)
        return task

    def _run(self, task: Task) -> None:
        try:
            task.run(holds_log=True)
        finally:
            with self._changed:
                self._running.remove(task)
                self._changed.notify_all()
