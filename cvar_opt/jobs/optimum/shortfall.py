"""Shortfall risk in `optimize`: its figures before and after, and its check on unseen scenarios."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.jobs.optimum import validation as checks
from cvar_opt.jobs.sources.base import Seed, Source
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import ShortfallTerm
from cvar_opt.sampling.base import child_seed
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, scenario_shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet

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


def check_shortfall(
    source: Source, validator: Source | None, bound: BoundMandate, x: Floats, scenarios: ScenarioSet, seed: Seed
) -> tuple[ShortfallCheck | None, Notes]:
    """The shortfall risk before and after, if the mandate has one. A model measures each book afresh."""
    term = next((term for term in bound.terms if isinstance(term, ShortfallTerm)), None)
    if term is None:
        return None, Notes()
    measure, count = term.measure, checks.fresh_count(len(scenarios))
    today, x = term.position(bound.portfolio.today), term.position(x)
    optimal = scenario_shortfall(scenarios, scenarios.matrix.times(x), measure)[0]
    current = source.best.shortfall(today, measure, count, child_seed(seed, _TODAY_STREAM))[0]
    validation, notes = None, Notes()
    if validator is not None:
        validation, notes = validator.shortfall(x, measure, count, child_seed(seed, _OPTIMUM_STREAM))
    check = ShortfallCheck(bound.mandate.max_shortfall, current, optimal, validation)
    return check, notes + Notes(warnings=tuple(_doubts(check, source.remedy)))


def _doubts(check: ShortfallCheck, advice: str) -> Iterator[str]:
    """Warnings that the shortfall risk of the answer is not what its own scenarios say, each ending in `advice`."""
    if check.validation is None:
        return
    inside, unseen, stderr = check.optimal.value, check.validation.value, check.validation.stderr
    if checks.is_apart(inside, unseen, stderr):
        yield checks.disagreement("shortfall risk", inside, unseen, stderr, advice)
    if check.max is not None:
        yield from checks.breach("shortfall risk", check.max, unseen, stderr, advice)
