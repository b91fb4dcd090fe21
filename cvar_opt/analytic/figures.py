"""What every method computes."""

from typing import NamedTuple, Protocol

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


class Method(Protocol):
    """One method, applied to one book."""

    def risk(self, alpha: float) -> TailFigures:
        """The figures at a confidence level."""

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        """P(L > level), strictly."""

    def shares_at(self, level: float) -> Floats:
        """The scaled contributions given L = level, which lies strictly between the lowest level and the highest."""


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
