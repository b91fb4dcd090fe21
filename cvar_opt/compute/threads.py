"""Local threads. Work is cut into fixed pieces, whose values, errors and lines of the log are taken in a fixed order.

So the number of threads changes none of these.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from threading import Lock
from typing import Self, TypeVar

from threadpoolctl import ThreadpoolController

from cvar_opt.common.checks import check_count
from cvar_opt.common.context import holding
from cvar_opt.common.deadline import Call, stop_if_called_off
from cvar_opt.compute.control_groups import core_quotas
from cvar_opt.compute.pool import Pool, Task

Item = TypeVar("Item")
Value = TypeVar("Value")

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """The threads that work in this context may use: all cores it is allowed, unless `use_threads` said otherwise."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _threads.get() or min([cores or 1, *core_quotas()])


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Most BLAS builds have one setting for the process, so overlapping jobs restore it only when the last ends."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


_serial_blas = _SerialBlas()


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Run the enclosed work on `count` threads; None keeps the present number.

    BLAS is held to one thread meanwhile: its own threads would compete with ours, and its sums vary with their number.
    Apple's Accelerate cannot be set while it runs. It obeys VECLIB_MAXIMUM_THREADS, read when numpy is imported.
    """
    outermost = _threads.get() is None
    count = thread_count() if count is None else check_count("threads", count)
    # Other builds have a setting for each thread.
    with holding(_threads, count), _serial_blas, _blas().limit(limits=1) if outermost else nullcontext():
        yield


@cache
def _pool(threads: int, process: int, has_serial_blas: bool) -> Pool:
    # Keyed by process, since a forked child inherits the pool without its threads.
    return Pool(threads - 1, lambda: _blas().limit(limits=1) if has_serial_blas else None)


class Errands:
    """Work for any idle thread, while the one that started it goes on. Leaving the block calls off what is left.

    Each runs under the settings that held when it was started, and may share out work in turn. With one thread, or
    unless they are `side_by_side`, each is done only when its value is asked for.
    """

    def __init__(self, *, side_by_side: bool = True) -> None:
        threads = thread_count() if side_by_side else 1
        self._pool = _pool(threads, os.getpid(), _threads.get() is not None) if threads > 1 else None
        self._call = Call()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.call_off()

    def start(self, work: Callable[[], Value]) -> Callable[[], Value]:
        """A function that gives the value of `work` or raises its error, and only then logs what it logged."""
        task = Task(work, self._call)
        if self._pool is not None:
            self._pool.offer(task)
        return partial(self._value, task, self._call)

    def call_off(self) -> None:
        """Give up all that has been started so far."""
        call = self._call
        self._call = Call()
        call.is_off = True
        if self._pool is not None:
            self._pool.withdraw(call)

    def _value(self, task: Task[Value], call: Call) -> Value:
        if self._pool is not None:
            self._pool.finish(task, call)
        elif not task.is_done:
            task.run(holds_log=False)
        return task.value()


def map_blocks(function: Callable[[Item], Value], blocks: Iterable[Item], most: int | None = None) -> Iterator[Value]:
    """`function` of each block, in order, on all threads. It works a few blocks ahead, or on at `most` so many."""
    threads = 1 if most == 1 or (isinstance(blocks, Sized) and len(blocks) == 1) else thread_count()
    if threads == 1:
        for block in blocks:
            stop_if_called_off()
            yield function(block)
        return
    pending: deque[Callable[[], Value]] = deque()
    with Errands() as errands:
        for block in blocks:
            pending.append(errands.start(partial(function, block)))
            if len(pending) >= (most or 2 * threads + 1):
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()
