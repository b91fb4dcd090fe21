"""The scenarios × positions matrix behind its three block operations: L·x, Lᵀ·w and picking rows.

Everything that works on many scenarios goes through these, so the matrix may be dense, sparse, on disk or on workers.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Floats, Integers

Block = Floats | sparse.csr_array


class LossMatrix(ABC):
    """Losses in money per unit of each holding, positive for a loss."""

    shape: tuple[int, int]

    @abstractmethod
    def times(self, holdings: Floats) -> Floats:
        """L·x: shape (positions,) gives (scenarios,)."""

    @abstractmethod
    def weighted_sums(self, weights: Floats) -> Floats:
        """Lᵀ·w: shape (scenarios,) gives (positions,)."""

    @abstractmethod
    def rows(self, index: Integers) -> Block:
        """The scenarios at `index`, in that order, in memory."""


class MemoryMatrix(LossMatrix):
    """A dense or CSR matrix of float64 held in memory, as `array`."""

    def __init__(self, array: Block) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1])

    def times(self, holdings: Floats) -> Floats:
        return np.asarray(self.array @ holdings)

    def weighted_sums(self, weights: Floats) -> Floats:
        return np.asarray(self.array.T @ weights)

    def rows(self, index: Integers) -> Block:
        return self.array[index]
