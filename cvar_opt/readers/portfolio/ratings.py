"""Ratings that are other than they seem, and those that spreads imply for issuers that have none."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, of_cells
from cvar_opt.common.confirm import is_confirmed
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Kind, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import LEAST_SPREAD
from cvar_opt.portfolio.ratings import (
    AMBIGUOUS_PAIRS,
    NOTCHES,
    RATING_FACTORS,
    has_short_term,
    is_national,
    is_split,
    rating_key,
    rating_of_factor,
)
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.spelling import flag

# The median of fewer issuers says too little of the market.
_LEAST_RATED_FOR_A_LEVEL = 5
# Markets have seen spreads a few times above and below the ordinary, but not this many.
_ODD_LEVEL = 3.0


def settle_paired_ratings(fields: Fields) -> None:
    """Read BB/B as the column's other pairs are read: as a long-term and a short-term rating, or as a split one."""
    written = fields.labels("rating")
    splits = [text for text in dict.fromkeys(written) if is_split(text)]
    fields.assume("A split rating counts as its lowest", items=splits)
    rows = of_cells(lambda text: rating_key(text) in AMBIGUOUS_PAIRS, written, bool)
    if not rows.any():
        return
    pairs = listing(map(quoted, dict.fromkeys(written[rows])))
    has_short_terms = any(map(has_short_term, set(written)))
    if is_confirmed("split-ratings"):
        are_split = True
    elif is_confirmed("short-term-ratings") or (has_short_terms == bool(splits) and fields.matter(rows)):
        fields.confirm(
            "short-term-ratings",
            f"{fields.locate(int(rows.argmax()), 'rating')}: {pairs} has two readings. If these are the ratings of "
            f"two agencies, of which the lower counts, give {flag('confirm', 'split-ratings')}.",
            meaning=f"the B of {pairs} is a short-term rating",
        )
        are_split = False
    else:
        are_split = bool(splits) or not has_short_terms
    halves = [rating_key(text).partition("/") for text in written]
    chosen = np.array([second if are_split else first for first, _, second in halves], dtype=object)
    reading = "a split rating, whose lower counts" if are_split else "a long-term rating and then a short-term one"
    fields.values["rating"] = fields.values["rating"].mask(rows, chosen)
    fields.assume(f"{pairs} is taken as {reading}.")


def check_national_ratings(fields: Fields, rows: Flags) -> None:
    """Refuse to give any of `rows` the global scale's PD for a rating that ranks issuers within one country."""
    written = fields.labels("rating")
    national = rows & of_cells(is_national, written, bool)
    if not national.any():
        return
    if not fields.matter(national) and not is_confirmed("global-scale"):
        fields.bar(national, lambda row: f"its rating, {written[row]}, is on a national scale")
        return
    fields.confirm(
        "global-scale",
        f"{fields.locate(int(national.argmax()), 'rating')}: {listing(dict.fromkeys(written[national]), 3)} is on a "
        f"national scale, which ranks issuers within one country ({fields.extent(national)}). The same letters on the "
        f"global scale may have a far lower PD. Give {flag('join')} a table of PDs made for that scale.",
        meaning="national ratings are to count as the same letters on the global scale",
    )


def warn_of_national_ratings(fields: Fields) -> None:
    """National ratings whose PDs are not assumed, so that the user's own figures or tables give them."""
    written = fields.labels("rating")
    national = of_cells(is_national, written, bool) & ~np.asarray(fields.assumed.get("pd", False))
    point = "These ratings are on a national scale, which ranks issuers within one country only"
    detail = "Your PDs and transition rates must be made for that scale, and so is the average rating."
    fields.warn(point, dict.fromkeys(written[national]), detail=detail)


def nearest_notches(figures: Floats, by_notch: Mapping[str, float]) -> np.ndarray:
    """For each spread or PD, the notch whose own is nearest to it in ratio."""
    own = np.array([by_notch[notch] for notch in NOTCHES])
    return np.array(NOTCHES, dtype=object)[np.searchsorted(np.sqrt(own[1:] * own[:-1]), figures)]


def implied_ratings(
    fields: Fields,
    owners: np.ndarray,
    spreads: Floats,
    notches: np.ndarray,
    usual: Mapping[str, float],
    average: str | None,
) -> tuple[np.ndarray, str]:
    """`notches` with its blanks filled from the issuers' `spreads`, where known, and a phrase on what set their level.

    Every spread is divided by one level, the state of the market, before it is looked up in `usual`.
    """
    spreads = np.maximum(spreads, LEAST_SPREAD)
    rows = (notches == "") & ~np.isnan(spreads)
    weights = np.where(fields.is_debt, np.maximum(np.nan_to_num(fields.floats("exposure")), 0), 0)

    def rated_at(level: float) -> np.ndarray:
        return np.where(rows, nearest_notches(spreads / level, usual), notches)

    ratios = pd.Series(spreads / pd.Series(notches).map(usual).to_numpy(dtype=float)).groupby(owners).first().dropna()
    level = 1.0
    how = "at the assumption set's own level"
    if is_calibrated := len(ratios) >= _LEAST_RATED_FOR_A_LEVEL:
        level = float(ratios.median())
        how = "at the level of the rated issuers' spreads"
    reached = rating_of_factor(mean_factor(rated_at(level), weights))
    if average is None and not is_calibrated:
        point = f"Implied ratings rank issuers well, but spreads set the level badly: they average {reached}."
        remedy = f"Give the average rating from the fund's fact sheet, as in {flag('average-rating', 'A-')}."
        fields.warn(point, detail=remedy, kind=Kind.MODEL)
    if average is None or (is_calibrated and reached == average):
        return rated_at(level), how

    def excess(level: float) -> float:
        return mean_factor(rated_at(level), weights) - RATING_FACTORS[average]

    # The average moves in steps, so the nearer side of the last one is taken.
    low = 1e-3
    high = 1e3
    for _ in range(40):
        level = np.sqrt(low * high)
        low, high = (level, high) if excess(level) > 0 else (low, level)
    level = min(low, high, key=lambda level: abs(excess(level)))
    if (reached := rating_of_factor(mean_factor(rated_at(level), weights))) != average:
        raise InputError(
            f"{flag('average-rating', average)} cannot be met: with the ratings that are given, the nearest average "
            f"is {reached}. It is the mean of Moody's rating factors, by exposure. Give {reached}, or drop it."
        )
    if not 1 / _ODD_LEVEL < level < _ODD_LEVEL:
        fields.confirm(
            "spread-level",
            f"To average {average}, spreads must be {level:.2g} times the usual ones for their ratings. Check "
            f"{flag('average-rating')}, {flag('risk-free')} and the unit of the spreads.",
            meaning="the spreads and the average rating are both right",
        )
    return rated_at(level), f"so that the portfolio averages {average}"


def mean_factor(notches: np.ndarray, weights: Floats) -> float:
    """The weighted mean of Moody's rating factors over the rows that have a notch."""
    factors = np.array([RATING_FACTORS.get(notch, np.nan) for notch in notches.tolist()])
    known = ~np.isnan(factors)
    return float(np.average(factors[known], weights=weights[known] if weights[known].any() else None))
