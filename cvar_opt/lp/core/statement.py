"""A `Problem` checked and flattened: every limit of every constraint is one entry of `lower` and `upper`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers, sums_by
from cvar_opt.common.checks import check_count
from cvar_opt.errors import InputError
from cvar_opt.lp.core.inputs import Axis, power_of_two
from cvar_opt.lp.core.risk_terms import CheckedCVaR, checked_cvar, checked_scenarios
from cvar_opt.lp.core.stack import stacked
from cvar_opt.lp.problem import (
    Auxiliary,
    Bounds,
    CVaRLimit,
    Linear,
    MaxReturn,
    MinCVaR,
    MinWorstCVaR,
    Problem,
    TradeRules,
)
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Each term weighs every scenario of the stack, so memory grows with the square of their number.
MOST_TERMS = 200


@dataclass(frozen=True, eq=False)
class Rules:
    """`TradeRules` with one value per position. `constraint` is their place among the problem's constraints."""

    constraint: int
    lot: Floats
    min_trade: Floats
    max_trades: int | None
    min_holding: Floats
    max_holdings: int | None
    uncounted: Flags

    @property
    def restricts(self) -> bool:
        has_sizes = self.lot.any() or self.min_trade.any() or self.min_holding.any()
        return bool(has_sizes or self.max_trades is not None or self.max_holdings is not None)


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem in the user's units: minimise the largest of `risks`, if any, − returns @ x + costs @ |x − today|.

    Its x are all the variables: the holdings, the auxiliary ones, and those of the `Stack`. The solver treats them
    alike. `variables` is the way in from holdings, and `is_holding` and `is_auxiliary` are the way out.

    Attributes:
        positions: the holdings.
        auxiliary_units: what one unit of each auxiliary variable is to the user.
        scenarios, level: the stack's.
        main_risk: the term that sets the unit of losses: the objective's first, or the CVaR that `MaxReturn` reports.
        floor, ceiling: each variable's bounds before any constraint.
        lower, upper: all limits, constraint after constraint; those of constraint k begin at `offsets[k]`.
        bound_limits: which limits bound the user's positions, shape (number of `Bounds`, those positions).
        row_limits: which limit belongs to each row of `matrix` and `per_trade`.
        cvar_limits: the term of each `CVaRLimit`, by the number of its limit.
    """

    positions: Axis
    auxiliary_units: Floats
    scenarios: ScenarioSet
    level: Floats
    risks: tuple[CheckedCVaR, ...]
    main_risk: CheckedCVaR
    returns: Floats
    costs: Floats
    today: Floats
    floor: Floats
    ceiling: Floats
    lower: Floats
    upper: Floats
    offsets: Integers
    bound_limits: Integers
    row_limits: Integers
    cvar_limits: dict[int, CheckedCVaR]
    matrix: sparse.csr_array
    per_trade: sparse.csr_array
    rules: Rules | None

    @cached_property
    def is_holding(self) -> Flags:
        return np.arange(len(self.today)) < self.positions.count

    @cached_property
    def is_auxiliary(self) -> Flags:
        return ~self.is_holding & (np.arange(len(self.today)) < self.positions.count + len(self.auxiliary_units))

    @property
    def position_bounds(self) -> tuple[Floats, Floats]:
        """The tightest lower and upper bound on each variable."""
        low = self.floor.copy()
        high = self.ceiling.copy()
        low[self.is_holding] = self.lower[self.bound_limits].max(axis=0, initial=-np.inf)
        high[self.is_holding] = self.upper[self.bound_limits].min(axis=0, initial=np.inf)
        return low, high

    def net_return(self, x: Floats) -> float:
        return float(self.returns @ x - self.costs @ np.abs(x - self.today))

    def variables(self, holdings: Floats) -> Floats:
        """These holdings, with the other variables that go with them. Each is as near zero as its own rows allow."""
        x = self.today.copy()
        x[self.is_holding] = holdings
        if self.auxiliary_units.size:
            values = self.matrix @ x + self.per_trade @ np.abs(x - self.today)
            room = np.array([self.lower, self.upper])[:, self.row_limits] - values
            cells = sparse.coo_array(self.matrix.multiply(self.is_auxiliary))
            cells.eliminate_zeros()
            ends = x[cells.col] + room[:, cells.row] / cells.data
            least = self.floor.copy()
            most = self.ceiling.copy()
            np.maximum.at(least, cells.col, ends.min(axis=0))
            np.minimum.at(most, cells.col, ends.max(axis=0))
            x = np.clip(np.clip(x, least, most), self.floor, self.ceiling)
        if len(self.risks) > 1:
            x[self.level > 0] = max(risk.value(holdings) for risk in self.risks) / self.level.max()
        return x

    def turnover_weights(self, given: Any) -> Floats | None:
        """The `least_turnover` of `solve`, checked, for all the variables. Only holdings are traded."""
        if given is None:
            return None
        return np.pad(self.positions.sizes("least_turnover", given), (0, np.count_nonzero(~self.is_holding)))

    def with_rows(self, matrix: Any, lower: Any, upper: Any, per_trade: Any = None) -> "Statement":
        """With more rows on all the variables. Their limits come last, and belong to no constraint."""
        matrix = sparse.csr_array(matrix)
        count = matrix.shape[0]
        per_trade = sparse.csr_array(matrix.shape if per_trade is None else per_trade)
        return replace(
            self,
            lower=np.append(self.lower, np.broadcast_to(lower, count)),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            row_limits=np.append(self.row_limits, len(self.lower) + np.arange(count)),
            matrix=sparse.vstack([self.matrix, matrix], format="csr"),
            per_trade=sparse.vstack([self.per_trade, per_trade], format="csr"),
        )

    def padded(self, per_position: Floats) -> Floats:
        return np.pad(per_position, (0, len(self.today) - self.positions.count))

    completed = variables

    def aiming_at(self, *risks: CheckedCVaR, returns: Floats | None = None, costs: Floats | None = None) -> "Statement":
        """The same limits under another objective, whose term, if any, is one of the limits'."""
        nothing = np.zeros(len(self.today))
        returns = nothing if returns is None else returns
        costs = nothing if costs is None else costs
        return replace(self, risks=risks, returns=returns, costs=costs)


def checked(problem: Problem) -> Statement:
    """The statement of a problem, or an `InputError` naming what is wrong with it."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not a {type(problem).__name__}.")
    own = checked_scenarios(problem.scenarios)
    positions = Axis(own.matrix.shape[1], own.ids)
    risks, returns, costs = _objective(problem.objective, own, positions)
    main_risk = risks[0] if risks else checked_cvar("MaxReturn", MinCVaR(problem.objective.alpha), own, positions)
    if not hasattr(problem.constraints, "__len__"):
        raise InputError(f"constraints is a {type(problem.constraints).__name__}. Give a list of constraints.")
    auxiliary, floor, ceiling, auxiliary_costs = _auxiliary(problem.auxiliary)

    lower: list[Floats] = [np.empty(0)]
    upper: list[Floats] = [np.empty(0)]
    offsets = [0]
    bound_limits = []
    row_limits = [np.empty(0, int)]
    cvar_limits = {}
    matrices = []
    per_trades = []
    rules = None
    for index, constraint in enumerate(problem.constraints):
        name = f"constraints[{index}]"
        first = offsets[-1]
        if isinstance(constraint, Bounds):
            low, high = positions.sides(name, constraint.lower, constraint.upper)
            bound_limits.append(first + np.arange(positions.count))
        elif isinstance(constraint, Linear):
            matrix, per_trade, low, high = _linear(name, constraint, positions, auxiliary)
            matrices.append(matrix)
            per_trades.append(per_trade)
            row_limits.append(first + np.arange(len(low)))
        elif isinstance(constraint, CVaRLimit):
            low = np.array([-np.inf])
            high = Axis(1).vector(f"{name}.max", constraint.max, allowed=np.inf)
            cvar_limits[first] = checked_cvar(name, constraint, own, positions)
        elif isinstance(constraint, TradeRules):
            if rules is not None:
                raise InputError(f"{name} is a second TradeRules. Put lot, min_trade and max_trades in one.")
            low = high = np.empty(0)
            rules = (name, index, constraint)
        else:
            raise InputError(f"{name} is a {type(constraint).__name__}. Give Bounds, Linear, CVaRLimit or TradeRules.")
        lower.append(low)
        upper.append(high)
        offsets.append(first + len(low))

    terms = [*risks, *cvar_limits.values()]
    if len(terms) > MOST_TERMS:
        raise InputError(
            f"The problem has {len(terms):,} CVaRs in its objective and limits. Give {MOST_TERMS} at most."
        )
    count = positions.count
    stack = stacked(own, terms or [main_risk], len(risks), count + auxiliary.count)
    width = len(stack.constant)
    matrix = _joined(matrices, width)
    units = _auxiliary_units(matrix, count, auxiliary.count)

    def joined(of_holdings: Any, of_auxiliary: Any, of_stack: Any = 0.0) -> Floats:
        values = np.full(width, of_stack, float)
        values[:count] = of_holdings
        values[count : count + auxiliary.count] = of_auxiliary
        return values

    matrix.data *= joined(1.0, units)[matrix.indices]
    today = positions.vector("today", 1.0 if problem.today is None else problem.today)
    # A single term's correction is among the returns, and does not count on the benchmark.
    passive = 0.0
    if len(risks) == 1 and stack.constant.any():
        passive = -(returns @ risks[0].benchmark) / stack.constant.max()
    return Statement(
        positions=positions,
        auxiliary_units=units,
        scenarios=stack.scenarios,
        level=stack.level,
        risks=tuple(stack.terms[: len(risks)]),
        main_risk=main_risk,
        returns=joined(returns, -auxiliary_costs * units, passive),
        costs=joined(costs, 0.0),
        today=joined(today, np.clip(0.0, floor, ceiling) / units, stack.constant),
        floor=joined(-np.inf, floor / units, np.where(stack.level > 0, -np.inf, stack.constant)),
        ceiling=joined(np.inf, ceiling / units, np.where(stack.level > 0, np.inf, stack.constant)),
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        offsets=np.array(offsets),
        bound_limits=np.array(bound_limits, int).reshape(-1, positions.count),
        row_limits=np.concatenate(row_limits),
        cvar_limits=dict(zip(cvar_limits, stack.terms[len(risks) : len(terms)], strict=True)),
        matrix=matrix,
        per_trade=_joined(per_trades, width),
        rules=None if rules is None else _rules(*rules, positions, (0, width - count)),
    )


def _objective(objective: Any, own: ScenarioSet, positions: Axis) -> tuple[list[CheckedCVaR], Floats, Floats]:
    """Its risks, returns and costs."""
    name = type(objective).__name__
    nothing = np.zeros(positions.count)
    if isinstance(objective, MinWorstCVaR):
        terms = objective.terms
        if not (isinstance(terms, list | tuple) and terms and all(isinstance(term, MinCVaR) for term in terms)):
            raise InputError("MinWorstCVaR takes a list of one or more MinCVaR, such as [MinCVaR(0.99, scenarios=s)].")
        if len(terms) == 1:
            return _objective(terms[0], own, positions)
        if any(term.costs is not None for term in terms):
            raise InputError("The terms of MinWorstCVaR take no costs. Limit the costs by a Linear with per_trade.")
        return (
            [checked_cvar(f"{name}.terms[{k}]", term, own, positions) for k, term in enumerate(terms)],
            nothing,
            nothing,
        )
    if not isinstance(objective, MinCVaR | MaxReturn):
        raise InputError(f"The objective is a {name}. Give MinCVaR(alpha), MinWorstCVaR(terms) or MaxReturn(returns).")
    costs = positions.sizes(f"{name}.costs", 0.0 if objective.costs is None else objective.costs)
    if isinstance(objective, MaxReturn):
        return [], positions.vector(f"{name}.returns", objective.returns), costs
    # As a cost, the correction of a single term leaves its scenarios as they are.
    risk = checked_cvar(name, objective, own, positions)
    return [replace(risk, correction=nothing)], -risk.correction, costs


def _auxiliary(given: Auxiliary | None) -> tuple[Axis, Floats, Floats, Floats]:
    """The variables, their lower and upper bounds, and their costs."""
    given = Auxiliary(0) if given is None else given
    if not isinstance(given, Auxiliary):
        raise InputError(f"auxiliary is a {type(given).__name__}. Give Auxiliary(count), or None.")
    axis = Axis(check_count("auxiliary.count", given.count, 0), noun="auxiliary variables")
    lower, upper = axis.sides("auxiliary", given.lower, given.upper)
    if (lower > upper).any():
        raise InputError(f"auxiliary.lower[{np.argmax(lower > upper)}] is above its upper bound. Lower it.")
    return axis, lower, upper, axis.vector("auxiliary.cost", given.cost)


def _auxiliary_units(matrix: sparse.csr_array, holdings: int, count: int) -> Floats:
    """The unit in which each auxiliary variable weighs about as much in its rows as the largest holding does."""
    if not count:
        return np.empty(0)
    largest = abs(matrix[:, :holdings]).max(axis=1).toarray().ravel()
    cells = matrix[largest > 0][:, holdings:].tocoo()
    logs = np.log(largest[largest > 0][cells.row] / np.abs(cells.data))
    return power_of_two(np.exp(sums_by(cells.col, logs, count) / np.maximum(np.bincount(cells.col, None, count), 1)))


def _linear(
    name: str, linear: Linear, positions: Axis, auxiliary: Axis
) -> tuple[sparse.csr_array, sparse.csr_array, Floats, Floats]:
    matrix = positions.matrix(f"{name}.matrix", linear.matrix)
    rows = Axis.of_rows(f"{name}.matrix", linear.matrix, matrix.shape[0])
    if rows.labels is None:
        rows = Axis.of_rows(f"{name}.per_trade", linear.per_trade, matrix.shape[0])

    def beside(key: str, axis: Axis) -> sparse.csr_array:
        """More cells of the same rows."""
        shape = (rows.count, axis.count)
        if (given := getattr(linear, key)) is None:
            return sparse.csr_array(shape)
        cells = axis.matrix(f"{name}.{key}", given)
        if isinstance(given, pd.DataFrame) and (order := rows.order(f"{name}.{key}", given.index)) is not None:
            cells = cells[order]
        if cells.shape != shape:
            raise InputError(f"{name}.{key} has shape {cells.shape}. Give it the rows of the matrix, {shape}.")
        return cells

    per_trade = beside("per_trade", positions)
    if auxiliary.count or linear.per_auxiliary is not None:
        matrix = sparse.hstack([matrix, beside("per_auxiliary", auxiliary)], format="csr")
    lower, upper = rows.sides(name, linear.lower, linear.upper)
    of_cell = np.repeat(np.arange(rows.count), np.diff(per_trade.indptr))
    concave = np.isfinite(np.where(per_trade.data > 0, lower[of_cell], upper[of_cell]))
    if concave.any():
        raise InputError(
            f"Row {of_cell[concave][0]} of {name} is not convex: trading more would help to meet it. per_trade terms "
            "must be at least 0 under an upper limit and at most 0 over a lower one."
        )
    return matrix, per_trade, lower, upper


def _rules(name: str, index: int, given: TradeRules, positions: Axis, added: tuple[int, int]) -> Rules | None:
    def size(key: str) -> Floats:
        return np.pad(positions.sizes(f"{name}.{key}", getattr(given, key)), added)

    def most(key: str) -> int | None:
        return None if getattr(given, key) is None else check_count(f"{name}.{key}", getattr(given, key), 0)

    uncounted = np.pad(positions.vector(f"{name}.uncounted", given.uncounted) != 0, added, constant_values=True)
    rules = Rules(
        index, size("lot"), size("min_trade"), most("max_trades"), size("min_holding"), most("max_holdings"), uncounted
    )
    return rules if rules.restricts else None


def _joined(matrices: list[sparse.csr_array], width: int) -> sparse.csr_array:
    if not matrices:
        return sparse.csr_array((0, width))
    matrix = matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")
    matrix.resize((matrix.shape[0], width))
    return matrix
