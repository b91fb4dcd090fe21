"""Choosing which positions trade under `max_trades`, by slope scaling.

Each trade is charged a fixed fee, which the LP sees as a cost per unit: the fee over the size of that position's last
trade. Small trades grow dear and give way to larger ones, and the fee rises until few enough are left. No position is
ever barred, so every round meets all other limits, however tight they are.
"""

from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.answer import Answer, NoHoldings, Point
from cvar_opt.lp.core.highs import Deadline, Highs, Status
from cvar_opt.lp.core.program import GAP_FLOOR, scaled
from cvar_opt.lp.core.relaxation import relaxation
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.trades.model import DUST, TradeModel

# The fees of all the trades allowed, as a share of the objective: at first, and where the objective no longer counts.
_FIRST_FEES, _LAST_FEES = 0.02, 50.0
_GROWTH = 1.6
# No trade counts as smaller than this share of its position's range, which keeps the costs within reach of HiGHS.
_SMALLEST = 1e-3


def chosen_positions(model: TradeModel, working: WorkingSet, relaxed: Answer, deadline: Deadline) -> Flags:
    """At most `max_trades` positions whose trades meet the other limits. Raises `NoHoldings` if it finds none.

    `relaxed` is the optimum with no limit on the count. The groups of `working` are refined, so its basis is given up.
    """
    assert model.max_trades is not None
    statement, today = model.program.statement, model.program.today
    # A cost, however small, gives each position a column for purchases and one for sales.
    split = scaled(replace(statement, costs=np.maximum(statement.costs, np.finfo(float).tiny)), model.program.units)
    program = split.within(today + model.least, today + model.most)
    basis = working.basis if len(split.split) == len(model.program.split) else None
    charged, working.basis = WorkingSet(program, working.groups, basis), None

    widest = np.maximum(np.maximum(model.most, -model.least), DUST)
    trades, sizes = model.program.holdings(relaxed.point.columns) - today, widest
    unit, fees = max(abs(relaxed.point.objective), GAP_FLOOR) / max(model.max_trades, 1), _FIRST_FEES
    last_traded = np.zeros(len(today))
    while (is_traded := np.abs(trades) > DUST).sum() > model.max_trades:
        if fees > _LAST_FEES:
            raise NoHoldings
        slopes = fees * unit / sizes
        cost = program.cost + np.tile(slopes, 2)
        charged.program = replace(program, cost=cost, offset=program.offset - float(slopes @ today))
        last_traded[is_traded] = fees
        trades = program.holdings(_rough_optimum(charged, deadline)) - today
        sizes = np.where(np.abs(trades) > DUST, np.maximum(np.abs(trades), _SMALLEST * widest), sizes)
        fees *= _GROWTH
    return _topped_up(is_traded, last_traded, model.max_trades)


def _rough_optimum(working: WorkingSet, deadline: Deadline) -> Floats:
    """The columns of one relaxation, whose groups are then refined for the next. A CVaR limit needs the exact ones."""
    program = working.program
    if all(term.limit is None for term in program.terms):
        deadline.check()
        highs = Highs(relaxation(program, working.groups))
        if working.basis is not None:
            highs.start_from(working.basis)
        if highs.run(deadline) == Status.kOptimal:
            values, working.basis = highs.vertex().values, highs.basis()
            point = Point.at(program, values[: len(program.cost)])
            working.refine(point, values)
            return point.columns
    return working.solve(deadline).point.columns


def _topped_up(is_traded: Flags, last_traded: Floats, count: int) -> Flags:
    """The traded positions, and up to `count` those that bore the highest fee before they gave way."""
    chosen = np.zeros(len(is_traded), bool)
    chosen[np.lexsort((-last_traded, ~is_traded))[:count]] = True
    return chosen
