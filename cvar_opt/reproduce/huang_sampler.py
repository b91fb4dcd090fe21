"""The importance sampler for contributions of Huang, Oosterlee and Mesters (2007)."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.base import Proposal
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.tilts import Tilt, TiltMixture
from cvar_opt.sampling.twist import Twist, solve_twist


class _EitherWay(Tilt):
    """Where the factor alone puts the mean loss above the target, θ is negative and brings it down."""

    def twist(self, law: Law, chances: Floats, losses: Floats) -> Twist:
        assert self.target is not None
        up = solve_twist(law, chances, losses, self.target)
        down = solve_twist(law, chances, -losses, -self.target)
        mirrored = Twist(-down.theta, down.cumulant, -down.mean, down.variance)
        return Twist(*np.where(up.theta > 0, up, mirrored))


def clustering_at(model: CreditModel, level: float) -> Proposal:
    """The tail-bound shift, and a twist of either sign that centres today's loss on `level`."""
    search = ShiftSearch(model, model.portfolio.today)
    shifts = search.maxima(search.on_rays(level), level)
    return TiltMixture(model, [_EitherWay(model.portfolio.today, shifts, target=level)], [1.0])
