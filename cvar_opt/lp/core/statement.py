"""A `Problem` checked and flattened: every limit of every constraint is one entry of `lower` and `upper`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.lp.core.inputs import Axis
from cvar_opt.lp.core.parts import (
    Rules,
    auxiliary_units,
    checked_auxiliary,
    checked_linear,
    checked_objective,
    checked_rules,
)
from cvar_opt.lp.core.risk_terms import CheckedCVaR, checked_cvar, checked_scenarios
from cvar_opt.lp.core.stack import stacked
from cvar_opt.lp.problem import Bounds, CVaRLimit, Linear, MinCVaR, Problem
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Each term weighs every scenario of the stack, so memory grows with the square of their number.
MOST_TERMS = 200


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
        return np.pad(self.positions.sizes("least_turnover", given), (0, len(self.today) - self.positions.count))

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

    def aiming_at(self, *risks: CheckedCVaR, returns: Floats | None = None, costs: Floats | None = None) -> "Statement":
        """The same limits under another objective, whose term, if any, is one of the limits'."""
        nothing = np.zeros(len(self.today))
        returns = nothing if returns is None else returns
        costs = nothing if costs is None else costs
        return replace(self, risks=risks, returns=returns, costs=costs)


def checked(problem: Problem) -> Statement:
    """The statement of a problem, or an `InputError` naming what is wrong with it."""
    own = checked_scenarios(problem.scenarios)
    positions = Axis(own.matrix.shape[1], own.ids)
    risks, returns, costs = checked_objective(problem.objective, own, positions)
    main_risk = risks[0] if risks else checked_cvar("MaxReturn", MinCVaR(problem.objective.alpha), own, positions)
    auxiliary, floor, ceiling, auxiliary_costs = checked_auxiliary(problem.auxiliary)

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
            matrix, per_trade, low, high = checked_linear(name, constraint, positions, auxiliary)
            matrices.append(matrix)
            per_trades.append(per_trade)
            row_limits.append(first + np.arange(len(low)))
        elif isinstance(constraint, CVaRLimit):
            low = np.array([-np.inf])
            high = Axis(1).vector(f"{name}.max", constraint.max, allowed=np.inf)
            cvar_limits[first] = checked_cvar(name, constraint, own, positions)
        else:
            if rules is not None:
                raise InputError(f"{name} is a second TradeRules. Put lot, min_trade and max_trades in one.")
            low = high = np.empty(0)
            rules = (name, index, constraint)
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
    units = auxiliary_units(matrix, count, auxiliary.count)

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
        rules=None if rules is None else checked_rules(*rules, positions, (0, width - count)),
    )


def _joined(matrices: list[sparse.csr_array], width: int) -> sparse.csr_array:
    if not matrices:
        return sparse.csr_array((0, width))
    matrix = matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")
    matrix.resize((matrix.shape[0], width))
    return matrix
