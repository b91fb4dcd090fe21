"""Rules as the constraints of an LP, and the way back from a row of the LP to its rule."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.problem import Bounds, Constraint, CVaRLimit, Linear, MaxReturn, Objective, Problem, Side, Solution
from cvar_opt.lp.reduction import Solver, estimate_reduced, solve_reduced
from cvar_opt.lp.solve import solve
from cvar_opt.mandate.auxiliaries import with_hinges
from cvar_opt.mandate.keys.segments import Segments
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.rules import Holdings, LinearQuantity, Rule
from cvar_opt.mandate.terms import Risk, ShortfallTerm
from cvar_opt.scenarios.scenario_set import ScenarioSet


def bounds(rules: Sequence[Rule], count: int) -> tuple[Floats, Floats]:
    """The least and the most x that the rules on single positions allow."""
    lower = np.full(count, -np.inf)
    upper = np.full(count, np.inf)
    for rule in rules:
        if isinstance(held := rule.quantity, Holdings):
            side, tighter = (upper, np.minimum) if rule.is_upper else (lower, np.maximum)
            side[held.members] = tighter(side[held.members], rule.limits / held.scale)
    # A floor and a cap that are equal but for rounding fix the position; they do not conflict.
    touching = (lower > upper) & np.isclose(lower, upper, rtol=1e-12, atol=0)
    return lower, np.where(touching, lower, upper)


def linear(rule: Rule) -> Linear:
    """A rule that is no CVaR limit, as rows with one side."""
    assert isinstance(rule.quantity, LinearQuantity)
    matrix, limits, per_trade = rule.quantity.rows(rule.limits)
    side = {"upper" if rule.is_upper else "lower": limits}
    return Linear(matrix, **side, per_trade=per_trade)


def constraint(rule: Rule) -> Linear | CVaRLimit:
    """Any rule as a constraint of its own."""
    return rule.quantity.limited(float(rule.limits[0])) if isinstance(rule.quantity, Risk) else linear(rule)


class StatedRules:
    """`constraints` holds the bounds, then the budget as one row with two sides, then one entry per other rule.

    Of all the rules `given`, a limit on shortfall risk is kept `apart` from `rules`, since the LP does not take it.
    Nor are `segments` a constraint: they number the variables on which `solve` states a problem.
    """

    def __init__(self, rules: Sequence[Rule], trading: BoundTrading) -> None:
        self.apart = [r for r in rules if isinstance(r.quantity, Risk) and isinstance(r.quantity.term, ShortfallTerm)]
        self.rules = rules = [rule for rule in rules if rule not in self.apart]
        self.given = rules + self.apart
        self.trading = trading
        self.lower, self.upper = bounds(rules, len(trading.portfolio))
        self._budget = {rule.is_upper: rule for rule in rules if rule.is_budget}
        self._others = [r for r in rules if not r.is_budget and not isinstance(r.quantity, Holdings | Segments)]
        self.segments = next((r.quantity.numbers for r in rules if isinstance(r.quantity, Segments)), None)
        book = trading.portfolio
        sides = (self._budget.get(is_upper) for is_upper in (False, True))
        self.constraints: list[Constraint] = [
            Bounds(self.lower, self.upper),
            Linear(book.budget_used[np.newaxis], *(None if rule is None else rule.limits for rule in sides)),
            *map(constraint, self._others),
        ]

    @property
    def budget(self) -> Rule:
        """The upper limit on the total exposure."""
        return self._budget[True]

    @property
    def variables(self) -> int:
        """How many segments and single positions may move."""
        is_free = self.lower < self.upper
        if self.segments is None:
            return int(is_free.sum())
        return int((is_free & (self.segments < 0)).sum() + self.segments.max() + 1)

    def linear(self) -> "StatedRules":
        """Without the limits on risk."""
        return StatedRules([rule for rule in self.rules if not isinstance(rule.quantity, Risk)], self.trading)

    def problem(self, scenarios: ScenarioSet, objective: Objective) -> Problem:
        """The whole problem, with any trade rules after `constraints`. Soft rules are stated as hard ones."""
        trade_rules = [self.trading.trade_rules()] if self.trading.words else []
        problem = Problem(scenarios, objective, [*self.constraints, *trade_rules], today=self.trading.portfolio.today)
        return with_hinges(problem, dict(enumerate(self._others, start=2)))

    def solve(self, problem: Problem, *, solver: Solver = solve, **options: Any) -> Solution:
        """The optimum of a problem under these rules, found on the fewest variables. `options` go to the `solver`."""
        return solve_reduced(solver, self.segments, problem, **options)

    def estimate(self, problem: Problem, start: Floats | None) -> Floats | None:
        """Holdings near that optimum, or None if only a solve can tell."""
        return estimate_reduced(self.segments, problem, start)

    def aimless(self) -> Problem:
        """The problem of finding any holdings. With no CVaR limit on the base model, one empty scenario will do."""
        nothing = np.zeros(len(self.lower))
        for rule in self._others:
            if isinstance(risk := rule.quantity, Risk) and risk.term.stress is None:
                return self.problem(risk.scenarios, MaxReturn(nothing, alpha=risk.minimised().alpha))
        return self.problem(ScenarioSet(nothing[np.newaxis]), MaxReturn(nothing, alpha=0.5))

    def soft_places(self) -> dict[int, Rule]:
        """The soft rules, by their places among the constraints."""
        return {place: rule for place, rule in enumerate(self._others, start=2) if rule.is_soft}

    def largest_soft_breach(self, x: Floats) -> float:
        """Of any one soft rule, in shares of the budget. It is at most 0 if x meets them all."""
        return max((rule.excess(x).max() / rule.breach_unit for rule in self.soft_places().values()), default=0.0)

    @cached_property
    def _on_positions(self) -> list[tuple[Rule, Holdings, Flags]]:
        """Each rule on single positions, and which of its rows are the tightest on their position."""
        found = []
        for rule in self.rules:
            if isinstance(held := rule.quantity, Holdings):
                bound = (self.upper if rule.is_upper else self.lower)[held.members]
                found.append((rule, held, np.isclose(rule.limits / held.scale, bound, rtol=1e-11, atol=0)))
        return found

    def owner(self, side: Side) -> tuple[Rule, int] | None:
        """The rule and its row that a side of a conflict comes from; None for the rules on trades."""
        if side.constraint == 0:
            for rule, held, is_tightest in self._on_positions:
                rows = np.flatnonzero(is_tightest & (held.members == side.row))
                if rule.is_upper == side.is_upper and rows.size:
                    return rule, int(rows[0])
        if side.constraint == 1:
            return self._budget[side.is_upper], 0
        return (self._others[side.constraint - 2], side.row) if 2 <= side.constraint < len(self.constraints) else None

    def gains(self, prices: Sequence[Floats], *, is_minimum: bool) -> list[tuple[Rule, Floats]]:
        """For each rule but the budget, how much the objective improves per unit by which each row is relaxed.

        It is NaN for a row that the solver did not see by itself.
        """
        # Where two rules set the same bound, relaxing one alone gains nothing.
        setters = np.zeros((2, len(self.lower)), int)
        for rule, held, is_tightest in self._on_positions:
            setters[int(rule.is_upper), held.members] += is_tightest
        priced = []
        for rule, held, is_tightest in self._on_positions:
            alone = is_tightest & (setters[int(rule.is_upper), held.members] == 1)
            priced.append((rule, alone * prices[0][held.members] / held.scale))
        priced += [*zip(self._others, prices[2:], strict=False), *((rule, prices[-1]) for rule in self.apart)]
        better = -1.0 if is_minimum else 1.0
        return [(rule, np.maximum(better * rule.sign * price, 0.0)) for rule, price in priced]
