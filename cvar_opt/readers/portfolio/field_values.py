"""Turning the recognised columns into canonical fields: labels as text, money as it is, rates as fractions."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, of_cells
from cvar_opt.common.labels import ERROR_CELL, header_key, is_missing, label_key, stated_unit
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LABELS, PAR_RATE, PREFIXES, RATES, SIZES, STATE_AMOUNTS
from cvar_opt.portfolio.ratings import rating_key
from cvar_opt.portfolio.returns import HEDGE_CARRY
from cvar_opt.readers.portfolio.columns import Column, holding, merged_cells
from cvar_opt.readers.portfolio.dates import MATURITY_UNITS, read_maturities
from cvar_opt.readers.portfolio.fields import Fields, Reading, as_text
from cvar_opt.readers.portfolio.headers import DESCRIBING, DISPENSABLE, NO_COLUMN, READABLE
from cvar_opt.readers.portfolio.kinds import read_kinds
from cvar_opt.readers.portfolio.names import one_spelling
from cvar_opt.readers.portfolio.units import AMOUNT, read_rates
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import PARTS, is_number

# A book can be read without these, but its figures may then change, so that is for the user to decide.
_OPTIONAL = ("par", "price", "yield", "spread", "premium", "correlation")
# Columns that are worked out later, and that change the figures. A user's column of such a name must not pass for one.
_WORKED_OUT = (HEDGE_CARRY, PAR_RATE, "yearly_pd")
# The side of a cds refers to protection or to credit. To be long credit is to have sold protection.
_UNITS: dict[str, tuple[str, ...]] = {
    "maturity": MATURITY_UNITS,
    "price": ("percent", "fraction"),
    "side": ("protection", "credit"),
    "ccf": ("percent", "fraction"),
}
_COUPONS_A_YEAR = {"annual(ly)?|a": 1, "semi(annual(ly)?)?|sa?": 2, "quarterly|q": 4, "monthly": 12}


def _is_rate(name: str) -> bool:
    return name in (*RATES, "recovery") or name.startswith(("loading_", "probability_"))


def check_units(units: Mapping[str, str], columns: list[Column]) -> None:
    """Refuse a unit that its field cannot have, or whose field is not there."""
    for name, unit in units.items():
        allowed = _UNITS.get(name, () if name in LABELS else (AMOUNT,))
        if name in DESCRIBING:
            allowed = _UNITS.get(name, ())
        elif name in ("pd", "correlation") or name.startswith(("loading", "probability_")):
            allowed = tuple(PARTS)
        elif _is_rate(name):
            allowed = (*PARTS, AMOUNT)
        option = flag("unit", {name: unit})
        if unit not in allowed:
            raise InputError(f"{option}: {name} can be in {listing(allowed) or 'no unit'}. Correct it.")
        if name not in DESCRIBING and not holding(columns, name):
            raise InputError(f"{option}: no column holds {name}. Name one with {flag('column', {name: 'HEADER'})}.")


def read_fields(fields: Fields, units: Mapping[str, str], asked_for: set[str]) -> None:
    """Every field that a column holds. Where several do, the first counts and the later ones fill its blanks."""
    columns = fields.columns
    found = dict.fromkeys(name for column in columns for name in column.fields)
    for name in sorted(found, key=lambda name: READABLE.index(name) if name in READABLE else len(READABLE)):
        for column in (column for column in columns if name in column.fields):
            try:
                values, reading = _read(fields, column, name, units.get(name) or _state_unit(columns, column, name))
            except InputError as error:
                # A contract whose end is not known may have expired.
                is_needed = name not in DISPENSABLE or (name == "maturity" and not fields.in_budget.all())
                if is_needed and name in (*_OPTIONAL, "maturity") and name not in asked_for:
                    error.args = (f"{error.args[0]} {flag('column', {name: NO_COLUMN})} leaves the column unread.",)
                if is_needed or name in asked_for:
                    raise
                fields.warn(f"No {name} was read.", detail=str(error))
                continue
            _merge(fields, name, column, values)
            if reading.unit:
                fields.readings.setdefault(name, reading)


def _state_unit(columns: list[Column], column: Column, name: str) -> str | None:
    """A row of state probabilities adds up to 1 or to 100, which no one column of them shows."""
    if not name.startswith("probability_") or stated_unit(column.heading) or column.parse().is_marked.any():
        return None
    states = [other for other in columns if any(held.startswith("probability_") for held in other.fields)]
    totals = np.nansum([other.of_positions(other.parse().values) for other in states], axis=0)
    return "percent" if np.median(totals[totals > 0] if (totals > 0).any() else totals) > 10 else "fraction"


def _read(fields: Fields, column: Column, name: str, unit: str | None) -> tuple[pd.Series, Reading]:
    """A column's value for each position, and how it was read."""
    if name in LABELS:
        return _labels(fields, column, name), Reading()
    if column.table.separator == ",":
        # The count of cells cannot show this where the row's last cells are blank.
        ends = column.rows[np.isin(column.cells, ["000", "000.00"])]
        if ends.size:
            column.refuse(ends[0], "looks like the end of a number such as 1,000. Put that in quotes")
    if name == "maturity":
        maturities, form = read_maturities(column, unit, holding(fields.columns, "duration"))
        return maturities, Reading(form)
    if name == "frequency":
        return pd.Series(_frequencies(column)), Reading()
    if _is_rate(name):
        values, unit, inference = read_rates(column, name, unit)
        if inference and unit != "fraction":
            override = f"{flag('unit', {name: '…'})} overrides this."
            fields.assume(f"{column.name} is taken as {unit}, since {inference}.", detail=override)
        if unit == AMOUNT:
            fields.in_money.append(name)
        return pd.Series(values), Reading(unit, is_inferred=bool(inference))
    numbers = column.parse()
    currencies = sorted({sign for sign in numbers.currencies[column.rows[column.rows >= 0]] if sign})
    if len(currencies) > 1 and name != "price" and (name in SIZES or name.startswith(STATE_AMOUNTS)):
        raise InputError(f"{column.name} mixes {listing(currencies)}. Convert the amounts to one currency.")
    if name == "price":
        return pd.Series(column.of_positions(numbers.written) * (100 if unit == "fraction" else 1)), Reading()
    marked = numbers.is_marked[np.nan_to_num(numbers.written) != 0]
    if marked.any() and not (marked.all() and name in SIZES):
        column.refuse(int(np.argmax(numbers.is_marked)), f"is a rate, but {name} is not. Write a plain number")
    return pd.Series(column.of_positions(numbers.written)), Reading("weights in percent" if marked.any() else "")


def _labels(fields: Fields, column: Column, name: str) -> pd.Series:
    cells = column.cells
    # Issuers or factors that show the same error are not one.
    is_error = of_cells(lambda cell: ERROR_CELL.fullmatch(cell) and not is_missing(cell), cells, bool)
    column.refuse_any(is_error, f"is a spreadsheet's error, not the {name}. Correct the cell")
    if name in ("kind", "obligor"):
        cells = read_kinds(column, fields) if name == "kind" else one_spelling(cells, fields)
    # NA is North America as a factor, and may be an id or an obligor.
    return as_text([cell if name != "rating" or not is_missing(cell) else "" for cell in cells])


def _frequencies(column: Column) -> Floats:
    counts = np.full(len(column.rows), np.nan)
    keys = pd.Series(of_cells(header_key, column.cells))
    for words, count in _COUPONS_A_YEAR.items():
        counts[keys.str.fullmatch(words)] = count
    return np.fmax(counts, column.figures(np.isnan(counts)))


def _merge(fields: Fields, name: str, column: Column, values: pd.Series) -> None:
    earlier = fields.values.get(name)
    fields.sources.setdefault(name, []).append(column)
    if earlier is None or earlier.isna().all():
        fields.values[name] = values
        return
    first = fields.sources[name][0]
    if earlier.dtype != values.dtype or name in fields.in_money:
        fields.assume(f"{column.name} is not used, as {name} comes from {first.name} in another form.")
        return
    both = earlier.notna() & values.notna()
    if name in LABELS:
        key = rating_key if name == "rating" else label_key
        differs = (earlier[both].map(key) != values[both].map(key)).sum()
    elif values.dtype == float:
        differs = (~np.isclose(earlier[both], values[both])).sum()
    else:
        differs = (earlier[both] != values[both]).sum()
    clash = f"{column.name} gives another {name} for {differs:,} positions than {first.name}"
    if differs and name not in DISPENSABLE and not (earlier.isna() & values.notna()).any():
        choices = " or ".join(flag("column", {name: f"{each.table.name}:{each.label}"}) for each in (first, column))
        raise InputError(f"{clash}, and fills no blank. Say which counts with {choices}.")
    if differs:
        fields.assume(f"{clash}, which counts. The former only fills blanks.")
    fields.values[name] = earlier.where(earlier.notna(), values)


def keep_columns(fields: Fields) -> None:
    """Add, under their own headers, all columns that hold no field, and labels, so that `issuer` still works."""
    for column in fields.columns:
        held = [name for name in column.fields if column in fields.sources.get(name, ())]
        name = column.header or f"column {column.table.column_numbers[column.index]}"
        if held and (held[0] not in LABELS or not column.header or name.casefold() in held):
            name = held[0]
        else:
            name = name.replace("_", " ") if name.casefold().startswith(PREFIXES) else name
            while name.casefold() in READABLE or name in fields.values or name in _WORKED_OUT:
                name += " (unused)"
            fields.values[name] = as_text(column.cells) if held else _numbers_or_text(column)
            fields.sources[name] = [column]
        fields.headers |= {field: name for field, other in fields.described.items() if other is column}
        if "kind" in held and "kind_as_written" not in fields.headers:
            # The file's own words for the kinds, such as "loan", are kept for a mandate to select by.
            fields.headers["kind_as_written"] = "kind as written" if name == "kind" else name
            fields.values[fields.headers["kind_as_written"]] = as_text(merged_cells(fields.sources["kind"]))


def _numbers_or_text(column: Column) -> pd.Series:
    cells = column.cells
    first = next((cell for cell in cells if not is_missing(cell)), "")
    # A leading zero marks a code, and so does a length that a float cannot hold.
    has_codes = re.search(r"\n(?:0[0-9]+|[0-9]{16,})\n", "\n".join(["", *cells, ""]))
    if not is_number(first) or has_codes or column.is_faulty.any():
        return as_text(cells)
    numbers = pd.Series(column.of_positions(column.numbers.values))
    return numbers.astype(int) if ((numbers % 1 == 0) & (numbers.abs() < 1e15)).all() else numbers
