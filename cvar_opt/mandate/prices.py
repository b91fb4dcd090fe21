"""What the keys are worth that have no row of their own in the LP: a cash flow, costs by side, and the trade rules."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import NEGLIGIBLE, TOLERANCE
from cvar_opt.lp.problem import Solution
from cvar_opt.lp.trades.mip import MIP_GAP
from cvar_opt.mandate.findings import BindingLimit, Brief, Prospect, untried
from cvar_opt.mandate.keys.trading import LOT, MAX_HOLDINGS, MAX_TRADES, MIN_HOLDING, MIN_TRADE, BoundTrading
from cvar_opt.mandate.rules import Rule, Total
from cvar_opt.mandate.solving.objectives import Goal, MostReturn, MostReturnOnRisk
from cvar_opt.mandate.statement import Figure, trade_figures
from cvar_opt.mandate.terms import Risk
from cvar_opt.mandate.units import Unit, capitalised, figure, power_of_ten, rounded

Gains = Sequence[tuple[Rule, Floats]]
"""For each rule, how much the objective improves per unit by which each of its rows is relaxed."""

# The dearest as a rule come first, and the searches without them are quick.
_DROPPED_IN_TURN = (MAX_TRADES, MAX_HOLDINGS, MIN_HOLDING, MIN_TRADE, LOT)


def _binding(key: str, found: Figure, step: float, sentence: str, worth: float | None = None) -> BindingLimit:
    return BindingLimit(
        key=key,
        name=found.name,
        count=1,
        value=float(found.value or 0.0),
        limit=float(found.limit),
        unit=found.unit.value,
        step=step,
        worth=worth,
        sentence=sentence,
    )


def cash_flow_prospect(
    budget: Rule, gains: Gains, risks: Sequence[Risk], solution: Solution, goal: Goal
) -> Iterator[Prospect]:
    """A little more or less of the flow. Weights, the floor, today's risk and the benchmark grow with the budget."""
    flow = budget.setting if budget.key == "cash_flow" else None
    if not (isinstance(flow, float) and flow):
        return
    total = float(budget.limits[0])
    gain = sum(rule.sign * float(np.nansum(each * rule.limits)) for rule, each in gains if _grows_with_budget(rule))
    gain += total * float((solution.list_prices or solution.prices)[1][0]) * (-1 if goal.is_minimum else 1)
    gain -= goal.passive * goal.worth_of_return(solution)
    relative = [(risk, risk.term.benchmark) for risk in risks if risk.term.benchmark is not None]
    for (risk, benchmark), term in zip(relative, solution.terms, strict=False):
        slope = risk.scenarios.matrix.weighted_sums(term.weights) + (0 if risk.correction is None else risk.correction)
        gain += term.multiplier * float(slope @ benchmark)
    step = power_of_ten(flow) / 10
    estimate = abs(gain) / total * step
    if estimate <= NEGLIGIBLE * abs(solution.objective):
        return
    change = "larger" if gain * flow > 0 else "smaller"
    words = f"The {'inflow' if flow > 0 else 'outflow'} is {figure(abs(flow))}; making it {figure(step)} {change}"
    limit = _binding(budget.key, Figure("the cash flow", flow, flow, Unit.MONEY), step, untried(words, goal.benefit))
    yield Prospect(limit, words, estimate, partial(_resized, float(np.sign(gain)) * step / total))


def _grows_with_budget(rule: Rule) -> bool:
    """Whether its limits in money are in proportion to the budget, as weights are, and today's risk."""
    return rule.quantity.follows_budget or (isinstance(rule.quantity, Risk) and rule.quantity.term.is_todays)


def _resized(growth: float, brief: Brief) -> Brief:
    """With a budget that is larger by the share `growth`. The benchmark grows with it."""

    def grown(risk: Risk) -> Risk:
        if risk.term.benchmark is None:
            return risk
        return replace(risk, term=replace(risk.term, benchmark=risk.term.benchmark * (1 + growth)))

    rules = []
    for rule in brief.rules:
        quantity = grown(rule.quantity) if isinstance(rule.quantity, Risk) else rule.quantity
        limits = rule.limits * (1 + growth) if _grows_with_budget(rule) else rule.limits
        rules.append(replace(rule, quantity=quantity, limits=limits))
    goal = brief.goal
    if isinstance(goal, MostReturnOnRisk):
        goal = replace(goal, earned=replace(goal.earned, offset=goal.earned.offset - growth * goal.passive))
    return Brief(rules, goal, [grown(risk) for risk in brief.risks])


def cost_prospects(
    trading: BoundTrading, budget: Rule, gains: Gains, solution: Solution, goal: Goal
) -> Iterator[Prospect]:
    """Cheaper purchases or sales, which gain through the floor on the return or the objective itself."""
    total = float(budget.limits[0])
    step = Unit.RATE.step(0.0)
    of_floor = sum(float(each[0]) for rule, each in gains if _is_net_floor(rule)) / total
    trades = solution.x - trading.portfolio.today
    for key, sign in trading.sides.items():
        costs = trading.buy_costs if sign > 0 else trading.sell_costs
        savings = np.minimum(costs, step * trading.traded)
        dealt = np.maximum(sign * trades, 0)
        estimate = float(savings @ dealt) * (of_floor + goal.worth_of_return(solution))
        if estimate <= NEGLIGIBLE * abs(solution.objective):
            continue
        noun = "purchases" if sign > 0 else "sales"
        rate = float(costs @ dealt / (trading.traded @ dealt))
        words = (
            f"{noun.title()} cost {Unit.RATE.show(rate, 3)} on average; making them {Unit.RATE.show_step(step)} cheaper"
        )
        limit = _binding(key, Figure(f"the cost of {noun}", rate, rate, Unit.RATE), step, untried(words, goal.benefit))
        yield Prospect(limit, words, estimate, partial(_cheaper, sign, savings, total))


def _is_net_floor(rule: Rule) -> bool:
    return rule.key == "min_return" and isinstance(rule.quantity, Total) and rule.quantity.traded is not None


def _cheaper(sign: int, savings: Floats, budget: float, brief: Brief) -> Brief:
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
        if _is_net_floor(rule) and isinstance(rule.quantity, Total)
        else rule
        for rule in brief.rules
    ]
    goal = brief.goal
    if isinstance(goal, MostReturn | MostReturnOnRisk):
        goal = replace(goal, earned=net(goal.earned, 1.0))
    return Brief(rules, goal, brief.risks)


def trade_rule_costs(
    trading: BoundTrading,
    solution: Solution,
    free: Solution,
    goal: Goal,
    solve: Callable[[BoundTrading, Floats], Solution | None],
) -> Iterator[BindingLimit]:
    """What each rule costs. They have no shadow prices, so they are dropped in turn, and the parts add up to the whole.

    Those that are left share one figure once they cost no more than a search can tell apart. `solve` gives the optimum
    under fewer rules, from holdings to start at, or None if it cannot. `free` is that under none.
    """
    sign = 1 if goal.is_minimum else -1
    size = abs(solution.objective)
    left = [key for key in _DROPPED_IN_TURN if key in trading.words]
    dropped = list[str]()
    figures = trade_figures(trading, solution.x)
    before = solution
    while left and (rest := sign * (before.objective - free.objective)) > TOLERANCE * size:
        after = None
        if len(left) > 1 and rest > MIP_GAP * size and not solution.timed_out:
            after = solve(trading.without(*dropped, left[0]), before.x)
        keys = left if after is None else left[:1]
        after = after or free
        if (cost := sign * (before.objective - after.objective)) > TOLERANCE * size:
            key = max(keys, key=lambda key: figures[key].is_binding)
            rules = "these rules, which share one price," if len(keys) > 1 else "this rule"
            rules += f" as well as {' and '.join(each.partition('.')[2] for each in dropped)}" if dropped else ""
            sentence = (
                f"{capitalised(', and '.join(trading.words[each] for each in keys))}; dropping {rules} would "
                f"{goal.benefit} by about {rounded(cost)}{' more' if dropped else ''}."
            )
            yield _binding(key, figures[key], float(figures[key].limit), sentence, cost)
        before = after
        dropped = dropped + keys
        left = left[len(keys) :]
