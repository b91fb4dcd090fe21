"""What a position's market value depends on: its spread, the spreads of other ratings, and the curve of rates."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import CurveShapes
from cvar_opt.market.curves import Curves
from cvar_opt.models.columns import is_government
from cvar_opt.portfolio.hedges import credit_spreads
from cvar_opt.portfolio.maturities import LONGEST_TERM, checked_years, years_left
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.terms import MAY_EXTEND, USUAL_YIELD

# The factor of the level of rates goes by this name.
LEVEL = "rates"


def signed_values(portfolio: Portfolio) -> Floats:
    """The market value at x = 1, (positions,). A hedge is short a bond at par, and cash has none that can be lost."""
    return np.where(portfolio.has_credit, portfolio.credit_exposure, portfolio.rate_exposure)


def _durations(portfolio: Portfolio) -> Floats:
    """The `duration` column, and 0 where that is blank because the position has matured. A future is rolled."""
    durations = portfolio.numbers("duration")
    return np.where(np.isnan(durations) & (years_left(portfolio) <= 0) & portfolio.has_credit, 0.0, durations)


def rate_durations(portfolio: Portfolio) -> Floats:
    """Each position's `duration` in years, NaN where unknown; 0 for one with no exposure to rates."""
    durations = np.where(portfolio.rate_exposure != 0, _durations(portfolio), 0.0)
    wrong = f"a duration is in years, and at most {LONGEST_TERM}. Correct it."
    portfolio.refuse(np.abs(durations) > LONGEST_TERM, "duration", wrong)
    return durations


def curve_sensitivities(portfolio: Portfolio, shapes: CurveShapes) -> dict[str, Floats]:
    """For each factor of a curve that moves it, by name, each position's duration times the move at its term.

    They are in units of `rate_volatility`, (positions,), and NaN where a duration is lacking.
    """
    durations = rate_durations(portfolio)
    years = np.nan_to_num(portfolio.terms)
    named = {LEVEL: shapes.level, "slope": shapes.slope, "curvature": shapes.curvature}
    return {name: durations * np.interp(years, shapes.terms, shape) for name, shape in named.items() if any(shape)}


def spread_volatilities(durations: Floats, market: Mapping[str, float]) -> Floats:
    """The volatility of the logarithm of spreads with these spread `durations`, by the period's `market`."""
    with np.errstate(divide="ignore"):
        multiples = (durations / market["typical_spread_duration"]) ** -market["spread_duration_power"]
    bounds = market["least_volatility_multiple"], market["most_volatility_multiple"]
    return market["spread_volatility"] * np.clip(multiples, *bounds)


def share_left(portfolio: Portfolio, spread_moves: Floats, rate_moves: Floats) -> Floats:
    """The share of each position's `signed_values` that is left at once by these moves of its spread and its rate.

    All are (positions,), and the moves are fractions. It is NaN where a position moves and has no duration for that.
    """
    exponents = np.zeros(len(portfolio))
    for moves, durations in ((spread_moves, spread_durations), (rate_moves, rate_durations)):
        if moves.any():
            exponents -= np.where(moves != 0, moves * durations(portfolio), 0.0)
    return np.exp(exponents)


def _given_spread_durations(portfolio: Portfolio) -> Floats:
    own = portfolio.numbers("spread_duration")
    return np.where(portfolio.has_credit, np.where(np.isnan(own), _durations(portfolio), own), 0.0)


def spread_durations(portfolio: Portfolio) -> Floats:
    """Each position's `spread_duration`, or else its `duration`, in years; NaN where unknown, and 0 for cash.

    A hedge with neither has the annuity of its `maturity`. Its premiums stop at a default, so they are discounted at
    the risk-free rate plus spread / LGD. No position's worth rises with its spread, so a negative figure gives way to
    the annuity at the bond's yield, or with no maturity loses its sign.
    """
    given = _given_spread_durations(portfolio)
    field = "spread_duration" if portfolio.has("spread_duration") else "duration"
    problem = f"a spread duration is in years, and at most {LONGEST_TERM}. Correct it."
    portfolio.refuse(np.abs(given) > LONGEST_TERM, field, problem)
    of_premiums = checked_years(portfolio, "maturity", np.isnan(given) & ~portfolio.is_debt)
    years = np.where(given < 0, np.maximum(years_left(portfolio), 0), of_premiums)
    spreads = np.fmax(credit_spreads(portfolio), 0)
    lgd = portfolio.numbers("lgd")
    of_hedges = _risk_free_rate(portfolio) + spreads / np.where(lgd > 0, lgd, 1)
    rates = np.where(portfolio.is_debt, np.fmax(spreads, portfolio.numbers("yield")), of_hedges)
    return np.where(np.isnan(years), np.abs(given), years * special.exprel(-rates * years))


def _risk_free_rate(portfolio: Portfolio) -> float:
    """The median of the bonds' yields less their spreads, or a usual rate where no bond has both."""
    rates = (portfolio.numbers("yield") - portfolio.numbers("spread"))[portfolio.is_debt]
    return USUAL_YIELD if np.isnan(rates).all() else float(np.nanmedian(rates))


def doubt_durations(portfolio: Portfolio, credit: Flags) -> Notes:
    """Add to the `outliers` those of `credit` (positions,) whose spread duration is a guess, or far too short."""
    reason = "its duration is that to a call, and leaves out the loss if it is not called"
    portfolio.doubt(credit & portfolio.is_assumed(MAY_EXTEND), reason)
    guessed = credit & (_given_spread_durations(portfolio) < 0)
    portfolio.doubt(guessed, "its duration is negative")
    point = "For spread risk, a negative duration gives way to that of the maturity, or with none loses its sign"
    return portfolio.assumption(guessed, point, "A spread_duration column sets it.")


def spreads_by_rating(curves: Curves, ratings: Sequence[str], terms: Floats) -> Floats:
    """The curves' spreads over the risk-free rate at `terms`, in years: shape (ratings, terms)."""
    keys = curves.keys_for(ratings)
    spreads = curves.spreads(keys, terms, "here")
    if (wrong := (spreads <= 0).any(axis=1)).any():
        first = int(wrong.argmax())
        raise InputError(
            f"{curves.name} gives {keys[first]} a spread of {1e4 * spreads[first].min():.3g} bp. A rating change "
            "multiplies a bond's spread by the ratio of two of these, so make each one positive."
        )
    return spreads


def bears_credit(portfolio: Portfolio) -> Flags:
    """The positions (positions,) that have a credit spread: those on an obligor that is no government."""
    return portfolio.has_credit & ~is_government(portfolio)[portfolio.obligor_index]
