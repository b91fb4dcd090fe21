"""What every method computes.

A method has `risk(alpha)`, and `tail_probability(level)` for P(L > level), strictly. Those of one factor also have
`shares_at(level)`, the scaled contributions given a level that lies strictly between the lowest and the highest.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError, LimitError, SolverError
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.spelling import flag

# The most chances that an exact method holds for one law: 16 MB.
MOST_CHANCES = 2**21


class TailFigures(NamedTuple):
    """VaR and CVaR in money, and the scaled contributions: times an obligor's loss, they give its contribution."""

    var: float
    cvar: float
    var_shares: Floats
    cvar_shares: Floats
    notes: Notes = Notes()


def check_resolved(measure: Shortfall, largest_excess: float, neglected: float) -> None:
    """Refuse a shortfall risk that a `neglected` chance of exceeding it by `largest_excess` would change."""
    if measure.log_penalty(np.array([largest_excess]))[0] + np.log(neglected) > np.log(1e-4 * measure.level):
        raise LimitError(
            f"This shortfall risk ({measure}) rests on losses too rare for the exact method to resolve. Check that "
            "the level suits the portfolio's money unit, or use the simulation method."
        )


def broken_down(symptom: str) -> SolverError:
    """The error for an approximation whose figures have no meaning. `symptom` is a sentence without its full stop."""
    return SolverError(f"{symptom}, so it does not suit this book. Use {flag('method', 'exact')}.")


def impossible_level() -> InputError:
    """The error for contributions at a level where there are none."""
    return InputError(
        "Under this method the book has no chance of losing exactly that amount, so there are no contributions at "
        "it. Choose a loss that can occur, such as the VaR."
    )
