"""The exponential twist of CreditRisk+'s whole loss (Dunkel and Weber, 2007).

One θ raises every Poisson mean by exp(θ·loss) and stretches every gamma sector, and the ratio is exp(ψ(θ) − θL).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.models.build import CreditRiskPlus
from cvar_opt.sampling.base import Aim, Draws, Proposal, Sampler, chunk_rows, split
from cvar_opt.sampling.glasserman_li import pilot_target
from cvar_opt.sampling.outcomes import draw_outcomes, total_losses
from cvar_opt.sampling.shortfall.cumulant import largest_beta, poisson_cumulant, sector_loads
from cvar_opt.sampling.twist import LARGEST_EXPONENT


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
        self.theta = _twist_to(model, self._losses[0, 0], target)
        exponents = self.theta * self._losses[0, 0]
        self._scales = model.sector_variances / (1 - sector_loads(model, exponents))
        self._cumulant = poisson_cumulant(model, exponents)

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        model = self.model
        for rows in split(size, chunk_rows(model)):
            levels = rng.gamma(1 / model.sector_variances, self._scales, (rows, len(self._scales)))
            means = (model.specific_means + levels @ model.sector_means.T)[:, None, :]
            uniforms = rng.random((rows, means.shape[2]))
            counts = draw_outcomes(Law.POISSON, means, self._losses, np.full(rows, self.theta), uniforms)
            factors = np.column_stack([law.factor(level) for law, level in zip(model.sectors, levels.T, strict=True)])
            yield Draws(factors, counts, self._cumulant - self.theta * total_losses(Law.POISSON, self._losses, counts))


def _twist_to(model: CreditRiskPlus, losses: Floats, target: float) -> float:
    """The θ under which the mean loss is `target`, or as near it as can be, for each obligor's loss per default."""

    def surplus(theta: float) -> float:
        means = model.specific_means + model.sector_means @ (1 / (1 - sector_loads(model, theta * losses)))
        return float(means @ (losses * np.exp(theta * losses))) - target

    if surplus(0.0) >= 0 or not losses.any():
        return 0.0
    # At `largest_beta` itself the mean is infinite.
    most = min((1 - 1e-6) * largest_beta(model, losses), LARGEST_EXPONENT / float(np.abs(losses).max()))
    return most if surplus(most) < 0 else scipy.optimize.brentq(surplus, 0, most, xtol=1e-14 * most)
