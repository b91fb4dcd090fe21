"""Yields and spreads: doubting those that an optimizer would love, and comparing them across terms."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import quoted
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LAST_PLACE, YIELD_SLACK
from cvar_opt.portfolio.terms import par_terms
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.durations import (
    HAS_BOTH_YIELDS,
    IS_TO_CALL,
    PRICE_SLACK,
    clean_price,
    credit_years,
    has_no_date,
    years_to_maturity,
)
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.kinds import is_loan
from cvar_opt.readers.portfolio.units import read_rates
from cvar_opt.spelling import flag

# A high yield may be out by this share of itself, where that is more than `YIELD_SLACK`.
_RELATIVE_SLACK = 0.2
# An issuer's bonds differ by more, since their ranks, covenants and currencies do too.
_SLACK_WITHIN_AN_ISSUER = 0.02
_RELATIVE_SLACK_WITHIN_AN_ISSUER = 0.5
# Years by which a date fitted to prices may be out.
_FITTED_DATE_SLACK = 0.25
# Of two bonds, either may be the odd one.
_LEAST_BONDS_OF_AN_ISSUER = 3
# The curve of spread against duration has a point for each so many bonds, up to a limit.
_BONDS_TO_A_POINT = 15
_MOST_POINTS = 12


def check_against_terms(fields: Fields, unit: str | None, prefer_worst: bool) -> None:
    """Take the yield to worst if it is preferred, and bar the purchase of each bond whose yield cannot be earned."""
    if "yield_to_worst" in fields.described:
        _use_yield_to_worst(fields, fields.described.pop("yield_to_worst"), unit, prefer_worst)
    yields = np.where(fields.is_debt, fields.floats("yield"), np.nan)
    if np.isnan(yields).all():
        return
    years = years_to_maturity(fields)
    _check_against_price(fields, yields, years)
    # Where rates are near zero, sound bonds yield less than that.
    if np.nanmedian(yields) > YIELD_SLACK:
        fields.bar(yields < 0, lambda row: f"its yield is below zero, at {yields[row]:.2%}")
    fields.bar(yields > 1, lambda row: f"a yield of {yields[row]:.0%} will not be paid")
    if has_no_date(fields):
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
    fields.assumed[HAS_BOTH_YIELDS] = ~np.isnan(yields - worst) & ("yield" not in column.fields)
    # Percentages that differ by more than the last place of each are yields to different dates.
    fields.assumed[IS_TO_CALL] = 100 * np.abs(yields - worst) > 2 * LAST_PLACE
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
    by_duration = par_terms(fields.floats("duration"), yields, years)
    too_dear = years > 0
    for term in (years, np.fmin(years, np.maximum(by_duration, 1))):
        too_dear &= paid > clean_price(yields - slack, coupons, term)
        too_dear &= paid > clean_price(yields, coupons, term) + PRICE_SLACK
    reason = "a yield of {:.2%} does not fit a price of {:g} and a coupon of {:.2%}"
    fields.bar(too_dear, lambda row: reason.format(yields[row], prices[row], coupons[row]))


def compare_within_issuers(fields: Fields) -> None:
    """Bar a bond whose spread or yield stands far above those of the issuer's like bonds, once term is allowed for.

    A loan's margin is agreed and not quoted, so its sisters' margins say nothing against it.
    """
    owners = fields.labels("obligor")
    bonds = fields.is_debt & (owners != "") & ~is_loan(fields)
    if not bonds.any():
        return
    likeness = owners
    for name in ("seniority", "lgd", "currency"):
        likeness = likeness + "\n" + fields.labels(name)
    classes = pd.factorize(likeness)[0]
    years = credit_years(fields)
    bonds &= np.bincount(classes, bonds)[classes] >= _LEAST_BONDS_OF_AN_ISSUER
    own_spreads = np.where(fields.assumed.get("spread", False), np.nan, fields.floats("spread"))
    for name, figures in (("spread", own_spreads), ("yield", fields.floats("yield"))):
        _bar_far_above(fields, name, np.where(bonds, figures, np.nan), years, classes)


def _bar_far_above(fields: Fields, name: str, figures: Floats, years: Floats, classes: np.ndarray) -> None:
    levels = at_one_term(figures, years, classes)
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
