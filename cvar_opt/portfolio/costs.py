"""What it costs to trade each position, by an assumption set's gaps between bid and offer."""

from collections.abc import Mapping

import numpy as np

from cvar_opt.common.arrays import Floats, of_cells
from cvar_opt.portfolio.positions import Positions
from cvar_opt.portfolio.ratings import SOVEREIGN, match_rating

COST = "assumed_cost"


def assumed_costs(book: Positions, bid_offer: Mapping[str, float]) -> Floats:
    """The cost of buying or selling, as a fraction of the exposure traded, (positions,). NaN where there is no figure.

    Args:
        bid_offer: the whole gap as a spread, by letter grade.
    """
    # It deals as the government bond that it delivers does.
    is_future = ~book.has_credit & (book.rate_exposure != 0)
    ratings = np.where(book.is_government | is_future, SOVEREIGN, book.labels("rating"))
    gaps = of_cells(lambda rating: bid_offer.get(match_rating(rating, bid_offer) or "", np.nan), ratings, float)
    own = book.numbers("spread_duration")
    durations = np.where(np.isnan(own), book.numbers("duration"), own)
    # What is bought and sold with no credit risk left is in default, and has no duration.
    without_credit = np.where(book.is_dealt & book.in_budget, 0.0, np.nan)
    durations = np.where(book.has_credit | is_future, np.abs(durations), without_credit)
    # A dealer's margin does not vanish as a bond nears its end.
    return gaps / 2 * np.maximum(durations, 1)
