"""Rounding very many trades at once, as when only its lots keep a book from its benchmark.

HiGHS's branch and bound would spend minutes on its root. Near an optimum the cost of a move grows with its square, so
each trade should go to its nearest lot, and an LP finds the few that the linear limits send the other way.
"""

from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.trades.model import TradeModel

# HiGHS rounds up to so many trades in about a second (benchmark `mandates`).
MOST_ROUNDED = 150


def mostly_rounded(model: TradeModel, trades: Floats) -> TradeModel:
    """The model with all but the most doubtful trades fixed at whole lots, if too many of `trades` are not whole."""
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
