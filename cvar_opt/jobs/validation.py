"""Measuring an optimum on scenarios that did not choose it. In its own sample it always looks too safe."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvar_opt.arrays import Floats
from cvar_opt.errors import InfeasibleError, InputError, UnboundedError
from cvar_opt.estimates import estimate_tail
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.simulate import FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES, draw_for_holdings
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.models.base import CreditModel
from cvar_opt.progress import listening, task
from cvar_opt.sampling.adaptive import Adaptive
from cvar_opt.sampling.base import Aim, Sampler, child_seed
from cvar_opt.scenario_set import ScenarioSet

FOLDS = 5
# A difference is worth a warning when it is beyond both the noise and this share of the figure.
_MATERIAL = 0.01
_STANDARD_ERRORS = 3
_TAIL_SCENARIOS_PER_POSITION, _FEWEST_TAIL_SCENARIOS = 5, 100


class Unseen(NamedTuple):
    """Scenarios, and the answer's loss in each, which had no part in choosing that answer."""

    scenarios: ScenarioSet
    losses: Floats


class LimitCheck(NamedTuple):
    """A CVaR limit of the mandate, and the answer's CVaR at that level on unseen scenarios."""

    alpha: float
    max: float
    cvar: float
    cvar_stderr: float


def fresh(model: CreditModel, holdings: Floats, alpha: float, samples: int, seed: np.random.SeedSequence) -> Unseen:
    """New scenarios aimed at `holdings`, always by the adaptive sampler and from a pilot of their own."""
    scenarios = draw_for_holdings(model, Aim(holdings, alpha), Adaptive(), samples, seed)
    return Unseen(scenarios, scenarios.matrix.times(holdings))


def fresh_count(samples: int) -> int:
    """How many fresh scenarios validate an answer found on `samples`."""
    return int(np.clip(samples, FEWEST_DEFAULT_SAMPLES, MOST_DEFAULT_SAMPLES))


def held_out(
    mandate: BoundMandate, scenarios: ScenarioSet, holdings: Floats, seed: np.random.SeedSequence
) -> Unseen | None:
    """Cross-validation: each scenario's loss is that of the optimum found without its fifth of the batches.

    None where there are too few batches, or the mandate cannot be solved on part of them.
    """
    batches = int(scenarios.batch_index.max()) + 1
    folds = np.random.default_rng(seed).permutation(batches)[scenarios.batch_index] % FOLDS
    losses = np.empty(len(scenarios))
    with task("Validating on held-out scenarios", min(batches, FOLDS)) as advance:
        for fold in range(min(batches, FOLDS)):
            answer = solve_on_part(mandate, scenarios, folds != fold, holdings)
            if answer is None:
                return None
            losses[folds == fold] = scenarios.matrix.times(answer)[folds == fold]
            advance(1)
    return Unseen(scenarios, losses)


def solve_on_part(mandate: BoundMandate, scenarios: ScenarioSet, kept: np.ndarray, start: Floats) -> Floats | None:
    """The optimum, without rules on trades, on the scenarios flagged `kept`; None if they give none."""
    if not kept.any():
        return None
    part = scenarios.reweighted(scenarios.likelihood_ratios * kept / kept.mean())
    try:
        with listening(None):
            return mandate.solve(part, tradable=False, start=start, least_turnover=True).x
    except (InfeasibleError, UnboundedError, InputError):
        return None


def check_limits(
    model: CreditModel | None,
    mandate: BoundMandate,
    holdings: Floats,
    unseen: Unseen,
    today_cvar: float,
    seed: np.random.SeedSequence,
) -> tuple[LimitCheck, ...]:
    """Every CVaR limit on unseen scenarios. A model draws them anew for each level but that of `unseen`."""
    limits = [(limit.alpha, limit.max) for limit in mandate.mandate.cvar_limits]
    if mandate.mandate.objective == "max-return" and not limits:
        limits = [(mandate.alpha, today_cvar)]
    checks = []
    for number, (alpha, most) in enumerate(limits):
        sample = unseen
        if model is not None and alpha != mandate.alpha:
            sample = fresh(model, holdings, alpha, len(unseen.scenarios), child_seed(seed, 100 + number))
        found = estimate_tail(*sample, alpha)
        checks.append(LimitCheck(alpha, most, found.cvar, found.cvar_stderr))
    return tuple(checks)


def doubts(
    optimal: Figures, validation: Figures, limits: tuple[LimitCheck, ...], positions: int, advice: str
) -> Iterator[str]:
    """Warnings that an answer rests on too little, each ending in `advice`."""
    if disagree(optimal, validation):
        reading = "The optimizer has moved into risk that its sample missed" if validation.cvar > optimal.cvar else None
        yield (
            f"Validation disagrees with the in-sample figure: CVaR is {validation.cvar:,.6g} ± "
            f"{validation.cvar_stderr:,.2g} on unseen scenarios and {optimal.cvar:,.6g} on those that chose the "
            f"holdings. {reading or 'The sample is too noisy to trust'}. {advice}"
        )
    for limit in limits:
        if limit.cvar - limit.max > max(2 * limit.cvar_stderr, 0.1 * _MATERIAL * abs(limit.max)):
            yield (
                f"The CVaR limit of {limit.max:,.6g} at {100 * limit.alpha:g}% holds in the sample but not on unseen "
                f"scenarios, which give {limit.cvar:,.6g} ± {limit.cvar_stderr:,.2g}. "
                f"Tighten it by the difference. {advice}"
            )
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
    noise = _STANDARD_ERRORS * np.nan_to_num(validation.cvar_stderr or 0.0)
    return abs(validation.cvar - optimal.cvar) > max(noise, _MATERIAL * abs(validation.cvar))


def remedy(sampler: Sampler | None) -> str:
    """What to do about a sample that is too thin; `sampler` is None for imported scenarios."""
    if sampler is None:
        return "Import more scenarios."
    return "Raise --samples." if isinstance(sampler, Adaptive) else "Use --sampler adaptive, or raise --samples."
