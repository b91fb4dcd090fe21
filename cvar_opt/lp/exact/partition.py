"""Scenarios merged into groups, each standing in the LP as its weighted mean with its summed weight.

By Jensen's inequality that can only lower a CVaR, so any partition gives a relaxation. It is exact for holdings that
leave no group on both sides of VaR (Espinoza and Moreno 2014).
"""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers, sums_by
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.scenarios.loss_matrix import Block, row_chunks, stack

# Scaled losses this close are one number but for rounding.
_TIE = 1e-13
# A group with more than this share of the scenarios is summed by a pass over the matrix, which copies no rows
# (benchmark: market).
_LARGE_GROUP = 0.02


class Partition:
    """The groups of one CVaR term.

    Attributes:
        labels: each scenario's group. Scenarios of no weight may be in any, and every group has some weight.
        outcomes: the mean outcomes times the program's `loss_factor`, shape (groups, outcomes).
        masses: summed weights, shape (groups,).
    """

    def __init__(self, program: Program, weights: Floats, labels: Integers, outcomes: Block | None = None) -> None:
        """Labels of no weight are dropped, and the others numbered anew. `outcomes` is for those who know it."""
        self._program = program
        self.weights = weights
        self.labels = np.maximum(np.cumsum(np.bincount(labels, weights) > 0) - 1, 0)[labels]
        self.masses = sums_by(self.labels, weights)
        self.outcomes = self._mean_outcomes(np.ones(len(self), bool)) if outcomes is None else outcomes

    @classmethod
    def around(cls, program: Program, weights: Floats, losses: Floats, size: int) -> "Partition":
        """About `size` groups of equal losses nearest VaR, one of all above those, and one of all below."""
        excess = losses - weighted_tail(losses, weights).var
        is_single = first_in_rank(np.where(weights > 0, np.abs(excess), np.inf), losses, size)
        return cls.with_singles(program, weights, is_single, losses, excess > 0)

    @classmethod
    def with_singles(
        cls, program: Program, weights: Floats, is_single: Flags, keys: Floats, is_above: Flags
    ) -> "Partition":
        """A group for each key among the single scenarios, then one of the rest below VaR and one of the rest above."""
        distinct, of_singles = np.unique(np.round(keys[is_single] / _TIE), return_inverse=True)
        labels = len(distinct) + is_above.astype(int)
        labels[is_single] = of_singles
        return cls(program, weights, labels)

    def __len__(self) -> int:
        return len(self.masses)

    @property
    def means(self) -> Block:
        """The scaled losses, shape (groups, positions)."""
        return self.outcomes if self._program.loss_map is None else self.outcomes @ self._program.loss_map

    def hidden(self, excess: Floats) -> Floats:
        """What each scenario adds to CVaR unseen, where its `excess` (loss less v) and its group's differ in sign."""
        is_above = np.bincount(self.labels, self.weights * excess) > 0
        beyond = excess * np.where(is_above, -1.0, 1.0)[self.labels]
        return np.where(beyond > _TIE, self.weights * beyond, 0.0)

    def split(self, excess: Floats, most: int) -> Integers:
        """Move the scenarios that hide risk to about `most` new groups at most. Returns the parent of each."""
        moved = np.flatnonzero(self.hidden(excess))
        if not moved.size:
            return moved
        moved = moved[np.lexsort((excess[moved], self.labels[moved]))]
        parents = self.labels[moved]
        is_new_parent = np.concatenate([[True], np.diff(parents) != 0])
        begins = is_new_parent | np.concatenate([[True], np.diff(excess[moved]) > _TIE])
        stride = -(-int(begins.sum()) // most)
        begins = is_new_parent | (begins & (np.cumsum(begins) % stride == 0))
        before = len(self)
        # A shallow copy of the partition keeps its own labels.
        self.labels = self.labels.copy()
        self.labels[moved] = before + np.cumsum(begins) - 1
        self.masses = sums_by(self.labels, self.weights)
        is_changed = np.arange(len(self)) >= before
        is_changed[parents] = True
        rows = np.where(is_changed, before + np.cumsum(is_changed) - 1, np.arange(len(self)))
        self.outcomes = stack([self.outcomes, self._mean_outcomes(is_changed)])[rows]
        return parents[begins]

    def merged(self, into: Integers) -> "Partition":
        """The coarser partition in which group g is part of group `into[g]`. Those are 0, 1, 2, … with none missing."""
        shares = self.masses / sums_by(into, self.masses)[into]
        return Partition(self._program, self.weights, into[self.labels], _summed(self.outcomes, shares, into)[1])

    def _mean_outcomes(self, is_wanted: Flags) -> Block:
        """Of the wanted groups, in their order."""
        matrix = self._program.outcomes
        shares = self.weights / self.masses[self.labels] * self._program.loss_factor
        is_large = np.bincount(self.labels, self.weights > 0) > max(_LARGE_GROUP * len(self.labels), 1)
        small = np.flatnonzero((is_wanted & ~is_large)[self.labels] & (self.weights > 0))
        parts = [_summed(rows, shares[index], self.labels[index]) for index, rows in row_chunks(matrix, small)]
        for group in np.flatnonzero(is_wanted & is_large):
            parts.append((np.array([group]), matrix.weighted_sums(shares * (self.labels == group))[None]))
        groups = np.concatenate([groups for groups, _ in parts])
        sums = stack([sums for _, sums in parts])
        is_done = (np.diff(groups) > 0).all()
        return sums if is_done else _summed(sums, np.ones(len(groups)), groups)[1]


def _summed(rows: Block, shares: Floats, labels: Integers) -> tuple[Integers, Block]:
    """The distinct labels in order, and for each the sum of its rows times their shares."""
    distinct, places = np.unique(labels, return_inverse=True)
    if not isinstance(rows, np.ndarray) and np.array_equal(distinct, labels):
        cells = rows.data * np.repeat(shares, np.diff(rows.indptr))
        return distinct, sparse.csr_array((cells, rows.indices, rows.indptr), rows.shape)
    index = np.array([places, np.arange(len(labels))], np.int32)
    return distinct, sparse.csr_array((shares, index)) @ rows


def first_in_rank(ranks: Floats, keys: Floats, count: int) -> Flags:
    """The scenarios of the least finite `ranks`: about `count`, where those of equal `keys` count as one."""
    limit = int(np.isfinite(ranks).sum())
    taken = min(count, limit)
    while True:
        chosen = np.flatnonzero(ranks <= np.partition(ranks, taken - 1)[taken - 1])
        chosen = chosen[np.argsort(ranks[chosen], kind="stable")]
        _, firsts, of_chosen = np.unique(np.round(keys[chosen] / _TIE), return_index=True, return_inverse=True)
        if taken == limit or len(firsts) >= count // 2:
            break
        taken = min(2 * len(chosen), limit)
    # Reaching past a large atom takes in as many other scenarios again, of which only the first matter.
    is_first = np.zeros(len(ranks), bool)
    is_first[chosen] = firsts[of_chosen] <= np.sort(firsts)[:count][-1]
    return is_first
