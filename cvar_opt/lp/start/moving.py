"""Which positions may move in the next step, and which stay on their bounds."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.lp.core.program import Program

_LEAST_RELEASED = 150
_MOST_RELEASED = 400


def reduced_costs(program: Program, row_duals: Floats, gradient: Floats) -> Floats:
    """Of each column, where the terms together have this `gradient` in x."""
    return program.cost + program.per_column(gradient) - program.transposed @ row_duals


def may_move(program: Program, columns: Floats, costs: Floats, margins: Floats | float) -> Flags:
    """The positions not held at a bound by a reduced cost of more than their margin."""
    is_held = (columns <= program.lower) & (costs > margins) | (columns >= program.upper) & (costs < -margins)
    is_held |= program.lower == program.upper
    moving = ~is_held[: program.positions]
    moving[program.split] |= ~is_held[program.positions :]
    return moving


def between_bounds(program: Program, columns: Floats) -> Flags:
    """The positions that are on no bound."""
    return may_move(program, columns, np.where(columns <= program.lower, 1.0, -1.0), 0.0)


def most_released(is_free: Flags) -> int:
    """How many positions may join the free ones at once.

    In a book without caps a few hundred of thousands are held, and nearly all the others look cheap in turn.
    """
    return int(np.clip(is_free.sum(), _LEAST_RELEASED, _MOST_RELEASED))


def pull_off_bounds(program: Program, columns: Floats, costs: Floats) -> Floats:
    """For each position on a bound, how hard the reduced `costs` pull it away. Negative where they hold it there."""
    pull = np.where(columns <= program.lower, -costs, costs)
    pull[program.lower == program.upper] = -np.inf
    pull, of_sales = pull[: program.positions], pull[program.positions :]
    pull[program.split] = np.maximum(pull[program.split], of_sales)
    return pull


def keenest(program: Program, columns: Floats, costs: Floats, wanted: Flags, is_free: Flags, most: int = 0) -> Flags:
    """Of the `wanted` positions, the free ones and those whose reduced `costs` pull them hardest off their bounds."""
    pull = pull_off_bounds(program, columns, costs)
    waiting = np.flatnonzero(wanted & ~is_free)
    chosen = wanted & is_free
    chosen[waiting[np.argsort(-pull[waiting], kind="stable")[: most or most_released(is_free)]]] = True
    return chosen
