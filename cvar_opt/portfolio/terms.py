"""A position's term: where it stands on the risk-free curve, and the bucket that limits and reports put it in."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.portfolio.maturities import LONGEST_TERM

TERM = "term"
# Each bucket holds the terms up to and including its end, in years.
_BUCKETS = {"0-3y": 3.0, "3-7y": 7.0, "7-15y": 15.0, "15y+": np.inf}
USUAL_YIELD = 0.045
# A key of `is_assumed`: the bonds whose duration is that to a call, and far below the one to their maturity.
MAY_EXTEND = "may_extend"


def _rates(yields: Floats) -> Floats:
    """Yields that can be divided by: the usual one for a blank, and never quite 0."""
    return np.where(np.abs(yields) < 1e-9, 1e-9, np.nan_to_num(yields, nan=USUAL_YIELD))


def par_terms(durations: Floats, yields: Floats, years: Floats) -> Floats:
    """The years of a par bond with each duration and yield, at most the `years` to maturity; NaN with no duration."""
    rates = _rates(yields)
    # No par bond is longer in duration than a perpetual one, whose term is without end.
    with np.errstate(divide="ignore"):
        terms = -np.log1p(-np.minimum(durations * rates, 1)) / rates
    return np.maximum(np.minimum(terms, np.fmin(years, LONGEST_TERM)), 0)


def buckets(terms: Floats) -> np.ndarray:
    """The label of each term in years, such as "3-7y"; None for NaN."""
    places = np.searchsorted(list(_BUCKETS.values()), terms)
    return np.array([*_BUCKETS, None], dtype=object)[places]
