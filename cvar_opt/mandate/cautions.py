"""Warnings about an optimum that meets its mandate, but takes a risk that the mandate forgot."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Kind, Note
from cvar_opt.common.shares import TOLERANCE
from cvar_opt.mandate.credit import average_of, is_rate_duration
from cvar_opt.mandate.rules import Average, GroupTotals, Rule
from cvar_opt.mandate.units import Unit, figure
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

# An obligor is a concentration once it is this many times today's largest, or has grown to this share of the book.
_TIMES_LARGEST = 1.5
_LARGE_SHARE = 0.5
# The band round today's duration that `init` writes.
YEARS_MOVED = 0.25


def concentration(book: Portfolio, x: Floats, upper: Floats, rules: Sequence[Rule]) -> Iterator[Note]:
    """An obligor that nothing caps has grown far beyond anything held today."""
    is_free = book.is_debt & np.isinf(upper)
    for rule in rules:
        if isinstance(groups := rule.quantity, GroupTotals) and groups.column is None and rule.is_upper:
            pairs = np.unique(np.stack([groups.group, book.obligor_index[groups.members]]), axis=1)
            is_one_obligor = np.bincount(pairs[0]) == 1
            is_free[groups.members[is_one_obligor[groups.group]]] = False

    def shares(exposure: Floats) -> Floats:
        total = exposure[book.in_budget].sum()
        return np.bincount(book.obligor_index, np.where(book.is_debt, exposure, 0)) / (total if total > 0 else np.inf)

    before = shares(book.exposure)
    after = shares(x * book.reference_exposure)
    uncapped = np.where(book.obligors_of(is_free), after, 0)
    largest = int(np.argmax(uncapped))
    if uncapped[largest] > max(min(_TIMES_LARGEST * before.max(), _LARGE_SHARE), before[largest] + TOLERANCE):
        yield Note(
            f"No cap limits a single name, and obligor {book.obligors[largest]} becomes "
            f"{Unit.SHARE.show(after[largest], 3)} of the book (today {Unit.SHARE.show(before[largest], 3)}).",
            Kind.ANSWER,
            detail="That leans hard on its inputs being right. "
            f"Cap positions with {flag('max-multiple', 2)}, or with a limit by obligor in a mandate.",
        )


def duration_drift(book: Portfolio, x: Floats, rules: Sequence[Rule]) -> Iterator[Note]:
    """The average duration has moved, in a direction that the mandate does not limit."""
    before = average_of(book, book.today, "duration")
    after = average_of(book, x, "duration")
    if before is None or after is None:
        return
    is_limited = any(
        isinstance(rule.quantity, Average | GroupTotals)
        and is_rate_duration(rule.quantity.column or "")
        and rule.is_upper == (after > before)
        for rule in rules
    )
    if abs(after - before) > YEARS_MOVED and not is_limited:
        yield Note(
            f"The average duration moves from {figure(before, 3)} to {figure(after, 3)} years, and the model charges "
            "nothing for interest-rate risk.",
            Kind.MODEL,
            detail='Hold it in the mandate: [[averages]] of = "duration", relative_to = "current", min = -0.25, '
            "max = 0.25.",
        )
