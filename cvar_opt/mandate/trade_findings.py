"""What is said about holdings under trade rules: each rule's figure, and its breach."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import listing
from cvar_opt.mandate.findings import Breach
from cvar_opt.mandate.keys.trading import LOT, MAX_HOLDINGS, MIN_HOLDING, BoundTrading
from cvar_opt.mandate.tolerances import TOLERANCE
from cvar_opt.mandate.units import Unit, capitalised


class TradeFigure(NamedTuple):
    """One rule's figure: a count, or the size that lies furthest from what it allows. None if there is no such size.

    `broken_by` is the number of positions that break it, or 1 for a count.
    """

    name: str
    value: float | None
    limit: float
    unit: Unit
    broken_by: int
    is_binding: bool


def trade_figures(trading: BoundTrading, x: Floats) -> dict[str, TradeFigure]:
    """The figure of each trade rule by its key, worked out from the holdings alone."""
    book = trading.portfolio
    figures = {}
    slack = TOLERANCE * np.max([book.reference_par, *trading.sizes.values()], axis=0)
    # A whole holding may be sold whatever the lot and the least trade.
    is_closed = np.abs(x) * book.reference_par <= slack
    for key in trading.words:
        noun = "holding" if key in (MIN_HOLDING, MAX_HOLDINGS) else "trade"
        sizes = np.where(book.is_dealt, np.abs(x if noun == "holding" else x - book.today) * book.reference_par, 0.0)
        if key in trading.counts:
            count = int((sizes > slack).sum())
            most = trading.counts[key]
            figures[key] = TradeFigure(f"the number of {noun}s", count, most, Unit.NUMBER, count > most, count == most)
            continue
        limits = trading.sizes[key]
        rows = np.flatnonzero((sizes > slack) & (limits > 0) & ~is_closed)
        lacking = limits[rows] - sizes[rows]
        if key == LOT:
            lacking = np.maximum(lacking, np.abs(sizes[rows] - limits[rows] * np.round(sizes[rows] / limits[rows])))
        wrong = rows[lacking > slack[rows]]
        name = f"the smallest {noun}" + (" in whole lots" if key == LOT else "")
        if not rows.size:
            figures[key] = TradeFigure(name, None, float(limits.max()), Unit.MONEY, 0, False)
            continue
        row = wrong[0] if wrong.size else rows[np.argmin(sizes[rows] / limits[rows])]
        if wrong.size:
            name = f"the {noun}{'s' if wrong.size > 1 else ''} in {listing(book.ids[each] for each in wrong)}"
        is_binding = sizes[row] <= limits[row] + max(slack[row], trading.sizes[LOT][row] * (1 - TOLERANCE))
        figures[key] = TradeFigure(
            name, float(sizes[row]), float(limits[row]), Unit.MONEY, len(wrong), bool(is_binding)
        )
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
