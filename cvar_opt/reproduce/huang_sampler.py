"""The importance sampler for contributions of Huang, Oosterlee and Mesters (2007)."""

from collections.abc import Iterator

import numpy as np

from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Draws, Proposal, chunk_rows, split
from cvar_opt.sampling.maxima import local_maxima
from cvar_opt.sampling.shift import ShiftSearch, shifted_normals
from cvar_opt.sampling.twist import draw_outcomes, solve_twist, total_losses


class ClusteringAt(Proposal):
    """The tail-bound shift, and a twist of either sign that centres today's loss on `level`."""

    def __init__(self, model: CreditModel, level: float) -> None:
        self.model = model
        self._level = level
        self._mixture = shifted_normals(local_maxima(ShiftSearch(model, model.portfolio.today), level))

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        model = self.model
        for rows in split(size, chunk_rows(model)):
            factors = self._mixture.draw(rows, rng)
            chances = model.chances(factors)
            losses = model.obligor_losses(factors, model.portfolio.today)
            up = solve_twist(model.law, chances, losses, self._level)
            down = solve_twist(model.law, chances, -losses, -self._level)
            # At most one of the two twists is not zero.
            theta = up.theta - down.theta
            outcomes = draw_outcomes(model.law, chances, losses, theta, rng.random((rows, chances.shape[2])))
            of_outcomes = up.cumulant + down.cumulant - theta * total_losses(model.law, losses, outcomes)
            yield Draws(factors, outcomes, of_outcomes - self._mixture.log_density(factors))
