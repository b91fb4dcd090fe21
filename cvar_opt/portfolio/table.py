"""A table of positions: its cells by field, where each came from, and the obligors that its rows belong to."""

import copy
import datetime
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.journal import assumption
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.labels import as_labels, in_order
from cvar_opt.spelling import flag

Locate = Callable[[int, str], str]


class PositionTable:
    """The unchecked cells of a `Portfolio`, which describes and sets the attributes."""

    table: pd.DataFrame
    headers: dict[str, str]
    outliers: dict[str, str]
    as_of: datetime.date | None
    horizon = 1.0
    notes = Notes()
    _assumed: dict[str, Flags]
    _locate: Locate | None

    def __len__(self) -> int:
        return len(self.table)

    def _set_table(self, table: pd.DataFrame) -> None:
        self.table = table
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def with_table(self, table: pd.DataFrame, notes: Notes | None = None) -> Self:
        """The same positions, in the same order, with the unchecked figures of `table`, and more `notes`."""
        other = copy.copy(self)
        other._set_table(table)
        other.notes = self.notes + (notes or Notes())
        return other

    def with_columns(self, columns: Mapping[str, np.ndarray | None], notes: Notes) -> Self:
        """A copy with these unchecked columns (positions,) as if the user's, and without those that are None."""
        table = self.table.assign(**{name: cells for name, cells in columns.items() if cells is not None})
        other = self.with_table(table.drop(columns=[name for name in columns if columns[name] is None]), notes)
        other._assumed = {field: rows for field, rows in self._assumed.items() if columns.get(field) is None}
        return other

    @cached_property
    def ids(self) -> tuple[str, ...]:
        """The positions' ids, in order."""
        return tuple(self.table["id"].tolist())

    def locate(self, row: int, field: str) -> str:
        """Where a cell came from, to open a message with: "bonds.csv, row 4, column 'PD'"."""
        return self._locate(row, field) if self._locate else f"position {self.ids[row]!r}, column {field!r}"

    def refuse(self, wrong: Flags, field: str, problem: str | Callable[[int], str]) -> None:
        """An error at the first position that is `wrong`, if any. `problem` is the text, or makes it from the row."""
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(f"{self.locate(row, field)}: {problem if isinstance(problem, str) else problem(row)}")

    def has(self, field: str) -> bool:
        """Whether any position has a value in this field or kept column."""
        field = self.headers.get(field, field)
        return field in self.table and bool(self.table[field].notna().any())

    def labels(self, field: str) -> np.ndarray:
        """A field or kept column, such as `name` or `sector`, as text, shape (positions,); "" where blank."""
        return as_labels(self.table.get(self.headers.get(field, field)), len(self))

    def numbers(self, field: str) -> Floats:
        """A field or kept column as floats, shape (positions,), NaN where blank or absent."""
        field = self.headers.get(field, field)
        if field not in self.table:
            return np.full(len(self), np.nan)
        column = self.table[field]
        if pd.api.types.is_datetime64_any_dtype(column):
            raise InputError(f"{self.locate(0, field)}: this column holds dates. Use a column of numbers here.")
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
        is_text = np.isnan(values) & column.notna().to_numpy()
        self.refuse(is_text, field, lambda row: f"{column.iloc[row]!r} is not a number. Write one there.")
        return values

    def suffixes(self, prefix: str) -> tuple[str, ...]:
        """What follows `prefix` in the column names, in order: "loading_" gives the factors' names."""
        return tuple(name.removeprefix(prefix) for name in self.table.columns if name.startswith(prefix))

    def is_assumed(self, field: str) -> Flags:
        """The positions whose `field` was assumed or implied, not read from the user's files, shape (positions,)."""
        return self._assumed.get(field, np.zeros(len(self), bool))

    def assumption(self, rows: Flags, point: str, detail: str = "") -> Notes:
        """The assumption `point` with the ids of `rows` (positions,), or nothing if there are none."""
        return assumption(point, self.table["id"][rows], detail=detail) if rows.any() else Notes()

    def doubt(self, rows: Flags, reason: str) -> None:
        """Make `rows` (positions,) `outliers`, for a `reason` such as "it has matured". Copies are not changed."""
        added = [id_ for id_ in self.table["id"][rows] if id_ not in self.outliers]
        self.outliers = self.outliers | dict.fromkeys(added, reason)

    @cached_property
    def obligor_index(self) -> Integers:
        """Each position's place in `obligors`, shape (positions,)."""
        return pd.factorize(self.table.get("obligor", self.table["id"]))[0]

    @cached_property
    def obligors(self) -> tuple[str, ...]:
        """The obligors' names in order of appearance. A position with none is its own obligor."""
        return tuple(self.table.get("obligor", self.table["id"]).unique().tolist())

    def obligors_of(self, rows: Flags) -> Flags:
        """The obligors (obligors,) that have a position among `rows` (positions,)."""
        return np.bincount(self.obligor_index, rows, len(self.obligors)) > 0

    def of_same_obligor(self, rows: Flags) -> Flags:
        """The positions whose obligor has one of `rows`, both of shape (positions,)."""
        return self.obligors_of(rows)[self.obligor_index]

    def first_of_obligors(self, values: np.ndarray, rows: Flags, blank: object) -> np.ndarray:
        """Each obligor's first of `values` (positions,) among `rows`, or `blank` if it has none: (obligors,)."""
        firsts = np.full(len(self.obligors), blank, values.dtype if values.dtype == object else float)
        firsts[self.obligor_index[rows][::-1]] = values[rows][::-1]
        return firsts

    def per_obligor(self, values: Floats, field: str) -> Floats:
        """One value per obligor from one per position, NaN skipped; an error if an obligor's positions disagree."""
        values = in_order(values, self.ids)
        known = ~np.isnan(values)
        shared = self.first_of_obligors(values, known, np.nan)
        earlier = shared[self.obligor_index]

        def problem(row: int) -> str:
            rules = " or ".join(flag("obligor-pd", rule) for rule in ("highest", "mean"))
            choice = f", or settle it with {rules}" if field == "pd" else ""
            return self.disagreement(row, field, f"{values[row]:g}", f"{earlier[row]:g}", "default", choice)

        self.refuse(known & ~np.isclose(values, earlier, rtol=1e-9, atol=0), field, problem)
        return shared

    def disagreement(self, row: int, field: str, here: str, earlier: str, verb: str, choice: str = "") -> str:
        """The message for a position whose `field` is not that of its obligor's earlier rows."""
        parting = f" If they are not one issuer, give {flag('column', {'obligor': '@row'})}."
        return (
            f"obligor {quoted(self.obligors[self.obligor_index[row]])} has {field} {here} here and {earlier} in an "
            f"earlier row. Its positions {verb} together, so give them one {field}{choice}."
            f"{parting if self.is_assumed('obligor')[row] else ''}"
        )
