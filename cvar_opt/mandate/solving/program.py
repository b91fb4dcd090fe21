"""A mandate on given scenarios: solving it, and reading the solver's answer in the mandate's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log_fallback
from cvar_opt.common.shares import NEGLIGIBLE, TOLERANCE
from cvar_opt.common.work import OutOfWork
from cvar_opt.errors import InfeasibleError, LimitError, SolverError, UnboundedError
from cvar_opt.lp.conflicts.diagnosis import DiagnosedConflict
from cvar_opt.lp.core.answer import if_feasible
from cvar_opt.lp.problem import Bounds, Constraint, Objective, Problem, RayError, Solution
from cvar_opt.lp.reduction import Solver
from cvar_opt.lp.shortfall.solve import ShortfallOutOfReach
from cvar_opt.lp.solve import solve
from cvar_opt.lp.start.interior import ROUGHLY
from cvar_opt.lp.trades.mip import MIP_GAP
from cvar_opt.mandate.conflicts import conflict, out_of_reach, runaway
from cvar_opt.mandate.findings import BindingLimit, Brief, Prospect, limit_prospects
from cvar_opt.mandate.keys.doubts import DOUBTED, REACH
from cvar_opt.mandate.keys.positions import NO_SHORTS
from cvar_opt.mandate.keys.trading import LOT, BoundTrading
from cvar_opt.mandate.prices import cash_flow_prospect, cost_prospects, trade_rule_costs
from cvar_opt.mandate.rules import Rule, multiples_rules
from cvar_opt.mandate.solving.objectives import Goal
from cvar_opt.mandate.solving.soft import LeastBreach
from cvar_opt.mandate.solving.stated_rules import StatedRules
from cvar_opt.mandate.terms import CVaRTerm, Risk, ShortfallTerm
from cvar_opt.scenarios.scenario_set import ScenarioSet

# The steps that are tried take about a tenth of a large job. A solve costs as much as its variables and so many more.
_EFFORT_FOR_STEPS = 11_000
_EFFORT_OF_A_SOLVE = 500
# So many are tried however large the book.
_FEWEST_STEPS = 2
# A pilot's limit on risk, or its breach of a soft limit, may be this share above what is within reach on its sample.
_PILOT_ROOM = 0.02


@dataclass(frozen=True, eq=False)
class MandateProgram:
    """`risks` are all the mandate's terms on their scenarios, the goal's first, and `scenarios` the base model's.

    `stops_at_match` is the solver's `stop_at_match`.
    """

    stated: StatedRules
    goal: Goal
    risks: Sequence[Risk]
    scenarios: ScenarioSet
    is_lenient: bool = False
    stops_at_match: bool = False

    def problem(self) -> Problem:
        return self.stated.problem(self.scenarios, self.goal.stated(self.risks[: len(self.goal.terms)]))

    def lenient(self) -> "MandateProgram":
        """The program with its soft limits, and then those on risk, made hard at what is within reach."""
        trading = self.stated.trading
        rules = self.stated.given
        limited = [risk for risk in self.risks if isinstance(risk.term, CVaRTerm) and risk.term.max is not None]
        try:
            if self.stated.soft_places():
                nearest = LeastBreach(self.stated.linear()).solution.x
                rules = [_within_reach(rule, nearest) if rule.is_soft else rule for rule in rules]
            if limited:
                stated = StatedRules(rules, trading).linear()
                least_risk = stated.problem(self.scenarios, replace(limited[0].minimised(), alpha=self.goal.alpha))
                if (safest := stated.estimate(least_risk, None)) is None:
                    safest = stated.solve(least_risk, stop_at_match=self.stops_at_match).x
                rules = [_within_reach(rule, safest) if isinstance(rule.quantity, Risk) else rule for rule in rules]
        except (InfeasibleError, UnboundedError) as error:
            # The solve itself then says what is wrong. The text of a conflict would take many solves.
            log_fallback("The pilot's limits stay as they are", type(error).__name__)
        return replace(self, stated=StatedRules(rules, trading), is_lenient=True)

    def estimate(self, start: Floats | None, most: Floats | None) -> Floats | None:
        """Holdings near the optimum: at `most` these, if the limits allow. None if only a solve can tell."""

        def near(caps: list[Bounds], objective: Objective, start: Floats | None) -> Floats | None:
            problem = self.stated.problem(self.scenarios, objective)
            return self.stated.estimate(replace(problem, constraints=[*problem.constraints, *caps]), start)

        for caps in ([],) if most is None else ([Bounds(-np.inf, most)], []):
            if (x := self.goal.estimate(self.risks[: len(self.goal.terms)], partial(near, caps), start)) is not None:
                return x
        return None

    def solve(self, *, start: Floats | None = None, explain: bool = True, **options: Any) -> Solution:
        """The optimum. `options` go to the solver."""
        if not (self.stated.trading.words and self.goal.is_iterative):
            return self._solved(start, explain, options)
        # The solver's own optimum without the rules would be that of the last problem in a series.
        rules = StatedRules(self.stated.rules, self.stated.trading.without())
        try:
            free = replace(self, stated=rules)._solved(start, explain, options)
        except LimitError:
            if current_deadline().remaining:
                raise
            # With as little time the search can still tell whether today's book is a list.
            found = self._solved(None, explain, options)
            return replace(found, without_rules=None, timed_out=True, stopped_early=True)
        near = free.x
        if not options.get("stop_at_list"):
            # First lists come near enough to set the price at which the whole search is made.
            near = self._solved(near, explain, options | {"stop_at_list": True}).x
        found = replace(self._solved(near, explain, options), without_rules=free)
        # A list that breaks soft limits further may beat the optimum without the rules, which is then no bound.
        if np.isfinite(found.gap) or self.stated.soft_places():
            return found
        gap = abs(free.bound / found.objective - 1)
        return replace(found, bound=free.bound, gap=gap, stopped_early=gap > MIP_GAP)

    def _solved(self, start: Floats | None, explain: bool, options: dict[str, Any]) -> Solution:
        stated = self.stated
        conic = (risk.term.solve for risk in self.risks if isinstance(risk.term, ShortfallTerm))
        linear = partial(solve, stop_at_match=self.stops_at_match)
        solver: Solver = partial(stated.solve, solver=next(conic, linear))
        if stated.soft_places():
            if (found := self._unbroken(start, options)) is not None:
                return found
            first_list = start if options.get("stop_at_list") else None
            if (least := if_feasible(LeastBreach, stated, first_list)) is not None:
                solver = partial(least.solve, solver)
            elif explain:
                # The hard rules conflict, and are best explained by themselves.
                stated = StatedRules([rule for rule in stated.given if not rule.is_soft], stated.trading)
            else:
                raise _unexplained()

        def optimum(objective: Objective, near: Floats | None, *more: Constraint) -> Solution:
            problem = stated.problem(self.scenarios, objective)
            return solver(replace(problem, constraints=[*problem.constraints, *more]), start=near, **options)

        try:
            return self.goal.optimum(self.risks[: len(self.goal.terms)], optimum, start)
        except ShortfallOutOfReach as error:
            if self.is_lenient:
                return error.least
            raise out_of_reach(stated, error.least) from None
        except DiagnosedConflict as error:
            raise (conflict(stated, error) if explain else _unexplained()) from None
        except RayError as error:
            raise runaway(stated.trading.portfolio, error.ray, self.goal) from None

    def _unbroken(self, start: Floats | None, options: dict[str, Any]) -> Solution | None:
        """The optimum if no soft limit need be broken. Under a limit on CVaR that is sooner tried than proved first."""
        stated = self.stated
        linear = stated.linear()
        # A start is the optimum of much the same problem, so a breach there is likely to be needed here too.
        if len(linear.rules) == len(stated.rules) or (
            start is not None and stated.largest_soft_breach(start) > ROUGHLY
        ):
            return None
        hard = StatedRules([replace(rule, breach_unit=0.0) for rule in stated.given], stated.trading)
        try:
            if not LeastBreach(linear).is_broken:
                return replace(self, stated=hard)._solved(start, False, options)
        except (InfeasibleError, OutOfWork) as error:
            log_fallback("Soft limits may have to be broken", type(error).__name__)
        return None

    def binding_limits(
        self, solution: Solution, stand_in: "MandateProgram | None" = None, its_optimum: Solution | None = None
    ) -> list[BindingLimit]:
        """The limits that bind at a solution: the costliest first, then those of unknown worth, then those of none.

        Their steps are tried on `stand_in`, if there is one: the same mandate in a form that is sooner solved. A
        caller that has `its_optimum` saves a solve.
        """
        if solution.stopped_early and not self.stated.trading.words:
            raise OutOfWork("The answer is no proved optimum, so it has no prices.")
        # Few would think of lifting the ban on shorts, so it waits for the limits that the mandate states.
        prospects = sorted(self._prospects(solution), key=lambda each: (each.limit.key == NO_SHORTS, -each.estimate))
        hopeful = [each for each in prospects if each.estimate][: self._steps_to_try(solution)]
        program, optimum = self, solution
        if hopeful and stand_in is not None and (found_there := its_optimum or stand_in._for_pricing(solution.x)):
            program, optimum = stand_in, found_there
        found = [program._tried(each, optimum) if each in hopeful else each.limit for each in prospects]
        found += trade_rule_costs(self.stated.trading, solution, self._free(solution), self.goal, self._under)
        return sorted(found, key=lambda limit: (-(limit.worth or 0.0), limit.worth is not None))

    def _prospects(self, solution: Solution) -> list[Prospect]:
        stated = self.stated
        goal = self.goal
        gains = stated.gains(solution.list_prices or solution.prices, is_minimum=goal.is_minimum)
        easing = self._easing(solution.x)
        # What these would gain on the scenarios is just what the inputs cannot vouch for.
        priced = [(rule, each) for rule, each in gains if rule.key not in (DOUBTED, REACH)]
        found = limit_prospects(priced, solution, stated.trading, goal.benefit, easing)
        # While soft limits are broken, a change goes to lessen that breach first.
        if easing is None:
            found += cost_prospects(stated.trading, stated.budget, gains, solution, goal)
            found += cash_flow_prospect(stated.budget, gains, self.risks, solution, goal)
        return found

    def _steps_to_try(self, solution: Solution) -> int:
        if solution.timed_out or not current_deadline().remaining:
            return 0
        effort = self.stated.variables + _EFFORT_OF_A_SOLVE
        if LOT in self.stated.trading.words:
            effort *= 2  # For the rounding.
        return max(_EFFORT_FOR_STEPS // effort, _FEWEST_STEPS)

    def _tried(self, prospect: Prospect, solution: Solution) -> BindingLimit:
        """The limit with what its step gains. Under trade rules the same positions trade, still in whole lots."""
        trading = self.stated.trading
        rules, goal, risks = prospect.change(Brief(self.stated.given, self.goal, self.risks))
        if others := trading.words.keys() - {LOT}:
            ids = trading.portfolio.ids
            sides = trading.on_the_list(solution.x)
            same_list = multiples_rules("trading", "the same positions trade", ids, np.ones(len(ids), bool), *sides)
            rules = [*rules, *same_list]
            trading = trading.without(*others)
        program = replace(self, stated=StatedRules(rules, trading), goal=goal, risks=risks)
        options = {"stop_at_list": True} if trading.words else {}
        if (moved := program._for_pricing(solution.x, **options)) is None:
            return prospect.limit
        gain = (solution.objective - moved.objective) * (1 if goal.is_minimum else -1)
        worth = gain if gain > NEGLIGIBLE * abs(solution.objective) else 0.0
        return prospect.gaining(worth, goal.benefit, is_all=not (others or moved.stopped_early))

    def _free(self, solution: Solution) -> Solution:
        """The optimum with no trade rule. The solver's own may still leave unspent what only lots may."""
        free = solution.without_rules
        if free is None:
            return solution
        is_spent = self.stated.budget.excess(free.x)[0] >= -TOLERANCE * self.stated.budget.limits[0]
        return free if is_spent else self._under(self.stated.trading.without(), free.x) or solution

    def _under(self, trading: BoundTrading, start: Floats) -> Solution | None:
        rules = self.stated.rules
        if LOT not in trading.words:
            rules = [replace(rule, limits=self.stated.budget.limits) if rule.is_budget else rule for rule in rules]
        return replace(self, stated=StatedRules(rules, trading))._for_pricing(start)

    def _for_pricing(self, start: Floats, **options: Any) -> Solution | None:
        """The optimum of a changed mandate, or None if it cannot be had. The answer stands without that price."""
        try:
            found = if_feasible(self._solved, start, False, options)
        except (UnboundedError, LimitError, SolverError) as error:
            log_fallback("A limit is left without a price of its own", error)
            return None
        return None if found is None or found.timed_out else found

    def _easing(self, x: Floats) -> dict[Rule, Floats] | None:
        """Where x breaks soft limits, what a unit of each row would take off the least breach."""
        if self.stated.largest_soft_breach(x) <= TOLERANCE:
            return None
        free = StatedRules(self.stated.rules, self.stated.trading.without())
        easing: dict[Rule, Floats] = {rule: np.zeros(len(rule.limits)) for rule in self.stated.given}
        try:
            easing.update(free.gains(LeastBreach(free).solution.prices, is_minimum=False))
        except LimitError as error:
            log_fallback("No limit is said to hold up the breach of soft limits", error)
        return easing


def _unexplained() -> InfeasibleError:
    """In place of a conflict, whose text takes many solves, and which the log would ask for."""
    return InfeasibleError("No holdings meet the mandate on these scenarios.")


def _within_reach(rule: Rule, x: Floats) -> Rule:
    """A hard limit, eased where need be so that x meets it with some room."""
    room = _PILOT_ROOM * (np.maximum(rule.excess(x), 0) if rule.is_soft else np.abs(rule.quantity.measure(x)))
    return replace(rule, limits=rule.limits + rule.sign * np.maximum(rule.excess(x) + room, 0), breach_unit=0.0)
