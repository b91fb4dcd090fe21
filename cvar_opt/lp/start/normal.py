"""The matrix of the positions in a Newton step: a diagonal plus weighted squares of rows, and its factors L·Lᵀ.

It is kept in small blocks where each row lies within one obligor's positions. Where the rows are scenarios it is kept
whole, over positions or, if many of those lose in proportion, over their summed exposures.

Each form has three methods. `factorise` takes diag(diagonal) + Σ rowsᵀ·diag(weights)·rows over both its lists, whose
sparse rows have sorted indices. `forward` gives L⁻¹·right, for a vector or each column, and `backward` L⁻ᵀ·right.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.compute.compile import kernel, vector_kernel
from cvar_opt.lp.start import dense
from cvar_opt.scenarios.loss_matrix import Block, unsigned

# Identical positions make the matrix singular but for rounding, so its diagonal is raised by this share and amount.
_NUDGE = 1e-12
_LEAST_PIVOT = 1e-14


class Mixed(NamedTuple):
    """The matrix `narrow` + `left` @ `right`: sparse rows, and a few outcomes that touch most positions."""

    narrow: sparse.csr_array
    left: Floats
    right: Floats

    def __matmul__(self, x: Floats) -> Floats:
        return self.narrow @ x + self.left @ (self.right @ x)

    @property
    def T(self) -> "Mixed":
        return Mixed(self.narrow.T, self.right.T, self.left.T)


Squares = Sequence[tuple[Block | Mixed, Floats]]


class WholeNormal:
    """Any rows."""

    def factorise(self, diagonal: Floats, limits: Squares, scenarios: Squares) -> None:
        size = len(diagonal)
        matrix = np.zeros((size, size))
        for rows, weights in (*limits, *scenarios):
            if isinstance(rows, Mixed):
                weighted = weights[:, None] * rows.left
                half = rows.narrow.T @ weighted + rows.right.T @ (rows.left.T @ weighted) / 2
                matrix += np.hstack([half, rows.right.T]) @ np.vstack([rows.right, half.T])
                rows = rows.narrow
            if isinstance(rows, np.ndarray):
                dense.add_gram(matrix, rows * np.sqrt(weights)[:, None])
            else:
                _add_squares(*_arrays(rows), weights, np.arange(size) * size, matrix.ravel())
        matrix.flat[:: size + 1] = matrix.diagonal() * (1 + _NUDGE) + diagonal + _LEAST_PIVOT
        self._factor = dense.cholesky(matrix)

    def forward(self, right: Floats) -> Floats:
        return dense.forward(self._factor, right)

    def backward(self, right: Floats) -> Floats:
        return dense.backward(self._factor, right)


class BlockNormal:
    """Rows that each lie within a block of neighbouring positions. `firsts` has the start of each position's block."""

    def __init__(self, firsts: Integers) -> None:
        places = np.arange(len(firsts))
        ends = np.cumsum(places - firsts + 1)
        # Cell (i, j) of the lower triangle is stored at origins[i] + j.
        self._firsts = firsts
        self._origins = ends - 1 - places
        self._diagonal = ends - 1

    def factorise(self, diagonal: Floats, limits: Squares, scenarios: Squares) -> None:
        self._cells = cells = np.zeros(self._diagonal[-1] + 1)
        for rows, weights in (*limits, *scenarios):
            _add_squares(*_arrays(rows), weights, self._origins, cells)
        cells[self._diagonal] = cells[self._diagonal] * (1 + _NUDGE) + diagonal + _LEAST_PIVOT
        _factorise(cells, self._origins, self._firsts)

    def forward(self, right: Floats) -> Floats:
        solved = right.copy()
        _forward(self._cells, self._origins, self._firsts, solved.reshape(len(solved), -1))
        return solved

    def backward(self, right: Floats) -> Floats:
        solved = right.copy()
        _backward(self._cells, self._origins, self._firsts, solved)
        return solved


class ExposureNormal:
    """Scenarios on exposures, each of which is the sum of `sizes` × x over one block, and limits within the blocks.

    The limits are factorised block by block. A reflection then turns each block so that its first coordinate is the
    exposure. The scenarios touch only those coordinates, so the dense factor has one row for each block.
    """

    def __init__(self, firsts: Integers, sizes: Floats) -> None:
        self._blocks = BlockNormal(firsts)
        self._whole = WholeNormal()
        self._sizes = sizes
        self._starts, self._block_of = np.unique(firsts, return_inverse=True)

    def factorise(self, diagonal: Floats, limits: Squares, scenarios: Squares) -> None:
        self._blocks.factorise(diagonal, limits, [])
        mirror = self._blocks.forward(self._sizes)
        starts = self._starts
        self._lengths = -np.copysign(np.sqrt(np.add.reduceat(mirror**2, starts)), mirror[starts])
        mirror[starts] -= self._lengths
        mirror /= np.sqrt(-self._lengths * mirror[starts])[self._block_of]
        self._mirror = mirror
        self._whole.factorise(self._lengths**-2, [], scenarios)

    def _reflected(self, values: Floats) -> Floats:
        mirror = self._mirror if values.ndim == 1 else self._mirror[:, None]
        return values - mirror * np.add.reduceat(mirror * values, self._starts)[self._block_of]

    def forward(self, right: Floats) -> Floats:
        turned = self._reflected(self._blocks.forward(right))
        turned[self._starts] = self._whole.forward((turned[self._starts].T / self._lengths).T)
        return turned

    def backward(self, right: Floats) -> Floats:
        turned = right.copy()
        turned[self._starts] = self._whole.backward(right[self._starts]) / self._lengths
        return self._blocks.backward(self._reflected(turned))


def join_blocks(rows: sparse.csr_array, blocks: Integers, largest: int) -> Flags:
    """Join the `blocks` (a label for each position) that each row touches, unless that makes one above `largest`.

    Returns which rows now lie within a block. `blocks` starts as 0, 1, 2, and so on, and is changed in place.
    """
    is_within = np.zeros(rows.shape[0], bool)
    _join(rows.indptr.astype(int), rows.indices.astype(int), blocks, np.bincount(blocks), largest, is_within)
    return is_within


def _arrays(rows: sparse.csr_array) -> tuple[Integers, Integers, Floats]:
    """In one type, so that the kernel is compiled once."""
    return (
        unsigned(rows.indptr.astype(np.int32, copy=False)),
        unsigned(rows.indices.astype(np.int32, copy=False)),
        rows.data,
    )


@kernel
def _join(starts: Integers, columns: Integers, blocks: Integers, sizes: Integers, largest: int, within: Flags) -> None:
    seen_by = np.empty_like(blocks)
    for position in range(len(blocks)):
        seen_by[position] = -1
    for row in range(len(within)):
        touched = 0
        size = 0
        root = -1
        for k in range(starts[row], starts[row + 1]):
            root = columns[k]
            while blocks[root] != root:
                root = blocks[root]
            blocks[columns[k]] = root
            if seen_by[root] != row:
                seen_by[root] = row
                touched = touched + 1
                size = size + sizes[root]
        within[row] = touched <= 1 or size <= largest
        if within[row] and touched > 1:
            for k in range(starts[row], starts[row + 1]):
                blocks[blocks[columns[k]]] = root
            sizes[root] = size
    for position in range(len(blocks)):
        while blocks[blocks[position]] != blocks[position]:
            blocks[position] = blocks[blocks[position]]


@kernel
def _add_squares(
    starts: Integers, columns: Integers, cells: Floats, weights: Floats, origins: Integers, total: Floats
) -> None:
    for row in range(len(weights)):
        first = starts[row]
        for k in range(first, starts[row + 1]):
            origin = np.uint64(origins[columns[k]])
            scaled = weights[row] * cells[k]
            for other in range(first, np.uint32(k + 1)):
                total[origin + columns[other]] += scaled * cells[other]


@vector_kernel
def _factorise(cells: Floats, origins: Integers, firsts: Integers) -> None:
    """In place. The diagonal is left inverted, which spares the solves their divisions."""
    for i in range(len(firsts)):
        row = cells[origins[i] + firsts[i] : origins[i] + i + 1]
        for j in range(len(row)):
            above = cells[origins[firsts[i] + j] + firsts[i] :]
            total = row[j]
            for k in range(j):
                total -= row[k] * above[k]
            row[j] = total * above[j] if j < len(row) - 1 else 1 / np.sqrt(total)


@vector_kernel
def _forward(cells: Floats, origins: Integers, firsts: Integers, right: Floats) -> None:
    for i in range(len(firsts)):
        for j in range(firsts[i], i):
            cell = cells[origins[i] + j]
            for side in range(right.shape[1]):
                right[i, side] -= cell * right[j, side]
        cell = cells[origins[i] + i]
        for side in range(right.shape[1]):
            right[i, side] *= cell


@vector_kernel
def _backward(cells: Floats, origins: Integers, firsts: Integers, right: Floats) -> None:
    for i in range(len(firsts) - 1, -1, -1):
        right[i] = solved = right[i] * cells[origins[i] + i]
        for j in range(firsts[i], i):
            right[j] -= cells[origins[i] + j] * solved
