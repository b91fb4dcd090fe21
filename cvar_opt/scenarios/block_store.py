"""Collecting blocks of scenarios: in memory as far as there is room, and on disk beyond that."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.memory import room
from cvar_opt.compute.threads import map_blocks
from cvar_opt.scenarios.disk import DiskBlock, ScratchFile
from cvar_opt.scenarios.loss_matrix import (
    Block,
    Kept,
    LossMatrix,
    block_bytes,
    checked_operand,
    in_memory,
    sparse_bytes,
    stack,
    stack_kept,
)
from cvar_opt.scenarios.packed import Packed

# Up to this size cells stay in one piece. Joined blocks make passes cheaper, and hold the cells twice for a moment.
_JOINED_BYTES = 1 << 26


def memory_budget(reserved: float = 0) -> float:
    """The bytes that one set of scenarios may hold: half of what is free beyond `reserved`.

    The other half is for the next set and for errors in estimates. Little is lost by that, since the system caches
    the disk's blocks in whatever stays free.
    """
    return max(room().size - reserved, 0) / 2


class BlockStore(Sequence[Block]):
    """A list of blocks of rows that keeps `budget` bytes in memory, by default `memory_budget()`, and the rest on disk.

    A block from disk is read-only: to change one, assign a new one. Take blocks one at a time, never as a list.
    """

    def __init__(self, blocks: Iterable[Block] = (), *, budget: float | None = None) -> None:
        self._unspent = memory_budget() if budget is None else budget
        self._least_room = room().size - self._unspent
        self._entries: list[Block | DiskBlock] = []
        self._scratch: ScratchFile | None = None
        self.extend(blocks)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, place: int) -> Block:  # type: ignore[override]
        entry = self._entries[place]
        return entry.load() if isinstance(entry, DiskBlock) else entry

    def __setitem__(self, place: int, block: Block) -> None:
        former = self._entries[place]
        if not isinstance(former, DiskBlock):
            self._unspent += block_bytes(former)
        self._entries[place] = self._placed(block)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy in another process cannot share nameless files, so it collects the blocks anew.
        return BlockStore, (), None, iter(self)

    def append(self, block: Block) -> None:
        self._entries.append(self._placed(block))

    def extend(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self.append(block)

    @property
    def sizes(self) -> list[int]:
        """The rows in each block."""
        return [entry.shape[0] for entry in self._entries]

    @property
    def disk_bytes(self) -> int:
        return sum(entry.length for entry in self._entries if isinstance(entry, DiskBlock))

    @property
    def nbytes(self) -> int:
        """The size of all blocks, wherever they are."""
        return sum(map(block_bytes, self))

    def matrix(self) -> LossMatrix:
        """The blocks, of float64, one under the other. Leave the store unchanged afterwards."""
        return in_memory(stack_kept(self)) if self.nbytes <= _JOINED_BYTES else StoredMatrix(self)

    def _placed(self, block: Block) -> Block | DiskBlock:
        size = block_bytes(block)
        # Whatever else has taken memory since the start, the allocator's slack included, comes out of the budget too.
        if not block.size or (size <= self._unspent and room().size >= self._least_room):
            self._unspent -= size
            return block
        # Several files, so that the space of replaced blocks is freed, but never so many that handles run out.
        if self._scratch is None or self._scratch.size > max(_JOINED_BYTES, self.disk_bytes / 16):
            self._scratch = ScratchFile()
        return self._scratch.add(block)


class StoredMatrix(LossMatrix):
    """A matrix in parts of whole rows. The arithmetic is the same wherever the parts are, and so is every result."""

    # The latest holdings with their losses. The solves of one job ask for many of the same.
    _recent: tuple[tuple[bytes, Floats], ...] = ()

    def __init__(self, store: BlockStore) -> None:
        self.store = store
        self._lay_out(store.sizes, store[0].shape[1], store.nbytes)

    def _lay_out(self, sizes: Sequence[int], positions: int, nbytes: int) -> None:
        """Parts of `sizes` rows each, which take `nbytes` together."""
        self._edges = np.cumsum([0, *sizes])
        self.shape = (int(self._edges[-1]), positions)
        self.nbytes = nbytes

    def _on_parts(self, operation: str, operands: dict[int, Any]) -> Iterator[Any]:
        """The method named `operation` of each part that `operands` numbers, in order."""
        store = self.store
        return map_blocks(lambda part: getattr(in_memory(store[part]), operation)(operands[part]), operands)

    def times(self, holdings: Floats) -> Floats:
        holdings = checked_operand(holdings, self.shape[1])
        key = holdings.tobytes()
        if (losses := next((losses for known, losses in self._recent if known == key), None)) is None:
            operands = dict.fromkeys(range(len(self._edges) - 1), holdings)
            losses = np.concatenate(list(self._on_parts("times", operands)))
            most = _JOINED_BYTES // 8 // (len(key) + losses.nbytes)
            self._recent = ((key, losses), *self._recent)[:most]
        return losses.copy()

    def weighted_sums(self, weights: Floats) -> Floats:
        pieces = np.split(checked_operand(weights, self.shape[0]), self._edges[1:-1])
        operands = {part: piece for part, piece in enumerate(pieces) if piece.any()}
        return sum(self._on_parts("weighted_sums", operands), np.zeros(self.shape[1]))

    def picked_sums(self, picker: sparse.csc_array) -> Floats:
        operands = {part: picker[:, first:end] for part, (first, end) in enumerate(pairwise(self._edges))}
        sums = np.zeros((picker.shape[0], self.shape[1]))
        for of_part in self._on_parts("picked_sums", operands):
            sums += of_part
        return sums

    def products(self, loss_map: sparse.csr_array) -> Iterator[Kept]:
        return self._on_parts("product", dict.fromkeys(range(len(self._edges) - 1), loss_map))

    def rows(self, index: Integers) -> Block:
        order = np.argsort(index, kind="stable")
        ascending = np.asarray(index, np.intp)[order]
        if len(ascending) and not 0 <= ascending[0] <= ascending[-1] < self.shape[0]:
            raise IndexError(f"Scenarios are numbered from 0 to {self.shape[0] - 1}.")
        operands = {
            part: ascending[first:end] - self._edges[part]
            for part, (first, end) in enumerate(pairwise(np.searchsorted(ascending, self._edges)))
            if end > first
        }
        found = stack(list(self._on_parts("rows", operands or {0: ascending})))
        return found if np.array_equal(ascending, index) else found[np.argsort(order)]

    def whole(self) -> Block:
        if not isinstance(self.store[0], Packed):
            self._require_whole(self.nbytes)
            return stack(self.store)
        self._require_whole(sparse_bytes(sum(block.size for block in self.store)))
        return super().whole()
