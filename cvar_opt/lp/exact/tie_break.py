"""Ties between optima, which are all broken in one way: a second solve for the least turnover over the optima alone.

Its answer counts only if the first solve's bound proves it on all scenarios. What differs is how the optima are known:
from the duals for an LP in HiGHS, and otherwise from limits that keep the objective where it is. Where HiGHS would be
too slow, start/matching.py and start/wide_face.py make that solve beforehand, and offer its answer as a candidate.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.core.answer import AIMED_GAP, PROMISED_GAP, Answer, NoHoldings, Point
from cvar_opt.lp.core.highs import BASIC, TOLERANCE, Basis, Highs, LinearProgram, Status, Vertex, accepted
from cvar_opt.lp.core.program import GAP_FLOOR, Program, scaled
from cvar_opt.lp.core.statement import Statement

Solve = Callable[[Program], Answer | None]


def least_turnover_within(program: Program, optima: Statement, weights: Floats, solve: Solve) -> Floats | None:
    """The x of least weights @ |x − today| within the limits of `optima`. None if `solve` finds none."""
    try:
        answer = solve(scaled(optima.aiming_at(costs=weights), program.units))
    except (NoHoldings, LimitError, SolverError) as error:
        log.debug("No holdings of least turnover: %r", error)
        return None
    return None if answer is None else answer.x


def with_ties_broken(program: Program, answer: Answer, weights: Floats | None, solve: Solve) -> Answer:
    """For an `answer` without duals, such as a MIP's. One that is short of its optimum has no ties."""
    if weights is None or not weights.any() or answer.point.gap(answer.bound) > PROMISED_GAP:
        return answer
    x = least_turnover_within(program, _as_good_as(program, answer), weights, solve)
    if x is None:
        return answer
    point = Point.at(program, program.columns(x / program.units.holding))
    today = program.statement.today
    # A saving as small as the limits' slack is no tie, and would only leave dust trades.
    is_less = weights @ np.abs(x - today) < weights @ np.abs(answer.x - today) * (1 - 1e-5)
    return replace(answer, x=x, point=point) if is_less and point.error(answer.bound) <= PROMISED_GAP else answer


def _as_good_as(program: Program, answer: Answer) -> Statement:
    """The statement with limits that keep the objective's CVaR, and apart from it its linear part, as in `answer`."""
    statement = program.statement
    risks = statement.risks
    slack = AIMED_GAP * max(abs(answer.point.objective), GAP_FLOOR) * abs(program.objective_unit)
    returns = statement.returns
    earned = statement.net_return(answer.x) - slack
    most = answer.point.cvars[: len(risks)] * program.units.loss + slack
    if len(risks) > 1:
        # The largest of several CVaRs is the stack's level, and each is limited to zero net of that.
        returns = returns - statement.level
        earned = -answer.point.objective * program.objective_unit - slack
        most = np.zeros(len(risks))
    limited = replace(
        statement,
        lower=np.append(statement.lower, np.full(len(risks), -np.inf)),
        upper=np.append(statement.upper, most),
        cvar_limits=statement.cvar_limits | dict(enumerate(risks, len(statement.lower))),
    )
    return limited.with_rows([returns], earned, np.inf, [-statement.costs])


def least_turnover_on_face(
    program: Program, lp: LinearProgram, highs: Highs, vertex: Vertex, basis: Basis, weights: Floats | None
) -> Floats | None:
    """The LP's columns at its optimum of least weights @ |x − today|, or None if `vertex` is the only optimum.

    By complementary slackness the optima are the feasible points that keep every priced bound and row tight. So the
    objective stays put without a row to hold it, and without a tolerance to be spent on tiny trades.
    """
    if weights is None:
        return None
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
    return highs.vertex().values[:width] if highs.run() == Status.kOptimal else None
