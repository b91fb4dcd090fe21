"""A table of positions: its cells by field, where each came from, and the obligors that its rows belong to."""

import copy
import datetime
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import header_key
from cvar_opt.common.notes import Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import DESCRIPTIONS
from cvar_opt.portfolio.labels import as_labels, in_order, with_text_labels
from cvar_opt.spelling import flag

Locate = Callable[[int, str], str]


class PositionTable:
    """The unchecked cells of a `Portfolio`, which describes the arguments."""

    horizon = 1.0

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        locate: Locate | None,
        headers: Mapping[str, str] | None,
        assumed: Mapping[str, Flags] | None,
        outliers: Mapping[str, str] | None,
        as_of: datetime.date | None,
    ) -> None:
        self.table = with_text_labels(table)
        spelled = {header_key(header): header for header in reversed(self.table.columns)}
        self.headers = {field: spelled[key] for field in DESCRIPTIONS if (key := header_key(field)) in spelled}
        self.headers |= headers or {}
        self.outliers = dict(outliers or {})
        self.as_of = as_of
        self.notes = Notes()
        self._assumed = dict(assumed or {})
        self._locate = locate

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

    @cached_property
    def ids(self) -> tuple[str, ...]:
        """The positions' ids, in order."""
        return tuple(self.table["id"].tolist())

    def locate(self, row: int, field: str) -> str:
        """Where a cell came from, to open a message with: "bonds.csv, row 4, column 'PD'"."""
        return self._locate(row, field) if self._locate else f"position {self.ids[row]!r}, column {field!r}"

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
        if is_text.any():
            row = int(np.argmax(is_text))
            raise InputError(f"{self.locate(row, field)}: {column.iloc[row]!r} is not a number. Write one there.")
        return values

    def suffixes(self, prefix: str) -> tuple[str, ...]:
        """What follows `prefix` in the column names, in order: "loading_" gives the factors' names."""
        return tuple(name.removeprefix(prefix) for name in self.table.columns if name.startswith(prefix))

    def is_assumed(self, field: str) -> Flags:
        """The positions whose `field` was assumed or implied, not read from the user's files, shape (positions,)."""
        return self._assumed.get(field, np.zeros(len(self), bool))

    def assumption(self, rows: Flags, point: str, detail: str = "") -> Notes:
        """The assumption `point` with the ids of `rows` (positions,), or nothing if there are none."""
        if not rows.any():
            return Notes()
        return Notes(assumptions=(Note(point, items=self.table["id"][rows], detail=detail),))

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

    def per_obligor(self, values: Floats, field: str) -> Floats:
        """One value per obligor from one per position, NaN skipped; an error if an obligor's positions disagree."""
        values = in_order(values, self.ids)
        known = np.flatnonzero(~np.isnan(values))
        shared = np.full(len(self.obligors), np.nan)
        shared[self.obligor_index[known[::-1]]] = values[known[::-1]]
        differing = known[~np.isclose(values[known], shared[self.obligor_index[known]], rtol=1e-9, atol=0)]
        if differing.size:
            row = int(differing[0])
            obligor = self.obligor_index[row]
            rules = " or ".join(flag("obligor-pd", rule) for rule in ("highest", "mean"))
            choice = f", or settle it with {rules}" if field == "pd" else ""
            raise InputError(
                f"{self.locate(row, field)}: obligor {self.obligors[obligor]!r} has {field} {values[row]:g} here and "
                f"{shared[obligor]:g} in an earlier row. Its positions default together, so give them one {field}"
                f"{choice}.{self.parting_remedy(row)}"
            )
        return shared

    def parting_remedy(self, row: int) -> str:
        """Ends a message about an obligor whose positions disagree, if it was only inferred that they are one."""
        if not self.is_assumed("obligor")[row]:
            return ""
        return f" If they are not one issuer, give {flag('column', {'obligor': '@row'})}."
