"""How far one key of an infeasible mandate must move for some holdings to meet all of it.

A key moves many rows at once: a cap for each sector, or every weight when the budget changes. So the move is an
auxiliary variable of the LP, which makes it as small as it can.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.answer import if_feasible
from cvar_opt.lp.core.units import FAR
from cvar_opt.lp.problem import Auxiliary, Problem
from cvar_opt.mandate.auxiliaries import with_auxiliary, with_hinges
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.rules import Rule
from cvar_opt.mandate.solving.stated_rules import StatedRules, linear
from cvar_opt.mandate.terms import Risk


def meets(rules: Sequence[Rule], trading: BoundTrading) -> bool:
    """Whether any holdings meet these rules."""
    stated = StatedRules(rules, trading)
    return _holdings(stated, stated.aimless()) is not None


def least_move(rule: Rule, rules: Sequence[Rule], trading: BoundTrading) -> float | None:
    """The signed change in the setting of `rule` that makes `rules` feasible, or None if none does.

    It is measured on holdings that meet the other rules, so it works whatever the accuracy of the search.
    """
    others = [other for other in rules if other is not rule]
    if isinstance(risk := rule.quantity, Risk):
        scenarios = StatedRules(rules, trading).aimless().scenarios
        stated = StatedRules(others, trading)
        x = _holdings(stated, stated.problem(scenarios, risk.minimised()))
    elif rule.is_budget:
        return _least_budget_move(rule, rules, trading.without())
    else:
        slopes = np.full(len(rule.limits), rule.sign * rule.quantity.size(rule.limits))
        x = _least_moved([(rule, slopes)], others, trading, FAR)
    return None if x is None else rule.sign * float(rule.excess(x).max())


def _least_budget_move(budget: Rule, rules: Sequence[Rule], trading: BoundTrading) -> float | None:
    # A benchmark and today's risk grow with the budget, and no row of the LP can say that.
    terms = [rule.quantity.term for rule in rules if isinstance(rule.quantity, Risk)]
    if any(term.benchmark is not None or term.is_todays for term in terms):
        return None
    following = [rule for rule in rules if rule.quantity.follows_budget]
    others = [rule for rule in rules if not rule.quantity.follows_budget]
    for direction, furthest in ((-1, 0.99), (1, FAR)):
        moving = [(rule, direction * rule.limits) for rule in following]
        if (x := _least_moved(moving, others, trading, furthest)) is not None:
            return float(budget.quantity.measure(x)[0] - budget.limits[0])
    return None


def _least_moved(
    moving: Sequence[tuple[Rule, Floats]], others: Sequence[Rule], trading: BoundTrading, furthest: float
) -> Floats | None:
    """Holdings at the least t in [0, furthest], where the limits of each moving rule change by its slopes times t."""
    stated = StatedRules(others, trading)
    fixed = stated.aimless()
    rules = dict(enumerate(rule for rule, _ in moving))
    problem = with_hinges(replace(fixed, constraints=[*map(linear, rules.values()), *fixed.constraints]), rules)
    effects = dict(enumerate(-slopes[:, np.newaxis] for _, slopes in moving))
    return _holdings(stated, with_auxiliary(problem, Auxiliary(1, lower=0.0, upper=furthest, cost=1.0), effects))


def _holdings(stated: StatedRules, problem: Problem) -> Floats | None:
    found = if_feasible(stated.solve, problem)
    return None if found is None else found.x
