"""Yields: doubting those that an optimizer would love, and the durations and spreads that follow from them."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import quoted
from cvar_opt.errors import InputError
from cvar_opt.market.curves import RISK_FREE, read_risk_free
from cvar_opt.portfolio.government import is_labelled_government
from cvar_opt.portfolio.maturities import DAYS_PER_YEAR
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.kinds import is_loan
from cvar_opt.readers.portfolio.units import read_rates
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number, parse_numbers
from cvar_opt.tables.source import Source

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
# Of two bonds, either may be the odd one.
_LEAST_BONDS_OF_AN_ISSUER = 3
# A risk-free rate outside these is in another unit.
_RATES = (-0.05, 0.25)
# The curve of spread against duration has a point for each so many bonds, up to a limit.
_BONDS_TO_A_POINT = 15
_MOST_POINTS = 12


def clean_price(yields: Floats, coupons: Floats, years: Floats) -> Floats:
    """Per 100 of par, for half-yearly coupons. It is exact on coupon dates, and within a few cents between them."""
    rates = np.where(np.abs(yields) < 1e-9, 1e-9, yields)
    with np.errstate(all="ignore"):
        discount = (1 + rates / 2) ** (-2 * years)
        return 100 * (coupons / rates * (1 - discount) + discount)


def check_against_terms(fields: Fields, unit: str | None, prefer_worst: bool) -> None:
    """Take the yield to worst if it is preferred, and bar the purchase of each bond whose yield cannot be earned."""
    if "yield_to_worst" in fields.described:
        _use_yield_to_worst(fields, fields.described.pop("yield_to_worst"), unit, prefer_worst)
    yields = np.where(fields.is_debt, fields.floats("yield"), np.nan)
    if np.isnan(yields).all():
        return
    years = _years(fields)
    _check_against_price(fields, yields, years)
    # Where rates are near zero, sound bonds yield less than that.
    if np.nanmedian(yields) > YIELD_SLACK:
        fields.bar(yields < 0, lambda row: f"its yield is below zero, at {yields[row]:.2%}")
    fields.bar(yields > 1, lambda row: f"a yield of {yields[row]:.0%} will not be paid")
    if _has_no_date(fields):
        # A year of two digits puts a century bond in the past, which its duration belies.
        is_past = fields.is_debt & (years < -_FITTED_DATE_SLACK) & ~(fields.floats("duration") > 1)
        fields.bar(is_past, lambda _: "it has matured, to judge by the other bonds' prices")


def _use_yield_to_worst(fields: Fields, column: Column, unit: str | None, is_preferred: bool) -> None:
    try:
        worst = read_rates(replace(column, rows=np.where(column.is_faulty, -1, column.rows)), "yield", unit)[0]
    except InputError as error:
        raise InputError(f"{error} {flag('column', {'yield_to_worst': '@none'})} leaves the column unread.") from error
    bonds = fields.is_debt
    fields.bar(bonds & column.is_faulty, lambda at: f"its yield to worst, {quoted(column.cells[at])}, is not a number")
    yields = fields.floats("yield")
    is_lower = bonds & (yields - worst > YIELD_SLACK)
    # No yield can be lower than the worst, so one of the two is wrong.
    is_higher = bonds & (worst - yields > YIELD_SLACK)
    in_doubt = is_higher if is_preferred else is_lower
    fields.bar(in_doubt, lambda row: f"the yield is {yields[row]:.2%}, but the yield to worst {worst[row]:.2%}")
    if not is_preferred:
        return
    fields.fill("yield", ~np.isnan(worst), worst, f"The yield is the yield to worst of {column.table.name}")
    fields.sources["yield"] = [column, *fields.sources.get("yield", ())]
    ids = fields.labels("id")
    lowered = (f"{ids[row]} ({yields[row]:.2%} to {worst[row]:.2%})" for row in np.flatnonzero(is_lower))
    fields.assume("The yield to worst lowers these yields by more than a point", lowered)


def _check_against_price(fields: Fields, yields: Floats, years: Floats) -> None:
    """A yield may be too high for the price. A lower one is sound for a callable bond, and tempts no optimizer."""
    prices = fields.floats("price")
    coupons = fields.floats("coupon")
    paid = prices - 100 * coupons if fields.dirty_prices else prices
    slack = np.maximum(YIELD_SLACK, _RELATIVE_SLACK * yields)
    # A bond that sinks or resets is priced to the term that its duration shows. A yield must hold for a year, though.
    with np.errstate(all="ignore"):
        by_duration = -np.log1p(-fields.floats("duration") * yields) / yields
    too_dear = years > 0
    for term in (years, np.fmin(years, np.maximum(by_duration, 1))):
        too_dear &= paid > clean_price(yields - slack, coupons, term)
        too_dear &= paid > clean_price(yields, coupons, term) + _PRICE_SLACK
    reason = "a yield of {:.2%} does not fit a price of {:g} and a coupon of {:.2%}"
    fields.bar(too_dear, lambda row: reason.format(yields[row], prices[row], coupons[row]))


def _terms(fields: Fields) -> Floats:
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
    years = (days - np.datetime64(fields.as_of or "2000-01-01", "D")) / np.timedelta64(1, "D") / DAYS_PER_YEAR
    if fields.as_of:
        return years
    prices, coupons, yields = map(fields.floats, ("price", "coupon", "yield"))
    known = np.flatnonzero(fields.is_debt & ~np.isnan(years + prices + coupons + yields))
    known = known[:: max(known.size // 500, 1)]
    if not known.size:
        return years * np.nan
    # A few matured bonds may linger in an export, and its shortest bond may have decades to run.
    starts = np.quantile(years[known], 0.02) - np.arange(0, 30, 1 / 12)
    misses = np.abs(clean_price(yields[known], coupons[known], years[known] - starts[:, None]) - prices[known])
    return years - starts[np.argmin(np.minimum(np.nan_to_num(misses, nan=np.inf), _PRICE_SLACK).sum(axis=1))]


def estimate_durations(fields: Fields) -> None:
    """Give a bond with no duration the modified duration of a fixed coupon to its maturity."""
    is_open = fields.is_debt & np.isnan(fields.floats("duration"))
    # Prices near par say little of the date, so a fitted one is too rough for this.
    if not is_open.any() or _has_no_date(fields):
        return
    stated = fields.floats("coupon")
    yields = np.where(fields.is_given("yield"), fields.floats("yield"), stated)
    coupons = np.where(np.isnan(stated), yields, stated)
    years = _years(fields)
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
    bonds = fields.is_debt & (owners != "") & ~is_loan(fields)
    if not bonds.any():
        return
    classes = pd.factorize(owners + "\n" + fields.labels("seniority") + "\n" + fields.labels("lgd"))[0]
    bonds &= np.bincount(classes, bonds)[classes] >= _LEAST_BONDS_OF_AN_ISSUER
    own_spreads = np.where(fields.assumed.get("spread", False), np.nan, fields.floats("spread"))
    for name, figures in (("spread", own_spreads), ("yield", fields.floats("yield"))):
        _bar_far_above(fields, name, np.where(bonds, figures, np.nan), classes)


def _bar_far_above(fields: Fields, name: str, figures: Floats, classes: np.ndarray) -> None:
    levels = at_one_term(figures, _terms(fields), classes)
    usual = pd.Series(levels).groupby(classes).transform("median").to_numpy()
    excess = levels - usual
    is_far = excess > np.maximum(_SLACK_WITHIN_AN_ISSUER, _RELATIVE_SLACK_WITHIN_AN_ISSUER * usual)
    reason = "a {} of {:.2%} is {:.0f} bp above the issuer's other bonds"
    fields.bar(is_far, lambda row: reason.format(name, figures[row], 1e4 * excess[row]))


def drop_placeholder_spreads(fields: Fields) -> None:
    """Spreads that are all 0 beside yields are a column that the export did not fill."""
    spreads = fields.floats("spread")
    is_stated = fields.is_debt & ~np.isnan(spreads)
    if is_stated.any() and not spreads[is_stated].any() and not np.isnan(fields.floats("yield")[is_stated]).any():
        fields.values["spread"] = fields.values["spread"].mask(spreads == 0)
        fields.assume("Every spread is 0, so the spreads are taken as blank, and the yields are used.")


def spreads_from_yields(fields: Fields, risk_free: float | Source) -> None:
    """Give each bond that has a yield but no spread the difference from the risk-free rate at its term, in years."""
    rows = fields.is_debt & np.isnan(fields.floats("spread")) & ~np.isnan(fields.floats("yield"))
    if not rows.any():
        raise InputError(f"{flag('risk-free')} is not used, since no bond has a yield but no spread. Drop it.")
    if isinstance(risk_free, os.PathLike | pd.DataFrame) or (isinstance(risk_free, str) and not is_number(risk_free)):
        curves = read_risk_free(risk_free, fields.as_of)
        terms = _terms(fields)
        termless = rows & np.isnan(terms)
        if fields.matter(termless):
            remedy = f"Fill it in, or give one rate for all terms, as in {flag('risk-free', 0.04)}."
            fields.refuse(termless, "duration", f"no duration is given for reading {curves.name}. {remedy}")
        fields.notes += curves.notes
        rates = np.expm1(curves.rates(RISK_FREE, np.nan_to_num(terms)))
        how = f"the rate of {curves.name} at the bond's duration, or else its maturity"
    else:
        rates = parse_numbers([str(risk_free)], usual=".").values
        if not _RATES[0] <= rates[0] <= _RATES[1]:
            raise InputError(
                f"{flag('risk-free')} is {quoted(str(risk_free))}. Give a fraction from {_RATES[0]:g} to "
                f"{_RATES[1]:g}, as 0.041 for 4.1%, or a table of rates by term."
            )
        how = f"{100 * rates[0]:g}% at every term, so it includes the slope of the risk-free curve"
    spreads = fields.floats("yield") - rates
    # A government's own bonds lie on either side of its curve.
    with_credit = rows & ~is_labelled_government(fields.labels("rating"), fields.labels("sector"))
    if with_credit.any() and np.median(spreads[with_credit]) <= 0:
        raise InputError(
            f"{flag('risk-free')} is above the yield of most bonds, whose median is "
            f"{np.median(fields.floats('yield')[with_credit]):.2%}. Give the government yield of the same currency "
            "and date."
        )
    fields.fill("spread", rows, spreads, f"The spread is the yield less {how}")
    fields.assumed["spread_from_yield"] = rows


def at_one_term(values: Floats, terms: Floats, owners: np.ndarray) -> Floats:
    """Spreads or yields with the book's slope against term taken out, as if each bond had the median term.

    The slope is measured within issuers, by median polish, so that it is not confused with who borrows long.
    """
    known = np.flatnonzero(~np.isnan(values + terms))
    points = min(known.size // _BONDS_TO_A_POINT, _MOST_POINTS)
    if points < 2:
        return values
    bands = pd.qcut(terms[known], points, labels=False, duplicates="drop")
    if np.isnan(bands).any():
        return values
    figures = pd.Series(values[known])
    issuers = pd.factorize(owners[known])[0]
    knots = pd.Series(terms[known]).groupby(bands).median()
    levels = np.zeros(known.size)
    heights = np.zeros(len(knots))
    for _ in range(6):
        heights += (figures - levels - np.interp(terms[known], knots, heights)).groupby(bands).median().to_numpy()
        levels = (figures - np.interp(terms[known], knots, heights)).groupby(issuers).transform("median").to_numpy()
    slope = np.interp(terms, knots, heights) - np.interp(np.median(terms[known]), knots, heights)
    return values - np.nan_to_num(slope)
