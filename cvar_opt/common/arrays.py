"""Names for the array types that appear in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def sums_by(labels: Integers, values: Floats, count: int = 0) -> Floats:
    """The sum of the values under each label from 0, for at least `count` labels."""
    return np.bincount(labels, values, count).astype(float, copy=False)
