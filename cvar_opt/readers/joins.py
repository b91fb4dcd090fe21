"""Bringing in side tables by a shared column: rating to PD, bond to issuer, issuer to loadings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cvar_opt.arrays import Flags, Integers
from cvar_opt.errors import InputError
from cvar_opt.fields import LABELS
from cvar_opt.notes import Notes, listing
from cvar_opt.readers.columns import Column, columns_of, merged_cells, named
from cvar_opt.readers.ratings import match_rating, rating_key
from cvar_opt.readers.source import Source, exists
from cvar_opt.readers.table import Table, read_table
from cvar_opt.readers.text import header_key, label_key, quoted

Join = Source | tuple[Source, str, str]


@dataclass(frozen=True)
class SideTable:
    """A table to join, with the portfolio's column and its own if the user has named them."""

    table: Table
    keys: tuple[str, str] | None

    @classmethod
    def read(cls, join: Join, decimal: str | None) -> "SideTable":
        """From a source, a tuple (source, left, right) or the text FILE:LEFT=RIGHT."""
        keys = None
        if isinstance(join, tuple):
            join, keys = join[0], (str(join[1]), str(join[2]))
        elif isinstance(join, str) and not exists(join):
            path, colon, pair = join.rpartition(":")
            if colon and (exists(path) or "=" in pair):
                left, _, right = pair.partition("=")
                join, keys = path, (left.strip(), (right or left).strip())
        return cls(read_table(join, role="side table", decimal=decimal), keys)


@dataclass(frozen=True)
class _Key:
    """The portfolio's columns that hold a key (later ones fill blanks), and the side table's."""

    left: list[Column]
    right: Column

    @property
    def is_rating(self) -> bool:
        return any("rating" in column.fields for column in (*self.left, self.right))

    @property
    def normalise(self) -> Callable[[str], str]:
        return rating_key if self.is_rating else label_key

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

    def notes(self, kept: Flags, expected: Flags) -> Notes:
        """What to report of the `kept` positions, of which the `expected` ones should have found a row."""
        rows, keys, name = self.rows[kept], self.keys[kept], self.table.name
        lost = (rows < 0) & expected
        near = dict.fromkeys(keys[self.approximate[kept]])
        unmatched = listing((quoted(key) if key else "a blank" for key in dict.fromkeys(keys[lost])), 10)
        return Notes(
            reconciliation=(
                f"{name}: joined on {self.on}, matching {(rows >= 0).sum():,} of {len(rows):,} positions.",
            ),
            assumptions=(f"{name} lacks {listing(near, 10)}, so the broader rating's row is used.",) if near else (),
            warnings=(f"{name} has no row for {unmatched}: {lost.sum():,} unmatched.",) if lost.any() else (),
        )


def join_all(
    columns: list[Column], sides: Sequence[tuple[SideTable, dict[str, int]]]
) -> tuple[list[Column], list[Match]]:
    """The portfolio's columns followed by those of the side tables, each joined once its key is there."""
    pending, matches, columns = list(sides), [], list(columns)
    while pending:
        failures = []
        for place, (side, fields) in enumerate(pending):
            own = columns_of(side.table, fields, np.arange(len(side.table)))
            try:
                keys = _keys(columns, own, side)
            except InputError as error:
                failures.append(error)
                continue
            matches.append(_match(keys, side.table))
            brought = [column for column in own if all(column is not key.right for key in keys)]
            # A side table's ids are its own, not the positions'.
            columns += [
                Column(side.table, column.index, matches[-1].rows, tuple(f for f in column.fields if f != "id"))
                for column in brought
            ]
            del pending[place]
            break
        else:
            raise failures[0]
    return columns, matches


def _keys(columns: list[Column], own: list[Column], side: SideTable) -> list[_Key]:
    if side.keys:
        return [_Key(named(columns, side.keys[0], "--join"), own[side.table.column(side.keys[1])])]
    shared = [_Key(left, right) for right in own if (left := _counterparts(columns, right))]
    if not shared:
        left, right = max(
            ((left, right) for right in own[:3] for left in columns),
            key=lambda pair: len(set(map(label_key, pair[0].cells)) & set(map(label_key, pair[1].cells)) - {""}),
        )
        names = [column.header or column.table.column_numbers[column.index] for column in (left, right)]
        raise InputError(
            f"{side.table.name} shares no column with the portfolio. Name the portfolio's column and its own, "
            f'as in --join "{side.table.name}:{names[0]}={names[1]}".'
        )
    shared.sort(key=lambda key: min((LABELS.index(field) for field in key.right.fields), default=len(LABELS)))
    return next(([key] for key in shared if key.is_unique), shared)


def _counterparts(columns: list[Column], right: Column) -> list[Column]:
    """The portfolio's columns that mean the same as a side table's label column and have a value in common with it."""
    if any(field not in LABELS for field in right.fields) or not right.header:
        return []
    # A plain "Name" heads a list of issuers as often as one of bonds.
    fields = {*right.fields, "obligor"} if header_key(right.header) == "name" else set(right.fields)
    for found in (
        [column for column in columns if header_key(column.header) == header_key(right.header)],
        *([column for column in columns if field in column.fields] for field in LABELS if field in fields),
    ):
        if found:
            key = _Key(found, right)
            if key.is_rating or (set(map(label_key, merged_cells(found))) - {""}) & set(map(label_key, right.cells)):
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
        if (table.cells[first, others] != table.cells[row, others]).any():
            raise InputError(
                f"{table.locate(row)} has the same {on} as row {table.row_numbers[first]}, but other values. "
                f'Keep one of them, or join on another column with --join "{table.name}:LEFT=RIGHT".'
            )
    ours, approximate = [], np.zeros(len(written[0]), bool)
    for key, cells, known in zip(keys, written, map(set, theirs), strict=True):
        exact = {cell: key.normalise(cell) for cell in set(cells)}
        found = {cell: match_rating(cell, known) or label for cell, label in exact.items()} if key.is_rating else exact
        ours.append([found[cell] for cell in cells])
        approximate |= [found[cell] != exact[cell] for cell in cells]
    rows = np.array([row_of.get(label, -1) for label in zip(*ours, strict=True)])
    if (rows < 0).all():
        raise InputError(
            f"{table.name}: no value of {on} matches the portfolio, which has {listing(map(quoted, written[0][:3]))} "
            f'against {listing(map(quoted, keys[0].right.cells[:3]))}. Name the columns with --join "{table.name}:LEFT=RIGHT".'
        )
    labels = np.array([" / ".join(parts) for parts in zip(*written, strict=True)], dtype=object)
    return Match(table, on, labels, rows, approximate & (rows >= 0))
