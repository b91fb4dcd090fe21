"""Drawing in two steps: shifted factors, then twisted obligors. Crude simulation is the case with neither."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cvar_opt.arrays import Floats, Integers
from cvar_opt.kernels.uniforms import bulk_uniforms
from cvar_opt.models.base import CreditModel
from cvar_opt.notes import Notes
from cvar_opt.sampling.base import Draws, Proposal, chunk_rows, split
from cvar_opt.sampling.twist import draw_outcomes, solve_twist, total_losses, twist_at

# θ times the target stays below this. Where the factors all but fix the loss, as for options, a stronger twist leaves
# no weight just below the target, and no quantile can be found (Grundke 2009 caps θ itself, which depends on the unit).
_LARGEST_TILT = 200.0


@dataclass(eq=False)
class TwoStepProposal(Proposal):
    """Factors from an equal mixture of N(shift, I), then `default_draws` sets of outcomes for each factor draw.

    Attributes:
        shifts: (components, factors).
        holdings: whose loss the twist acts on.
        target: the loss it aims at; None for no twist.
    """

    model: CreditModel
    shifts: Floats
    holdings: Floats
    target: float | None = None
    default_draws: int = 1
    notes: Notes = field(default_factory=Notes)

    def block_sizes(self, count: int) -> list[int]:
        whole_draws = max(super().block_sizes(count)[0] // self.default_draws, 1)
        return split(count, count if count <= self.default_draws else whole_draws * self.default_draws)

    def batches(self, count: int) -> Integers | None:
        return np.arange(count) // self.default_draws if self.default_draws > 1 else None

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        repeats = self.default_draws
        for rows in split(size, max(chunk_rows(self.model) // repeats, 1) * repeats):
            factors, outcomes, log_ratios = self._draw_chunk(-(-rows // repeats), rng)
            yield Draws(factors[:rows], outcomes[:rows], log_ratios[:rows])

    def _draw_chunk(self, count: int, rng: np.random.Generator) -> Draws:
        law, repeats = self.model.law, self.default_draws
        factors = rng.standard_normal((count, self.shifts.shape[1]))
        factors += self.shifts[rng.integers(len(self.shifts), size=count)]
        densities = factors @ self.shifts.T - 0.5 * np.sum(self.shifts**2, axis=1)
        log_ratios = np.repeat(np.log(len(self.shifts)) - np.logaddexp.reduce(densities, axis=1), repeats)

        chances = self.model.chances(factors)
        uniforms = bulk_uniforms(rng, (count * repeats, chances.shape[2]))
        if self.target is None:
            outcomes = draw_outcomes(law, chances, np.zeros_like(chances[:1]), np.zeros(count), uniforms)
        else:
            losses = self.model.obligor_losses(factors, self.holdings)
            twist = solve_twist(law, chances, losses, self.target)
            if twist.theta.max() * abs(self.target) > _LARGEST_TILT:
                twist = twist_at(law, chances, losses, np.minimum(twist.theta, _LARGEST_TILT / abs(self.target)))
            outcomes = draw_outcomes(law, chances, losses, twist.theta, uniforms)
            totals = total_losses(law, losses, outcomes).reshape(count, repeats)
            log_ratios += (twist.cumulant[:, None] - twist.theta[:, None] * totals).ravel()
        return Draws(np.repeat(factors, repeats, axis=0), outcomes, log_ratios)
