"""What every method computes."""

from typing import NamedTuple, Protocol

from cvar_opt.arrays import Floats
from cvar_opt.errors import InputError
from cvar_opt.notes import Notes

# Sums of the same losses in another order differ in their last digits, yet are one level.
TIE = 1e-11


class Figures(NamedTuple):
    """VaR and CVaR in money, and the scaled contributions: times an obligor's loss, they give its contribution."""

    var: float
    cvar: float
    var_shares: Floats
    cvar_shares: Floats
    notes: Notes = Notes()


class Method(Protocol):
    """One method, applied to one book."""

    def risk(self, alpha: float) -> Figures:
        """The figures at a confidence level."""

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        """P(L > level), strictly."""

    def shares_at(self, level: float) -> Floats:
        """The scaled contributions given L = level."""


def impossible_level() -> InputError:
    """The error for contributions at a level where there are none."""
    return InputError(
        "Under this method the book has no chance of losing exactly that amount, so there are no contributions at "
        "it. Choose a loss that can occur, such as the VaR."
    )
