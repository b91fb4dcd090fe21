"""Bonds' cash flows, and their worth at the horizon in each rating.

A hedge is valued as a short position in a bond that stands at par today and pays the hedge's premium over the best
rating's yield. So it gains what such a bond loses on a downgrade. A loan with no coupon is such a bond at its margin.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.journal import assumption, warning
from cvar_opt.common.notes import Notes
from cvar_opt.market.curves import Curves
from cvar_opt.models.columns import share_of_book
from cvar_opt.models.period import Period
from cvar_opt.portfolio.fields import LAST_PLACE
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

# A yield this far from its rating's curve is that of a bond in distress, or of a wrong price.
_FAR_FROM_CURVE = 0.05
# This far from par, it matters whether an exposure is a face amount or a market value.
_FAR_FROM_PAR = 0.2


class Discounting(NamedTuple):
    """Zero rates for each state but default: the curves', or their spreads on top of a Vasicek rate's."""

    curves: Curves
    keys: list[str]
    period: Period

    def spreads(self, terms: Floats) -> Floats:
        """What the curves add to the short rate's yields, if any: shape (states − 1, terms)."""
        if self.period.short_rate is None:
            return np.array([self.curves.rates(key, terms) for key in self.keys])
        return self.curves.spreads(self.keys, terms, f"with {flag('rates')}")

    def log_riskless(self, terms: Floats, *, at_end: bool) -> Floats:
        """The logarithm of the short rate's discount factors today, or at the period's end with the mean rate."""
        if (rate := self.period.short_rate) is None:
            return np.zeros(len(terms))
        return rate.law.log_price(rate.mean if at_end else rate.law.initial, terms)

    def log_discounts(self, terms: Floats, *, at_end: bool) -> Floats:
        """The logarithms of the discount factors, shape (states − 1, terms)."""
        return self.log_riskless(terms, at_end=at_end) - self.spreads(terms) * terms


class Flows(NamedTuple):
    """Every payment of some bonds, per unit of face. All have shape (payments,), but `worth` (states − 1, payments).

    `waits` are the years left at the horizon, 0 for what is paid by then, which is kept without interest.
    """

    positions: Integers
    waits: Floats
    worth: Floats
    riskless_worth: Floats
    notes: Notes


def is_on_margin(portfolio: Portfolio, period: Period) -> Flags:
    """The loans that give no coupon. They float, so a fixed coupon can stand in only where rates do not move."""
    return portfolio.is_loan & np.isnan(portfolio.numbers("coupon")) & (period.short_rate is None)


def horizon_flows(
    portfolio: Portfolio, rows: Flags, maturities: Floats, today: Integers, discounting: Discounting
) -> Flows:
    """The payments of the positions in `rows`, whose years to maturity and state `today` are given (positions,).

    Bonds whose worth is far from that on their rating's curve join the portfolio's `outliers`.
    """
    coupons, frequencies, notes = _coupon_terms(portfolio, rows, maturities, today, discounting)
    periods = np.where(rows, maturities * frequencies, 0.0)
    counts = np.ceil(periods * (1 - 1e-12)).astype(np.intp)
    positions = np.repeat(np.arange(len(portfolio)), counts)
    before_last = np.arange(len(positions)) - (np.cumsum(counts) - counts)[positions]
    times = maturities[positions] - before_last / frequencies[positions]
    amounts = (coupons / frequencies)[positions] + (before_last == 0)
    accrued = coupons / frequencies * (counts - periods)

    present = amounts * np.exp(discounting.log_discounts(times, at_end=False)[today[positions], np.arange(len(times))])
    prices = portfolio.reference_exposure / portfolio.reference_par
    has_price = ~np.isnan(portfolio.numbers("price")) | (prices != 1)
    has_no_level = discounting.curves.are_spreads and discounting.period.short_rate is None
    # What is not paid for stands at par.
    fitted = rows & (has_price | ~portfolio.in_budget | has_no_level)
    with_accrued, included = _dirty_prices(portfolio, prices, accrued, coupons)
    offsets = _fit_offsets(positions, times, present, with_accrued, fitted)
    _doubt_prices(portfolio, fitted & (maturities >= 1), offsets, has_no_level)
    # An exposure is taken as a face amount, which matters where the curves value that far from 1.
    on_curve = np.bincount(positions, present, len(portfolio)) - accrued
    is_far = rows & ~fitted & np.isnan(portfolio.numbers("par")) & (np.abs(on_curve - 1) > _FAR_FROM_PAR)
    portfolio.doubt(is_far, "it has no par or price, and the curves value it more than 20% away from its exposure")
    notes += _notes(portfolio, rows & ~is_on_margin(portfolio, discounting.period), fitted, included)
    notes += _cancelled_level_note(portfolio, fitted & portfolio.is_debt, discounting.curves)

    waits = discounting.period.waits(times)
    renewals = np.where(portfolio.is_debt, coupons * discounting.period.renewed_for(maturities), 0.0)
    amounts += np.where(before_last == 0, renewals[positions], 0.0)
    worth = amounts * np.exp(discounting.log_discounts(waits, at_end=True) - offsets[positions] * waits)
    return Flows(positions, waits, worth, amounts * np.exp(discounting.log_riskless(waits, at_end=True)), notes)


def unvalued_hedge_note(portfolio: Portfolio, unvalued: Flags) -> Notes:
    """Says how many of the `unvalued` positions are hedges, which then do not gain on a downgrade."""
    count = np.count_nonzero(portfolio.protection[unvalued])
    sentence = f"{count:,} hedges have no maturity on a curve and no values by rating: they pay on default alone."
    return assumption(sentence) if count else Notes()


def _coupon_terms(
    portfolio: Portfolio, rows: Flags, maturities: Floats, today: Integers, discounting: Discounting
) -> tuple[Floats, Floats, Notes]:
    """Yearly coupons, and payments a year."""
    bonds = rows & portfolio.is_debt & ~is_on_margin(portfolio, discounting.period)
    others = np.flatnonzero(rows & ~bonds)
    coupons = portfolio.require("coupon", "Valuing a bond on curves needs its coupon; write 0 for a zero.", bonds)
    portfolio.refuse(bonds & (coupons < 0), "coupon", "a coupon cannot be negative. Correct it.")
    given = portfolio.numbers("frequency")
    wrong = rows & ((given < 0) | (given > 12) | ((given == 0) & (coupons > 0) & bonds))
    portfolio.refuse(wrong, "frequency", "give the number of coupons a year, from 1 to 12.")
    yields = np.expm1(-discounting.log_discounts(maturities[others], at_end=False) / maturities[others])
    margins = np.where(portfolio.is_debt, portfolio.numbers("spread"), portfolio.numbers("premium"))[others]
    at_par = np.where(np.isnan(margins), yields[today[others], np.arange(len(others))], yields[0] + margins)
    coupons[others] = np.maximum(at_par, 0)
    is_unknown = np.any(bonds & np.isnan(given) & (coupons > 0))
    notes = assumption("Bonds with no frequency pay their coupon once a year.") if is_unknown else Notes()
    return coupons, np.where(given > 0, given, 1.0), notes


def _dirty_prices(portfolio: Portfolio, values: Floats, accrued: Floats, coupons: Floats) -> tuple[Floats, Flags]:
    """Each market value per unit of face with the `accrued` interest counted once, and which had it already.

    A value within a year's coupon above a clean price, or below a dirty one, differs from it by accrued interest.
    """
    quotes = portfolio.numbers("price") / 100
    bonds = portfolio.is_debt
    gaps = quotes - values if portfolio.dirty_prices else values - quotes
    rounding = LAST_PLACE / 2 / 100  # A price is per 100 of par.
    agrees = bonds & (gaps > rounding) & (gaps <= coupons + rounding)
    is_dirty = bonds & ~np.isnan(quotes) & portfolio.dirty_prices
    return np.where(agrees, quotes, values) + np.where(is_dirty, 0.0, accrued), is_dirty | agrees


def _cancelled_level_note(portfolio: Portfolio, fitted: Flags, curves: Curves) -> Notes:
    if not fitted.any() or curves.are_assumed:
        return Notes()
    share = share_of_book(portfolio, fitted)
    point = f"Fitting each bond to its market value cancels the level of {curves.name} ({share})."
    detail = (
        "Only the gaps between ratings count, and widening every curve changes nothing. For the risk of wider "
        f"spreads, use {flag('mark-to-market')}, or a stress with a spread_shift."
    )
    return warning(point, detail=detail)


def _fit_offsets(positions: Integers, times: Floats, present: Floats, prices: Floats, fitted: Flags) -> Floats:
    """The constant extra yield at which each `fitted` bond is worth its price. Newton's method on the log price."""
    offsets = np.zeros(len(prices))
    for _ in range(100):
        discounted = present * np.exp(-np.clip(offsets[positions] * times, -500, 500))
        worth, slope = (np.bincount(positions, part, len(prices))[fitted] for part in (discounted, discounted * times))
        miss = np.log(worth / prices[fitted])
        if np.abs(miss).max(initial=0) < 1e-13:
            break
        offsets[fitted] += miss * worth / slope
    return offsets


def _doubt_prices(portfolio: Portfolio, rows: Flags, offsets: Floats, has_no_level: bool) -> None:
    """A price far from its rating's curve is wrong, or the rating no longer tells the chance of default."""
    if has_no_level:
        # Spreads alone leave the risk-free rate in every offset, and it takes three to tell which one is odd.
        if rows.sum() < 3:
            return
        offsets = offsets - np.median(offsets[rows])
    is_far = rows & portfolio.is_debt & (np.abs(offsets) > _FAR_FROM_CURVE) & ~np.isnan(portfolio.numbers("price"))
    portfolio.doubt(is_far, "its price implies a yield more than five points from its rating's curve")


def _notes(portfolio: Portfolio, rows: Flags, fitted: Flags, included: Flags) -> Notes:
    bonds = rows & portfolio.is_debt
    clean = "For {} bonds the market value is taken as clean, and accrued interest is added to it."
    if not portfolio.has("price"):
        clean += " If it holds that already, give the price too."
    cases = {
        "For {} bonds a constant spread was added to every rating's curve, so that each is worth its market value "
        "today.": bonds & fitted,
        "For {} bonds the price or the market value holds the accrued interest, which is counted once.": (
            bonds & fitted & included
        ),
        clean: bonds & fitted & ~included,
        "{} bonds have no price, so their exposure is taken as their face amount.": bonds & ~fitted,
        "{} hedges gain on a downgrade what a par bond of their maturity and premium loses.": rows & ~bonds,
    }
    return Notes(assumptions=tuple(text.format(f"{chosen.sum():,}") for text, chosen in cases.items() if chosen.any()))
