"""What a result can do without. Where the time limit or a bound on work stops it, it is dropped and named."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log_fallback
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.common.work import OutOfWork, within_work
from cvar_opt.errors import LimitError
from cvar_opt.spelling import flag

Value = TypeVar("Value")


class Lack(NamedTuple):
    """The `name` of what was dropped, and whether that was the clock's doing or that of a bound on work."""

    name: str
    is_late: bool


def refined(name: str, refine: Callable[[], Value], allowed: float = math.inf) -> tuple[Value | None, list[Lack]]:
    """What `refine` gives within the time limit and the work that is `allowed`, or else None and its lack."""
    try:
        with within_work(allowed):
            return refine(), []
    except LimitError as error:
        is_late = not isinstance(error, OutOfWork)
        if is_late and current_deadline().remaining:
            raise
        log_fallback(f"The result lacks {name}", error)
        return None, [Lack(name, is_late)]


def lack_notes(lacks: Sequence[Lack]) -> Notes:
    """One warning for all that the time limit has cut, and one for all that passed its bound on work."""
    late = Note(
        "The time limit left no time for these",
        Kind.PRECISION,
        items=[lack.name for lack in lacks if lack.is_late],
        detail=f"Raise {flag('time-limit')} to get them.",
    )
    dear = Note(
        "These are left out, since under this mandate they would take several times as long as an ordinary job",
        Kind.PRECISION,
        items=[lack.name for lack in lacks if not lack.is_late],
        detail="The answer meets the mandate all the same.",
    )
    return Notes(warnings=tuple(note for note in (late, dear) if note.items))
