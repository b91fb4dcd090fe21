"""log E[exp(βL)], on which exponential shortfall risk rests, and its closed forms.

Given the factors z it is ψ(β, z), a sum over the obligors, so no default need be drawn.
"""

import numpy as np
import scipy

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel
from cvar_opt.models.build import CreditRiskPlus, GaussianCopula
from cvar_opt.sampling.directions import in_chunks
from cvar_opt.sampling.twist import LARGEST_EXPONENT, twist_at


class Cumulant:
    """The cumulant generating function of the loss of `holdings` at `beta`. Refuses a `beta` where it is infinite."""

    def __init__(self, model: CreditModel, holdings: Floats, beta: float) -> None:
        self.model = model
        self.holdings = holdings
        self.beta = beta
        self._origin = np.zeros((1, len(model.factor_names)))
        self._losses = model.obligor_losses(self._origin, holdings)
        if isinstance(model, CreditRiskPlus) and beta >= (limit := largest_beta(model, self._losses[0, 0])):
            raise InputError(
                f"Exponential shortfall risk is infinite at beta = {beta:g}: under CreditRisk+ this book's loss "
                f"has no exponential moment from {limit:.6g} on. Give a beta below that, or use the polynomial measure."
            )
        largest = float(np.abs(self._losses).max())
        if beta * largest > LARGEST_EXPONENT:
            raise InputError(
                f"beta is {beta:g} per unit of money, and one obligor can lose {largest:,.6g}, so exponential "
                f"shortfall risk would see only the worst case. Give a beta near 1/loss, as {1 / largest:.1g}."
            )

    def require_surely_finite(self) -> None:
        """Refuse a `beta` at which it is infinite if nothing is recovered, as a random recovery comes close to."""
        model = self.model
        if not (isinstance(model, CreditRiskPlus) and model.has_random_recovery):
            return
        claims = np.maximum(self.holdings * model.claims(self._origin)[0], 0)
        safe = largest_beta(model, np.maximum(np.bincount(model.portfolio.obligor_index, claims), self._losses[0, 0]))
        if self.beta >= safe:
            raise InputError(
                f"Exponential shortfall risk may be infinite at beta = {self.beta:g}, which no simulation would show: "
                f"under CreditRisk+ with random recovery it is sure to be finite only below {safe:.6g}. Give a beta "
                "below that, or use the polynomial measure."
            )

    def closed_form(self) -> float | None:
        """Its value under CreditRisk+ or for independent obligors, with fixed recoveries; otherwise None."""
        model = self.model
        if model.has_residual_losses:
            return None
        if isinstance(model, CreditRiskPlus):
            return poisson_cumulant(model, self.beta * self._losses[0, 0])
        if isinstance(model, GaussianCopula) and not model.loadings[self._losses[0, 0] != 0].any():
            return float(self.given(self._origin)[0])
        return None

    def given(self, factors: Floats) -> Floats:
        """ψ(β, z) at `factors` (draws, factors), with each recovery at its mean."""
        model = self.model

        def of_chunk(chunk: Floats) -> Floats:
            return twist_at(model.law, model.chances(chunk), model.obligor_losses(chunk, self.holdings), self.beta)[1]

        return in_chunks(model, of_chunk, factors)


def largest_beta(model: CreditRiskPlus, losses: Floats) -> float:
    """The β from which E[exp(βL)] is infinite, for each obligor's loss per default; infinite if there is none."""
    largest = float(np.max(losses, where=model.sector_means.any(axis=1), initial=0))
    if not largest:
        return np.inf
    return scipy.optimize.brentq(lambda tilt: sector_loads(model, tilt * losses / largest).max() - 1, 0, 600) / largest


def poisson_cumulant(model: CreditRiskPlus, exponents: Floats) -> float:
    """log E[exp(βL)], for `exponents` that are β times each obligor's loss per default."""
    of_sectors = np.log1p(-sector_loads(model, exponents)) / model.sector_variances
    return float(model.specific_means @ np.expm1(exponents) - of_sectors.sum())


def sector_loads(model: CreditRiskPlus, exponents: Floats) -> Floats:
    """σ²·τ for each sector, which must stay below one."""
    return model.sector_variances * (np.expm1(np.minimum(exponents, 600)) @ model.sector_means)
