"""The scenarios × positions matrix behind its three block operations: L·x, Lᵀ·w and picking rows.

Everything that works on many scenarios goes through these, so the matrix may be dense, sparse, on disk or on workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from cvar_opt.arrays import Floats, Integers
from cvar_opt.kernels.compile import vector_kernel
from cvar_opt.threads import map_blocks

Block = Floats | sparse.csr_array
Value = TypeVar("Value")

# Stored cells in one thread's share of a pass: about half a millisecond of work.
_BLOCK_CELLS = 1 << 20
# Cells, zeros included, that `row_chunks` takes at once.
_CHUNK_CELLS = 1 << 22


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


def row_chunks(matrix: LossMatrix, index: Integers) -> Iterator[tuple[Integers, Block]]:
    """The scenarios at `index` in pieces of bounded size: each piece's part of `index`, and its rows."""
    size = max(_CHUNK_CELLS // matrix.shape[1], 1)
    for first in range(0, len(index), size):
        yield index[first : first + size], matrix.rows(index[first : first + size])


def unsigned(index: Integers) -> Integers:
    """The same indices in a type that spares a kernel the test for negative ones."""
    return index.view(f"u{index.itemsize}")


@vector_kernel
def _sparse_times(starts: Integers, columns: Integers, cells: Floats, holdings: Floats, losses: Floats) -> None:
    for row in range(len(losses)):
        total = 0.0
        for k in range(starts[row], starts[row + 1]):
            total += cells[k] * holdings[columns[k]]
        losses[row] = total


@vector_kernel
def _sparse_sums(starts: Integers, columns: Integers, cells: Floats, weights: Floats, sums: Floats) -> None:
    for row in range(len(weights)):
        weight = weights[row]
        if weight != 0:
            for k in range(starts[row], starts[row + 1]):
                sums[columns[k]] += weight * cells[k]


@vector_kernel
def _dense_times(cells: Floats, holdings: Floats, losses: Floats) -> None:
    for row in range(len(losses)):
        total = 0.0
        for column in range(len(holdings)):
            total += cells[row, column] * holdings[column]
        losses[row] = total


@vector_kernel
def _dense_sums(cells: Floats, weights: Floats, sums: Floats) -> None:
    for row in range(len(weights)):
        weight = weights[row]
        if weight != 0:
            for column in range(len(sums)):
                sums[column] += weight * cells[row, column]


class MemoryMatrix(LossMatrix):
    """A dense or CSR matrix of float64 held in memory, as `array`. Lᵀ·w skips the scenarios of zero weight."""

    def __init__(self, array: Block) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1])
        blocks = min(-(-array.size // _BLOCK_CELLS), self.shape[0]) or 1
        self._blocks = list(pairwise(self.shape[0] * block // blocks for block in range(blocks + 1)))

    def times(self, holdings: Floats) -> Floats:
        holdings, losses = _operand(holdings, self.shape[1]), np.empty(self.shape[0])
        multiply = _dense_times if isinstance(self.array, np.ndarray) else _sparse_times

        def fill(block: tuple[int, int]) -> None:
            multiply(*self._cells(*block), holdings, losses[block[0] : block[1]])

        list(self._over_blocks(fill))
        return losses

    def weighted_sums(self, weights: Floats) -> Floats:
        weights = _operand(weights, self.shape[0])
        add = _dense_sums if isinstance(self.array, np.ndarray) else _sparse_sums

        def block_sums(block: tuple[int, int]) -> Floats:
            sums = np.zeros(self.shape[1])
            add(*self._cells(*block), weights[block[0] : block[1]], sums)
            return sums

        return sum(self._over_blocks(block_sums), np.zeros(self.shape[1]))

    def rows(self, index: Integers) -> Block:
        return self.array[index]

    def _cells(self, first: int, end: int) -> tuple[np.ndarray, ...]:
        if isinstance(self.array, np.ndarray):
            return (self.array[first:end],)
        return unsigned(self.array.indptr[first : end + 1]), unsigned(self.array.indices), self.array.data

    def _over_blocks(self, work: Callable[[tuple[int, int]], Value]) -> Iterator[Value]:
        return map(work, self._blocks) if len(self._blocks) == 1 else map_blocks(work, self._blocks)


def _operand(values: Floats, length: int) -> Floats:
    # Kernels check no bounds.
    if np.shape(values) != (length,):
        raise ValueError(f"Expected shape ({length},), not {np.shape(values)}.")
    return np.require(values, float, ["C", "W", "E"])
