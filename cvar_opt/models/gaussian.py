"""The Gaussian copula default model."""

from cvar_opt.market.assumptions import Assume
from cvar_opt.models.default_copula import DefaultCopula
from cvar_opt.models.dependence import find_dependence
from cvar_opt.models.latent import Latent
from cvar_opt.models.ratings import with_rated_pds
from cvar_opt.models.sectors import SectorCorrelation
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.tables.source import Source


class GaussianCopula(DefaultCopula):
    """Obligor i defaults when Σ_j loadings[i, j]·Z_j + specific_i·ε_i exceeds Φ⁻¹(1 − pd_i): high factors are adverse.

    Dependence comes from one of `correlation`, `sector_correlation`, `obligor_correlation`, the portfolio's
    `correlation` column or its loadings. With none of them the assumption set applies, or else Basel's formula.

    Args:
        correlation: the asset correlation of any two obligors; the loading is its root.
        sector_correlation: the asset correlations (within, between) sectors, for a portfolio with a `sector` column.
        factor_correlation: a path or DataFrame of the correlations between the factors that the portfolio loads on.
        obligor_correlation: a path or DataFrame of the asset correlations between obligors.
        transitions: a path or DataFrame of a transition matrix, whose default column supplies missing PDs by rating.
        downturn_lgd: whether the loss given default rises with the default rate, by Frye and Jacobs's formula.
        assume: an assumption set, as for `read_assumptions`, for the correlations and the figures by rating that
            nothing else gives. By default it is the set that the portfolio was read with, if any.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: Source | None = None,
        obligor_correlation: Source | None = None,
        transitions: Source | None = None,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
    ) -> None:
        assumptions = self._keep(locals(), model="gaussian")
        portfolio = with_rated_pds(portfolio, transitions, assumptions)
        pd = portfolio.obligor_pd()
        dependence = find_dependence(portfolio, pd, self.flags, assumptions)
        latent = Latent(dependence.loadings, dependence.specific)
        super().__init__(portfolio, dependence, latent, latent.thresholds(pd))
