"""Solving a `Problem` for the least shortfall risk, or under a limit on it.

The cone program finds the holdings, and its duals give a linear lower bound on the measure that is tight there. With
that cut in the measure's place the problem is an LP, from which HiGHS gives the proof and the prices.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.log import log_fallback
from cvar_opt.errors import InfeasibleError, InputError, SolverError
from cvar_opt.lp.core.answer import Answer, NoHoldings, NoOptimum, Point, if_feasible, solution, trial
from cvar_opt.lp.core.program import GAP_FLOOR, scaled
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.optimum import optimum
from cvar_opt.lp.problem import Bounds, Constraint, CVaRLimit, Linear, MaxReturn, MinCVaR, Problem, RayError, Solution
from cvar_opt.lp.shortfall.bulk import matrix_root, mean_products
from cvar_opt.lp.shortfall.cones import Cut, ShortfallModel, unsolved
from cvar_opt.lp.solve import solve
from cvar_opt.lp.trades.model import ROW_TOLERANCE
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

# The largest gap that is returned, and the largest relative breach of a limit on risk.
SHORTFALL_GAP = 1e-5
_BREACH = 5e-7
# In typical holdings: how near a bound or today's size an interior point must be to be set on it. The holdings
# may then move as far, at most, to meet the linear limits exactly.
_SNAP = 1e-6
# On the way from a far start the model gathers cones that do not count at the optimum and blur its duals. Begun again
# from that answer, it has none of them.
_ATTEMPTS = 3


class ShortfallOutOfReach(InfeasibleError):
    """The other constraints can be met, but not the limit on shortfall risk. `least` is its minimum under them."""

    def __init__(self, least: Solution) -> None:
        super().__init__(f"The least shortfall risk within the other limits is {least.objective:.8g}.")
        self.least = least


def least_shortfall(
    problem: Problem,
    measure: Shortfall,
    *,
    start: Floats | None = None,
    least_turnover: Floats | None = None,
) -> Solution:
    """The holdings of least `measure` within the problem's constraints. Of its objective only alpha is used."""
    aimless = replace(problem, objective=MaxReturn(0.0, alpha=problem.objective.alpha))
    return _Search(aimless, measure, None).solve(start, least_turnover)


def solve_under_shortfall(
    problem: Problem,
    measure: Shortfall,
    limit: float,
    *,
    start: Floats | None = None,
    least_turnover: Floats | None = None,
) -> Solution:
    """The problem's optimum with `measure` at most `limit`. That limit's price follows those of the constraints."""
    search = _Search(problem, measure, limit)
    free = _linear_optimum(problem, start=start, least_turnover=least_turnover)
    if free is not None and _risk(problem.scenarios, measure, free.x) <= limit:
        return replace(free, prices=(*free.prices, np.zeros(1)))
    if (found := trial(search.solve, start, least_turnover)) is not None:
        return found
    least = least_shortfall(problem, measure, start=start)
    if least.objective > limit:
        raise ShortfallOutOfReach(least)
    # The model of the measure is best near its start, so start from holdings that meet the limit.
    if (found := trial(search.solve, least.x, least_turnover, is_start_within=True)) is not None:
        return found
    raise SolverError(f"{unsolved()} The least within reach is {least.objective:.8g}: a limit near it is hardest.")


def _linear_optimum(problem: Problem, **options: Any) -> Solution | None:
    """The optimum with no regard to shortfall risk; None if unbounded."""
    try:
        return solve(problem, **options)
    except RayError:
        log_fallback("Only the curvature of shortfall risk can bound the positions", "no linear limit does")
        return None


def _risk(scenarios: ScenarioSet, measure: Shortfall, x: Floats) -> float:
    return measure.risk(scenarios.matrix.times(x), scenarios.probabilities)


def _with(problem: Problem, *constraints: Constraint) -> Problem:
    return replace(problem, constraints=[*problem.constraints, *constraints])


class _Search:
    def __init__(self, problem: Problem, measure: Shortfall, limit: float | None) -> None:
        if checked(problem).rules is not None:
            raise InputError("Shortfall risk cannot be optimized under TradeRules. Leave them out.")
        self._problem = problem
        self._measure = measure
        self._limit = limit
        self._program = scaled(checked(problem))

    def solve(self, start: Floats | None, least_turnover: Floats | None, *, is_start_within: bool = False) -> Solution:
        """With `is_start_within` the limit, the cone program is given room to go back there."""
        statement = self._program.statement
        problem = self._problem
        alpha = problem.objective.alpha
        if self._limit is None:
            with_term = replace(problem, objective=MinCVaR(alpha))
        else:
            with_term = _with(problem, CVaRLimit(alpha, self._limit))
        program = scaled(checked(with_term), self._program.units)
        x = statement.today if start is None else statement.variables(statement.positions.vector("start", start))
        for _ in range(_ATTEMPTS):
            model = ShortfallModel(program, self._measure, x, is_limit=self._limit is not None)
            if is_start_within:
                model.widen(x[statement.is_holding])
            # The cone program can reach this optimum of the cut, so it meets the linear limits.
            model.widen(self._proof(model).x)
            while True:
                self._step(model)
                proof = self._proof(model)
                if (proved := self._proved(model, proof, least_turnover)) is not None:
                    return proved
                if not model.widen(proof.x):
                    break
            x = model.x
        raise unsolved()

    def _proved(self, model: ShortfallModel, proof: Solution, least_turnover: Floats | None) -> Solution | None:
        program = self._program
        bound = proof.bound
        prices = proof.prices[: len(self._problem.constraints) + (self._limit is not None)]
        scale = abs(program.objective_unit)
        if self._limit is None:
            bound = -bound - model.cut.offset
            prices = tuple(-price for price in prices)
            scale = program.units.loss

        def judged(x: Floats) -> Solution | None:
            point = Point.at(program, program.columns(x / program.units.holding))
            figures = solution(program, Answer(x, point, 0.0, np.zeros(len(program.statement.lower))))
            objective = risk = _risk(self._problem.scenarios, self._measure, figures.x)
            breach = point.breaches.max(initial=0)
            if self._limit is not None:
                objective = figures.objective
                breach = max(breach, (risk - self._limit) / (abs(self._limit) or program.units.loss))
            gap = abs(objective - bound) / max(abs(objective), GAP_FLOOR * scale)
            is_proved = gap <= SHORTFALL_GAP and breach <= _BREACH
            return replace(figures, objective=objective, bound=bound, gap=gap, prices=prices) if is_proved else None

        if (found := judged(model.x)) is None:
            return None
        clean = self._without_dust(self._cut_problem(model.cut), model.x, least_turnover)
        return next(filter(None, map(judged, clean)), found)

    def _step(self, model: ShortfallModel) -> None:
        try:
            model.solve()
        except NoOptimum as outcome:
            x = outcome.ray[self._program.statement.is_holding]
            ray = np.where(np.abs(x) > 0.05 * np.abs(x).max(), x / np.abs(x).max(), 0.0)
            raise RayError("The objective improves without end. Give the positions Bounds.", ray) from None
        except NoHoldings:
            if self._limit is None:
                raise unsolved() from None
            raise

    def _cut_problem(self, cut: Cut) -> Problem:
        if self._limit is None:
            return replace(self._problem, objective=MaxReturn(-cut.slopes, alpha=self._problem.objective.alpha))
        return _with(self._problem, Linear(cut.slopes, None, self._limit + cut.offset))

    def _proof(self, model: ShortfallModel) -> Solution:
        """The cut's LP. Where nothing bounds the positions a cut that is off by rounding runs away, hence the box.

        A conflict is raised, and so explained, here.
        """
        x = model.x[self._program.statement.is_holding]
        reach = 10 * max(float(np.abs(x).max()), self._program.units.holding)
        linear = self._cut_problem(model.cut)
        proof = _linear_optimum(linear, start=x) or if_feasible(solve, _with(linear, Bounds(-reach, reach)), start=x)
        if proof is None:
            raise unsolved()
        return proof

    def _without_dust(self, linear: Problem, found: Floats, least_turnover: Floats | None) -> Iterator[Floats]:
        """Variables with the same losses but none of an interior point's dust, of least turnover."""
        statement = self._program.statement
        units = self._program.units
        is_holding = statement.is_holding
        x = found[is_holding]
        is_fixed = np.zeros(len(x), bool)
        for value in np.array([*statement.position_bounds, statement.today])[:, is_holding]:
            is_near = np.abs(found[is_holding] - value) <= _SNAP * units.holding
            is_fixed |= is_near
            x[is_near] = value[is_near]
        fixed = Bounds(np.where(is_fixed, x, -np.inf), np.where(is_fixed, x, np.inf))
        directions = _loss_directions(self._problem.scenarios, ~is_fixed)
        centre = directions @ x
        weights = statement.turnover_weights(least_turnover)
        for room in (ROW_TOLERANCE * units.holding, _SNAP * units.holding):
            band = [Linear(directions, centre - room, centre + room)] if len(directions) else []
            near = scaled(checked(_with(linear, fixed, *band)), units)
            start = near.statement.variables(x)
            if (answer := trial(optimum, near, start=start, least_turnover=weights)) is not None:
                yield answer.x


def _loss_directions(scenarios: ScenarioSet, is_free: Flags) -> Floats:
    """Rows that span every change of the free positions that changes some scenario's loss, (rank, positions)."""
    free = np.flatnonzero(is_free)
    likely = np.flatnonzero(scenarios.probabilities)
    losses = FactoredMatrix(scenarios.matrix, sparse.eye_array(len(is_free), format="csr")[:, free])
    spanning = matrix_root(mean_products(losses, likely, np.ones(len(likely)))) if free.size else np.zeros((0, 0))
    directions = np.zeros((len(spanning), len(is_free)))
    directions[:, free] = spanning / np.abs(spanning).max(axis=1, keepdims=True, initial=0)
    return directions
