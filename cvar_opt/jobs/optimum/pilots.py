"""Aiming a sampler for an optimizer: the sampler draws pilots, and the optimum of each moves its aim."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import listening, task
from cvar_opt.errors import InfeasibleError, SolverError, UnboundedError
from cvar_opt.jobs.extra_column import with_immediate_losses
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
    rounds, broad = min(aiming.rounds for aiming in aimings.values()), mandates[0].broad_holdings()
    followers = [_Follower(each.without_trade_rules(), broad, each.mandate.shortfall is not None) for each in mandates]
    if not rounds:
        return [None] * len(mandates)
    with task("Aiming at the optimum", rounds) as advance, listening(None):
        for drawn in zip(*(aiming.pilots() for aiming in aimings.values()), strict=False):
            pilots = {name: with_immediate_losses(s, immediate[name]) for name, s in zip(aimings, drawn, strict=True)}
            optima = [follower.follow(pilots) for follower in followers]
            advance(1)
            settled = [aiming.aim_at(optima) for aiming in aimings.values()]
            if all(settled):
                break
    return [follower.x for follower in followers]


@dataclass
class _Follower:
    """One mandate's optimum from pilot to pilot. Only the final solve may say that there is none.

    Noise in a small sample can make a sound mandate infeasible, so its limits on risk are then raised to what is within
    reach. Proving that is slow, so they stay raised.
    """

    mandate: BoundMandate
    x: Floats
    is_lenient: bool

    def follow(self, pilots: Samples) -> Floats:
        for lenient in (True,) if self.is_lenient else (False, True):
            self.is_lenient = lenient
            with suppress(InfeasibleError, UnboundedError, SolverError):
                x = None if lenient else self.mandate.estimate(pilots, start=self.x)
                self.x = self.mandate.solve(pilots, pilot=lenient, start=self.x, explain=False).x if x is None else x
                break
        return self.x
