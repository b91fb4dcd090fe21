"""Shortfall risk in `optimize`: its figures before and after, and its check on unseen scenarios."""

from typing import Any, NamedTuple

from cvar_opt.common.notes import Notes
from cvar_opt.jobs.optimum.answer import CheckedOptimum
from cvar_opt.jobs.sources.base import Seed, Source
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import ShortfallTerm
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, scenario_shortfall


class ShortfallCheck(NamedTuple):
    """The mandate's shortfall risk, of the books of the same names in `OptimizeResult`. `max` is its limit, if any."""

    max: float | None
    current: ShortfallFigure
    optimal: ShortfallFigure
    validation: ShortfallFigure | None

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        figures = {"current": self.current, "optimal": self.optimal, "validation": self.validation}
        return {"max": self.max} | {name: figure.to_dict() if figure else None for name, figure in figures.items()}


def check_shortfall(
    source: Source, validator: Source | None, bound: BoundMandate, answer: CheckedOptimum, count: int, seed: Seed
) -> tuple[ShortfallCheck | None, Notes]:
    """The shortfall risk before and after, if the mandate has one. A model measures each book afresh."""
    term = next((term for term in bound.terms if isinstance(term, ShortfallTerm)), None)
    if term is None:
        return None, Notes()
    measure = term.measure
    scenarios = answer.samples[None]
    x = answer.x
    optimal = scenario_shortfall(scenarios, scenarios.matrix.times(x), measure)[0]
    current = source.best.shortfall(bound.portfolio.today, measure, count, stream(seed, Stream.THRESHOLD, 2))[0]
    validation = None
    notes = Notes()
    if validator is not None:
        validation, notes = validator.shortfall(x, measure, count, stream(seed, Stream.THRESHOLD, 3))
    return ShortfallCheck(bound.mandate.max_shortfall, current, optimal, validation), notes
