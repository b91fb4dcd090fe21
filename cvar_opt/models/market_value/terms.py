"""What a position's market value depends on: its spread, the spreads of other ratings, and the market's factors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.curves import Curves
from cvar_opt.models.columns import is_government
from cvar_opt.models.protection import credit_spreads
from cvar_opt.portfolio.fields import LEAST_SPREAD
from cvar_opt.portfolio.maturities import LONGEST_TERM, checked_years, years_left
from cvar_opt.portfolio.portfolio import Portfolio


def signed_values(portfolio: Portfolio) -> Floats:
    """The market value at x = 1, (positions,). A hedge is short a bond at par, and cash has none that can be lost."""
    return np.where(portfolio.has_credit, portfolio.credit_exposure, portfolio.rate_exposure)


def _durations(portfolio: Portfolio) -> Floats:
    """The `duration` column, and 0 where that is blank because the position has matured."""
    durations = portfolio.numbers("duration")
    return np.where(np.isnan(durations) & (years_left(portfolio) <= 0), 0.0, durations)


def rate_durations(portfolio: Portfolio) -> Floats:
    """Each position's `duration` in years, NaN where unknown; 0 for one with no exposure to rates."""
    durations = np.where(portfolio.rate_exposure != 0, _durations(portfolio), 0.0)
    wrong = f"a duration is in years, and at most {LONGEST_TERM}. Correct it."
    portfolio.refuse(np.abs(durations) > LONGEST_TERM, "duration", wrong)
    return durations


class MarketFactor(NamedTuple):
    """A row of the table of market moves. If the factor moves by m, a position keeps exp(−sensitivity·m) of its value.

    Attributes:
        name: that of its standard normal variable among a model's factors.
        sensitivities: gives each position's, (positions,); NaN where it has no duration.
        volatility: the key of the market's figure that is the standard deviation of m.
        shift: the key by which a stress sets m.
        asset_correlation: the key of the figure that is its correlation with asset returns. At most one row has one.
    """

    name: str
    sensitivities: Callable[[Portfolio], Floats]
    volatility: str
    shift: str
    asset_correlation: str = ""


MARKET_FACTORS = (MarketFactor("rates", rate_durations, "rate_volatility", "rate_shift", "rate_credit_correlation"),)


def sensitivities(factors: Sequence[MarketFactor], portfolio: Portfolio) -> Floats:
    """Each position's to each of `factors`, (factors, positions)."""
    return np.reshape([factor.sensitivities(portfolio) for factor in factors], (-1, len(portfolio)))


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

    A hedge with neither has the annuity of its `maturity`, discounted at its spread. No position's worth rises with its
    spread, so a negative figure gives way to that annuity at the bond's yield, or with no maturity loses its sign.
    """
    given = _given_spread_durations(portfolio)
    field = "spread_duration" if portfolio.has("spread_duration") else "duration"
    problem = f"a spread duration is in years, and at most {LONGEST_TERM}. Correct it."
    portfolio.refuse(np.abs(given) > LONGEST_TERM, field, problem)
    of_premiums = checked_years(portfolio, "maturity", np.isnan(given) & ~portfolio.is_debt)
    years = np.where(given < 0, np.maximum(years_left(portfolio), 0), of_premiums)
    yields = np.where(portfolio.is_debt, portfolio.numbers("yield"), np.nan)
    rates = np.fmax(np.fmax(credit_spreads(portfolio), yields), LEAST_SPREAD)
    return np.where(np.isnan(years), np.abs(given), -np.expm1(-rates * years) / rates)


def doubt_negative_durations(portfolio: Portfolio, credit: Flags) -> Notes:
    """Add to the `outliers` those of `credit` (positions,) whose spread duration had to be guessed."""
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
