"""Aiming a sampler for an optimizer: the sampler draws pilots, and the optimum of each moves its aim."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import listening, task
from cvar_opt.errors import InfeasibleError, SolverError, UnboundedError
from cvar_opt.jobs.stress.immediate import with_immediate_losses
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import CVaRTerm, Samples, ShortfallTerm
from cvar_opt.sampling.base import Aiming, Goal


def goal(bound: BoundMandate, stress: str | None) -> Goal:
    """What the mandate's terms ask of the scenarios of a stress, or of the base model, which reports at alpha too."""
    terms = [term for term in bound.terms if term.stress == stress]
    levels = [term.measure for term in terms if isinstance(term, CVaRTerm)]
    return Goal(
        levels=list(dict.fromkeys(levels if stress else [bound.alpha, *levels])),
        shortfall=next((term.measure for term in terms if isinstance(term, ShortfallTerm)), None),
        broad=bound.broad_holdings(),
        benchmark=np.zeros(len(bound.portfolio)) if bound.benchmark is None else bound.benchmark,
        needs_mild_scenarios=bound.needs_mild_scenarios,
    )


def follow_pilots(
    aimings: Mapping[str | None, Aiming], immediate: Mapping[str | None, Floats], mandates: Sequence[BoundMandate]
) -> list[Floats | None]:
    """Aim each model's sampler at the optimum of every one of `mandates`, which share their risk terms.

    Returns each mandate's optimum on the last pilots, which is a good start, or None where there were no pilots.
    """
    rounds, optima = min(aiming.rounds for aiming in aimings.values()), [mandates[0].broad_holdings()] * len(mandates)
    if not rounds:
        return [None] * len(mandates)
    with task("Aiming at the optimum", rounds) as advance, listening(None):
        for drawn in zip(*(aiming.pilots() for aiming in aimings.values()), strict=False):
            pilots = {name: with_immediate_losses(s, immediate[name]) for name, s in zip(aimings, drawn, strict=True)}
            optima = [_pilot_optimum(mandate, pilots, last) for mandate, last in zip(mandates, optima, strict=True)]
            advance(1)
            settled = [aiming.aim_at(optima) for aiming in aimings.values()]
            if all(settled):
                break
    return list(optima)


def _pilot_optimum(mandate: BoundMandate, pilot: Samples, previous: Floats) -> Floats:
    """Noise in a small sample can make a sound mandate infeasible or unbounded, so only the final solve may say so."""
    for lenient in (False, True) if mandate.mandate.shortfall is None else (True,):
        with suppress(InfeasibleError, UnboundedError, SolverError):
            return mandate.without_trade_rules().solve(pilot, pilot=lenient, start=previous, explain=False).x
    return previous
