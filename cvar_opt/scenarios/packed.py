"""Scenarios with many columns that are never empty, as where spreads move. As an array those take far less room."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.compute.compile import kernel


@dataclass(frozen=True, eq=False)
class Packed:
    """The columns at the rising `places` as `full` (rows, places), in single precision, and the `rest` in theirs.

    Seven digits are far more than the few positions that stand for the others are good to.
    """

    full: np.ndarray
    places: Integers
    rest: sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rest.shape

    @property
    def size(self) -> int:
        """The cells that are stored."""
        return self.full.size + self.rest.size

    def __getitem__(self, index: Integers) -> sparse.csr_array:
        """These rows, unpacked."""
        rest = self.rest[index]
        starts = rest.indptr + len(self.places) * np.arange(len(rest.indptr))
        cells = np.empty(starts[-1])
        columns = np.empty(starts[-1], np.int32)
        _merge(self.full[index], self.places, rest.data, rest.indices, rest.indptr, cells, columns)
        return sparse.csr_array((cells, columns, starts.astype(rest.indptr.dtype)), shape=rest.shape)


def packed(block: sparse.csr_array, is_full: Flags) -> Packed:
    """`block`, with the columns that are flagged in `is_full` (columns,) as an array."""
    places = np.flatnonzero(is_full).astype(np.int32)
    full = np.zeros((block.shape[0], len(places)), np.float32)
    cells = np.empty(block.nnz)
    columns = np.empty(block.nnz, np.int32)
    starts = np.zeros(block.shape[0] + 1, np.int32)
    numbers = np.where(is_full, np.cumsum(is_full) - 1, -1).astype(np.int32)
    _split(block.data, block.indices, block.indptr, numbers, full, cells, columns, starts)
    rest = sparse.csr_array((cells[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts), shape=block.shape)
    return Packed(full, places, rest)


@kernel
def _split(
    cells: Floats,
    columns: Integers,
    starts: Integers,
    numbers: Integers,
    full: np.ndarray,
    rest_cells: Floats,
    rest_columns: Integers,
    rest_starts: Integers,
) -> None:
    count = 0
    for row in range(len(full)):
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            number = numbers[np.uint32(columns[k])]
            if number >= 0:
                full[row, np.uint32(number)] = cells[k]
            else:
                rest_cells[count] = cells[k]
                rest_columns[count] = columns[k]
                count += 1
        rest_starts[row + 1] = count


@kernel
def _merge(
    full: np.ndarray,
    places: Integers,
    rest_cells: Floats,
    rest_columns: Integers,
    rest_starts: Integers,
    cells: Floats,
    columns: Integers,
) -> None:
    count = 0
    for row in range(len(full)):
        j = 0
        k = rest_starts[row]
        end = rest_starts[row + 1]
        while j < len(places) or k < end:
            if k == end or (j < len(places) and places[j] < rest_columns[k]):
                cells[count] = full[row, j]
                columns[count] = places[j]
                j += 1
            else:
                cells[count] = rest_cells[k]
                columns[count] = rest_columns[k]
                k += 1
            count += 1
