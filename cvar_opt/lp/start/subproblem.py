"""A program restricted to a working set of positions, as its interior-point method sees it.

The variables are, in order: the columns z (positions, then one level v per band, then sales), the activity of each
row (border rows, then folded rows, then each band's CVaR), and for each group of each band its excess u and slack s.
The equations are: row @ z − activity = 0, v + masses @ u − activity = 0, and mean @ x + offset − v − u + s = 0.

A folded row becomes part of the positions' matrix in a Newton step. The others border that matrix.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.start.curvature import Curvature, position_map
from cvar_opt.lp.start.normal import BlockNormal, ExposureNormal, Mixed, WholeNormal, join_blocks
from cvar_opt.scenarios.factored import proportional_columns
from cvar_opt.scenarios.loss_matrix import Block

# The most positions that outcomes may join into a block, and that limits may. Work grows with the square of that
# (benchmark: fund).
_LARGEST_OBLIGOR = 150
_LARGEST_GROUP = 30
# Exposures take the positions' place if they are at most this share of their number (benchmark: nearly matched).
_MOST_EXPOSURES = 0.8
# With more than this share of their cells filled, rows are squared faster by BLAS, zeros and all
# (benchmark: tracking).
_DENSE_SHARE = 0.15


class Rows:
    """Rows on the working holdings and the levels: `cells`, times the map to `exposures` if there is one."""

    def __init__(self, cells: Block | Mixed, exposures: "Rows | None" = None) -> None:
        if isinstance(cells, sparse.csr_array):
            cells.sort_indices()
        self.cells = cells
        self._across = cells.T
        self._exposures = exposures

    def times(self, x: Floats) -> Floats:
        return self.cells @ (x if self._exposures is None else self._exposures.times(x))

    def sums(self, weights: Floats) -> Floats:
        sums = self._across @ weights
        return sums if self._exposures is None else self._exposures.sums(sums)


class Band(NamedTuple):
    """One term's groups: their means over the working positions and −1 for the level, and their place."""

    rows: Rows
    masses: Floats
    groups: slice
    is_limit: bool


class Quadratic(NamedTuple):
    """A `Curvature` over the working positions: diagonal + localᵀ·diag(weights)·local + factors·factorsᵀ."""

    diagonal: Floats
    local: Rows
    weights: Floats
    factors: Floats

    def times(self, step: Floats) -> Floats:
        local = self.local.sums(self.weights * self.local.times(step))
        return self.diagonal * step + local + self.factors @ (step @ self.factors)


class Subproblem:
    """The program with all but the `working` positions held at `columns`.

    Either each term is given by its partition, or by its tangent, gradient @ x − offset, and ½ Δxᵀ·curvature·Δx then
    joins the objective. The tangent of a term with a limit is a row, called a cut.

    Attributes:
        border: the bordering rows as columns, on x and the levels.
        trading, on_sales: which of those rows count trades, and what a sale adds to them at the same x.
    """

    def __init__(
        self,
        program: Program,
        columns: Floats,
        working: Flags,
        *,
        partitions: Sequence[Partition] = (),
        tangents: Iterable[tuple[Floats, float]] = (),
        curvature: Curvature | None = None,
    ) -> None:
        self.program = program
        self.count = int(working.sum())
        self.size = self.count + len(partitions)
        is_used = program.can_bind & (program.magnitudes @ np.concatenate([working, working[program.split]]) > 0)
        is_folded = is_used & (program.row_lower < program.row_upper)
        is_folded &= np.diff(program.statement.per_trade.indptr) == 0
        positions: Integers = np.flatnonzero(working)
        folded: Integers = np.flatnonzero(is_folded)
        self.normal: WholeNormal | BlockNormal | ExposureNormal = WholeNormal()
        self.quadratic: Quadratic | None = None
        self._exposures: Rows | None = None
        self._examples: Integers = positions
        if curvature is not None:
            positions, folded = self._in_blocks(curvature, positions, folded)
        elif program.loss_map is not None:
            positions, folded = self._in_exposures(program.loss_map, positions, folded)
        is_used[folded] = False

        sale_of = np.full(program.positions, -1)
        sale_of[program.split] = program.positions + np.arange(len(program.split))
        self.split = np.flatnonzero(sale_of[positions] >= 0)
        self.kept = np.concatenate([positions, sale_of[positions[self.split]]])
        self.width = self.size + len(self.split)
        self.slots = np.concatenate([np.arange(self.count), np.arange(self.size, self.width)])
        self.centre = program.holdings(columns)[positions]
        linear = [(term.limit, *tangent) for term, tangent in zip(program.terms, tangents, strict=False)]
        cuts = [(gradient, limit + offset) for limit, gradient, offset in linear if limit is not None]
        self._set_rows(np.flatnonzero(is_used), folded, [gradient[positions] for gradient, _ in cuts])
        self.row_count = self.linear_rows + len(partitions)
        self._set_bands(partitions, columns)
        cost = program.cost + sum(program.per_column(gradient) for limit, gradient, _ in linear if limit is None)
        self._set_costs_and_bounds(columns, cost, cuts)

    def _in_blocks(self, curvature: Curvature, positions: Integers, folded: Integers) -> tuple[Integers, Integers]:
        """Returns the positions in the order of their blocks, and those of the `folded` rows that lie within one."""
        blocks = np.arange(self.count)
        outcomes = position_map(self.program)[:, positions]
        is_local = join_blocks(outcomes, blocks, _LARGEST_OBLIGOR)
        if folded.size:
            folded = folded[join_blocks(self.program.matrix[folded][:, positions], blocks, _LARGEST_GROUP)]
        order = np.argsort(blocks, kind="stable")
        diagonal = curvature.diagonal[positions]
        if not is_local.all():
            diagonal = diagonal + curvature.specific[~is_local] @ outcomes[~is_local].power(2)
        local = np.flatnonzero(is_local & (np.diff(outcomes.indptr) > 0))
        factors = curvature.factors.T[positions[order]]
        self.quadratic = Quadratic(diagonal[order], Rows(outcomes[local][:, order]), curvature.specific[local], factors)
        self.normal = BlockNormal(np.searchsorted(blocks[order], blocks[order]))
        return positions[order], folded

    def _in_exposures(
        self, loss_map: sparse.csr_array, positions: Integers, folded: Integers
    ) -> tuple[Integers, Integers]:
        """As `_in_blocks`, for the blocks of positions that lose in proportion, if there are enough of those."""
        blocks, sizes = proportional_columns(loss_map[:, positions].T.dot, loss_map.shape[0])
        examples, exposure = np.unique(blocks, return_inverse=True)
        if len(examples) > _MOST_EXPOSURES * self.count:
            return positions, folded
        if folded.size:
            folded = folded[join_blocks(self.program.matrix[folded][:, positions], blocks, 0)]
        order = np.argsort(exposure, kind="stable")
        levels = np.arange(self.size - self.count)
        of_columns = np.concatenate([exposure[order], len(examples) + levels])
        sizes = np.concatenate([np.where(sizes, sizes, 1.0)[order], np.ones(len(levels))])
        self._examples = positions[examples]
        self.normal = ExposureNormal(np.searchsorted(of_columns, of_columns), sizes)
        self._exposures = Rows(sparse.csr_array((sizes, (of_columns, np.arange(self.size)))))
        return positions[order], folded

    def _set_rows(self, bordering: Integers, folded: Integers, cuts: list[Floats]) -> None:
        program = self.program
        positions = self.kept[: self.count]
        self.rows = np.concatenate([bordering, folded])
        self.cut_count = len(cuts)
        self.bordering = len(cuts) + len(bordering)
        self.linear_rows = len(cuts) + len(self.rows)
        cells = program.matrix[bordering][:, self.kept].toarray()
        self.border = np.zeros((self.size, self.bordering))
        self.border[: self.count] = np.vstack([*cuts, cells[:, : self.count]]).T
        on_sales = cells[:, self.split] + cells[:, self.count :]
        trading = np.flatnonzero(on_sales.any(axis=1))
        self.trading = len(cuts) + trading
        self.on_sales = on_sales[trading]
        self.folded = None
        if folded.size:
            on_positions = program.matrix[folded][:, positions]
            on_positions.resize((len(folded), self.size))
            self.folded = Rows(on_positions)

    def _set_bands(self, partitions: Sequence[Partition], columns: Floats) -> None:
        self.bands = []
        offsets = [np.zeros(self.row_count)]
        first = 0
        for k, each in enumerate(partitions):
            loss_map = position_map(self.program)
            cells = _cells(each.outcomes, loss_map[:, self._examples], -np.eye(len(partitions))[k])
            rows = Rows(cells, self._exposures)
            is_limit = self.program.terms[k].limit is not None
            self.bands.append(Band(rows, each.masses, slice(first, first + len(each)), is_limit))
            losses = each.outcomes @ (loss_map @ self.program.holdings(columns))
            offsets.append(losses - rows.times(np.pad(self.centre, (0, len(partitions)))))
            first += len(each)
        self.offsets = np.concatenate(offsets)
        self.activities = slice(self.width, self.width + self.row_count)
        self.excesses = slice(self.activities.stop, self.activities.stop + first)
        self.slacks = slice(self.excesses.stop, self.excesses.stop + first)

    def _set_costs_and_bounds(self, columns: Floats, cost: Floats, cuts: list[tuple[Floats, float]]) -> None:
        program = self.program
        total = self.slacks.stop
        held = columns.copy()
        held[self.kept] = 0
        shift = program.matrix @ held
        held_x = program.holdings(held)
        self.cost = np.zeros(total)
        self.lower = np.zeros(total)
        self.upper = np.full(total, np.inf)
        self.lower[: self.activities.stop] = -np.inf
        self.cost[self.slots] = cost[self.kept]
        self.lower[self.slots] = program.lower[self.kept]
        self.upper[self.slots] = program.upper[self.kept]
        own = slice(self.width + len(cuts), self.width + self.linear_rows)
        self.lower[own] = (program.row_lower - shift)[self.rows]
        self.upper[own] = (program.row_upper - shift)[self.rows]
        self.upper[self.width : own.start] = [limit - gradient @ held_x for gradient, limit in cuts]
        for k, band in enumerate(self.bands):
            if band.is_limit:
                self.upper[own.stop + k] = program.terms[k].limit
            else:
                self.cost[own.stop + k] = 1

    def holdings(self, variables: Floats) -> Floats:
        """x of the working positions, then the levels."""
        if not self.split.size:
            return variables[: self.size]
        x = variables[: self.size].copy()
        x[self.split] -= variables[self.size : self.width]
        return x

    def equations(self, variables: Floats) -> Floats:
        """The left side of every equation."""
        x = self.holdings(variables)
        excesses = variables[self.excesses]
        parts: list[Any] = [x @ self.border]
        parts[0][self.trading] += self.on_sales @ variables[self.size : self.width]
        if self.folded is not None:
            parts.append(self.folded.times(x))
        parts += [[x[self.count + k] + band.masses @ excesses[band.groups]] for k, band in enumerate(self.bands)]
        values = np.concatenate(parts + [band.rows.times(x) for band in self.bands]) + self.offsets
        values[: self.row_count] -= variables[self.activities]
        values[self.row_count :] += variables[self.slacks] - excesses
        return values

    def gradient(self, variables: Floats, duals: Floats) -> Floats:
        """Of the Lagrangian, objective − duals @ equations."""
        gradient = self.cost.copy()
        on_x = self.border @ -duals[: self.bordering]
        of_groups = duals[self.row_count :]
        if self.quadratic is not None:
            on_x += self.quadratic.times(self.holdings(variables) - self.centre)
        if self.folded is not None:
            on_x -= self.folded.sums(duals[self.bordering : self.linear_rows])
        for k, band in enumerate(self.bands):
            on_x -= band.rows.sums(of_groups[band.groups])
            on_x[self.count + k] -= duals[self.linear_rows + k]
            gradient[self.excesses][band.groups] = of_groups[band.groups] - duals[self.linear_rows + k] * band.masses
        gradient[: self.size] += on_x
        gradient[self.size : self.width] -= on_x[self.split] + duals[self.trading] @ self.on_sales
        gradient[self.activities] += duals[: self.row_count]
        gradient[self.slacks] = -of_groups
        return gradient


def _cells(outcomes: Block, loss_map: sparse.csr_array, levels: Floats) -> Block | Mixed:
    """outcomes @ loss_map, followed by the same `levels` in every row, in the form that is quickest to square."""
    width = loss_map.shape[1] + len(levels)
    loss_map = sparse.csr_array((loss_map.data, loss_map.indices, loss_map.indptr), (loss_map.shape[0], width))
    is_wide = np.diff(loss_map.indptr) > _DENSE_SHARE * width
    is_narrow = ~is_wide & (np.diff(loss_map.indptr) > 0)
    narrow = outcomes[:, is_narrow] @ loss_map[is_narrow]
    wide = outcomes[:, is_wide]
    left = np.column_stack([wide if isinstance(wide, np.ndarray) else wide.toarray(), np.ones(wide.shape[0])])
    right = np.vstack([loss_map[is_wide].toarray(), np.pad(levels, (width - len(levels), 0))])
    if isinstance(narrow, np.ndarray) or narrow.size > _DENSE_SHARE * len(left) * width:
        return narrow + left @ right
    narrow.sort_indices()
    return Mixed(narrow, left, right)
