"""Losses in factored form: what happened (draws, columns), times a sparse map (columns, positions).

An obligor's positions lose together, so there are far fewer things that can happen than there are positions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers

SOURCES = ("default", "migration", "spread", "rates")


class LossColumns(NamedTuple):
    """What some columns of factored losses stand for.

    Attributes:
        loss_map: each position's loss per unit of each column, (columns, positions).
        sources: each column's, one of `SOURCES`.
    """

    loss_map: sparse.csr_array
    sources: np.ndarray

    @classmethod
    def of(cls, source: str, loss_map: Floats | sparse.csr_array) -> "LossColumns":
        """Columns that all have one source."""
        return cls(sparse.csr_array(loss_map), np.full(loss_map.shape[0], source))


def joined(parts: Sequence[LossColumns]) -> LossColumns:
    """Several sets of columns, one after the other."""
    maps, sources = zip(*parts, strict=True)
    return LossColumns(sparse.vstack(maps, format="csr"), np.concatenate(sources))


def grouped(losses: Floats, groups: Integers, count: int) -> sparse.csr_array:
    """The map (count, positions) with each position's loss in its group's row. A loss of 0 needs no group."""
    losing = np.flatnonzero(losses).astype(np.int32)
    return sparse.csr_array((losses[losing], (groups[losing].astype(np.int32), losing)), shape=(count, len(losses)))


def side_by_side(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """The columns of several blocks of the same draws."""
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")
