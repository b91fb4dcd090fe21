"""The horizon: an assumption set's yearly figures carried to it, and the hedges that do not last until it."""

import datetime
from dataclasses import replace

import numpy as np
from scipy import linalg

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.confirm import confirming, require_confirmation
from cvar_opt.common.notes import Notes
from cvar_opt.market.assumptions import read_assumptions
from cvar_opt.market.transitions import Transitions
from cvar_opt.models.columns import obligor_labels, with_columns
from cvar_opt.portfolio.maturities import doubt_matured, years_left
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import rating_key
from cvar_opt.spelling import flag

# Standard contracts end on 20 December, and one that does covers a calendar year.
_LEAST_COVER = 0.95


def carried_matrix(yearly: Transitions, horizon: float) -> Transitions:
    """The matrix's power over `horizon` years. A fractional one may have negative entries, which become 0."""
    if horizon == 1:
        return yearly
    power = linalg.fractional_matrix_power(np.array([yearly.rows[state] for state in yearly.states]), horizon)
    chances = np.maximum(power.real, 0)
    chances /= chances.sum(axis=1, keepdims=True)
    return replace(yearly, rows=dict(zip(yearly.states, chances, strict=True)))


def carried_pds(pds: Floats, states: Integers, yearly: Transitions, horizon: float) -> Floats:
    """Yearly `pds` over `horizon` years, of obligors that start in `states` of the matrix (−1 for none of them).

    Each becomes 1 − (1 − PD)^k. With no rating changes k is the horizon. With them it is the k that carries the
    state's own PD to that of the matrix's power, since obligors also default after they have been downgraded.
    """
    if horizon == 1:
        return pds
    matrices = (yearly, carried_matrix(yearly, horizon))
    before, after = (np.array([matrix.rows[state][-1] for state in yearly.states]) for matrix in matrices)
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = np.log1p(-after) / np.log1p(-before)
    powers = np.where(np.isfinite(powers), powers, horizon)
    return 1 - (1 - pds) ** np.where(states < 0, horizon, powers[states])


def check_span(portfolio: Portfolio, pds: Floats, horizon: float) -> Notes:
    """Refuse the user's own `pds` (obligors,; NaN for the others) if their ratings show that they are yearly."""
    if horizon == 1 or np.isnan(pds).all():
        return Notes()
    standard = read_assumptions().pd
    ratings = obligor_labels(portfolio, "rating", rating_key)
    ratios = pds / np.array([standard.get(rating_key(rating), np.nan) for rating in ratings])
    ratios = ratios[(ratios > 0) & (pds < 1)]
    meaning = f"the PDs and transition probabilities that are given span {horizon:g} years"
    # On a logarithmic scale, a ratio of 1 is a year and one of `horizon` is the horizon.
    if not ratios.size or np.median(np.log(ratios)) / np.log(horizon) > 0.5:
        return Notes(assumptions=(f"It is taken that {meaning}.",))
    problem = (
        f"The horizon is {horizon:g} years, but the PDs that are given are nearer to one year's for their ratings. If "
        f"they are yearly, give those of the horizon in their place, or leave {flag('horizon')} out."
    )
    with confirming(portfolio.confirmed):
        return require_confirmation("pds-span-horizon", problem, meaning=meaning)


def over_horizon(portfolio: Portfolio, as_of: datetime.date | None, horizon: float) -> tuple[Portfolio, Flags]:
    """The portfolio as a model sees it from `as_of`, and its hedges (positions,) that count as none.

    Protection that ends early misses the later defaults, and those fill the tail as if there were no hedge. One that
    lasts as long as its bonds is rolled over with them, as is everything that has a year to run.
    """
    years = years_left(portfolio, as_of)
    index = portfolio.obligor_index
    last_bond = np.full(len(portfolio.obligors), -np.inf)
    np.maximum.at(last_bond, index[portfolio.is_debt], np.nan_to_num(years[portfolio.is_debt], nan=np.inf))
    ends_early = (years < _LEAST_COVER * min(horizon, 1)) & (years < last_bond[index])
    lapsing = portfolio.is_hedge & ((years <= 0) | (ends_early & (portfolio.exposure >= 0)))
    notes = portfolio.assumption(
        lapsing,
        "Hedges that end within the horizon, and before their bonds, count as none and cost nothing",
        "Give one that will be renewed its later maturity.",
    )
    rolled = (years > 0) & (years < _LEAST_COVER * horizon) & ~lapsing
    notes += portfolio.assumption(rolled, "Positions that end within the horizon are taken as rolled over")
    columns = {"expected_return": np.where(lapsing, 0.0, portfolio.numbers("expected_return"))} if lapsing.any() else {}
    seen = with_columns(portfolio, columns, notes)
    seen.horizon = horizon
    seen.doubt(lapsing, "it ends within the horizon")
    doubt_matured(seen, years)
    return seen, lapsing
