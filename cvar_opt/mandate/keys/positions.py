"""The rules of a mandate's [positions] table: multiples, weights, frozen and barred names, and protection."""

from typing import Any

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import label_key
from cvar_opt.common.notes import Note
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.limits import PositionLimits
from cvar_opt.mandate.rules import ExcessCover, Holdings, Rule, at_most_or_least
from cvar_opt.mandate.selections import described, selected
from cvar_opt.mandate.slips import check_weight_cap
from cvar_opt.mandate.units import Unit
from cvar_opt.mandate.values import label, selection, suggestion
from cvar_opt.portfolio.portfolio import Portfolio

FROZEN = "positions.frozen"
# The ban has a key of its own, since it also holds the positions that a min_multiple does not apply to.
NO_SHORTS = "no_shorts"
_ROUNDING = 1e-9


def position_rules(limits: PositionLimits, columns: Columns, budget: float, frozen: Flags) -> list[Rule]:
    """The rules on single positions, and on each obligor's protection."""
    book = columns.portfolio
    least = _least_multiples(limits.min_multiple, columns)
    most = columns.per_position("positions.max_multiple", limits.max_multiple)
    check_weight_cap(columns, "positions.max_weight", limits.max_weight)
    weights = columns.per_position("positions.max_weight", limits.max_weight, is_share=True)
    weights = np.where(book.is_hedge, np.nan, weights)

    outside = (book.today < least - _ROUNDING) | (book.today > most + _ROUNDING)
    outside |= book.exposure / budget > weights + _ROUNDING
    if (frozen & outside).any():
        columns.assume(
            Note("Frozen, and so left outside the limits on positions", items=columns.names(frozen & outside))
        )

    def stated(key: str, setting: float | str | None, values: Floats, reach: float | None = None) -> Rule:
        is_upper = key.startswith("max")
        is_weight = key.endswith("weight")
        unit, whole = (Unit.SHARE, "of the budget") if is_weight else (Unit.MULTIPLE, "its reference size")
        amount = unit.show(setting) if isinstance(setting, float) else f"what column {setting!r} says,"
        if not isinstance(setting, float):
            whole = f"as a {'share' if is_weight else 'multiple'}"
        members = np.flatnonzero(~np.isnan(values) & ~frozen)
        scale = book.reference_exposure[members] / budget if is_weight else np.ones(len(members))
        return Rule(
            key=f"positions.{key}",
            words=f"each position is {at_most_or_least(is_upper)} {amount} {whole}",
            quantity=Holdings(book.ids, members, scale, unit, follows_budget=is_weight),
            is_upper=is_upper,
            limits=values[members],
            setting=setting,
            reach=reach,
        )

    # Frozen positions cannot move at all, so they are no exception to the ban on shorts.
    is_banned = np.isnan(least) & ~_may_short_freely(limits, book)
    has_exceptions = (~is_banned & ~(least >= 0) & ~frozen).any()
    keeps_some = isinstance(limits.min_multiple, float) and limits.min_multiple > 0
    rules = [
        _no_shorts(is_banned & ~frozen, book, has_exceptions=bool(has_exceptions)),
        stated("min_multiple", limits.min_multiple, least, reach=0.0 if keeps_some else None),
        stated("max_multiple", limits.max_multiple, most),
        stated("max_weight", limits.max_weight, weights, reach=1.0),
        *(_fixed(FROZEN, "frozen positions do not trade", book, frozen, book.today, up) for up in (False, True)),
        *_barred("no_buy", limits.no_buy, frozen, columns),
        *_barred("no_sell", limits.no_sell, frozen, columns),
        *_cover(limits.max_cover, frozen, columns),
    ]
    return [rule for rule in rules if len(rule.limits)]


def frozen_rows(limits: PositionLimits, columns: Columns) -> Flags:
    """The positions that do not trade. An id matches in another letter case, if only one does."""
    ids = columns.portfolio.ids
    frozen = np.zeros(len(ids), bool)
    alike: dict[str, list[int]] = {}
    for row, name in enumerate(ids if limits.frozen else ()):
        alike.setdefault(label_key(name), []).append(row)
    for name in limits.frozen:
        rows = alike.get(label_key(name), [])
        rows = [row for row in rows if len(rows) == 1 or label(ids[row]) == name]
        if not rows:
            raise columns.error(FROZEN, f"no position has the id {name!r}. {suggestion(name, ids)}")
        frozen[rows] = True
    return frozen


def _barred(name: str, setting: Any, frozen: Flags, columns: Columns) -> list[Rule]:
    if not setting:
        return []
    key = f"positions.{name}"
    book = columns.portfolio
    is_upper = name == "no_buy"
    where = () if setting == "all" else selection(key, setting)
    rows = selected(columns, key, where)
    cash = rows & book.is_cash
    rows = rows & ~book.is_cash
    if where and cash.any():
        if not rows.any():
            raise columns.error(key, f"this selects only cash, which is exempt. List {columns.named(cash)} as frozen.")
        columns.assume(Note(f"Cash is exempt from {key}", items=columns.names(cash)))
    words = f"no position{f' with {described(where)}' if where else ''} is {'bought' if is_upper else 'sold'}"
    return [_fixed(key, words, book, rows & ~frozen, book.today, is_upper)]


def _least_multiples(setting: float | str | None, columns: Columns) -> Floats:
    """One number for all never forces a purchase, borrows cash or sells protection; a column is taken as it is."""
    book = columns.portfolio
    least = columns.per_position("positions.min_multiple", setting)
    if isinstance(setting, float) and setting > 0 and (book.today <= 0).any():
        columns.assume("min_multiple applies to the positions held today, so no candidate has to be bought.")
        return np.where(book.today > 0, least, np.nan)
    if isinstance(setting, float) and setting <= 0:
        return np.where(book.is_cash | book.is_hedge, np.nan, least)
    return least


def _may_short_freely(limits: PositionLimits, book: Portfolio) -> Flags:
    return ~book.is_cash & ~book.is_hedge & (limits.min_multiple == "none")


def _no_shorts(rows: Flags, book: Portfolio, *, has_exceptions: bool) -> Rule:
    words = "no position goes short" + (" unless min_multiple lets it" if has_exceptions else "")
    if (book.today[rows] < 0).any():
        words += ", and today's shorts may stay but not grow"
    return _fixed(NO_SHORTS, words, book, rows, np.minimum(book.today, 0), is_upper=False)


def _fixed(key: str, words: str, book: Portfolio, rows: Flags, multiples: Floats, is_upper: bool) -> Rule:
    members = np.flatnonzero(rows)
    quantity = Holdings(book.ids, members, np.ones(len(members)), Unit.MULTIPLE)
    return Rule(key=key, words=words, quantity=quantity, is_upper=is_upper, limits=multiples[members])


def _cover(setting: float | str | None, frozen: Flags, columns: Columns) -> list[Rule]:
    book = columns.portfolio
    if not book.is_hedge.any():
        return []
    columns.assume("Hedges stay outside the budget, weights and averages. Their premiums count in the return.")
    if isinstance(setting, str):
        return []
    cover = 1.0 if setting is None else setting
    hedged = np.unique(book.obligor_index[book.is_hedge])
    members = np.flatnonzero(np.isin(book.obligor_index, hedged) & ~book.is_cash)
    quantity = ExcessCover(
        "the protection beyond the cap on",
        [book.obligors[obligor] for obligor in hedged],
        members,
        np.searchsorted(hedged, book.obligor_index[members]),
        np.where(book.is_hedge, 1.0, -cover) * book.reference_exposure,
        Unit.MONEY,
    )
    # What frozen protection or a short bond exceeds today may stay, or the cap would force a purchase of the bond.
    # A cap that the user never stated forces no trade at all.
    staying = book.today if setting is None else np.where(book.is_hedge & ~frozen, 0, book.today)
    allowed = np.maximum(quantity.measure(staying), 0)
    rounding = _ROUNDING * quantity.size(allowed)
    if setting is None:
        is_over = allowed > rounding
        point = "Protection beyond today's exposure may stay but not grow, unless max_cover is stated"
    else:
        is_over = quantity.measure(book.today) > allowed + rounding
        point = "Today's protection is above max_cover, which takes selling it or buying the bonds"
    if is_over.any():
        columns.assume(Note(point, items=[quantity.label(row) for row in np.flatnonzero(is_over).tolist()]))
    words = (
        f"protection on an obligor is at most {'' if cover == 1 else Unit.MULTIPLE.show(cover) + ' '}its new exposure"
    )
    return [Rule(key="positions.max_cover", words=words, quantity=quantity, is_upper=True, limits=allowed)]
