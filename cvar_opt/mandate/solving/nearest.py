"""How far one key of an infeasible mandate must move for some holdings to meet all of it.

A key moves many rows at once: a cap for each sector, or every weight when the budget changes. So the move is one more
variable of the LP, appended to x as a position that never loses, and the LP makes it as small as it can.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.errors import InfeasibleError
from cvar_opt.lp.problem import Bounds, Constraint, CVaRLimit, Linear, MaxReturn, Problem, TradeRules
from cvar_opt.lp.solve import solve
from cvar_opt.mandate.keys.totals import BUDGET
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.rules import Holdings, Rule
from cvar_opt.mandate.solving.stated_rules import StatedRules, bounds, constraint, linear
from cvar_opt.mandate.terms import Risk
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

# A search under rules on trades is a MIP. Any answer it has by then works, though it may not be the nearest.
MIP_SECONDS = 5.0
# The furthest move looked at, in typical sizes of the quantity.
_FURTHEST = 1e3


def meets(rules: Sequence[Rule], trading: BoundTrading) -> bool:
    """Whether any holdings meet these rules."""
    count = len(trading.portfolio)
    scenarios, alpha = _scenarios(rules, count)
    aim = MaxReturn(np.zeros(count), alpha=alpha)
    return _holdings(StatedRules(rules, trading).problem(scenarios, aim)) is not None


def least_move(rule: Rule, rules: Sequence[Rule], trading: BoundTrading) -> float | None:
    """The signed change in the setting of `rule` that makes `rules` feasible, or None if none does.

    It is measured on holdings that meet the other rules, so it works whatever the accuracy of the search.
    """
    others = [other for other in rules if other is not rule]
    if isinstance(risk := rule.quantity, Risk):
        problem = StatedRules(others, trading).problem(_scenarios(rules, len(trading.portfolio))[0], risk.minimised())
        x = _holdings(problem)
    elif rule.key == BUDGET:
        return _least_budget_move(rule, rules, trading)
    else:
        slopes = np.full(len(rule.limits), rule.sign * rule.quantity.size(rule.limits))
        x = _least_moved([(rule, slopes)], others, trading, _FURTHEST)
    return None if x is None else rule.sign * float(rule.excess(x).max())


def _least_budget_move(budget: Rule, rules: Sequence[Rule], trading: BoundTrading) -> float | None:
    following = [rule for rule in rules if rule.quantity.follows_budget]
    others = [rule for rule in rules if not rule.quantity.follows_budget]
    for direction, furthest in ((-1, 0.99), (1, _FURTHEST)):
        moving = [(rule, direction * rule.limits) for rule in following]
        if (x := _least_moved(moving, others, trading.without(), furthest)) is not None:
            return float(budget.quantity.measure(x)[0] - budget.limits[0])
    return None


def _least_moved(
    moving: Sequence[tuple[Rule, Floats]],
    others: Sequence[Rule],
    trading: BoundTrading,
    furthest: float,
) -> Floats | None:
    """Holdings at the least t in [0, furthest], where the limits of each moving rule change by its slopes times t."""
    count = len(trading.portfolio)
    lower, upper = bounds(others, count)
    constraints: list[Constraint] = [Bounds(np.append(lower, 0), np.append(upper, furthest))]
    constraints += [_widened(linear(rule), -slopes) for rule, slopes in moving]
    for rule in (rule for rule in others if not isinstance(rule.quantity, Holdings)):
        fixed = constraint(rule)
        constraints.append(fixed if isinstance(fixed, CVaRLimit) else _widened(fixed, np.zeros(len(rule.limits))))
    today = trading.portfolio.today
    if trading.words:
        # Like cash, t starts from below its bound, and so always takes up the one extra trade that it is allowed.
        trades, today = trading.trade_rules(), trading.origin(np.where(np.isinf(lower), 0, lower))
        most = None if trades.max_trades is None else trades.max_trades + 1
        lot, least = np.append(trades.lot, 0), np.append(trades.min_trade, 0)
        constraints.append(TradeRules(lot=lot, min_trade=least, max_trades=most))
    scenarios, alpha = _scenarios(others, count)
    widened = ScenarioSet(_WithZeroColumn(scenarios.matrix), likelihood_ratios=scenarios.likelihood_ratios)
    aim = MaxReturn(np.append(np.zeros(count), -1), alpha=alpha)
    found = _holdings(Problem(widened, aim, constraints, today=np.append(today, -1)))
    return None if found is None else found[:count]


def _holdings(problem: Problem) -> Floats | None:
    try:
        return solve(problem, time_limit=MIP_SECONDS if isinstance(problem.constraints[-1], TradeRules) else None).x
    except InfeasibleError:
        return None


def _scenarios(rules: Sequence[Rule], count: int) -> tuple[ScenarioSet, float]:
    """Scenarios and a level that they can serve. Without a CVaR limit one scenario with no loss will do."""
    for rule in rules:
        if isinstance(risk := rule.quantity, Risk) and risk.term.stress is None:
            return risk.scenarios, risk.minimised().alpha
    return ScenarioSet(np.zeros((1, count))), 0.5


def _with_column(matrix: Any, column: Floats) -> sparse.csr_array:
    return sparse.hstack([sparse.csr_array(matrix), sparse.csr_array(column[:, np.newaxis])], format="csr")


def _widened(rows: Linear, column: Floats) -> Linear:
    per_trade = None if rows.per_trade is None else _with_column(rows.per_trade, np.zeros(len(column)))
    return Linear(_with_column(rows.matrix, column), rows.lower, rows.upper, per_trade=per_trade)


class _WithZeroColumn(LossMatrix):
    def __init__(self, matrix: LossMatrix) -> None:
        self._matrix = matrix
        self.shape = (matrix.shape[0], matrix.shape[1] + 1)

    def times(self, holdings: Floats) -> Floats:
        return self._matrix.times(holdings[:-1])

    def weighted_sums(self, weights: Floats) -> Floats:
        return np.append(self._matrix.weighted_sums(weights), 0)

    def rows(self, index: Integers) -> Block:
        block, zeros = self._matrix.rows(index), np.zeros(len(index))
        return _with_column(block, zeros) if sparse.issparse(block) else np.column_stack([block, zeros])
