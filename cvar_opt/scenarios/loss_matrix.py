"""The scenarios × positions matrix behind its three block operations: L·x, Lᵀ·w and picking rows.

Everything that works on many scenarios goes through these, so the matrix may be dense, sparse, on disk or on workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.sizes import CHUNK_CELLS
from cvar_opt.compute.compile import kernel, vector_kernel
from cvar_opt.compute.memory import require_memory
from cvar_opt.compute.prefetch import prefetch
from cvar_opt.compute.threads import map_blocks
from cvar_opt.scenarios.packed import Packed, packed, stack_packed

Block: TypeAlias = Floats | sparse.csr_array
Kept: TypeAlias = Block | Packed

# Stored cells in one thread's share of a pass: about half a millisecond of work.
_BLOCK_CELLS = 1 << 20
# The processor cannot foresee which rows a sum skips, so it is asked for them this many ahead (benchmark: credit).
_ROWS_AHEAD = 6
_CELLS_IN_CACHE_LINE = 8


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

    def whole(self) -> Block:
        """All scenarios as one array. Jobs never ask for it, since it need not fit in memory."""
        return self.rows(np.arange(self.shape[0]))

    def picked_sums(self, picker: sparse.csc_array) -> Floats:
        """`weighted_sums` of each row of `picker` (sums, scenarios): shape (sums, positions)."""
        by_row = picker.tocsr()
        sums = np.zeros((picker.shape[0], self.shape[1]))
        for row, (first, end) in enumerate(pairwise(by_row.indptr)):
            if end > first:
                weights = np.zeros(self.shape[0])
                weights[by_row.indices[first:end]] = by_row.data[first:end]
                sums[row] = self.weighted_sums(weights)
        return sums

    def products(self, loss_map: sparse.csr_array) -> Iterator[Kept]:
        """L·`loss_map`, in blocks of rows from the first to the last."""
        for _, rows in row_chunks(self, np.arange(self.shape[0])):
            block = rows @ loss_map
            if sparse.issparse(block):
                block.sort_indices()
            yield np.ascontiguousarray(block) if isinstance(block, np.ndarray) else block

    def product(self, loss_map: sparse.csr_array) -> Kept:
        """`products`, joined."""
        return stack_kept(list(self.products(loss_map)) or [sparse.csr_array((0, loss_map.shape[1]))])

    def _require_whole(self, size: int) -> None:
        remedy = "Pass the ScenarioSet itself to optimize, risk or solve, which work on it block by block."
        require_memory(size, f"One array of all {self.shape[0]:,} scenarios", remedy)

    def factored(self) -> "tuple[LossMatrix, sparse.csr_array | None]":
        """Outcomes (scenarios × k) and a map (k × positions) whose product this is; or itself and None."""
        return self, None


def block_arrays(block: Kept) -> tuple[np.ndarray, ...]:
    """The arrays that a block consists of."""
    if isinstance(block, Packed):
        return block.full, block.places, block.ones, block.cells, block.columns, block.counts
    return (block,) if isinstance(block, np.ndarray) else (block.data, block.indices, block.indptr)


def block_of(arrays: Sequence[np.ndarray], shape: tuple[int, int]) -> Kept:
    """The block that has these `block_arrays`, which may have been flattened."""
    if len(arrays) == 1:
        return arrays[0].reshape(shape)
    if len(arrays) == 3:
        return sparse.csr_array(tuple(arrays), shape=shape)
    full, places, ones, cells, columns, counts = arrays
    return Packed(full.reshape(shape[0], len(places)), places, ones, cells, columns, counts.reshape(-1, 2), shape[1])


def block_bytes(block: Kept) -> int:
    return sum(array.nbytes for array in block_arrays(block))


def sparse_bytes(stored: int) -> int:
    """What a sparse block of so many `stored` cells takes: a double and a 32-bit column for each."""
    return 12 * stored


def stack(blocks: Sequence[Block]) -> Block:
    """Blocks of rows, one under the other, taken one at a time. A mix of dense and sparse gives the smaller form."""
    if len(blocks) == 1:
        return blocks[0]
    forms = [(block.shape[0], block.size, isinstance(block, np.ndarray)) for block in blocks]
    rows, stored, dense_blocks = (sum(column) for column in zip(*forms, strict=True))
    shape = (rows, blocks[0].shape[1])
    edges = pairwise(np.cumsum([0, *(form[0] for form in forms)]))
    if dense_blocks and sparse_bytes(stored) >= 8 * shape[0] * shape[1]:
        matrix = np.empty(shape)
        for block, (top, end) in zip(blocks, edges, strict=True):
            matrix[top:end] = block if isinstance(block, np.ndarray) else block.toarray()
        return matrix
    index_type = np.int32 if max(stored, *shape) < 2**31 else np.int64
    cells = np.empty(stored)
    columns = np.empty(stored, index_type)
    starts = np.zeros(rows + 1, index_type)
    for block, (top, end) in zip(blocks, edges, strict=True):
        part = sparse.csr_array(block) if isinstance(block, np.ndarray) else block
        first = int(starts[top])
        cells[first : first + part.nnz] = part.data
        columns[first : first + part.nnz] = part.indices
        starts[top + 1 : end + 1] = part.indptr[1:].astype(index_type) + first
    return sparse.csr_array((cells[: starts[-1]], columns[: starts[-1]], starts), shape=shape)


def stack_kept(blocks: Sequence[Kept]) -> Kept:
    """`stack`, also of blocks that are all packed alike."""
    packs = [block for block in blocks if isinstance(block, Packed)]
    return stack(blocks) if len(packs) < 2 else stack_packed(packs)


def row_chunks(matrix: LossMatrix, index: Integers) -> Iterator[tuple[Integers, Block]]:
    """The scenarios at `index` in pieces of bounded size: each piece's part of `index`, and its rows."""
    size = max(CHUNK_CELLS // matrix.shape[1], 1)
    for first in range(0, len(index), size):
        yield index[first : first + size], matrix.rows(index[first : first + size])


def unsigned(index: Integers) -> Integers:
    """The same indices in a type that spares a kernel the test for negative ones."""
    return index.view(f"u{index.itemsize}")


# Vectorised, this loop gathers its operands, which is slower than loading them one by one.
@kernel
def _sparse_times(starts: Integers, columns: Integers, cells: Floats, holdings: Floats, losses: Floats) -> None:
    for row in range(len(losses)):
        # Two sums side by side, as each addition would otherwise wait for the last.
        even = odd = 0.0
        k = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        while k + np.uint64(1) < end:
            even += cells[k] * holdings[columns[k]]
            odd += cells[k + np.uint64(1)] * holdings[columns[k + np.uint64(1)]]
            k += np.uint64(2)
        if k < end:
            even += cells[k] * holdings[columns[k]]
        losses[row] = even + odd


@vector_kernel
def _sparse_sums(
    starts: Integers, columns: Integers, cells: Floats, rows: Integers, weights: Floats, sums: Floats
) -> None:
    for place in range(len(rows)):
        row = rows[place]
        later = rows[min(place + _ROWS_AHEAD, len(rows) - 1)]
        if later - row > _ROWS_AHEAD:
            for k in range(starts[later], starts[later + 1], _CELLS_IN_CACHE_LINE):
                prefetch(cells, k)
                prefetch(columns, k)
        weight = weights[row]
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
def _dense_sums(cells: Floats, rows: Integers, weights: Floats, sums: Floats) -> None:
    for place in range(len(rows)):
        row = rows[place]
        weight = weights[row]
        for column in range(len(sums)):
            sums[column] += weight * cells[row, column]


class MemoryMatrix(LossMatrix):
    """A dense or CSR matrix of float64 held in memory, as `array`. Lᵀ·w skips the scenarios of zero weight."""

    def __init__(self, array: Block) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1])
        # An even number, or one core of two would wait for the other's last block.
        pairs = -(-array.size // (2 * _BLOCK_CELLS))
        blocks = min(2 * pairs, self.shape[0]) if array.size > _BLOCK_CELLS else 1
        self._blocks = list(pairwise(self.shape[0] * block // blocks for block in range(blocks + 1)))

    def times(self, holdings: Floats) -> Floats:
        holdings = checked_operand(holdings, self.shape[1])
        losses = np.empty(self.shape[0])
        multiply: Callable[..., None] = _dense_times if isinstance(self.array, np.ndarray) else _sparse_times

        def fill(block: tuple[int, int]) -> None:
            multiply(*self._cells(*block), holdings, losses[block[0] : block[1]])

        list(map_blocks(fill, self._blocks))
        return losses

    def weighted_sums(self, weights: Floats) -> Floats:
        weights = checked_operand(weights, self.shape[0])
        add: Callable[..., None] = _dense_sums if isinstance(self.array, np.ndarray) else _sparse_sums

        def block_sums(block: tuple[int, int]) -> Floats:
            sums = np.zeros(self.shape[1])
            own = weights[block[0] : block[1]]
            add(*self._cells(*block), np.flatnonzero(own != 0), own, sums)
            return sums

        return sum(map_blocks(block_sums, self._blocks), np.zeros(self.shape[1]))

    def rows(self, index: Integers) -> Block:
        return self.array[index]

    def whole(self) -> Block:
        return self.array

    def is_finite(self) -> bool:
        """Whether every cell is."""
        cells = self.array if isinstance(self.array, np.ndarray) else self.array.data
        parts = np.array_split(cells, len(self._blocks))
        return all(map_blocks(lambda part: np.isfinite(part).all(), parts))

    def _cells(self, first: int, end: int) -> tuple[np.ndarray, ...]:
        if isinstance(self.array, np.ndarray):
            return (self.array[first:end],)
        return unsigned(self.array.indptr[first : end + 1]), unsigned(self.array.indices), self.array.data


class PackedMatrix(LossMatrix):
    """A packed block held in memory. Its sums are taken in double precision."""

    def __init__(self, block: Packed) -> None:
        self._block = block
        self._full = MemoryMatrix(block.full)
        self.shape = block.shape

    def times(self, holdings: Floats) -> Floats:
        losses = self._block.sparse_times(checked_operand(holdings, self.shape[1]))
        return losses + self._full.times(holdings[self._block.places]) if self._block.places.size else losses

    def weighted_sums(self, weights: Floats) -> Floats:
        sums = self._block.sparse_sums(checked_operand(weights, self.shape[0]))
        if self._block.places.size:
            sums[self._block.places] = self._full.weighted_sums(weights)
        return sums

    def rows(self, index: Integers) -> Block:
        return self._block.rows(index)

    def product(self, loss_map: sparse.csr_array) -> Kept:
        return packed(super().product(loss_map), np.zeros(loss_map.shape[1], bool))


def in_memory(block: Kept) -> LossMatrix:
    """The matrix of one block."""
    return PackedMatrix(block) if isinstance(block, Packed) else MemoryMatrix(block)


class ReorderedMatrix(LossMatrix):
    """`matrix[:, order]` without a copy, where `order` is a permutation of the positions."""

    def __init__(self, matrix: LossMatrix, order: Integers) -> None:
        self._matrix = matrix
        self._order = order
        self._inverse = np.argsort(order)
        self.shape = matrix.shape

    def times(self, holdings: Floats) -> Floats:
        return self._matrix.times(checked_operand(holdings, self.shape[1])[self._inverse])

    def weighted_sums(self, weights: Floats) -> Floats:
        return self._matrix.weighted_sums(weights)[self._order]

    def rows(self, index: Integers) -> Block:
        return self._reordered(self._matrix.rows(index))

    def whole(self) -> Block:
        return self._reordered(self._matrix.whole())

    def factored(self) -> tuple[LossMatrix, sparse.csr_array | None]:
        inner, loss_map = self._matrix.factored()
        return (self, None) if loss_map is None else (inner, loss_map[:, self._order])

    def _reordered(self, block: Block) -> Block:
        return block.take(self._order, axis=1) if isinstance(block, np.ndarray) else block[:, self._order]


def checked_operand(values: Floats, length: int) -> Floats:
    """`values` as the kernels take them. Kernels check no bounds."""
    if np.shape(values) != (length,):
        raise ValueError(f"Expected shape ({length},), not {np.shape(values)}.")
    return np.require(values, float, ["C", "W", "E"])
