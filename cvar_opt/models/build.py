"""The models that users name. Each reads its arguments into `Parts`, of which its base class makes the model."""

import datetime
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from cvar_opt.common.horizons import Span
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assume
from cvar_opt.models.base import CreditModel
from cvar_opt.models.copulas import DefaultCopula
from cvar_opt.models.creditrisk_plus import GammaSectors
from cvar_opt.models.flags import changed_flags, sector_variances, used_flags
from cvar_opt.models.market_value.model import MarketValues
from cvar_opt.models.migration.model import RatingValues
from cvar_opt.models.parts import Copula, DependenceInputs, Parts, PeriodInputs, ValuationInputs
from cvar_opt.models.sectors import SectorCorrelation
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag
from cvar_opt.tables.source import TableLike


class NamedModel(CreditModel):
    """A model that flags can describe."""

    def rebuilt(self, portfolio: Portfolio | None = None, **changed: Any) -> "NamedModel":
        """The same model of another portfolio, or with some flags changed. No file is read again.

        Args:
            portfolio: by default the one that this model was given.
            changed: flags as for `build_model`, such as `model="t", dof=5`; None or False removes one. Earlier flags
                that the new model has no use for are dropped, and a new correlation replaces the portfolio's own.
        """
        portfolio, flags = changed_flags(self.parts, self.parts.portfolio if portfolio is None else portfolio, changed)
        return build_model(portfolio, **flags)


class GaussianCopula(DefaultCopula, NamedModel):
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
        horizon: the span of the risk, as "1m", "3y" or in years: one year by default, and at most ten. PDs and the
            matrix are carried to it, and returns stay yearly rates.
        pd_horizon: the span that your own PDs and matrix cover, needed beside a horizon other than a year.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: TableLike | None = None,
        obligor_correlation: TableLike | None = None,
        transitions: TableLike | None = None,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
        horizon: Span | None = None,
        pd_horizon: Span | None = None,
    ) -> None:
        dependence = DependenceInputs.read(correlation, sector_correlation, factor_correlation, obligor_correlation)
        valuation = ValuationInputs(downturn_lgd=downturn_lgd)
        period = PeriodInputs.read(transitions, assume, horizon, pd_horizon)
        super().__init__(Parts(portfolio, period, dependence, Copula(), valuation))


class TCopula(DefaultCopula, NamedModel):
    """Obligor i defaults when (Σ_j loadings[i, j]·Z_j + skew·W + specific_i·η_i)/Λ exceeds its threshold.

    Λ² is χ² over its degrees of freedom, and W = |N(0, 1)| − √(2/π); all obligors share both. Thresholds are derived
    from the PDs.

    Args:
        dof: the degrees of freedom, at least 1. Fewer give more joint defaults.
        skew: the weight of W. A positive one adds joint defaults; 0 is the t copula.
        transitions: a path or DataFrame of a transition matrix, whose default column supplies missing PDs by rating.
        thresholds: one number or one per obligor, for a portfolio with no PDs, which then follow from them.
        specific_sd: the standard deviation of η. The latent variables are not rescaled for it.
        correlation, sector_correlation, factor_correlation, obligor_correlation, downturn_lgd, assume: as for
            `GaussianCopula`.
        horizon, pd_horizon: as for `GaussianCopula`.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        dof: float,
        skew: float = 0.0,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: TableLike | None = None,
        obligor_correlation: TableLike | None = None,
        transitions: TableLike | None = None,
        thresholds: ArrayLike | None = None,
        specific_sd: float = 1.0,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
        horizon: Span | None = None,
        pd_horizon: Span | None = None,
    ) -> None:
        if dof is None:
            raise InputError(f"The t copula needs degrees of freedom. Give {flag('dof')}; 4 to 15 are usual.")
        period = PeriodInputs.read(transitions, assume, horizon, pd_horizon, thresholds=thresholds)
        dependence = DependenceInputs.read(correlation, sector_correlation, factor_correlation, obligor_correlation)
        valuation = ValuationInputs(downturn_lgd=downturn_lgd)
        super().__init__(Parts(portfolio, period, dependence, Copula(dof, skew, specific_sd), valuation))


class CreditRiskPlus(GammaSectors, NamedModel):
    """Obligor i defaults a Poisson number of times, with mean specific_means[i] + Σ_j sector_means[i, j]·G_j.

    The G_j are independent gamma variables of mean one. `pd` is the Poisson mean, and a loading is the share of it
    in that sector, the rest being specific. An obligor can default more than once, so losses have no upper bound.

    Args:
        sector_variances: the variance of each sector's G_j, by the name in `loading_<sector>` or `factor`. With no
            loadings, give one sector under any name, and every obligor belongs wholly to it.
        transitions: a path or DataFrame of a transition matrix, whose default column supplies missing PDs by rating.
        assume: an assumption set, as for `read_assumptions`, for the PDs by rating that nothing else gives.
        horizon, pd_horizon: as for `GaussianCopula`.

    Attributes:
        sector_means: shape (obligors, sectors), the sectors being `factor_names`. Read-only, like the next three.
        specific_means: shape (obligors,). It includes any sector of variance 0.
        sector_variances: shape (sectors,), all positive.
        pd: shape (obligors,).
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        sector_variances: Mapping[str, float],
        transitions: TableLike | None = None,
        assume: Assume | None = None,
        horizon: Span | None = None,
        pd_horizon: Span | None = None,
    ) -> None:
        dependence = DependenceInputs(sector_variance=dict(sector_variances))
        super().__init__(Parts(portfolio, PeriodInputs.read(transitions, assume, horizon, pd_horizon), dependence))


class Migration(RatingValues, NamedModel):
    """Each obligor ends in one rating, or in default, according to the band in which its latent variable falls.

    Every table is a path or a DataFrame.

    Args:
        transitions: the transition matrix, for obligors with no `probability_<rating>` columns.
        curves: zero rates or spreads by rating, for positions with no `value_<rating>` or `loss_<rating>` columns.
        rates: a Vasicek short rate's `speed`, `mean` and `volatility`, and optionally its `initial` value, its
            `risk_price` and its `asset_correlation`. Interest rates then move too, on the factor "rates",
            and the horizon is at most a year.
        as_of: the valuation date, needed where maturities are dates and the portfolio has none.
        dof: degrees of freedom, for a t copula in place of the Gaussian.
        skew: with `dof`, for a skew-t copula.
        correlation, sector_correlation, factor_correlation, obligor_correlation, downturn_lgd, assume: as for
            `GaussianCopula`.
        horizon, pd_horizon: as for `GaussianCopula`.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        transitions: TableLike | None = None,
        curves: TableLike | None = None,
        rates: TableLike | Mapping[str, float] | None = None,
        as_of: str | datetime.date | None = None,
        dof: float | None = None,
        skew: float = 0.0,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: TableLike | None = None,
        obligor_correlation: TableLike | None = None,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
        horizon: Span | None = None,
        pd_horizon: Span | None = None,
    ) -> None:
        period = PeriodInputs.read(transitions, assume, horizon, pd_horizon, as_of=as_of)
        dependence = DependenceInputs.read(correlation, sector_correlation, factor_correlation, obligor_correlation)
        valuation = ValuationInputs.read(curves, rates, migration=True, downturn_lgd=downturn_lgd)
        super().__init__(Parts(portfolio, period, dependence, Copula(dof, skew), valuation))


class MarkToMarket(MarketValues, NamedModel):
    """Defaults, rating changes, and moves of spreads, rates and currencies over a horizon of at most a year.

    A bond of market value E, duration D and spread s, whose spread ends at s′ and whose rate moves by Δr, loses

        E · (1 − exp(−spread_duration · (s′ − s) − D · Δr − D² · Var(Δr) / 2))

    and in default its market value less its recovery on par. A spread moves in proportion to its level: with a change
    of rating, with the market, and by the issuer's own move. Rates move by the level, slope and curvature of each
    currency's curve. Government bonds and futures move with rates alone, and hedges with spreads.

    Every table is a path or a DataFrame. The market's figures are yearly, and by default the assumption set's.

    Args:
        transitions: the transition matrix, for obligors with no `probability_<rating>` columns.
        curves: spreads by rating, or zero rates with a risk-free curve. Only the ratios of the spreads count.
        spread_volatility: the yearly standard deviation of the logarithm of spreads.
        spread_credit_correlation: of that move with Y; positive if spreads widen in bad years.
        rate_volatility: the yearly standard deviation of the ten-year rate, as a fraction; 0 if rates are hedged.
        rate_credit_correlation: of the rates' level with asset returns; negative if firms suffer as rates rise.
        issuer_spread_volatility: the yearly standard deviation of an issuer's own move in the logarithm of its spreads.
        foreign_rate_correlation: of two currencies' rates.
        currency_volatility: the yearly standard deviation of an exchange rate, under `unhedged`.
        unhedged: whether foreign bonds bear the risk of their currency.
        as_of: the valuation date, needed for a hedge that has a maturity date and no duration.
        dof: degrees of freedom above 2, for a t copula in place of the Gaussian.
        skew: with `dof`, for a skew-t copula.
        correlation, sector_correlation, factor_correlation, obligor_correlation, downturn_lgd, assume: as for
            `GaussianCopula`.
        horizon, pd_horizon: as for `GaussianCopula`.

    Attributes:
        market: the figures of the market that are in force, by name, with the volatilities over the horizon.
        curves: the spreads by rating that are in force.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        *,
        transitions: TableLike | None = None,
        curves: TableLike | None = None,
        spread_volatility: float | None = None,
        spread_credit_correlation: float | None = None,
        rate_volatility: float | None = None,
        rate_credit_correlation: float | None = None,
        issuer_spread_volatility: float | None = None,
        foreign_rate_correlation: float | None = None,
        currency_volatility: float | None = None,
        unhedged: bool = False,
        as_of: str | datetime.date | None = None,
        dof: float | None = None,
        skew: float = 0.0,
        correlation: float | None = None,
        sector_correlation: SectorCorrelation | None = None,
        factor_correlation: TableLike | None = None,
        obligor_correlation: TableLike | None = None,
        downturn_lgd: bool = False,
        assume: Assume | None = None,
        horizon: Span | None = None,
        pd_horizon: Span | None = None,
    ) -> None:
        market = {
            "spread_volatility": spread_volatility,
            "issuer_spread_volatility": issuer_spread_volatility,
            "spread_credit_correlation": spread_credit_correlation,
            "rate_volatility": rate_volatility,
            "rate_credit_correlation": rate_credit_correlation,
            "foreign_rate_correlation": foreign_rate_correlation,
            "currency_volatility": currency_volatility,
        }
        period = PeriodInputs.read(transitions, assume, horizon, pd_horizon, as_of=as_of, market=market)
        dependence = DependenceInputs.read(correlation, sector_correlation, factor_correlation, obligor_correlation)
        valuation = ValuationInputs.read(curves, mark_to_market=True, downturn_lgd=downturn_lgd, unhedged=unhedged)
        super().__init__(Parts(portfolio, period, dependence, Copula(dof, skew), valuation))


def build_model(portfolio: Portfolio, **flags: Any) -> NamedModel:
    """The model that the command line's flags describe. A flag or file that would go unused is an error.

    Args:
        portfolio: the positions.
        flags: each under its name with underscores, as `model="t", dof=5, migration=True`. None and False count as
            not given. `sector_variance` maps each sector to its variance.
    """
    model, given = used_flags(portfolio, flags)
    migration = given.pop("migration", False)
    if given.pop("mark_to_market", False):
        return MarkToMarket(portfolio, **given)
    if migration:
        return Migration(portfolio, **given)
    if model == "creditrisk-plus":
        return CreditRiskPlus(portfolio, sector_variances=sector_variances(given.pop("sector_variance", ())), **given)
    return GaussianCopula(portfolio, **given) if model == "gaussian" else TCopula(portfolio, **given)
