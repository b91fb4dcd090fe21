"""The rules on the book as a whole: the budget, the floor on the return and the limits on risk."""

from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.mandate.rules import Rule, Total
from cvar_opt.mandate.terms import ROUNDING, Risk
from cvar_opt.mandate.units import Unit, figure
from cvar_opt.portfolio.portfolio import Portfolio

BUDGET = "budget"
# A pilot's limit on risk is at least this share above what is known to be within reach on its sample.
_PILOT_ROOM = 0.02


def invested(book: Portfolio) -> Floats:
    """The budget that each position uses at x = 1."""
    return np.where(book.is_hedge, 0.0, book.reference_exposure)


def budget_rules(book: Portfolio, budget: float, unspent: float) -> list[Rule]:
    """budget − unspent ≤ total exposure ≤ budget."""
    quantity = Total("the total exposure", invested(book), None, book.today, Unit.MONEY, follows_budget=True)
    words = f"the total exposure {'stays' if budget == book.total_exposure else 'becomes'} {figure(budget)}"
    return [
        Rule(key=BUDGET, words=words, quantity=quantity, is_upper=is_upper, limits=np.array([limit]), setting=budget)
        for is_upper, limit in ((False, budget - unspent), (True, budget))
    ]


def floor_rule(book: Portfolio, budget: float, returns: Floats, costs: Floats, rate: float | None) -> Rule:
    """The return net of costs is at least `rate` on the budget; None stands for today's rate."""
    whose = ""
    if rate is None:
        earned = returns * book.today / book.total_exposure
        rate, whose = float(earned.sum() - ROUNDING * np.abs(earned).sum()), "today's "
    title = "the expected return" + (" net of costs" if costs.any() else "")
    charges = -costs / budget if costs.any() else None
    return Rule(
        key="min_return",
        words=f"{title} is at least {whose}{Unit.RATE.show(rate)}",
        quantity=Total(title, returns / budget, charges, book.today, Unit.RATE, follows_budget=True),
        is_upper=False,
        limits=np.array([rate]),
        setting=rate,
        reach=-1.0,
    )


def risk_rule(risk: Risk, today: Floats) -> Rule:
    """The limit on a term."""
    term = risk.term
    most = term.limit(today, {term.stress: risk.scenarios})
    return Rule(
        key=term.key, words=term.words(most), quantity=risk, is_upper=True, limits=np.array([most]), setting=most
    )


def within_reach(rule: Rule, x: Floats) -> Rule:
    """A limit on risk, raised where need be so that x meets it with some room."""
    reached = rule.quantity.measure(x)
    return replace(rule, limits=np.maximum(rule.limits, reached + _PILOT_ROOM * np.abs(reached)))
