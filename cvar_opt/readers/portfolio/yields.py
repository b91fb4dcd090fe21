"""Doubting the yields that an optimizer would love, and what else follows from a bond's price, coupon and maturity."""

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.derived_fields import is_bond
from cvar_opt.readers.portfolio.field_values import Fields
from cvar_opt.readers.portfolio.spreads import at_one_term
from cvar_opt.readers.portfolio.units import read_rates

# Calls, floating coupons and conventions move a sound yield less than this, or than this share of a high one.
_YIELD_SLACK, _RELATIVE_SLACK = 0.01, 0.2
# Points of price. Near maturity, a small error in the price or the date is a large one in the yield.
_PRICE_SLACK = 1.5
_LEAST_BONDS_OF_AN_ISSUER = 3
_DAYS_A_YEAR = 365.25


def clean_price(yields: Floats, coupons: Floats, years: Floats) -> Floats:
    """Per 100 of par, for half-yearly coupons. It is exact on coupon dates, and within a few cents between them."""
    rates = np.where(np.abs(yields) < 1e-9, 1e-9, yields)
    with np.errstate(all="ignore"):
        discount = (1 + rates / 2) ** (-2 * years)
        return 100 * (coupons / rates * (1 - discount) + discount)


def check_against_terms(fields: Fields, to_worst: Column | None, unit: str | None, prefer_worst: bool) -> None:
    """Compare each yield with the yield to worst, or replace it by that, and then with price, coupon and maturity."""
    yields = fields.floats("yield")
    try:
        worst = np.full_like(yields, np.nan) if to_worst is None else read_rates(to_worst, "yield", unit)[0]
    except InputError as error:
        worst = np.full_like(yields, np.nan)
        fields.warn(f"{error} No yield to worst was read.")
    is_high = is_bond(fields) & (yields - worst > _YIELD_SLACK)
    if to_worst is not None and prefer_worst:
        fields.fill("yield", ~np.isnan(worst), worst, f"The yield is the yield to worst of {to_worst.table.name}")
        fields.sources["yield"] = [to_worst, *fields.sources.get("yield", ())]
        if is_high.any():
            ids = fields.labels("id")
            shown = listing(f"{ids[row]} ({yields[row]:.2%} to {worst[row]:.2%})" for row in np.flatnonzero(is_high))
            fields.assume(f"The yield to worst lowers these yields by more than a point: {shown}.")
        yields, is_high = fields.floats("yield"), np.zeros_like(is_high)

    prices, coupons, years = fields.floats("price"), fields.floats("coupon"), _years(fields)
    # A lower yield is sound for a bond that may be called, and tempts no optimizer.
    slack = np.maximum(_YIELD_SLACK, _RELATIVE_SLACK * yields)
    paid = prices - 100 * coupons * fields.dirty_prices
    too_dear = (paid > clean_price(yields - slack, coupons, years)) & (
        paid > clean_price(yields, coupons, years) + _PRICE_SLACK
    )
    for row in np.flatnonzero(is_bond(fields) & too_dear & (years > 0)):
        fields.outliers[fields.values["id"][row]] = (
            f"a yield of {yields[row]:.2%} does not fit a price of {prices[row]:g} and a coupon of {coupons[row]:.2%}"
        )
    for row in np.flatnonzero(is_high):
        reason = f"the yield is {yields[row]:.2%}, but the yield to worst {worst[row]:.2%}"
        fields.outliers.setdefault(fields.values["id"][row], reason)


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
    if not is_open.any() or (fields.as_of is None and fields.values.get("maturity", pd.Series(0.0)).dtype != float):
        return
    coupons, yields, years = fields.floats("coupon"), fields.floats("yield"), _years(fields)
    coupons, yields = np.where(np.isnan(coupons), yields, coupons), np.where(np.isnan(yields), coupons, yields)
    dearer, cheaper = (clean_price(yields + step, coupons, years) for step in (-1e-4, 1e-4))
    with np.errstate(all="ignore"):
        durations = np.log(dearer / cheaper) / 2e-4
    how = "The duration is that of a fixed coupon to maturity, which is too long for a floating or callable bond"
    fields.fill("duration", is_open & (years > 0) & np.isfinite(durations), durations, how)


def compare_within_issuers(fields: Fields) -> None:
    """Doubt a spread or yield that stands far above those of the issuer's other bonds, once term is allowed for."""
    owners, bonds = fields.labels("obligor"), is_bond(fields)
    classes = pd.factorize(owners + "\n" + fields.labels("seniority"))[0]
    bonds &= (owners != "") & (np.bincount(classes)[classes] >= _LEAST_BONDS_OF_AN_ISSUER)
    own_spreads = np.where(fields.assumed.get("spread", False), np.nan, fields.floats("spread"))
    for name, figures in (("spread", own_spreads), ("yield", fields.floats("yield"))):
        if np.isnan(figures[bonds]).all():
            continue
        terms = fields.floats("duration") if "duration" in fields.values else _years(fields)
        levels = pd.Series(at_one_term(np.where(bonds, figures, np.nan), terms, classes)).groupby(classes)
        usual = levels.transform("median").to_numpy()
        excess = levels.obj.to_numpy() - usual
        for row in np.flatnonzero(excess > np.maximum(_YIELD_SLACK, _RELATIVE_SLACK * usual)):
            reason = f"a {name} of {figures[row]:.2%} is {1e4 * excess[row]:.0f} bp above the issuer's other bonds"
            fields.outliers.setdefault(fields.values["id"][row], reason)


def warning(fields: Fields) -> Notes:
    """Names the outliers, whether or not an answer goes on to buy them."""
    shown = listing(f"{id_} ({reason})" for id_, reason in fields.outliers.items())
    return Notes(warnings=(f"These returns look too high, and an optimizer will favour them: {shown}.",) * bool(shown))
