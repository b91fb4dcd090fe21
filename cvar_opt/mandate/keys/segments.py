"""`move_together`: the positions of a segment all change by one multiple."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import group_name
from cvar_opt.common.notes import Kind
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.limits import PositionLimits
from cvar_opt.mandate.rules import Quantity, Rule
from cvar_opt.mandate.units import Unit

MOVE_TOGETHER = "positions.move_together"


@dataclass(frozen=True, eq=False)
class Segments(Quantity):
    """For each segment, how far its positions' multiples of today's holdings lie apart.

    The solver takes no rows for it, but one variable for each segment. `numbers` is each position's place in `labels`,
    or −1 if it moves alone.
    """

    labels: Sequence[str]
    numbers: Integers
    today: Floats
    unit = Unit.MULTIPLE
    plural = "segments"

    def name(self, row: int) -> str:
        return f"the gap between the multiples in {self.label(row)}"

    def label(self, row: int) -> str:
        return self.labels[row]

    def measure(self, x: Floats) -> Floats:
        least, most = self.extremes(x)
        return most - least

    def extremes(self, x: Floats) -> tuple[Floats, Floats]:
        """Each segment's least and largest x over today's."""
        is_tied = self.numbers >= 0
        multiples = x[is_tied] / self.today[is_tied]
        least = np.full(len(self.labels), np.inf)
        most = np.full(len(self.labels), -np.inf)
        np.minimum.at(least, self.numbers[is_tied], multiples)
        np.maximum.at(most, self.numbers[is_tied], multiples)
        return least, most


def segment_rules(
    limits: PositionLimits, columns: Columns, trading: BoundTrading, lower: Floats, upper: Floats
) -> list[Rule]:
    """The rule of `move_together`, if it is set. `lower` and `upper` are the x that the other keys allow."""
    if not (names := limits.move_together):
        return []
    book = columns.portfolio
    cells = [columns.labels(MOVE_TOGETHER, name) for name in names]
    is_tied = _tied(limits, columns, lower < upper)
    if not is_tied.any():
        columns.warn("move_together ties nothing, since no bond or loan that is held may trade.", kind=Kind.ANSWER)
        return []
    _refuse_trade_rules(columns, trading, is_tied)
    numbers = np.full(len(book), -1)
    numbers[is_tied], values = pd.MultiIndex.from_arrays([column[is_tied] for column in cells]).factorize()
    labels = [" / ".join(map(group_name, each)) for each in values]
    segments = Segments(labels, numbers, book.today)
    _remark_on_bounds(columns, segments, lower, upper)
    words = f"the positions with the same {' and '.join(names)} move by one multiple"
    return [Rule(key=MOVE_TOGETHER, words=words, quantity=segments, is_upper=True, limits=np.zeros(len(labels)))]


def _tied(limits: PositionLimits, columns: Columns, may_move: Flags) -> Flags:
    """The debt that is held and may trade. One frozen or doubted position is not to hold back its whole segment."""
    book = columns.portfolio
    is_held = book.is_debt & (book.today != 0)
    is_doubted = np.array([label in book.outliers and not limits.buy_doubted for label in book.ids])
    is_tied = is_held & may_move & ~is_doubted
    columns.assume_of(is_held & ~may_move, "These positions are held at one size, and stay outside their segments")
    columns.assume_of(is_held & may_move & is_doubted, "These positions are in doubt, and stay outside their segments")
    if (book.is_dealt & ~is_held & may_move).any():
        columns.assume("Segments are of the bonds and loans held today. Candidates and hedges each move alone.")
    return is_tied


def _refuse_trade_rules(columns: Columns, trading: BoundTrading, is_tied: Flags) -> None:
    for key in trading.counts:
        problem = f"it trades every position of a segment at once, and {key} counts them one by one. Leave out either."
        raise columns.error(MOVE_TOGETHER, problem)
    for key, sizes in trading.sizes.items():
        if (rows := is_tied & (sizes > 0)).any():
            raise columns.error(
                MOVE_TOGETHER,
                f"one multiple for a segment cannot also keep to {key} in each of {columns.named(rows)}. Leave out "
                f"either, or let {key} name a column that is 0 for the positions that move together.",
            )


def _remark_on_bounds(columns: Columns, segments: Segments, lower: Floats, upper: Floats) -> None:
    """Name the segments that some positions keep from being sold, or bought, while the others may be."""
    is_tied = segments.numbers >= 0
    for verb, is_barred in (("sold", lower >= segments.today), ("bought", upper <= segments.today)):
        barred = np.bincount(segments.numbers[is_tied], is_barred[is_tied])
        mixed = np.flatnonzero((barred > 0) & (barred < np.bincount(segments.numbers[is_tied])))
        point = f"A segment takes its positions' tightest limits. In these some may not be {verb}, so none is"
        remedy = "To free the others, add the column that tells them apart to move_together."
        columns.warn(point, map(segments.label, mixed.tolist()), detail=remedy, kind=Kind.ANSWER)
