"""The rules of a mandate's [[groups]]. A weight, a contribution and an amount all sum exposure times a value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import group_name, header_key
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.credit import is_rate_duration
from cvar_opt.mandate.keys.averages import SOFT, offset, typical_value, whose
from cvar_opt.mandate.limits import GroupLimit, Sides
from cvar_opt.mandate.netting import Allowed, NetTotals, is_sold_protection, netted
from cvar_opt.mandate.risk_weights import UNNAMED_SELLER_WEIGHT, covered_risk_weights, is_risk_weight
from cvar_opt.mandate.rules import GroupTotals, Rule, at_most_or_least
from cvar_opt.mandate.selections import described, matches, selected
from cvar_opt.mandate.slips import check_unit, check_weight_cap, per_unit, typical_size
from cvar_opt.mandate.units import Unit


class _Counted(NamedTuple):
    """The `rows` that a limit sums. `are_contracts` if they are hedges or futures, which count by their notional."""

    rows: Flags
    are_contracts: bool


def group_rules(key: str, limit: GroupLimit, columns: Columns, budget: float, room: Allowed) -> Iterator[Rule]:
    """One rule for each side that is given."""
    stated = [(getattr(limit, sides.low), getattr(limit, sides.high)) for sides in limit.stated]
    has_floor = any((least or 0) > 0 or (most or 0) < 0 for least, most in stated)
    chosen = selected(columns, f"{key}.where", tuple(dict(limit.where).items()), may_be_empty=not has_floor)
    check_weight_cap(columns, f"{key}.max_weight", limit.max_weight)
    lacks_sellers = _names_no_seller(limit, columns)
    if lacks_sellers:
        chosen = chosen & columns.portfolio.is_hedge
    if not chosen.any() and not has_floor:
        columns.assume(f"The mandate's {key} selects no position of this book, and so is met.")
        return
    for rows in matches(columns, f"{key}.except", tuple(dict(limit.except_).items())):
        chosen = chosen & ~rows
    has_labels = limit.by is not None and not lacks_sellers
    cells = columns.labels(f"{key}.by", str(limit.by)) if has_labels else np.full(len(chosen), "", object)
    for sides in limit.stated:
        counted = _counted(key, limit, sides, columns, chosen, cells)
        if not counted.rows.any():
            remedy = "Widen where or except, or remove it. Hedges and futures are limited by max_amount."
            raise columns.error(key, f"this selects no position that has a weight. {remedy}")
        values = np.ones(len(chosen)) if limit.of is None else columns.averaged(f"{key}.of", limit.of, counted.rows)[0]
        quantity = _quantity(key, limit, sides, columns, counted, cells, values, budget, room)
        subject = _subject(limit, sides, counted)
        for name, is_upper in ((sides.low, False), (sides.high, True)):
            if (setting := getattr(limit, name)) is None:
                continue
            if limit.of is not None and sides.unit is Unit.NUMBER:
                size = typical_size(columns, values, quantity.members, quantity.group)
                check_unit(columns, f"{key}.{name}", limit.of, values, setting, size, limit.relative_to is not None)
            limited = quantity.for_a_floor() if isinstance(quantity, NetTotals) and not is_upper else quantity
            amount = sides.unit.show(setting) + (" of the budget" if sides.unit is Unit.SHARE else "")
            if limit.relative_to is not None:
                amount = f"{whose(limit.relative_to)} {sides.noun} {offset(setting, sides.unit)}"
            yield Rule(
                key=f"{key}.{name}",
                words=f"{subject} {at_most_or_least(is_upper)} {amount}{SOFT if limit.soft else ''}",
                quantity=limited,
                is_upper=is_upper,
                limits=limited.measure(_base(key, limit, sides, columns, budget)) + setting,
                setting=setting,
                reach=(1.0 if is_upper else -1.0) if sides.unit is Unit.SHARE else None,
                breach_unit=quantity.typical if limit.soft else 0.0,
            )


def _is_by_seller(limit: GroupLimit) -> bool:
    return header_key(limit.by or "") == "seller"


def _names_no_seller(limit: GroupLimit, columns: Columns) -> bool:
    """Whether the limit is by seller on a book that names none. It then holds for all the protection together."""
    return _is_by_seller(limit) and not (columns.has("seller") and columns.cells("", "seller").any())


def _counted(key: str, limit: GroupLimit, sides: Sides, columns: Columns, chosen: Flags, cells: np.ndarray) -> _Counted:
    """What is paid for, unless the limit can only be about contracts: they alone have its labels, rows or values."""
    book = columns.portfolio
    contracts = chosen & ~book.in_budget
    is_labelled = cells != ""
    are_contracts = _names_no_seller(limit, columns) or (is_labelled.any() and not is_labelled[book.in_budget].any())
    if are_contracts:
        # Whom the book has sold protection to owes it none.
        contracts &= ~is_sold_protection(book)
    elif sides.unit is Unit.MONEY and not limit.net_of_hedges:
        has_value = chosen if limit.of is None else np.nan_to_num(columns.figures(f"{key}.of", limit.of)[0]) != 0
        contracts &= has_value | book.has_credit
        debts = chosen & book.is_debt
        are_contracts = contracts.any() and (not debts.any() or (has_value.any() and not has_value[book.is_debt].any()))
    if are_contracts and limit.net_of_hedges:
        raise columns.error(
            f"{key}.net_of_hedges", f"only hedges have a {limit.by}, so nothing is netted. Leave it out."
        )
    rows = contracts if are_contracts else chosen & book.in_budget
    if limit.of is not None and not are_contracts:
        rows = rows | columns.overlays(f"{key}.of", limit.of, chosen)
    if limit.net_of_hedges:
        rows = rows | (chosen & is_sold_protection(book))
    elif sides.unit is Unit.MONEY and (chosen & book.is_hedge & ~rows).any() and not are_contracts:
        columns.assume(f"The mandate's {key} is gross of hedges. To take them off, set net_of_hedges = true.")
    if limit.by is not None:
        rows = _with_a_group(key, limit.by, columns, rows, is_labelled)
    return _Counted(rows, bool(are_contracts))


def _with_a_group(key: str, by: str, columns: Columns, rows: Flags, is_labelled: Flags) -> Flags:
    """Cash and futures are nobody's debt, so they have no issuer, and no other group unless their cell names one."""
    book = columns.portfolio
    is_by_issuer = by.casefold() in ("obligor", "issuer") or (
        is_labelled.any() and columns.resolve(key, by) == "obligor"
    )
    exempt = rows & ~book.is_owed & (~is_labelled | is_by_issuer)
    if (exempt & book.in_budget).any():
        columns.assume(f"Cash is outside the limits by {by}.")
    columns.assume_of(exempt & ~book.in_budget, f"Futures are outside the limits by {by}")
    # Left out of every group, these rows would be the optimizer's way round the limit.
    columns.assume_of(rows & ~is_labelled & book.is_owed, f"Positions with no {by} are limited together, as one {by}")
    return rows & ~exempt


def _quantity(
    key: str,
    limit: GroupLimit,
    sides: Sides,
    columns: Columns,
    counted: _Counted,
    cells: np.ndarray,
    values: Floats,
    budget: float,
    room: Allowed,
) -> GroupTotals:
    book = columns.portfolio
    members = np.flatnonzero(counted.rows)
    group, names = pd.factorize(cells[members])
    title = _title(limit, sides, counted)
    in_money = sides.unit is Unit.MONEY
    per = 1.0
    if limit.of is not None and (in_money or (limit.net_of_hedges and is_risk_weight(limit.of))):
        per = per_unit(columns, f"{key}.of", limit.of, values[members])
    scale = 1 / per if in_money else 1 / budget
    sizes = np.where(book.has_credit & limit.net_of_hedges, book.credit_exposure, book.reference_exposure)
    gross = GroupTotals(
        title if limit.by is None else f"{title} {limit.by}",
        [_whom(limit)] if limit.by is None else [group_name(name) for name in names],
        members,
        group,
        sizes * values * scale,
        sides.unit,
        follows_budget=not in_money,
        column=limit.of,
        typical=budget * scale * typical_value(values, counted.rows if counted.are_contracts else book.in_budget),
    )
    return _net(key, gross, columns, values, per, scale, room) if limit.net_of_hedges else gross


def _net(
    key: str, gross: GroupTotals, columns: Columns, values: Floats, per: float, scale: float, room: Allowed
) -> GroupTotals:
    """`gross` net of hedges. Its column has `per` units to a fraction of one, and `scale` gives its unit from money."""
    book = columns.portfolio
    if gross.column is not None and is_rate_duration(gross.column):
        raise columns.error(f"{key}.net_of_hedges", "credit protection takes no duration off a bond. Leave it out.")
    if not book.is_hedge.any():
        columns.assume(f"The book has no protection for the mandate's {key} to be net of.")
        return gross
    columns.assume("Net of hedges, protection covers its obligor's loans in today's proportions, and nothing beyond.")
    columns.assume_of(book.cover < 1, "Net of hedges, these count in full although they end before the horizon")
    if gross.column is None or not is_risk_weight(gross.column):
        return netted(gross, book, values, lambda loans, hedges: np.zeros((len(loans), len(hedges))), scale, room)
    columns.assume(
        f"The covered part of a loan has the risk weight of its seller's PD, or {UNNAMED_SELLER_WEIGHT:.0%}"
        " if no seller is named, unless its own is lower."
    )
    return netted(gross, book, values, covered_risk_weights(book, per), scale, room)


def _base(key: str, limit: GroupLimit, sides: Sides, columns: Columns, budget: float) -> Floats:
    """The holdings from whose figures the limits count. Today's amounts stay as they are under a cash flow."""
    book = columns.portfolio
    if limit.relative_to is None:
        return np.zeros(len(book))
    if limit.relative_to == "current" and sides.unit is Unit.MONEY:
        return book.today
    return columns.base_holdings(f"{key}.relative_to", limit.relative_to, budget)


def _title(limit: GroupLimit, sides: Sides, counted: _Counted) -> str:
    if sides.unit is not Unit.MONEY:
        return "the weight of" if limit.of is None else f"the contribution to {limit.of} of"
    size = "notional" if counted.are_contracts else "exposure"
    if limit.of is None:
        return "the protection bought from" if _is_by_seller(limit) else f"the {size} of"
    if is_risk_weight(limit.of):
        return "the risk-weighted amount of"
    return "the yearly premium of" if header_key(limit.of) == "premium" else f"the {size} times {limit.of} of"


def _whom(limit: GroupLimit) -> str:
    where = tuple(dict(limit.where).items())
    except_ = tuple(dict(limit.except_).items())
    scope = (f" with {described(where)}" if where else "") + (f" except {described(except_, 'or')}" if except_ else "")
    if limit.by is not None:
        return f"each {limit.by}{scope}"
    return f"the positions{scope}" if scope else "the book"


def _subject(limit: GroupLimit, sides: Sides, counted: _Counted) -> str:
    """A rule's words up to its side, as "each sector is"."""
    net = ", net of hedges," if limit.net_of_hedges else ""
    if sides.unit is Unit.SHARE:
        is_several = limit.by is None and (limit.where or limit.except_)
        return f"{_whom(limit)}{net} {'are together' if is_several else 'is'}"
    return f"{_title(limit, sides, counted)} {_whom(limit)}{net} is"
