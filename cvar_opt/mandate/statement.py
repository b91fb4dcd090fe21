"""Every limit of a mandate, with its figure before and after the trades."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.mandate.findings import near_limits
from cvar_opt.mandate.keys.doubts import REACH
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.rules import Holdings, Rule
from cvar_opt.mandate.tolerances import ROUNDING, TOLERANCE
from cvar_opt.mandate.trade_findings import trade_figures
from cvar_opt.mandate.units import Unit

# A rule on more groups than this, such as one for each obligor, is shown by the group nearest its limit.
_MOST_ROWS = 25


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

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return asdict(self)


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
    is_summed_up = isinstance(quantity, Holdings) or len(after) > _MOST_ROWS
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


def trade_statuses(trading: BoundTrading, x: Floats) -> Iterator[LimitStatus]:
    """The trade rules."""
    before = trade_figures(trading, trading.portfolio.today)
    for key, after in trade_figures(trading, x).items():
        yield LimitStatus(
            key=key,
            name=after.name,
            count=1,
            side="max" if key in trading.counts else "min",
            limit=after.limit,
            before=before[key].value,
            after=after.value,
            unit=after.unit.value,
            is_met=not after.broken_by,
            is_binding=after.is_binding,
        )


def reach_status(reach: float, moved: float) -> LimitStatus:
    """The reach, given the largest move of a multiple."""
    return LimitStatus(
        key=REACH,
        name="the largest move of a multiple",
        count=1,
        side="max",
        limit=reach,
        before=0.0,
        after=moved,
        unit=Unit.MULTIPLE.value,
        is_met=moved <= reach + TOLERANCE,
        is_binding=moved >= reach - TOLERANCE,
    )
