"""Bounds on what an assumption set's averages may give a bond that is priced far from par."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.portfolio.positions import Positions
from cvar_opt.portfolio.ratings import INVESTMENT_GRADES, SOVEREIGN, have_grade

# The market's own mark of distress.
_DISTRESSED_SPREAD = 0.1


def bounded_lgds(book: Positions, most_recovery: float) -> tuple[Floats, Notes]:
    """The LGDs on par, (positions,), with each assumed one raised so that a default is a loss.

    The set's recoveries are those of bonds that were issued near par, and traded near it before their trouble.
    """
    lgds = book.numbers("lgd")
    assumed = book.is_debt & book.is_assumed("lgd")
    prices = book.reference_exposure / book.reference_par
    is_zero = assumed & (book.numbers("coupon") == 0) & (prices < 1)
    lgds = np.where(is_zero, 1 - (1 - lgds) * prices, lgds)
    least = 1 - most_recovery * prices
    is_raised = assumed & (lgds < least) & ~np.isclose(lgds, least)
    notes = book.assumption(is_zero, "A zero-coupon bond recovers on its market value, so its LGD on par is higher")
    point = f"An assumed recovery is at most {100 * most_recovery:g}% of the market value, which raises the LGD of"
    return np.where(is_raised, least, lgds), notes + book.assumption(is_raised, point)


def doubt_distressed(book: Positions, most_recovery: float) -> None:
    """Add to the `outliers` the distressed bonds whose PD or LGD is assumed.

    The bounds keep their figures plausible, but they also give them the highest return and the mildest default of all.
    A sound bond that is cheap only for its low coupon is no such case.
    """
    recoveries = (1 - book.numbers("lgd")) * book.reference_par / book.reference_exposure
    is_cheap = book.is_assumed("lgd") & np.isclose(recoveries, most_recovery)
    is_cheap &= ~have_grade(book.labels("rating"), (*INVESTMENT_GRADES, SOVEREIGN))
    is_quoted = ~book.is_assumed("spread") | book.is_assumed("spread_from_yield")
    is_wide = book.is_assumed("pd") & is_quoted & (book.numbers("spread") > _DISTRESSED_SPREAD)
    book.doubt(book.is_debt & (is_cheap | is_wide), "it is distressed, so an assumed PD or recovery says little")
