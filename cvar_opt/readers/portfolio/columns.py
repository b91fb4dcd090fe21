"""A column of the portfolio or of a side table, seen from the portfolio's rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import label_key, matching_columns, quoted, suggestion
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.tables.numbers import Numbers
from cvar_opt.tables.table import Table


class RowError(InputError):
    """A fault in a cell of `table`. If any `rows` are given, the others can be read without them."""

    table: Table
    rows: Integers


@dataclass(frozen=True, eq=False)
class Column:
    """Column `index` of `table`. Position i reads row `rows[i]`, or nothing where that is -1."""

    table: Table
    index: int
    rows: Integers
    fields: tuple[str, ...] = ()

    @property
    def header(self) -> str:
        return self.table.header[self.index]

    @property
    def label(self) -> str:
        """What a flag calls the column: its header, else its number."""
        return self.header or str(self.table.column_numbers[self.index])

    @property
    def name(self) -> str:
        """For messages: "bonds.csv, column 'PD'"."""
        return f"{self.table.name}, column {self.table.column_name(self.index)}"

    @cached_property
    def cells(self) -> np.ndarray:
        """Each position's text, "" where it has no row."""
        return np.where(self.rows >= 0, self.table.cells[self.rows, self.index], "")

    def of_positions(self, values: Floats) -> Floats:
        """One value per position from one per row of the table, NaN where a position has no row."""
        return np.where(self.rows >= 0, values[self.rows], np.nan)

    def keep(self, positions: np.ndarray) -> "Column":
        """The column for some of the positions."""
        return replace(self, rows=self.rows[positions])

    def refuse(self, row: int, problem: str, alone: Integers | None = None) -> NoReturn:
        """Stop at a row of the table, quoting its cell before `problem`, which may lie in the rows `alone`."""
        error = RowError(
            f"{self.table.locate(row, self.index)}: {quoted(self.table.cells[row, self.index])} {problem}."
        )
        error.table, error.rows = self.table, np.array([], int) if alone is None else alone
        raise error

    def parse(self) -> Numbers:
        """Every row of the table as numbers. Only the faults of rows that a position reads are errors."""
        numbers = self.table.parse(self.index)
        if numbers.faults and (faulty := np.intersect1d(list(numbers.faults), self.rows)).size:
            self.refuse(faulty[0], numbers.faults[faulty[0]], faulty)
        return numbers

    def figures(self, wanted: Flags) -> Floats:
        """The figure as written of each `wanted` position, and NaN for the others, whatever their cells hold."""
        part = replace(self, rows=np.where(wanted, self.rows, -1))
        return part.of_positions(part.parse().written)


def columns_of(table: Table, fields: dict[str, int], rows: Integers) -> list[Column]:
    """Every column of a table, each knowing the fields that it holds."""
    return [
        Column(table, index, rows, tuple(field for field, column in fields.items() if column == index))
        for index in range(len(table.header))
    ]


def named(columns: list[Column], label: str, flag: str) -> list[Column]:
    """The columns with this header or, failing that, this field; or the portfolio's column of this number."""
    first = columns[0].table
    for found in (
        [columns[at] for at in matching_columns(label, [column.header for column in columns])],
        [column for column in columns if label_key(label) in map(label_key, column.fields)],
        [column for column in columns if column.table is first and str(first.column_numbers[column.index]) == label],
    ):
        if found:
            return found
    names = [column.header for column in columns if column.header]
    choices = f"The columns are {listing(map(quoted, names), 15)}." if names else "Give the column's number."
    raise InputError(f"{flag}: {first.name} has no column {quoted(label)}.{suggestion(label, names)} {choices}")


def merged_cells(columns: list[Column]) -> np.ndarray:
    """Each position's text from the first of these columns that has any."""
    cells = columns[0].cells
    for column in columns[1:]:
        cells = np.where(cells == "", column.cells, cells)
    return cells
