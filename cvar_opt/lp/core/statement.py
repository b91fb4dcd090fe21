"""A `Problem` checked and flattened: every limit of every constraint is one entry of `lower` and `upper`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.checks import check_count
from cvar_opt.errors import InputError
from cvar_opt.lp.core.inputs import Axis
from cvar_opt.lp.core.risk_terms import RiskTerm, checked_scenarios, risk_term, stacked
from cvar_opt.lp.problem import Bounds, CVaRLimit, Linear, MaxReturn, MinCVaR, MinWorstCVaR, Problem, TradeRules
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

    Its positions are the user's, and after them those that a `Stack` adds.

    Attributes:
        positions: the user's.
        scenarios: the stack's.
        main_risk: the term that sets the unit of losses: the objective's first, or the CVaR that `MaxReturn` reports.
        sure_gain: as in `Stack`.
        lower, upper: all limits, constraint after constraint; those of constraint k begin at `offsets[k]`.
        bound_limits: which limits bound the user's positions, shape (number of `Bounds`, those positions).
        row_limits: which limit belongs to each row of `matrix` and `per_trade`.
        cvar_limits: the term of each `CVaRLimit`, by the number of its limit.
    """

    positions: Axis
    scenarios: ScenarioSet
    risks: tuple[RiskTerm, ...]
    main_risk: RiskTerm
    sure_gain: float
    returns: Floats
    costs: Floats
    today: Floats
    lower: Floats
    upper: Floats
    offsets: Integers
    bound_limits: Integers
    row_limits: Integers
    cvar_limits: dict[int, RiskTerm]
    matrix: sparse.csr_array
    per_trade: sparse.csr_array
    rules: Rules | None

    @property
    def position_bounds(self) -> tuple[Floats, Floats]:
        """The tightest lower and upper bound on each position."""
        low = self.today.copy()
        high = self.today.copy()
        count = self.positions.count
        low[:count] = self.lower[self.bound_limits].max(axis=0, initial=-np.inf)
        high[:count] = self.upper[self.bound_limits].min(axis=0, initial=np.inf)
        if self.sure_gain:
            low[-1] = -np.inf
            high[-1] = np.inf
        return low, high

    def net_return(self, x: Floats) -> float:
        return float(self.returns @ x - self.costs @ np.abs(x - self.today))

    def padded(self, per_position: Floats) -> Floats:
        """One value for each of the user's positions, and zero for the added ones."""
        return np.pad(per_position, (0, len(self.today) - self.positions.count))

    def completed(self, x: Floats) -> Floats:
        """The user's holdings, followed by the added ones that go with them."""
        completed = np.concatenate([x, self.today[len(x) :]])
        if len(self.risks) > 1:
            completed[-1] = max(risk.value(x) for risk in self.risks) / self.sure_gain
        return completed

    def aiming_at(self, *risks: RiskTerm, returns: Floats | None = None, costs: Floats | None = None) -> "Statement":
        """The same limits under another objective, whose term, if any, is one of the limits'."""
        nothing = np.zeros(len(self.today))
        returns, costs = (nothing if each is None else each for each in (returns, costs))
        return replace(self, risks=risks, returns=returns, costs=costs)


def checked(problem: Problem) -> Statement:
    """The statement of a problem, or an `InputError` naming what is wrong with it."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not a {type(problem).__name__}.")
    own = checked_scenarios(problem.scenarios)
    positions = Axis(own.matrix.shape[1], own.ids)
    risks, returns, costs = _objective(problem.objective, own, positions)
    main_risk = risks[0] if risks else risk_term("MaxReturn", MinCVaR(problem.objective.alpha), own, positions)
    if not hasattr(problem.constraints, "__len__"):
        raise InputError(f"constraints is a {type(problem.constraints).__name__}. Give a list of constraints.")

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
            matrix, per_trade, low, high = _linear(name, constraint, positions)
            matrices.append(matrix)
            per_trades.append(per_trade)
            row_limits.append(first + np.arange(len(low)))
        elif isinstance(constraint, CVaRLimit):
            low = np.array([-np.inf])
            high = Axis(1).vector(f"{name}.max", constraint.max, allowed=np.inf)
            cvar_limits[first] = risk_term(name, constraint, own, positions)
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
    stack = stacked(own, terms, worst=len(risks) if len(risks) > 1 else 0)
    today = positions.vector("today", 1.0 if problem.today is None else problem.today)
    width = stack.scenarios.matrix.shape[1]
    added = (0, width - positions.count)
    passive = np.zeros(width - positions.count)
    if len(risks) == 1 and risks[0].benchmark.any():
        # The returns are then the term's correction, and the first added position is its benchmark, held short.
        passive[0] = -returns @ risks[0].benchmark / stack.benchmarks[0]
    return Statement(
        positions=positions,
        scenarios=stack.scenarios,
        risks=tuple(stack.terms[: len(risks)]),
        main_risk=main_risk,
        sure_gain=stack.sure_gain,
        returns=np.concatenate([returns, passive]),
        costs=np.pad(costs, added),
        today=np.concatenate([today, stack.benchmarks, np.zeros(int(stack.sure_gain > 0))]),
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        offsets=np.array(offsets),
        bound_limits=np.array(bound_limits, int).reshape(-1, positions.count),
        row_limits=np.concatenate(row_limits),
        cvar_limits=dict(zip(cvar_limits, stack.terms[len(risks) :], strict=True)),
        matrix=_joined(matrices, width),
        per_trade=_joined(per_trades, width),
        rules=None if rules is None else _rules(*rules, positions, added),
    )


def _objective(objective: Any, own: ScenarioSet, positions: Axis) -> tuple[list[RiskTerm], Floats, Floats]:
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
        return [risk_term(f"{name}.terms[{k}]", term, own, positions) for k, term in enumerate(terms)], nothing, nothing
    if not isinstance(objective, MinCVaR | MaxReturn):
        raise InputError(f"The objective is a {name}. Give MinCVaR(alpha), MinWorstCVaR(terms) or MaxReturn(returns).")
    costs = positions.sizes(f"{name}.costs", 0.0 if objective.costs is None else objective.costs)
    if isinstance(objective, MaxReturn):
        return [], positions.vector(f"{name}.returns", objective.returns), costs
    # As a cost, the correction of a single term leaves its scenarios as they are.
    risk = risk_term(name, objective, own, positions)
    return [replace(risk, correction=nothing)], -risk.correction, costs


def _linear(name: str, linear: Linear, positions: Axis) -> tuple[sparse.csr_array, sparse.csr_array, Floats, Floats]:
    matrix = positions.matrix(f"{name}.matrix", linear.matrix)
    rows = Axis.of_rows(f"{name}.matrix", linear.matrix, matrix.shape[0])
    if rows.labels is None:
        rows = Axis.of_rows(f"{name}.per_trade", linear.per_trade, matrix.shape[0])
    per_trade = sparse.csr_array(matrix.shape)
    if (given := linear.per_trade) is not None:
        per_trade = positions.matrix(f"{name}.per_trade", given)
        if isinstance(given, pd.DataFrame) and (order := rows.order(f"{name}.per_trade", given.index)) is not None:
            per_trade = per_trade[order]
    if per_trade.shape != matrix.shape:
        raise InputError(f"{name}.per_trade has shape {per_trade.shape}. Give it that of the matrix, {matrix.shape}.")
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
