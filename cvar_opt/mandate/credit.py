"""A book's averages, among them those that desks derive from its columns: the WARF, the rating and DTS."""

import re

import numpy as np

from cvar_opt.common.arrays import Floats, of_cells
from cvar_opt.common.labels import header_key
from cvar_opt.common.shares import TOLERANCE
from cvar_opt.mandate.risk_weights import risk_weights
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import NOTCHES, RATING_FACTORS, SOVEREIGN, long_term_notch, rating_of_factor
from cvar_opt.portfolio.returns import hedged_yields


def rating_factors(portfolio: Portfolio) -> Floats:
    """Each position's rating factor, shape (positions,); NaN where it has no agency rating, split or whole."""
    notches = of_cells(long_term_notch, portfolio.labels("rating"))
    found = np.array([RATING_FACTORS.get(notch, np.nan) for notch in notches])
    return np.where(np.isnan(found) & portfolio.is_government, RATING_FACTORS[SOVEREIGN], found)


def duration_times_spread(portfolio: Portfolio) -> Floats:
    """Spread duration (else duration) in years times the spread as a fraction; NaN where either is blank."""
    years = portfolio.numbers("spread_duration")
    spread = portfolio.numbers("spread")
    product = np.where(np.isnan(years), portfolio.numbers("duration"), years) * spread
    return np.where(np.isnan(product) & portfolio.is_government & portfolio.has("spread"), 0.0, product)


DERIVED = {"warf": rating_factors, "dts": duration_times_spread, "riskweight": risk_weights}


def is_rate_duration(column: str) -> bool:
    """Whether a column of this name holds a sensitivity to riskless rates: the duration, or a key rate's part in it."""
    name = header_key(column)
    return bool(re.search("duration|krd|keyrate", name)) and not re.search("spread|credit", name)


def worst_factor(rating: str) -> float:
    """The highest WARF that still reads as this rating: the midpoint to the next notch."""
    worse = NOTCHES[min(NOTCHES.index(rating) + 1, len(NOTCHES) - 1)]
    return (RATING_FACTORS[rating] + RATING_FACTORS[worse]) / 2


def best_factor(rating: str) -> float:
    """The lowest WARF that reads as this rating."""
    place = NOTCHES.index(rating)
    return worst_factor(NOTCHES[place - 1]) * (1 + 2 * TOLERANCE) if place else 0.0


def rating_of_warf(warf: float) -> str:
    """The notch that a WARF reads as. On the midpoint between two, or within rounding of it, that is the better one."""
    return rating_of_factor(warf * (1 - TOLERANCE))


def average_of(portfolio: Portfolio, x: Floats, name: str) -> float | None:
    """The average of a numeric column, "warf" or "dts" over the holdings x, weighted by exposure.

    Hedges stay outside, futures add to a duration, and cash with a blank cell counts as 0. Other positions with no
    value are left out; the result is None if that leaves nothing.
    """
    values = hedged_yields(portfolio) if name == "yield" else portfolio.numbers(name)
    if name in DERIVED and not portfolio.has(name):
        values = DERIVED[name](portfolio)
    is_known = ~np.isnan(values) & portfolio.in_budget
    weights = np.where(is_known | ~portfolio.has_credit, x * portfolio.budget_used, 0.0)
    if not is_known.any() or weights.sum() <= 0:
        return None
    overlay = np.where(portfolio.is_overlay & is_rate_duration(name), x * portfolio.rate_exposure, 0.0)
    return float((weights + overlay) @ np.nan_to_num(values) / weights.sum())


def average_rating(portfolio: Portfolio, x: Floats) -> str | None:
    """The rating of the holdings' WARF, as "BBB+"; None unless most of the ratings are an agency's.

    A bank's own scale shares only its D with theirs.
    """
    is_agency = ~np.isnan(rating_factors(portfolio))
    is_own = ~is_agency & (portfolio.labels("rating") != "")
    if not portfolio.has("warf") and portfolio.budget_used[is_own].sum() > portfolio.budget_used[is_agency].sum():
        return None
    warf = average_of(portfolio, x, "warf")
    return None if warf is None else rating_of_warf(warf)
