"""The limits on the numbers of trades and holdings, relaxed to linear rows.

A position that uses a share of its range counts as that share of one. No list breaks such a row, so the optimum under
it is a bound. Where most trades of a good list are as large as they may be, it is also very nearly a list.
"""

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.trades.model import DUST, TradeModel


def with_counts(model: TradeModel, is_whole: Flags) -> Program:
    """The model's relaxed program, with one more row for each count. Positions flagged `is_whole` count in full."""
    program = model.program
    unit = program.units.holding
    rows = []
    per_trades = []
    limits = []
    for switch in (switch for switch in model.switches if switch.counted.any()):
        above = model.most - switch.anchor
        below = switch.anchor - model.least
        is_forced = switch.counted & (is_whole | (np.minimum(above, below) < -DUST))
        # The LP knows the distance from today on both sides, but that from another anchor on one side only.
        is_today = switch.anchor == 0
        is_optional = switch.counted & ~is_forced & (is_today | (np.minimum(above, below) <= DUST))
        up, down = (np.where(is_optional & (room > DUST), 1 / np.maximum(room, DUST), 0.0) for room in (above, below))
        both = np.where((up > 0) & (down > 0), (up + down) / 2, 0.0)
        row = np.where(both > 0, (up - down) / 2, up - down)
        rows.append(row / unit)
        per_trades.append(both / unit)
        limits.append(switch.most - is_forced.sum() + row @ (program.today + switch.anchor) + DUST)
    counted = program.statement.with_rows(np.array(rows), -np.inf, limits, np.array(per_trades))
    return scaled(counted, program.units).within(program.today + model.least, program.today + model.most)
