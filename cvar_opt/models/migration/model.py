"""Rating migration under any copula (CreditMetrics, 1997), with correlated interest rates if wanted (Grundke, 2009)."""

import datetime
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assume
from cvar_opt.market.rates import read_rates
from cvar_opt.models.base import CreditModel, Law, read_only
from cvar_opt.models.columns import can_default, is_government
from cvar_opt.models.dependence import Dependence, find_dependence, mean_correlation_note
from cvar_opt.models.factored import Columns
from cvar_opt.models.latent import Latent, copula_flags
from cvar_opt.models.migration.rate_valuation import RateValuation
from cvar_opt.models.migration.schedule import Calendar
from cvar_opt.models.migration.short_rate import Vasicek
from cvar_opt.models.migration.valuation import find_curves, state_losses
from cvar_opt.models.quantiles import normal_grid
from cvar_opt.models.ratings import rating_outlook
from cvar_opt.models.recovery import BetaRecovery, find_recovery
from cvar_opt.models.sectors import SectorCorrelation
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.tables.source import Source


class Migration(CreditModel):
    """Each obligor ends in one rating, or in default, according to the band in which its latent variable falls.

    Dependence is given as for `GaussianCopula`, and every table is a path or a DataFrame.

    Args:
        transitions: the transition matrix over the horizon, for obligors with no `probability_<rating>` columns.
        curves: zero rates or spreads by rating, for positions with no `value_<rating>` or `loss_<rating>` columns.
        rates: a Vasicek short rate's `speed`, `mean` and `volatility`, and optionally its `initial` value, its
            `risk_price` and its `asset_correlation`. Interest rates then move too, on the factor "rates".
        horizon: in years, 1 by default. It sets when the curves value a bond; the matrix is taken as it is.
        as_of: the valuation date, needed where maturities are dates.
        dof: degrees of freedom, for a t copula in place of the Gaussian.
        skew: with `dof`, for a skew-t copula.
        correlation: the asset correlation of any two obligors; the loading is its root.
        sector_correlation: the asset correlations (within, between) sectors, for a portfolio with a `sector` column.
        factor_correlation: a path or DataFrame of the correlations between the factors that the portfolio loads on.
        obligor_correlation: a path or DataFrame of the asset correlations between obligors.
        assume: an assumption set, as for `read_assumptions`, for the correlations and the figures by rating that
            nothing else gives. By default it is the set that the portfolio was read with, if any.

    Attributes:
        states: the ratings from the best to default, as outcomes are numbered.
        probabilities: of each state, shape (obligors, states). Read-only, like the next two.
        pd: its last column.
        loadings: on the normal factors, shape (obligors, factors).
        today: each obligor's state today, shape (obligors,); -1 where it has no rating.
        rate_factor: the place of "rates" among the factors, or None.
    """

    law = Law.CATEGORICAL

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
        assume: Assume | None = None,
    ) -> None:
        assumptions = self._keep(locals(), **copula_flags(dof, skew), migration=True)
        riskless = is_government(portfolio) & (assumptions is not None)
        outlook, portfolio = rating_outlook(portfolio, transitions, assumptions, riskless)
        tables = find_curves(portfolio, outlook, curves, assumptions)
        for flag, value in (("--rates", rates), ("--horizon", horizon), ("--as-of", as_of)):
            if tables is None and value is not None:
                raise InputError(f"{flag} serves to value bonds on curves. Give --curves too, or leave it out.")
        calendar = Calendar.checked(horizon, portfolio.as_of if as_of is None else as_of)
        self.states, self.today, self.probabilities = outlook.states, outlook.today, read_only(outlook.chances)
        self.portfolio, self.pd, self.recovery = portfolio, read_only(outlook.chances[:, -1]), find_recovery(portfolio)
        self.sources = ("default", "migration") + ("rates",) * (rates is not None)
        dependence = find_dependence(portfolio, self.pd, self.flags, assumptions)

        self.rate_factor: int | None = None
        self._valuation: RateValuation | None = None
        if rates is None or tables is None:
            self._losses, notes = state_losses(portfolio, outlook, tables, calendar)
        else:
            parameters, notes = read_rates(rates)
            described = ", ".join(f"{name} {value:g}" for name, value in sorted(parameters.items()))
            self.charges_for_rates, self.rate_factor = True, len(dependence.factor_names)
            dependence = _with_rate_factor(portfolio, dependence, parameters.pop("asset_correlation"))
            self._valuation = RateValuation(portfolio, outlook, tables, Vasicek(**parameters), calendar)
            notes += (
                Notes(assumptions=(f"Interest rates follow Vasicek's model: {described}.",)) + self._valuation.notes
            )
        if as_of is not None and not calendar.used_dates:
            raise InputError("--as-of would go unused, since no maturity is a date. Leave it out.")

        # Ratings and sectors make few kinds of obligor, and the chances are worked out once for each kind.
        firsts, self._kinds = _distinct_rows(np.hstack([dependence.loadings, outlook.chances]))
        self._latent = latent = Latent(dependence.loadings[firsts], dependence.specific[firsts], dof, skew)
        self._thresholds = latent.thresholds(_or_worse(outlook.chances[firsts]))
        self.factor_names = dependence.factor_names + latent.further_factors
        self.loadings = read_only(dependence.loadings)
        self.notes = (
            portfolio.notes
            + Notes(assumptions=(f"Losses come from rating changes and defaults, under a {latent.name}.",))
            + dependence.notes
            + mean_correlation_note(portfolio, dependence.loadings, dependence.specific)
            + notes
            + _horizon_note(calendar.horizon)
            + (self.recovery.notes if self.recovery else Notes())
        )

    def chances(self, factors: Floats) -> Floats:
        chances = self._latent.state_chances(factors, self._thresholds)
        return chances if chances.shape[2] == len(self._kinds) else np.take(chances, self._kinds, axis=2)

    def outcome_losses(self, factors: Floats) -> Floats:
        return self._losses[None] if self._valuation is None else self._valuation.losses(factors[:, self.rate_factor])

    def claims(self, factors: Floats) -> Floats:
        if self._valuation is None:
            return super().claims(factors)
        return self._valuation.claims(factors[:, self.rate_factor])

    def _mean_columns(self) -> Columns:
        return super()._mean_columns() if self._valuation is None else self._valuation.columns()

    def _mean_values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        if self._valuation is None:
            return super()._mean_values(factors, outcomes)
        return self._valuation.values(factors[:, self.rate_factor], outcomes)

    def _recovery_columns(self, recovery: BetaRecovery) -> Columns:
        if self._valuation is None:
            return super()._recovery_columns(recovery)
        return Columns.of("default", sparse.eye_array(len(self.portfolio), format="csr"), self.portfolio.obligor_index)

    def _recovery_values(self, factors: Floats, surprises: sparse.csr_array) -> sparse.csr_array:
        if self._valuation is None or self.recovery is None:
            return surprises
        by_position = surprises @ self.recovery.columns(np.ones(len(self.portfolio))).loss_map
        by_position.sort_indices()
        by_position.data *= self.claims(factors)[by_position.tocoo().coords]
        return by_position

    def expected_losses(self) -> Floats:
        if self._valuation is None:
            return np.sum(self.probabilities[self.portfolio.obligor_index].T * self._losses, axis=0)
        return self._expected_with_rates.copy()

    @cached_property
    def _expected_with_rates(self) -> Floats:
        """By quadrature over the rate factor and any shock and skew, the credit factors counting as specific risk."""
        assert self._valuation is not None
        on_rates = self._latent.loadings[:, self.rate_factor]
        kinds, kind_index = np.unique(np.vstack([on_rates, self._thresholds]), axis=1, return_inverse=True)
        latent = Latent(kinds[0][:, None], np.sqrt(1 - kinds[0] ** 2), self._latent.dof, self._latent.skew)
        others, shares = np.zeros((1, 1)), np.ones(1)
        for (nodes, weights), _ in zip((normal_grid(0.25), normal_grid(0.75)), latent.further_factors, strict=False):
            others = np.column_stack([np.repeat(others, len(nodes), axis=0), np.tile(nodes, len(others))])
            shares = np.outer(shares, weights).ravel()
        expected, columns = np.zeros(len(self.portfolio)), kind_index[self._kinds[self.portfolio.obligor_index]]
        for node, weight in zip(*normal_grid(0.125, reach=8), strict=True):
            others[:, 0] = node
            chances = np.tensordot(shares, latent.state_chances(others, kinds[1:]), 1)
            losses = self._valuation.losses(np.array([node]))[0]
            expected += weight * np.sum(chances[:, columns] * losses, axis=0)
        return expected


def _distinct_rows(rows: Floats) -> tuple[Integers, Integers]:
    """Where each distinct row first appears, in order, and each row's number among those."""
    _, firsts, index = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[index.ravel()]


def _or_worse(chances: Floats) -> Floats:
    """The chance of each state but the best, or a worse one: (states − 1, obligors), exactly 1 where none is better."""
    or_worse = np.cumsum(chances[:, :0:-1], axis=1)[:, ::-1]
    return np.where(np.cumsum(chances[:, :-1], axis=1) > 0, or_worse, 1.0).T


def _with_rate_factor(portfolio: Portfolio, dependence: Dependence, correlation: float) -> Dependence:
    """The dependence with one more factor, whose mean correlation with the obligors' asset returns is as given.

    The rate factor takes over part of the book's mean credit factor, so no correlation between obligors changes.
    """
    loadings = dependence.loadings
    mean = loadings[can_default(portfolio)].sum(axis=0) / max(can_default(portfolio).sum(), 1)
    length = float(np.linalg.norm(mean))
    if abs(correlation) > length * (1 + 1e-12):
        raise InputError(
            f"The rates' asset_correlation is {correlation:g}, but with these obligors' correlations it can be at "
            f"most ±{length:.4g}, the root of their mean. Give a smaller one."
        )
    # Asset returns are low where our latent variables are high.
    direction, share = (mean / length, -correlation / length) if length else (mean, 0.0)
    along = loadings @ direction
    credit = loadings - (1 - np.sqrt(max(1 - share**2, 0))) * np.outer(along, direction)
    return Dependence((*dependence.factor_names, "rates"), np.column_stack([credit, share * along]), dependence.notes)


def _horizon_note(horizon: float) -> Notes:
    if horizon == 1:
        return Notes(assumptions=("The horizon is one year.",))
    warning = (
        f"The horizon is {horizon:g} years. The transition probabilities, PDs and returns are not scaled to it: "
        "give each for that span."
    )
    return Notes(warnings=(warning,))
