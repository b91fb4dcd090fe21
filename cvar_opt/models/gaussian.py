"""The Gaussian copula default model. High factor values are adverse."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from cvar_opt.arrays import Floats
from cvar_opt.kernels.compile import kernel
from cvar_opt.kernels.elementary import normal_cdf
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.models.dependence import find_dependence
from cvar_opt.portfolio import Portfolio


class GaussianCopula(CreditModel):
    """Obligor i defaults when Σ_j loadings[i, j]·Z_j + specific_i·ε_i exceeds Φ⁻¹(1 − pd_i)."""

    law = Law.BERNOULLI
    has_random_recovery = False

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        correlation: float | None = None,
        factor_correlation: Any = None,
        obligor_correlation: Any = None,
    ) -> None:
        self.portfolio, self.pd = portfolio, portfolio.obligor_pd()
        dependence = find_dependence(portfolio, self.pd, correlation)
        self.factor_names, self.loadings = dependence.factor_names, dependence.loadings
        self.notes = portfolio.notes + dependence.notes
        self._slopes = np.ascontiguousarray(self.loadings.T / dependence.specific)
        self._offsets = ndtri(self.pd) / dependence.specific
        self._losses = portfolio.loss_on_default()

    def chances(self, factors: Floats) -> Floats:
        scores = factors @ self._slopes
        _chances(scores, self._offsets)
        return scores[:, None, :]

    def outcome_losses(self, factors: Floats) -> Floats:
        return self._losses[None, None, :]

    def expected_losses(self) -> Floats:
        return self.pd[self.portfolio.obligor_index] * self._losses


@kernel
def _chances(scores: Floats, offsets: Floats) -> None:
    for draw in range(scores.shape[0]):
        for obligor in range(scores.shape[1]):
            scores[draw, obligor] = normal_cdf(scores[draw, obligor] + offsets[obligor])
