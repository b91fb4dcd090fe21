"""Losses in factored form: what happened (draws, columns), times a sparse map (columns, positions).

An obligor's positions lose together, so there are far fewer things that can happen than there are positions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import kernel

SOURCES = ("default", "migration", "spread", "rates")
SHARED = -1


class Columns(NamedTuple):
    """What some columns of factored losses stand for.

    Attributes:
        loss_map: each position's loss per unit of each column, (columns, positions).
        sources: each column's place in `SOURCES`.
        obligors: whose outcome each column records; `SHARED` for one that the factors alone set.
    """

    loss_map: sparse.csr_array
    sources: Integers
    obligors: Integers

    @classmethod
    def of(cls, source: str, loss_map: Floats | sparse.csr_array, obligors: Integers | int = SHARED) -> "Columns":
        """Columns that all have one source."""
        count = loss_map.shape[0]
        return cls(sparse.csr_array(loss_map), np.full(count, SOURCES.index(source)), np.broadcast_to(obligors, count))


def joined(parts: Sequence[Columns]) -> Columns:
    """Several sets of columns, one after the other."""
    maps, sources, obligors = zip(*parts, strict=True)
    return Columns(sparse.vstack(maps, format="csr"), np.concatenate(sources), np.concatenate(obligors))


def grouped(losses: Floats, groups: Integers, count: int) -> sparse.csr_array:
    """The map (count, positions) with each position's loss in its group's row. A loss of 0 needs no group."""
    losing = np.flatnonzero(losses).astype(np.int32)
    return sparse.csr_array((losses[losing], (groups[losing].astype(np.int32), losing)), shape=(count, len(losses)))


def side_by_side(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """The columns of several blocks of the same draws."""
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")


class FixedOutcomes:
    """The columns of losses (planes, positions) that do not depend on the factors.

    With one plane, column i counts the defaults of obligor i. With several, a column is 1 where an obligor ends in a
    state, and there is none for a state in which its positions lose nothing.
    """

    def __init__(self, losses: Floats, obligor_index: Integers, obligors: int) -> None:
        planes, self._numbers = len(losses), None
        if planes == 1:
            self.columns = Columns.of("default", grouped(losses[0], obligor_index, obligors), np.arange(obligors))
            return
        matters = np.column_stack([np.bincount(obligor_index, plane != 0, obligors) > 0 for plane in losses])
        self._numbers = np.where(matters, np.cumsum(matters).reshape(matters.shape) - 1, -1).astype(np.int32)
        owners, states = np.nonzero(matters)
        planes_map = (
            grouped(plane, self._numbers[obligor_index, state], len(owners)) for state, plane in enumerate(losses)
        )
        sources = np.where(states == planes - 1, SOURCES.index("default"), SOURCES.index("migration"))
        self.columns = Columns(sum(planes_map, next(planes_map)), sources, owners)

    def values(self, outcomes: Integers) -> sparse.csr_array:
        """The columns' values (draws, columns) for `outcomes` (draws, obligors)."""
        places, starts = np.empty(outcomes.size + 1, np.int32), np.zeros(len(outcomes) + 1, np.int32)
        if self._numbers is None:
            cells = np.empty(outcomes.size)
            _counts(outcomes, cells, places, starts)
            cells = cells[: starts[-1]].copy()
        else:
            _states(outcomes, self._numbers, places, starts)
            cells = np.ones(starts[-1])
        shape = (len(outcomes), len(self.columns.sources))
        return sparse.csr_array((cells, places[: starts[-1]].copy(), starts), shape=shape)


# In both kernels a place is always written, and kept only if it counts: a branch on a coin flip would cost more.
# Unsigned indices spare the test for negative ones.


@kernel
def _counts(outcomes: Integers, cells: Floats, places: Integers, starts: Integers) -> None:
    count = np.uint64(0)
    for draw in range(outcomes.shape[0]):
        drawn, first = outcomes[draw], count
        for obligor in range(drawn.shape[0]):
            places[count] = obligor
            count += np.uint64(drawn[obligor] != 0)
        for cell in range(first, count):
            cells[cell] = drawn[np.uint32(places[cell])]
        starts[draw + 1] = count


@kernel
def _states(outcomes: Integers, numbers: Integers, places: Integers, starts: Integers) -> None:
    count = np.uint64(0)
    for draw in range(outcomes.shape[0]):
        drawn = outcomes[draw]
        for obligor in range(drawn.shape[0]):
            number = numbers[obligor, np.uint16(drawn[obligor])]
            places[count] = number
            count += np.uint64(number >= 0)
        starts[draw + 1] = count
