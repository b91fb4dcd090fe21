"""A program restricted to the positions still in play, and the Newton equations of its interior-point method.

The variables are, in order: the columns z (positions, then one level v per band, then sales), the activity of each
row (border rows, then folded rows, then each band's CVaR), and for each group of each band its excess u and slack s.
The equations are: row @ z − activity = 0, v + masses @ u − activity = 0, and mean @ x + offset − v − u + s = 0.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.core.relaxation import Groups
from cvar_opt.lp.start.dense import add_gram, cholesky, cholesky_solve, symmetric_times

# With more rows than this, those that can are folded into the matrix of the positions instead of bordering it.
_FEW_ROWS = 60
# The stiffness that keeps a variable with equal bounds in place.
RIGID = 1e30

NewtonSolver = Callable[[Floats, Floats], tuple[Floats, Floats]]


class Tangent(NamedTuple):
    """A term replaced by its tangent, gradient @ x: part of the cost if `limit` is None, else a row."""

    gradient: Floats
    limit: float | None


class Band(NamedTuple):
    """One term's groups: their means over the positions in play and −1 for the level, and their place."""

    cells: Floats
    masses: Floats
    groups: slice
    is_limit: bool


class Subproblem:
    """The program with all but the `moving` positions held at `columns`, and each term as groups or as a `Tangent`.

    `curvature`, a diagonal or a lower triangle over the moving positions, adds ½ Δxᵀ·curvature·Δx to the objective.
    """

    def __init__(
        self,
        program: Program,
        columns: Floats,
        moving: Flags,
        *,
        groups: Sequence[Groups] = (),
        cuts: Sequence[Tangent] = (),
        curvature: Floats | None = None,
    ) -> None:
        self.program, self.curvature = program, curvature
        positions, sales = np.flatnonzero(moving), np.flatnonzero(moving[program.split])
        self.count, self.size = len(positions), len(positions) + len(groups)
        self.width = self.size + len(sales)
        self.split = np.searchsorted(positions, program.split[sales])
        self.kept = np.concatenate([positions, program.positions + sales])
        self.slots = np.concatenate([np.arange(self.count), np.arange(self.size, self.width)])
        held = columns.copy()
        held[self.kept] = 0
        held_x = program.holdings(held)
        self.centre = program.holdings(columns)[positions]

        cost = program.cost + sum(program.per_column(cut.gradient) for cut in cuts if cut.limit is None)
        limits = [cut for cut in cuts if cut.limit is not None]
        shift = program.matrix @ held
        is_bordering = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        is_bordering &= program.magnitudes @ np.concatenate([moving, moving[program.split]]) > 0
        is_folded = is_bordering & (is_bordering.sum() > _FEW_ROWS) & (program.row_lower < program.row_upper)
        is_folded &= np.diff(program.statement.per_trade.indptr) == 0
        bordering, folded = np.flatnonzero(is_bordering & ~is_folded), np.flatnonzero(is_folded)
        self.rows, self.cut_count = np.concatenate([bordering, folded]), len(limits)
        border = np.vstack([*(program.per_column(cut.gradient) for cut in limits), program.dense_rows(bordering)])
        self.border = np.zeros((len(border), self.width))
        self.border[:, self.slots] = border[:, self.kept]
        self.folded = program.matrix[folded][:, positions] if folded.size else None
        self._folded_across = None if self.folded is None else sparse.csr_array(self.folded.T)
        self.linear_rows = len(limits) + len(self.rows)
        self.row_count = self.linear_rows + len(groups)

        self.bands, offsets, first = [], [np.zeros(self.row_count)], 0
        for k, (term, each) in enumerate(zip(program.terms, groups, strict=False)):
            cells = np.zeros((len(each.masses), self.size))
            cells[:, : self.count], cells[:, self.count + k] = np.take(each.means, positions, axis=1), -1
            self.bands.append(Band(cells, each.masses, slice(first, first + len(cells)), term.limit is not None))
            offsets.append(each.means @ held_x)
            first += len(cells)
        self.offsets = np.concatenate(offsets)
        self.activities = slice(self.width, self.width + self.row_count)
        self.excesses = slice(self.activities.stop, self.activities.stop + first)
        self.slacks = slice(self.excesses.stop, self.excesses.stop + first)

        total = self.slacks.stop
        self.cost, self.lower, self.upper = np.zeros(total), np.zeros(total), np.full(total, np.inf)
        self.lower[: self.activities.stop] = -np.inf
        self.cost[self.slots] = cost[self.kept]
        self.lower[self.slots], self.upper[self.slots] = program.lower[self.kept], program.upper[self.kept]
        own = slice(self.width + len(limits), self.width + self.linear_rows)
        self.lower[own] = (program.row_lower - shift)[self.rows]
        self.upper[own] = (program.row_upper - shift)[self.rows]
        self.upper[self.width : own.start] = [
            cut.limit - cut.gradient @ held_x for cut in cuts if cut.limit is not None
        ]
        for k, band in enumerate(self.bands):
            if band.is_limit:
                self.upper[own.stop + k] = program.terms[k].limit
            else:
                self.cost[own.stop + k] = 1

    def holdings(self, variables: Floats) -> Floats:
        """x of the moving positions, then the levels."""
        if not self.split.size:
            return variables[: self.size]
        x = variables[: self.size].copy()
        x[self.split] -= variables[self.size : self.width]
        return x

    def equations(self, variables: Floats) -> Floats:
        """The left side of every equation."""
        x, excesses = self.holdings(variables), variables[self.excesses]
        parts: list[Any] = [self.border @ variables[: self.width]]
        if self.folded is not None:
            parts.append(self.folded @ x[: self.count])
        parts += [[x[self.count + k] + band.masses @ excesses[band.groups]] for k, band in enumerate(self.bands)]
        values = np.concatenate(parts + [band.cells @ x for band in self.bands]) + self.offsets
        values[: self.row_count] -= variables[self.activities]
        values[self.row_count :] += variables[self.slacks] - excesses
        return values

    def gradient(self, variables: Floats, duals: Floats) -> Floats:
        """Of the Lagrangian, objective − duals @ equations."""
        gradient, on_x, of_groups = self.cost.copy(), np.zeros(self.size), duals[self.row_count :]
        if self.curvature is not None:
            step = self.holdings(variables) - self.centre
            on_x += self.curvature * step if self.curvature.ndim == 1 else symmetric_times(self.curvature, step)
        if self._folded_across is not None:
            on_x[: self.count] -= self._folded_across @ duals[len(self.border) : self.linear_rows]
        for k, band in enumerate(self.bands):
            on_x -= of_groups[band.groups] @ band.cells
            on_x[self.count + k] -= duals[self.linear_rows + k]
            gradient[self.excesses][band.groups] = of_groups[band.groups] - duals[self.linear_rows + k] * band.masses
        gradient[: self.size] += on_x
        gradient[self.size : self.width] -= on_x[self.split]
        gradient[: self.width] -= duals[: len(self.border)] @ self.border
        gradient[self.activities] += duals[: self.row_count]
        gradient[self.slacks] = -of_groups
        return gradient

    def newton(self, stiffness: Floats) -> NewtonSolver:
        """Solves (curvature + stiffness)·step − equationsᵀ·dual_step = first, and equations·step = second.

        Everything but the positions and the border is eliminated, leaving one Cholesky factorisation.
        """
        width, size, count, bordering = self.width, self.size, self.count, len(self.border)
        folded, rows, linear_rows = slice(bordering, self.linear_rows), self.row_count, self.linear_rows
        of_rows = stiffness[self.activities]
        give_u, give_s = 1 / stiffness[self.excesses], 1 / stiffness[self.slacks]
        firmness = 1 / (give_u + give_s)
        solve_columns = self._column_solver(stiffness[:width], of_rows[folded], firmness)

        limits = [k for k, band in enumerate(self.bands) if band.is_limit]
        edge = np.concatenate([np.arange(bordering), linear_rows + np.array(limits, int)])
        border, softness, shares = self.border, 1 / of_rows[edge], []
        for place, k in enumerate(limits, bordering):
            band, row = self.bands[k], np.zeros(width)
            shares.append((firmness * give_u)[band.groups] * band.masses)
            row[:size] = shares[-1] @ band.cells
            row[count + k] += 1
            row[size:] = -row[self.split]
            border = np.vstack([border, row])
            softness[place] += shares[-1] @ (band.masses * give_s[band.groups])
        if edge.size:
            responses = solve_columns(border.T)
            schur: Floats = border @ responses
            schur.flat[:: len(edge) + 1] = schur.diagonal() * (1 + 1e-12) + softness
            schur = cholesky(schur)

        def solve(first: Floats, second: Floats) -> tuple[Floats, Floats]:
            for_u, for_s, for_rows = first[self.excesses], first[self.slacks], first[self.activities]
            on_x, dual_step, step = np.zeros(size), np.zeros(len(second)), np.zeros(len(first))
            for_edge = second[edge] + for_rows[edge] / of_rows[edge]
            if self._folded_across is not None:
                on_x[:count] = self._folded_across @ (second[folded] * of_rows[folded] + for_rows[folded])
            if self.bands:
                pressure = second[rows:] + give_u * for_u - give_s * for_s
                for band in self.bands:
                    on_x += (firmness * pressure)[band.groups] @ band.cells
                for place, (k, share) in enumerate(zip(limits, shares, strict=True), bordering):
                    band = self.bands[k]
                    for_edge[place] += share @ pressure[band.groups] - band.masses @ (give_u * for_u)[band.groups]
            right = first[:width].copy()
            right[:size] += on_x
            right[size:] -= on_x[self.split]
            step[:width] = solve_columns(right)
            if edge.size:
                dual_step[edge] = cholesky_solve(schur, for_edge - border @ step[:width])
                step[:width] += responses @ dual_step[edge]
            x, row_steps = self.holdings(step), step[self.activities]
            row_steps[edge] = (for_rows[edge] - dual_step[edge]) / of_rows[edge]
            if self.folded is not None:
                row_steps[folded] = self.folded @ x[:count] - second[folded]
                dual_step[folded] = for_rows[folded] - of_rows[folded] * row_steps[folded]
            for k, band in enumerate(self.bands):
                own, pull = band.groups, dual_step[linear_rows + k] * band.masses
                moves = firmness[own] * (pressure[own] - band.cells @ x + give_u[own] * pull)
                dual_step[rows:][own] = moves
                step[self.excesses][own] = give_u[own] * (for_u[own] - moves + pull)
                step[self.slacks][own] = give_s[own] * (for_s[own] + moves)
            return step, dual_step

        return solve

    def _column_solver(self, stiffness: Floats, of_folded: Floats, firmness: Floats) -> Callable[[Floats], Floats]:
        size, split = self.size, self.split
        buying, selling = stiffness[split], stiffness[size:]
        both = buying + selling
        diagonal = stiffness[:size].copy()
        diagonal[split] = buying * selling / both
        if self.curvature is not None and self.curvature.ndim == 1:
            diagonal += self.curvature
        is_dense = self.curvature is not None and self.curvature.ndim == 2
        factor = None
        if is_dense or self.bands or self.folded is not None:
            matrix = self.curvature.copy() if self.curvature is not None and is_dense else np.zeros((size, size))
            for band in self.bands:
                add_gram(matrix, band.cells * np.sqrt(firmness[band.groups])[:, None])
            if self._folded_across is not None:
                cells = ((self._folded_across * of_folded) @ self.folded).tocoo()
                matrix[cells.row, cells.col] += cells.data
            # Identical positions make the matrix singular but for rounding.
            matrix.flat[:: size + 1] = matrix.diagonal() * (1 + 1e-12) + diagonal + 1e-14
            factor = cholesky(matrix)

        def solve(right: Floats) -> Floats:
            # Transposed, so that one right side and several broadcast alike.
            on_x, to_buy, to_sell = right[:size], right[split].T, right[size:].T
            if split.size:
                on_x = on_x.copy()
                on_x[split] = ((selling * to_buy - buying * to_sell) / both).T
            x = (on_x.T / diagonal).T if factor is None else cholesky_solve(factor, on_x)
            if not split.size:
                return x
            change = x[split].T
            x[split] = ((to_buy + to_sell + selling * change) / both).T
            return np.concatenate([x, ((to_buy + to_sell - buying * change) / both).T])

        return solve
