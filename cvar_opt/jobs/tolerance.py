"""How many scenarios are enough: for a tail, to settle a doubt, and for a requested precision."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cvar_opt.common.notes import Kind, Note
from cvar_opt.common.work import OutOfWork, current_work
from cvar_opt.errors import InputError, LimitError
from cvar_opt.spelling import flag

# The default sizes, which docs/results.md states. Benchmark `stable_weights` shows the precision that they give.
FEWEST_DEFAULT_SAMPLES = 20_000
MOST_DEFAULT_SAMPLES = 100_000
# A tolerance that this many scenarios do not meet is refused, and not chased for hours.
MOST_SAMPLES = 2_000_000
# Each halves the error of the one before.
_MULTIPLES_IN_DOUBT = (1, 4, 16)
# With a thinner tail an optimum fits its sample's noise, and an error bar is itself rough.
_TAIL_SCENARIOS_PER_OBLIGOR = 5
FEWEST_TAIL_SCENARIOS = 100
Outcome = TypeVar("Outcome")


class Precision(NamedTuple):
    """An attempt's number of scenarios, its CVaR and errors in money, and any reasons why those may not hold."""

    samples: int
    cvar: float
    errors: Sequence[float]
    doubts: Sequence[str]


def to_tolerance(
    attempt: Callable[[int | None], Outcome],
    precision: Callable[[Outcome], Precision],
    samples: int | None,
    tolerance: float | None,
) -> Outcome:
    """`attempt` on ever more scenarios, until its errors are within `tolerance` times its CVaR and in no doubt."""
    while True:
        found = attempt(samples)
        if tolerance is None:
            return found
        drawn, cvar, errors, doubts = precision(found)
        widest = math.inf if doubts else float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())
        if widest <= tolerance * abs(cvar):
            return found
        reached = widest / abs(cvar) if cvar else math.inf
        if drawn >= MOST_SAMPLES and doubts:
            raise LimitError(f"Even {drawn:,} scenarios give no CVaR that meets the tolerance for sure. {doubts[0]}")
        if drawn >= MOST_SAMPLES:
            raise LimitError(
                f"{drawn:,} scenarios give a precision of {reached:.2g}, short of the tolerance of {tolerance:g}. "
                f"Ask for less, or set a larger number with {flag('samples')}."
            )
        growth = max(1.2 * min(reached / tolerance, 3) ** 2, 2)
        samples = min(1000 * math.ceil(drawn * growth / 1000), MOST_SAMPLES)
        del found  # Its memory is needed for the next draw.


def beyond_doubt(
    attempt: Callable[[int], Outcome], doubts: Callable[[Outcome], Sequence[str]], samples: int | None
) -> Outcome:
    """`attempt` on `samples` scenarios, and on more while there are `doubts`. Doubts that remain are refused.

    Under a bound on work the last and largest attempt is not made, and `OutOfWork` is raised in its place.
    """
    samples = samples or FEWEST_DEFAULT_SAMPLES
    for multiple in _MULTIPLES_IN_DOUBT:
        if multiple == _MULTIPLES_IN_DOUBT[-1] and current_work().remaining < math.inf:
            raise OutOfWork("The figures are still in doubt.")
        found = attempt(multiple * samples)
        remaining = doubts(found)
        if not remaining:
            return found
        del found  # Its memory is needed for the next draw.
    raise LimitError(
        f"Even {multiple * samples:,} scenarios leave the figures in doubt. {remaining[0]} With {flag('samples')} "
        "given, the figures are printed with this as a warning."
    )


def enough_in_tail(obligors: int) -> int:
    """The effective scenarios in the tail that it takes to choose among so many obligors."""
    return max(_TAIL_SCENARIOS_PER_OBLIGOR * obligors, FEWEST_TAIL_SCENARIOS)


def require_a_tail(effective: float | None, advice: str) -> None:
    """Refuse a VaR and a CVaR that only restate the largest loss drawn."""
    if effective is not None and effective < 1:
        raise InputError(
            f"The tail is only {effective:.2g} of one scenario, so VaR and CVaR would be just the largest loss seen. "
            f"{advice} Or lower {flag('alpha')}."
        )


def thin_tail(effective: float | None, advice: str, needed: int = FEWEST_TAIL_SCENARIOS) -> Iterator[Note]:
    """A warning if the tail rests on fewer `effective` scenarios than `needed`."""
    if effective is not None and effective < needed:
        point = (
            f"The tail rests on {int(effective):,} effective scenarios, too few for this book: "
            f"its figures are rough, and it takes {needed:,} to pin them down."
        )
        yield Note(point, Kind.PRECISION, detail=advice)
