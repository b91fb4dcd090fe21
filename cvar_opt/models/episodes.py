"""What the markets did in a past episode, as moves of each position's spread and rate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import NOTCHES, long_term_notch

RateShift = float | Mapping[float, float]
"""One shift for all terms, or those at some terms in years, from the shortest up."""

_BORDER = ("BBB-", "BB+")


class Episode(NamedTuple):
    """`rate_shift`, and the multiples of spreads in `investment_grade` and `high_yield`."""

    rate_shift: Mapping[float, float]
    investment_grade: float
    high_yield: float

    @classmethod
    def named(cls, name: str, assumptions: Assumptions) -> "Episode":
        """The assumption set's."""
        if name not in assumptions.episodes:
            raise InputError(
                f"there is no episode {quoted(name)}. Choose {listing(assumptions.episodes, len(assumptions.episodes))}"
                ", or give a spread_multiple and a rate_shift of your own."
            )
        moves = assumptions.episodes[name]
        shifts = dict(zip(moves["terms"], moves["rate_shift"], strict=True))
        return cls(shifts, moves["investment_grade"], moves["high_yield"])

    @property
    def spread_words(self) -> str:
        """What spreads do, as a clause."""
        return f"spreads are multiplied by {self.investment_grade:g} in investment grade and {self.high_yield:g} below"

    @property
    def rate_words(self) -> str:
        """What rates do, as a clause."""
        shifts = ", ".join(f"{1e4 * shift:+.0f} bp at {term:g} years" for term, shift in self.rate_shift.items())
        return f"the rates of every currency move by {shifts}"


def high_yield(book: Portfolio, spreads: Floats, assumptions: Assumptions) -> tuple[Flags, Flags]:
    """The positions below investment grade, and those that their `spreads` had to grade for want of a rating.

    All are (positions,). One with no rating of its own, such as a hedge, has its obligor's.
    """
    places = {notch: float(place) for place, notch in enumerate(NOTCHES)}
    own = of_cells(lambda text: places.get(long_term_notch(text) or "", np.nan), book.labels("rating")).astype(float)
    rated = np.where(np.isnan(own), book.first_of_obligors(own, ~np.isnan(own), np.nan)[book.obligor_index], own)
    border = np.mean([assumptions.spread[notch] for notch in _BORDER])
    unrated = np.isnan(rated)
    return np.where(unrated, spreads > border, rated > places[_BORDER[0]]), unrated


def rate_moves(book: Portfolio, shift: RateShift) -> Floats:
    """The shift at each position's term, (positions,): on straight lines between the given terms, and flat beyond."""
    if not isinstance(shift, Mapping):
        return np.full(len(book), shift)
    return np.interp(np.nan_to_num(book.terms), list(shift), list(shift.values()))
