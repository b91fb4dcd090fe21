"""Soft limits: first the least breach, then the objective.

Each row of a soft rule gets an auxiliary variable for its breach, in shares of the budget. One problem makes their sum
least, and the mandate's own is then solved with the sum held there.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log_fallback
from cvar_opt.common.work import OutOfWork, within_work
from cvar_opt.errors import LimitError
from cvar_opt.lp.core.answer import PROMISED_GAP, trial
from cvar_opt.lp.core.costs import usual_work
from cvar_opt.lp.problem import Auxiliary, Bounds, Linear, MaxReturn, Problem, Solution, TradeRules
from cvar_opt.lp.reduction import Solver
from cvar_opt.lp.trades.mip import MIP_GAP
from cvar_opt.mandate.auxiliaries import with_auxiliary
from cvar_opt.mandate.keys.trading import LOT
from cvar_opt.mandate.solving.stated_rules import StatedRules

# A breach below this share of the budget is rounding: HiGHS's tolerance on one holding of a hundred.
_NO_BREACH = 1e-11


class LeastBreach:
    """The least total breach of the soft rules of `stated`. Raises `InfeasibleError` if its hard rules conflict.

    With holdings to seek a `first_list` from, a search under rules on trades ends at that list.

    Attributes:
        solution: of the problem that found it. Its prices tell which limits hold the breach up.
    """

    def __init__(self, stated: StatedRules, first_list: Floats | None = None) -> None:
        self._stated = stated
        self._count = sum(len(rule.limits) for rule in stated.soft_places().values())
        breaches = Auxiliary(self._count, lower=0.0, cost=1.0)
        problem = self._eased(stated.aimless(), breaches)
        start = stated.trading.portfolio.today if first_list is None else first_list
        with within_work() as work:
            self.solution = stated.solve(problem, start=start, stop_at_list=first_list is not None)
        self._work = work.spent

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
        solver = partial(solver, **options)
        if not self._stated.trading.words:
            return self._among(least, solver, problem, start)
        free = None
        if self.is_broken and least.without_rules is not None:
            unruled = replace(problem, constraints=[c for c in problem.constraints if not isinstance(c, TradeRules)])
            try:
                free = self._among(least.without_rules, solver, unruled, start)
            except LimitError as error:
                log_fallback("The list is not set against the optimum without rules on trades", error)
        # The list that gave the least breach may be the only one that the search can find.
        found = self._among(least, solver, problem, least.x)
        if not self.is_broken:
            return found
        # The solver's own optimum without the rules would break the soft limits by as much as the list does.
        return replace(found, without_rules=free)

    def _among(self, least: Solution, solver: Solver, problem: Problem, start: Floats | None) -> Solution:
        """The optimum among the holdings that break the soft limits no more than `least` does."""
        total = -least.objective
        if total <= _NO_BREACH:
            return solver(problem, start=start)
        # The objective spends any room in the total on a trade of just that size, so only whole lots are given some.
        # It must not be spent on breaking one more limit by a hair.
        most = None
        if LOT in self._stated.trading.words and least is self.solution:
            total *= 1 + MIP_GAP
            most = np.where(least.auxiliary[: self._count] <= _NO_BREACH, 0.0, np.inf)
        eased = self._eased(problem, Auxiliary(self._count, lower=0.0, upper=most), total)
        found = self._on_edge(least, solver, eased) or solver(eased, start=start)
        return _unproved(found, problem, least.timed_out) if least.stopped_early else found

    def _on_edge(self, least: Solution, solver: Solver, problem: Problem) -> Solution | None:
        """The optimum where a limit on risk holds the breach up, and that was hard to find. Otherwise None.

        The objective then has only ties to choose from, on the very edge of that limit, where solves are slowest.
        """
        usual = usual_work(problem.scenarios.matrix)
        free = least.without_rules or least
        is_held_up = any(abs(term.multiplier * term.cvar) > PROMISED_GAP * abs(free.objective) for term in free.terms)
        if self._work <= usual / 4 or not is_held_up:
            return None
        has_no_ties = free.is_unique and (least is free or least.stopped_early)
        if not has_no_ties:
            try:
                with within_work(usual if np.isinf(current_deadline().end) else np.inf):
                    return solver(problem, start=least.x)
            except OutOfWork as error:
                log_fallback("The holdings of least breach stand as they were found", error)
        fixed = replace(problem, constraints=[*problem.constraints, Bounds(least.x, least.x)])
        if (found := trial(solver, fixed, start=least.x)) is None:
            return None
        # More room in a limit on risk would go to lessen the breach, so it has no price in the objective.
        aims = len(found.terms) - len(least.terms)
        limits = (replace(term, multiplier=np.nan) for term in found.terms[aims:])
        found = replace(found, terms=(*found.terms[:aims], *limits))
        return found if has_no_ties else _unproved(found, problem, found.timed_out)


def _unproved(found: Solution, problem: Problem, timed_out: bool) -> Solution:
    """With no bound: other holdings may break the soft limits by less, which comes before any objective, or tie."""
    bound = np.inf if isinstance(problem.objective, MaxReturn) else -np.inf
    return replace(found, bound=bound, gap=np.inf, stopped_early=True, timed_out=found.timed_out or timed_out)
