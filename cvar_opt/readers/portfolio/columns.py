"""A column of the portfolio or of a side table, seen from the portfolio's rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import is_missing, label_key, matching_columns, quoted, suggestion
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.headers import rank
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

    @property
    def heading(self) -> str:
        return self.table.heading(self.index)

    @property
    def numbers(self) -> Numbers:
        """Every row of the table as numbers, whatever their faults."""
        return self.table.parse(self.index)

    @cached_property
    def cells(self) -> np.ndarray:
        """Each position's text, "" where it has no row."""
        return np.where(self.rows >= 0, self.table.cells[self.rows, self.index], "")

    @property
    def is_faulty(self) -> Flags:
        """The positions whose cell is neither blank nor a number."""
        return np.isin(self.rows, list(self.numbers.faults))

    def of_positions(self, values: Floats) -> Floats:
        """One value per position from one per row of the table, NaN where a position has no row."""
        return np.where(self.rows >= 0, values[self.rows], np.nan)

    def keep(self, positions: np.ndarray) -> "Column":
        """The column for some of the positions."""
        return replace(self, rows=self.rows[positions])

    def refuse(self, row: int, problem: str, alone: Integers | None = None) -> NoReturn:
        """Stop at a row of the table, quoting its cell before `problem`, which may lie in the rows `alone`."""
        cell = self.table.cells[row, self.index]
        error = RowError(f"{self.table.locate(row, self.index)}: {quoted(cell)} {problem}.")
        error.table = self.table
        error.rows = np.array([], int) if alone is None else alone
        raise error

    def refuse_any(self, positions: Flags, problem: str) -> None:
        """Stop at the first of these positions, if there is one. The others can be read without them."""
        if positions.any():
            self.refuse(self.rows[positions][0], problem, self.rows[positions])

    def row_names(self, positions: Flags | Integers) -> list[str]:
        """For messages: "row 4"."""
        return [f"row {number}" for number in self.table.row_numbers[self.rows[positions]]]

    def parse(self) -> Numbers:
        """`numbers`, or an error for a fault in a row that a position reads."""
        if (faulty := self.rows[self.is_faulty]).size:
            self.refuse(faulty.min(), self.numbers.faults[faulty.min()], faulty)
        return self.numbers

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


def holding(columns: list[Column], field: str) -> Column | None:
    """The first column that holds a field."""
    return next((column for column in columns if field in column.fields), None)


def best_column(columns: list[Column], field: str) -> Column | None:
    """The first of the columns with values whose header fits `field` best. Only a name may be another field too."""
    free = [column for column in columns if field == "name" or not set(column.fields) - {"factor"}]
    fits = [(fit, at) for at, column in enumerate(free) if (fit := rank(column.header, field)) is not None]
    return next((free[at] for _, at in sorted(fits) if not all(map(is_missing, free[at].cells))), None)


def named(columns: list[Column], label: str, option: str) -> list[Column]:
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
    raise InputError(f"{option}: {first.name} has no column {quoted(label)}.{suggestion(label, names)} {choices}")


def merged_cells(columns: list[Column]) -> np.ndarray:
    """Each position's text from the first of these columns that has any."""
    cells = columns[0].cells
    for column in columns[1:]:
        cells = np.where(cells == "", column.cells, cells)
    return cells
