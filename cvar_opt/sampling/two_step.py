"""Drawing in two steps: shifted factors, then twisted obligors. Crude simulation is the case with neither."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Notes
from cvar_opt.compute.compile import Fixed, kernel
from cvar_opt.compute.uniforms import splitmix, start_of_stretch
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim, Draws, Proposal, Sampler, chunk_rows, split
from cvar_opt.sampling.outcomes import pick_outcomes, total_loss, twisted_chances
from cvar_opt.sampling.twist import CATEGORICAL, SAMPLING_REACH, SAMPLING_TOLERANCE, largest_theta, solve_draw

# θ times the target stays below this. Where the factors all but fix the loss, as for options, a stronger twist leaves
# no weight just below the target, and no quantile can be found (Grundke 2009 caps θ itself, which depends on the unit).
_LARGEST_TILT = 200.0


@dataclass(eq=False)
class TwoStepProposal(Proposal):
    """Factors from an equal mixture of normal laws about `shifts`, then `default_draws` sets of outcomes for each.

    Attributes:
        shifts: (components, factors).
        holdings: whose loss the twist acts on.
        target: the loss it aims at; None for no twist.
        deviations: the factors' standard deviations about a shift, (factors,) or one for all.
    """

    model: CreditModel
    shifts: Floats
    holdings: Floats
    target: float | None = None
    default_draws: int = 1
    notes: Notes = field(default_factory=Notes)
    deviations: Floats | float = 1.0

    def block_sizes(self, count: int) -> list[int]:
        whole_draws = max(super().block_sizes(count)[0] // self.default_draws, 1)
        return split(count, count if count <= self.default_draws else whole_draws * self.default_draws)

    def batches(self, count: int) -> Integers | None:
        return np.arange(count) // self.default_draws if self.default_draws > 1 else None

    def factor_density(self, factors: Floats) -> Floats:
        deviations = np.broadcast_to(self.deviations, factors.shape[1])
        shifts = self.shifts / deviations
        densities = factors @ (shifts / deviations).T - 0.5 * np.sum(shifts**2, axis=1)
        of_deviations = 0.5 * factors**2 @ (1 - deviations**-2) - np.log(deviations).sum()
        return np.logaddexp.reduce(densities, axis=1) - np.log(len(shifts)) + of_deviations

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        repeats = self.default_draws
        for rows in split(size, max(chunk_rows(self.model) // repeats, 1) * repeats):
            factors, outcomes, log_ratios = self._draw_chunk(-(-rows // repeats), rng)
            yield Draws(factors[:rows], outcomes[:rows], log_ratios[:rows])

    def _draw_chunk(self, count: int, rng: np.random.Generator) -> Draws:
        law = self.model.law
        repeats = self.default_draws
        factors = self.deviations * rng.standard_normal((count, self.shifts.shape[1]))
        factors += self.shifts[rng.integers(len(self.shifts), size=count)]
        log_ratios = np.repeat(-self.factor_density(factors), repeats)

        chances = self.model.chances(factors)
        losses = (
            np.zeros_like(chances[:1]) if self.target is None else self.model.obligor_losses(factors, self.holdings)
        )
        outcomes = np.empty((count * repeats, chances.shape[2]), np.int16)
        target = -np.inf if self.target is None else float(self.target)
        _twist_and_draw(law.value, chances, losses, target, start_of_stretch(rng), outcomes, log_ratios)
        return Draws(np.repeat(factors, repeats, axis=0), outcomes, log_ratios)


@dataclass(frozen=True, kw_only=True)
class Crude(Sampler):
    """The model's own law: every likelihood ratio is one. `default_draws` scenarios share each factor draw."""

    name: ClassVar[str] = "crude"
    default_draws: int = 1

    def __post_init__(self) -> None:
        check_count("default_draws", self.default_draws)

    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> Proposal:
        no_shift = np.zeros((1, len(model.factor_names)))
        return TwoStepProposal(model, no_shift, aim.holdings, default_draws=self.default_draws)


@kernel
def _twist_and_draw(
    law: Fixed, chances: Floats, losses: Floats, target: float, state: np.uint64, outcomes: Integers, log_ratios: Floats
) -> None:
    """Fill `outcomes` and add the twist's part to `log_ratios`, a draw at a time so that its arrays stay in cache."""
    repeats = len(outcomes) // len(chances)
    obligors = chances.shape[2]
    most = 0.0
    work = np.empty((3, obligors))
    of_states = np.empty(chances.shape[1:])
    uniforms = np.empty(obligors)
    for draw in range(len(chances)):
        chance = chances[draw]
        loss = losses[draw if len(losses) > 1 else 0]
        theta = 0.0
        cumulant = 0.0
        if target > -np.inf:
            if draw < len(losses):
                most = min(largest_theta(law, loss), _LARGEST_TILT / abs(target))
            theta, cumulant, _, _ = solve_draw(
                law, chance, loss, target, SAMPLING_REACH, SAMPLING_TOLERANCE, most, work
            )
        twisted = work[1:2] if theta > 0 else chance
        if law == CATEGORICAL:
            twisted = twisted_chances(law, chance, loss, theta, of_states)
        for row in range(draw * repeats, (draw + 1) * repeats):
            state = splitmix(state, uniforms)
            pick_outcomes(law, twisted, uniforms, outcomes[row])
            if theta > 0:
                log_ratios[row] += cumulant - theta * total_loss(law, loss, outcomes[row])
