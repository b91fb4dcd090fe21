"""Spreads from yields, and from spreads the ratings of issuers that have none."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.market.curves import RISK_FREE, read_risk_free
from cvar_opt.portfolio.fields import is_negligible
from cvar_opt.portfolio.government import is_labelled_government
from cvar_opt.portfolio.ratings import NOTCHES, RATING_FACTORS, rating_of_factor
from cvar_opt.readers.portfolio.field_values import Fields, is_bond
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number, parse_numbers
from cvar_opt.tables.source import Source

_RATES = (-0.05, 0.25)
_LEAST_SPREAD = 0.0005
# The curve of spread against duration has a point for each so many bonds, up to a limit.
_BONDS_TO_A_POINT = 15
_MOST_POINTS = 12
_LEAST_RATED_FOR_A_LEVEL = 5
# Markets have seen spreads a few times above and below the ordinary, but not this many.
_ODD_LEVEL = 3.0


def drop_placeholders(fields: Fields) -> None:
    """Spreads that are all 0 beside yields are a column that the export did not fill."""
    spreads = fields.floats("spread")
    is_stated = is_bond(fields) & ~np.isnan(spreads)
    if is_stated.any() and not spreads[is_stated].any() and not np.isnan(fields.floats("yield")[is_stated]).any():
        fields.values["spread"] = fields.values["spread"].mask(spreads == 0)
        fields.assume("Every spread is 0, so the spreads are taken as blank, and the yields are used.")


def from_yields(fields: Fields, risk_free: float | Source, terms: Floats) -> None:
    """Give each bond that has a yield but no spread the difference from the risk-free rate at its term, in years."""
    rows = is_bond(fields) & np.isnan(fields.floats("spread")) & ~np.isnan(fields.floats("yield"))
    if not rows.any():
        raise InputError(f"{flag('risk-free')} is not used, since no bond has a yield but no spread. Drop it.")
    if isinstance(risk_free, os.PathLike | pd.DataFrame) or (isinstance(risk_free, str) and not is_number(risk_free)):
        curves = read_risk_free(risk_free, fields.as_of)
        termless = rows & np.isnan(terms)
        if termless.any() and not is_negligible(termless, fields.sizes):
            remedy = f"Fill it in, or give one rate for all terms, as in {flag('risk-free', 0.04)}."
            fields.refuse(termless, "duration", f"no duration is given for reading {curves.name}. {remedy}")
        fields.notes += curves.notes
        rates = np.expm1(curves.rates(RISK_FREE, np.nan_to_num(terms)))
        how = f"the rate of {curves.name} at the bond's duration, or else its maturity"
    else:
        rates = parse_numbers([str(risk_free)], usual=".").values
        if not _RATES[0] <= rates[0] <= _RATES[1]:
            raise InputError(
                f"{flag('risk-free')} is {quoted(str(risk_free))}. Give a fraction from {_RATES[0]:g} to "
                f"{_RATES[1]:g}, as 0.041 for 4.1%, or a table of rates by term."
            )
        how = f"{100 * rates[0]:g}% at every term, so it includes the slope of the risk-free curve"
    spreads = fields.floats("yield") - rates
    # A government's own bonds lie on either side of its curve.
    with_credit = rows & ~is_labelled_government(fields.labels("rating"), fields.labels("sector"))
    if with_credit.any() and np.median(spreads[with_credit]) <= 0:
        raise InputError(
            f"{flag('risk-free')} is above the yield of most bonds, whose median is "
            f"{np.median(fields.floats('yield')[with_credit]):.2%}. Give the government yield of the same currency "
            "and date."
        )
    fields.fill("spread", rows, spreads, f"The spread is the yield less {how}")
    fields.assumed["spread_from_yield"] = rows


def at_one_term(values: Floats, terms: Floats, owners: np.ndarray) -> Floats:
    """Spreads or yields with the book's slope against term taken out, as if each bond had the median term.

    The slope is measured within issuers, by median polish, so that it is not confused with who borrows long.
    """
    known = np.flatnonzero(~np.isnan(values + terms))
    points = min(known.size // _BONDS_TO_A_POINT, _MOST_POINTS)
    if points < 2:
        return values
    bands = pd.qcut(terms[known], points, labels=False, duplicates="drop")
    if np.isnan(bands).any():
        return values
    figures = pd.Series(values[known])
    issuers = pd.factorize(owners[known])[0]
    knots = pd.Series(terms[known]).groupby(bands).median()
    levels = np.zeros(known.size)
    heights = np.zeros(len(knots))
    for _ in range(6):
        heights += (figures - levels - np.interp(terms[known], knots, heights)).groupby(bands).median().to_numpy()
        levels = (figures - np.interp(terms[known], knots, heights)).groupby(issuers).transform("median").to_numpy()
    slope = np.interp(terms, knots, heights) - np.interp(np.median(terms[known]), knots, heights)
    return values - np.nan_to_num(slope)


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
    spreads = np.maximum(spreads, _LEAST_SPREAD)
    rows = (notches == "") & ~np.isnan(spreads)
    weights = np.where(is_bond(fields), np.maximum(np.nan_to_num(fields.floats("exposure")), 0), 0)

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
        fields.notes += Notes(warnings=(Note(point, Kind.MODEL, detail=remedy),))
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
        fields.notes += require_confirmation(
            "spread-level",
            f"To average {average}, spreads must be {level:.2g} times the usual ones for their ratings. Check "
            f"{flag('average-rating')}, {flag('risk-free')} and the unit of the spreads.",
            meaning="the spreads and the average rating are both right",
        )
    return rated_at(level), f"so that the portfolio averages {average}"


def mean_factor(notches: np.ndarray, weights: Floats) -> float:
    """The weighted mean of Moody's rating factors over the rows that have a notch."""
    factors = pd.Series(notches, dtype=object).map(RATING_FACTORS).to_numpy(dtype=float)
    known = ~np.isnan(factors)
    return float(np.average(factors[known], weights=weights[known] if weights[known].any() else None))
