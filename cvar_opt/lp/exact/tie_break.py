"""Among the optima of an LP, the one with least turnover."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.highs import BASIC, TOLERANCE, Basis, Deadline, Highs, LinearProgram, Status, Vertex, accepted
from cvar_opt.lp.core.program import Program


def least_turnover_optimum(
    program: Program, lp: LinearProgram, highs: Highs, vertex: Vertex, basis: Basis, weights: Floats, deadline: Deadline
) -> Floats | None:
    """The LP's columns at its optimum of least weights @ |x − today|, or None if `vertex` is the only optimum.

    By complementary slackness the optima are the feasible points that keep every priced bound and row tight. So the
    objective stays put without a row to hold it, and without a tolerance to be spent on tiny trades.
    """
    is_priced = np.abs(vertex.reduced_costs) > TOLERANCE
    is_row_priced = np.abs(vertex.row_duals) > TOLERANCE
    can_move = ~is_priced & (lp.lower < lp.upper)
    can_row_move = ~is_row_priced & (lp.row_lower < lp.row_upper)
    if not ((can_move & (basis.columns != BASIC)).any() or (can_row_move & (basis.rows != BASIC)).any()):
        return None
    count = program.positions
    width = len(lp.cost)
    solver = highs.solver
    is_counted = can_move[:count].copy()
    is_counted[program.split] |= can_move[count : count + len(program.split)]
    counted = np.flatnonzero(is_counted & (weights > 0))
    if not counted.size:
        return None

    held = np.flatnonzero(is_priced).astype(np.int32)
    tight = np.flatnonzero(is_row_priced).astype(np.int32)
    values = vertex.values[held]
    row_values = vertex.row_values[tight]
    size = len(counted)
    holdings = program.holdings_matrix(width)[counted]
    # x − purchases + sales = today
    trades = sparse.hstack([holdings, -sparse.eye_array(size), sparse.eye_array(size)], format="csr")
    cost = np.tile(weights[counted] / weights[counted].mean(), 2)
    today = program.today[counted]
    nothing = np.empty(0)
    for status in (
        solver.changeColsBounds(len(held), held, values, values),
        solver.changeRowsBounds(len(tight), tight, row_values, row_values),
        solver.changeColsCost(width, np.arange(width, dtype=np.int32), np.zeros(width)),
        solver.addCols(2 * size, cost, np.zeros(2 * size), np.full(2 * size, np.inf), 0, nothing, nothing, nothing),
        solver.addRows(size, today, today, trades.nnz, trades.indptr, trades.indices, trades.data),
    ):
        accepted(status, "the turnover objective")
    return highs.vertex().values[:width] if highs.run(deadline) == Status.kOptimal else None
