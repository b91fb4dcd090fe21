"""Conflicts among bounds and linear rows, on one LP in which each side is a row of its own."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Integers
from cvar_opt.lp.core.highs import TOLERANCE, Highs, LinearProgram, Status, accepted
from cvar_opt.lp.core.program import Program


class LinearLimits:
    """Sides are numbered 2·limit for a lower limit of the statement and 2·limit + 1 for an upper one.

    Each reads row @ (x, |x − today|) − easing ≤ bound, and the LP finds the least easing. A vertex of its dual has a
    minimal support, so the sides with a price are an irreducible conflict (Gleeson and Ryan 1990), unless `per_trade`
    terms take part.
    """

    def __init__(self, program: Program) -> None:
        statement = program.statement
        count = program.positions
        unit = program.units.holding
        identity = sparse.eye_array(count, format="csr")
        blocks, bounded = statement.bound_limits.shape
        limits = np.concatenate([statement.bound_limits.ravel(), statement.row_limits])
        units = np.concatenate([np.full(blocks * bounded, unit), program.row_units])
        on_x = sparse.vstack([*[identity[:bounded]] * blocks, statement.matrix], format="csr")
        on_trades = sparse.vstack([sparse.csr_array((blocks * bounded, count)), statement.per_trade], format="csr")
        rows = sparse.diags_array(unit / units) @ sparse.hstack([on_x, on_trades[:, program.split]], format="csr")
        bounds = np.concatenate([-statement.lower[limits] / units, statement.upper[limits] / units])
        given = np.flatnonzero(np.isfinite(bounds))
        self.sides = np.concatenate([2 * limits, 2 * limits + 1])[given]
        self._bounds = bounds[given]
        self._units = np.concatenate([-units, units])[given]
        self._rows = sparse.vstack([-rows, rows], format="csr")[given]
        self._row_of = {int(side): row for row, side in enumerate(self.sides)}
        self._is_on = np.ones(len(given), bool)

        traded = identity[program.split]
        today = program.today[program.split]
        sizes = len(program.split)
        size_rows = sparse.block_array([[sign * traded, -sparse.eye_array(sizes)] for sign in (1, -1)])
        easing = sparse.csr_array(-np.ones((len(given), 1)))
        self._width = count + sizes
        self._highs = Highs(
            LinearProgram(
                cost=np.concatenate([np.zeros(self._width), [1.0]]),
                offset=0.0,
                lower=np.concatenate([statement.floor / unit, np.full(sizes, -np.inf), [0.0]]),
                upper=np.concatenate([statement.ceiling / unit, np.full(sizes + 1, np.inf)]),
                matrix=sparse.block_array([[self._rows, easing], [size_rows, None]], format="csr"),
                row_lower=np.full(len(given) + 2 * sizes, -np.inf),
                row_upper=np.concatenate([self._bounds, today, -today]),
            )
        )

    def conflict(self, sides: Integers) -> Integers | None:
        """A conflict among these sides, or None if they can hold together."""
        self._switch(np.isin(self.sides, sides))
        self._highs.run()
        if self._highs.solver.getObjectiveValue() <= TOLERANCE / 10:
            return None
        return np.sort(self.sides[np.abs(self._highs.vertex().row_duals[: len(self.sides)]) > 1e-13])

    def nearest(self, side: int) -> float | None:
        """The tightest value of this side that all other sides allow, or None if those conflict by themselves."""
        solver = self._highs.solver
        row = self._row_of[side]
        cells = slice(self._rows.indptr[row], self._rows.indptr[row + 1])
        columns = self._rows.indices[cells]
        entries = self._rows.data[cells]
        self._switch(self.sides != side)
        accepted(solver.changeColBounds(self._width, 0, 0), "a bound")
        accepted(solver.changeColsCost(len(columns), columns, entries), "a cost")
        try:
            is_found = self._highs.run() == Status.kOptimal
            return solver.getObjectiveValue() * float(self._units[row]) + 0.0 if is_found else None
        finally:
            accepted(solver.changeColBounds(self._width, 0, np.inf), "a bound")
            accepted(solver.changeColsCost(len(columns), columns, np.zeros(len(columns))), "a cost")

    def _switch(self, is_on: Flags) -> None:
        rows = np.flatnonzero(is_on != self._is_on).astype(np.int32)
        upper = np.where(is_on, self._bounds, np.inf)[rows]
        accepted(self._highs.solver.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), upper), "a limit")
        self._is_on = is_on
