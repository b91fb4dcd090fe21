"""Rating migration under any copula (CreditMetrics, 1997), with correlated interest rates if wanted (Grundke, 2009)."""

import datetime
from collections.abc import Mapping

from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assume
from cvar_opt.market.rates import read_rates
from cvar_opt.models.columns import is_government
from cvar_opt.models.dependence import find_dependence
from cvar_opt.models.latent import copula_flags
from cvar_opt.models.migration.rate_valuation import RateValuation
from cvar_opt.models.migration.rating_copula import RatingCopula, with_rate_factor
from cvar_opt.models.migration.short_rate import Vasicek
from cvar_opt.models.migration.valuation import find_curves, state_losses
from cvar_opt.models.ratings import rating_outlook
from cvar_opt.models.sectors import SectorCorrelation
from cvar_opt.models.valuation import FixedValuation, Valuation
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag
from cvar_opt.tables.source import Source


class Migration(RatingCopula):
    """Each obligor ends in one rating, or in default, according to the band in which its latent variable falls.

    Dependence is given as for `GaussianCopula`, and every table is a path or a DataFrame.

    Args:
        transitions: the transition matrix over the horizon, for obligors with no `probability_<rating>` columns.
        curves: zero rates or spreads by rating, for positions with no `value_<rating>` or `loss_<rating>` columns.
        rates: a Vasicek short rate's `speed`, `mean` and `volatility`, and optionally its `initial` value, its
            `risk_price` and its `asset_correlation`. Interest rates then move too, on the factor "rates".
        horizon: in years, 1 by default. An assumption set's yearly PDs and matrix are carried to it, and the user's
            own must span it. Returns stay yearly.
        as_of: the valuation date, needed where maturities are dates and the portfolio has none.
        dof: degrees of freedom, for a t copula in place of the Gaussian.
        skew: with `dof`, for a skew-t copula.
        correlation: the asset correlation of any two obligors; the loading is its root.
        sector_correlation: the asset correlations (within, between) sectors, for a portfolio with a `sector` column.
        factor_correlation: a path or DataFrame of the correlations between the factors that the portfolio loads on.
        obligor_correlation: a path or DataFrame of the asset correlations between obligors.
        downturn_lgd: whether the loss given default rises with the default rate, by Frye and Jacobs's formula.
        assume: an assumption set, as for `read_assumptions`, for the correlations and the figures by rating that
            nothing else gives. By default it is the set that the portfolio was read with, if any.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        transitions: Source | None = None,
        curves: Source | None = None,
        rates: Source | Mapping[str, float] | None = None,
        horizon: float | None = None,
        as_of: str | datetime.date | None = None,
        dof: float | None = None,
        skew: float = 0.0,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: Source | None = None,
        obligor_correlation: Source | None = None,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
    ) -> None:
        assumptions = self._keep(locals(), **copula_flags(dof, skew), migration=True)
        riskless = is_government(portfolio) & (assumptions is not None)
        calendar = self.calendar
        outlook, portfolio = rating_outlook(portfolio, transitions, assumptions, riskless, calendar.horizon)
        tables = find_curves(portfolio, outlook, curves, assumptions)
        if tables is None and rates is not None:
            raise InputError(
                f"{flag('rates')} serves to value bonds on curves. Give {flag('curves')} too, or leave it out."
            )
        dependence = find_dependence(portfolio, outlook.chances[:, -1], self.flags, assumptions)
        self.sources = ("default", "migration") + ("rates",) * (rates is not None)
        if rates is not None:
            parameters, notes = read_rates(rates)
            described = ", ".join(f"{name} {value:g}" for name, value in sorted(parameters.items()))
            notes += Notes(assumptions=(f"Interest rates follow Vasicek's model: {described}.",))
            self.rate_factor = len(dependence.factor_names)
            on_assets = parameters.pop("asset_correlation")
            dependence = with_rate_factor(portfolio, dependence, on_assets, "The rates' asset_correlation")
        self._set_copula(portfolio, outlook, dependence, "rating changes and defaults")

        valuation: Valuation
        if self.rate_factor is None or tables is None:
            losses, notes = state_losses(portfolio, outlook, tables, calendar)
            valuation = FixedValuation(portfolio, losses, self.probabilities)
        else:
            short_rate = Vasicek(**parameters)
            valuation = RateValuation(portfolio, outlook, tables, short_rate, calendar, self._copula, self.rate_factor)
            notes += valuation.notes
        span = "one year" if calendar.horizon == 1 else f"{calendar.horizon:g} years, and returns are yearly rates"
        self.notes += notes + Notes(assumptions=(f"The horizon is {span}.",))
        self._set_valuation(valuation, self._copula)
