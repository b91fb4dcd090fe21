"""A book's shortfall risk as a job reports it: by a closed form where there is one, and with its warnings."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.measures.estimates import ShortfallEstimate, estimate_shortfall
from cvar_opt.measures.shortfall import ExponentialShortfall, Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.shortfall.aiming import FEWEST_EFFECTIVE
from cvar_opt.sampling.shortfall.cumulant import Cumulant
from cvar_opt.sampling.shortfall.simulation import simulate_shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True)
class ShortfallFigure:
    """The `value` of `measure`, in money.

    Attributes:
        stderr, effective_scenarios: its error, and how many equally weighted scenarios it rests on, if simulated.
        method: "simulation", "closed-form" or "exact".
    """

    measure: Shortfall
    value: float
    stderr: float | None
    effective_scenarios: float | None
    method: str

    def to_dict(self) -> dict[str, Any]:
        """The measure's settings and the figures, side by side."""
        figures = asdict(self)
        return {"kind": self.measure.kind, **figures.pop("measure"), **figures}


def model_shortfall(
    model: CreditModel,
    holdings: Floats,
    measure: Shortfall,
    sampler: Sampler,
    samples: int,
    seed: np.random.SeedSequence,
) -> tuple[ShortfallFigure, Notes]:
    """`measure` of `holdings`, on scenarios drawn for it alone unless it has a closed form."""
    if isinstance(measure, ExponentialShortfall):
        cumulant = Cumulant(model, holdings, measure.beta)
        cumulant.require_surely_finite()
        closed = cumulant.closed_form()
        if closed is not None:
            return ShortfallFigure(measure, measure.from_cumulant(closed), None, None, "closed-form"), Notes()
    return _simulated(measure, simulate_shortfall(model, holdings, measure, sampler, samples, seed))


def scenario_shortfall(scenarios: ScenarioSet, losses: Floats, measure: Shortfall) -> tuple[ShortfallFigure, Notes]:
    """`measure` from the book's `losses` in scenarios that are given."""
    return _simulated(measure, estimate_shortfall(scenarios, losses, measure))


def _simulated(measure: Shortfall, found: ShortfallEstimate) -> tuple[ShortfallFigure, Notes]:
    figure = ShortfallFigure(measure, *found, "simulation")
    if found.effective_scenarios >= FEWEST_EFFECTIVE:
        return figure, Notes()
    thin = Note(
        f"Shortfall risk ({measure}) rests on only {found.effective_scenarios:.1f} effective scenarios, so it and its "
        "error are probably too low.",
        Kind.PRECISION,
        detail="Use more scenarios, aimed at it, and check that its settings suit the portfolio's money unit.",
    )
    return figure, Notes(warnings=(thin,))
