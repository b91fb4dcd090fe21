"""Solving a `Problem`."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline, within_seconds
from cvar_opt.common.log import log_fallback
from cvar_opt.common.notes import listing
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError, LimitError, SolverError
from cvar_opt.lp.conflicts.diagnosis import DiagnosedConflict
from cvar_opt.lp.core.answer import AIMED_GAP, PROMISED_GAP, Answer, NoHoldings, NoOptimum, Point, solution
from cvar_opt.lp.core.program import GAP_FLOOR, Program, scaled
from cvar_opt.lp.core.statement import Statement, checked
from cvar_opt.lp.core.units import better_units
from cvar_opt.lp.cvxpy_model import cvxpy_optimum
from cvar_opt.lp.optimum import optimum
from cvar_opt.lp.problem import CVaRLimit, MaxReturn, MinWorstCVaR, Problem, RayError, Solution
from cvar_opt.lp.trades.search import FEW_POSITIONS

Method = Literal["working-set", "whole", "cvxpy"]


def solve(
    problem: Problem,
    *,
    method: Method = "working-set",
    start: ArrayLike | None = None,
    time_limit: float | None = None,
    least_turnover: ArrayLike | None = None,
    stop_at_match: bool = False,
    stop_at_list: bool = False,
) -> Solution:
    """The optimal holdings, proved on all scenarios to a gap of 1e-7, or to the gap stated under `TradeRules`.

    Args:
        problem: the objective and the constraints, on weighted scenarios.
        method: "working-set" is the fast one. "whole" gives HiGHS every scenario at once, and "cvxpy" does so through
            cvxpy; both are references.
        start: holdings near the optimum, shape (positions,). A poor start costs time, and never changes the optimum.
        time_limit: in seconds. The search under `TradeRules` is bounded by work, and this only caps the clock: the best
            holdings by then are returned. Inside a job, its own time limit holds as well.
        least_turnover: a weight per position. Among equal optima, return that of least Σ weight·|x − today|.
        stop_at_match: whether holdings with no active CVaR against their benchmark end the working-set method. A
            figure below zero is then not sought, and `gap` is infinite unless scenarios with no loss prove the match.
        stop_at_list: whether the search under `TradeRules` ends once it has rounded the optimum without them.

    Raises:
        InputError, ConflictError (infeasible), RayError (unbounded), LimitError (out of time), SolverError.
    """
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}. Choose from {listing(get_args(Method))}.")
    statement = checked(problem)
    positions = statement.positions
    near = None if start is None else statement.variables(positions.vector("start", start))
    weights = statement.turnover_weights(least_turnover)
    stops = {"stop_at_match": stop_at_match, "stop_at_list": stop_at_list}
    with within_seconds(time_limit), use_threads(None):
        program = scaled(statement)
        try:
            answer = _answer(program, method, near, weights, **stops)
            units = better_units(statement, program.units, answer.x, answer.point.losses)
            if units is not None and current_deadline().remaining:
                program = scaled(statement, units)
                answer = _answer(program, method, answer.x, weights, **stops)
        except NoHoldings:
            raise DiagnosedConflict(program) from None
        except NoOptimum as outcome:
            raise _ray_error(statement, outcome.ray) from None
        # On a large book the search's own solves break ties, and a second search would only repeat the first.
        is_small_mip = statement.rules is not None and positions.count <= FEW_POSITIONS
        if weights is not None and weights.any() and (method == "cvxpy" or is_small_mip):
            answer = _with_least_turnover(problem, program, answer, method, weights)
        return solution(program, answer)


def _answer(program: Program, method: Method, start: Floats | None, weights: Floats | None, **stops: bool) -> Answer:
    # cvxpy gives no ray, and HiGHS's own route does.
    if method == "cvxpy" and (answer := cvxpy_optimum(program)) is not None:
        return answer
    is_whole = method != "working-set"
    return optimum(program, current_deadline(), is_whole=is_whole, start=start, least_turnover=weights, **stops)


def _with_least_turnover(problem: Problem, program: Program, answer: Answer, method: Method, weights: Floats) -> Answer:
    """Solve again for least turnover, with the objective as a limit. A MIP short of its optimum has no ties."""
    if answer.point.gap(answer.bound) > PROMISED_GAP:
        return answer
    statement = program.statement
    value = answer.point.objective
    limit = (value + AIMED_GAP * max(abs(value), GAP_FLOOR)) * program.objective_unit
    # Where a CVaR is minimised, the linear part of the objective is limited apart from it.
    returns = statement.returns
    earned = limit
    kept = []
    if not isinstance(objective := problem.objective, MaxReturn):
        returns = np.where(statement.is_auxiliary, returns, 0.0)
        earned = replace(statement, returns=returns).net_return(answer.x)
        for term in objective.terms if isinstance(objective, MinWorstCVaR) else [objective]:
            shared = {key: getattr(term, key) for key in ("scenarios", "benchmark", "offset", "correction")}
            kept.append(CVaRLimit(term.alpha, limit + earned, **shared))
    tied = checked(replace(problem, constraints=[*problem.constraints, *kept]))
    tied = tied.aiming_at(costs=weights).with_rows([returns], earned, np.inf, [-statement.costs])
    try:
        x = _answer(scaled(tied, program.units), method, answer.x, None).x
    except (NoHoldings, LimitError, SolverError) as error:
        log_fallback("Ties stay as the solver left them", repr(error))
        return answer
    point = Point.at(program, program.columns(x / program.units.holding))
    # A saving as small as the limit's slack is no tie, and would only leave dust trades.
    is_less = weights @ np.abs(x - statement.today) < weights @ np.abs(answer.x - statement.today) * (1 - 1e-5)
    return replace(answer, x=x, point=point) if is_less and point.error(answer.bound) <= PROMISED_GAP else answer


def _ray_error(statement: Statement, ray: Floats) -> RayError:
    goal = "CVaR falls" if statement.risks else "return rises"
    ray = ray[statement.is_holding]
    if not ray.any():
        return RayError(f"The {goal} without end through the auxiliary variables alone. Give them bounds.", ray)
    ray = np.where(np.abs(ray) > 1e-9 * np.abs(ray).max(), ray / np.abs(ray).max(), 0.0)
    names = statement.positions.labels or range(len(ray))
    order = np.argsort(-np.abs(ray), kind="stable")
    moves = [
        f"{verb} {listing(names[i] for i in order if sign * ray[i] > 0)}"
        for verb, sign in (("buying", 1), ("selling", -1))
        if (sign * ray > 0).any()
    ]
    return RayError(f"The {goal} without end by {' and '.join(moves)}. Give those positions Bounds.", ray)
