"""What a bond's coupon, yield and maturity say of its price and its durations, and of whether it floats."""

import datetime
import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.labels import header_key
from cvar_opt.portfolio.fields import YIELD_SLACK
from cvar_opt.portfolio.maturities import DAYS_PER_YEAR
from cvar_opt.portfolio.terms import MAY_EXTEND, par_terms
from cvar_opt.readers.portfolio.fields import Fields

# Points of price. Near maturity, a small error in the price or the date is a large one in the yield.
PRICE_SLACK = 1.5
# Keys of `Fields.assumed`: the bonds that have a yield to maturity and one to worst, and those where the two differ.
HAS_BOTH_YIELDS = "both_yields"
IS_TO_CALL = "yield_to_call"
_ORIGIN = datetime.date(2000, 1, 1)
# Years between a floating coupon's resets: the usual, and the longest.
_USUAL_RESET = 0.25
_LONGEST_RESET = 1.0
# A duration is far below that of a fixed coupon at under this share of it.
_FAR_BELOW = 1 / 3
_COUPON_TYPE = re.compile(r"(coupon|cpn|rate|interest|interestrate)(type?|kind|basis)|fixed(or)?float(ing)?")
_FLOATING = re.compile(r"\b(frn|flt|fltg|float|floater|floating)\b", re.IGNORECASE)
# A coupon that is fixed until a call, as in FXD-FRN, floats only if the bond is not called.
_FIXED_FIRST = re.compile(r"\b(fx|fxd|fix|fixed)\b", re.IGNORECASE)


def clean_price(yields: Floats, coupons: Floats, years: Floats) -> Floats:
    """Per 100 of par, for half-yearly coupons. It is exact on coupon dates, and within a few cents between them."""
    rates = np.where(np.abs(yields) < 1e-9, 1e-9, yields)
    with np.errstate(all="ignore"):
        discount = (1 + rates / 2) ** (-2 * years)
        return 100 * (coupons / rates * (1 - discount) + discount)


def has_no_date(fields: Fields) -> bool:
    """Whether maturities are dates, with no date of the holdings to count from."""
    return fields.as_of is None and "maturity" in fields.values and fields.values["maturity"].dtype.kind == "M"


def _years_from(fields: Fields, day: datetime.date | None) -> Floats:
    days = fields.values["maturity"].to_numpy().astype("datetime64[D]")
    return (days - np.datetime64(day, "D")) / np.timedelta64(1, "D") / DAYS_PER_YEAR


def fitted_date(fields: Fields) -> datetime.date | None:
    """For holdings with no date, the day on which their yields best fit their prices; None if nothing shows it."""
    if not has_no_date(fields):
        return None
    years = _years_from(fields, _ORIGIN)
    prices, coupons, yields = map(fields.floats, ("price", "coupon", "yield"))
    known = np.flatnonzero(fields.is_debt & ~np.isnan(years + prices + coupons + yields))
    known = known[:: max(known.size // 500, 1)]
    if not known.size:
        return None
    # A few matured bonds may linger in an export, and its shortest bond may have decades to run.
    latest = np.quantile((years - np.fmax(fields.floats("duration"), 0))[known], 0.02)
    starts = latest - np.arange(0, 30, 1 / 12)
    misses = np.abs(clean_price(yields[known], coupons[known], years[known] - starts[:, None]) - prices[known])
    start = starts[np.argmin(np.minimum(np.nan_to_num(misses, nan=np.inf), PRICE_SLACK).sum(axis=1))]
    return _ORIGIN + datetime.timedelta(days=round(np.clip(start, -1000, 1000) * DAYS_PER_YEAR))


def years_to_maturity(fields: Fields) -> Floats:
    """From the date of the holdings, or else the `fitted_date`; NaN where that or the maturity is not known."""
    if "maturity" not in fields.values or fields.values["maturity"].dtype == float:
        return fields.floats("maturity")
    return _years_from(fields, fields.as_of or fitted_date(fields))


def curve_terms(fields: Fields) -> Floats:
    """Where a curve of par yields is read, in years: at the term, or with no duration of its own at maturity."""
    years = years_to_maturity(fields)
    terms = par_terms(fields.floats("duration"), fields.floats("yield"), years)
    is_of_maturity = fields.assumed.get("duration", False) & ~np.asarray(fields.assumed.get("spread_duration", False))
    return np.where(np.isnan(terms) | is_of_maturity, years, terms)


def credit_years(fields: Fields) -> Floats:
    """Each position's spread duration, or else its duration, or else its years to maturity; NaN with none of them."""
    own = _spread_durations(fields)
    durations = np.where(np.isnan(own), fields.floats("duration"), own)
    return np.where(np.isnan(durations), years_to_maturity(fields), durations)


def _spread_durations(fields: Fields) -> Floats:
    cells = fields.values.get(fields.headers.get("spread_duration", "spread_duration"))
    return np.full(len(fields), np.nan) if cells is None else pd.to_numeric(cells, errors="coerce").to_numpy(float)


def _fixed_durations(fields: Fields, years: Floats) -> Floats:
    """The modified duration of a fixed coupon to maturity; NaN for a bond that has matured or lacks the figures."""
    stated = fields.floats("coupon")
    yields = np.where(fields.is_given("yield"), fields.floats("yield"), stated)
    coupons = np.where(np.isnan(stated), yields, stated)
    dearer, cheaper = (clean_price(yields + step, coupons, years) for step in (-1e-4, 1e-4))
    with np.errstate(all="ignore"):
        durations = np.log(dearer / cheaper) / 2e-4
    return np.where(fields.is_debt & (years > 0) & np.isfinite(durations), durations, np.nan)


def settle_durations(fields: Fields, *, estimates: bool) -> None:
    """Give floating-rate bonds the spread duration of their maturity, and if it `estimates` fill blank durations."""
    if "maturity" not in fields.values:
        return
    years = years_to_maturity(fields)
    fixed = _fixed_durations(fields, years)
    is_marked = _is_marked_floating(fields)
    # Prices near par say little of the date, so a fitted one is too rough to stand in for a duration.
    is_open = np.isnan(fields.floats("duration")) & ~np.isnan(fixed) & (estimates and not has_no_date(fields))
    how = "The duration is that of a fixed coupon to maturity, which is too long for a callable bond"
    fields.fill("duration", is_open & ~is_marked, fixed, how)
    how = "The duration of a floating-rate bond is three months"
    fields.fill("duration", is_open & is_marked, np.minimum(fixed, _USUAL_RESET), how)

    durations = fields.floats("duration")
    header = fields.headers.get("spread_duration", "spread_duration")
    is_blank = (durations >= 0) & (fields.labels(header) == "")
    is_short = is_blank & (durations <= _LONGEST_RESET) & (durations < fixed)
    is_far_below = is_blank & (durations < _FAR_BELOW * fixed)
    is_to_call = _is_priced_to_call(fields, years)
    floats = is_short & (is_marked | (is_far_below & ~is_to_call))
    how = "Bonds that float, by their name or a very short duration, have the spread duration of their maturity"
    fields.fill(header, floats, fixed, how)
    if floats.any():
        fields.assumed["spread_duration"] = floats
        # Otherwise a column of the user's that is blank throughout would count in its place.
        fields.headers["spread_duration"] = header
    fields.assumed[MAY_EXTEND] = is_far_below & is_to_call & ~floats


def _is_marked_floating(fields: Fields) -> Flags:
    """By a word such as FRN in the name, or in a column such as Coupon Type."""
    headers = ["name", *(header for header in fields.values if _COUPON_TYPE.fullmatch(header_key(header)))]
    texts = map(" ".join, zip(*map(fields.labels, headers), strict=True))
    return of_cells(lambda text: _FLOATING.search(text) and not _FIXED_FIRST.search(text), list(texts), bool)


def _is_priced_to_call(fields: Fields, years: Floats) -> Flags:
    """By a yield to worst that is not the yield to maturity, or a yield that is too low to hold until maturity.

    With one yield only, a price well above par shows it too, since a floating coupon keeps a price near par or below.
    """
    prices = fields.floats("price")
    at_maturity = clean_price(fields.floats("yield") + YIELD_SLACK, fields.floats("coupon"), years)
    is_too_low = (prices > 100) & (at_maturity > prices)
    has_both = fields.assumed.get(HAS_BOTH_YIELDS, False)
    return is_too_low | np.where(has_both, fields.assumed.get(IS_TO_CALL, False), prices > 100 + PRICE_SLACK)
