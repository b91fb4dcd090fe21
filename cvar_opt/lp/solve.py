"""Solving a `Problem`."""

from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import listing
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError, LimitError, SolverError
from cvar_opt.lp.conflicts.diagnosis import conflict_error
from cvar_opt.lp.core.answer import AIMED_GAP, PROMISED_GAP, Answer, NoHoldings, NoOptimum, Point, solution
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.core.program import GAP_FLOOR, Program, scaled
from cvar_opt.lp.core.statement import Statement, checked
from cvar_opt.lp.core.units import better_units
from cvar_opt.lp.cvxpy_model import cvxpy_optimum
from cvar_opt.lp.optimum import optimum
from cvar_opt.lp.problem import Constraint, CVaRLimit, Linear, MaxReturn, MinWorstCVaR, Problem, RayError, Solution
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
            holdings by then are returned.
        least_turnover: a weight per position. Among equal optima, return that of least Σ weight·|x − today|.
        stop_at_match: whether holdings with no active CVaR against their benchmark end the working-set method. A
            figure below zero is then not sought, and `gap` is infinite unless scenarios with no loss prove the match.
        stop_at_list: whether the search under `TradeRules` ends once it has rounded the optimum without them.

    Raises:
        InputError, ConflictError (infeasible), RayError (unbounded), LimitError (out of time), SolverError.
    """
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}. Choose from {listing(get_args(Method))}.")
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise InputError(f"time_limit is {time_limit!r}. Give a number of seconds above 0, or None.")
    statement = checked(problem)
    positions = statement.positions
    near = None if start is None else statement.completed(positions.vector("start", start))
    weights = None if least_turnover is None else statement.padded(positions.sizes("least_turnover", least_turnover))
    deadline = Deadline(time_limit)
    stops = {"stop_at_match": stop_at_match, "stop_at_list": stop_at_list}
    with use_threads(None):
        program = scaled(statement)
        try:
            answer = _answer(program, method, deadline, near, weights, **stops)
            units = better_units(statement, program.units, answer.x, answer.point.losses)
            if units is not None and deadline.remaining:
                program = scaled(statement, units)
                answer = _answer(program, method, deadline, answer.x, weights, **stops)
        except NoHoldings:
            raise conflict_error(program, time_limit) from None
        except NoOptimum as outcome:
            raise _ray_error(statement, outcome.ray) from None
        # On a large book the search's own solves break ties, and a second search would only repeat the first.
        is_small_mip = statement.rules is not None and positions.count <= FEW_POSITIONS
        if weights is not None and weights.any() and (method == "cvxpy" or is_small_mip):
            answer = _with_least_turnover(problem, program, answer, method, deadline, weights)
        return solution(program, answer)


def _answer(
    program: Program, method: Method, deadline: Deadline, start: Floats | None, weights: Floats | None, **stops: bool
) -> Answer:
    if method == "cvxpy":
        # cvxpy gives no ray, and HiGHS's own route does.
        with suppress(NoOptimum):
            return cvxpy_optimum(program, deadline)
    is_whole = method != "working-set"
    return optimum(program, deadline, is_whole=is_whole, start=start, least_turnover=weights, **stops)


def _with_least_turnover(
    problem: Problem, program: Program, answer: Answer, method: Method, deadline: Deadline, weights: Floats
) -> Answer:
    """Solve again for least turnover, with the objective as a limit. A MIP short of its optimum has no ties."""
    statement = program.statement
    count = program.statement.positions.count
    if answer.point.gap(answer.bound) > PROMISED_GAP:
        return answer
    turnover = MaxReturn(0.0, costs=weights[:count], alpha=statement.main_risk.alpha)
    kept = _objective_as_limits(problem, program, answer)
    calm = checked(replace(problem, objective=turnover, constraints=[*problem.constraints, *kept]))
    with suppress(NoHoldings, LimitError, SolverError):
        x = _answer(scaled(calm, program.units), method, deadline, calm.completed(answer.x[:count]), None).x
        x = statement.completed(x[:count])
        point = Point.at(program, program.columns(x / program.units.holding))
        before, after = (weights @ np.abs(each - statement.today) for each in (answer.x, x))
        # A saving as small as the limit's slack is no tie, and would only leave dust trades.
        if after < before * (1 - 1e-5) and point.error(answer.bound) <= PROMISED_GAP:
            return replace(answer, x=x, point=point)
    return answer


def _objective_as_limits(problem: Problem, program: Program, answer: Answer) -> list[Constraint]:
    """Limits that keep the objective at its optimum. A CVaR's trading costs are limited apart from it."""
    statement = program.statement
    objective = problem.objective
    count = program.statement.positions.count
    value = answer.point.objective
    limit = (value + AIMED_GAP * max(abs(value), GAP_FLOOR)) * program.objective_unit
    if isinstance(objective, MaxReturn):
        return [Linear(statement.returns[:count], limit, per_trade=-statement.costs[:count])]
    paid = float(statement.costs @ np.abs(answer.x - statement.today))
    kept: list[Constraint] = [
        CVaRLimit(t.alpha, limit - paid, scenarios=t.scenarios, benchmark=t.benchmark, correction=t.correction)
        for t in (objective.terms if isinstance(objective, MinWorstCVaR) else [objective])
    ]
    return [*kept, Linear(np.zeros(count), None, paid, per_trade=statement.costs[:count])]


def _ray_error(statement: Statement, ray: Floats) -> RayError:
    ray = ray[: statement.positions.count]
    ray = np.where(np.abs(ray) > 1e-9 * np.abs(ray).max(), ray / np.abs(ray).max(), 0.0)
    names = statement.scenarios.ids or range(len(ray))
    order = np.argsort(-np.abs(ray), kind="stable")
    moves = [
        f"{verb} {listing(names[i] for i in order if sign * ray[i] > 0)}"
        for verb, sign in (("buying", 1), ("selling", -1))
        if (sign * ray > 0).any()
    ]
    goal = "CVaR falls" if statement.risks else "return rises"
    return RayError(f"The {goal} without end by {' and '.join(moves)}. Give those positions Bounds.", ray)
