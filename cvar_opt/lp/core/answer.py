"""Holdings judged on all scenarios, and their translation back to the user's units."""

from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.problem import Solution
from cvar_opt.measures.tail import tail

# The gap that is promised, and the one the solver works towards. A CVaR limit holds to the same relative precision.
PROMISED_GAP = 1e-7
AIMED_GAP = 1e-9


class NoHoldings(Exception):
    """The program is infeasible."""


class NoOptimum(Exception):
    """The objective improves for ever along `ray`, if the program is feasible at all."""

    def __init__(self, ray: Floats) -> None:
        self.ray = ray


@dataclass(frozen=True, eq=False)
class Point:
    """Columns z with their scaled losses, true objective, and each term's CVaR less its limit (0 for the objective)."""

    columns: Floats
    losses: Floats
    objective: float
    breaches: Floats

    @classmethod
    def at(cls, program: Program, columns: Floats) -> "Point":
        losses = program.losses(columns)
        objective = float(program.cost @ program.columns(program.holdings(columns))) + program.offset
        breaches = np.zeros(len(program.terms))
        for k, term in enumerate(program.terms):
            cvar = weighted_tail(losses, term.weights).cvar
            if term.limit is None:
                objective += cvar
            else:
                breaches[k] = (cvar - term.limit) / max(abs(term.limit), GAP_FLOOR)
        return cls(columns, losses, objective, breaches)

    def gap(self, bound: float) -> float:
        return abs(self.objective - bound) / max(abs(self.objective), GAP_FLOOR)

    def error(self, bound: float) -> float:
        """The gap or the worst breach, whichever is larger."""
        return max(self.gap(bound), self.breaches.max(initial=0))


@dataclass(frozen=True, eq=False)
class Answer:
    """An optimum with its proof. `x` and `prices` (one per limit of the statement) are in the user's units."""

    x: Floats
    point: Point
    bound: float
    prices: Floats
    timed_out: bool = False


def limit_prices(program: Program, reduced_costs: Floats, row_duals: Floats, term_duals: Floats) -> Floats:
    """d(user's objective)/d(limit) for each limit of the statement, from the duals of the scaled program."""
    statement, count, split = program.statement, program.positions, program.split
    prices = np.zeros(len(statement.lower))
    prices[statement.row_limits] = row_duals / program.row_units
    for term, dual in zip(program.terms, term_duals, strict=True):
        if term.limit is not None:
            prices[term.limit_index] = dual / program.units.loss
    if len(statement.bound_limits):
        low, high = statement.position_bounds
        at_low, at_high = reduced_costs[:count].copy(), reduced_costs[:count].copy()
        # Below today's holding it is the sales that a bound stops.
        sales = -reduced_costs[count:]
        at_low[split] = np.where((low <= statement.today)[split], sales, at_low[split])
        at_high[split] = np.where((high < statement.today)[split], sales, at_high[split])
        limits, each = statement.bound_limits, np.arange(count)
        at_low = np.where(np.isfinite(low), np.maximum(at_low, 0), 0) / program.units.holding
        at_high = np.where(np.isfinite(high), np.minimum(at_high, 0), 0) / program.units.holding
        prices[limits[statement.lower[limits].argmax(axis=0), each]] += at_low
        prices[limits[statement.upper[limits].argmin(axis=0), each]] += at_high
    return prices * program.objective_unit + 0.0


def user_holdings(program: Program, columns: Floats) -> Floats:
    """x in the user's units. Holdings that differ from a bound or from today's by rounding alone are set to it."""
    statement, unit = program.statement, program.units.holding
    x = program.holdings(columns) * unit
    low, high = statement.position_bounds
    for value in (low, high, statement.today):
        x = np.where(np.abs(x - value) <= 1e-13 * unit, value, x)
    return np.clip(x, low, high) + 0.0


def solution(program: Program, answer: Answer) -> Solution:
    """The public form of an answer, every figure recomputed from x."""
    statement, scenarios = program.statement, program.statement.scenarios
    x = answer.x
    var, cvar = tail(scenarios.matrix.times(x), scenarios.probabilities, statement.alpha)
    objective = cvar if statement.returns is None else statement.net_return(x)
    bound = answer.bound * program.objective_unit
    return Solution(
        x=x,
        cvar=cvar,
        var=var,
        objective=objective,
        bound=bound,
        gap=abs(objective - bound) / max(abs(objective), GAP_FLOOR * abs(program.objective_unit)),
        prices=tuple(np.split(answer.prices, statement.offsets[1:])[:-1]),
        timed_out=answer.timed_out,
    )
