"""From a holdings file and its side tables to a checked `Portfolio`, with a reconciliation of what was read."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from cvar_opt.common.labels import is_missing
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.portfolio import derived_fields, headers
from cvar_opt.readers.portfolio.columns import Column, columns_of
from cvar_opt.readers.portfolio.doubts import doubts
from cvar_opt.readers.portfolio.field_values import Fields, check_units, kept_columns, read_fields
from cvar_opt.readers.portfolio.filters import Filter, kept_rows
from cvar_opt.readers.portfolio.joins import Join, SideTable, join_all
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.source import Source, exists
from cvar_opt.tables.table import Table, read_table


def read_portfolio(
    source: Source,
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    join: Join | Sequence[Join] = (),
    where: Filter | None = None,
    exclude: Filter | None = None,
    lgd: float | None = None,
    pd_floor: float | None = None,
    obligor_pd: str | None = None,
    decimal: str | None = None,
) -> Portfolio:
    """Read positions from a CSV, xlsx or Parquet file, or a DataFrame. `notes` on the result says how.

    Only a size is required. A model that needs a PD or an LGD says what to supply.

    Args:
        columns: field → header, or the column's number from 1. "@row" numbers the rows as ids, and "@none" leaves a
            field unread. Other fields are found by their usual headers.
        units: field → "fraction", "percent", "bp" or "amount"; for maturity "years", "days", "dmy" or "mdy".
            Otherwise the header or the cells decide.
        join: side tables, each a source or (source, the portfolio's column, its own column).
        where: column → a value or a list of them. Only rows that have one in every such column are kept.
        exclude: the same, for rows to leave out.
        lgd: the LGD, as a fraction, of positions that have none.
        pd_floor: the least PD, as a fraction.
        obligor_pd: "highest" or "mean", to settle an obligor whose bonds have different PDs.
        decimal: "point" or "comma", for files in which 1,234 could mean either.
    """
    _check_options(lgd, pd_floor, obligor_pd)
    choices = {headers.canonical_field(name, "--column"): str(label) for name, label in (columns or {}).items()}
    units = {headers.canonical_field(name, "--unit"): unit for name, unit in (units or {}).items()}
    table = read_table(source, role="portfolio", decimal=decimal)
    sides = [SideTable.read(side, decimal) for side in _listed(join)]
    found, notes = _recognised(table, sides, choices)
    own = columns_of(table, found[0], np.arange(len(table)))
    joined, matches = join_all(own, list(zip(sides, found[1:], strict=True)))
    _check_sized(table, joined)
    check_units(units, joined)
    kept, filter_notes = kept_rows(joined, where or {}, exclude or {})
    ids = next((column.cells for column in joined if "id" in column.fields), np.arange(1, len(table) + 1).astype(str))
    joined = [column.keep(kept) for column in joined]

    fields = read_fields(joined, units, {*choices, *units})
    if "id" not in fields.values:
        fields.values = {"id": pd.Series(ids[kept]), **fields.values}
        fields.assume("The positions' ids are their places in the file, from 1. --column id=HEADER chooses a column.")
    others = kept_columns(joined, fields)
    sources = fields.sources | {name: [column] for name, (column, _) in others.items()}
    locate = partial(_locate, joined[0], sources)
    _derive(fields, locate, units, lgd, pd_floor, obligor_pd)
    sources |= fields.sources

    notes += filter_notes
    for match in matches:
        notes += match.notes(kept, ~derived_fields.is_kind(fields, "cash"))
    notes += Notes(reconciliation=(_columns_used(table, fields),)) + fields.notes + doubts(joined, fields)
    frame = pd.DataFrame(fields.values | {name: values for name, (_, values) in others.items()})
    book = Portfolio(frame, notes=notes, locate=locate, left_out=ids[~kept].tolist())
    book.notes = Notes(reconciliation=(_totals(table, book),)) + book.notes
    return book


def _check_options(lgd: float | None, pd_floor: float | None, obligor_pd: str | None) -> None:
    for flag, value in (("--lgd", lgd), ("--pd-floor", pd_floor)):
        if value is not None and not 0 <= value <= 1:
            hint = f" For {value:g}% write {value / 100:g}." if 1 < value <= 100 else ""
            raise InputError(f"{flag} is {value:g}. Give a fraction from 0 to 1.{hint}")
    if obligor_pd is not None and obligor_pd not in derived_fields.OBLIGOR_PDS:
        raise InputError(f"--obligor-pd is {obligor_pd!r}. Give highest or mean.")


def _listed(join: Join | Sequence[Join]) -> Sequence[Join]:
    if isinstance(join, str | os.PathLike | pd.DataFrame):
        return [join]
    # (table, "issuer", "name") is one join, where a tuple of three files is three.
    is_one = (
        isinstance(join, tuple) and len(join) == 3 and all(isinstance(key, str) and not exists(key) for key in join[1:])
    )
    return [cast(Join, join)] if is_one else join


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


def _derive(
    fields: Fields,
    locate: derived_fields.Locate,
    units: Mapping[str, str],
    lgd: float | None,
    pd_floor: float | None,
    obligor_pd: str | None,
) -> None:
    derived_fields.settle_sizes(fields, locate, "price" in units)
    fields.values.setdefault("exposure", pd.Series(fields.floats("exposure")))
    derived_fields.settle_amounts(fields, locate)
    derived_fields.settle_lgd(fields, locate, lgd)
    derived_fields.check_scales(fields, units)
    derived_fields.settle_pd(fields, pd_floor, obligor_pd)
    derived_fields.settle_premiums(fields)


def _columns_used(table: Table, fields: Fields) -> str:
    parts = []
    for name, sources in fields.sources.items():
        read = [column for column in sources if name in column.fields]
        places = [
            column.table.column_name(column.index) + ("" if column.table is table else f" of {column.table.name}")
            for column in read
        ]
        if places:
            parts.append(
                f"{name} = {', then '.join(places)}" + (f" ({how})" if (how := fields.readings.get(name)) else "")
            )
    return f"Columns: {listing(parts, 30)}."


def _totals(table: Table, book: Portfolio) -> str:
    counts = {"cash": book.is_cash, "cds": book.is_hedge, "to buy": book.exposure == 0}
    kinds = ", ".join(f"{rows.sum():,} {kind}" for kind, rows in counts.items() if rows.any())
    figures = {"exposure": book.total_exposure}
    if "par" in book.table:
        figures["par"] = float((book.reference_par * book.today)[~book.is_hedge].sum())
    if book.is_hedge.any():
        figures["protection"] = float(book.exposure[book.is_hedge].sum())
    figures["PD × LGD loss"] = float(book.expected_default_losses() @ book.today)
    totals = ", ".join(f"{name} {_amount(value)}" for name, value in figures.items() if not np.isnan(value))
    return (
        f"{table.name}: {len(table):,} rows read, {len(book):,} positions{f' ({kinds})' if kinds else ''}, "
        f"{len(book.obligors):,} obligors; {totals}."
    )


def _amount(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.7g}"
