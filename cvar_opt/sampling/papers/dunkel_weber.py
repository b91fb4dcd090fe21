"""The exponential twist of CreditRisk+'s whole loss (Dunkel and Weber, 2007).

One θ raises every Poisson mean by exp(θ·loss) and stretches every gamma sector, and the ratio is exp(ψ(θ) − θL).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.models.build import CreditRiskPlus
from cvar_opt.sampling.base import Aim, Draws, Proposal, Sampler, chunk_rows, split
from cvar_opt.sampling.glasserman_li import pilot_target
from cvar_opt.sampling.twist import draw_outcomes, total_losses

# θ times the largest loss. A twist that raises a PD by e^50 is beyond any target.
_LARGEST_EXPONENT = 50.0


@dataclass(frozen=True, kw_only=True)
class DunkelWeber(Sampler):
    """Twist the counts and sectors of a `CreditRiskPlus` model so that the mean loss is the one aimed at.

    That is the aim's threshold, or else the VaR of a crude pilot run. It draws no mild scenarios.
    """

    name: ClassVar[str] = "dunkel-weber"
    draws_mild_scenarios: ClassVar[bool] = False

    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> "SectorTwist":
        if not isinstance(model, CreditRiskPlus):
            raise InputError("The Dunkel–Weber sampler twists gamma sectors. Use it with CreditRisk+, or use adaptive.")
        return SectorTwist(model, aim.holdings, pilot_target(model, aim, seed)[0])


class SectorTwist(Proposal):
    """The twisted law. `theta` is per unit of money, and 0 where the expected loss already reaches the target."""

    model: CreditRiskPlus

    def __init__(self, model: CreditRiskPlus, holdings: Floats, target: float) -> None:
        self.model = model
        self.notes = Notes(assumptions=(f"Sampling aims at a loss of {target:,.6g}.",))
        self._losses = model.obligor_losses(np.zeros((1, len(model.factor_names))), holdings) * (model.pd > 0)
        self.theta = self._solve(target)
        growth, headroom = self._growth(self.theta)
        self._scales = model.sector_variances / headroom
        self._cumulant = model.specific_means @ growth - np.sum(np.log(headroom) / model.sector_variances)

    def _growth(self, theta: float) -> tuple[Floats, Floats]:
        """exp(θ·loss) − 1 for each obligor, and 1 − σ²τ(θ) for each sector, which must stay positive."""
        growth = np.expm1(theta * self._losses[0, 0])
        return growth, 1 - self.model.sector_variances * (growth @ self.model.sector_means)

    def _mean(self, theta: float) -> float:
        growth, headroom = self._growth(theta)
        if headroom.min() <= 0:
            return np.inf
        means = self.model.specific_means + self.model.sector_means @ (1 / headroom)
        return float(means @ (self._losses[0, 0] * (1 + growth)))

    def _solve(self, target: float) -> float:
        if self._mean(0.0) >= target or not self._losses.any():
            return 0.0
        # Bisection, since the mean is infinite beyond a θ that is not known in advance.
        low = 0.0
        high = _LARGEST_EXPONENT / float(np.abs(self._losses).max())
        for _ in range(60):
            middle = (low + high) / 2
            if self._mean(middle) < target:
                low = middle
            else:
                high = middle
        return low

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        model = self.model
        for rows in split(size, chunk_rows(model)):
            levels = rng.gamma(1 / model.sector_variances, self._scales, (rows, len(self._scales)))
            means = (model.specific_means + levels @ model.sector_means.T)[:, None, :]
            uniforms = rng.random((rows, means.shape[2]))
            counts = draw_outcomes(Law.POISSON, means, self._losses, np.full(rows, self.theta), uniforms)
            factors = np.column_stack([law.factor(level) for law, level in zip(model.sectors, levels.T, strict=True)])
            yield Draws(factors, counts, self._cumulant - self.theta * total_losses(Law.POISSON, self._losses, counts))
