"""When work has to stop: at the job's one time limit, or because nobody waits for it any more.

The job opens the limit, and whatever solves or draws reads it where it works.
"""

import math
import time
from contextlib import AbstractContextManager
from contextvars import ContextVar
from numbers import Real

from cvar_opt.common.context import holding
from cvar_opt.errors import InputError, LimitError


class Deadline:
    """The moment at which a time limit, in seconds from now, runs out."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds
        self.end = time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        """In seconds, and 0 once it has passed."""
        return max(self.end - time.monotonic(), 0.0)

    @property
    def overrun(self) -> float:
        """The seconds since it passed, and 0 until then."""
        return max(time.monotonic() - self.end, 0.0)

    def early(self, share: float) -> "Deadline":
        """The same limit for work that may use only this `share` of the time that remains."""
        sooner = Deadline(share * self.remaining)
        sooner.seconds = self.seconds
        return sooner

    def error(self) -> LimitError:
        return LimitError(f"The job had no answer within its time limit of {self.seconds:g} s. Allow it more time.")

    def check(self) -> None:
        """Raise `LimitError` if it has passed. Long work comes by here, so this also stops what is called off."""
        stop_if_called_off()
        if not self.remaining:
            raise self.error()

    def enclosing(self) -> AbstractContextManager[None]:
        """Make this the current deadline inside the block, in place of any other."""
        return holding(_current, self)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def current_deadline() -> Deadline:
    """That of the enclosing block on this thread, or one that never comes."""
    return _current.get() or Deadline()


def within_seconds(time_limit: float | None) -> AbstractContextManager[None]:
    """End all work in the block `time_limit` seconds from now, or at the enclosing deadline if that is sooner."""
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise InputError(f"time_limit is {time_limit!r}. Give a number of seconds above 0.")
    own = Deadline(math.inf if time_limit is None else time_limit)
    return min(current_deadline(), own, key=lambda deadline: deadline.end).enclosing()


class Call:
    """A request for work on other threads. It `is_off` after Ctrl-C or an error, or once its value is of no use."""

    is_off = False


class CalledOff(BaseException):
    """Ends work whose `Call` is off. Like Ctrl-C it is no `Exception`, so that no fallback takes it up."""


_calls: ContextVar[tuple[Call, ...]] = ContextVar("calls", default=())


def current_calls() -> tuple[Call, ...]:
    """Those that the present work serves, the outermost first."""
    return _calls.get()


def within_calls(calls: tuple[Call, ...]) -> AbstractContextManager[None]:
    return holding(_calls, calls)


def stop_if_called_off() -> None:
    if any(call.is_off for call in _calls.get()):
        raise CalledOff
