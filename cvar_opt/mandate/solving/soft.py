"""Soft limits: first the least breach, then the objective.

Each row of a soft rule gets an auxiliary variable for its breach, in shares of the budget. One problem makes their sum
least, and the mandate's own is then solved with the sum held there.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import Auxiliary, Linear, MaxReturn, Problem, Solution
from cvar_opt.lp.reduction import Solver
from cvar_opt.lp.trades.search import MIP_GAP
from cvar_opt.mandate.auxiliaries import with_auxiliary
from cvar_opt.mandate.keys.trading import LOT
from cvar_opt.mandate.solving.stated_rules import StatedRules

# A breach below this share of the budget is rounding: HiGHS's tolerance on one holding of a hundred.
_NO_BREACH = 1e-11


class LeastBreach:
    """The least total breach of the soft rules of `stated`. Raises `InfeasibleError` if its hard rules conflict.

    Attributes:
        solution: of the problem that found it. Its prices tell which limits hold the breach up.
    """

    def __init__(self, stated: StatedRules) -> None:
        self._stated = stated
        self._count = sum(len(rule.limits) for rule in stated.soft_places().values())
        breaches = Auxiliary(self._count, lower=0.0, cost=1.0)
        self.solution = stated.solve(self._eased(stated.aimless(), breaches), start=stated.trading.portfolio.today)

    @property
    def is_broken(self) -> bool:
        """Whether no holdings were found that meet the soft rules too."""
        return -self.solution.objective > _NO_BREACH

    def _eased(self, problem: Problem, breaches: Auxiliary, total: float | None = None) -> Problem:
        """With the breaches as its first auxiliary variables, and their sum at most `total`."""
        effects = {}
        first = 0
        for place, rule in self._stated.soft_places().items():
            own = sparse.eye_array(len(rule.limits), self._count, k=first)
            effects[place] = -rule.sign * rule.breach_unit * own
            first += len(rule.limits)
        if total is not None:
            effects[len(problem.constraints)] = np.ones((1, self._count))
            held = Linear(np.zeros((1, len(self._stated.lower))), None, total)
            problem = replace(problem, constraints=[*problem.constraints, held])
        return with_auxiliary(problem, breaches, effects)

    def solve(self, solver: Solver, problem: Problem, *, start: Floats | None, **options: Any) -> Solution:
        """What `solver` gives for a problem under the same rules, among the holdings of least breach."""
        least = self.solution
        trade_rules = self._stated.trading.words
        if trade_rules:
            # The list that gave the least breach may be the only one that the search can find.
            start = least.x
        if not self.is_broken:
            return solver(problem, start=start, **options)
        total = -least.objective
        # The objective spends any room in the total on a trade of just that size, so only whole lots are given some.
        # It must not be spent on breaking one more limit by a hair.
        most = None
        if LOT in trade_rules:
            total *= 1 + MIP_GAP
            most = np.where(least.auxiliary[: self._count] <= _NO_BREACH, 0.0, np.inf)
        eased = self._eased(problem, Auxiliary(self._count, lower=0.0, upper=most), total)
        found = solver(eased, start=start, **options)
        if not least.stopped_early:
            return found
        # Some list may break the soft limits by less, and that comes before any objective.
        bound = np.inf if isinstance(problem.objective, MaxReturn) else -np.inf
        return replace(found, bound=bound, gap=np.inf, stopped_early=True, timed_out=found.timed_out or least.timed_out)
