"""Scenarios merged into groups, each standing in the LP as its weighted mean with its summed weight.

By Jensen's inequality that can only lower a CVaR, so any partition gives a relaxation. It is exact for holdings that
leave no group on both sides of VaR (Espinoza and Moreno 2014).
"""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers, sums_by
from cvar_opt.compute.compile import kernel
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.scenarios.loss_matrix import row_chunks, unsigned

# Scaled losses this close are one number but for rounding.
TIE = 1e-13
# A group with more than this share of the scenarios is summed by a pass over the matrix, not from copied rows.
_LARGE_GROUP = 0.05


@kernel
def _add_rows(starts: Integers, columns: Integers, cells: Floats, shares: Floats, to: Integers, sums: Floats) -> None:
    for row in range(len(shares)):
        target = sums[to[row]]
        share = shares[row]
        for k in range(starts[row], starts[row + 1]):
            target[columns[k]] += share * cells[k]


class Partition:
    """The groups of one CVaR term.

    Attributes:
        labels: each scenario's group. Scenarios of no weight may be in any, and every group has some weight.
        outcomes: the mean outcomes times the program's `loss_factor`, shape (groups, outcomes).
        masses: summed weights, shape (groups,).
    """

    def __init__(self, program: Program, weights: Floats, labels: Integers) -> None:
        self._matrix = program.outcomes
        self._map = program.loss_map
        self._factor = program.loss_factor
        self.weights = weights
        self.labels = labels
        self.masses = sums_by(labels, weights)
        self.outcomes = np.zeros((len(self.masses), self._matrix.shape[1]))
        self._average(np.ones(len(self), bool))

    @classmethod
    def around(cls, program: Program, weights: Floats, losses: Floats, size: int) -> "Partition":
        """About `size` groups of equal losses nearest VaR, one of all above those, and one of all below."""
        level = weighted_tail(losses, weights).var
        distance = np.where(weights > 0, np.abs(losses - level), np.inf)
        limit = int(np.count_nonzero(weights))
        taken = size
        while True:
            reach = np.partition(distance, min(taken, limit) - 1)[min(taken, limit) - 1]
            near = np.flatnonzero(distance <= reach + TIE)
            order = near[np.argsort(losses[near], kind="stable")]
            ranks = np.concatenate([[0], np.cumsum(np.diff(losses[order]) > TIE)])
            if len(near) >= limit or ranks[-1] >= size // 2:
                break
            taken = 2 * len(near)
        # Reaching past a large atom at VaR takes in as many other scenarios again, of which only the nearest matter.
        first = np.clip(ranks[np.argmin(distance[order])] - size // 2, 0, max(ranks[-1] - size, 0))
        ranks = np.clip(ranks - first, -1, size + 1)
        labels = np.where(losses > level, min(ranks[-1], size) + 2, 0)
        labels[order] = ranks + 1
        is_used = np.bincount(labels, weights) > 0
        return cls(program, weights, np.maximum(np.cumsum(is_used) - 1, 0)[labels])

    def __len__(self) -> int:
        return len(self.masses)

    @property
    def means(self) -> Floats:
        """The scaled losses, shape (groups, positions)."""
        return self.outcomes if self._map is None else self.outcomes @ self._map

    def misplaced(self, excess: Floats) -> Integers:
        """The scenarios whose `excess` (loss less v) is on the other side of zero from their group's mean."""
        is_above = np.bincount(self.labels, self.weights * excess) > 0
        signed = excess * np.where(is_above, -1.0, 1.0)[self.labels]
        return np.flatnonzero((signed > TIE) & (self.weights > 0))

    def split(self, excess: Floats, most: int) -> Integers:
        """Move misplaced scenarios to new groups, about `most` at most. Returns the parent of each new group."""
        moved = self.misplaced(excess)
        if not moved.size:
            return moved
        moved = moved[np.lexsort((excess[moved], self.labels[moved]))]
        parents = self.labels[moved]
        is_new_parent = np.concatenate([[True], np.diff(parents) != 0])
        begins = is_new_parent | np.concatenate([[True], np.diff(excess[moved]) > TIE])
        stride = -(-int(begins.sum()) // most)
        begins = is_new_parent | (begins & (np.cumsum(begins) % stride == 0))
        self.labels[moved] = len(self) + np.cumsum(begins) - 1
        self.masses = sums_by(self.labels, self.weights)
        is_changed = np.arange(len(self)) >= len(self.outcomes)
        is_changed[parents] = True
        self.outcomes = np.pad(self.outcomes, ((0, len(self) - len(self.outcomes)), (0, 0)))
        self._average(is_changed)
        return parents[begins]

    def merge(self, is_above: Flags, is_below: Flags) -> Integers:
        """Make one group of each of two sets of groups. Returns, for each group now, a former group inside it."""
        members = [np.flatnonzero(flags) for flags in (is_above, is_below) if flags.any()]
        kept = np.flatnonzero(~(is_above | is_below))
        former = np.concatenate([kept, [group[0] for group in members]]).astype(int)
        renamed = np.empty(len(self), int)
        renamed[kept] = np.arange(len(kept))
        outcomes = self.outcomes[former]
        masses = self.masses[former]
        for label, group in enumerate(members, len(kept)):
            shares = np.zeros(len(self))
            shares[group] = self.masses[group]
            renamed[group] = label
            masses[label] = shares.sum()
            outcomes[label] = (shares / masses[label]) @ self.outcomes
        self.labels = renamed[self.labels]
        self.outcomes = outcomes
        self.masses = masses
        return former

    def _average(self, is_changed: Flags) -> None:
        self.outcomes[is_changed] = 0
        is_large = is_changed & (np.bincount(self.labels, self.weights > 0) > max(_LARGE_GROUP * len(self.labels), 100))
        for group in np.flatnonzero(is_large):
            shares = self.weights * (self.labels == group)
            self.outcomes[group] = self._matrix.weighted_sums(shares) / self.masses[group] * self._factor
        scenarios = np.flatnonzero((is_changed & ~is_large)[self.labels] & (self.weights > 0))
        for index, rows in row_chunks(self._matrix, scenarios):
            groups = self.labels[index]
            shares = self.weights[index] / self.masses[groups] * self._factor
            if isinstance(rows, np.ndarray):
                to_groups = sparse.csc_array((shares, groups, np.arange(len(index) + 1)), (len(self), len(index)))
                self.outcomes += to_groups @ rows
            else:
                _add_rows(unsigned(rows.indptr), unsigned(rows.indices), rows.data, shares, groups, self.outcomes)
