"""What a position's market value depends on: its spread, its durations, and the spreads of the other ratings."""

from collections.abc import Sequence

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.market.curves import RISK_FREE, Curves
from cvar_opt.models.columns import refuse
from cvar_opt.models.migration.schedule import Calendar
from cvar_opt.portfolio.maturities import years_left
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import match_rating

# Spreads move in proportion to their level, so one of zero or less would look free of risk.
LEAST_SPREAD = 0.0005
_LONGEST_DURATION = 100


def signed_values(portfolio: Portfolio) -> Floats:
    """The market value at x = 1, (positions,). A hedge is short a bond at par, and cash has none that can be lost."""
    return np.select([portfolio.is_cash, portfolio.is_hedge], [0.0, -1.0], 1.0) * portfolio.reference_exposure


def credit_spreads(portfolio: Portfolio) -> Floats:
    """Each position's `spread`, NaN where unknown. A hedge with none takes its `premium`, or its bonds' mean."""
    spreads = portfolio.numbers("spread")
    index = portfolio.obligor_index
    sizes = np.where(np.isnan(spreads) | portfolio.is_hedge | portfolio.is_cash, 0.0, portfolio.reference_exposure)
    with np.errstate(invalid="ignore"):
        of_bonds = np.bincount(index, sizes * np.nan_to_num(spreads)) / np.bincount(index, sizes)
    for stand_in in (portfolio.numbers("premium"), of_bonds[index]):
        spreads = np.where(np.isnan(spreads) & portfolio.is_hedge, stand_in, spreads)
    return spreads


def _durations(portfolio: Portfolio, calendar: Calendar) -> Floats:
    """The `duration` column, and 0 where that is blank because the position has matured."""
    durations = portfolio.numbers("duration")
    return np.where(np.isnan(durations) & (years_left(portfolio, calendar.as_of) <= 0), 0.0, durations)


def rate_durations(portfolio: Portfolio, calendar: Calendar) -> Floats:
    """Each position's `duration` in years, NaN where unknown; 0 for hedges and cash."""
    durations = np.where(portfolio.is_debt, _durations(portfolio, calendar), 0.0)
    wrong = f"a duration is in years, and at most {_LONGEST_DURATION}. Correct it."
    refuse(portfolio, np.abs(durations) > _LONGEST_DURATION, "duration", wrong)
    return durations


def _given_spread_durations(portfolio: Portfolio, calendar: Calendar) -> Floats:
    own = portfolio.numbers("spread_duration")
    return np.where(portfolio.is_cash, 0.0, np.where(np.isnan(own), _durations(portfolio, calendar), own))


def spread_durations(portfolio: Portfolio, calendar: Calendar) -> Floats:
    """Each position's `spread_duration`, or else its `duration`, in years; NaN where unknown, and 0 for cash.

    A hedge with neither has the annuity of its `maturity`, discounted at its spread. No position's worth rises with its
    spread, so a negative figure gives way to that annuity at the bond's yield, or with no maturity loses its sign.
    """
    given = _given_spread_durations(portfolio, calendar)
    field = "spread_duration" if portfolio.has("spread_duration") else "duration"
    problem = f"a spread duration is in years, and at most {_LONGEST_DURATION}. Correct it."
    refuse(portfolio, np.abs(given) > _LONGEST_DURATION, field, problem)
    of_hedges = calendar.years(portfolio, "maturity", np.isnan(given) & portfolio.is_hedge)
    years = np.where(given < 0, np.maximum(years_left(portfolio, calendar.as_of), 0), of_hedges)
    yields = np.where(portfolio.is_debt, portfolio.numbers("yield"), np.nan)
    rates = np.fmax(np.fmax(credit_spreads(portfolio), yields), LEAST_SPREAD)
    return np.where(np.isnan(years), np.abs(given), -np.expm1(-rates * years) / rates)


def doubt_negative_durations(portfolio: Portfolio, calendar: Calendar, credit: Flags) -> Notes:
    """Add to the `outliers` those of `credit` (positions,) whose spread duration had to be guessed."""
    guessed = credit & (_given_spread_durations(portfolio, calendar) < 0)
    portfolio.doubt(guessed, "its duration is negative")
    point = "For spread risk, a negative duration gives way to that of the maturity, or with none loses its sign"
    return portfolio.assumption(guessed, point, "A spread_duration column sets it.")


def spreads_by_rating(curves: Curves, ratings: Sequence[str], terms: Floats) -> Floats:
    """The curves' spreads over the risk-free rate at `terms`, in years: shape (ratings, terms)."""
    if not curves.are_spreads and RISK_FREE not in curves.points:
        raise InputError(
            f"{curves.name} must give spreads here. Add a risk-free curve headed Govt (0 throughout if the figures "
            "are spreads already), or give the columns rating and spread."
        )
    spreads = np.empty((len(ratings), len(terms)))
    for row, rating in zip(spreads, ratings, strict=True):
        if (key := match_rating(rating, curves.points)) is None:
            raise InputError(
                f"{curves.name} has no curve for {rating}, only for {listing(curves.points, 12)}. Add one for every "
                "rating that an obligor can end in."
            )
        row[:] = curves.rates(key, terms) - (0 if curves.are_spreads else curves.rates(RISK_FREE, terms))
        if (row <= 0).any():
            raise InputError(
                f"{curves.name} gives {key} a spread of {1e4 * row.min():.3g} bp. A rating change multiplies a bond's "
                "spread by the ratio of two of these, so make each one positive."
            )
    return spreads


def bears_credit(portfolio: Portfolio, governments: Flags) -> Flags:
    """The positions (positions,) that are not cash, nor those of `governments` (obligors,)."""
    return ~portfolio.is_cash & ~governments[portfolio.obligor_index]
