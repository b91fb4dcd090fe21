"""Whether a column of rates is in fractions, percent or basis points: from the user, the header or the cells."""

import re
from typing import NoReturn

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import CURRENCY, stated_unit
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import MARK_UNITS, PARTS, Numbers

AMOUNT = "amount"
_SHARES = ("lgd", "recovery", "lgd_sd", "correlation")
_SPREADS = ("spread", "premium")
# Neighbouring rating grades differ in PD by less than this factor, and fractions from percentages by 100.
_SCALE_GAP = 10
# A header that says percent is believed further: a book of BBB and B names alone has a gap of about 25.
_SCALE_GAP_AGAINST_HEADER = 40
# Values on one side of a gap are strays if they number less than this share of those on the other.
_FEW = 0.1
_AMOUNTS_TOO = ("lgd", "recovery", "lgd_sd", "expected_return", "premium")
_MONEY_HEADER = re.compile(rf"[$€£¥]|\b({CURRENCY}|amount|mm|mn|bn|thousands?|millions?)\b", re.IGNORECASE)


def read_rates(column: Column, field: str, unit: str | None) -> tuple[Floats, str, str | None]:
    """Each position's rate, as a fraction unless it is an amount; the column's unit; and why, if that was inferred.

    A cell's own % or bp decides for it; `unit`, then the header, then the sizes for the rest. The sizes of all the
    table's rows count, so that filtering rows never changes the unit.
    """
    numbers = column.parse()
    heading = column.table.heading(column.index)
    is_bare = ~numbers.is_marked & (np.nan_to_num(numbers.written) != 0)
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
        ask_unit(column, field, "the header names a currency, where a rate is expected", AMOUNT, "fraction", "percent")
    if stated is None and marked_units and is_bare.any():
        column.refuse(
            int(np.argmax(is_bare)),
            f"has no unit, while other cells are marked as {marked_units[0]}. Mark it too, or give the unit of the "
            f"unmarked cells with {flag('unit', {field: 'percent'})} or {flag('unit', {field: 'fraction'})}",
        )
    if stated is None and is_bare.any():
        stated, inference = _infer(column, field, numbers)
    elif unit is None and stated == "percent" and not marked_units and is_bare.any():
        _doubt_percent_header(column, field, np.abs(np.nan_to_num(numbers.written)))
    stated = stated or (marked_units[0] if marked_units else "fraction")
    values = np.where(numbers.is_marked, numbers.values, numbers.written / PARTS.get(stated, 1))
    odd = np.intersect1d(np.flatnonzero(values > 1), column.rows)
    if odd.size and field in ("pd", *_SHARES) and stated in ("percent", "bp"):
        problem = "is outside 0 to 100%. Correct it"
        if field == "pd" and inference:
            problem += f", or give {flag('unit', {'pd': 'bp'})} if that is the column's unit"
        column.refuse(odd[0], problem, odd)
    return column.of_positions(values), stated, inference


def ask_unit(column: Column, field: str, problem: str, *units: str) -> NoReturn:
    """Refuse a column until the user gives one of these units."""
    choices = " or ".join(flag("unit", {field: unit}) for unit in units)
    raise InputError(f"{column.name}: {problem}. Say what the unit is with {choices}.")


def _doubt_percent_header(column: Column, field: str, sizes: Floats) -> None:
    """Exports often head a column "LGD %" and fill it with 0.45."""
    if (field in _SHARES and sizes.max() <= 1) or (field in ("yield", "coupon") and sizes.max() < 0.25):
        ask_unit(
            column, field, f"the header says percent, but no value is above {sizes.max():g}", "fraction", "percent"
        )
    _check_one_scale(column, field, sizes, 1, is_stated=True)


def _infer(column: Column, field: str, numbers: Numbers) -> tuple[str, str | None]:
    sizes = np.abs(np.nan_to_num(numbers.written))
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
            ask_unit(column, field, f"values near {middle:g} could be fractions or percent", "fraction", "percent")
        return "fraction", "no value is above 1"
    _check_one_scale(column, field, sizes, 1)
    if middle > (40 if is_return else 100):
        others = (AMOUNT,) if field in _SHARES else ("bp", AMOUNT)
        ask_unit(column, field, f"values near {middle:g} are too large for percent", *others)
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
        ask_unit(column, field, f"values near {middle:g} and up to {largest:g} leave the unit open", *PARTS)
    return "percent", why


def _check_one_scale(column: Column, field: str, sizes: Floats, pivot: float, *, is_stated: bool = False) -> None:
    """Refuse a column with a gulf at `pivot`, or with only a stray few above it: some rows are in another unit."""
    # Among percentages a PD of 1 is at home, but an LGD of 1 is as likely to mean all.
    low = (sizes > 0) & (sizes <= pivot if field in _SHARES else sizes < pivot)
    high = sizes > pivot
    if not (low.any() and high.any()):
        return
    # A book has the odd bond that yields next to nothing, such as a convertible or one about to be called.
    if field in ("yield", "coupon", "spread") and low.sum() < _FEW * high.sum():
        return
    top_of_low = sizes[sizes <= pivot].max()
    few_high = high.sum() <= low.sum()
    stray = high.sum() < min(low.sum(), max(2, _FEW * low.sum()))
    gap = _SCALE_GAP_AGAINST_HEADER if is_stated and field not in _SHARES else _SCALE_GAP
    if (stray and not is_stated) or sizes[high].min() > gap * top_of_low:
        odd = np.flatnonzero(high if few_high else low)
        rows = listing((f"row {column.table.row_numbers[row]} ({sizes[row]:g})" for row in odd), 8)
        most = f"at most {top_of_low:g}" if few_high else f"at least {sizes[high].min():g}"
        raise InputError(
            f"{column.name}: the scale is mixed. Most values are {most}, but not {rows}. Correct those rows or, if all "
            f"are right, give their unit, as in {flag('unit', {field: 'percent'})}."
        )
