"""The t and skew-t copula default models (Chan and Kroese, 2009), in which one shock can fell many obligors."""

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assume
from cvar_opt.models.columns import can_default
from cvar_opt.models.default_copula import DefaultCopula
from cvar_opt.models.dependence import find_dependence
from cvar_opt.models.latent import Latent, copula_flags
from cvar_opt.models.ratings import with_pds, with_rated_pds
from cvar_opt.models.sectors import SectorCorrelation
from cvar_opt.portfolio.labels import in_order
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag
from cvar_opt.tables.source import Source


class TCopula(DefaultCopula):
    """Obligor i defaults when (Σ_j loadings[i, j]·Z_j + skew·W + specific_i·η_i)/Λ exceeds its threshold.

    Λ² is χ² over its degrees of freedom, and W = |N(0, 1)| − √(2/π); all obligors share both. Thresholds are derived
    from the PDs. Dependence is given as for `GaussianCopula`.

    Args:
        dof: the degrees of freedom, at least 1. Fewer give more joint defaults.
        skew: the weight of W. A positive one adds joint defaults; 0 is the t copula.
        correlation: the asset correlation of any two obligors; the loading is its root.
        sector_correlation: the asset correlations (within, between) sectors, for a portfolio with a `sector` column.
        factor_correlation: a path or DataFrame of the correlations between the factors that the portfolio loads on.
        obligor_correlation: a path or DataFrame of the asset correlations between obligors.
        transitions: a path or DataFrame of a transition matrix, whose default column supplies missing PDs by rating.
        thresholds: one number or one per obligor, for a portfolio with no PDs, which then follow from them.
        specific_sd: the standard deviation of η. The latent variables are not rescaled for it.
        downturn_lgd: whether the loss given default rises with the default rate, by Frye and Jacobs's formula.
        assume: an assumption set, as for `read_assumptions`, for the correlations and the figures by rating that
            nothing else gives. By default it is the set that the portfolio was read with, if any.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        dof: float,
        skew: float = 0.0,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: Source | None = None,
        obligor_correlation: Source | None = None,
        transitions: Source | None = None,
        thresholds: ArrayLike | None = None,
        specific_sd: float = 1.0,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
    ) -> None:
        assumptions = self._keep(
            locals(), **copula_flags(dof, skew), specific_sd=None if specific_sd == 1 else specific_sd
        )
        if dof is None:
            raise InputError(f"The t copula needs degrees of freedom. Give {flag('dof')}; 4 to 15 are usual.")
        if not 0 < specific_sd < np.inf:
            raise InputError(f"specific_sd is {specific_sd:g}. Give a positive standard deviation, by default 1.")
        if thresholds is None:
            portfolio = with_rated_pds(portfolio, transitions, assumptions)
        elif transitions is not None or np.any(portfolio.numbers("pd") > 0):
            raise InputError("thresholds set the PDs, so the portfolio's own would go unused. Give one or the other.")
        pd = portfolio.obligor_pd() if thresholds is None else None
        dependence = find_dependence(portfolio, pd, self.flags, assumptions)
        latent = Latent(dependence.loadings, specific_sd * dependence.specific, dof, skew)
        if pd is not None:
            levels = latent.thresholds(pd)
        else:
            levels = _checked_thresholds(portfolio, thresholds)
            derived = Notes(assumptions=("The PDs follow from the given thresholds.",))
            portfolio = with_pds(portfolio, latent.probabilities(levels), derived)
        super().__init__(portfolio, dependence, latent, levels)


def _checked_thresholds(portfolio: Portfolio, thresholds: ArrayLike | None) -> Floats:
    levels = in_order(thresholds, portfolio.obligors).astype(float)
    count = len(portfolio.obligors)
    if levels.shape not in ((), (count,)) or np.isnan(levels).any():
        raise InputError(f"thresholds must be one number, or one for each of the {count:,} obligors.")
    return np.where(can_default(portfolio), levels, np.inf)
