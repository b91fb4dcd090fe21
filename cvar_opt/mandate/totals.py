"""The rules on the book as a whole: the budget, the floor on the return and the CVaR limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.problem import CVaRLimit
from cvar_opt.mandate.rules import Rule, TailRisk, Total, cvar_name
from cvar_opt.mandate.units import Unit, figure
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet

BUDGET = "budget"
# Limits taken from today's book are eased by this share, so that rounding never puts today's book outside them.
_ROUNDING = 1e-12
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
        rate, whose = float(earned.sum() - _ROUNDING * np.abs(earned).sum()), "today's "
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


def cvar_words(limit: CVaRLimit, whose: str = "") -> str:
    """A CVaR limit as a clause."""
    return f"the {cvar_name(limit.alpha)} is at most {whose}{figure(limit.max)}"


def cvar_rules(limits: Sequence[CVaRLimit], scenarios: ScenarioSet) -> list[Rule]:
    """The CVaR limits that a mandate states."""
    return [_cvar_rule(f"cvar_limits[{number}].max", limit, scenarios) for number, limit in enumerate(limits, start=1)]


def todays_cvar_rule(book: Portfolio, alpha: float, scenarios: ScenarioSet) -> Rule:
    """The CVaR is no higher than today's on the same scenarios."""
    today = float(TailRisk(alpha, scenarios).measure(book.today)[0])
    return _cvar_rule("cvar_limits.max", CVaRLimit(alpha, today + _ROUNDING * abs(today)), scenarios, "today's ")


def within_reach(rule: Rule, x: Floats) -> Rule:
    """A limit on risk, raised where need be so that x meets it with some room."""
    reached = rule.quantity.measure(x)
    return replace(rule, limits=np.maximum(rule.limits, reached + _PILOT_ROOM * np.abs(reached)))


def _cvar_rule(key: str, limit: CVaRLimit, scenarios: ScenarioSet, whose: str = "") -> Rule:
    return Rule(
        key=key,
        words=cvar_words(limit, whose),
        quantity=TailRisk(limit.alpha, scenarios),
        is_upper=True,
        limits=np.array([limit.max]),
        setting=limit.max,
    )
