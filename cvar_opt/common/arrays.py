"""Names for the array types that appear in signatures, and small helpers on arrays."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def sums_by(labels: Integers, values: Floats, count: int = 0) -> Floats:
    """The sum of the values under each label from 0, for at least `count` labels."""
    return np.bincount(labels, values, count).astype(float, copy=False)


def like(values: Any, labelled: Any) -> Any:
    """A pandas Series in the order of the rows of `labelled`, where both have the same labels. Else `values` itself."""
    if not (hasattr(values, "reindex") and hasattr(labelled, "reindex")) or values.index.equals(labelled.index):
        return values
    is_alike = values.index.is_unique and set(values.index) == set(labelled.index)
    return values.reindex(labelled.index) if is_alike else values


def of_cells(function: Callable[[str], object], cells: Iterable[str], dtype: type = object) -> np.ndarray:
    """`function` of each cell, called once for a text that recurs. With `bool` it marks the cells that pass."""
    return np.fromiter(map(cache(function), cells), dtype)


def largest(values: Floats, count: int) -> Flags:
    """Up to `count` of the largest values above zero."""
    positive = np.flatnonzero(values > 0)
    chosen = np.zeros(len(values), bool)
    chosen[positive[np.argsort(-values[positive], kind="stable")[:count]]] = True
    return chosen
