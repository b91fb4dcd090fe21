"""Solving a `Problem`."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline, within_seconds
from cvar_opt.common.notes import listing
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.lp.conflicts.diagnosis import DiagnosedConflict
from cvar_opt.lp.core.answer import Answer, NoHoldings, NoOptimum, solution
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.statement import Statement, checked
from cvar_opt.lp.core.units import better_units
from cvar_opt.lp.cvxpy_model import cvxpy_optimum
from cvar_opt.lp.exact.tie_break import with_ties_broken
from cvar_opt.lp.optimum import optimum
from cvar_opt.lp.problem import Problem, RayError, Solution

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
        stop_at_list: whether the search under `TradeRules` ends at its first list. If `start` is a list, the same
            positions are tried first, in new sizes. Otherwise it rounds the optimum without the rules.

    Raises:
        InputError, ConflictError (infeasible), RayError (unbounded), LimitError (out of time), SolverError.
    """
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}. Choose from {listing(get_args(Method))}.")
    statement = checked(problem)
    near = None if start is None else statement.variables(statement.positions.vector("start", start))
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
        return solution(program, answer)


def _answer(program: Program, method: Method, start: Floats | None, weights: Floats | None, **stops: bool) -> Answer:
    # cvxpy gives no ray, and HiGHS's own route does.
    if method == "cvxpy" and (answer := cvxpy_optimum(program)) is not None:
        return with_ties_broken(program, answer, weights, lambda tilted: (cvxpy_optimum(tilted) or answer).x)
    is_whole = method != "working-set"
    return optimum(program, is_whole=is_whole, start=start, least_turnover=weights, **stops)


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
