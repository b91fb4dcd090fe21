"""A table too large to hold as text: its header and first rows at once, and then its figures block by block."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import psutil
from scipy import sparse

from cvar_opt.arrays import Integers
from cvar_opt.errors import InputError, LimitError
from cvar_opt.loss_matrix import Block
from cvar_opt.notes import Notes
from cvar_opt.readers.text import quoted

MAX_ROWS = 500_000_000
SAMPLE_ROWS = 60
# A stored cell takes 12 bytes in a sparse block, and every cell 8 in a dense one.
DENSE_SHARE = 2 / 3


@dataclass(frozen=True)
class Labels:
    """A column of text: row k reads `names[codes[k]]`, and the names stand in order of first appearance."""

    codes: Integers
    names: list[str]

    @property
    def texts(self) -> np.ndarray:
        return np.array(self.names, dtype=object)[self.codes]

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        recoded, names = pd.factorize(np.array([name for part in parts for name in part.names], dtype=object))
        starts = np.cumsum([0, *(len(part.names) for part in parts)])
        codes = [recoded[start + part.codes].astype(np.int32) for start, part in zip(starts, parts, strict=False)]
        return cls(np.concatenate(codes), list(names))


@dataclass
class Rows:
    """Rows of a sheet: the figures in blocks of rows, a `Labels` for each label column, and their numbers in the file."""

    blocks: list[Block]
    labels: list[Labels]
    numbers: Integers
    has_percentages: bool = False


def compact(block: Block) -> Block:
    """The block in whichever of the dense and sparse forms is smaller."""
    stored = block.nnz if sparse.issparse(block) else np.count_nonzero(block)  # type: ignore[union-attr]
    if stored > DENSE_SHARE * block.shape[0] * block.shape[1]:
        return dense(block)
    return sparse.csr_array(block)


def dense(block: Block) -> np.ndarray:
    return block.toarray() if isinstance(block, sparse.csr_array) else block


def stacked(blocks: list[Block]) -> Block:
    """One matrix from blocks of rows. The list is emptied on the way, so that the cells are never held twice."""
    rows, width = sum(block.shape[0] for block in blocks), blocks[0].shape[1]
    count = sum(np.count_nonzero(block) if isinstance(block, np.ndarray) else block.nnz for block in blocks)
    start = 0
    if count > DENSE_SHARE * rows * width:
        matrix = np.empty((rows, width))
        while blocks:
            block = dense(blocks.pop(0))
            matrix[start : (start := start + len(block))] = block
        return matrix
    index_type = np.int32 if max(count, rows) < 2**31 else np.int64
    data, indices, pointer = np.empty(count), np.empty(count, index_type), np.zeros(rows + 1, index_type)
    while blocks:
        part = sparse.csr_array(blocks.pop(0))
        first = int(pointer[start])
        data[first : first + part.nnz], indices[first : first + part.nnz] = part.data, part.indices
        pointer[start + 1 : start + 1 + part.shape[0]] = part.indptr[1:].astype(index_type) + first
        start += part.shape[0]
    return sparse.csr_array((data, indices, pointer), shape=(rows, width))


class Sheet(ABC):
    """Attributes:
    name: the file as the user named it.
    header: a label for each column; all "" where there is none.
    sample: the first rows as text, shape (rows, columns).
    notes: the file's hash and the rows set aside, complete after `read`.
    """

    name: str
    header: tuple[str, ...]
    sample: np.ndarray
    notes: Notes

    @abstractmethod
    def _parts(self, labels: Sequence[int], figures: Sequence[int]) -> Iterator[Rows]:
        """The rows in order, one block at a time."""

    def column_name(self, column: int) -> str:
        return quoted(self.header[column]) if self.header[column] else str(column + 1)

    def locate(self, row_number: int, column: int) -> str:
        return f"{self.name}, row {row_number}, column {self.column_name(column)}"

    def read(self, labels: Sequence[int], figures: Sequence[int]) -> Rows:
        """Every row, with the columns `labels` as text and the columns `figures`, which ascend, as finite floats."""
        parts = list(self._within_limits(part for part in self._parts(labels, figures) if len(part.numbers)))
        if not parts:
            raise InputError(f"{self.name} has no rows of data. Export it again.")
        return Rows(
            [block for part in parts for block in part.blocks],
            [Labels.joined([part.labels[place] for part in parts]) for place in range(len(labels))],
            np.concatenate([part.numbers for part in parts]),
            any(part.has_percentages for part in parts),
        )

    def _within_limits(self, parts: Iterable[Rows]) -> Iterator[Rows]:
        room, rows = psutil.virtual_memory().available, 0
        for part in parts:
            rows += len(part.numbers)
            room -= sum(block.nbytes if isinstance(block, np.ndarray) else 12 * block.nnz for block in part.blocks)
            room -= sum(100 * len(labels.names) + 8 * len(labels.codes) for labels in part.labels)
            room -= 20 * len(part.numbers)
            if rows > MAX_ROWS or room < 0:
                limit = f"the limit of {MAX_ROWS:,} rows" if rows > MAX_ROWS else "this machine's free memory"
                raise LimitError(f"{self.name} passes {limit} at row {part.numbers[-1]:,}. Export fewer scenarios.")
            yield part
