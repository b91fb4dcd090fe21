"""From one table of holdings and its side tables to fields, with a reconciliation of what was read."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import is_missing, label_key
from cvar_opt.common.notes import Note, Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.kinds import with_risky_cash_as_bonds
from cvar_opt.readers.portfolio import derived_fields, headers, yields
from cvar_opt.readers.portfolio.columns import Column, RowError, best_column, columns_of, holding, named
from cvar_opt.readers.portfolio.dates import holdings_date
from cvar_opt.readers.portfolio.facilities import size_facilities
from cvar_opt.readers.portfolio.field_values import check_units, keep_columns, read_fields
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.filters import Filter, kept_rows
from cvar_opt.readers.portfolio.ids import row_ids, settle_ids
from cvar_opt.readers.portfolio.joins import Match, SideTable, join_all
from cvar_opt.readers.portfolio.kinds import check_futures, check_lookalikes, mark_plain_cash
from cvar_opt.readers.portfolio.one_book import SECTION, check_one_book, check_rows
from cvar_opt.readers.portfolio.sides import settle_premiums, settle_sides
from cvar_opt.readers.portfolio.sizes import settle_sizes
from cvar_opt.readers.portfolio.units import check_scales
from cvar_opt.readers.portfolio.unused import check_unused
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.table import Table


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


def joined_columns(table: Table, given: Instructions, journal: Journal) -> tuple[list[Column], list[Match]]:
    """The table's columns and then those of the side tables, each knowing the fields that it holds."""
    choices = {name: label for name, label in given.choices.items() if name not in headers.DESCRIBING}
    found = _recognised(table, given.sides, choices, journal)
    own = columns_of(table, found[0], np.arange(len(table)))
    return join_all(own, list(zip(given.sides, found[1:], strict=True)), given.for_index)


def read_export(table: Table, given: Instructions) -> Fields:
    """Every field and kept column of the rows that the filters keep."""
    journal = Journal()
    joined, matches = joined_columns(_with_sections(table), given, journal)
    amounts = {"drawn", "undrawn"} & set(_described(joined, given.choices))
    if not (holding(joined, "exposure") or holding(joined, "par") or amounts):
        _refuse_unsized(table)
    check_units(given.units, joined)
    kept = kept_rows(joined, given.where, given.exclude, journal, must_match=not given.for_index)
    ids, origin = row_ids(joined, given.choices.get("id"), given.units)
    check_one_book([column.keep(kept) for column in joined], ids[kept], journal)
    fields, kept = _sound_fields(joined, ids, origin, kept, given)
    fields.left_out = ids[~kept].tolist()
    settle_ids(fields)
    check_scales(fields, given.units, given.lgd)
    settle_premiums(fields)
    filled = {"pd": given.assumes, "lgd": given.assumes or given.lgd is not None}
    check_unused(fields, given.choices, [name for name in filled if filled[name]], journal)
    for match in matches:
        match.report(journal, kept, fields)
    journal.reconcile(_columns_used(fields))
    fields.notes = journal.notes + fields.notes
    fields.as_of = given.as_of or holdings_date(table, best_column(fields.columns, "as_of"))
    yields.check_against_terms(fields, given.units.get("yield"), prefer_worst="yield" not in given.choices)
    keep_columns(fields)
    return fields


def _with_sections(table: Table) -> Table:
    """The table with the titles of its stacked parts as one more column, by which a filter can choose."""
    if not table.sections:
        return table
    return replace(
        table,
        header=(*table.header, SECTION),
        cells=np.column_stack([table.cells, np.array(table.sections, dtype=object)]),
        column_numbers=(*table.column_numbers, table.column_numbers[-1] + 1),
        units=(*table.units, ""),
    )


def _sound_fields(
    joined: list[Column], ids: np.ndarray, origin: str, wanted: Flags, given: Instructions
) -> tuple[Fields, Flags]:
    """The fields of the `wanted` rows but for faulty ones of next to no weight, and the rows that are left."""
    kept = wanted.copy()
    warnings: list[Note] = []
    while True:
        try:
            fields = _fields([column.keep(kept) for column in joined], ids[kept], origin, given)
        except RowError as error:
            odd = kept & np.isin(joined[0].rows, error.rows if error.table is joined[0].table else [])
            sizes = _sizes(joined, wanted)
            if not odd.any() or not is_negligible(odd | ~kept, sizes) or np.isnan(sizes[odd]).any():
                raise
            fault = error.args[0]
        else:
            slight = derived_fields.odd_rows(fields, given.assumes, given.lgd) & ~_is_seller(fields)
            if not slight.any():
                fields.notes += Notes(warnings=tuple(warnings))
                return fields, kept
            odd = kept.copy()
            odd[kept] = slight
            fault = f"They lack a usable price, par, PD or LGD ({fields.extent(slight)})."
        warnings.append(Note("Set aside as faulty and of next to no weight", items=ids[odd], detail=fault))
        kept[odd] = False


def _is_seller(fields: Fields) -> Flags:
    """The rows of no exposure whose obligor is named as a seller. They need only a PD."""
    if "seller" not in fields.values:
        return np.zeros(len(fields), bool)
    sellers = set(map(label_key, fields.labels("seller"))) - {""}
    is_named = [
        of_cells(lambda name: label_key(name) in sellers, fields.labels(key), bool) for key in ("obligor", "id")
    ]
    return np.any(is_named, axis=0) & (fields.sizes == 0)


def _sizes(columns: list[Column], wanted: Flags) -> Floats:
    """The largest of each `wanted` row's amounts, 0 for the other rows, and NaN where one is faulty or none given."""
    sizes = np.full(len(wanted), np.nan)
    is_faulty = np.zeros_like(wanted)
    for column in (column for column in columns if {"exposure", "par", "reference_exposure"} & set(column.fields)):
        sizes = np.fmax(sizes, np.abs(column.of_positions(column.numbers.written)))
        is_faulty |= column.is_faulty
    return np.where(wanted, np.where(is_faulty, np.nan, sizes), 0)


def _fields(columns: list[Column], ids: np.ndarray, origin: str, given: Instructions) -> Fields:
    fields = Fields(columns, _described(columns, given.choices), id_origin=origin)
    read_fields(fields, given.units, {*given.choices, *given.units})
    if origin:
        fields.values.pop("id", None)
        fields.sources.pop("id", None)
        fields.values = {"id": pd.Series(ids, dtype=object), **fields.values}
    fields.locate = partial(_locate, columns[0], fields.sources)
    if "pd" not in fields.values and "probability_D" in fields.values:
        fields.derive("pd", fields.floats("probability_D"), "probability_D")
    mark_plain_cash(fields)
    check_futures(fields)
    is_ead = size_facilities(fields, set(given.choices), given.units.get("ccf"))
    if "exposure" not in fields.values and "par" not in fields.values:
        _refuse_unsized(columns[0].table)
    check_rows(fields)
    check_lookalikes(fields)
    settle_sizes(fields, is_ead, "price" in given.units)
    settle_sides(fields, given.units.get("side"))
    derived_fields.settle_amounts(fields)
    derived_fields.settle_recovery(fields)
    changed, notes = with_risky_cash_as_bonds(fields.values)
    fields.values |= changed
    fields.notes += notes
    return fields


def _described(columns: list[Column], choices: Mapping[str, str]) -> dict[str, Column]:
    found = {
        field: named(columns, choices[field], flag("column"))[0] if field in choices else best_column(columns, field)
        for field in headers.DESCRIBING
        if choices.get(field) != headers.NO_COLUMN
    }
    # Unlike a bond's name, a client's needs no cleaning to give the obligor.
    name = found.get("name")
    if name is not None and "name" not in choices and "obligor" in name.fields and headers.names_clients(name.header):
        del found["name"]
    return {field: column for field, column in found.items() if column is not None}


def _recognised(own: Table, sides: list[SideTable], choices: dict[str, str], journal: Journal) -> list[dict[str, int]]:
    """The column of each field in each table."""
    tables = [own, *(side.table for side in sides)]
    keys = [None, *(side.table.column(side.keys[1]) if side.keys else None for side in sides)]
    found = []
    for table, chosen, key in zip(tables, headers.chosen_columns(tables, choices), keys, strict=True):
        journal.notes += table.notes
        found.append(headers.recognise(table, chosen, set(choices), key, journal))
    if "id" not in {*choices, *found[0]} and 0 not in found[0].values() and _opens_with_row_labels(own):
        found[0]["id"] = 0
    # A column such as "Issuer/Instrument Name" gives way to a side table that names the issuers.
    named_elsewhere = "obligor" not in choices and any("obligor" in fields for fields in found[1:])
    if named_elsewhere and "obligor" in found[0] and headers.rank(own.header[found[0]["obligor"]], "name") is not None:
        del found[0]["obligor"]
    return found


def _opens_with_row_labels(table: Table) -> bool:
    """A DataFrame's index has no header, nor has it in a file from pandas or R. Their row counts are no ids."""
    labels = table.cells[:, 0]
    is_index = table.has_header and not table.header[0] and labels.all() and len(set(labels)) == len(labels)
    return bool(is_index) and not all(map(is_number, labels))


def _refuse_unsized(table: Table) -> NoReturn:
    if not table.has_header:
        raise InputError(
            f"{table.name} has no header. Say what its {len(table.header)} columns hold by their numbers, as in "
            f"{flag('column', {'id': 1, 'exposure': 2, 'pd': 3})}."
        )
    raise InputError(
        f"{table.name} has no column for exposure (market value) or par. "
        f"Name one with {flag('column', {'exposure': 'HEADER'})}. "
        f"Its columns are {listing(map(table.column_name, range(len(table.header))), 15)}."
    )


def _locate(own: Column, sources: dict[str, list[Column]], position: int, field: str) -> str:
    """The cell that gave a position's field, else its blank cell, else its row."""
    present = [column for column in sources.get(field, ()) if column.rows[position] >= 0]
    if present:
        column = min(present, key=lambda column: is_missing(column.cells[position]))
        return column.table.locate(column.rows[position], column.index)
    absent = f" (not matched in {sources[field][-1].table.name})" if sources.get(field) else ""
    return own.table.locate(own.rows[position]) + absent


def _columns_used(fields: Fields) -> str:
    def shown(column: Column) -> str:
        is_own = column.table is fields.columns[0].table
        return column.table.column_name(column.index) + ("" if is_own else f" of {column.table.name}")

    parts = []
    for name, sources in fields.sources.items():
        if places := [shown(column) for column in sources if name in column.fields]:
            how = fields.readings.get(name)
            parts.append(f"{name} = {', then '.join(places)}" + (f" ({how})" if how else ""))
    parts += [f"{name} = {shown(column)}" for name, column in fields.described.items()]
    return f"Columns: {listing(parts, 30)}."
