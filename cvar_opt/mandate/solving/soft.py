"""Soft limits: first the least breach, then the objective.

Each row of a soft rule gets a variable for its breach, in shares of the budget. One problem makes their sum least, and
the mandate's own is then solved with the sum held there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import Linear, MaxReturn, Problem, Solution
from cvar_opt.lp.solve import solve
from cvar_opt.lp.trades.search import MIP_GAP
from cvar_opt.mandate.keys.trading import LOT
from cvar_opt.mandate.solving.stated_rules import StatedRules
from cvar_opt.mandate.solving.widening import least_of_extras, narrowed, widened

Solver = Callable[..., Solution]
# A total breach below this share of the budget is rounding.
_NO_BREACH = 1e-11


class LeastBreach:
    """The least total breach of the soft rules of `program`. Raises `InfeasibleError` if its hard rules conflict.

    Attributes:
        total: that breach, in shares of the budget.
        solution: of the problem that found it. Its prices tell which limits hold the breach up.
    """

    def __init__(self, program: StatedRules, time_limit: float | None = None) -> None:
        self._program = program
        self._count = len(program.lower)
        # Breaches are counted in typical holdings, so that the solver sees variables of one size.
        self._unit = 1 / self._count
        problem = least_of_extras(self._widened(program.aimless()), self._count)
        self.solution = solve(
            problem, start=self._with_breaches(program.trading.portfolio.today), time_limit=time_limit
        )
        self.total = -self.solution.objective * self._unit

    def _widened(self, problem: Problem, most: Floats | float = np.inf) -> Problem:
        soft = self._program.soft_places()
        extra = sum(len(rule.limits) for rule in soft.values())
        first = 0
        columns = {}
        for place, rule in soft.items():
            rows = len(rule.limits)
            columns[place] = -rule.sign * rule.breach_unit * self._unit * sparse.eye_array(rows, extra, k=first)
            first += rows
        return widened(problem, np.full(extra, most), columns)

    def _with_breaches(self, x: Floats) -> Floats:
        soft = self._program.soft_places().values()
        return np.concatenate([x, *(np.maximum(r.excess(x), 0) / (r.breach_unit * self._unit) for r in soft)])

    def solve(
        self, solver: Solver, problem: Problem, *, start: Floats | None, least_turnover: Any, **options: Any
    ) -> Solution:
        """What `solver` gives for a problem of the program's, among the holdings of least breach."""
        has_trade_rules = bool(self._program.trading.words)
        # The list that gave the least breach may be the only one that the search can find.
        start = self.solution.x[: self._count] if has_trade_rules else start
        if self.total <= _NO_BREACH:
            return solver(problem, start=start, least_turnover=least_turnover, **options)
        # The objective spends any room in the total on a trade of just that size, so only whole lots are given some.
        # It must not be spent on breaking one more limit by a hair.
        has_lots = LOT in self._program.trading.words
        is_met = self.solution.x[self._count :] * self._unit <= _NO_BREACH
        wide = self._widened(problem, np.where(is_met & has_lots, 0.0, np.inf))
        is_extra = np.arange(len(self.solution.x)) >= self._count
        most = self.total / self._unit * (1 + MIP_GAP if has_lots else 1)
        found = solver(
            replace(wide, constraints=[*wide.constraints, Linear(1.0 * is_extra, None, most)]),
            start=None if start is None else self._with_breaches(start),
            least_turnover=None if least_turnover is None else np.append(least_turnover, np.zeros(is_extra.sum())),
            **options,
        )
        if self.solution.stopped_early:
            # Some list may break the soft limits by less, and that comes before any objective.
            bound = np.inf if isinstance(problem.objective, MaxReturn) else -np.inf
            timed_out = found.timed_out or self.solution.timed_out
            found = replace(found, bound=bound, gap=np.inf, stopped_early=True, timed_out=timed_out)
        return narrowed(found, self._count)
