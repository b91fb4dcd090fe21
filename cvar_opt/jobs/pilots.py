"""Aiming a sampler for an optimizer: the sampler draws pilots, and the optimum of each moves its aim."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import listening, task
from cvar_opt.errors import InfeasibleError, SolverError, UnboundedError
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Goal, Proposal, Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet


def aim_for_optimizer(
    model: CreditModel, mandates: Sequence[BoundMandate], sampler: Sampler, samples: int, seed: np.random.SeedSequence
) -> tuple[Proposal, list[Floats | None]]:
    """The proposal that serves the optimum of every one of `mandates`, which share their risk terms.

    With it comes each mandate's optimum on the last pilot, which is a good start, or None if there were no pilots.
    """
    bound = mandates[0]
    goal = Goal(
        levels=bound.levels,
        shortfall=bound.mandate.shortfall,
        broad=bound.broad_holdings(),
        benchmark=np.zeros(len(model.portfolio)),
        needs_mild_scenarios=bound.needs_mild_scenarios,
    )
    aiming, optima = sampler.aiming(model, goal, samples, seed), [goal.broad] * len(mandates)
    if not aiming.rounds:
        return aiming.proposal(), [None] * len(mandates)
    with task("Aiming at the optimum", aiming.rounds) as advance, listening(None):
        for pilot in aiming.pilots():
            optima = [_pilot_optimum(mandate, pilot, last) for mandate, last in zip(mandates, optima, strict=True)]
            advance(1)
            if aiming.aim_at(optima):
                break
        return aiming.proposal(), list(optima)


def _pilot_optimum(mandate: BoundMandate, pilot: ScenarioSet, previous: Floats) -> Floats:
    """Noise in a small sample can make a sound mandate infeasible or unbounded, so only the final solve may say so."""
    for lenient in (False, True) if mandate.mandate.shortfall is None else (True,):
        with suppress(InfeasibleError, UnboundedError, SolverError):
            return mandate.without_trade_rules().solve(pilot, pilot=lenient, start=previous, explain=False).x
    return previous
