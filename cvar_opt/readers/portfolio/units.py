"""Whether a column of rates is in fractions, percent or basis points.

The user, the header or the cells say. A PD of 0.2 may still be 0.2%, which only the other columns can show.
"""

import re
from collections.abc import Container
from typing import NoReturn

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import CURRENCY, stated_unit
from cvar_opt.common.notes import listing
from cvar_opt.common.shares import SMALL_SHARE
from cvar_opt.errors import InputError
from cvar_opt.market.basel import LEAST_PD
from cvar_opt.portfolio.ratings import INVESTMENT_GRADES, have_grade
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import MARK_UNITS, PARTS

AMOUNT = "amount"
_SHARES = ("lgd", "recovery", "lgd_sd", "correlation", "ccf")
_SPREADS = ("spread", "premium")
# Neighbouring rating grades differ in PD by less than this factor, and fractions from percentages by 100.
_SCALE_GAP = 10
# A header that says percent is believed further: a book of BBB and B names alone has a gap of about 25.
_SCALE_GAP_AGAINST_HEADER = 40
_AMOUNTS_TOO = ("lgd", "recovery", "lgd_sd", "expected_return", "premium")
_MONEY_HEADER = re.compile(rf"[$€£¥]|\b({CURRENCY}|amount|mm|mn|bn|thousands?|millions?)\b", re.IGNORECASE)
# The worst year on record saw about 1% of BBB issuers default.
_IMPLAUSIBLE_INVESTMENT_GRADE_PD = 0.03
# Over the long run 3% to 4% of B issuers default in a year, and a quarter of CCC issuers.
_HIGHLY_SPECULATIVE = ("B", "CCC")
_IMPLAUSIBLE_SPECULATIVE_PD = 0.003
# Medians above these are possible, but a wrong unit is likelier.
_HIGH_PD = 0.1
_HIGH_RETURN = 0.2
# Beside columns in percent, a lower median PD is enough for doubt.
_HIGH_PD_BESIDE_PERCENT = 0.02
# A return above this, among ordinary ones, may be a small one in percent.
_STRAY_RETURN = 0.4


def read_rates(column: Column, field: str, unit: str | None) -> tuple[Floats, str, str | None]:
    """Each position's rate, as a fraction unless it is an amount; the column's unit; and why, if that was inferred.

    A cell's own % or bp decides for it; `unit`, then the header, then the sizes for the rest. The sizes of all the
    table's rows count, so that filtering rows never changes the unit.
    """
    numbers = column.parse()
    heading = column.heading
    sizes = np.abs(np.nan_to_num(numbers.written))
    is_bare = ~numbers.is_marked & (sizes != 0)
    marked_units = sorted({MARK_UNITS[mark] for mark in numbers.marks if mark})
    inference = None
    if unit and marked_units and unit not in marked_units and (unit == AMOUNT or not is_bare.any()):
        column.refuse(int(np.argmax(numbers.is_marked)), f"contradicts {flag('unit', {field: unit})}. Drop that option")
    stated = unit or stated_unit(heading)
    if unit is None and re.search(r"‰|\b(per|pro) ?mil", heading):
        raise InputError(f"{column.name} is per mille. Convert it to percent or basis points, and head it so.")
    if unit is None and any(numbers.currencies):
        row = int(np.argmax(numbers.currencies != ""))
        as_money = flag("unit", {field: AMOUNT})
        column.refuse(row, f"is money, where a rate is expected. If it is meant so, give {as_money}")
    if stated is None and is_bare.any() and field in _AMOUNTS_TOO and _MONEY_HEADER.search(heading):
        _ask_unit(column, field, "the header names a currency, where a rate is expected", AMOUNT, "fraction", "percent")
    if stated is None and marked_units and is_bare.any():
        column.refuse(
            int(np.argmax(is_bare)),
            f"has no unit, while other cells are marked as {marked_units[0]}. Mark it too, or give the unit of the "
            f"unmarked cells with {flag('unit', {field: 'percent'})} or {flag('unit', {field: 'fraction'})}",
        )
    if stated is None and is_bare.any():
        stated, inference = _infer(column, field, sizes)
    elif unit is None and stated == "percent" and not marked_units and is_bare.any():
        # Exports often head a column "LGD %" and fill it with 0.45.
        if (field in _SHARES and sizes.max() <= 1) or (field in ("yield", "coupon") and sizes.max() < 0.25):
            problem = f"the header says percent, but no value is above {sizes.max():g}"
            _ask_unit(column, field, problem, "fraction", "percent")
        _check_one_scale(column, field, sizes, 1, is_stated=True)
    stated = stated or (marked_units[0] if marked_units else "fraction")
    values = numbers.in_unit(stated)
    odd = np.intersect1d(np.flatnonzero(values > 1), column.rows)
    if odd.size and field in ("pd", *_SHARES) and stated in ("percent", "bp"):
        problem = "is outside 0 to 100%. Correct it"
        if field == "pd" and inference:
            problem += f", or give {flag('unit', {'pd': 'bp'})} if that is the column's unit"
        column.refuse(odd[0], problem, odd)
    return column.of_positions(values), stated, inference


def _ask_unit(column: Column, field: str, problem: str, *units: str) -> NoReturn:
    """Refuse a column until the user gives one of these units."""
    choices = " or ".join(flag("unit", {field: unit}) for unit in units)
    raise InputError(f"{column.name}: {problem}. Say what the unit is with {choices}.")


def _infer(column: Column, field: str, sizes: Floats) -> tuple[str, str | None]:
    if field in _SHARES and 0 < 2 * (sizes > 1).sum() < (sizes > 0).sum():
        # Most shares cannot be under 1%, so the few above 1 are faulty, and --unit would only spread the fault.
        if (odd := np.intersect1d(np.flatnonzero(sizes > 1), column.rows)).size:
            column.refuse(odd[0], "is above 1, while most values are fractions: the scale is mixed. Correct it", odd)
        return "fraction", "most values are at most 1"
    present = sizes[sizes > 0]
    middle = float(np.median(present))
    largest = float(present.max())
    if field.startswith("loading"):
        return "fraction", None
    if field in _SPREADS:
        return _infer_spread(column, field, sizes, middle, largest)
    is_return = field != "pd" and field not in _SHARES
    if largest <= 1:
        if (is_return and middle > 0.3) or (field == "pd" and present.min() == 1):
            _ask_unit(column, field, f"values near {middle:g} could be fractions or percent", "fraction", "percent")
        return "fraction", "no value is above 1"
    _check_one_scale(column, field, sizes, 1)
    if middle > (40 if is_return else 100):
        others = (AMOUNT,) if field in _SHARES else ("bp", AMOUNT)
        _ask_unit(column, field, f"values near {middle:g} are too large for percent", *others)
    return "percent", f"values reach {largest:g}"


def _infer_spread(column: Column, field: str, sizes: Floats, middle: float, largest: float) -> tuple[str, str]:
    why = f"the middle value is {middle:g}"
    if middle >= 25:
        _check_one_scale(column, field, sizes, 10)
        return "bp", why
    if middle <= 0.12 and largest <= 1:
        return "fraction", why
    _check_one_scale(column, field, sizes, 0.2)
    if middle < 0.3 or middle > 10 or largest > 50:
        _ask_unit(column, field, f"values near {middle:g} and up to {largest:g} leave the unit open", *PARTS)
    return "percent", why


def _check_one_scale(column: Column, field: str, sizes: Floats, pivot: float, *, is_stated: bool = False) -> None:
    """Refuse a column with a gulf at `pivot`, or with only a stray few above it: some rows are in another unit."""
    # Among percentages a PD of 1 is at home, but an LGD of 1 is as likely to mean all.
    low = (sizes > 0) & (sizes <= pivot if field in _SHARES else sizes < pivot)
    high = sizes > pivot
    if not (low.any() and high.any()):
        return
    # A book has the odd bond that yields next to nothing, such as a convertible or one about to be called.
    if field in ("yield", "coupon", "spread") and low.sum() < SMALL_SHARE * high.sum():
        return
    top_of_low = sizes[sizes <= pivot].max()
    few_high = high.sum() <= low.sum()
    stray = high.sum() < min(low.sum(), max(2, SMALL_SHARE * low.sum()))
    gap = _SCALE_GAP_AGAINST_HEADER if is_stated and field not in _SHARES else _SCALE_GAP
    if (stray and not is_stated) or sizes[high].min() > gap * top_of_low:
        odd = np.flatnonzero(high if few_high else low)
        rows = listing((f"row {column.table.row_numbers[row]} ({sizes[row]:g})" for row in odd), 8)
        most = f"at most {top_of_low:g}" if few_high else f"at least {sizes[high].min():g}"
        raise InputError(
            f"{column.name}: the scale is mixed. Most values are {most}, but not {rows}. Correct those rows or, if all "
            f"are right, give their unit, as in {flag('unit', {field: 'percent'})}."
        )


def check_scales(fields: Fields, stated: Container[str], lgd: float | None) -> None:
    """Ask for the unit of a column that is unlikely as it was read, and bar the bonds whose own return is."""
    for name in ("yield", "expected_return"):
        if fields.inferred_unit(name) == "fraction":
            _check_returns(fields, name)
    pds = np.where(fields.is_debt, fields.floats("pd"), np.nan)
    if "pd" in stated or "pd" not in fields.readings or not fields.matter(pds > 0):
        return
    column = fields.sources["pd"][0]
    if column.parse().is_marked.any():
        return
    unit, is_inferred = fields.readings["pd"]
    if is_inferred and (doubt := _why_too_high(fields, pds, lgd)):
        _ask_unit(column, "pd", f"taken as {unit}, {doubt}", "percent" if unit == "fraction" else "bp", unit)
    if unit != "fraction" and (doubt := _why_too_low(fields, pds, unit)):
        _ask_unit(column, "pd", f"taken as {unit}, {doubt}", "fraction", unit)


def _check_returns(fields: Fields, name: str) -> None:
    rates = np.where(fields.is_debt, fields.floats(name), np.nan)
    usual = pd.Series(rates).dropna().median()
    if usual > _HIGH_RETURN:
        problem = f"taken as fractions, most are {usual:.0%} or more"
        _ask_unit(fields.sources[name][0], name, problem, "percent", "fraction")
    fields.bar(rates > _STRAY_RETURN, lambda row: f"its {name} of {rates[row]:.0%} may be one of {rates[row]:g}%")


def _why_too_high(fields: Fields, pds: Floats, lgd: float | None) -> str | None:
    safe = _median_pd(fields, pds, INVESTMENT_GRADES)
    if safe > _IMPLAUSIBLE_INVESTMENT_GRADE_PD:
        return f"the investment-grade PDs are near {safe:.1%}, far above any agency's"
    if not np.isnan(safe):
        return None
    table = fields.sources["pd"][0].table
    beside = {name: fields.inferred_unit(name) for name in fields.readings if fields.sources[name][0].table is table}
    middle = np.median(pds[pds > 0])
    # A table that writes its LGDs as fractions writes its PDs so, unless the figures cry out against it.
    has_fractions = "fraction" in (beside.get("lgd"), beside.get("recovery"))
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
    is_odd_one = beside["pd"] == "fraction" and "percent" in beside.values()
    if middle > _HIGH_PD_BESIDE_PERCENT and is_odd_one:
        return f"half the PDs are {middle:.1%} or more, and other rates in the file are in percent"
    return None


def _why_too_low(fields: Fields, pds: Floats, unit: str) -> str | None:
    risky = _median_pd(fields, pds, _HIGHLY_SPECULATIVE)
    if risky < _IMPLAUSIBLE_SPECULATIVE_PD:
        return f"the PDs of B and CCC names are near {risky:.3%}, far below any agency's"
    is_rated = not np.isnan(_median_pd(fields, pds, (*INVESTMENT_GRADES, *_HIGHLY_SPECULATIVE)))
    middle = np.median(pds[pds > 0])
    if unit == "percent" and middle < LEAST_PD and not is_rated:
        return f"half the PDs are {middle:.4%} or less"
    return None


def _median_pd(fields: Fields, pds: Floats, grades: tuple[str, ...]) -> float:
    """Over the positions with one of these letter grades; NaN if there are none."""
    return float(pd.Series(pds[have_grade(fields.labels("rating"), grades)]).dropna().median())
