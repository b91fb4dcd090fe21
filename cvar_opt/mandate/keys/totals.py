"""The rules on the book as a whole: the budget, the floor on the return and the limits on risk."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import NEGLIGIBLE, ROUNDING
from cvar_opt.errors import InputError
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.mandate.rules import Rule, Total
from cvar_opt.mandate.terms import Risk
from cvar_opt.mandate.units import Unit, figure
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

# A net size below this share of the longs and shorts together is that of an active position, not of a fund.
_LEAST_NET = 0.02


def new_budget(mandate: Mandate, columns: Columns) -> float:
    """The new total exposure, if the book and the mandate give one that weights and rates can be shares of."""
    book = columns.portfolio
    flow = mandate.cash_flow
    budget = book.total_exposure + (flow or 0.0) if mandate.budget is None else mandate.budget
    held = book.exposure[book.in_budget]
    gross = float(np.abs(held).sum())
    is_net = (held < 0).any()
    net = book.total_exposure if mandate.budget is None or book.total_exposure > 0 else budget
    if is_net and abs(net) < _LEAST_NET * gross:
        raise InputError(
            f"The book's net size is {figure(net)}, against {figure(gross)} long and short together, so weights and "
            "returns as shares of it mean nothing. If the shorts stand for a benchmark, leave them out, put its "
            f"weights in a column or give them with {flag('benchmark')}, and set "
            'risk_relative_to = "benchmark". Otherwise add the fund\'s cash as a row of kind cash.'
        )
    if budget <= 0 and flow is not None:
        raise columns.error(
            "cash_flow", f"it leaves {figure(budget)} of today's {figure(book.total_exposure)}. Take out less."
        )
    if budget <= 0:
        raise InputError(f"Today's total exposure is {budget:g}. Set budget in a mandate to the sum to invest.")
    size = float(book.budget_used.sum())
    if budget < NEGLIGIBLE * size or size < NEGLIGIBLE * budget:
        raise columns.error(
            "budget" if flow is None else "cash_flow",
            f"a total exposure of {budget:g} is over {1 / NEGLIGIBLE:g} times larger or smaller than the positions' "
            f"{size:g}, which is the limit. Give it in the portfolio's money.",
        )
    return budget


def budget_rules(book: Portfolio, budget: float, unspent: float, flow: float | None) -> list[Rule]:
    """budget − unspent ≤ total exposure ≤ budget. `flow` is the cash flow that set the budget, if one did."""
    quantity = Total("the total exposure", book.budget_used, None, book.today, Unit.MONEY, follows_budget=True)
    words = f"the total exposure {'stays' if budget == book.total_exposure else 'becomes'} {figure(budget)}"
    if flow:
        words += f", after an {'inflow' if flow > 0 else 'outflow'} of {figure(abs(flow))}"
    key = "budget" if flow is None else "cash_flow"
    setting = budget if flow is None else flow
    return [
        Rule(key=key, words=words, quantity=quantity, is_upper=is_upper, limits=np.array([limit]), setting=setting)
        for is_upper, limit in ((False, budget - unspent), (True, budget))
    ]


def required_returns(returns: Floats | None, columns: Columns, key: str, otherwise: str) -> Floats:
    """The expected returns, which `key` needs. `otherwise` says how to do without them."""
    if returns is None:
        raise columns.error(
            key, f"there is no return data. Add an expected_return, spread or yield column, or {otherwise}."
        )
    return returns


def floor_rules(
    mandate: Mandate, columns: Columns, trading: BoundTrading, budget: float, returns: Floats | None, by_default: bool
) -> list[Rule]:
    """The floor on the return net of costs, if there is one. It is today's rate `by_default`, where there is such."""
    book = columns.portfolio
    floor = mandate.min_return
    has_current = returns is not None and book.total_exposure > 0
    if floor == "none" or (floor is None and not (by_default and has_current)):
        return []
    returns = required_returns(returns, columns, "min_return", 'set min_return = "none"')
    if isinstance(floor, float):
        rate = floor
        whose = ""
    elif has_current:
        earned = returns * book.today / book.total_exposure
        rate = float(earned.sum() - ROUNDING * np.abs(earned).sum())
        whose = "today's "
    else:
        raise columns.error("min_return", "nothing is held today, so there is no such return. Give a rate.")
    quantity = trading.net_return(returns, budget)
    words = f"{quantity.title} is at least {whose}{Unit.RATE.show(rate)}"
    limits = np.array([rate])
    return [
        Rule(key="min_return", words=words, quantity=quantity, is_upper=False, limits=limits, setting=rate, reach=-1)
    ]


def risk_rule(risk: Risk, today: Floats) -> Rule:
    """The limit on a term."""
    term = risk.term
    most = term.limit(today, {term.stress: risk.scenarios})
    return Rule(
        key=term.key, words=term.words(most), quantity=risk, is_upper=True, limits=np.array([most]), setting=most
    )
