"""The units in which a problem's holdings and losses are of order one."""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.inputs import power_of_two
from cvar_opt.lp.core.statement import Statement

# Tolerances lose their meaning where the optimum is this many times smaller or larger than its units. So a variable
# with no bound is followed this far out, and no further.
FAR = 1e3


class Units(NamedTuple):
    """A typical holding, and the tail loss of a portfolio of such holdings."""

    holding: float
    loss: float


def first_units(statement: Statement) -> Units:
    """Units guessed from the limits: from those that force holdings first, as caps may be far away."""
    lower, upper = _limits_per_holding(statement)
    sizes = np.abs(np.concatenate([lower, upper, *_users_bounds(statement)]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    usual = float(np.median(sizes) if sizes.size else np.abs(statement.today[statement.is_holding]).mean())
    forced = _forced_holding(statement)
    # A forcing limit that is next to nothing may be rounding, such as a net duration of 1e-17.
    holding = power_of_two(forced if forced > 1e-12 * min(usual, 1.0) else usual or 1.0)
    amounts = np.minimum(holding, np.abs(_users_bounds(statement)).max(axis=0))
    return Units(holding, power_of_two(statement.main_risk.typical_loss(amounts) or 1.0))


def better_units(statement: Statement, units: Units, x: Floats, scaled_losses: Floats) -> Units | None:
    """The units of the optimum x, if it shows the present ones to be far off."""
    x = x[statement.is_holding]
    size = float(np.abs(x).mean())
    traded = np.concatenate([np.flatnonzero(statement.costs), statement.per_trade.indices])
    size = max(size if size > 1e-12 * units.holding else 0.0, np.abs(statement.today[traded]).sum() / len(x) / FAR)
    if not size:
        size = _forced_holding(statement)
    is_holding_off = size > 0 and not 1 / FAR < size / units.holding < FAR
    if not size or (not is_holding_off and 1 / FAR < np.abs(scaled_losses).max() < FAR**2):
        return None
    holding = power_of_two(size) if is_holding_off else units.holding
    expected = units.loss * holding / units.holding
    loss = statement.main_risk.typical_loss(np.abs(x))
    # HiGHS rejects cells much further from one than this allows.
    loss = power_of_two(max(loss, 1e-11 * expected) if loss else expected)
    return Units(holding, loss) if is_holding_off or not 1 / FAR < loss / expected < FAR else None


def _limits_per_holding(statement: Statement) -> tuple[Floats, Floats]:
    """The limits of the rows on holdings alone, over the sums of their cells' sizes."""
    matrix = statement.matrix
    limits = statement.row_limits
    reach = np.bincount(np.repeat(np.arange(len(limits)), np.diff(matrix.indptr)), np.abs(matrix.data), len(limits))
    plain = (reach > 0) & (np.diff(statement.per_trade.indptr) == 0)
    return statement.lower[limits][plain] / reach[plain], statement.upper[limits][plain] / reach[plain]


def _users_bounds(statement: Statement) -> Floats:
    return np.array(statement.position_bounds)[:, statement.is_holding]


def _forced_holding(statement: Statement) -> float:
    lower, upper = _limits_per_holding(statement)
    low, high = _users_bounds(statement)
    return float(max(np.maximum(lower, -upper).max(initial=0), np.maximum(np.maximum(low, -high), 0).mean()))
