"""Telling the bonds of a government that borrows at the risk-free rate from those that bear credit risk."""

import re

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.labels import header_key
from cvar_opt.portfolio.fields import YIELD_SLACK
from cvar_opt.portfolio.ratings import NOT_RATED, NOTCHES, SOVEREIGN, rating_key

# Not "Sovereign" or "Government Related": index providers file foreign and agency borrowers, which do default, there.
_SECTOR = re.compile(r"(us|uk)?(treasury|treasuries|government|govt|gilts?)(bonds?|notes?|bills?|securities|debt)?")
_SAFE_RATINGS = ("", NOT_RATED, "AAA", "AA+", "AA", "AA-")
# Higher yields than this are risk-free only where the book's soundest companies pay as much, or the user says so.
_HIGHEST_USUAL_YIELD = 0.06
_SOUND_RATINGS = NOTCHES[: NOTCHES.index("BBB+")]


def is_labelled_government(ratings: np.ndarray, sectors: np.ndarray) -> Flags:
    """Rows rated "Sovereign", or in a government sector with a safe rating or none."""
    keys = of_cells(rating_key, ratings)
    is_public = of_cells(lambda sector: _SECTOR.fullmatch(header_key(sector)), sectors, bool)
    return (keys == SOVEREIGN) | (is_public & np.isin(keys, _SAFE_RATINGS))


def government_bonds(ratings: np.ndarray, sectors: np.ndarray, spreads: Floats, pds: Floats, yields: Floats) -> Flags:
    """Rows labelled as a government's. A PD above 0 overrules the label; with no PD a wide spread does.

    With no spread either, a yield does if it stands as far above the book's median, or is too high for any usual rate.
    """
    labelled = is_labelled_government(ratings, sectors)
    is_wide = spreads > YIELD_SLACK
    if not np.isnan(yields[labelled]).all():
        is_sound = ~labelled & ~np.isnan(yields) & np.array([rating_key(text) in _SOUND_RATINGS for text in ratings])
        ceiling = max(_HIGHEST_USUAL_YIELD, np.median(yields[is_sound])) if is_sound.any() else _HIGHEST_USUAL_YIELD
        is_wide |= np.isnan(spreads) & (yields > min(ceiling, np.nanmedian(yields) + YIELD_SLACK))
    return labelled & ~np.where(np.isnan(pds), is_wide, pds > 0)
