"""Turning the recognised columns into canonical fields: labels as text, money as it is, rates as fractions."""

import datetime
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import ERROR_CELL, header_key, is_missing, label_key, stated_unit
from cvar_opt.common.notes import Kind, Note, Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LABELS, PREFIXES, RATES, SIZES, STATE_AMOUNTS
from cvar_opt.portfolio.labels import as_labels
from cvar_opt.portfolio.ratings import rating_key
from cvar_opt.readers.portfolio.columns import Column, holding, merged_cells
from cvar_opt.readers.portfolio.dates import MATURITY_UNITS, read_maturities
from cvar_opt.readers.portfolio.headers import DISPENSABLE, NO_COLUMN, READABLE
from cvar_opt.readers.portfolio.kinds import read_kinds
from cvar_opt.readers.portfolio.obligors import one_spelling
from cvar_opt.readers.portfolio.units import AMOUNT, read_rates
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import PARTS, is_number

# A book can be read without these, but its figures may then change, so that is for the user to decide.
_OPTIONAL = ("par", "price", "yield", "spread", "premium", "correlation")
# The side of a cds refers to protection or to credit. To be long credit is to have sold protection.
_UNITS = {"maturity": MATURITY_UNITS, "price": ("percent", "fraction"), "side": ("protection", "credit")}
_COUPONS_A_YEAR = {"annual(ly)?|a": 1, "semi(annual(ly)?)?|sa?": 2, "quarterly|q": 4, "monthly": 12}


@dataclass
class Fields:
    """The fields read so far, a value per position in each, with the columns that they came from.

    `in_money` marks the rates that are still amounts of money, which only the positions' sizes can turn into fractions.
    `id_origin` is "" for ids from a column, else "@terms" or "@row".
    The attributes from `locate` on are `Portfolio`'s arguments.
    """

    columns: list[Column]
    values: dict[str, pd.Series] = field(default_factory=dict)
    sources: dict[str, list[Column]] = field(default_factory=dict)
    readings: dict[str, str] = field(default_factory=dict)
    in_money: list[str] = field(default_factory=list)
    id_origin: str = ""
    locate: Callable[[int, str], str] = field(init=False)
    notes: Notes = field(default_factory=Notes)
    left_out: list[str] = field(default_factory=list)
    headers: dict[str, str] = field(default_factory=dict)
    as_of: datetime.date | None = None
    assumed: dict[str, Flags] = field(default_factory=dict)
    outliers: dict[str, str] = field(default_factory=dict)

    @property
    def dirty_prices(self) -> bool:
        """Whether the header of the prices says that they include accrued interest."""
        return any(
            re.search("(?i)dirty|full|gross|incl", column.header) for column in self.sources.get("price", ())[:1]
        )

    @property
    def sizes(self) -> Floats:
        """`amounts` without their signs."""
        return np.abs(self.amounts)

    @property
    def amounts(self) -> Floats:
        """Each position's exposure, or its par until that is known, and 0 where it has neither."""
        return np.nan_to_num(np.where(self.is_given("exposure"), self.floats("exposure"), self.floats("par")))

    def floats(self, name: str) -> Floats:
        """A field as floats, NaN where it is blank or absent."""
        return self.values.get(name, pd.Series(np.nan, self.values["id"].index)).to_numpy(dtype=float)

    def labels(self, name: str) -> np.ndarray:
        """A field or kept column as text, "" where it is blank or absent."""
        return as_labels(self.values.get(self.headers.get(name, name)), len(self.values["id"]))

    def is_given(self, name: str) -> Flags:
        """The positions that have a value in a field."""
        return self.values[name].notna().to_numpy() if name in self.values else np.zeros(len(self.values["id"]), bool)

    def fill(self, name: str, rows: Flags, values: np.ndarray | float, how: str) -> None:
        """Give `rows` values that the user's files did not, and say `how` with the exposure that rests on them."""
        if not rows.any():
            return
        old = self.values.get(name, pd.Series(None, self.values["id"].index, object if name in LABELS else float))
        self.values[name] = old.where(~rows, values)
        self.assumed[name] = self.assumed.get(name, False) | rows
        self.assume(f"{how} ({self.extent(rows)}).")

    def extent(self, rows: Flags) -> str:
        """For messages: "12 positions, exposure 1,500, 3.2% of the total"."""
        count = int(rows.sum())
        size = self.sizes[rows].sum()
        amount = f"{size:,.0f}" if size >= 1000 else f"{size:.4g}"
        share = size / (self.sizes.sum() or 1)
        return f"{count:,} position{'s' * (count > 1)}, exposure {amount}, {100 * share:.3g}% of the total"

    def refuse(self, rows: Flags, name: str, problem: str) -> None:
        """Stop at the cell of the first of `rows`, if there is one."""
        if rows.any():
            raise InputError(f"{self.locate(int(np.argmax(rows)), name)}: {problem}")

    def assume(self, sentence: str) -> None:
        self.notes += Notes(assumptions=(sentence,))

    def warn(self, note: Note) -> None:
        self.notes += Notes(warnings=(note,))

    def derive(self, name: str, values: Floats, source: str) -> None:
        """Set a field computed from the field `source`, whose cells messages should then point to."""
        self.values[name] = pd.Series(values)
        self.sources[name] = self.sources.get(name, []) + self.sources.get(source, [])


def is_kind(fields: Fields, kind: str) -> Flags:
    """The positions marked as cash, or as cds."""
    return np.broadcast_to(fields.values.get("kind", "") == kind, len(fields.values["id"]))


def is_bond(fields: Fields) -> Flags:
    return ~(is_kind(fields, "cash") | is_kind(fields, "cds"))


def _is_rate(name: str) -> bool:
    return name in (*RATES, "recovery") or name.startswith(("loading_", "probability_"))


def check_units(units: Mapping[str, str], columns: list[Column]) -> None:
    """Refuse a unit that its field cannot have, or whose field is not there."""
    for name, unit in units.items():
        allowed: tuple[str, ...] = (*PARTS, AMOUNT) if _is_rate(name) else (AMOUNT,) if name not in LABELS else ()
        if name in ("pd", "correlation") or name.startswith(("loading", "probability_")):
            allowed = tuple(PARTS)
        allowed = _UNITS.get(name, allowed)
        option = flag("unit", {name: unit})
        if unit not in allowed:
            raise InputError(f"{option}: {name} can be in {listing(allowed) or 'no unit'}. Correct it.")
        if name != "side" and not any(name in column.fields for column in columns):
            raise InputError(f"{option}: no column holds {name}. Name one with {flag('column', {name: 'HEADER'})}.")


def read_fields(columns: list[Column], units: Mapping[str, str], asked_for: set[str]) -> Fields:
    """Every field that a column holds. Where several do, the first counts and the later ones fill its blanks."""
    fields = Fields(columns)
    found = dict.fromkeys(name for column in columns for name in column.fields)
    for name in sorted(found, key=lambda name: READABLE.index(name) if name in READABLE else len(READABLE)):
        for column in (column for column in columns if name in column.fields):
            try:
                values, reading = _read(fields, column, name, units.get(name) or _state_unit(columns, column, name))
            except InputError as error:
                # A hedge whose end is not known may have expired.
                is_needed = name not in DISPENSABLE or (
                    name == "maturity" and "cds" in set(fields.values.get("kind", ()))
                )
                if is_needed and name in (*_OPTIONAL, "maturity") and name not in asked_for:
                    error.args = (f"{error.args[0]} {flag('column', {name: NO_COLUMN})} leaves the column unread.",)
                if is_needed or name in asked_for:
                    raise
                fields.warn(Note(f"No {name} was read.", Kind.INPUT, detail=str(error)))
                continue
            _merge(fields, name, column, values)
            if reading:
                fields.readings.setdefault(name, reading)
    return fields


def _state_unit(columns: list[Column], column: Column, name: str) -> str | None:
    """A row of state probabilities adds up to 1 or to 100, which no one column of them shows."""
    heading = column.table.heading(column.index)
    if not name.startswith("probability_") or stated_unit(heading) or column.parse().is_marked.any():
        return None
    states = [other for other in columns if any(held.startswith("probability_") for held in other.fields)]
    totals = np.nansum([other.of_positions(other.parse().values) for other in states], axis=0)
    return "percent" if np.median(totals[totals > 0] if (totals > 0).any() else totals) > 10 else "fraction"


def _read(fields: Fields, column: Column, name: str, unit: str | None) -> tuple[pd.Series, str]:
    """A column's value for each position, and a word on how it was read."""
    if name in LABELS:
        return _labels(fields, column, name), ""
    if column.table.separator == ",":
        # The count of cells cannot show this where the row's last cells are blank.
        ends = column.rows[np.isin(column.cells, ["000", "000.00"])]
        if ends.size:
            column.refuse(ends[0], "looks like the end of a number such as 1,000. Put that in quotes")
    if name == "maturity":
        return read_maturities(column, unit, holding(fields.columns, "duration"))
    if name == "frequency":
        return pd.Series(_frequencies(column)), ""
    if _is_rate(name):
        values, unit, inference = read_rates(column, name, unit)
        if inference and unit != "fraction":
            override = f"{flag('unit', {name: '…'})} overrides this."
            fields.assume(Note(f"{column.name} is taken as {unit}, since {inference}.", Kind.INPUT, detail=override))
        if unit == AMOUNT:
            fields.in_money.append(name)
        return pd.Series(values), f"{unit}, inferred" if inference else unit
    numbers = column.parse()
    currencies = sorted({sign for sign in numbers.currencies[column.rows[column.rows >= 0]] if sign})
    if len(currencies) > 1 and name != "price" and (name in SIZES or name.startswith(STATE_AMOUNTS)):
        raise InputError(f"{column.name} mixes {listing(currencies)}. Convert the amounts to one currency.")
    if name == "price":
        return pd.Series(column.of_positions(numbers.written) * (100 if unit == "fraction" else 1)), ""
    marked = numbers.is_marked[np.nan_to_num(numbers.written) != 0]
    if marked.any() and not (marked.all() and name in SIZES):
        column.refuse(int(np.argmax(numbers.is_marked)), f"is a rate, but {name} is not. Write a plain number")
    return pd.Series(column.of_positions(numbers.written)), "weights in percent" if marked.any() else ""


def _labels(fields: Fields, column: Column, name: str) -> pd.Series:
    cells = column.cells
    # Issuers or factors that show the same error are not one.
    errors = [cell for cell in set(cells) if ERROR_CELL.fullmatch(cell) and not is_missing(cell)]
    if errors and name in ("id", "obligor", "factor", "rating", "kind"):
        rows = column.rows[np.isin(cells, errors)]
        column.refuse(rows[0], f"is a spreadsheet's error, not the {name}. Correct the cell", rows)
    if name in ("kind", "obligor"):
        cells, notes = read_kinds(column) if name == "kind" else one_spelling(cells)
        fields.notes += notes
    # NA is North America as a factor, and may be an id or an obligor.
    return as_text([cell if name != "rating" or not is_missing(cell) else "" for cell in cells])


def as_text(cells: list[str] | np.ndarray) -> pd.Series:
    """A column of labels, with None for a blank."""
    return pd.Series([str(cell) if cell else None for cell in cells], dtype=object)


def _frequencies(column: Column) -> Floats:
    counts = np.full(len(column.rows), np.nan)
    keys = pd.Series(column.cells).map(cache(header_key))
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


def keep_columns(fields: Fields, described: Mapping[str, Column]) -> None:
    """Add, under their own headers, all columns that hold no field, and labels, so that `issuer` still works."""
    for column in fields.columns:
        held = [name for name in column.fields if column in fields.sources.get(name, ())]
        name = column.header or f"column {column.table.column_numbers[column.index]}"
        if held and (held[0] not in LABELS or not column.header or name.casefold() in held):
            name = held[0]
        else:
            name = name.replace("_", " ") if name.casefold().startswith(PREFIXES) else name
            while name.casefold() in READABLE or name in fields.values:
                name += " (unused)"
            fields.values[name] = as_text(column.cells) if held else _numbers_or_text(column)
            fields.sources[name] = [column]
        fields.headers |= {field: name for field, other in described.items() if other is column}
        if "kind" in held and "kind_as_written" not in fields.headers:
            fields.headers["kind_as_written"] = "kind as written" if name == "kind" else name
            fields.values[fields.headers["kind_as_written"]] = as_text(merged_cells(fields.sources["kind"]))


def _numbers_or_text(column: Column) -> pd.Series:
    cells = column.cells
    if not is_number(next((cell for cell in cells if not is_missing(cell)), "")):
        return as_text(cells)
    # A leading zero marks a code, and so does a length that a float cannot hold.
    if re.search(r"\n(?:0[0-9]+|[0-9]{16,})\n", "\n".join(["", *cells, ""])):
        return as_text(cells)
    try:
        numbers = pd.Series(column.of_positions(column.parse().values))
    except InputError:
        return as_text(cells)
    return numbers.astype(int) if ((numbers % 1 == 0) & (numbers.abs() < 1e15)).all() else numbers
