"""Small changes to a mandate. What one gains is found by solving the changed mandate.

A dual price only says which to try. It overstates the gain where the optimum is degenerate, and wherever another limit
begins to bind within the step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.mandate.rules import Rule, Total
from cvar_opt.mandate.solving.objectives import Goal, MostReturn, MostReturnOnRisk
from cvar_opt.mandate.terms import Risk, ShortfallTerm


class Brief(NamedTuple):
    """What a solve is asked for: the rules, the goal, and all risk terms on their scenarios, the goal's first."""

    rules: Sequence[Rule]
    goal: Goal
    risks: Sequence[Risk]


Change = Callable[[Brief], Brief]


def relaxed(rule: Rule, rows: Integers, step: float, brief: Brief) -> Brief:
    """With these rows of one of its rules relaxed by `step`."""
    limits = rule.limits.astype(float)
    limits[rows] += rule.sign * step
    moved = replace(rule, limits=limits)
    risks = brief.risks
    if isinstance(risk := rule.quantity, Risk) and isinstance(risk.term, ShortfallTerm):
        # The conic solver reads this limit from its term.
        risks = [
            replace(risk, term=replace(risk.term, max=float(limits[0]))) if each is risk else each for each in risks
        ]
    return Brief([moved if each is rule else each for each in brief.rules], brief.goal, risks)


def cheaper(sign: int, savings: Floats, budget: float, brief: Brief) -> Brief:
    """With `savings`, in money for each unit of x, off the cost of purchases (`sign` 1) or of sales (−1)."""

    def net(total: Total, per: float) -> Total:
        # The trades of one side are half of |trade| + sign·trade.
        assert total.traded is not None
        half = savings / per / 2
        return replace(
            total,
            held=total.held + sign * half,
            traded=np.minimum(total.traded + half, 0),
            offset=total.offset - sign * float(half @ total.today),
        )

    rules = [
        replace(rule, quantity=net(rule.quantity, budget))
        if rule.key == "min_return" and isinstance(rule.quantity, Total)
        else rule
        for rule in brief.rules
    ]
    goal = brief.goal
    if isinstance(goal, MostReturn | MostReturnOnRisk):
        goal = replace(goal, earned=net(goal.earned, 1.0))
    return Brief(rules, goal, brief.risks)


def grows_with_budget(rule: Rule) -> bool:
    """Whether its limits in money are in proportion to the budget, as weights are, and today's risk."""
    return rule.quantity.follows_budget or (isinstance(rule.quantity, Risk) and rule.quantity.term.is_todays)


def resized(growth: float, brief: Brief) -> Brief:
    """With a budget that is larger by the share `growth`. The benchmark grows with it."""

    def grown(risk: Risk) -> Risk:
        if risk.term.benchmark is None:
            return risk
        return replace(risk, term=replace(risk.term, benchmark=risk.term.benchmark * (1 + growth)))

    rules = []
    for rule in brief.rules:
        quantity = grown(rule.quantity) if isinstance(rule.quantity, Risk) else rule.quantity
        limits = rule.limits * (1 + growth) if grows_with_budget(rule) else rule.limits
        rules.append(replace(rule, quantity=quantity, limits=limits))
    goal = brief.goal
    if isinstance(goal, MostReturnOnRisk):
        goal = replace(goal, earned=replace(goal.earned, offset=goal.earned.offset - growth * goal.passive))
    return Brief(rules, goal, [grown(risk) for risk in brief.risks])
