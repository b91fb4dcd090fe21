"""The rules of a mandate's [positions] table: multiples, weights, and frozen and barred names."""

from typing import Any

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import LabelIndex
from cvar_opt.common.shares import NEGLIGIBLE
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.keys.protection import cover_rules
from cvar_opt.mandate.limits import PositionLimits
from cvar_opt.mandate.rules import Holdings, Rule, at_most_or_least, multiples_rules
from cvar_opt.mandate.selections import described, selected
from cvar_opt.mandate.slips import check_weight_cap
from cvar_opt.mandate.units import Unit
from cvar_opt.mandate.values import selection, suggestion

FROZEN = "positions.frozen"
# The ban has a key of its own, since it also holds the positions that a min_multiple does not apply to.
NO_SHORTS = "no_shorts"
_SELLERS = "a row that only names a seller is not traded"


def position_rules(limits: PositionLimits, columns: Columns, budget: float, frozen: Flags) -> list[Rule]:
    """The rules on single positions, and on each obligor's protection."""
    book = columns.portfolio
    least = _least_multiples(limits.min_multiple, columns)
    most = columns.per_position("positions.max_multiple", limits.max_multiple)
    check_weight_cap(columns, "positions.max_weight", limits.max_weight)
    weights = columns.per_position("positions.max_weight", limits.max_weight, is_share=True)
    weights = np.where(book.in_budget, weights, np.nan)

    outside = (book.today < least - NEGLIGIBLE) | (book.today > most + NEGLIGIBLE)
    outside |= book.exposure / budget > weights + NEGLIGIBLE
    columns.assume_of(frozen & outside, "Frozen, and so left outside the limits on positions")

    def stated(key: str, setting: float | str | None, values: Floats, reach: float | None = None) -> Rule:
        is_upper = key.startswith("max")
        is_weight = key.endswith("weight")
        unit = Unit.SHARE if is_weight else Unit.MULTIPLE
        amount = f"what column {setting!r} says, as a {unit.value}"
        if isinstance(setting, float):
            amount = f"{unit.show(setting)} {'of the budget' if is_weight else 'its reference size'}"
        members = np.flatnonzero(~np.isnan(values) & ~frozen)
        scale = book.reference_exposure[members] / budget if is_weight else np.ones(len(members))
        return Rule(
            key=f"positions.{key}",
            words=f"each position is {at_most_or_least(is_upper)} {amount}",
            quantity=Holdings(book.ids, members, scale, unit, follows_budget=is_weight),
            is_upper=is_upper,
            limits=values[members],
            setting=setting,
            reach=reach,
        )

    # Frozen positions cannot move at all, so they are no exception to the ban on shorts.
    is_banned = np.isnan(least) & ~frozen & ~book.is_two_way
    if limits.min_multiple == "none":
        is_banned &= ~book.is_debt
    no_shorts = "no position goes short"
    if (~is_banned & ~(least >= 0) & ~frozen & ~book.is_two_way).any():
        no_shorts += " unless min_multiple lets it"
    if book.is_two_way.any():
        no_shorts += ", futures aside"
    if (book.today[is_banned] < 0).any():
        no_shorts += ", and today's shorts may stay but not grow"
    keeps_some = isinstance(limits.min_multiple, float) and limits.min_multiple > 0
    rules = [
        *multiples_rules(NO_SHORTS, no_shorts, book.ids, is_banned, least=np.minimum(book.today, 0)),
        *multiples_rules(NO_SHORTS, _SELLERS, book.ids, book.names_seller, book.today, book.today),
        stated("min_multiple", limits.min_multiple, least, reach=0.0 if keeps_some else None),
        stated("max_multiple", limits.max_multiple, most),
        *_short_side_cap(limits.max_multiple, book.is_two_way & np.isnan(least) & ~frozen, columns),
        stated("max_weight", limits.max_weight, weights, reach=1.0),
        *multiples_rules(FROZEN, "frozen positions do not trade", book.ids, frozen, book.today, book.today),
        *_barred("no_buy", limits.no_buy, frozen, columns),
        *_barred("no_sell", limits.no_sell, frozen, columns),
        *cover_rules(limits.max_cover, frozen, columns),
    ]
    return [rule for rule in rules if len(rule.limits)]


def _short_side_cap(setting: float | str | None, rows: Flags, columns: Columns) -> list[Rule]:
    """One cap for all limits the size of what may be held either way round."""
    if not isinstance(setting, float):
        return []
    words = f"no future is short by more than {Unit.MULTIPLE.show(setting)} its reference size"
    return multiples_rules("positions.max_multiple", words, columns.portfolio.ids, rows, np.full(len(rows), -setting))


def frozen_rows(limits: PositionLimits, columns: Columns) -> Flags:
    """The positions that do not trade. An id matches in another letter case, if only one does."""
    ids = columns.portfolio.ids
    frozen = np.zeros(len(ids), bool)
    if not limits.frozen:
        return frozen
    index = LabelIndex(ids)
    for name in limits.frozen:
        if (row := index.place(name)) is None:
            raise columns.error(FROZEN, f"no position has the id {name!r}. {suggestion(name, ids)}")
        frozen[row] = True
    return frozen


def _barred(name: str, setting: Any, frozen: Flags, columns: Columns) -> list[Rule]:
    if not setting:
        return []
    key = f"positions.{name}"
    book = columns.portfolio
    is_upper = name == "no_buy"
    where = () if setting == "all" else selection(key, setting)
    rows = selected(columns, key, where)
    cash = rows & ~book.is_dealt
    rows = rows & book.is_dealt
    if where and cash.any():
        if not rows.any():
            raise columns.error(key, f"this selects only cash, which is exempt. List {columns.named(cash)} as frozen.")
        columns.assume_of(cash, f"Cash is exempt from {key}")
    words = f"no position{f' with {described(where)}' if where else ''} is {'bought' if is_upper else 'sold'}"
    sides = (None, book.today) if is_upper else (book.today, None)
    return multiples_rules(key, words, book.ids, rows & ~frozen & ~book.names_seller, *sides)


def _least_multiples(setting: float | str | None, columns: Columns) -> Floats:
    """One number for all never forces a purchase, borrows cash or sells protection; a column is taken as it is."""
    book = columns.portfolio
    least = columns.per_position("positions.min_multiple", setting)
    if isinstance(setting, float):
        least = np.where(book.is_two_way, np.nan, least)
    if isinstance(setting, float) and setting > 0 and (book.today <= 0).any():
        columns.assume("min_multiple applies to the positions held today, so no candidate has to be bought.")
        return np.where(book.today > 0, least, np.nan)
    if isinstance(setting, float) and setting <= 0:
        return np.where(book.is_debt, least, np.nan)
    return least
