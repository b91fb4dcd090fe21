"""Every limit of a mandate, with its figure before and after the trades."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import PAGEFUL, listing
from cvar_opt.common.shares import ROUNDING, TOLERANCE
from cvar_opt.mandate.findings import Breach, near_limits
from cvar_opt.mandate.keys.doubts import REACH
from cvar_opt.mandate.keys.trading import LOT, MAX_HOLDINGS, MIN_HOLDING, BoundTrading
from cvar_opt.mandate.rules import ExcessCover, Holdings, Rule
from cvar_opt.mandate.units import Unit, capitalised


@dataclass(frozen=True, kw_only=True)
class LimitStatus:
    """One side of one limit.

    Attributes:
        key: where the mandate sets it, as "groups[2].max_weight".
        name: what is limited, as "the weight of sector Energy".
        count: how many positions or groups this stands for. For several, the figures are those of the one that is
            nearest its limit, or furthest beyond it, after the trades.
        side: "max" or "min".
        limit, before, after: in `unit`. `before` is today's figure, and None where today has none.
        unit: "multiple", "share", "rate", "money", "number", or "rating" for a WARF that is limited as a rating.
        is_soft: whether the limit may be broken.
        is_met: whether the new holdings are within it.
        is_binding: whether they are on it.
    """

    key: str
    name: str
    count: int
    side: str
    limit: float
    before: float | None
    after: float | None
    unit: str
    is_soft: bool = False
    is_met: bool
    is_binding: bool


class Figure(NamedTuple):
    """The one figure of a limit that is no `Rule`: a count, say, or the size that lies furthest from what is allowed.

    `value` is None if there is no such size. `broken_by` is the number of positions that break it, or 1 for a count.
    """

    name: str
    value: float | None
    limit: float
    unit: Unit
    broken_by: int = 0
    is_binding: bool = False

    def status(self, key: str, side: str, before: float | None) -> LimitStatus:
        return LimitStatus(
            key=key,
            name=self.name,
            count=1,
            side=side,
            limit=self.limit,
            before=before,
            after=self.value,
            unit=self.unit.value,
            is_met=not self.broken_by,
            is_binding=self.is_binding,
        )


def rule_statuses(rule: Rule, x: Floats, trading: BoundTrading, budget: float) -> Iterator[LimitStatus]:
    """The rows of one rule."""
    quantity = rule.quantity
    book = trading.portfolio
    after = quantity.measure(x)
    excess = rule.excess(x) / quantity.size(rule.limits)
    after = np.where(np.abs(excess) < ROUNDING, rule.limits, after)
    before = quantity.measure(book.today) if book.total_exposure > 0 else None
    if before is not None and quantity.follows_budget and not rule.is_budget:
        before = before * budget / book.total_exposure
    is_near = near_limits(rule, x, trading)
    if isinstance(quantity, ExcessCover):
        yield _cover_status(rule, quantity, x, book.today, excess > TOLERANCE, is_near)
        return
    # A rule on many groups, such as one for each obligor, is shown by the group nearest its limit.
    is_summed_up = isinstance(quantity, Holdings) or len(after) > PAGEFUL
    for row in [int(np.argmax(excess))] if is_summed_up else range(len(after)):
        yield LimitStatus(
            key=rule.key,
            name=quantity.name(row),
            count=len(after) if is_summed_up else 1,
            side="max" if rule.is_upper else "min",
            limit=float(rule.limits[row]),
            before=None if before is None else float(before[row]),
            after=float(after[row]),
            unit=quantity.unit.value,
            is_soft=rule.is_soft,
            is_met=bool(excess[row] <= TOLERANCE),
            is_binding=bool(is_near[row]),
        )


def _cover_status(
    rule: Rule, cover: ExcessCover, x: Floats, today: Floats, is_broken: Flags, is_near: Flags
) -> LimitStatus:
    """One row for all obligors: the protection that uses most of its cap, beside that cap."""
    held = cover.protection(x)
    caps = held - rule.excess(x)
    used = np.divide(held, caps, out=np.zeros(len(caps)), where=caps > 0)
    row = int(np.lexsort((used, is_broken))[-1])
    name = f"the protection on {cover.label(row)} against its cap"
    after = Figure(name, float(held[row]), float(caps[row]), Unit.MONEY, int(is_broken[row]), bool(is_near[row]))
    return replace(after.status(rule.key, "max", float(cover.protection(today)[row])), count=len(caps))


def trade_statuses(trading: BoundTrading, x: Floats) -> Iterator[LimitStatus]:
    """The trade rules."""
    before = trade_figures(trading, trading.portfolio.today)
    for key, after in trade_figures(trading, x).items():
        yield after.status(key, "max" if key in trading.counts else "min", before[key].value)


def reach_status(reach: float, moved: float) -> LimitStatus:
    """The reach, given the largest move of a multiple."""
    is_beyond = moved > reach + TOLERANCE
    after = Figure("the largest move of a multiple", moved, reach, Unit.MULTIPLE, is_beyond, moved >= reach - TOLERANCE)
    return after.status(REACH, "max", 0.0)


def trade_figures(trading: BoundTrading, x: Floats) -> dict[str, Figure]:
    """The figure of each trade rule by its key, worked out from the holdings alone."""
    book = trading.portfolio
    figures = {}
    slack = TOLERANCE * np.max([book.dealt_par, *trading.sizes.values()], axis=0)
    # A whole holding may be sold whatever the lot and the least trade.
    is_closed = np.abs(x) * book.dealt_par <= slack
    for key in trading.words:
        noun = "holding" if key in (MIN_HOLDING, MAX_HOLDINGS) else "trade"
        sizes = np.where(book.is_dealt, np.abs(x if noun == "holding" else x - book.today) * book.dealt_par, 0.0)
        if key in trading.counts:
            count = int((sizes > slack).sum())
            most = trading.counts[key]
            figures[key] = Figure(f"the number of {noun}s", count, most, Unit.NUMBER, count > most, count == most)
            continue
        limits = trading.sizes[key]
        rows = np.flatnonzero((sizes > slack) & (limits > 0) & ~is_closed)
        lacking = limits[rows] - sizes[rows]
        if key == LOT:
            lacking = np.maximum(lacking, np.abs(sizes[rows] - limits[rows] * np.round(sizes[rows] / limits[rows])))
        wrong = rows[lacking > slack[rows]]
        name = f"the smallest {noun}" + (" in whole lots" if key == LOT else "")
        if not rows.size:
            figures[key] = Figure(name, None, float(limits.max()), Unit.MONEY)
            continue
        row = wrong[0] if wrong.size else rows[np.argmin(sizes[rows] / limits[rows])]
        if wrong.size:
            name = f"the {noun}{'s' if wrong.size > 1 else ''} in {listing(book.ids[each] for each in wrong)}"
        is_binding = sizes[row] <= limits[row] + max(slack[row], trading.sizes[LOT][row] * (1 - TOLERANCE))
        figures[key] = Figure(name, float(sizes[row]), float(limits[row]), Unit.MONEY, len(wrong), bool(is_binding))
    return figures


def trade_breaches(trading: BoundTrading, x: Floats) -> Iterator[Breach]:
    """Trades that are not whole lots, and trades or holdings that are too small or too many."""
    for key, found in trade_figures(trading, x).items():
        if found.broken_by and found.value is not None:
            fault = f"{'breaks' if found.broken_by == 1 else 'break'} the rule that {trading.words[key]}"
            if key in trading.counts:
                fault = f"is {found.value:,}, above the limit of {found.limit:,}"
            sentence = f"{capitalised(found.name)} {fault} ({key})."
            yield Breach(key, int(found.broken_by), found.value, found.limit, sentence)
