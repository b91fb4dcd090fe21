"""Telling the bonds of a government that borrows at the risk-free rate from those that bear credit risk."""

import re

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import header_key
from cvar_opt.portfolio.ratings import NOT_RATED, SOVEREIGN, rating_key

# Not "Sovereign" or "Government Related": index providers file foreign and agency borrowers, which do default, there.
_SECTOR = re.compile(r"(us|uk)?(treasury|treasuries|government|govt|gilts?)(bonds?|notes?|bills?|securities|debt)?")
_SAFE_RATINGS = ("", NOT_RATED, "AAA", "AA+", "AA", "AA-")
# Leaves room for the slope of the curve, where spreads are taken over one flat rate.
_WIDEST_SPREAD = 0.01


def government_bonds(ratings: np.ndarray, sectors: np.ndarray, spreads: Floats, pds: Floats) -> Flags:
    """Rows rated "Sovereign", or in a government sector with a safe rating and spread. A PD above 0 overrules both."""
    keys = {rating: rating_key(rating) for rating in set(ratings)}
    public = {sector for sector in set(sectors) if _SECTOR.fullmatch(header_key(sector))}
    is_sovereign = np.array([keys[rating] == SOVEREIGN for rating in ratings])
    is_safe = np.array([s in public and keys[r] in _SAFE_RATINGS for r, s in zip(ratings, sectors, strict=True)])
    return (is_sovereign | (is_safe & ~(spreads > _WIDEST_SPREAD))) & ~(pds > 0)
