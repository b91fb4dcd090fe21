"""A problem with more variables than positions. Each extra one is a position that never loses and is no trade."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import Bounds, Linear, MaxReturn, MinWorstCVaR, Problem, Solution, TradeRules
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

# The fields of objectives and constraints that hold a value for each position, which is 0 for an extra variable.
_PER_POSITION = ("returns", "costs", "benchmark", "correction", "lot", "min_trade", "min_holding")


def widened(problem: Problem, most: Floats, columns: Mapping[int, Any]) -> Problem:
    """The problem with a variable from 0 to each of `most` after its positions.

    `columns` gives their coefficients, shape (rows, len(most)), in the `Linear` constraints at some places.
    """
    count = problem.scenarios.matrix.shape[1]
    extra = len(most)

    def longer(values: Any, filling: Any = 0.0) -> Floats:
        return np.concatenate([np.broadcast_to(values, count), np.broadcast_to(filling, extra)])

    def beside(matrix: Any, added: Any = None) -> sparse.csr_array:
        rows = sparse.csr_array(matrix)
        return sparse.hstack([rows, sparse.csr_array((rows.shape[0], extra) if added is None else added)], format="csr")

    @cache
    def wider_scenarios(scenarios: ScenarioSet) -> ScenarioSet:
        matrix = FactoredMatrix(scenarios.matrix, beside(sparse.eye_array(count)))
        return ScenarioSet(matrix, likelihood_ratios=scenarios.likelihood_ratios)

    def wider(part: Any, added: Any = None) -> Any:
        if isinstance(part, Bounds):
            return Bounds(longer(part.lower), longer(part.upper, most))
        if isinstance(part, Linear):
            per_trade = None if part.per_trade is None else beside(part.per_trade)
            return replace(part, matrix=beside(part.matrix, added), per_trade=per_trade)
        if isinstance(part, MinWorstCVaR):
            return MinWorstCVaR([wider(term) for term in part.terms])
        changes: dict[str, Any] = {n: longer(v) for n in _PER_POSITION if (v := getattr(part, n, None)) is not None}
        if isinstance(part, TradeRules):
            changes["uncounted"] = longer(part.uncounted, True)
        if getattr(part, "scenarios", None) is not None:
            changes["scenarios"] = wider_scenarios(part.scenarios)
        return replace(part, **changes)

    constraints = [wider(part, columns.get(place)) for place, part in enumerate(problem.constraints)]
    return Problem(
        wider_scenarios(problem.scenarios), wider(problem.objective), constraints, today=longer(problem.today)
    )


def narrowed(solution: Solution, count: int) -> Solution:
    """The solution of a widened problem, with x cut back to its `count` positions."""
    free = solution.without_rules and narrowed(solution.without_rules, count)
    return replace(solution, x=solution.x[:count], without_rules=free)


def least_of_extras(problem: Problem, count: int) -> Problem:
    """A widened problem whose objective is the least sum of the variables after its `count` positions."""
    is_extra = np.arange(problem.scenarios.matrix.shape[1]) >= count
    return replace(problem, objective=MaxReturn(-1.0 * is_extra, alpha=problem.objective.alpha))
