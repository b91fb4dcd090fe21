"""Shortfall risk in `optimize`: scenarios aimed at that measure at the optimum, and its check on unseen ones."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.common.progress import listening, task
from cvar_opt.compute.footprint import Footprint
from cvar_opt.errors import InfeasibleError, SolverError, UnboundedError
from cvar_opt.jobs import validation as checks
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.shortfall import PolynomialShortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import twisted_components
from cvar_opt.sampling.adaptive.mixture import Component, MixtureProposal
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.base import Aim, child_seed
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.aiming import ShortfallAim, draw_for_shortfall, polynomial_target
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, model_shortfall, scenario_shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet

_PILOT_ROUNDS, _AIMING_SAMPLES = 2, 6000
_OPTIMUM_SHARE, _CVAR_SHARE, _BROAD_SHARE, _TODAY_SHARE = 0.55, 0.2, 0.15, 0.1
# The streams of the checks on CVaR limits are numbered from 100.
_TODAY_STREAM, _OPTIMUM_STREAM = 50, 51


class ShortfallCheck(NamedTuple):
    """The mandate's shortfall risk, of the books of the same names in `OptimizeResult`. `max` is its limit, if any."""

    max: float | None
    current: ShortfallFigure
    optimal: ShortfallFigure
    validation: ShortfallFigure | None

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        figures = {"current": self.current, "optimal": self.optimal, "validation": self.validation}
        return {"max": self.max} | {name: figure and figure.to_dict() for name, figure in figures.items()}


def draw_aimed_at_shortfall(
    model: CreditModel, bound: BoundMandate, sampler: Adaptive, samples: int, seed: np.random.SeedSequence
) -> tuple[ScenarioSet, Floats]:
    """Scenarios for the optimum under a mandate with shortfall risk, and the optimum of the last pilot.

    As for CVaR, pilots move the aim from a broad book to the optimum, and that book and today's keep a share.
    """
    Footprint(samples, len(model.portfolio), solves=True).require()
    x, size = bound.broad_holdings(), (sampler.pilot_samples or max(10_000, samples // 2)) // _PILOT_ROUNDS
    with task("Aiming at the optimum", _PILOT_ROUNDS) as advance, listening(None):
        for round_number in range(_PILOT_ROUNDS):
            pilot = _draw(model, bound, x, size, stream(seed, Stream.PILOT, round_number))
            # Noise in a small sample can leave a sound mandate with no optimum, so only the final solve may say so.
            with suppress(InfeasibleError, UnboundedError, SolverError):
                x = bound.solve(pilot, pilot=True, start=x, explain=False).x
            advance(1)
    return _draw(model, bound, x, samples, stream(seed, Stream.SCENARIOS)), x


def _draw(
    model: CreditModel, bound: BoundMandate, x: Floats, samples: int, seed: np.random.SeedSequence
) -> ScenarioSet:
    measure, broad = bound.mandate.shortfall, bound.broad_holdings()
    assert measure is not None
    cvars = [Aim(x, level) for level in bound.levels]
    today, shares = Aim(model.portfolio.today, bound.alpha), [_CVAR_SHARE] * len(cvars)
    if not isinstance(measure, PolynomialShortfall):
        aims: list[ShortfallAim | Aim] = [ShortfallAim(x, measure), *cvars, ShortfallAim(broad, measure), today]
        return draw_for_shortfall(
            model, aims, samples, seed, shares=[_OPTIMUM_SHARE, *shares, _BROAD_SHARE, _TODAY_SHARE]
        )

    # The polynomial measure sees only losses beyond a level, as CVaR does, and there the adaptive sampler does better.
    own, wide = (
        Aim(book, bound.alpha, polynomial_target(model, book, measure, child_seed(seed, 0))) for book in (x, broad)
    )
    components: list[Component] = []
    for number, (aim, share) in enumerate(zip([own, *cvars], [_OPTIMUM_SHARE, *shares], strict=True)):
        aimed = Adaptive(pilot_samples=_AIMING_SAMPLES).proposal(model, aim, child_seed(seed, 1, number))
        components += [part._replace(share=share * part.share) for part in aimed.components if part.pull]
    for aim, share in ((wide, _BROAD_SHARE), (today, _TODAY_SHARE)):
        search = ShiftSearch(model, aim.holdings)
        level = search.rough_var(aim.alpha) if aim.threshold is None else aim.threshold
        components += twisted_components(search, level, share)
    return draw_scenarios(MixtureProposal(model, components), samples, child_seed(seed, 2), solves=True)


def check_shortfall(
    model: CreditModel | None,
    bound: BoundMandate,
    x: Floats,
    scenarios: ScenarioSet,
    unseen: checks.Unseen | None,
    seed: np.random.SeedSequence,
) -> tuple[ShortfallCheck | None, Notes]:
    """The shortfall risk before and after, if the mandate has one. A model measures each book afresh."""
    measure, today = bound.mandate.shortfall, bound.portfolio.today
    if measure is None:
        return None, Notes()
    optimal = scenario_shortfall(scenarios, scenarios.matrix.times(x), measure)[0]
    validation, notes = None, Notes()
    if model is None:
        current = scenario_shortfall(scenarios, scenarios.matrix.times(today), measure)[0]
        if unseen is not None:
            validation, notes = scenario_shortfall(*unseen, measure)
    else:
        assert unseen is not None
        count = len(unseen.scenarios)
        current = model_shortfall(model, today, measure, Adaptive(), count, child_seed(seed, _TODAY_STREAM))[0]
        validation, notes = model_shortfall(model, x, measure, Adaptive(), count, child_seed(seed, _OPTIMUM_STREAM))
    return ShortfallCheck(bound.mandate.max_shortfall, current, optimal, validation), notes


def shortfall_doubts(check: ShortfallCheck | None, advice: str) -> Iterator[str]:
    """Warnings that the shortfall risk of the answer is not what its own scenarios say, each ending in `advice`."""
    if check is None or check.validation is None:
        return
    inside, unseen, stderr = check.optimal.value, check.validation.value, check.validation.stderr
    if checks.is_apart(inside, unseen, stderr):
        yield checks.disagreement("shortfall risk", inside, unseen, stderr, advice)
    if check.max is not None:
        yield from checks.breach("shortfall risk", check.max, unseen, stderr, advice)
