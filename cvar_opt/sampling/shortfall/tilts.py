"""Goes once `reproduce` no longer uses it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.base import Draws, Proposal, chunk_rows, split
from cvar_opt.sampling.shift import Shift, shifted_normals
from cvar_opt.sampling.twist import Twist, draw_outcomes, total_losses, twist_at


@dataclass(frozen=True, eq=False)
class Tilt:
    holdings: Floats
    shifts: list[Shift]
    theta: float = 0.0
    target: float | None = None

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return shifted_normals(self.shifts).draw(count, rng)

    def log_density(self, factors: Floats) -> Floats:
        return shifted_normals(self.shifts).log_density(factors)

    draw_factors = draw
    factor_density = log_density

    def twist(self, law: Law, chances: Floats, losses: Floats) -> Twist:
        return twist_at(law, chances, losses, self.theta)


class TiltMixture(Proposal):
    def __init__(self, model: CreditModel, tilts: Sequence[Tilt], shares: Sequence[float]) -> None:
        self.model = model
        (self.tilt,) = tilts

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        model = self.model
        for rows in split(size, chunk_rows(model)):
            factors = self.tilt.draw(rows, rng)
            chances = model.chances(factors)
            losses = model.obligor_losses(factors, self.tilt.holdings)
            theta, cumulant, _, _ = self.tilt.twist(model.law, chances, losses)
            outcomes = draw_outcomes(model.law, chances, losses, theta, rng.random((rows, chances.shape[2])))
            of_outcomes = cumulant - theta * total_losses(model.law, losses, outcomes)
            yield Draws(factors, outcomes, of_outcomes - self.tilt.log_density(factors))
