"""Cash as the other side of a list of trades, which like orders.csv does not name it."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import NEGLIGIBLE, TOLERANCE
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.keys.positions import FROZEN
from cvar_opt.mandate.rules import Holdings, LinearQuantity, Rule
from cvar_opt.mandate.units import figure
from cvar_opt.portfolio.portfolio import Portfolio


def settled(book: Portfolio, x: Floats, bound: BoundMandate | None) -> tuple[Floats, list[str]]:
    """x with its cash legs, as far as there is cash and the trades leave it alone, and those legs in words."""
    budget = book.total_exposure if bound is None else bound.budget
    rules = [] if bound is None else bound.rules()
    after = x
    if not book.is_dealt.all() and np.array_equal(x[~book.is_dealt], book.today[~book.is_dealt]):
        after = _within_limits(book, _largest_first(book, x, budget, rules), rules)
    legs = (after - x) * book.reference_exposure
    names = book.labels("name")
    said = [
        f"The trades {'raise' if legs[row] > 0 else 'lower'} the cash in {names[row] or book.ids[row]} by "
        f"{figure(abs(legs[row]))}."
        for row in np.flatnonzero(np.abs(legs) > NEGLIGIBLE * abs(budget))
    ]
    left = _unspent(book, after, budget)
    if abs(left) > NEGLIGIBLE * abs(budget):
        flow = "leaves the book" if left > 0 else "comes in as new money"
        said.append(f"The trades do not balance, so {figure(abs(left))} {flow}.")
    return after, said


def _unspent(book: Portfolio, x: Floats, budget: float) -> float:
    return budget - float(np.sum(x * book.budget_used))


def _largest_first(book: Portfolio, x: Floats, budget: float, rules: list[Rule]) -> Floats:
    """The largest cash row that is not frozen takes the proceeds, or pays until it is empty and the next one must."""
    is_open = ~book.is_dealt
    for rule in rules:
        if rule.key == FROZEN and isinstance(rule.quantity, Holdings):
            is_open[rule.quantity.members] = False
    x = x.copy()
    for row in sorted(np.flatnonzero(is_open), key=lambda row: -book.exposure[row]):
        leg = max(_unspent(book, x, budget), min(-book.exposure[row], 0.0))
        if abs(leg) > NEGLIGIBLE * abs(budget):
            x[row] += leg / book.reference_exposure[row]
    return x


def _within_limits(book: Portfolio, x: Floats, rules: list[Rule]) -> Floats:
    """x with the least move of cash that meets each limit that cash bears on, or each hard one; else x as it is."""
    for kept in (rules, [rule for rule in rules if not rule.is_soft]):
        effects, room = _cash_rows(book, x, kept)
        if (room >= -TOLERANCE).all():
            return x
        from scipy.optimize import linprog  # Its import takes a twentieth of a small job.

        sizes = book.reference_exposure[~book.is_dealt]
        # The optimizer's own trades sit on their limits to within rounding, and the check allows twice this.
        least = linprog(np.tile(sizes / sizes.max(), 2), np.hstack([effects, -effects]), room + TOLERANCE / 2)
        if least.success:
            raised, lowered = np.split(least.x, 2)
            moved = x.copy()
            moved[~book.is_dealt] += raised - lowered
            return moved
    return x


def _cash_rows(book: Portfolio, x: Floats, rules: list[Rule]) -> tuple[Floats, Floats]:
    """effects @ (the change in x of the cash rows) ≤ room, in typical sizes of the limits that cash bears on."""
    effects = [np.empty((0, np.count_nonzero(~book.is_dealt)))]
    room = [np.empty(0)]
    for rule in rules:
        if not isinstance(rule.quantity, LinearQuantity):
            continue
        size = rule.quantity.size(rule.limits)
        of_cash = sparse.csr_array(rule.quantity.rows(rule.limits).matrix)[:, ~book.is_dealt].toarray()
        bears = of_cash.any(axis=1)
        effects.append(rule.sign * of_cash[bears] / size)
        room.append(-rule.excess(x)[bears] / size)
    return np.vstack(effects), np.concatenate(room)
