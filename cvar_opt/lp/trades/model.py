"""`TradeRules` as integer columns and rows added to an LP."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.lp.core.answer import NoOptimum
from cvar_opt.lp.core.highs import Deadline, LinearProgram
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.exact.working_set import WorkingSet

# Scaled trades, and fractions of a lot, below this are rounding.
DUST = 1e-9


@dataclass(frozen=True, eq=False)
class TradeModel:
    """The rules on the scaled trades t = x − today, which lie between `least` and `most`.

    A position with a lot gets a column for its number of lots. A `switched` one gets two binaries, for a purchase and
    for a sale.
    """

    program: Program
    lot: Floats
    min_trade: Floats
    max_trades: int | None
    switched: Flags
    least: Floats
    most: Floats

    @classmethod
    def of(cls, program: Program) -> "TradeModel":
        rules, unit = program.statement.rules, program.units.holding
        assert rules is not None
        lot, min_trade = rules.lot / unit, rules.min_trade / unit
        step = np.where(lot > 0, lot, 1.0)
        min_trade = np.where(lot > 0, np.maximum(np.ceil(min_trade / step - DUST), 1) * lot, min_trade)
        max_trades = rules.max_trades if rules.max_trades is not None and rules.max_trades < len(lot) else None
        switched = (min_trade > lot) | ((max_trades is not None) & ~rules.uncounted)
        low, high = program.statement.position_bounds
        model = cls(program, lot, min_trade, max_trades, switched, np.empty(0), np.empty(0))
        return model.between(low / unit - program.today, high / unit - program.today)

    def between(self, least: Floats, most: Floats) -> "TradeModel":
        """The model with its trades limited so, each limit moved inward to a trade that the rules allow."""

        def round_down(trades: Floats) -> Floats:
            step = np.where(self.lot > 0, self.lot, 1.0)
            trades = np.where(self.lot > 0, np.floor(trades / step + DUST) * step, trades)
            is_small = np.abs(trades) < self.min_trade * (1 - DUST)
            return np.where(is_small, np.where(trades > -DUST * self.min_trade, 0.0, -self.min_trade), trades)

        return replace(self, least=-round_down(-least), most=round_down(most))

    @property
    def relaxed(self) -> Program:
        """The program within the model's range of trades, and with no other rule."""
        return self.program.within(self.program.today + self.least, self.program.today + self.most)

    def bounded(self, working: WorkingSet, deadline: Deadline, farthest: float = np.inf) -> "TradeModel":
        """The model with a finite range for every switched trade: one that the other limits imply, or `farthest`."""
        program = self.program
        lower, upper = _implied_bounds(self.relaxed)
        low, high = lower[: program.positions].copy(), upper[: program.positions].copy()
        low[program.split] -= upper[program.positions :]
        high[program.split] -= lower[program.positions :]
        # With room for rounding, which must not cut off a vertex.
        low, high = low - 1e-7 * (1 + np.abs(low)), high + 1e-7 * (1 + np.abs(high))
        least = np.where(self.switched, np.maximum(self.least, low - program.today), self.least)
        most = np.where(self.switched, np.minimum(self.most, high - program.today), self.most)
        for sign, ends in ((-1.0, least), (1.0, most)):
            ends[self.switched & np.isinf(ends)] = sign * farthest
            for position in np.flatnonzero(self.switched & np.isinf(ends)):
                outward = program.per_column(-sign * (np.arange(program.positions) == position))
                try:
                    end = -sign * working.with_cost(outward).solve(deadline).bound
                except NoOptimum:
                    name = (program.statement.scenarios.ids or range(program.positions))[position]
                    raise InputError(
                        f"min_trade and max_trades need a limit on each holding, and nothing limits position "
                        f"{listing([name])} from {'above' if sign > 0 else 'below'}. Give the positions Bounds."
                    ) from None
                ends[position] = end - program.today[position] + sign * 1e-7 * (1 + abs(end))
        return self.between(least, most)

    def added_to(self, lp: LinearProgram) -> LinearProgram:
        """The MIP. Its columns are the LP's, then the numbers of lots, the purchases' binaries and the sales'."""
        lots, switches = np.flatnonzero(self.lot), np.flatnonzero(self.switched)
        x, today = self.program.holdings_matrix(len(lp.cost)), self.program.today
        least, most, smallest = self.least[switches], self.most[switches], self.min_trade[switches]
        ones, none, diagonal = np.ones(len(switches)), np.full(len(switches), np.inf), sparse.diags_array
        count = np.inf if self.max_trades is None else self.max_trades
        rows = [
            ([lp.matrix, None, None, None], lp.row_lower, lp.row_upper),
            ([x[lots], diagonal(-self.lot[lots]), None, None], today[lots], today[lots]),
            ([x[switches], None, diagonal(-most), diagonal(smallest)], -none, today[switches]),
            ([x[switches], None, diagonal(-smallest), diagonal(-least)], today[switches], none),
            ([None, None, diagonal(ones), diagonal(ones)], -none, ones),
            ([None, None, sparse.csr_array([ones]), sparse.csr_array([ones])], [-np.inf], [count]),
        ]
        blocks, row_lower, row_upper = zip(*rows, strict=True)
        added = len(lots) + 2 * len(switches)
        return LinearProgram(
            cost=np.concatenate([lp.cost, np.zeros(added)]),
            offset=lp.offset,
            lower=np.concatenate([lp.lower, np.round(self.least[lots] / self.lot[lots]), least > DUST, most < -DUST]),
            upper=np.concatenate([lp.upper, np.round(self.most[lots] / self.lot[lots]), most > 0, least < 0]),
            matrix=sparse.block_array(blocks, format="csr"),
            row_lower=np.concatenate(row_lower),
            row_upper=np.concatenate(row_upper),
            is_integer=np.arange(len(lp.cost) + added) >= len(lp.cost),
        )

    def integers(self, trades: Floats) -> Floats:
        """The integer columns that go with trades that obey the rules."""
        lots, switched = self.lot > 0, trades[self.switched]
        return np.concatenate([np.round(trades[lots] / self.lot[lots]), switched > DUST, switched < -DUST])

    def decided(self, integers: Floats) -> "TradeModel":
        """The model narrowed to these values of the integer columns, so every trade in its range obeys the rules."""
        lots, least, most = self.lot > 0, self.least.copy(), self.most.copy()
        counts, switches = np.split(np.round(integers), [lots.sum()])
        buys, sells = np.split(switches > 0, 2)
        low, high, smallest = least[self.switched], most[self.switched], self.min_trade[self.switched]
        least[self.switched] = np.maximum(low, np.where(buys, smallest, np.where(sells, -np.inf, 0)))
        most[self.switched] = np.minimum(high, np.where(sells, -smallest, np.where(buys, np.inf, 0)))
        least[lots] = most[lots] = counts * self.lot[lots]
        return replace(self, least=least, most=most)


def _implied_bounds(program: Program) -> tuple[Floats, Floats]:
    """Bounds on the columns that follow from each row with the bounds of its other columns."""
    lower, upper, cells = program.lower.copy(), program.upper.copy(), program.matrix.tocoo()
    cells.eliminate_zeros()
    rows, columns, size = cells.row, cells.col, cells.shape[0]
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
