"""The cvxpy back end, and weighted CVaR for users' own convex models. cvxpy is imported only on use."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.errors import InputError, SolverError
from cvar_opt.lp.core.answer import PROMISED_GAP, Answer, NoHoldings, Point, limit_prices, user_holdings
from cvar_opt.lp.core.highs import LP_OPTIONS, OPTIONS, interruptible
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.relaxation import COST_FACTOR, Scenarios, every_scenario, scenario_duals
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.problem import MaxReturn, MinCVaR, Problem
from cvar_opt.scenarios.scenario_set import ScenarioSet

if TYPE_CHECKING:
    import cvxpy as cp


def cvar_expression(scenarios: ScenarioSet, x: "cp.Expression", alpha: float) -> "cp.Expression":
    """The CVaR of `scenarios.losses @ x`, likelihood ratios included, to minimise or to bound from above.

    It is Rockafellar and Uryasev's v + E[(loss − v)⁺]/(1 − alpha), with v a new variable. Its `value` is therefore the
    CVaR only where it is minimised or its bound binds, and is otherwise at least that.

    Args:
        scenarios: the losses, in money per unit of each holding, with their likelihood ratios.
        x: a cvxpy expression for the holdings, shape (positions,), in the order of the scenarios' columns.
        alpha: the confidence level, such as 0.999.
    """
    import cvxpy as cp

    program = scaled(checked(Problem(scenarios, MinCVaR(alpha))))
    groups = every_scenario(program)[0]
    level = cp.Variable()
    losses = groups.means @ _checked_holdings(x, program)
    return program.units.loss * (level + groups.masses @ cp.pos(losses - level))


def cvxpy_constraints(problem: Problem, x: "cp.Expression") -> "list[cp.Constraint]":
    """The problem's constraints on the holdings `x`, each row scaled to order one. Its objective plays no part.

    Any `Auxiliary` variables become new variables of cvxpy.

    Args:
        problem: the constraints, and the scenarios of any `CVaRLimit` among them.
        x: a cvxpy expression for the holdings, shape (positions,), in the order of the scenarios' columns.
    """
    import cvxpy as cp

    program = scaled(checked(replace(problem, objective=MaxReturn(0.0, alpha=checked(problem).main_risk.alpha))))
    holdings = _checked_holdings(x, program)
    if others := program.positions - program.statement.positions.count:
        holdings = cp.hstack([holdings, cp.Variable(others)])
    return model_of(program, holdings, every_scenario(program)).constraints


def cvxpy_optimum(program: Program) -> Answer | None:
    """The whole LP through cvxpy, or None if it may be unbounded."""
    import cvxpy as cp

    deadline = current_deadline()
    x = cp.Variable(program.positions)
    groups = every_scenario(program)
    limits = model_of(program, x, groups)
    model = cp.Problem(cp.Minimize(COST_FACTOR * limits.objective), limits.constraints)
    options = OPTIONS | LP_OPTIONS | {"time_limit": deadline.remaining}
    try:
        # cvxpy multiplies zero by infinity as it looks for bounds on its variables.
        interruptible(np.errstate(invalid="ignore")(lambda: model.solve(solver=cp.HIGHS, **options)))
    except (cp.SolverError, ValueError) as error:
        deadline.check()
        raise SolverError(f"cvxpy failed: {error} Try method='working-set'.") from error
    if model.status == cp.INFEASIBLE:
        raise NoHoldings
    if model.status in (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        return None
    if model.status == cp.OPTIMAL:
        point = Point.at(program, program.columns(np.asarray(x.value)))
        bound = float(np.asarray(model.value)) / COST_FACTOR
        if point.error(bound) <= PROMISED_GAP:
            prices = limit_prices(program, *(_duals(sides) / COST_FACTOR for sides in limits.sides))
            duals = scenario_duals(program, groups, [each.dual_value / COST_FACTOR for each in limits.excesses])
            return Answer(user_holdings(program, point.columns), point, bound, prices, scenario_duals=duals)
    deadline.check()
    raise SolverError(f"cvxpy ended with the status '{model.status}' and no proof. Try method='working-set'.")


class _Sides(NamedTuple):
    """Constraints on some of `size` quantities: which quantities, the sign of their duals, and the constraint."""

    size: int
    parts: list[tuple[Any, float, Any]]


class Model(NamedTuple):
    """A program's objective, all constraints, and those on the columns, the rows, the terms, and each term's groups."""

    objective: Any
    constraints: list[Any]
    sides: tuple[_Sides, _Sides, _Sides]
    excesses: list[Any]


def model_of(program: Program, x: "cp.Expression", groups: Sequence[Scenarios]) -> Model:
    import cvxpy as cp

    if program.statement.rules is not None:
        raise InputError("cvxpy cannot take TradeRules. Leave them out, or solve with method='working-set'.")
    columns = x
    if program.split.size:
        sales = cp.Variable(len(program.split))
        columns = cp.hstack([x - program.holdings_matrix(len(program.cost))[:, program.positions :] @ sales, sales])

    def between(lower: Floats, values: Any, upper: Floats) -> _Sides:
        low = np.flatnonzero(np.isfinite(lower))
        high = np.flatnonzero(np.isfinite(upper))
        parts = [(low, 1.0, values[low] >= lower[low])] if low.size else []
        return _Sides(len(lower), parts + ([(high, -1.0, values[high] <= upper[high])] if high.size else []))

    objective = program.cost @ columns + program.offset
    tails = []
    excesses = []
    for k, (term, each) in enumerate(zip(program.terms, groups, strict=True)):
        level = cp.Variable()
        excess = cp.Variable(len(each.masses), nonneg=True)
        excesses.append(each.means @ x - level <= excess)
        if term.limit is None:
            objective += level + each.masses @ excess
        else:
            tails.append((k, -1.0, level + each.masses @ excess <= term.limit))
    sides = (
        between(program.lower, columns, program.upper),
        between(program.row_lower, program.matrix @ columns if program.row_lower.size else None, program.row_upper),
        _Sides(len(program.terms), tails),
    )
    return Model(objective, [part[2] for each in sides for part in each.parts] + excesses, sides, excesses)


def _duals(sides: _Sides) -> Floats:
    duals = np.zeros(sides.size)
    for index, sign, constraint in sides.parts:
        duals[index] += sign * np.squeeze(constraint.dual_value)
    return duals


def _checked_holdings(x: "cp.Expression", program: Program) -> "cp.Expression":
    """The scaled x."""
    if getattr(x, "shape", None) != (count := program.statement.positions.count,):
        raise InputError(f"x has shape {np.shape(x)}. Give a cvxpy expression of shape ({count},).")
    return x / program.units.holding
