"""Each position's loss in each rating at the horizon, as a function of the rate factor X (Grundke, 2009).

The short rate at the horizon is its mean plus X standard deviations. Losses are measured from the worth in today's
rating at X = 0. A payment's worth is exp(−b·X) times its worth at X = 0, so each bond's is a power series in X with a
dozen terms that matter, and valuing a book is one matrix product however many coupons it has.
"""

import math

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.journal import assumption
from cvar_opt.common.notes import Notes
from cvar_opt.compute.compile import kernel
from cvar_opt.errors import InputError
from cvar_opt.models.latent import Bands, Latent
from cvar_opt.models.migration.bonds import Discounting, Flows, horizon_flows, unvalued_hedge_note
from cvar_opt.models.migration.short_rate import ShortRate
from cvar_opt.models.migration.valuation import is_call, required_lgd, stated_losses, states_today
from cvar_opt.models.quantiles import NORMAL_REACH, normal_grid, product_rule
from cvar_opt.models.ratings import Outlook
from cvar_opt.models.valuation import LossColumns, Valuation, joined, side_by_side
from cvar_opt.portfolio.maturities import checked_years
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

# With a larger b, the series would lose its digits to cancellation.
_LARGEST_SENSITIVITY = 1.0
# At a lower price, an exposure would buy calls on an absurd face amount.
_LEAST_PRICE = 1e-5


class RateValuation(Valuation):
    """Bonds, hedges, futures, and calls on default-free zeros whose writer is the obligor."""

    def __init__(
        self, portfolio: Portfolio, outlook: Outlook, discounting: Discounting, bands: Bands, rate_factor: int
    ) -> None:
        short_rate = discounting.period.short_rate
        assert short_rate is not None
        self.portfolio = portfolio
        self._bands = bands
        self.claim_factor = rate_factor
        remedy = f"With {flag('rates')} a position is valued from its coupon and maturity."
        fixed = stated_losses(portfolio, outlook)[1]
        portfolio.refuse(fixed, "id", f"its value_ or loss_ figures cannot move with rates. {remedy} Remove them.")
        maturities = checked_years(portfolio, "maturity", portfolio.has_credit)
        valued = maturities > 0
        calls = is_call(portfolio)
        is_undated = np.isnan(maturities) & portfolio.is_debt & ~portfolio.names_seller
        portfolio.refuse(is_undated, "maturity", f"none is given. {remedy}")
        today = states_today(portfolio, outlook, valued)
        lgd = required_lgd(portfolio, portfolio.has_credit)

        flows = horizon_flows(portfolio, valued & ~calls, maturities, today, discounting)
        sensitivities = short_rate.law.duration(flows.waits) * short_rate.deviation
        self._loss_series, self._claim_series = _bond_series(portfolio, flows, sensitivities, today, lgd)
        matured = portfolio.is_debt & ~valued
        self._loss_series[0, -1, matured] = portfolio.loss_given(lgd)[matured]
        self._claim_series[0, matured] = portfolio.claim[matured]
        self._loss_series[1] += _future_losses(portfolio, short_rate)
        self._calls = _Calls(portfolio, calls, maturities, today, discounting) if calls.any() else None
        self._today = today
        self._unchanged_series = self._loss_series[:, today, np.arange(len(today))]
        self._jump_series = np.ascontiguousarray(np.moveaxis(self._loss_series - self._unchanged_series[:, None], 0, 2))
        basis = (
            "Losses are measured from the worth at the horizon in today's rating, with the short rate at its mean. "
            "Recovery is a share of the default-free worth, scaled down where that is above par."
        )
        self.notes = discounting.curves.notes + assumption(basis) + flows.notes
        self.notes += unvalued_hedge_note(portfolio, ~valued) + (self._calls.notes if self._calls else Notes())

    def outcome_losses(self, factors: Floats) -> Floats:
        return self._losses(factors[:, self.claim_factor])

    def expected_losses(self) -> Floats:
        """By quadrature over the rate factor and any shock and skew, the credit factors counting as specific risk."""
        whole, thresholds, obligor_kinds, _ = self._bands
        on_rates = whole.loadings[:, self.claim_factor]
        kinds, kind_index = np.unique(np.vstack([on_rates, thresholds]), axis=1, return_inverse=True)
        latent = Latent(kinds[0][:, None], np.sqrt(1 - kinds[0] ** 2), whole.dof, whole.skew)
        rules = (normal_grid(0.25), normal_grid(0.75))[: len(latent.further_factors)]
        others, shares = product_rule([(np.zeros(1), np.ones(1)), *rules])
        expected = np.zeros(len(self.portfolio))
        columns = kind_index[obligor_kinds[self.portfolio.obligor_index]]
        for node, weight in zip(*normal_grid(0.125, reach=8), strict=True):
            others[:, 0] = node
            chances = np.tensordot(shares, latent.chances(others, kinds[1:], np.arange(kinds.shape[1]), len(kinds)), 1)
            expected += weight * np.sum(chances[:, columns] * self._losses(np.array([node]))[0], axis=0)
        return expected

    def _losses(self, factor: Floats) -> Floats:
        """Money lost at x = 1, shape (draws, states, positions), given X (draws,)."""
        terms, states, positions = self._loss_series.shape
        losses = np.vander(factor, terms, increasing=True) @ self._loss_series.reshape(terms, -1)
        losses = losses.reshape(-1, states, positions)
        if self._calls is not None:
            self._calls.fill(losses, factor)
        return losses

    def columns(self) -> LossColumns:
        """The powers of X and the calls' losses with ratings unchanged; then what each position's outcome adds."""
        each = sparse.eye_array(len(self._today), format="csr")
        calls = [LossColumns.of("rates", each[self._calls.rows])] if self._calls else []
        jumps = [LossColumns.of(source, each) for source in ("migration", "default")]
        return joined([LossColumns.of("rates", self._unchanged_series), *calls, *jumps])

    def values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        factor = factors[:, self.claim_factor]
        smooth = powers = np.vander(factor, len(self._loss_series), increasing=True)
        states = outcomes[:, self.portfolio.obligor_index]
        count = len(self._today)
        draws, positions = (places.astype(np.int32) for places in np.nonzero(states != self._today))
        ends = states[draws, positions]
        jumps = np.einsum("ij,ij->i", powers[draws], self._jump_series[ends, positions])
        if self._calls is not None:
            unchanged, added = self._calls.split(factor, states)
            smooth = np.hstack([powers, unchanged])
            called = np.isin(positions, self._calls.rows)
            jumps[called] = added[draws[called], np.searchsorted(self._calls.rows, positions[called])]
        places = positions + np.int32(count) * (ends == len(self._jump_series) - 1)
        by_outcome = sparse.csr_array((jumps, (draws, places)), shape=(len(factor), 2 * count))
        return side_by_side([sparse.csr_array(smooth), by_outcome])

    def claims(self, factors: Floats) -> Floats:
        factor = factors[:, self.claim_factor]
        claims = np.vander(factor, len(self._claim_series), increasing=True) @ self._claim_series
        if self._calls is not None:
            claims[:, self._calls.rows] = self._calls.claims(factor)
        return claims


def _future_losses(portfolio: Portfolio, short_rate: ShortRate) -> Floats:
    """What each future loses at X = 1, (positions,): notional × duration × the move in the zero rate at that term."""
    durations = np.where(portfolio.is_overlay, portfolio.numbers("duration"), 0.0)
    portfolio.refuse(np.isnan(durations), "duration", f"none is given, and {flag('rates')} needs a future's. Give it.")
    return portfolio.rate_exposure * np.sign(durations) * short_rate.law.duration(abs(durations)) * short_rate.deviation


def _bond_series(
    portfolio: Portfolio, flows: Flows, sensitivities: Floats, today: Integers, lgd: Floats
) -> tuple[Floats, Floats]:
    """The coefficients of X⁰, X¹, … in the losses (terms, states, positions) and the claims (terms, positions)."""
    largest = float(sensitivities.max(initial=0))
    if largest > _LARGEST_SENSITIVITY:
        raise InputError(
            f"One standard deviation of the short rate would move a payment's worth {np.exp(largest):.3g}-fold. "
            f"Check the volatility and speed in {flag('rates')}, which are yearly fractions."
        )
    # The series is exact to rounding wherever a sampler draws.
    reach = largest * NORMAL_REACH
    terms = next(count for count in range(2, 99) if reach**count / math.factorial(count) < 1e-14)
    count = len(portfolio)
    payments = len(sensitivities)
    by_position = sparse.csr_array((np.ones(payments), (flows.positions, np.arange(payments))), (count, payments))
    series = np.empty((terms, len(flows.worth) + 1, count))
    worth = np.vstack([flows.worth, flows.riskless_worth]).T
    for power in range(terms):
        series[power] = (by_position @ worth).T
        worth = worth * (-sensitivities / (power + 1))[:, None]

    claims = series[:, -1] / np.maximum(series[0, -1], 1)
    series[:, -1] = (1 - lgd) * claims
    unchanged = series[:, today, np.arange(count)]
    losses = -series
    losses[0] += unchanged[0]
    # What lends no money is a bet on credit alone: it loses nothing to rates while the rating stands.
    unfunded = ~portfolio.is_debt
    losses[:, :, unfunded] = (unchanged[:, None] - series)[:, :, unfunded]
    claims[:, unfunded] = np.eye(terms, 1)
    losses[:, -1, unfunded] = (lgd * claims)[:, unfunded]
    return losses * portfolio.claim, claims * portfolio.claim


class _Calls:
    """A call is worth its default-free price, less the loss expected from its writer's default before expiry.

    Its `par` is the face of the zero. With none, it is on as much face as its exposure buys at the model's price.
    """

    def __init__(
        self, portfolio: Portfolio, calls: Flags, maturities: Floats, today: Integers, discounting: Discounting
    ) -> None:
        period = discounting.period
        assert period.short_rate is not None
        self._short_rate = period.short_rate
        law = period.short_rate.law
        expiries = checked_years(portfolio, "expiry", calls)
        wrong = calls & ~((period.waits(expiries) > 0) & (expiries < maturities))
        portfolio.refuse(wrong, "expiry", "a call must expire after the horizon and before its bond's maturity.")
        strikes = portfolio.numbers("strike")
        portfolio.refuse(calls & ~((strikes > 0) & (strikes < 2)), "strike", "give it per unit of face, as 0.95.")

        self.rows = rows = np.flatnonzero(calls)
        lgd = portfolio.numbers("lgd")[rows]
        waits = period.waits(expiries[rows])
        terms = np.column_stack([waits, period.waits(maturities[rows]), strikes[rows]])
        self._contracts, self._contract_index = np.unique(terms, axis=0, return_inverse=True)
        # A call that was sold is a debt, which the other party's default leaves as it is.
        self._bought = bought = portfolio.exposure[rows] >= 0
        own_state = (today[rows], np.arange(len(rows)))
        kept_today = 1 - bought * _expected_loss_rates(discounting, expiries[rows], lgd)[own_state]
        prices = law.call(law.initial, expiries[rows], maturities[rows], strikes[rows])
        has_par = ~np.isnan(portfolio.numbers("par"))
        worthless = np.zeros(len(portfolio), bool)
        worthless[rows] = prices * kept_today < _LEAST_PRICE
        portfolio.refuse(worthless & ~has_par, "strike", "the call is worth next to nothing. Give its bond's par.")
        bought_with_exposure = portfolio.reference_exposure[rows] / np.maximum(prices * kept_today, _LEAST_PRICE)
        self._par = np.where(has_par[rows], portfolio.reference_par[rows], bought_with_exposure)
        losable = np.vstack([_expected_loss_rates(discounting, waits, lgd), lgd])
        self._amounts = np.ascontiguousarray(self._par * (1 - bought * losable))
        self._own_amounts = self._amounts[own_state]
        self._unchanged = self._prices(np.zeros(1))[0] * self._own_amounts
        source = "risk-neutral PDs" if discounting.curves.default_probabilities else "spreads"
        sentence = (
            f"{len(rows):,} positions are calls on default-free zeros. Those bought lose value with their "
            f"writer's rating, by the {source} in {discounting.curves.name}; those sold do not."
        )
        self.notes = assumption(sentence)

    def _prices(self, factor: Floats) -> Floats:
        law, mean, deviation = self._short_rate
        rates = mean + deviation * factor
        return np.take(law.call(rates[:, None], *self._contracts.T), self._contract_index, axis=1)

    def fill(self, losses: Floats, factor: Floats) -> None:
        """Write the calls' columns of `losses`, (draws, states, positions)."""
        _call_losses(self._prices(factor), self._amounts, self._unchanged, self.rows, losses)

    def split(self, factor: Floats, states: Integers) -> tuple[Floats, Floats]:
        """The losses (draws, calls) with ratings unchanged, and what ending in `states` (draws, positions) adds."""
        prices = self._prices(factor)
        amounts = self._amounts[states[:, self.rows], np.arange(len(self.rows))]
        return self._unchanged - prices * self._own_amounts, prices * (self._own_amounts - amounts)

    def claims(self, factor: Floats) -> Floats:
        return self._prices(factor) * self._par * self._bought


@kernel
def _call_losses(prices: Floats, amounts: Floats, unchanged: Floats, rows: Integers, losses: Floats) -> None:
    for draw in range(len(prices)):
        for state in range(len(amounts)):
            price = prices[draw]
            amount = amounts[state]
            loss = losses[draw, state]
            for call in range(len(rows)):
                loss[rows[call]] = unchanged[call] - price[call] * amount[call]


def _expected_loss_rates(discounting: Discounting, waits: Floats, lgd: Floats) -> Floats:
    """lgd times the risk-neutral chance of default within `waits`, shape (states − 1, calls)."""
    given = discounting.curves.default_probabilities
    if not given:
        return np.clip(-np.expm1(-discounting.spreads(waits) * waits), 0, lgd)
    for key in discounting.keys:
        if key not in given:
            raise InputError(f"{discounting.curves.name} has no risk-neutral PD for {key}. Give one for each rating.")
    return lgd * (1 - (1 - np.array([given[key] for key in discounting.keys]))[:, None] ** waits)
