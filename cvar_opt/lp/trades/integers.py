"""A `TradeModel` as the integer columns and the rows of a MIP.

A trade is a regular one, which obeys the lot and the least trade, or else the exit from an odd holding: t = r + e·z,
with z binary and r = 0 where z = 1. After the LP's columns come z, the numbers of lots in r, and each switch's binaries
for above and below.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import diags_array as diagonal

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.highs import LinearProgram
from cvar_opt.lp.trades.model import DUST, Switch, TradeModel


class _Rows(NamedTuple):
    """Cells by the name of their block of columns, and the rows' limits."""

    cells: dict[str, Any]
    lower: Floats | float
    upper: Floats | float

    @property
    def height(self) -> int:
        return int(next(iter(self.cells.values())).shape[0])


def with_integers(model: TradeModel, lp: LinearProgram) -> LinearProgram:
    """The MIP of the model, given the LP of its program."""
    x = model.program.holdings_matrix(len(lp.cost))
    exits = sparse.eye_array(len(model.lot), format="csr")[:, model.has_odd_exit]
    rows = [_Rows({"lp": lp.matrix}, lp.row_lower, lp.row_upper), *_lot_rows(model, x, exits)]
    fewest, most = _range_of_lots(model)
    has_exit = model.has_odd_exit
    has_lots = model.lot > 0
    lower = {"lp": lp.lower, "exits": np.zeros(exits.shape[1])}
    upper = {"lp": lp.upper, "exits": np.ones(exits.shape[1])}
    lower["lots"] = np.where(has_exit, np.minimum(fewest, 0), fewest)[has_lots]
    upper["lots"] = np.where(has_exit, np.maximum(most, 0), most)[has_lots]
    for number, switch in enumerate(model.switches):
        up = f"up {number}"
        down = f"down {number}"
        rows += _switch_rows(model, switch, up, down, x, exits)
        below = model.least - switch.anchor
        above = model.most - switch.anchor
        for block, is_forced, is_possible in ((up, below > DUST, above > DUST), (down, above < -DUST, below < -DUST)):
            lower[block] = (is_forced & ~has_exit)[switch.applies].astype(float)
            upper[block] = is_possible[switch.applies].astype(float)
    width = sum(map(len, lower.values()))
    return LinearProgram(
        cost=np.pad(lp.cost, (0, width - len(lp.cost))),
        offset=lp.offset,
        lower=np.concatenate(list(lower.values())),
        upper=np.concatenate(list(upper.values())),
        matrix=sparse.block_array([[each.cells.get(block) for block in lower] for each in rows], format="csr"),
        row_lower=np.concatenate([np.broadcast_to(each.lower, each.height) for each in rows]),
        row_upper=np.concatenate([np.broadcast_to(each.upper, each.height) for each in rows]),
        is_integer=np.arange(width) >= len(lp.cost),
    )


def _range_of_lots(model: TradeModel) -> tuple[Floats, Floats]:
    """The fewest and the most whole lots within each position's range, whose ends are whole lots or an odd exit."""
    fewest = model.in_lots(model.least)
    most = model.in_lots(model.most)
    is_exit = model.has_odd_exit & model.is_part_lot(model.exits)
    return (
        np.where(is_exit & model.is_exit(model.least), np.ceil(fewest), np.round(fewest)),
        np.where(is_exit & model.is_exit(model.most), np.floor(most), np.round(most)),
    )


def _lot_rows(model: TradeModel, x: sparse.csr_array, exits: sparse.csr_array) -> Iterator[_Rows]:
    lots = np.flatnonzero(model.lot)
    today = model.program.today[lots]
    closing = diagonal(-model.exits[lots]) @ exits[lots]
    yield _Rows({"lp": x[lots], "exits": closing, "lots": diagonal(-model.lot[lots])}, today, today)
    # Beside an exit there are no lots. An endless range cannot say so: the MIP is then a relaxation, whose bound holds.
    for sign, ends in zip((-1.0, 1.0), _range_of_lots(model), strict=True):
        tied = (model.has_odd_exit & np.isfinite(ends))[lots]
        end = sign * ends[lots[tied]]
        counts = sign * sparse.eye_array(len(lots), format="csr")[tied]
        yield _Rows({"exits": diagonal(end) @ exits[lots[tied]], "lots": counts}, -np.inf, end)


def _switch_rows(
    model: TradeModel, switch: Switch, up: str, down: str, x: sparse.csr_array, exits: sparse.csr_array
) -> Iterator[_Rows]:
    """`up` and `down` name the blocks of its binaries for above and below."""
    on = np.flatnonzero(switch.applies)
    least = (model.least - switch.anchor)[on]
    most = (model.most - switch.anchor)[on]
    smallest = switch.smallest[on]
    off = (model.program.today + switch.anchor)[on]
    each = sparse.eye_array(len(on), format="csr")
    counted = sparse.csr_array([switch.counted[on].astype(float)])
    # An exit is a third way to be on, unless it is the switch's own anchor.
    way_out = (model.exits - switch.anchor)[on]
    exiting = diagonal((way_out != 0).astype(float)) @ exits[on]
    regular = {"lp": x[on], "exits": diagonal(-way_out) @ exiting}
    yield _Rows(regular | {up: diagonal(-most), down: diagonal(smallest)}, -np.inf, off)
    yield _Rows(regular | {up: diagonal(-smallest), down: diagonal(-least)}, off, np.inf)
    yield _Rows({"exits": exiting, up: each, down: each}, -np.inf, 1.0)
    yield _Rows({"exits": counted @ exiting, up: counted, down: counted}, -np.inf, switch.most)
    # What is switched off at no holding is sold in full. Without this row a part of a binary keeps today's
    # holding free of costs and turnover, and the relaxation is far too kind.
    sold = np.flatnonzero(np.isin(on, model.program.split) & (switch.anchor[on] < 0))
    if sold.size:
        sales = diagonal(1 / switch.anchor[on[sold]]) @ x[on[sold]].minimum(0)
        yield _Rows({"lp": sales, up: each[sold], down: each[sold]}, 1.0, np.inf)


def integers_of(model: TradeModel, trades: Floats) -> Floats:
    """The integer columns that go with trades that obey the rules."""
    is_exit = model.has_odd_exit & model.is_exit(trades)
    columns = [is_exit[model.has_odd_exit], np.where(is_exit, 0, np.round(model.in_lots(trades)))[model.lot > 0]]
    for switch in model.switches:
        sides = np.where(is_exit, 0, switch.sides(trades))[switch.applies]
        columns += [sides == 1, sides == -1]
    return np.concatenate(columns)


def decided(model: TradeModel, trades: Floats, integers: Floats) -> Floats:
    """The trades moved to where the integer columns put them, since HiGHS keeps the rows only to a tolerance."""
    owners = [model.has_odd_exit, model.lot > 0, *(switch.applies for switch in model.switches for _ in range(2))]
    by_position = np.zeros((len(owners), len(trades)))
    by_position[np.array(owners)] = integers
    exits, lots, *binaries = by_position
    for switch, up, down in zip(model.switches, binaries[::2], binaries[1::2], strict=True):
        model = model.switching(switch, switch.applies, up - down)
    regular = np.clip(np.where(model.lot > 0, lots * model.lot, trades), model.least, model.most)
    return np.where(exits > 0, model.exits, regular)
