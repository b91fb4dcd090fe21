"""From trades that obey every other rule to whole lots near them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.lp.core.answer import trial
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.trades.dive import ATTEMPTS
from cvar_opt.lp.trades.mip import MIP_GAP, MOST_GROUPS, RUN_WORK, Mip
from cvar_opt.lp.trades.model import DUST, TradeModel

Complete = Callable[[Floats], bool]
"""Takes trades in whole lots, and says whether they make a list on all scenarios."""

# HiGHS rounds up to so many trades in about a second (benchmark `mandates`).
MOST_ROUNDED = 150
# How many lots a trade may move in each attempt at rounding.
_REACHES = (1 - 1e-6, 2.0, 5.0, 6.0)


def round_to_lots(model: TradeModel, trades: Floats, complete: Complete) -> None:
    """Offer whole lots ever further from `trades`, until `complete` takes them. The model's switches are all set."""
    for reach in _REACHES:
        room = np.where(model.lot > 0, reach * model.lot, np.inf)
        # A desk wants no stub of a holding that was to be sold off, nor an order that only serves the rounding,
        # so only the last attempt may leave one.
        if reach < _REACHES[-1]:
            room[(model.is_exit(trades) | (np.abs(trades) <= DUST)) & (model.lot > 0)] = 0
        near = model.between(np.maximum(model.least, trades - room), np.minimum(model.most, trades + room))
        if trial(_round_within, near, trades, complete):
            return
        current_deadline().check()


def _round_within(near: TradeModel, trades: Floats, complete: Complete) -> bool:
    """Returns whether HiGHS found a list in the ranges of `near`."""
    mip = Mip(_mostly_rounded(near, trades), trades, MOST_GROUPS)
    for _ in range(ATTEMPTS):
        if (found := mip.run(MIP_GAP, RUN_WORK).trades) is None:
            break
        if complete(found):
            return True
        mip.aim_inside()
    return False


def _mostly_rounded(model: TradeModel, trades: Floats) -> TradeModel:
    """The model with all but the most doubtful trades fixed at whole lots, if too many of `trades` are not whole.

    So it is when only its lots keep a book from its benchmark, and HiGHS would spend minutes on its root. Near an
    optimum the cost of a move grows with its square, so each trade should go to its nearest lot, and an LP finds the
    few that the linear limits send the other way.
    """
    is_odd = model.is_odd(trades)
    if is_odd.sum() <= MOST_ROUNDED:
        return model
    has_lots = model.lot > 0
    beside = model.between(np.maximum(model.least, trades - model.lot), np.minimum(model.most, trades + model.lot))
    steps = replace(
        model, least=np.where(is_odd, beside.least, model.least), most=np.where(is_odd, beside.most, model.most)
    ).fixing(has_lots & ~is_odd, trades)
    # What the square of the move gains or loses for each unit by which the trade goes up instead of down.
    slopes = np.zeros(len(trades))
    slopes[is_odd] = (steps.least[is_odd] + steps.most[is_odd] - 2 * trades[is_odd]) / model.lot[is_odd]
    linear = replace(steps.relaxed, terms=())
    rounded = model.trades(WorkingSet(linear.with_cost(linear.per_column(slopes)), []).solve().x)
    is_doubtful = model.is_odd(rounded)
    by_doubt = np.flatnonzero(is_odd)[np.argsort(np.abs(slopes[is_odd]), kind="stable")]
    is_doubtful[by_doubt[: MOST_ROUNDED // 3]] = True
    return model.fixing(has_lots & ~is_doubtful, rounded)
