"""The rules of a mandate's [[groups]] and [[averages]]."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import listing
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.mandate import AverageLimit, GroupLimit
from cvar_opt.mandate.rules import Average, GroupSums, Rule, at_most_or_least
from cvar_opt.mandate.units import Unit, figure
from cvar_opt.mandate.values import Selection


def group_rules(key: str, limit: GroupLimit, columns: Columns, weights: Floats) -> Iterator[Rule]:
    """One rule for each side that is given. `weights` are the shares of the budget at x = 1."""
    where, except_ = tuple(dict(limit.where).items()), tuple(dict(limit.except_).items())
    chosen = ~columns.portfolio.is_hedge
    for rows in columns.matches(f"{key}.where", where, may_be_empty=False):
        chosen = chosen & rows
    for rows in columns.matches(f"{key}.except", except_, may_be_empty=True):
        chosen = chosen & ~rows
    scope = (f" with {_described(where, 'and')}" if where else "") + (
        f" except {_described(except_, 'or')}" if except_ else ""
    )
    if limit.by is None:
        members = np.flatnonzero(chosen)
        title, labels, group = "the weight of", [f"the positions{scope}"], np.zeros(len(members), int)
        subject = f"the positions{scope} are together"
    else:
        cells, chosen = _group_labels(key, limit.by, columns, chosen)
        members = np.flatnonzero(chosen)
        group, names = pd.factorize(cells[members])
        title, labels = f"the weight of {limit.by}", [name or "(blank)" for name in names]
        subject = f"each {limit.by}{scope} is"
    if not members.size:
        raise columns.error(key, "this selects no position that has a weight. Widen where or except, or remove it.")

    base = np.zeros(len(labels))
    if limit.relative_to is not None:
        base += np.bincount(group, columns.base_weights(f"{key}.relative_to", limit.relative_to)[members])
    quantity = GroupSums(title, labels, members, group, weights, Unit.SHARE, follows_budget=True)
    for name, setting, is_upper in (("min_weight", limit.min_weight, False), ("max_weight", limit.max_weight, True)):
        if setting is not None:
            amount = f"{Unit.SHARE.show(setting)} of the budget"
            if limit.relative_to is not None:
                amount = f"{_whose(limit.relative_to)} weight {_offset(setting, Unit.SHARE)}"
            yield Rule(
                key=f"{key}.{name}",
                words=f"{subject} {at_most_or_least(is_upper)} {amount}",
                quantity=quantity,
                is_upper=is_upper,
                limits=base + setting,
                setting=setting,
                reach=1.0 if is_upper else -1.0,
            )


def _group_labels(key: str, by: str, columns: Columns, chosen: Flags) -> tuple[np.ndarray, Flags]:
    """Cash is nobody's debt, so it has no issuer, and no other group unless its cell names one."""
    cells, is_cash = columns.labels(f"{key}.by", by), columns.portfolio.is_cash
    blank = cells == ""
    is_by_issuer = columns.resolve(f"{key}.by", by) == "obligor" or by.casefold() in ("obligor", "issuer")
    exempt = chosen & is_cash & (blank | is_by_issuer)
    if exempt.any():
        columns.assume(f"Cash is outside the limits by {by}.")
    # Left out of every group, these rows would be the optimizer's way round the limit.
    if (unlabelled := chosen & blank & ~is_cash).any():
        columns.warn(f"Positions with no {by} are limited together, as one {by}: {columns.named(unlabelled)}.")
    return cells, chosen & ~exempt


def average_rules(key: str, limit: AverageLimit, columns: Columns, weights: Floats) -> Iterator[Rule]:
    """One rule for each side that is given. `weights` are the shares of the budget at x = 1."""
    book = columns.portfolio
    values = columns.numbers(f"{key}.of", limit.of)
    blank = np.isnan(values) & ~book.is_hedge
    columns.refuse(key, limit.of, blank & ~book.is_cash, f"averages {limit.of}, which is blank here. Fill it in.")
    if blank.any():
        columns.assume(f"Cash counts as 0 in the average {limit.of}.")
    values = np.nan_to_num(values)
    base = 0.0
    if limit.relative_to is not None:
        base = float(columns.base_weights(f"{key}.relative_to", limit.relative_to) @ values)
    for name, setting, is_upper in (("min", limit.min, False), ("max", limit.max, True)):
        if setting is None:
            continue
        amount = figure(base + setting)
        if limit.relative_to is not None:
            amount += f" ({_whose(limit.relative_to)} {figure(base)} {_offset(setting, Unit.NUMBER)})"
        words = f"the average {limit.of} is {at_most_or_least(is_upper)} {amount}"
        counted = values[~book.is_hedge]
        if is_upper and np.abs(counted).max() < 1 and base + setting > counted.max():
            columns.warn(
                f"The mandate's {key}.max is above every {limit.of}, the largest being {figure(counted.max())}. "
                "Rates are fractions: for 5% write 0.05."
            )
        yield Rule(
            key=f"{key}.{name}",
            words=words,
            quantity=Average(limit.of, values, weights),
            is_upper=is_upper,
            limits=np.array([base + setting]),
            setting=setting,
        )


def _described(selection: Selection, joint: str) -> str:
    return f" {joint} ".join(f"{name} {listing(wanted)}" for name, wanted in selection)


def _whose(relative_to: str) -> str:
    return "today's" if relative_to == "current" else "the benchmark's"


def _offset(setting: float, unit: Unit) -> str:
    return f"{'plus' if setting >= 0 else 'less'} {unit.show_step(abs(setting))}"
