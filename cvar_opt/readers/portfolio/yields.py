"""Doubting the yields that an optimizer would love, and what else follows from a bond's price, coupon and maturity."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Note
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.credit_doubts import bar, is_loan
from cvar_opt.readers.portfolio.field_values import Fields, is_bond
from cvar_opt.readers.portfolio.spreads import at_one_term
from cvar_opt.readers.portfolio.units import read_rates
from cvar_opt.spelling import flag

# Calls, floating coupons and conventions move a sound yield less than this, or than this share of a high one.
YIELD_SLACK = 0.01
_RELATIVE_SLACK = 0.2
# An issuer's bonds differ by more, since their ranks, covenants and currencies do too.
_SLACK_WITHIN_AN_ISSUER = 0.02
_RELATIVE_SLACK_WITHIN_AN_ISSUER = 0.5
# Points of price. Near maturity, a small error in the price or the date is a large one in the yield.
_PRICE_SLACK = 1.5
# Years by which a date fitted to prices may be out.
_FITTED_DATE_SLACK = 0.25
_LEAST_BONDS_OF_AN_ISSUER = 3
_DAYS_A_YEAR = 365.25


def clean_price(yields: Floats, coupons: Floats, years: Floats) -> Floats:
    """Per 100 of par, for half-yearly coupons. It is exact on coupon dates, and within a few cents between them."""
    rates = np.where(np.abs(yields) < 1e-9, 1e-9, yields)
    with np.errstate(all="ignore"):
        discount = (1 + rates / 2) ** (-2 * years)
        return 100 * (coupons / rates * (1 - discount) + discount)


def check_against_terms(fields: Fields, to_worst: Column | None, unit: str | None, prefer_worst: bool) -> None:
    """Take the yield to worst if it is preferred, and bar the purchase of each bond whose yield cannot be earned."""
    if to_worst is not None:
        _use_yield_to_worst(fields, to_worst, unit, prefer_worst)
    yields = np.where(is_bond(fields), fields.floats("yield"), np.nan)
    if np.isnan(yields).all():
        return
    years = _years(fields)
    _check_against_price(fields, yields, years)
    # Where rates are near zero, sound bonds yield less than that.
    if np.nanmedian(yields) > YIELD_SLACK:
        bar(fields, yields < 0, lambda row: f"its yield is below zero, at {yields[row]:.2%}")
    bar(fields, yields > 1, lambda row: f"a yield of {yields[row]:.0%} will not be paid")
    if _has_no_date(fields):
        # A year of two digits puts a century bond in the past, which its duration belies.
        is_past = is_bond(fields) & (years < -_FITTED_DATE_SLACK) & ~(fields.floats("duration") > 1)
        bar(fields, is_past, lambda _: "it has matured, to judge by the other bonds' prices")


def _use_yield_to_worst(fields: Fields, column: Column, unit: str | None, is_preferred: bool) -> None:
    is_faulty = np.isin(column.rows, list(column.table.parse(column.index).faults))
    try:
        worst = read_rates(replace(column, rows=np.where(is_faulty, -1, column.rows)), "yield", unit)[0]
    except InputError as error:
        raise InputError(f"{error} {flag('column', {'yield_to_worst': '@none'})} leaves the column unread.") from error
    bonds = is_bond(fields)
    bar(fields, bonds & is_faulty, lambda row: f"its yield to worst, {quoted(column.cells[row])}, is not a number")
    yields = fields.floats("yield")
    is_lower = bonds & (yields - worst > YIELD_SLACK)
    # No yield can be lower than the worst, so one of the two is wrong.
    is_higher = bonds & (worst - yields > YIELD_SLACK)
    in_doubt = is_higher if is_preferred else is_lower
    bar(fields, in_doubt, lambda row: f"the yield is {yields[row]:.2%}, but the yield to worst {worst[row]:.2%}")
    if not is_preferred:
        return
    fields.fill("yield", ~np.isnan(worst), worst, f"The yield is the yield to worst of {column.table.name}")
    fields.sources["yield"] = [column, *fields.sources.get("yield", ())]
    if is_lower.any():
        ids = fields.labels("id")
        lowered = (f"{ids[row]} ({yields[row]:.2%} to {worst[row]:.2%})" for row in np.flatnonzero(is_lower))
        fields.assume(Note("The yield to worst lowers these yields by more than a point", items=lowered))


def _check_against_price(fields: Fields, yields: Floats, years: Floats) -> None:
    """A yield may be too high for the price. A lower one is sound for a callable bond, and tempts no optimizer."""
    prices = fields.floats("price")
    coupons = fields.floats("coupon")
    paid = prices - 100 * coupons * fields.dirty_prices
    slack = np.maximum(YIELD_SLACK, _RELATIVE_SLACK * yields)
    # A bond that sinks or resets is priced to the term that its duration shows. A yield must hold for a year, though.
    with np.errstate(all="ignore"):
        by_duration = -np.log1p(-fields.floats("duration") * yields) / yields
    too_dear = years > 0
    for term in (years, np.fmin(years, np.maximum(by_duration, 1))):
        too_dear &= paid > clean_price(yields - slack, coupons, term)
        too_dear &= paid > clean_price(yields, coupons, term) + _PRICE_SLACK
    bar(
        fields,
        too_dear,
        lambda row: (
            f"a yield of {yields[row]:.2%} does not fit a price of {prices[row]:g} and a coupon of {coupons[row]:.2%}"
        ),
    )


def terms(fields: Fields) -> Floats:
    """Each position's duration, or else its years to maturity; NaN where neither is known."""
    durations = fields.floats("duration")
    return np.where(np.isnan(durations), _years(fields), durations)


def _has_no_date(fields: Fields) -> bool:
    """Whether maturities are dates, with no date of the holdings to count from."""
    return fields.as_of is None and "maturity" in fields.values and fields.values["maturity"].dtype != float


def _years(fields: Fields) -> Floats:
    """Years to maturity. With no date for the holdings, they count from the day on which yields best fit prices."""
    maturities = fields.values.get("maturity")
    if maturities is None or maturities.dtype == float:
        return fields.floats("maturity")
    days = maturities.to_numpy().astype("datetime64[D]")
    years = (days - np.datetime64(fields.as_of or "2000-01-01", "D")) / np.timedelta64(1, "D") / _DAYS_A_YEAR
    if fields.as_of:
        return years
    prices, coupons, yields = map(fields.floats, ("price", "coupon", "yield"))
    known = np.flatnonzero(is_bond(fields) & ~np.isnan(years + prices + coupons + yields))
    known = known[:: max(known.size // 500, 1)]
    if not known.size:
        return years * np.nan
    # A few matured bonds may linger in an export, and its shortest bond may have decades to run.
    starts = np.quantile(years[known], 0.02) - np.arange(0, 30, 1 / 12)
    misses = np.abs(clean_price(yields[known], coupons[known], years[known] - starts[:, None]) - prices[known])
    return years - starts[np.argmin(np.minimum(np.nan_to_num(misses, nan=np.inf), _PRICE_SLACK).sum(axis=1))]


def estimate_durations(fields: Fields) -> None:
    """Give a bond with no duration the modified duration of a fixed coupon to its maturity."""
    is_open: Flags = is_bond(fields) & np.isnan(fields.floats("duration"))
    # Prices near par say little of the date, so a fitted one is too rough for this.
    if not is_open.any() or _has_no_date(fields):
        return
    coupons = fields.floats("coupon")
    yields = fields.floats("yield")
    years = _years(fields)
    coupons, yields = np.where(np.isnan(coupons), yields, coupons), np.where(np.isnan(yields), coupons, yields)
    dearer, cheaper = (clean_price(yields + step, coupons, years) for step in (-1e-4, 1e-4))
    with np.errstate(all="ignore"):
        durations = np.log(dearer / cheaper) / 2e-4
    how = "The duration is that of a fixed coupon to maturity, which is too long for a floating or callable bond"
    fields.fill("duration", is_open & (years > 0) & np.isfinite(durations), durations, how)


def compare_within_issuers(fields: Fields) -> None:
    """Bar a bond whose spread or yield stands far above those of the issuer's like bonds, once term is allowed for.

    A loan's margin is agreed and not quoted, so its sisters' margins say nothing against it.
    """
    owners = fields.labels("obligor")
    bonds = is_bond(fields) & (owners != "") & ~is_loan(fields)
    if not bonds.any():
        return
    classes = pd.factorize(owners + "\n" + fields.labels("seniority") + "\n" + fields.labels("lgd"))[0]
    bonds &= np.bincount(classes, bonds)[classes] >= _LEAST_BONDS_OF_AN_ISSUER
    own_spreads = np.where(fields.assumed.get("spread", False), np.nan, fields.floats("spread"))
    for name, figures in (("spread", own_spreads), ("yield", fields.floats("yield"))):
        _bar_far_above(fields, name, np.where(bonds, figures, np.nan), classes)


def _bar_far_above(fields: Fields, name: str, figures: Floats, classes: np.ndarray) -> None:
    levels = at_one_term(figures, terms(fields), classes)
    usual = pd.Series(levels).groupby(classes).transform("median").to_numpy()
    excess = levels - usual
    bar(
        fields,
        excess > np.maximum(_SLACK_WITHIN_AN_ISSUER, _RELATIVE_SLACK_WITHIN_AN_ISSUER * usual),
        lambda row: f"a {name} of {figures[row]:.2%} is {1e4 * excess[row]:.0f} bp above the issuer's other bonds",
    )
