"""Scenarios that stay on the workers that drew them. A pass sends a vector to each part and gets one back."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.compute.cluster import Cluster
from cvar_opt.compute.threads import map_blocks
from cvar_opt.errors import SolverError
from cvar_opt.scenarios.block_store import BlockStore, StoredMatrix
from cvar_opt.scenarios.loss_matrix import Block, block_arrays, block_bytes, in_memory, sparse_bytes

DrawPart = Callable[[int], tuple[Block, Floats]]


class _PartSummary(NamedTuple):
    log_ratios: Floats
    positions: int
    cells: int
    nbytes: int
    checksum: int


@dataclass(frozen=True, eq=False)
class _DrawnPart:
    losses: Block
    summary: _PartSummary

    def __sizeof__(self) -> int:
        """dask decides by this what a worker moves to its disk."""
        return self.summary.nbytes


class ClusterMatrix(StoredMatrix):
    """The losses of `draw` of each of `parts` numbers, with their `log_ratios`.

    The scheduler has a lost part drawn again. Once the cluster is left, all are drawn again on this machine.
    """

    def __init__(self, cluster: Cluster, draw: DrawPart, parts: int, advance: Callable[[int], None]) -> None:
        self._cluster: Cluster | None = cluster
        self._draw = draw
        shared = cluster.share(draw)
        self._futures = [cluster.submit(_draw_part, shared, part) for part in range(parts)]
        summaries: list[_PartSummary] = []
        for summary in cluster.results([cluster.submit(_summarise, future) for future in self._futures]):
            summaries.append(summary)
            current_deadline().check()
            advance(len(summary.log_ratios))
        sizes = [len(summary.log_ratios) for summary in summaries]
        self._lay_out(sizes, summaries[0].positions, sum(summary.nbytes for summary in summaries))
        self.log_ratios = np.concatenate([summary.log_ratios for summary in summaries])
        self._cells = sum(summary.cells for summary in summaries)
        self._checksums = [summary.checksum for summary in summaries]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cluster": None, "_futures": []}

    def _on_parts(self, operation: str, operands: dict[int, Any]) -> Iterator[Any]:
        if self._cluster is None or not self._cluster.is_open:
            return super()._on_parts(operation, operands)
        return self._cluster.results(
            self._cluster.submit(_pass_over, self._futures[part], self._checksums[part], operation, operand)
            for part, operand in operands.items()
        )

    def whole(self) -> Block:
        self._require_whole(sparse_bytes(self._cells))
        return self.rows(np.arange(self.shape[0]))

    @cached_property
    def store(self) -> BlockStore:  # type: ignore[override]
        self._futures = []
        parts = map_blocks(lambda part: _draw_part(self._draw, part), range(len(self._checksums)))
        return BlockStore(map(_verified, parts, self._checksums))


def _draw_part(draw: DrawPart, number: int) -> _DrawnPart:
    losses, log_ratios = draw(number)
    checksum = 0
    for array in (log_ratios, *block_arrays(losses)):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return _DrawnPart(losses, _PartSummary(log_ratios, losses.shape[1], losses.size, block_bytes(losses), checksum))


def _summarise(part: _DrawnPart) -> _PartSummary:
    return part.summary


def _verified(part: _DrawnPart, checksum: int) -> Block:
    """Other losses under the first draw's likelihood ratios would give a wrong answer that looks right."""
    if part.summary.checksum != checksum:
        raise SolverError(
            "A block of scenarios came out differently when it was drawn again on another machine. Give all machines "
            "the same kind of processor and the same libraries, and run the job again."
        )
    return part.losses


def _pass_over(part: _DrawnPart, checksum: int, operation: str, operand: Any) -> Any:
    return getattr(in_memory(_verified(part, checksum)), operation)(operand)
