"""Holdings judged on all scenarios, and their translation back to the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log_fallback
from cvar_opt.errors import InfeasibleError, SolverError, UnboundedError
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.core.risk_terms import CheckedCVaR
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.problem import Solution, TermFigures
from cvar_opt.measures.tail import tail, tail_weights

# The gap that is promised, and the one the solver works towards. A CVaR limit holds to the same relative precision.
PROMISED_GAP = 1e-7
AIMED_GAP = 1e-9
# Iterations that converge faster than linearly take about five rounds. This many only end one that never settles.
MOST_ROUNDS = 40

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")


class NoHoldings(Exception):
    """The program is infeasible."""


class NoOptimum(Exception):
    """The objective improves for ever along `ray`, if the program is feasible at all."""

    def __init__(self, ray: Floats) -> None:
        self.ray = ray


def if_feasible(solve: Callable[Arguments, Found], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Found | None:
    """What `solve` gives, or None if its problem has no feasible point."""
    try:
        return solve(*args, **kwargs)
    except (NoHoldings, InfeasibleError):
        return None


def trial(solve: Callable[Arguments, Found], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Found | None:
    """`if_feasible`, for a step that a search can do without. None then proves nothing, as HiGHS may have failed."""
    try:
        return if_feasible(solve, *args, **kwargs)
    except (NoOptimum, UnboundedError, SolverError) as error:
        log_fallback("The search leaves out a step", repr(error))
        return None


@dataclass(frozen=True, eq=False)
class Point:
    """Columns z with their scaled losses, true objective, each term's CVaR, and its breach (0 for the objective's)."""

    columns: Floats
    losses: Floats
    objective: float
    cvars: Floats
    breaches: Floats

    @classmethod
    def at(cls, program: Program, columns: Floats) -> "Point":
        losses = program.losses(columns)
        cvars = np.array([weighted_tail(losses, term.weights).cvar for term in program.terms])
        terms = list(zip(program.terms, cvars, strict=True))
        objective = float(program.cost @ program.columns(program.holdings(columns))) + program.offset
        objective += max((float(cvar) for term, cvar in terms if term.limit_index < 0), default=0.0)
        breaches = np.array([0.0 if term.limit_index < 0 else term.breach(cvar) for term, cvar in terms])
        return cls(columns, losses, objective, cvars, breaches)

    def gap(self, bound: float) -> float:
        return abs(self.objective - bound) / max(abs(self.objective), GAP_FLOOR)

    def error(self, bound: float) -> float:
        """The gap or the worst breach, whichever is larger."""
        return max(self.gap(bound), self.breaches.max(initial=0))


@dataclass(frozen=True, eq=False)
class Answer:
    """An optimum with its proof. `x` and `prices` (one per limit of the statement) are in the user's units.

    `scenario_duals` is what the function of that name gives. The other fields are as in `Solution`.
    """

    x: Floats
    point: Point
    bound: float
    prices: Floats
    timed_out: bool = False
    scenario_duals: dict[int, Floats] = field(default_factory=dict)
    stopped_early: bool = False
    without_rules: "Answer | None" = None
    list_prices: Floats | None = None
    is_unique: bool = False


def limit_prices(program: Program, reduced_costs: Floats, row_duals: Floats, term_duals: Floats) -> Floats:
    """d(user's objective)/d(limit) for each limit of the statement, from the duals of the scaled program."""
    statement = program.statement
    count = program.positions
    split = program.split
    prices = np.zeros(len(statement.lower))
    prices[statement.row_limits] = row_duals / program.row_units
    for term, dual in zip(program.terms, term_duals, strict=True):
        if term.limit_index >= 0:
            prices[term.limit_index] = dual / program.units.loss
    if len(statement.bound_limits):
        low, high = statement.position_bounds
        at_low = reduced_costs[:count].copy()
        at_high = reduced_costs[:count].copy()
        # Below today's holding it is the sales that a bound stops.
        sales = -reduced_costs[count:]
        at_low[split] = np.where((low <= statement.today)[split], sales, at_low[split])
        at_high[split] = np.where((high < statement.today)[split], sales, at_high[split])
        limits = statement.bound_limits
        each = np.arange(statement.positions.count)
        at_low = np.where(np.isfinite(low), np.maximum(at_low, 0), 0) / program.units.holding
        at_high = np.where(np.isfinite(high), np.minimum(at_high, 0), 0) / program.units.holding
        prices[limits[statement.lower[limits].argmax(axis=0), each]] += at_low[each]
        prices[limits[statement.upper[limits].argmin(axis=0), each]] += at_high[each]
    return prices * program.objective_unit + 0.0


def user_holdings(program: Program, columns: Floats) -> Floats:
    """x in the user's units. Holdings that differ from a bound or from today's by rounding alone are set to it."""
    statement = program.statement
    unit = program.units.holding
    x = program.holdings(columns) * unit
    low, high = statement.position_bounds
    for value in (low, high, statement.today):
        x = np.where(np.abs(x - value) <= 1e-13 * unit, value, x)
    return np.clip(x, low, high) + 0.0


def solution(program: Program, answer: Answer) -> Solution:
    """The public form of an answer, every figure recomputed from x."""
    statement = program.statement
    risks = statement.risks
    x = answer.x[statement.is_holding]
    objective = statement.net_return(answer.x)
    keyed = {-1 - k: risk for k, risk in enumerate(risks)} | statement.cvar_limits
    terms = [_term_figures(program, risk, x, answer.scenario_duals.get(key)) for key, risk in keyed.items()]
    if risks:
        values = [
            term.cvar + float(risk.correction @ (x - risk.benchmark)) for risk, term in zip(risks, terms, strict=False)
        ]
        largest = max(terms[: len(risks)], key=lambda term: term.cvar)
        var = largest.var
        cvar = largest.cvar
        objective = max(values) - objective
    else:
        var, cvar = statement.main_risk.tail(x)
    bound = answer.bound * program.objective_unit

    def by_constraint(prices: Floats) -> tuple[Floats, ...]:
        return tuple(np.split(prices, statement.offsets[1:])[:-1])

    return Solution(
        x=x,
        cvar=cvar,
        var=var,
        objective=objective,
        bound=bound,
        gap=abs(objective - bound) / max(abs(objective), GAP_FLOOR * abs(program.objective_unit)),
        prices=by_constraint(answer.prices),
        timed_out=answer.timed_out,
        terms=tuple(terms),
        auxiliary=answer.x[statement.is_auxiliary] * statement.auxiliary_units,
        stopped_early=answer.stopped_early,
        without_rules=None if answer.without_rules is None else solution(program, answer.without_rules),
        list_prices=None if answer.list_prices is None else by_constraint(answer.list_prices),
        is_unique=answer.is_unique,
    )


def _term_figures(program: Program, risk: CheckedCVaR, x: Floats, duals: Floats | None) -> TermFigures:
    losses = risk.losses(x)
    var, cvar = tail(losses, risk.probabilities, risk.alpha)
    weights = np.zeros(len(losses)) if duals is None else np.maximum(duals[risk.rows], 0)
    total = float(weights.sum())
    slack = 10 * PROMISED_GAP * max(abs(cvar), GAP_FLOOR * program.units.loss)
    # The duals of a term that does not bind are zero or rounding, and say nothing of its tail.
    is_proof = total > PROMISED_GAP and abs(weights @ losses / total - cvar) <= slack
    weights = weights / total if is_proof else tail_weights(losses, risk.probabilities, risk.alpha)
    return TermFigures(var, cvar, weights, total * abs(program.objective_unit) / program.units.loss)
