"""Measuring an optimum on scenarios that did not choose it. In its own sample it always looks too safe."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.sources.base import Sample, Seed, Source
from cvar_opt.jobs.sources.simulated import FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.rules import cvar_name
from cvar_opt.mandate.units import figure
from cvar_opt.measures.estimates import estimate_tail
from cvar_opt.sampling.base import Aim, child_seed

# A difference is worth a warning when it is beyond both the noise and this share of the figure.
_MATERIAL = 0.01
_STANDARD_ERRORS = 3
_TAIL_SCENARIOS_PER_POSITION, _FEWEST_TAIL_SCENARIOS = 5, 100


class LimitCheck(NamedTuple):
    """A CVaR limit of the mandate, and the answer's CVaR at that level on unseen scenarios."""

    alpha: float
    max: float
    cvar: float
    cvar_stderr: float


def fresh_count(samples: int) -> int:
    """How many fresh scenarios validate an answer found on `samples`."""
    return int(np.clip(samples, FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES))


def check_limits(
    validator: Source, mandate: BoundMandate, holdings: Floats, unseen: Sample, today_cvar: float, seed: Seed
) -> tuple[LimitCheck, ...]:
    """Every CVaR limit on unseen scenarios, which are asked for anew at each level but that of `unseen`."""
    limits = [(limit.alpha, limit.max) for limit in mandate.mandate.cvar_limits]
    if mandate.is_under_todays_cvar:
        limits = [(mandate.alpha, today_cvar)]
    checks = []
    for number, (alpha, most) in enumerate(limits):
        sample = unseen
        if alpha != mandate.alpha:
            sample = validator.for_holdings(Aim(holdings, alpha), len(unseen.losses), child_seed(seed, 100 + number))
        found = estimate_tail(sample.scenarios, sample.losses, alpha)
        checks.append(LimitCheck(alpha, most, found.cvar, found.cvar_stderr))
    return tuple(checks)


def doubts(
    optimal: Figures, validation: Figures | None, limits: tuple[LimitCheck, ...], positions: int, advice: str
) -> Iterator[str]:
    """Warnings that an answer rests on too little, each ending in `advice`."""
    if validation is None:
        yield f"The answer is not validated: part of the scenarios gives no optimum. {advice}"
    elif disagree(optimal, validation):
        yield disagreement("CVaR", optimal.cvar, validation.cvar, validation.cvar_stderr, advice)
    for limit in limits:
        yield from breach(cvar_name(limit.alpha), limit.max, limit.cvar, limit.cvar_stderr, advice)
    yield from thin_tail(optimal, advice, max(_TAIL_SCENARIOS_PER_POSITION * positions, _FEWEST_TAIL_SCENARIOS))


def thin_tail(figures: Figures, advice: str, needed: int = _FEWEST_TAIL_SCENARIOS) -> Iterator[str]:
    """A warning if the tail rests on fewer effective scenarios than `needed`."""
    if figures.effective_tail_scenarios is not None and figures.effective_tail_scenarios < needed:
        yield (
            f"The tail rests on {figures.effective_tail_scenarios:,.0f} effective scenarios, too few for this book: "
            f"it needs at least {needed:,} before its figures and their errors can be trusted. {advice}"
        )


def disagree(optimal: Figures, validation: Figures) -> bool:
    """Whether the in-sample CVaR is further from the validated one than the latter's noise explains, and materially."""
    return is_apart(optimal.cvar, validation.cvar, validation.cvar_stderr)


def is_apart(inside: float, unseen: float, stderr: float | None) -> bool:
    """`disagree`, for any measure: its value in the sample, and on unseen scenarios with a standard error."""
    return bool(abs(unseen - inside) > max(_STANDARD_ERRORS * np.nan_to_num(stderr or 0.0), _MATERIAL * abs(unseen)))


def disagreement(measure: str, inside: float, unseen: float, stderr: float | None, advice: str) -> str:
    """The warning for figures that are apart."""
    reading = "The optimizer has moved into risk that its sample missed" if unseen > inside else "The sample is noisy"
    return (
        f"Validation disagrees with the in-sample figure: {measure} is {_with_error(unseen, stderr)} on unseen "
        f"scenarios and {figure(inside)} on those that chose the holdings. {reading}. {advice}"
    )


def breach(measure: str, most: float, unseen: float, stderr: float | None, advice: str) -> Iterator[str]:
    """A warning if a limit is exceeded on unseen scenarios by more than their noise explains."""
    if unseen - most > max(2 * np.nan_to_num(stderr or 0.0), 0.1 * _MATERIAL * abs(most)):
        yield (
            f"The limit of {figure(most)} on the {measure} holds in the sample but not on unseen scenarios, which "
            f"give {_with_error(unseen, stderr)}. Tighten it by the difference. {advice}"
        )


def _with_error(value: float, stderr: float | None) -> str:
    return figure(value) + (f" ± {figure(stderr, 2)}" if stderr and np.isfinite(stderr) else "")
