"""The Newton equations of the interior-point method on a `Subproblem`.

Groups, folded rows and sales are eliminated one by one. That leaves the matrix of the positions, and on its edge the
bordering rows, the CVaR limits and the factors of the curvature, whose Schur complement is small and dense.
"""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.start import dense
from cvar_opt.lp.start.normal import Mixed
from cvar_opt.lp.start.subproblem import Subproblem
from cvar_opt.scenarios.loss_matrix import Block


class NewtonSystem:
    """(curvature + `barrier`)·step − equationsᵀ·dual_step = first, and equations·step = second.

    `barrier` is the diagonal Hessian of the barrier: each variable's price over its gap, summed over its bounds.
    """

    def __init__(self, sub: Subproblem, barrier: Floats) -> None:
        self.sub = sub
        self._of_rows = barrier[sub.activities]
        self._inverse_u = 1 / barrier[sub.excesses]
        self._inverse_s = 1 / barrier[sub.slacks]
        self._group_weights = 1 / (self._inverse_u + self._inverse_s)
        buying = barrier[sub.split]
        selling = barrier[sub.size : sub.width]
        # The inverse barrier of buying and selling more at the same x. A rise in x is met by these shares of each.
        self._inverse_both = 1 / (buying + selling)
        self._bought = selling * self._inverse_both
        self._unsold = buying * self._inverse_both
        self._folded = slice(sub.bordering, sub.linear_rows)
        self._limits = [k for k, band in enumerate(sub.bands) if band.is_limit]
        self._edge = np.concatenate([np.arange(sub.bordering), sub.linear_rows + np.array(self._limits, int)])

        diagonal = barrier[: sub.size].copy()
        diagonal[sub.split] = buying * self._bought
        limits = [] if sub.folded is None else [(sub.folded.cells, self._of_rows[self._folded])]
        scenarios: list[tuple[Block | Mixed, Floats]] = [
            (band.rows.cells, self._group_weights[band.groups]) for band in sub.bands
        ]
        if sub.quadratic is not None:
            diagonal += sub.quadratic.diagonal
            scenarios.append((sub.quadratic.local.cells, sub.quadratic.weights))
        sub.normal.factorise(diagonal, limits, scenarios)
        self._factorise_edge()

    def _factorise_edge(self) -> None:
        sub = self.sub
        inverses = 1 / self._of_rows[self._edge]
        columns: list[Floats] = [sub.border]
        self._shares: list[Floats] = []
        for place, k in enumerate(self._limits, sub.bordering):
            band = sub.bands[k]
            self._shares.append((self._group_weights * self._inverse_u)[band.groups] * band.masses)
            columns.append(band.rows.sums(self._shares[-1])[:, None])
            columns[-1][sub.count + k] += 1
            inverses[place] += self._shares[-1] @ (band.masses * self._inverse_s[band.groups])
        if sub.quadratic is not None:
            columns.append(sub.quadratic.factors)
            inverses = np.concatenate([inverses, np.ones(sub.quadratic.factors.shape[1])])
        self._responses = edge = np.concatenate(columns, axis=1)
        if not inverses.size:
            return
        for column, row in zip(sub.trading, sub.on_sales, strict=True):
            edge[sub.split, column] -= row * self._unsold
        self._responses = sub.normal.forward(edge)
        schur = self._responses.T @ self._responses
        if sub.trading.size:
            schur[sub.trading[:, None], sub.trading] += (sub.on_sales * self._inverse_both) @ sub.on_sales.T
        schur.flat[:: len(schur) + 1] = schur.diagonal() * (1 + 1e-12) + inverses
        self._schur = dense.cholesky(schur)

    def solve(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The step and the dual step."""
        sub = self.sub
        edge = self._edge
        folded = self._folded
        of_rows = self._of_rows
        for_u = first[sub.excesses]
        for_s = first[sub.slacks]
        for_rows = first[sub.activities]
        on_x = np.zeros(sub.size)
        for_edge = np.zeros(self._responses.shape[1])
        for_edge[: len(edge)] = second[edge] + for_rows[edge] / of_rows[edge]
        if sub.folded is not None:
            on_x += sub.folded.sums(second[folded] * of_rows[folded] + for_rows[folded])
        if sub.bands:
            residual = second[sub.row_count :] + self._inverse_u * for_u - self._inverse_s * for_s
            for band in sub.bands:
                on_x += band.rows.sums((self._group_weights * residual)[band.groups])
            for place, (k, shares) in enumerate(zip(self._limits, self._shares, strict=True), sub.bordering):
                own = sub.bands[k].groups
                for_edge[place] += shares @ residual[own] - sub.bands[k].masses @ (self._inverse_u * for_u)[own]

        step = np.empty(len(first))
        dual_step = np.zeros(len(second))
        x, of_edge = self._solve_columns(first, on_x, for_edge, step)
        dual_step[edge] = of_edge[: len(edge)]
        row_steps = step[sub.activities]
        row_steps[sub.linear_rows :] = 0
        row_steps[edge] = (for_rows[edge] - dual_step[edge]) / of_rows[edge]
        if sub.folded is not None:
            row_steps[folded] = sub.folded.times(x) - second[folded]
            dual_step[folded] = for_rows[folded] - of_rows[folded] * row_steps[folded]
        for k, band in enumerate(sub.bands):
            own = band.groups
            of_limit = dual_step[sub.linear_rows + k] * band.masses
            moves = self._group_weights[own] * (residual[own] - band.rows.times(x) + self._inverse_u[own] * of_limit)
            dual_step[sub.row_count :][own] = moves
            step[sub.excesses][own] = self._inverse_u[own] * (for_u[own] - moves + of_limit)
            step[sub.slacks][own] = self._inverse_s[own] * (for_s[own] + moves)
        return step, dual_step

    def _solve_columns(self, first: Floats, on_x: Floats, for_edge: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Fills the columns of `step`. Returns the step in x and the levels, and in the edge's duals."""
        sub = self.sub
        split = sub.split
        right = first[: sub.size].copy()
        if split.size:
            to_buy = first[split]
            to_sell = first[sub.size : sub.width]
            right[split] = self._bought * to_buy - self._unsold * to_sell
            for_edge[sub.trading] -= sub.on_sales @ ((to_buy + to_sell) * self._inverse_both)
        half = sub.normal.forward(right + on_x)
        of_edge = for_edge
        if for_edge.size:
            of_edge = dense.backward(self._schur, dense.forward(self._schur, for_edge - half @ self._responses))
            half += self._responses @ of_edge
        step[: sub.size] = x = sub.normal.backward(half)
        if split.size:
            both = (to_buy + to_sell + of_edge[sub.trading] @ sub.on_sales) * self._inverse_both
            change = x[split]
            step[split] = both + self._bought * change
            step[sub.size : sub.width] = both - self._unsold * change
        return x, of_edge
