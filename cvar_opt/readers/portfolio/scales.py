"""Rates whose own column cannot show their unit: a PD of 0.2 may be 0.2%. The other columns can, or what is usual."""

from collections.abc import Container

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.ratings import INVESTMENT_GRADES, rating_key, without_notch
from cvar_opt.readers.portfolio.field_values import Fields, is_bond
from cvar_opt.readers.portfolio.units import ask_unit

# The worst year on record saw about 1% of BBB issuers default.
_IMPLAUSIBLE_INVESTMENT_GRADE_PD = 0.03
# Over the long run 3% to 4% of B issuers default in a year, and a quarter of CCC issuers.
_HIGHLY_SPECULATIVE = ("B", "CCC")
_IMPLAUSIBLE_SPECULATIVE_PD = 0.003
# Medians past these are possible, but a wrong unit is likelier. The least is Basel II's floor.
_LOW_PD = 0.0003
_HIGH_PD = 0.1
_HIGH_RETURN = 0.2
# Beside columns in percent, a lower median PD is enough for doubt.
_HIGH_PD_BESIDE_PERCENT = 0.02
# A return above this, among ordinary ones, may be a small one in percent.
_STRAY_RETURN = 0.4


def check_scales(fields: Fields, stated: Container[str], lgd: float | None) -> None:
    """Ask for the unit of a column that is unlikely as it was read, and bar the bonds whose own return is."""
    for name in ("yield", "expected_return"):
        if fields.readings.get(name) == "fraction, inferred":
            _check_returns(fields, name)
    pds = np.where(is_bond(fields), fields.floats("pd"), np.nan)
    if "pd" in stated or "pd" not in fields.readings or is_negligible(pds > 0, fields.sizes) or not (pds > 0).any():
        return
    column = fields.sources["pd"][0]
    if column.parse().is_marked.any():
        return
    unit, _, inferred = fields.readings["pd"].partition(", ")
    if inferred and (doubt := _why_too_high(fields, pds, lgd)):
        ask_unit(column, "pd", f"taken as {unit}, {doubt}", "percent" if unit == "fraction" else "bp", unit)
    if unit != "fraction" and (doubt := _why_too_low(fields, pds, unit)):
        ask_unit(column, "pd", f"taken as {unit}, {doubt}", "fraction", unit)


def _check_returns(fields: Fields, name: str) -> None:
    rates = np.where(is_bond(fields), fields.floats(name), np.nan)
    usual = pd.Series(rates).dropna().median()
    if usual > _HIGH_RETURN:
        problem = f"taken as fractions, most are {usual:.0%} or more"
        ask_unit(fields.sources[name][0], name, problem, "percent", "fraction")
    ids = fields.labels("id")
    for row in np.flatnonzero(rates > _STRAY_RETURN):
        fields.outliers[ids[row]] = f"its {name} of {rates[row]:.0%} may be one of {rates[row]:g}%"


def _why_too_high(fields: Fields, pds: Floats, lgd: float | None) -> str | None:
    safe = _median_pd(fields, pds, INVESTMENT_GRADES)
    if safe > _IMPLAUSIBLE_INVESTMENT_GRADE_PD:
        return f"the investment-grade PDs are near {safe:.1%}, far above any agency's"
    if not np.isnan(safe):
        return None
    table = fields.sources["pd"][0].table
    beside = {name: reading for name, reading in fields.readings.items() if fields.sources[name][0].table is table}
    middle = np.median(pds[pds > 0])
    # A table that writes its LGDs as fractions writes its PDs so, unless the figures cry out against it.
    has_fractions = "fraction, inferred" in (beside.get("lgd"), beside.get("recovery"))
    # Tight spreads may well fall short of a long-run expected loss, but not by half.
    earned = np.where(fields.is_given("yield"), fields.floats("yield"), 2 * fields.floats("spread"))
    lost = pds * np.where(fields.is_given("lgd"), fields.floats("lgd"), lgd or np.nan)
    if middle > _HIGH_PD_BESIDE_PERCENT and (lost > earned).sum() > (lost <= earned).sum():
        return "PD × LGD exceeds what most bonds earn"
    if middle > _HIGH_PD and (pds == 1).any():
        return f"half the PDs are {middle:.0%} or more, and some are 100%"
    if has_fractions or not np.isnan(_median_pd(fields, pds, _HIGHLY_SPECULATIVE)):
        return None
    if middle > _HIGH_PD and not (lost <= earned).any():
        return f"half the PDs are {middle:.0%} or more"
    is_odd_one = beside["pd"] == "fraction, inferred" and "percent, inferred" in beside.values()
    if middle > _HIGH_PD_BESIDE_PERCENT and is_odd_one:
        return f"half the PDs are {middle:.1%} or more, and other rates in the file are in percent"
    return None


def _why_too_low(fields: Fields, pds: Floats, unit: str) -> str | None:
    risky = _median_pd(fields, pds, _HIGHLY_SPECULATIVE)
    if risky < _IMPLAUSIBLE_SPECULATIVE_PD:
        return f"the PDs of B and CCC names are near {risky:.3%}, far below any agency's"
    is_rated = not np.isnan(_median_pd(fields, pds, (*INVESTMENT_GRADES, *_HIGHLY_SPECULATIVE)))
    middle = np.median(pds[pds > 0])
    if unit == "percent" and middle < _LOW_PD and not is_rated:
        return f"half the PDs are {middle:.4%} or less"
    return None


def _median_pd(fields: Fields, pds: Floats, grades: tuple[str, ...]) -> float:
    """Over the positions with one of these letter grades; NaN if there are none."""
    ratings = pd.Series(fields.labels("rating"))
    chosen = [text for text in set(ratings) if without_notch(rating_key(text)) in grades]
    return float(pd.Series(pds)[ratings.isin(chosen)].dropna().median())
