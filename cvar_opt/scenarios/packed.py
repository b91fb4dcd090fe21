"""Drawn scenarios in a small part of the room that a sparse array takes.

Most cells are 1, for a default or a state, and need only their column. Under spreads some columns are never empty.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.compute.compile import kernel


@dataclass(frozen=True, eq=False)
class Packed:
    """Rows in three parts. Within a row the columns of each part rise.

    Attributes:
        full: the columns at `places`, (rows, places), in single precision. Seven digits are far more than the few
            positions that stand for the others are good to.
        ones: the columns of the other cells that are 1, row after row.
        cells, columns: the rest, likewise. Beside full columns they are in single precision too.
        counts: how many `ones` and how many `cells` each row has, (rows, 2).
        width: the number of columns.
    """

    full: np.ndarray
    places: Integers
    ones: Integers
    cells: Floats
    columns: Integers
    counts: Integers
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.counts), self.width

    @property
    def size(self) -> int:
        """The cells that are stored."""
        return self.full.size + self.ones.size + self.cells.size

    def sparse_times(self, holdings: Floats) -> Floats:
        """L·x, but for the full columns."""
        losses = np.empty(len(self.counts))
        _times(self.ones, self.cells, self.columns, self.counts, holdings, losses)
        return losses

    def sparse_sums(self, weights: Floats) -> Floats:
        """Lᵀ·w, but for the full columns."""
        sums = np.zeros(self.width)
        _sums(self.ones, self.cells, self.columns, self.counts, weights, sums)
        return sums

    def rows(self, index: Integers) -> sparse.csr_array:
        """These rows, unpacked."""
        ends = np.cumsum(self.counts, axis=0, dtype=np.int64)[index]
        counts = self.counts[index]
        starts = np.append(0, np.cumsum(counts.sum(axis=1, dtype=np.int64) + len(self.places)))
        cells = np.empty(starts[-1])
        columns = np.empty(starts[-1], np.int32)
        parts = self.full[index], self.places, self.ones, self.cells, self.columns
        _merge(*parts, ends - counts, ends, self.width, cells, columns)
        return sparse.csr_array((cells, columns, starts.astype(np.int32)), shape=(len(counts), self.width))


def packed(block: sparse.csr_array, is_full: Flags) -> Packed:
    """`block`, in which the columns that are flagged in `is_full` (columns,) have a number in every row."""
    rows, width = block.shape
    places = np.flatnonzero(is_full).astype(np.int32)
    numbers = np.full(width, -1, np.int32)
    numbers[places] = np.arange(len(places))
    full = np.zeros((rows, len(places)), np.float32)
    ones, columns = np.empty((2, block.nnz), np.uint16 if width <= 2**16 else np.uint32)
    cells = np.empty(block.nnz, np.float32 if len(places) else float)
    counts = np.empty((rows, 2), np.int32)
    of_ones, of_cells = _split(block.data, block.indices, block.indptr, numbers, full, ones, cells, columns, counts)
    return Packed(
        full, places, ones[:of_ones].copy(), cells[:of_cells].copy(), columns[:of_cells].copy(), counts, width
    )


def stack_packed(blocks: Sequence[Packed]) -> Packed:
    """Blocks that are packed alike, one under the other."""
    names = "full", "ones", "cells", "columns", "counts"
    joined: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in blocks]) for name in names}
    return replace(blocks[0], **joined)


@kernel
def _split(
    given: Floats,
    given_columns: Integers,
    starts: Integers,
    numbers: Integers,
    full: np.ndarray,
    ones: Integers,
    cells: Floats,
    columns: Integers,
    counts: Integers,
) -> tuple[int, int]:
    one = 0
    cell = 0
    for row in range(len(full)):
        counts[row, 0] = -one
        counts[row, 1] = -cell
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint32(given_columns[k])
            if numbers[column] >= 0:
                full[row, np.uint32(numbers[column])] = given[k]
            elif given[k] == 1:
                ones[np.uint64(one)] = column
                one += 1
            else:
                cells[np.uint64(cell)] = given[k]
                columns[np.uint64(cell)] = column
                cell += 1
        counts[row, 0] += one
        counts[row, 1] += cell
    return one, cell


@kernel
def _times(ones: Integers, cells: Floats, columns: Integers, counts: Integers, x: Floats, losses: Floats) -> None:
    one = np.uint64(0)
    cell = np.uint64(0)
    for row in range(len(losses)):
        # Four sums side by side, as each addition would otherwise wait for the last.
        first = second = third = total = 0.0
        for _ in range(counts[row, 0] // 4):
            first += x[ones[one]]
            second += x[ones[one + np.uint64(1)]]
            third += x[ones[one + np.uint64(2)]]
            total += x[ones[one + np.uint64(3)]]
            one += np.uint64(4)
        for _ in range(counts[row, 0] % 4):
            total += x[ones[one]]
            one += np.uint64(1)
        for _ in range(counts[row, 1] // 4):
            first += cells[cell] * x[columns[cell]]
            second += cells[cell + np.uint64(1)] * x[columns[cell + np.uint64(1)]]
            third += cells[cell + np.uint64(2)] * x[columns[cell + np.uint64(2)]]
            total += cells[cell + np.uint64(3)] * x[columns[cell + np.uint64(3)]]
            cell += np.uint64(4)
        for _ in range(counts[row, 1] % 4):
            total += cells[cell] * x[columns[cell]]
            cell += np.uint64(1)
        losses[row] = total + first + second + third


@kernel
def _sums(ones: Integers, cells: Floats, columns: Integers, counts: Integers, weights: Floats, sums: Floats) -> None:
    one = 0
    cell = 0
    for row in range(len(weights)):
        weight = weights[row]
        if weight != 0:
            for k in range(np.uint64(one), np.uint64(one + counts[row, 0])):
                sums[ones[k]] += weight
            for k in range(np.uint64(cell), np.uint64(cell + counts[row, 1])):
                sums[columns[k]] += weight * cells[k]
        one += counts[row, 0]
        cell += counts[row, 1]


@kernel
def _merge(
    full: np.ndarray,
    places: Integers,
    ones: Integers,
    cells: Floats,
    columns: Integers,
    firsts: Integers,
    ends: Integers,
    width: int,
    merged: Floats,
    merged_columns: Integers,
) -> None:
    count = np.uint64(0)
    for row in range(len(full)):
        place = 0
        one = firsts[row, 0]
        cell = firsts[row, 1]
        while True:
            of_full = places[place] if place < len(places) else width
            of_cell = np.int64(columns[cell]) if cell < ends[row, 1] else width
            column = min(of_full, of_cell)
            while one < ends[row, 0] and ones[np.uint64(one)] < column:
                merged[count] = 1.0
                merged_columns[count] = ones[np.uint64(one)]
                count += np.uint64(1)
                one += 1
            if column == width:
                break
            merged_columns[count] = column
            if column == of_full:
                merged[count] = full[row, place]
                place += 1
            else:
                merged[count] = cells[cell]
                cell += 1
            count += np.uint64(1)
