"""The Gaussian copula default model."""

from cvar_opt.models.columns import check_portfolio
from cvar_opt.models.default_copula import DefaultCopula
from cvar_opt.models.dependence import find_dependence
from cvar_opt.models.latent import Latent
from cvar_opt.models.ratings import with_rated_pds
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.tables.source import Source


class GaussianCopula(DefaultCopula):
    """Obligor i defaults when Σ_j loadings[i, j]·Z_j + specific_i·ε_i exceeds Φ⁻¹(1 − pd_i): high factors are adverse.

    Dependence comes from one of `correlation`, the portfolio's `correlation` column, its loadings, or
    `obligor_correlation`. With none of them the Basel corporate formula applies.

    Args:
        correlation: the asset correlation of any two obligors; the loading is its root.
        factor_correlation: a path or DataFrame of the correlations between the factors that the portfolio loads on.
        obligor_correlation: a path or DataFrame of the asset correlations between obligors.
        transitions: a path or DataFrame of a transition matrix, whose default column supplies missing PDs by rating.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        correlation: float | None = None,
        factor_correlation: Source | None = None,
        obligor_correlation: Source | None = None,
        transitions: Source | None = None,
    ) -> None:
        check_portfolio(portfolio)
        portfolio = with_rated_pds(portfolio, transitions)
        pd = portfolio.obligor_pd()
        dependence = find_dependence(portfolio, pd, correlation, factor_correlation, obligor_correlation)
        latent = Latent(dependence.loadings, dependence.specific)
        super().__init__(portfolio, dependence, latent, latent.thresholds(pd))
