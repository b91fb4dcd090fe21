"""One time limit for all the solving that a job does. The job opens it, and each solver reads it where it works."""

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

    def error(self) -> LimitError:
        return LimitError(f"The solver had no answer within its time limit of {self.seconds:g} s. Allow it more time.")

    def check(self) -> None:
        """Raise `LimitError` if it has passed."""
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
    """End all solving in the block `time_limit` seconds from now, or at the enclosing deadline if that is sooner."""
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise InputError(f"time_limit is {time_limit!r}. Give a number of seconds above 0.")
    own = Deadline(math.inf if time_limit is None else time_limit)
    return min(current_deadline(), own, key=lambda deadline: deadline.end).enclosing()
