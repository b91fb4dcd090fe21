"""A bound on the solver's work that reads no clock, so that a busy machine gives the same answer.

Work is reckoned from the sizes of what is solved, in about the seconds that it would take one ordinary core.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from cvar_opt.common.context import holding
from cvar_opt.errors import LimitError


class OutOfWork(LimitError):
    """The solving in a block of `within_work` has used up what it was allowed."""

    def __init__(self, message: str = "The solver reached its bound on work.") -> None:
        super().__init__(message)


class Work:
    """An allowance. What is `spent` of it is spent of the `outer` one too. Threads must not share a finite one."""

    def __init__(self, allowed: float = math.inf, outer: "Work | None" = None) -> None:
        self.spent = 0.0
        self._allowed = allowed if outer is None else min(allowed, outer.remaining)
        self._outer = outer

    @property
    def remaining(self) -> float:
        return max(self._allowed - self.spent, 0.0)

    def spend(self, amount: float) -> None:
        self.spent += amount
        if self._outer is not None:
            self._outer.spend(amount)

    def check(self) -> None:
        """Raise `OutOfWork` if none remains."""
        if not self.remaining:
            raise OutOfWork


_current: ContextVar[Work | None] = ContextVar("work", default=None)


def current_work() -> Work:
    """That of the enclosing block on this thread, or one without end."""
    return _current.get() or Work()


@contextmanager
def within_work(allowed: float = math.inf) -> Iterator[Work]:
    """Solving in the block raises `OutOfWork` once it has spent this much, or what the enclosing block has left."""
    work = Work(allowed, _current.get())
    with holding(_current, work):
        yield work


def within_share(allowed: float = math.inf) -> AbstractContextManager[Work]:
    """`within_work` for one of several steps: it leaves half of what the enclosing block has to those that follow."""
    return within_work(min(allowed, current_work().remaining / 2))
