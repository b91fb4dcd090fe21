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
    # A future deals as the government bond that it delivers does.
    ratings = np.where(book.is_government | book.is_overlay, SOVEREIGN, book.labels("rating"))
    gaps = of_cells(lambda rating: bid_offer.get(match_rating(rating, bid_offer) or "", np.nan), ratings, float)
    own = book.numbers("spread_duration")
    durations = np.where(np.isnan(own), book.numbers("duration"), own)
    # A bond in default has no duration.
    durations = np.select([book.has_credit | book.is_overlay, book.is_owed], [np.abs(durations), 0.0], np.nan)
    # A dealer's margin does not vanish as a bond nears its end.
    return gaps / 2 * np.maximum(durations, 1)
