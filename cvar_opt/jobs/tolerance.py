"""When to stop: how many scenarios a requested precision needs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cvar_opt.errors import InputError, LimitError
from cvar_opt.sampling.base import Sampler
from cvar_opt.spelling import flag

# A tolerance that this many scenarios do not meet is refused, and not chased for hours.
MOST_SAMPLES = 2_000_000
# Each halves the error of the one before.
_MULTIPLES_IN_DOUBT = (1, 4, 16)
Outcome = TypeVar("Outcome")


def check_tolerance(tolerance: float | None) -> float | None:
    """A share of CVaR, or None."""
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance:g}. Give a share of CVaR between 0 and 1, as 0.005 for 0.5%.")
    return tolerance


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


def is_left_to_us(sampler: Sampler | None, samples: object) -> bool:
    """Whether the scenarios are drawn by default, so that a doubt about them must be settled or refused."""
    return samples is None and sampler is not None and sampler.follows_the_optimum


def beyond_doubt(
    attempt: Callable[[int], Outcome], doubts: Callable[[Outcome], Sequence[str]], samples: int
) -> Outcome:
    """`attempt` on `samples` scenarios, and on more while there are `doubts`. Doubts that remain are refused."""
    for multiple in _MULTIPLES_IN_DOUBT:
        found = attempt(multiple * samples)
        remaining = doubts(found)
        if not remaining:
            return found
        del found  # Its memory is needed for the next draw.
    raise LimitError(
        f"Even {multiple * samples:,} scenarios leave the figures in doubt. {remaining[0]} With {flag('samples')} "
        "given, the figures are printed with this as a warning."
    )
