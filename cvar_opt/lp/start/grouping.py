"""One term's scenarios in groups for the interior point: some singly, the rest as one group on each side of VaR."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers, sums_by
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.start.curvature import position_map
from cvar_opt.lp.start.normal import Mixed
from cvar_opt.scenarios.loss_matrix import Block, row_chunks, stack

# With more than this share of their cells filled, rows are squared faster by BLAS, zeros and all.
_DENSE_SHARE = 0.15
# So are the cells of an outcome that touches that share of the positions, if they are more than these.
_FEW_CELLS = 50
# Scenarios that tie on VaR would share its duals, and suggest a singular basis. This share of VaR sets them apart.
_JITTER = 1e-8


class Grouping:
    """The groups at holdings with these `losses`. Single scenarios of equal `marks` make one group.

    Every `stride`-th scenario stands for the group below VaR in how its loss changes. That will do if it stays below.

    Attributes:
        labels: each scenario's group. Scenarios of no weight may be in any.
        masses: each group's weight.
        losses: each group's mean loss.
    """

    def __init__(
        self,
        program: Program,
        weights: Floats,
        losses: Floats,
        level: float,
        singles: Flags,
        marks: Floats,
        stride: int = 1,
    ) -> None:
        self._program = program
        self._weights = weights
        self._singles = np.flatnonzero(singles)
        _, firsts, of_singles = np.unique(marks[self._singles], return_index=True, return_inverse=True)
        self._examples = self._singles[firsts]
        self.labels = np.zeros(len(weights), int)
        self._sides: list[Floats] = []
        self.labels[self._singles] = of_singles
        for side, step in ((losses > level, 1), (losses <= level, stride)):
            side &= ~singles
            if (shares := weights * side).any():
                self.labels[side] = len(firsts) + len(self._sides)
                chosen = np.flatnonzero(shares)[::step]
                sample = sums_by(chosen, shares[chosen], len(shares))
                self._sides.append(program.statement.scenarios.matrix.weighted_sums(sample) / sample.sum())
        self.masses = sums_by(self.labels, weights)
        self.losses = sums_by(self.labels, weights * losses) / self.masses
        self.losses += _JITTER * np.random.default_rng(0).random(len(self.masses)) * max(abs(level), GAP_FLOOR)

    def cells(self, positions: Integers, levels: Floats) -> Block | Mixed:
        """Each group's mean scaled losses in `positions`, followed by the same `levels` in every row."""
        program = self._program
        width = len(positions) + len(levels)
        on_positions = position_map(program)[:, positions] * program.loss_factor
        on_positions.resize((on_positions.shape[0], width))
        touched = np.diff(on_positions.indptr)
        is_wide = touched > max(_DENSE_SHARE * width, _FEW_CELLS)
        narrows = np.flatnonzero(~is_wide & (touched > 0))
        on_narrows = on_positions[narrows]
        blocks = []
        lefts = []
        for _, rows in row_chunks(program.outcomes, self._examples):
            blocks.append(rows[:, narrows] @ on_narrows)
            lefts.append(rows[:, is_wide] if isinstance(rows, np.ndarray) else rows[:, is_wide].toarray())
        sides = np.reshape(self._sides, (-1, program.positions))[:, positions] * program.loss_factor
        narrow = stack([*blocks, np.pad(sides, ((0, 0), (0, len(levels))))])
        left = np.vstack([*lefts, np.zeros((len(sides), is_wide.sum()))])
        left = np.column_stack([left, np.ones(len(left))])
        right = np.vstack([on_positions[is_wide].toarray(), np.pad(levels, (len(positions), 0))])
        if isinstance(narrow, np.ndarray) or narrow.size > _DENSE_SHARE * len(left) * width:
            return narrow + left @ right
        narrow.sort_indices()
        return Mixed(narrow, left, right)

    def gradient(self, shares: Floats) -> Floats:
        """Of the term in every position, where each group has these shares of the tail."""
        of_scenarios = np.zeros(len(self.labels))
        labels = self.labels[self._singles]
        of_scenarios[self._singles] = self._weights[self._singles] * (shares / self.masses)[labels]
        gradient = self._program.statement.scenarios.matrix.weighted_sums(of_scenarios)
        for share, side in zip(shares[len(self._examples) :], self._sides, strict=True):
            gradient += share * side
        return gradient * self._program.loss_factor

    def hidden(self, excess: Floats) -> Floats:
        """What each scenario adds to CVaR unseen, where its `excess` over v and its group's differ in sign."""
        weighted = self._weights * excess
        return np.maximum(np.where(sums_by(self.labels, weighted) > 0, -1.0, 1.0)[self.labels] * weighted, 0)


def alike_marks(program: Program, losses: Floats, moving: Flags) -> Floats:
    """A number for each scenario, equal for those that no change in the `moving` positions can tell apart."""
    change = np.random.default_rng(0).uniform(1, 2, program.positions) * moving
    return losses + program.statement.scenarios.matrix.times(change * program.loss_factor)


def first_in_rank(ranks: Floats, marks: Floats, count: int) -> Flags:
    """The scenarios of the least finite `ranks`: about `count`, or more where many have the same `marks`."""
    limit = int(np.isfinite(ranks).sum())
    taken = count
    while True:
        chosen = ranks <= np.partition(ranks, min(taken, limit) - 1)[min(taken, limit) - 1]
        if taken >= limit or len(np.unique(marks[chosen])) >= count // 2:
            return chosen
        taken = 2 * int(chosen.sum())
