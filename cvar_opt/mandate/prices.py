"""What the keys are worth that have no row of their own in the LP: a cash flow, costs by side, and the trade rules."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.problem import Solution
from cvar_opt.lp.trades.search import MIP_GAP
from cvar_opt.mandate.findings import TOLERANCE, BindingLimit
from cvar_opt.mandate.keys.trading import LOT, MAX_HOLDINGS, MAX_TRADES, MIN_HOLDING, MIN_TRADE, BoundTrading
from cvar_opt.mandate.rules import Rule
from cvar_opt.mandate.solving.objectives import Goal
from cvar_opt.mandate.terms import Risk
from cvar_opt.mandate.trade_findings import trade_figures
from cvar_opt.mandate.units import Unit, capitalised, figure, power_of_ten, rounded

Gains = Sequence[tuple[Rule, Floats]]
"""For each rule, how much the objective improves per unit by which each of its rows is relaxed."""

# The dearest as a rule come first, and the searches without them are quick.
_DROPPED_IN_TURN = (MAX_TRADES, MAX_HOLDINGS, MIN_HOLDING, MIN_TRADE, LOT)


def cash_flow_price(
    budget: Rule, gains: Gains, risks: Sequence[Risk], solution: Solution, goal: Goal
) -> Iterator[BindingLimit]:
    """What a little more or less of the flow gains. Weights, the floor and the benchmark all grow with the budget."""
    relative = [(risk, risk.term.benchmark) for risk in risks if risk.term.benchmark is not None]
    flow = budget.setting if budget.key == "cash_flow" else None
    # Today's active risk moves with the benchmark too, by an amount that the LP does not know.
    if not (isinstance(flow, float) and flow) or any(risk.term.is_todays for risk, _ in relative):
        return
    total = float(budget.limits[0])
    gain = sum(rule.sign * float(each @ rule.limits) for rule, each in gains if rule.quantity.follows_budget)
    gain += total * float((solution.list_prices or solution.prices)[1][0]) * (-1 if goal.is_minimum else 1)
    gain -= goal.passive * goal.worth_of_return(solution)
    for (risk, benchmark), term in zip(relative, solution.terms, strict=False):
        slope = risk.scenarios.matrix.weighted_sums(term.weights) + (0 if risk.correction is None else risk.correction)
        gain += term.multiplier * float(slope @ benchmark)
    step = power_of_ten(flow) / 10
    worth, change = abs(gain) / total * step, "larger" if gain * flow > 0 else "smaller"
    yield BindingLimit(
        key=budget.key,
        name="the cash flow",
        count=1,
        value=flow,
        limit=flow,
        unit=Unit.MONEY.value,
        step=step,
        worth=worth,
        sentence=f"The {'inflow' if flow > 0 else 'outflow'} is {figure(abs(flow))}; making it {figure(step)} {change} "
        f"would {goal.benefit} by about {rounded(worth)}.",
    )


def cost_prices(
    trading: BoundTrading, budget: Rule, gains: Gains, solution: Solution, goal: Goal
) -> Iterator[BindingLimit]:
    """What cheaper purchases or sales gain, through the floor on the return or the objective itself."""
    of_floor = sum(float(each[0]) for rule, each in gains if rule.key == "min_return") / float(budget.limits[0])
    trades, step = solution.x - trading.portfolio.today, Unit.RATE.step(0.0)
    for key, sign in trading.sides.items():
        is_dealt, noun = sign * trades > 0, "purchases" if sign > 0 else "sales"
        amount, paid = float(trading.traded @ np.abs(trades * is_dealt)), float(trading.costs(solution.x) @ is_dealt)
        worth = amount * step * (of_floor + goal.worth_of_return(solution))
        if paid and worth > 1e-9 * abs(solution.objective):
            yield BindingLimit(
                key=key,
                name=f"the cost of {noun}",
                count=1,
                value=paid / amount,
                limit=paid / amount,
                unit=Unit.RATE.value,
                step=step,
                worth=worth,
                sentence=f"{noun.title()} cost {Unit.RATE.show(paid / amount, 3)} on average; making them "
                f"{Unit.RATE.show_step(step)} cheaper would {goal.benefit} by about {rounded(worth)}.",
            )


def trade_rule_costs(
    trading: BoundTrading, solution: Solution, goal: Goal, solve: Callable[[BoundTrading, Floats], Solution]
) -> Iterator[BindingLimit]:
    """What each rule costs. They have no shadow prices, so they are dropped in turn, and the parts add up to the whole.

    Those that are left share one figure once they cost no more than a search can tell apart. `solve` gives the optimum
    under fewer rules, from holdings to start at.
    """
    free, sign, size = solution.without_rules or solution, 1 if goal.is_minimum else -1, abs(solution.objective)
    left, dropped = [key for key in _DROPPED_IN_TURN if key in trading.words], list[str]()
    figures, before = trade_figures(trading, solution.x), solution
    while left and (rest := sign * (before.objective - free.objective)) > TOLERANCE * size:
        keys, after = left, free
        if left[1:] and rest > MIP_GAP * size and not solution.timed_out:
            with suppress(LimitError, SolverError):
                keys, after = left[:1], solve(trading.without(*dropped, left[0]), before.x)
        if (cost := sign * (before.objective - after.objective)) > TOLERANCE * size:
            key = max(keys, key=lambda key: figures[key].is_binding)
            rules = "these rules, which share one price," if keys[1:] else "this rule"
            rules += f" as well as {' and '.join(each.partition('.')[2] for each in dropped)}" if dropped else ""
            yield BindingLimit(
                key=key,
                name=figures[key].name,
                count=1,
                value=float(figures[key].value or 0.0),
                limit=float(figures[key].limit),
                unit=figures[key].unit.value,
                step=float(figures[key].limit),
                worth=cost,
                sentence=f"{capitalised(', and '.join(trading.words[each] for each in keys))}; dropping {rules} would "
                f"{goal.benefit} by about {rounded(cost)}{' more' * bool(dropped)}.",
            )
        before, dropped, left = after, dropped + keys, left[len(keys) :]
