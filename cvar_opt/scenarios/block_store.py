"""Collecting blocks of scenarios: in memory as far as there is room, and on disk beyond that."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from cvar_opt.compute.memory import room
from cvar_opt.compute.threads import map_blocks
from cvar_opt.scenarios.disk import DiskBlock, ScratchFile
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix, MemoryMatrix, block_bytes, stack
from cvar_opt.scenarios.split_matrix import Operand, SplitMatrix, Value

# Up to this size blocks are joined, which makes passes cheaper and holds the cells twice for a moment.
_JOINED_BYTES = 1 << 26
# A scratch file grows to this size at least, so that a set of a few gigabytes holds only a few handles.
_LEAST_FILE_BYTES = 1 << 28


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
        return MemoryMatrix(stack(self)) if self.nbytes <= _JOINED_BYTES else StoredMatrix(self)

    def _placed(self, block: Block) -> Block | DiskBlock:
        size = block_bytes(block)
        # Whatever else has taken memory since the start, the allocator's slack included, comes out of the budget too.
        if not block.size or (size <= self._unspent and room().size >= self._least_room):
            self._unspent -= size
            return block
        # Several files, so that the space of replaced blocks is freed, but never so many that handles run out.
        if self._scratch is None or self._scratch.size > max(_LEAST_FILE_BYTES, self.disk_bytes / 16):
            self._scratch = ScratchFile()
        return self._scratch.add(block)


class StoredMatrix(SplitMatrix):
    """A matrix whose parts are the blocks of a store."""

    def __init__(self, store: BlockStore) -> None:
        super().__init__(store.sizes, store[0].shape[1], store.nbytes)
        self.store = store

    def _on_parts(
        self, operation: Callable[[MemoryMatrix, Operand], Value], operands: dict[int, Operand]
    ) -> Iterator[Value]:
        def apply(part: int) -> Value:
            return operation(MemoryMatrix(self.store[part]), operands[part])

        return map_blocks(apply, operands)

    def whole(self) -> Block:
        self._require_whole(self.nbytes)
        return stack(self.store)
