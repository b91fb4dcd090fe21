"""Users' numbers as checked arrays, with pandas labels matched to the positions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError


@dataclass(frozen=True)
class Axis:
    """The positions, or the rows of a constraint: how many, their labels if any, and whose labels those are."""

    count: int
    labels: tuple[str, ...] | None = None
    whose: str = "the scenarios' ids"
    noun: str = "positions"

    @classmethod
    def of_rows(cls, name: str, matrix: Any, count: int) -> "Axis":
        is_labelled = isinstance(matrix, pd.DataFrame) and not _only_counts(matrix.index)
        return cls(count, tuple(map(str, matrix.index)) if is_labelled else None, f"the rows of {name}")

    def order(self, name: str, index: Any) -> Integers | None:
        """Where each label stands in `index`. None if that is its own place, or either side has no labels."""
        if self.labels is None or index is None or (given := tuple(map(str, index))) == self.labels:
            return None
        place = {label: number for number, label in enumerate(given)}
        known = set(self.labels)
        if place.keys() == known and len(given) == len(known) == self.count:
            return np.array([place[label] for label in self.labels])
        if _only_counts(index):
            return None
        faults = {
            "lacks": [label for label in self.labels if label not in place],
            "has the unknown": [label for label in place if label not in known],
            "repeats": list(dict.fromkeys(label for number, label in enumerate(given) if place[label] != number)),
        }
        found = " and ".join(f"{verb} {listing(labels)}" for verb, labels in faults.items() if labels)
        raise InputError(
            f"{name} is matched to {self.whose} by label, and {found or 'those are repeated'}. Give each label once, "
            "or a plain array in their order."
        )

    def vector(self, name: str, value: Any, *, allowed: float = 0.0) -> Floats:
        """One number or one for each label, as an array. Each is finite, or else the infinity `allowed`."""
        if isinstance(value, pd.DataFrame) and 1 in value.shape:
            value = value.iloc[0] if value.shape[1] == self.count else value.iloc[:, 0]
        if isinstance(value, pd.Series) and (order := self.order(name, value.index)) is not None:
            value = value.iloc[order]
        try:
            values = np.array(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers: {error}") from error
        if values.ndim == 0:
            values = np.full(self.count, values)
        if values.shape != (self.count,):
            raise InputError(f"{name} has shape {values.shape}. Give one number, or a list of {self.count:,}.")
        wrong = np.flatnonzero(~np.isfinite(values) & (values != allowed))
        if wrong.size:
            remedy = f", or {allowed} for no limit" if allowed else ""
            raise InputError(f"{name}[{_place(value, wrong[0])}] is {values[wrong[0]]}. Give a finite number{remedy}.")
        return values

    def sizes(self, name: str, value: Any) -> Floats:
        """A `vector` with nothing below zero."""
        values = self.vector(name, value)
        if values.min() < 0:
            place = repr(self.labels[values.argmin()]) if self.labels and hasattr(value, "iloc") else values.argmin()
            raise InputError(f"{name}[{place}] is {values.min():g}. Give a number of at least 0.")
        return values

    def sides(self, name: str, lower: Any, upper: Any) -> tuple[Floats, Floats]:
        return (
            self.vector(f"{name}.lower", -np.inf if lower is None else lower, allowed=-np.inf),
            self.vector(f"{name}.upper", np.inf if upper is None else upper, allowed=np.inf),
        )

    def matrix(self, name: str, value: Any) -> sparse.csr_array:
        """Rows with a column for each label."""
        value = pd.Series(value) if isinstance(value, Mapping) else value
        order = self.order(name, value.axes[-1] if isinstance(value, pd.Series | pd.DataFrame) else None)
        try:
            cells = value.reshape(1, -1) if sparse.issparse(value) and value.ndim == 1 else value
            cells = cells if sparse.issparse(cells) else np.atleast_2d(np.asarray(cells, dtype=float))
            matrix = sparse.csr_array(cells, dtype=float, copy=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers, rows × {self.noun}: {error}") from error
        if matrix.shape[1] != self.count:
            raise InputError(
                f"{name} has shape {matrix.shape}. Give a column for each of the {self.count:,} {self.noun}."
            )
        if not np.isfinite(matrix.data).all():
            cells = matrix.tocoo()
            first = np.argmin(np.isfinite(cells.data))
            raise InputError(
                f"{name}[{cells.row[first]}, {cells.col[first]}] is {cells.data[first]}. Give a finite number."
            )
        matrix = matrix if order is None else matrix[:, order]
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def power_of_two(value: Any) -> Any:
    """The nearest one. Scaling by these is exact, so a variable at its bound comes back as that very number."""
    return 2.0 ** np.round(np.log2(value))


def _only_counts(index: Any) -> bool:
    """Whether this is the index that pandas gives to data without labels."""
    return isinstance(index, pd.Index) and index.equals(pd.RangeIndex(len(index)))


def _place(value: Any, number: Any) -> str:
    return repr(str(value.index[number])) if isinstance(value, pd.Series) else str(number)
