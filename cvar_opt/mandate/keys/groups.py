"""The rules of a mandate's [[groups]] and [[averages]]."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.credit import best_factor, worst_factor
from cvar_opt.mandate.limits import AverageLimit, GroupLimit
from cvar_opt.mandate.rules import Average, GroupContributions, GroupSums, Rule, at_most_or_least
from cvar_opt.mandate.selections import described, matches, selected
from cvar_opt.mandate.slips import check_unit, check_weight_cap, typical_size
from cvar_opt.mandate.units import Unit, figure

_SOFT = ", if the other limits allow"
_NO_RATING = 'a rating limits only the average of a rating column. Give a number, or of = "rating".'
_NO_NUMBER = 'the average rating is limited by a rating, as "BBB+". For a number or relative_to, use of = "warf".'


def group_rules(key: str, limit: GroupLimit, columns: Columns, weights: Floats) -> Iterator[Rule]:
    """One rule for each side that is given. `weights` are the shares of the budget at x = 1."""
    where = tuple(dict(limit.where).items())
    except_ = tuple(dict(limit.except_).items())
    has_floor = any(least is not None and least > 0 for least in (limit.min_weight, limit.min))
    has_floor |= any(most is not None and most < 0 for most in (limit.max_weight, limit.max))
    matching = selected(columns, f"{key}.where", where, may_be_empty=not has_floor)
    check_weight_cap(columns, f"{key}.max_weight", limit.max_weight)
    if not matching.any():
        columns.assume(f"The mandate's {key} selects no position of this book, and so is met.")
        return
    chosen = matching & columns.portfolio.in_budget
    for rows in matches(columns, f"{key}.except", except_):
        chosen = chosen & ~rows
    scope = (f" with {described(where)}" if where else "") + (f" except {described(except_, 'or')}" if except_ else "")
    title = "the weight of" if limit.of is None else f"the contribution to {limit.of} of"
    if limit.by is None:
        members = np.flatnonzero(chosen)
        group = np.zeros(len(members), int)
        subject = f"the positions{scope}"
        labels = [subject]
    else:
        cells, chosen = _group_labels(key, limit.by, columns, chosen)
        members = np.flatnonzero(chosen)
        group, names = pd.factorize(cells[members])
        title = f"{title} {limit.by}"
        labels = [name or "(blank)" for name in names]
        subject = f"each {limit.by}{scope}"
    if not members.size:
        raise columns.error(key, "this selects no position that has a weight. Widen where or except, or remove it.")

    values: Floats
    if limit.of is None:
        values = np.ones(len(weights))
        typical = 1.0
        noun = "weight"
        quantity = GroupSums(title, labels, members, group, weights, Unit.SHARE, follows_budget=True)
        subject += " is" if limit.by else " are together"
    else:
        values = columns.averaged(f"{key}.of", limit.of, chosen)[0]
        noun = "contribution"
        typical = _typical(values, columns)
        subject = f"the contribution to {limit.of} of {subject} is"
        parts = (title, labels, members, group, weights * values, Unit.NUMBER)
        quantity = GroupContributions(*parts, follows_budget=True, column=limit.of, typical=typical)
    base = np.zeros(len(labels))
    if limit.relative_to is not None:
        base += np.bincount(group, (columns.base_weights(f"{key}.relative_to", limit.relative_to) * values)[members])
    for name, is_upper in zip(limit.sides, (False, True), strict=True):
        if (setting := getattr(limit, name)) is not None:
            if limit.of is not None:
                size = typical_size(columns, values, members, group)
                check_unit(columns, f"{key}.{name}", limit.of, values, setting, size, limit.relative_to is not None)
            amount = quantity.unit.show(setting) + (" of the budget" if limit.of is None else "")
            if limit.relative_to is not None:
                amount = f"{_whose(limit.relative_to)} {noun} {_offset(setting, quantity.unit)}"
            yield Rule(
                key=f"{key}.{name}",
                words=f"{subject} {at_most_or_least(is_upper)} {amount}{_SOFT if limit.soft else ''}",
                quantity=quantity,
                is_upper=is_upper,
                limits=base + setting,
                setting=setting,
                reach=None if limit.of else (1.0 if is_upper else -1.0),
                breach_unit=typical if limit.soft else 0.0,
            )


def _group_labels(key: str, by: str, columns: Columns, chosen: Flags) -> tuple[np.ndarray, Flags]:
    """Cash is nobody's debt, so it has no issuer, and no other group unless its cell names one."""
    cells = columns.labels(f"{key}.by", by)
    is_debt = columns.portfolio.is_debt
    blank = cells == ""
    is_by_issuer = columns.resolve(f"{key}.by", by) == "obligor" or by.casefold() in ("obligor", "issuer")
    exempt = chosen & ~is_debt & (blank | is_by_issuer)
    if exempt.any():
        columns.assume(f"Cash is outside the limits by {by}.")
    # Left out of every group, these rows would be the optimizer's way round the limit.
    columns.assume_of(chosen & blank & is_debt, f"Positions with no {by} are limited together, as one {by}")
    return cells, chosen & ~exempt


def average_rules(key: str, limit: AverageLimit, columns: Columns, weights: Floats) -> Iterator[Rule]:
    """One rule for each side that is given. `weights` are the shares of the budget at x = 1."""
    book = columns.portfolio
    values, unit = columns.averaged(f"{key}.of", limit.of, book.in_budget)
    base = 0.0
    if limit.relative_to is not None:
        base = float(columns.base_weights(f"{key}.relative_to", limit.relative_to) @ values)
    for name, stated, is_upper in (("min", limit.min, False), ("max", limit.max, True)):
        if stated is None:
            continue
        if isinstance(stated, str) != (unit is Unit.RATING):
            raise columns.error(f"{key}.{name}", _NO_RATING if isinstance(stated, str) else _NO_NUMBER)
        setting = (worst_factor if is_upper else best_factor)(stated) if isinstance(stated, str) else stated
        amount = f"{at_most_or_least(is_upper)} {figure(base + setting)}"
        if limit.relative_to is not None:
            amount += f" ({_whose(limit.relative_to)} {figure(base)} {_offset(setting, Unit.NUMBER)})"
        if unit is Unit.RATING:
            amount = f"no {'worse' if is_upper else 'better'} than {stated} (a WARF of {amount})"
        if unit is Unit.RATING and limit.max is None:
            raise columns.error(
                f"{key}.min",
                f"min limits the rating factor from below, and so keeps the rating from improving. For no worse than "
                f'{stated}, write max = "{stated}" in its place. For no better, add max = "C".',
            )
        if unit is Unit.NUMBER:
            members = np.flatnonzero(book.in_budget)
            size = typical_size(columns, values, members, np.zeros_like(members))
            check_unit(columns, f"{key}.{name}", limit.of, values, setting, size, limit.relative_to is not None)
        yield Rule(
            key=f"{key}.{name}",
            words=f"the average {limit.of} is {amount}{_SOFT if limit.soft else ''}",
            quantity=Average(limit.of, values, weights, unit),
            is_upper=is_upper,
            limits=np.array([base + setting]),
            setting=setting,
            breach_unit=_typical(values, columns) if limit.soft else 0.0,
        )


def _typical(values: Floats, columns: Columns) -> float:
    return float(np.abs(values[columns.portfolio.in_budget]).mean()) or 1.0


def _whose(relative_to: str) -> str:
    return "today's" if relative_to == "current" else "the benchmark's"


def _offset(setting: float, unit: Unit) -> str:
    return f"{'plus' if setting >= 0 else 'less'} {unit.show_step(abs(setting))}"
