"""A table too large to hold as text: its header and first rows at once, and then its figures block by block."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from cvar_opt.common.arrays import Integers
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import ERROR_CELL, is_missing, quoted
from cvar_opt.common.notes import Notes
from cvar_opt.compute.memory import room
from cvar_opt.compute.threads import Errands
from cvar_opt.errors import InputError, LimitError
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.scenarios.loss_matrix import Block, sparse_bytes
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number

# Rows and columns are numbered in 32 bits.
MAX_ROWS = 500_000_000
MAX_COLUMNS = 20_000_000
_NEEDS_NO_CLEANING = r"^[0-9A-Za-z]([ -~]*[0-9A-Za-z])?$"
# Once words or figures lead by this many cells, the rest of a column is not looked at. A file may have a million.
_CLEAR_LEAD = 8
_NEITHER = re.compile(rf"0[0-9]+|#[^0-9]*|{ERROR_CELL.pattern}")
_IN_PERCENT = re.compile(r"(^|[\s_(\[])(in )?(%|pct|per ?cent|bps?)[)\]]?$", re.IGNORECASE)


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse a table past the limits on size."""
    for count, most, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > most:
            raise LimitError(f"{name} has more than the limit of {most:,} {what}. Export fewer scenarios.")


@dataclass(frozen=True)
class Labels:
    """A column of text: row k reads `names[codes[k]]`. A sheet gives the names in order of first appearance."""

    codes: Integers
    names: list[str]

    @property
    def texts(self) -> np.ndarray:
        return np.array(self.names, dtype=object)[self.codes]


class _LabelColumn:
    """Gathers a column of text block by block. A name that recurs, as in the long layout, is kept and cleaned once."""

    def __init__(self) -> None:
        self.names = pa.array([], pa.binary())
        self._codes: list[Integers] = []
        self._pending: list[pa.DictionaryArray] = []

    def add(self, block: pa.DictionaryArray) -> None:
        self._pending.append(block)
        # Merging costs as much as the names so far, so it waits for at least as many new ones.
        if sum(len(part.dictionary) for part in self._pending) > len(self.names):
            self._merge()

    def _merge(self) -> None:
        merged = pa.concat_arrays([self.names, *(part.dictionary for part in self._pending)]).dictionary_encode()
        start = len(self.names)
        recoded = np.asarray(merged.indices)
        while self._pending:
            part = self._pending.pop(0)
            self._codes.append(recoded[start:][np.asarray(part.indices)])
            start += len(part.dictionary)
        self.names = merged.dictionary

    def labels(self, clean: Callable[[bytes], str]) -> Labels:
        self._merge()
        codes = np.concatenate(self._codes)
        self._codes = []
        if pc.all(pc.match_substring_regex(self.names, _NEEDS_NO_CLEANING)).as_py():
            return Labels(codes, self.names.cast(pa.string()).to_numpy(zero_copy_only=False).tolist())
        recoded, names = pd.factorize(np.array([clean(name) for name in self.names.to_pylist()], dtype=object))
        return Labels(codes if len(names) == len(recoded) else recoded.astype(np.int32)[codes], list(names))


class RowBlock(NamedTuple):
    """A block of rows: its figures, its label columns as coded bytes, and the rows' numbers in the file."""

    figures: Block
    labels: list[pa.DictionaryArray]
    numbers: Integers


@dataclass
class Body:
    """All the rows of a sheet: the figures in blocks, the label columns, and the rows' numbers in the file."""

    blocks: BlockStore
    labels: list[Labels]
    numbers: Integers


def compact(block: Block) -> Block:
    """The block in the smaller form. Any cell of a dense one takes 8 bytes."""
    stored = int(np.count_nonzero(block)) if isinstance(block, np.ndarray) else block.nnz
    return dense(block) if sparse_bytes(stored) > 8 * block.shape[0] * block.shape[1] else sparse.csr_array(block)


def dense(block: Block) -> np.ndarray:
    return block.toarray() if isinstance(block, sparse.csr_array) else block


class Sheet(Journal, ABC):
    """A table whose first rows have been read.

    Attributes:
        name: the file as the user named it.
        header: a label for each column; all "" where there is none.
        units: the row of units under the header, if there is one.
        likelihoods: the columns that the reader knows to hold likelihoods.
        sample: the first rows as text, shape (rows, columns).
        has_percentages: whether some figure ends in % or bp, known after `read`.
        notes: the file's hash, the rows set aside and the assumptions, complete after `read`.
    """

    header: tuple[str, ...]
    units: tuple[str, ...] = ()
    likelihoods: Sequence[int] = ()
    sample: np.ndarray
    has_percentages = False

    def __init__(self, name: str, origin: Callable[[], Notes]) -> None:
        """`origin` hashes the file. A refusal does not wait for it."""
        self.name = name
        self._origin = origin

    @abstractmethod
    def _parts(self, labels: Sequence[int], figures: Sequence[int]) -> Iterator[RowBlock]:
        """The rows in order, one block at a time."""

    def _label(self, cell: bytes) -> str:
        return cell.decode()

    @cached_property
    def used(self) -> list[int]:
        """The columns that have a header or a cell in the sample."""
        return [column for column, label in enumerate(self.header) if label or self.sample[:, column].any()]

    def cells(self, column: int) -> list[str]:
        """A column of the sample."""
        return list(self.sample[:, column])

    def repeats(self, column: int) -> bool:
        """Whether a cell recurs in a column of the sample."""
        return len(set(self.cells(column))) < len(self.sample)

    def is_text(self, column: int) -> bool:
        """Whether a column holds more words than figures. NA, #REF! and ids such as 007 count as neither."""
        lead = 0
        for cell in self.sample[:, column]:
            if not (is_missing(cell) or _NEITHER.fullmatch(cell)):
                lead += -1 if is_number(cell) else 1
            if abs(lead) == _CLEAR_LEAD:
                break
        return lead > 0

    def set_aside(self, columns: Sequence[int]) -> None:
        """Say that these columns are not read."""
        self.reconcile(f"{self.name}: columns set aside", map(self.column_name, columns))

    def column_name(self, column: int) -> str:
        return quoted(self.header[column]) if self.header[column] else str(column + 1)

    def locate(self, row_number: int, column: int) -> str:
        return f"{self.name}, row {row_number}, column {self.column_name(column)}"

    def remedy(self, column: int) -> str:
        """What to do about a cell with no figure. A 0 would hide risk, and a dropped likelihood misweigh it."""
        if column in self.likelihoods:
            return "Give every scenario its likelihood"
        return "Give the figure, or drop that row or that column: an unknown outcome is not a zero"

    def read(self, labels: Sequence[int], figures: Sequence[int]) -> Body:
        """Every row, with the columns `labels` as text and the columns `figures`, which ascend, as finite floats."""
        with Errands() as errands:
            origin = errands.start(self._origin)
            body = self._gather(labels, figures)
            self.notes = origin() + self.notes
        return body

    def _gather(self, labels: Sequence[int], figures: Sequence[int]) -> Body:
        columns = [_LabelColumn() for _ in labels]
        blocks = BlockStore()
        numbers = []
        free = room()
        count = 0
        for part in (part for part in self._parts(labels, figures) if len(part.numbers)):
            blocks.append(part.figures)
            numbers.append(part.numbers)
            for column, cells in zip(columns, part.labels, strict=True):
                column.add(cells)
            check_shape(self.name, count := count + len(part.numbers), len(figures))
            # The figures can go to disk, but each row's number and labels cannot.
            if (8 + 8 * len(labels)) * count + 100 * sum(len(column.names) for column in columns) > free.size / 2:
                raise LimitError(
                    f"By row {part.numbers[-1]:,}, the ids of {self.name} need more memory than is free {free.where}. "
                    "Export fewer scenarios, with a row for each."
                )
        if not blocks:
            raise InputError(f"{self.name} has no rows of data. Export it again.")
        return Body(blocks, [column.labels(self._label) for column in columns], np.concatenate(numbers))

    def refuse_bare_percentages(self, column: int, *, by_header: bool = True) -> None:
        """Refuse a column that is said to be in percent while its cells carry no sign, and so read as fractions."""
        for said in (*self.units[column : column + 1], self.header[column] if by_header else ""):
            if _IN_PERCENT.search(said) and not self.has_percentages:
                raise InputError(
                    f"{self.name}, column {self.column_name(column)} is marked {quoted(said)}, but its cells would be "
                    "read as they stand. Write them as fractions (0.4) and drop the mark, or sign each one (40%). "
                    f"For returns, {flag('unit', {'return': 'percent'})} does the same."
                )
