"""`TradeRules` on the scaled trades t = x − today: which trades they allow, and the ranges that a search narrows.

The trade that closes a position, its exit, is allowed whatever the lot and the least trade.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.lp.core.answer import PROMISED_GAP, NoOptimum, Point
from cvar_opt.lp.core.highs import TOLERANCE
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.exact.working_set import WorkingSet

# Scaled trades, and fractions of a lot, below this are rounding.
DUST = TOLERANCE
# However few positions are open, a solve takes about as long as this many add to it.
_LEAST_EFFORT = 100
# With more lots than this in its range, a position's lots are rounded after the other choices and not among them.
# Shows on the book "twenty trades" of the benchmark trade_heuristics.
_FINE_LOTS = 200
# How far a scaled row may be beyond its limit, which is what HiGHS allows a MIP.
ROW_TOLERANCE = 1e-8


def effort(positions: int) -> int:
    """A measure of the time that a solve on so many open positions takes, which does not depend on the machine."""
    return _LEAST_EFFORT + positions


class Switch(NamedTuple):
    """A position is off, with its trade at `anchor`, or on, at least `smallest` away. At most `most` counted are on.

    The least trade and the number of trades are the switch anchored at no trade. The least holding and the number of
    holdings are the one anchored at selling everything.
    """

    anchor: Floats
    smallest: Floats
    counted: Flags
    most: float
    applies: Flags

    def sides(self, trades: Floats) -> Floats:
        """1 above the anchor, −1 below it and 0 on it."""
        return np.sign(trades - self.anchor) * (np.abs(trades - self.anchor) > DUST)

    def is_near(self, trades: Floats) -> Flags:
        """On, but less than `smallest` away."""
        return self.applies & (self.sides(trades) != 0) & (np.abs(trades - self.anchor) < self.smallest - DUST)

    def excess(self, trades: Floats) -> float:
        """How many more are on than may be."""
        return np.count_nonzero(self.sides(trades)[self.counted]) - self.most


@dataclass(frozen=True, eq=False)
class TradeModel:
    """The rules on trades that lie between `least` and `most`. A `lot` of 0 allows any size."""

    program: Program
    lot: Floats
    switches: tuple[Switch, ...]
    least: Floats
    most: Floats

    @classmethod
    def of(cls, program: Program) -> "TradeModel":
        rules = program.statement.rules
        unit = program.units.holding
        assert rules is not None
        lot = rules.lot / unit
        switches = []
        # Whole lots already keep a least trade of up to one lot.
        for anchor, smallest, implied, most in (
            (np.zeros(len(lot)), np.maximum(rules.min_trade / unit, lot), lot, rules.max_trades),
            (-program.today, rules.min_holding / unit, 0.0, rules.max_holdings),
        ):
            counted = ~rules.uncounted
            if most is None or most >= counted.sum():
                counted = np.zeros(len(lot), bool)
            if (applies := counted | (smallest > implied)).any():
                switches.append(Switch(anchor, smallest, counted, np.inf if most is None else most, applies))
        free = cls.without_rules(program)
        return replace(free, lot=lot, switches=tuple(switches)).between(free.least, free.most)

    @classmethod
    def without_rules(cls, program: Program) -> "TradeModel":
        least, most = np.array(program.statement.position_bounds) / program.units.holding - program.today
        return cls(program, np.zeros(program.positions), (), least, most)

    @cached_property
    def switched(self) -> Flags:
        return np.any([np.zeros(len(self.lot), bool), *(switch.applies for switch in self.switches)], axis=0)

    @cached_property
    def exits(self) -> Floats:
        """The trade that closes each position."""
        return -self.program.today

    @cached_property
    def has_odd_exit(self) -> Flags:
        """The positions that may be closed, by a trade that is not whole lots or is below the least trade."""
        is_within = (self.least - DUST <= self.exits) & (self.exits <= self.most + DUST)
        return is_within & (self.is_part_lot(self.exits) | self._is_near(self.exits))

    @property
    def is_open(self) -> Flags:
        """The positions whose trade is not yet fixed."""
        return self.most > self.least

    @property
    def effort(self) -> int:
        return effort(int(self.is_open.sum()))

    @property
    def is_continuous(self) -> Flags:
        """The positions under no rule, such as cash."""
        return (self.lot == 0) & ~self.switched

    @property
    def is_empty(self) -> bool:
        return bool((self.least > self.most + DUST).any())

    def trades(self, x: Floats) -> Floats:
        """The scaled trades of holdings in the user's units."""
        return (x - self.program.statement.today) / self.program.units.holding

    def holdings(self, trades: Floats) -> Floats:
        """The user's holdings for trades that obey the rules, free of the rounding that scaling left."""
        statement = self.program.statement
        unit = self.program.units.holding
        assert statement.rules is not None
        x = statement.today + np.where(
            self.lot > 0, np.round(self.in_lots(trades)) * statement.rules.lot, trades * unit
        )
        for switch in self.switches:
            x = np.where(switch.applies & (switch.anchor == 0) & (switch.sides(trades) == 0), statement.today, x)
        x = np.where(self.is_exit(trades), 0.0, x)
        return np.clip(x, *statement.position_bounds)

    def in_lots(self, trades: Floats) -> Floats:
        return trades / np.where(self.lot > 0, self.lot, 1.0)

    def is_exit(self, trades: Floats) -> Flags:
        return np.abs(trades - self.exits) <= DUST

    def is_odd(self, trades: Floats) -> Flags:
        """The trades that break the rule on lots."""
        return self.is_part_lot(trades) & ~self.is_exit(trades)

    def is_part_lot(self, trades: Floats) -> Flags:
        lots = self.in_lots(trades)
        return (self.lot > 0) & (np.abs(lots - np.round(lots)) > DUST * (1 + np.abs(lots)))

    def is_small(self, trades: Floats) -> Flags:
        """The positions whose trade or holding is neither zero nor large enough, but for exits."""
        return self._is_near(trades) & ~self.is_exit(trades)

    def _is_near(self, trades: Floats) -> Flags:
        return np.any([np.zeros(len(trades), bool), *(switch.is_near(trades) for switch in self.switches)], axis=0)

    def is_switched_rightly(self, trades: Floats) -> bool:
        """Whether the trades obey every rule but the lots."""
        return not self.is_small(trades).any() and all(switch.excess(trades) <= 0 for switch in self.switches)

    def judged(self, trades: Floats) -> Point | None:
        """The trades' figures on all scenarios, or None unless they obey every rule and limit."""
        program = self.program
        is_outside = (trades < self.least - DUST) | (trades > self.most + DUST)
        if (is_outside | self.is_odd(trades)).any() or not self.is_switched_rightly(trades):
            return None
        point = Point.at(program, program.columns(self.holdings(trades) / program.units.holding))
        rows = program.matrix @ point.columns
        beyond = np.maximum(rows - program.row_upper, program.row_lower - rows).max(initial=0)
        return point if beyond <= ROW_TOLERANCE and point.breaches.max(initial=0) <= PROMISED_GAP else None

    def without_fine_lots(self) -> "TradeModel":
        """The model with any size allowed where the lots are too many to branch on."""
        return replace(self, lot=np.where(self.most - self.least > _FINE_LOTS * self.lot, 0.0, self.lot))

    def between(self, least: Floats, most: Floats) -> "TradeModel":
        """The model with its trades limited so, each limit moved inward to a trade that the rules allow."""
        least = -self._round_down(-least, -1.0)
        most = self._round_down(most, 1.0)
        return replace(self, least=least, most=np.where(np.isclose(least, most, rtol=0, atol=DUST), least, most))

    def _round_down(self, trades: Floats, sign: float) -> Floats:
        """The largest allowed trades that are no larger; with a `sign` of −1, the same for the negated trades."""
        step = np.where(self.lot > 0, self.lot, 1.0)
        exits = np.where(sign * self.exits <= trades + DUST, sign * self.exits, -np.inf)
        before = np.full(len(trades), np.inf)
        # Each rule can move a trade into another's forbidden range, so they take turns until none moves it.
        while (trades < before - DUST).any():
            before = trades
            lots = trades / step
            trades = np.where(self.lot > 0, np.floor(lots * (1 + 1e-13 * np.sign(lots)) + DUST) * step, trades)
            for switch in self.switches:
                anchor = sign * switch.anchor
                below = np.where(trades > anchor, anchor, anchor - switch.smallest)
                trades = np.where(switch.is_near(sign * trades), below, trades)
        return np.where(exits > trades + DUST, exits, trades)

    def fixing(self, is_fixed: Flags, trades: Floats) -> "TradeModel":
        """The model with these positions held at their `trades`."""
        return replace(self, least=np.where(is_fixed, trades, self.least), most=np.where(is_fixed, trades, self.most))

    def edges(self, switch: Switch, sides: Floats) -> Floats:
        """Where these sides of a switch's anchor begin: at the least size, or if that is out of range at an exit."""
        edges = switch.anchor + sides * switch.smallest
        is_beyond = (edges < self.least - DUST) | (edges > self.most + DUST)
        is_way_out = switch.is_near(self.exits) & (switch.sides(self.exits) == sides)
        return np.where(is_beyond & is_way_out, self.exits, edges)

    def switching(self, switch: Switch, positions: Flags, sides: Floats) -> "TradeModel":
        """The model with these positions kept on the given sides of a switch's anchor."""
        edge = self.edges(switch, sides)
        least = np.where(positions & (sides >= 0), np.maximum(self.least, edge), self.least)
        return self.between(least, np.where(positions & (sides <= 0), np.minimum(self.most, edge), self.most))

    def switched_as(self, trades: Floats) -> "TradeModel":
        """The model with every switch as it is in `trades`, so that only the lots are left to obey."""
        model = self
        for switch in self.switches:
            model = model.switching(switch, switch.applies, switch.sides(trades))
        return model.fixing(self.is_exit(trades) & self._is_near(trades), self.exits)

    @property
    def relaxed(self) -> Program:
        """The program within the model's range of trades, and with no other rule."""
        return self.program.within(self.program.today + self.least, self.program.today + self.most)

    def bounded(self, working: WorkingSet, farthest: float = np.inf) -> "TradeModel":
        """The model with a finite range for every switched trade: one that the other limits imply, or `farthest`."""
        program = self.program
        lower, upper = _implied_bounds(self.relaxed)
        low = lower[: program.positions].copy()
        high = upper[: program.positions].copy()
        low[program.split] -= upper[program.positions :]
        high[program.split] -= lower[program.positions :]
        # With room for rounding, which must not cut off a vertex.
        low = low - 1e-7 * (1 + np.abs(low))
        high = high + 1e-7 * (1 + np.abs(high))
        is_ranged = self.switched | self.has_odd_exit
        least = np.where(is_ranged, np.maximum(self.least, low - program.today), self.least)
        most = np.where(is_ranged, np.minimum(self.most, high - program.today), self.most)
        for sign, ends in ((-1.0, least), (1.0, most)):
            ends[self.switched & np.isinf(ends)] = sign * farthest
            for position in np.flatnonzero(self.switched & np.isinf(ends)):
                outward = program.per_column(-sign * (np.arange(program.positions) == position))
                try:
                    end = -sign * working.with_cost(outward).solve().bound
                except NoOptimum:
                    name = (program.statement.positions.labels or range(program.positions))[position]
                    raise InputError(
                        f"Least sizes and counts need a limit on each holding, and nothing limits position "
                        f"{listing([name])} from {'above' if sign > 0 else 'below'}. Give the positions Bounds."
                    ) from None
                ends[position] = end - program.today[position] + sign * 1e-7 * (1 + abs(end))
        return self.between(least, most)


def _implied_bounds(program: Program) -> tuple[Floats, Floats]:
    """Bounds on the columns that follow from each row with the bounds of its other columns."""
    lower = program.lower.copy()
    upper = program.upper.copy()
    cells = program.matrix.tocoo()
    cells.eliminate_zeros()
    rows = cells.row
    columns = cells.col
    size = cells.shape[0]
    for _ in range(2):
        for entries, limits in ((cells.data, program.row_upper), (-cells.data, -program.row_lower)):
            smallest = entries * np.where(entries > 0, lower[columns], upper[columns])
            is_open = np.isinf(smallest)
            smallest[is_open] = 0
            others = np.bincount(rows, smallest, size)[rows] - smallest
            room = np.where(np.bincount(rows, is_open, size)[rows] > is_open, np.inf, limits[rows] - others)
            np.minimum.at(upper, columns[entries > 0], (room / entries)[entries > 0])
            np.maximum.at(lower, columns[entries < 0], (room / entries)[entries < 0])
    return lower, upper
