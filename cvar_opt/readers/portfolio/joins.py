"""Bringing in side tables by a shared column: rating to PD, bond to issuer, issuer to loadings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from cvar_opt.common.arrays import Flags, Integers, of_cells
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import header_key, label_key, quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LABELS
from cvar_opt.portfolio.ratings import match_rating, rating_key
from cvar_opt.readers.portfolio.columns import Column, columns_of, merged_cells, named
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.headers import label_fields
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.source import TableLike, exists
from cvar_opt.tables.table import Table, read_table

Join: TypeAlias = TableLike | tuple[TableLike, str, str]


@dataclass(frozen=True)
class SideTable:
    """A table to join, with the portfolio's column and its own if the user has named them."""

    table: Table
    keys: tuple[str, str] | None

    @classmethod
    def read(cls, join: Join) -> "SideTable":
        """From a source, a tuple (source, left, right) or the text FILE:LEFT=RIGHT."""
        keys = None
        if isinstance(join, tuple):
            if len(join) != 3:
                raise InputError("A join is a table, or (table, the portfolio's column, the table's column).")
            keys = (str(join[1]), str(join[2]))
            join = join[0]
        elif isinstance(join, str) and not exists(join):
            path, colon, pair = join.rpartition(":")
            if colon and (exists(path) or "=" in pair):
                left, _, right = pair.partition("=")
                join = path
                keys = (left.strip(), (right or left).strip())
        return cls(read_table(join, role="side table"), keys)


@dataclass(frozen=True)
class _Key:
    """The portfolio's columns that hold a key (later ones fill blanks), and the side table's."""

    left: list[Column]
    right: Column

    @cached_property
    def is_rating(self) -> bool:
        """Whether to match by meaning. A table that tells "CRISIL AA" from "ICRA AA" is matched by its spellings."""
        if not any("rating" in column.fields for column in (*self.left, self.right)):
            return False
        marked = {label_key(cell) for cell in set(self.right.cells) if not re.fullmatch(r"[\w+-]*", cell)}
        return len(set(map(rating_key, marked))) == len(marked)

    def normalise(self, cell: str) -> str:
        return rating_key(cell) if self.is_rating else label_key(cell)

    def counterpart(self, cell: str, theirs: set[str]) -> str:
        """The side table's key for a portfolio's cell, which for a rating may be a broader one."""
        broader = match_rating(cell, theirs) if self.is_rating else None
        return broader or self.normalise(cell)

    @property
    def is_unique(self) -> bool:
        keys = [self.normalise(cell) for cell in self.right.cells if cell]
        return len(set(keys)) == len(keys)


@dataclass(frozen=True)
class Match:
    """How one side table met the portfolio: each position's key as written, its row there or -1, and if only nearly."""

    table: Table
    on: str
    keys: np.ndarray
    rows: Integers
    approximate: Flags

    def report(self, journal: Journal, kept: Flags, fields: Fields) -> None:
        """Say how the `kept` positions, which `fields` holds, were matched."""
        rows = self.rows[kept]
        name = self.table.name
        if not any(column.table is self.table for column in fields.columns):
            raise InputError(f"{name} has no column but its key, and so supplies nothing. Leave it out.")
        joined = f"{name}: joined on {self.on}, matching {(rows >= 0).sum():,} of {len(rows):,} positions."
        if spare := [self.table.column_name(column.index) for column in fields.spare if column.table is self.table]:
            joined += f" Kept only for limits and reports: {listing(spare, 8)}."
        journal.reconcile(joined)
        journal.assume(f"{name} gives the broader rating's row to", dict.fromkeys(self.keys[kept & self.approximate]))
        is_lost = (rows < 0) & fields.has_credit
        keys = (quoted(key) if key else "a blank" for key in dict.fromkeys(self.keys[kept][is_lost]))
        journal.warn(f"{name} leaves {is_lost.sum():,} unmatched, as it has no row for", keys)


def join_all(
    columns: list[Column], sides: Sequence[tuple[SideTable, dict[str, int]]], optional: bool
) -> tuple[list[Column], list[Match]]:
    """The portfolio's columns followed by those of the side tables, each joined once its key is there.

    A side table that does not match is an error unless they are `optional`.
    """
    pending = list(sides)
    matches = []
    columns = list(columns)
    while pending:
        failures = []
        for place, (side, fields) in enumerate(pending):
            own = columns_of(side.table, fields, np.arange(len(side.table)))
            try:
                keys = _keys(columns, own, side)
                matches.append(_match(keys, side.table))
            except InputError as error:
                failures.append(error)
                continue
            for column in (column for column in own if all(column is not key.right for key in keys)):
                held = tuple(field for field in column.fields if field != "id")  # Its ids are not the positions'.
                columns.append(Column(side.table, column.index, matches[-1].rows, held))
            del pending[place]
            break
        else:
            if optional:
                break
            raise failures[0]
    return columns, matches


def _keys(columns: list[Column], own: list[Column], side: SideTable) -> list[_Key]:
    if side.keys:
        return [_Key(named(columns, side.keys[0], flag("join")), own[side.table.column(side.keys[1])])]
    shared = [_Key(alike, right) for right in own if (alike := _counterparts(columns, right))]
    if not shared:
        left, right = max(((left, right) for right in own[:3] for left in columns), key=lambda pair: _in_common(*pair))
        if not _in_common(left, right):
            raise InputError(
                f"{side.table.name} matches no row of the portfolio: its first row has "
                f"{listing(map(quoted, side.table.cells[0]))}. Spell the ids, issuers or ratings alike in both, and "
                f"name the two columns with {_join_flag(side.table)}."
            )
        raise InputError(
            f"{side.table.name} shares no column with the portfolio. Name the portfolio's column and its own, "
            f"as in {_join_flag(side.table, left.label, right.label)}."
        )
    shared.sort(key=lambda key: min(map(LABELS.index, _labels(key.right)), default=len(LABELS)))
    if not shared[0].is_unique:
        return shared
    # A table of PDs by rating may number its own rows, and those numbers may happen to be positions' ids.
    for other in (key for key in shared[1:] if key.is_unique):
        rows, other_rows = (_match([key], side.table).rows for key in (shared[0], other))
        if ((rows != other_rows) & (rows >= 0) & (other_rows >= 0)).any():
            flags = [_join_flag(side.table, key.left[0].label, key.right.label) for key in (shared[0], other)]
            raise InputError(
                f"{side.table.name} matches the portfolio in two ways that disagree. Choose with {' or '.join(flags)}."
            )
    return shared[:1]


def _join_flag(table: Table, left: str = "LEFT", right: str = "RIGHT") -> str:
    return flag("join", f"{table.name}:{left}={right}")


def _in_common(left: Column, right: Column) -> int:
    """How many labels two columns share. Figures that a field holds are no labels."""
    if any(field not in LABELS for field in (*left.fields, *right.fields)):
        return 0
    return len(set(map(label_key, set(left.cells))) & set(map(label_key, set(right.cells))) - {""})


def _labels(column: Column) -> tuple[str, ...]:
    """The kinds of label in a side table's column. It can be the key though --column gave the field to another."""
    return tuple(field for field in column.fields if field in LABELS) or label_fields(column.header)


def _counterparts(columns: list[Column], right: Column) -> list[Column]:
    """The portfolio's columns that mean the same as a side table's label column and have a value in common with it."""
    if any(field not in LABELS for field in right.fields) or (not right.header and right.index):
        return []
    # A plain "Name" heads a list of issuers as often as one of bonds.
    fields = {*_labels(right), "obligor"} if header_key(right.header) == "name" else set(_labels(right))
    # The labels of a DataFrame's rows have no header, and may be of any kind. Its row numbers are no labels.
    if not right.header and right.table.has_header and not all(map(is_number, right.cells)):
        fields = {"id", "obligor", "rating"}
    by_header = [column for column in columns if header_key(column.header) == header_key(right.header) != ""]
    by_field = [[column for column in columns if field in column.fields] for field in LABELS if field in fields]
    # The rating that was chosen counts, even if another of the portfolio's ratings has the side table's header.
    for found in filter(None, [*by_field, by_header] if "rating" in fields else [by_header, *by_field]):
        key = _Key(found, right)
        theirs = {key.normalise(cell) for cell in set(right.cells) if cell}
        if any(key.counterpart(cell, theirs) in theirs for cell in set(merged_cells(found))):
            return found
    return []


def _match(keys: list[_Key], table: Table) -> Match:
    written = [merged_cells(key.left) for key in keys]
    theirs = [[key.normalise(cell) for cell in key.right.cells] for key in keys]
    on = " and ".join(table.column_name(key.right.index) for key in keys)
    row_of: dict[tuple[str, ...], int] = {}
    others = [column for column in range(len(table.header)) if all(column != key.right.index for key in keys)]
    for row, label in enumerate(zip(*theirs, strict=True)):
        first = row_of.setdefault(label, row) if all(label) else row
        if first != row and (table.cells[first, others] != table.cells[row, others]).any():
            raise InputError(
                f"{table.locate(row)} has the same {on} as row {table.row_numbers[first]}, but other values. "
                f"Keep one of them, or join on another column with {_join_flag(table)}."
            )
    ours = []
    approximate = np.zeros(len(written[0]), bool)
    for key, cells, known in zip(keys, written, map(set, theirs), strict=True):
        exact = of_cells(key.normalise, cells)
        ours.append(of_cells(partial(key.counterpart, theirs=known), cells) if key.is_rating else exact)
        approximate |= ours[-1] != exact
    rows = np.array([row_of.get(label, -1) for label in zip(*ours, strict=True)])
    if (rows < 0).all():
        raise InputError(
            f"{table.name}: no value of {on} matches the portfolio, which has {listing(map(quoted, written[0][:3]))} "
            f"against {listing(map(quoted, keys[0].right.cells[:3]))}. "
            f"Name the columns with {_join_flag(table)}."
        )
    labels = np.array([" / ".join(parts) for parts in zip(*written, strict=True)], dtype=object)
    return Match(table, on, labels, rows, approximate & (rows >= 0))
