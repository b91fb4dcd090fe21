"""From a relaxed optimum to trades that obey every rule but the lots, by deciding a few positions at a time."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.work import current_work
from cvar_opt.lp.trades.model import DUST, Switch, TradeModel
from cvar_opt.lp.trades.part import Relaxed

Solve = Callable[[TradeModel, Floats], Relaxed | None]
"""Gives the relaxed optimum of a model from trades near it, or None if it has none."""

# The last positions to go are the dearest, and the estimate of their worth is rough, so this many are tried. Shows on
# the book "six over their caps" of the benchmark trade_heuristics.
_TRIALS = 3
# A descent may waste this much `TradeModel.effort` on solves that have no holdings, and exchanges may spend as much.
SPARE_EFFORT = 10_000
# A step that fails (a descent, an exchange, a rounding under a CVaR limit) is tried this many times in a row.
ATTEMPTS = 4


class Dive:
    """One descent, in which each solve decides half of what is left, and the other positions adjust.

    The ranges only narrow, so a position that cannot be switched off now never can. `is_needed` flags those.
    """

    def __init__(self, solve: Solve, found: Relaxed) -> None:
        self._solve = solve
        self._found = found
        self.is_needed = np.zeros(len(found.trades), bool)
        self._wasted = 0

    def end(self) -> Relaxed | None:
        """The optimum at which the descent ends, or None at a dead end."""
        while not self._found.model.is_switched_rightly(self._found.trades):
            excess = max(switch.excess(self._found.trades) for switch in self._found.model.switches)
            if (found := self._best_of(self._steps(), _TRIALS if 0 < excess <= 2 else 1)) is None:
                return None
            self._found = found
        return self._found

    @property
    def _is_hurried(self) -> bool:
        """With a sixth of the work gone, all that is left is decided at once, so that there is a list to round."""
        work = current_work()
        return 5 * work.spent > work.remaining

    def _best_of(self, models: Iterator[TradeModel], count: int) -> Relaxed | None:
        """The best of the first `count` of these models that have holdings."""
        found: list[Relaxed] = []
        for model in models:
            if (optimum := self._solve(model, self._found.trades)) is None:
                self._wasted += model.effort
            else:
                found.append(optimum)
            if len(found) == count or self._wasted > SPARE_EFFORT:
                break
        return min(found, key=lambda each: each.objective, default=None)

    def _steps(self) -> Iterator[TradeModel]:
        """Narrower models to try in turn, the most promising first."""
        model = self._found.model
        trades = self._found.trades
        for switch in model.switches:
            if switch.excess(trades) > 0:
                return self._switching_off(switch)
        is_small = model.is_small(trades)
        return self._resizing(next(switch for switch in model.switches if (switch.is_near(trades) & is_small).any()))

    def _switching_off(self, switch: Switch) -> Iterator[TradeModel]:
        """Give up the positions that are worth least."""
        found = self._found
        model = found.model
        trades = found.trades
        may_be_off = ~model.is_small(switch.anchor) & ~model.is_odd(switch.anchor)
        may_be_off &= (model.least <= switch.anchor + DUST) & (model.most >= switch.anchor - DUST)
        is_on = switch.sides(trades) != 0
        distance = np.abs(trades - switch.anchor)
        # What is off stays off, or the count would never fall.
        closed = model.switching(switch, switch.counted & ~is_on & may_be_off, np.zeros(len(trades)))
        order = np.lexsort((distance, found.loss_from(switch.anchor) + found.best_moves(model)))
        order = order[(switch.counted & is_on & may_be_off & ~self.is_needed)[order]]
        size = math.ceil(switch.excess(trades) / (1 if self._is_hurried else 2))
        while len(order):
            wasted = self._wasted
            yield closed.switching(switch, _flags(order[:size], trades), np.zeros(len(trades)))
            if size == 1:
                self.is_needed[order[0]] = self._wasted > wasted
                order = order[1:]
            size = math.ceil(size / 4)

    def _resizing(self, switch: Switch) -> Iterator[TradeModel]:
        """Move what is too small to the anchor or to the least size, the clearest cases first."""
        found = self._found
        model = found.model
        trades = found.trades
        sides = switch.sides(trades)
        edges = model.edges(switch, sides)
        to_anchor = found.loss_from(switch.anchor)
        to_edge = found.loss_from(edges)
        share = np.abs(trades - switch.anchor) / np.maximum(np.abs(edges - switch.anchor), DUST)
        is_kept = np.where(to_anchor == to_edge, share >= 0.5, to_edge < to_anchor)
        order = np.argsort(-np.abs(share - 0.5), kind="stable")
        order = order[(switch.is_near(trades) & model.is_small(trades))[order]]
        closed = model.switching(switch, switch.applies & (sides == 0) & ~model.is_small(trades), sides)
        if self._is_hurried:
            yield model.switching(switch, switch.applies, np.where(_flags(order, trades) & ~is_kept, 0, sides))
        size = len(order) if len(order) <= 4 else math.ceil(len(order) / 2)
        while size > 1:
            yield closed.switching(switch, _flags(order[:size], trades), np.where(is_kept, sides, 0))
            size = math.ceil(size / 4)
        for narrowed in (closed, model):
            for keeps in (is_kept, ~is_kept):
                yield narrowed.switching(switch, _flags(order[:1], trades), np.where(keeps, sides, 0))


def _flags(positions: Integers, trades: Floats) -> Flags:
    return np.isin(np.arange(len(trades)), positions)
