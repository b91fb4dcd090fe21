"""Aiming a sampler for an optimizer: the sampler draws pilots, and the optimum of each moves its aim."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import methodcaller

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import listening, task
from cvar_opt.common.work import within_work
from cvar_opt.compute.threads import map_blocks
from cvar_opt.errors import LimitError
from cvar_opt.jobs.changed_losses import with_immediate_losses
from cvar_opt.jobs.parts import if_solvable
from cvar_opt.lp.core.answer import if_feasible
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import CVaRTerm, Samples, ShortfallTerm
from cvar_opt.sampling.base import Aiming, SamplingGoal

# In one pilot a position's loss in default may grow by this share of CVaR, and by so many times more if it did before.
_FIRST_STRIDE = 0.05
_FASTER = 4.0


def goal(bound: BoundMandate, stress: str | None) -> SamplingGoal:
    """What the mandate's terms ask of the scenarios of a stress, or of the base model, which reports at alpha too."""
    terms = [term for term in bound.terms if term.stress == stress]
    levels = [term.measure for term in terms if isinstance(term, CVaRTerm)]
    return SamplingGoal(
        levels=list(dict.fromkeys(levels if stress else [bound.alpha, *levels])),
        shortfall=next((term.measure for term in terms if isinstance(term, ShortfallTerm)), None),
        broad=bound.broad_holdings(),
        benchmark=np.zeros(len(bound.portfolio)) if bound.benchmark is None else bound.benchmark,
        needs_mild_scenarios=bound.needs_mild_scenarios,
    )


def follow_pilots(
    aimings: Mapping[str | None, Aiming],
    immediate: Mapping[str | None, Floats],
    mandates: Sequence[BoundMandate],
    on_default: Floats,
) -> Floats | None:
    """Aim each model's sampler at the optimum of every one of `mandates`, which share their risk terms.

    `on_default` is what each position loses in default, at x = 1. Returns the first one's optimum on the last pilots,
    which is a good start, or None where there were no pilots.
    """
    rounds = min(aiming.rounds for aiming in aimings.values())
    if not rounds:
        return None
    followers = [_Follower(each.without_trade_rules(), mandates[0].broad_holdings(), on_default) for each in mandates]
    with task("Aiming at the optimum", rounds) as advance, listening(None):
        for drawn in zip(*(aiming.pilots() for aiming in aimings.values()), strict=False):
            pilots = {name: with_immediate_losses(s, immediate[name]) for name, s in zip(aimings, drawn, strict=True)}
            optima = list(map_blocks(methodcaller("follow", pilots), followers))
            advance(1)
            settled = list(map_blocks(methodcaller("aim_at", optima), aimings.values()))
            if all(settled) and not any(follower.is_held_back.any() for follower in followers):
                break
    return followers[0].x


class _Follower:
    """One mandate's optimum from pilot to pilot. Only the final solve may say that there is none.

    Among hundreds of names a pilot shows no default of some, and its own optimum would pile into them. So a position
    grows by degrees, and faster if it is still wanted once a pilot has been aimed at it.

    Noise in a small sample can make a sound mandate infeasible, so its limits on risk are then raised to what is within
    reach. Proving that is slow, so they stay raised.
    """

    def __init__(self, mandate: BoundMandate, start: Floats, on_default: Floats) -> None:
        self.x = start
        self.is_held_back = np.zeros(len(start), bool)
        self._mandate = mandate
        self._is_lenient = mandate.mandate.shortfall is not None
        self._strides = np.divide(_FIRST_STRIDE, on_default, out=np.full(len(start), np.inf), where=on_default > 0)

    def follow(self, pilots: Samples) -> Floats:
        most = self._most(pilots)
        # Out of time or work too, the final solve has the last word: under rules on trades today's book may be a list.
        x = if_solvable(partial(self._optimum, pilots, most), "A pilot leaves the aim as it is", LimitError)
        if x is not None:
            self.x = x
        self.is_held_back = np.isclose(self.x, most, rtol=1e-3, atol=0)
        self._strides[self.is_held_back] *= _FASTER
        return self.x

    def _optimum(self, pilots: Samples, most: Floats) -> Floats:
        """An estimate, within the caps `most` if there is one, and last of all a solve."""
        estimate = partial(self._mandate.estimate, pilots, start=self.x, most=most)
        if not self._is_lenient and (x := estimate()) is not None:
            return x
        if (x := estimate(pilot=True)) is not None:
            self._is_lenient = True
            return x
        solve = partial(self._mandate.solve, pilots, start=self.x, explain=False)
        with within_work(self._mandate.usual_work(pilots) / 2):
            if self._is_lenient or (found := if_feasible(solve)) is None:
                self._is_lenient = True
                found = solve(pilot=True)
        return found.x

    def _most(self, pilots: Samples) -> Floats:
        mandate = self._mandate
        cvar = CVaRTerm(measure=mandate.alpha, benchmark=mandate.benchmark).risk(self.x, pilots)
        return np.maximum(self.x, mandate.portfolio.today) + self._strides * (abs(cvar) or np.inf)
