"""From one table of holdings and its side tables to fields, with a reconciliation of what was read."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import is_missing
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.readers.portfolio import derived_fields, headers, yields
from cvar_opt.readers.portfolio.columns import Column, RowError, columns_of, named
from cvar_opt.readers.portfolio.dates import holdings_date
from cvar_opt.readers.portfolio.doubts import doubts
from cvar_opt.readers.portfolio.field_values import Fields, check_units, keep_columns, read_fields
from cvar_opt.readers.portfolio.filters import Filter, kept_rows
from cvar_opt.readers.portfolio.joins import Match, SideTable, join_all
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.table import Table

# Each kind of fault costs another reading of the table.
_MOST_FAULTS = 10


@dataclass(frozen=True)
class Instructions:
    """How the user wants a table read: `read_portfolio`'s arguments, with fields under their canonical names."""

    choices: Mapping[str, str]
    units: Mapping[str, str]
    sides: list[SideTable]
    where: Filter
    exclude: Filter
    lgd: float | None
    assumes: bool
    as_of: datetime.date | None
    # A benchmark's table is read by the same instructions, which need not all apply to it.
    for_index: bool = False


def joined_columns(table: Table, given: Instructions) -> tuple[list[Column], list[Match], Notes]:
    """The table's columns and then those of the side tables, each knowing the fields that it holds."""
    choices = {name: label for name, label in given.choices.items() if name not in headers.DESCRIBING}
    found, notes = _recognised(table, given.sides, choices)
    own = columns_of(table, found[0], np.arange(len(table)))
    return *join_all(own, list(zip(given.sides, found[1:], strict=True)), given.for_index), notes


def read_export(table: Table, given: Instructions) -> Fields:
    """Every field and kept column of the rows that the filters keep."""
    joined, matches, notes = joined_columns(table, given)
    _check_sized(table, joined)
    check_units(given.units, joined)
    kept, filter_notes = kept_rows(joined, given.where, given.exclude)
    ids = next((column.cells for column in joined if "id" in column.fields), np.arange(1, len(table) + 1).astype(str))
    fields, kept = _sound_fields(joined, ids, kept, given)
    fields.left_out = ids[~kept].tolist()
    derived_fields.check_scales(fields, given.units, given.lgd)
    derived_fields.settle_premiums(fields)

    described = _described(fields.columns, given.choices)
    # A row that the table's reader kept in doubt is no longer in doubt once a filter has dropped it.
    settled = {table.kept_doubts.get(number) for number in table.row_numbers[~kept].tolist()}
    notes = replace(notes, warnings=tuple(warning for warning in notes.warnings if warning not in settled))
    notes += replace(filter_notes, warnings=()) if given.for_index else filter_notes
    for match in matches:
        notes += match.notes(kept, ~derived_fields.is_kind(fields, "cash"), fields.columns, [*described.values()])
    fields.notes = notes + Notes(reconciliation=(_columns_used(fields, described),)) + fields.notes + doubts(fields)
    fields.as_of = given.as_of or holdings_date(table, best_column(fields.columns, "as_of"))
    prefers_worst = "yield" not in given.choices
    yields.check_against_terms(fields, described.pop("yield_to_worst", None), given.units.get("yield"), prefers_worst)
    if given.assumes:
        yields.estimate_durations(fields)
    keep_columns(fields, described)
    return fields


def _sound_fields(joined: list[Column], ids: np.ndarray, wanted: Flags, given: Instructions) -> tuple[Fields, Flags]:
    """The fields of the `wanted` rows but for faulty ones of next to no weight, and the rows that are left."""
    kept = wanted.copy()
    warnings: list[str] = []
    while True:
        try:
            fields = _fields([column.keep(kept) for column in joined], ids[kept], given)
        except RowError as error:
            odd = kept & np.isin(joined[0].rows, error.rows if error.table is joined[0].table else [])
            sizes = _sizes(joined, wanted)
            is_slight = odd.any() and is_negligible(odd | ~kept, sizes) and not np.isnan(sizes[odd]).any()
            if not is_slight or len(warnings) >= _MOST_FAULTS:
                raise
            warnings.append(f"Set aside as faulty and of next to no weight: {listing(ids[odd])}. {error.args[0]}")
        else:
            slight, warning = derived_fields.odd_rows(fields, given.assumes, given.lgd)
            if not slight.any():
                fields.notes += Notes(warnings=tuple(warnings))
                return fields, kept
            odd = kept.copy()
            odd[kept] = slight
            warnings.append(warning)
        kept[odd] = False


def _sizes(columns: list[Column], wanted: Flags) -> Floats:
    """The largest of each `wanted` row's amounts, 0 for the other rows, and NaN where one is faulty or none given."""
    sizes, is_faulty = np.full(len(wanted), np.nan), np.zeros_like(wanted)
    for column in (column for column in columns if {"exposure", "par", "reference_exposure"} & set(column.fields)):
        numbers = column.table.parse(column.index)
        sizes = np.fmax(sizes, np.abs(column.of_positions(numbers.written)))
        is_faulty |= np.isin(column.rows, list(numbers.faults))
    return np.where(wanted, np.where(is_faulty, np.nan, sizes), 0)


def _fields(columns: list[Column], ids: np.ndarray, given: Instructions) -> Fields:
    fields = read_fields(columns, given.units, {*given.choices, *given.units})
    if "id" not in fields.values:
        fields.values = {"id": pd.Series(ids), **fields.values}
        fields.assume("The positions' ids are their places in the file, from 1. --column id=HEADER chooses a column.")
    fields.locate = partial(_locate, columns[0], fields.sources)
    derived_fields.settle_sizes(fields, "price" in given.units)
    fields.values.setdefault("exposure", pd.Series(fields.floats("exposure")))
    derived_fields.settle_amounts(fields)
    derived_fields.settle_default(fields)
    return fields


def best_column(columns: list[Column], field: str) -> Column | None:
    """The first of the columns with values whose header fits `field` best. Only a name may be another field too."""
    free = [column for column in columns if field == "name" or not set(column.fields) - {"factor"}]
    fits = [(fit, at) for at, column in enumerate(free) if (fit := headers.rank(column.header, field)) is not None]
    return next((free[at] for _, at in sorted(fits) if not all(map(is_missing, free[at].cells))), None)


def _described(columns: list[Column], choices: Mapping[str, str]) -> dict[str, Column]:
    found = {
        field: named(columns, choices[field], "--column")[0] if field in choices else best_column(columns, field)
        for field in headers.DESCRIBING
        if choices.get(field) != headers.NO_COLUMN
    }
    return {field: column for field, column in found.items() if column is not None}


def _recognised(own: Table, sides: list[SideTable], choices: dict[str, str]) -> tuple[list[dict[str, int]], Notes]:
    """The column of each field in each table, and all that there is to say of the tables so far."""
    tables = [own, *(side.table for side in sides)]
    keys = [None, *(side.table.column(side.keys[1]) if side.keys else None for side in sides)]
    found, notes = [], Notes()
    for table, chosen, key in zip(tables, headers.chosen_columns(tables, choices), keys, strict=True):
        fields, remarks = headers.recognise(table, chosen, set(choices), key)
        found.append(fields)
        notes += table.notes + remarks
    if "id" not in {*choices, *found[0]} and 0 not in found[0].values() and _opens_with_row_labels(own):
        found[0]["id"] = 0
    # A column such as "Issuer/Instrument Name" gives way to a side table that names the issuers.
    named_elsewhere = "obligor" not in choices and any("obligor" in fields for fields in found[1:])
    if named_elsewhere and "obligor" in found[0] and headers.rank(own.header[found[0]["obligor"]], "name") is not None:
        del found[0]["obligor"]
    return found, notes


def _opens_with_row_labels(table: Table) -> bool:
    """A DataFrame's index has no header, nor has it in a file from pandas or R. Their row counts are no ids."""
    labels = table.cells[:, 0]
    is_index = table.has_header and not table.header[0] and labels.all() and len(set(labels)) == len(labels)
    return bool(is_index) and not all(map(is_number, labels))


def _check_sized(table: Table, columns: list[Column]) -> None:
    if any({"exposure", "par"} & set(column.fields) for column in columns):
        return
    if not table.has_header:
        raise InputError(
            f"{table.name} has no header. Say what its {len(table.header)} columns hold by their numbers, as in "
            "--column id=1 --column exposure=2 --column pd=3."
        )
    raise InputError(
        f"{table.name} has no column for exposure (market value) or par. Name one with --column exposure=HEADER. "
        f"Its columns are {listing(map(table.column_name, range(len(table.header))), 15)}."
    )


def _locate(own: Column, sources: dict[str, list[Column]], position: int, field: str) -> str:
    """The cell that gave a position's field, else its blank cell, else its row."""
    present = [column for column in sources.get(field, ()) if column.rows[position] >= 0]
    present.sort(key=lambda column: is_missing(column.table.cells[column.rows[position], column.index]))
    if present:
        return present[0].table.locate(present[0].rows[position], present[0].index)
    absent = f" (not matched in {sources[field][-1].table.name})" if sources.get(field) else ""
    return own.table.locate(own.rows[position]) + absent


def _columns_used(fields: Fields, described: dict[str, Column]) -> str:
    def shown(column: Column) -> str:
        is_own = column.table is fields.columns[0].table
        return column.table.column_name(column.index) + ("" if is_own else f" of {column.table.name}")

    parts = []
    for name, sources in fields.sources.items():
        if places := [shown(column) for column in sources if name in column.fields]:
            how = fields.readings.get(name)
            parts.append(f"{name} = {', then '.join(places)}" + (f" ({how})" if how else ""))
    return f"Columns: {listing([*parts, *(f'{name} = {shown(column)}' for name, column in described.items())], 30)}."
