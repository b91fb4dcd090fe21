"""The figures of the period that a model spans: PDs, the matrix, volatilities and carry.

Yearly figures are carried to the horizon here and nowhere else.
"""

import copy
import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import linalg

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.confirm import confirming, require_confirmation
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import MARKET_RANGES, VOLATILITY_OF, read_assumptions
from cvar_opt.market.transitions import Transitions
from cvar_opt.models import ratings
from cvar_opt.models.columns import assumed_for, can_default, is_government, obligor_labels
from cvar_opt.models.migration.short_rate import ShortRate
from cvar_opt.models.parts import Parts
from cvar_opt.models.protection import LEAST_COVER, lapsing_hedges
from cvar_opt.models.ratings import Outlook
from cvar_opt.portfolio.maturities import doubt_matured, years_left
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import match_rating, rating_key
from cvar_opt.spelling import flag


@dataclass(frozen=True, eq=False)
class Period:
    """What may happen until the horizon.

    Attributes:
        portfolio: with the period's first day, PDs and carry. Under given thresholds, the copula has yet to give PDs.
        outlook: the chances of each rating; None where only defaults count.
        market: the market's volatilities and correlations by their keys; empty where market values do not count.
        short_rate: where a short rate values the cash flows; otherwise None.
        lapsing: the hedges that gain and lose nothing, (positions,).
        notes: those that are not the portfolio's.
    """

    portfolio: Portfolio
    outlook: Outlook | None
    market: Mapping[str, float]
    short_rate: ShortRate | None
    lapsing: Flags
    notes: Notes

    def waits(self, years: Floats) -> Floats:
        """What is left at the period's end of so many `years` from today; 0 if they are over by then."""
        return np.maximum(years - self.portfolio.horizon, 0)


def period_figures(parts: Parts) -> Period:
    """The period's figures, from the user's own or else those of the assumption set."""
    inputs = parts.period
    portfolio = parts.portfolio
    horizon = float(inputs.horizon or 1)
    outlook = None
    if parts.valuation.migration or parts.valuation.mark_to_market:
        outlook, portfolio = _rating_outlook(parts, horizon)
    elif inputs.thresholds is None:
        portfolio = ratings.with_rated_pds(portfolio, inputs.transitions, parts.assumptions)
    elif inputs.transitions is not None or np.any(portfolio.numbers("pd") > 0):
        raise InputError("thresholds set the PDs, so the portfolio's own would go unused. Give one or the other.")
    market, notes = _market(parts) if parts.valuation.mark_to_market else ({}, Notes())
    if parts.valuation.migration:
        span = "one year" if horizon == 1 else f"{horizon:g} years, and returns are yearly rates"
        notes += Notes(assumptions=(f"The horizon is {span}.",))
    portfolio, lapsing = _with_carry(portfolio, inputs.as_of or portfolio.as_of, horizon)
    rates = parts.valuation.rates
    short_rate = None if rates is None else ShortRate.after(rates.values, horizon)
    return Period(portfolio, outlook, market, short_rate, lapsing, notes)


def pds_by_rating(parts: Parts, period: Period) -> dict[str, float]:
    """Each rating's PD over the period, from the best to the worst; empty if only each obligor's own is known."""
    if (matrix := parts.period.transitions) is not None:
        return {state: matrix.rows[state][-1] for state in matrix.states[:-1] if state in matrix.rows}
    assumptions = parts.assumptions
    if assumptions is None or (period.outlook is not None and period.outlook.matrix is None):
        return {}
    yearly = assumptions.transitions
    states = np.array([yearly.states.index(match_rating(notch, yearly.states) or "") for notch in assumptions.pd])
    pds = _carried_pds(np.array(list(assumptions.pd.values())), states, yearly, period.portfolio.horizon)
    return dict(zip(assumptions.pd, pds, strict=True))


def _rating_outlook(parts: Parts, horizon: float) -> tuple[Outlook, Portfolio]:
    """Every obligor's outlook, and the portfolio with the PDs that it gives.

    An assumption set's figures are yearly, and are carried to the `horizon`. The user's own must span it.
    """
    portfolio = parts.portfolio
    assumptions = parts.assumptions
    riskless = is_government(portfolio) & (parts.valuation.mark_to_market or assumptions is not None)
    needed = can_default(portfolio) & ~riskless
    is_open = ratings.lacks_pd(portfolio)
    matrix = parts.period.transitions
    if matrix is None and assumptions is not None and not ratings.state_fields(portfolio, "probability_"):
        yearly = assumptions.transitions
        rows = needed[portfolio.obligor_index] & portfolio.has_credit
        span = "" if horizon == 1 else f", carried with its PDs from one year to {horizon:g}"
        followed = assumed_for(portfolio, rows, f"Rating changes follow {yearly.name}{span}")
        portfolio = ratings.with_assumed_pds(portfolio, assumptions).with_columns({}, followed)
        outlook = ratings.find_outlook(portfolio, _carried_matrix(yearly, horizon), needed)
        given = portfolio.obligor_numbers("pd")
        given = np.where(is_open, _carried_pds(given, outlook.today, yearly, horizon), given)
        is_own = needed & ~is_open
    else:
        outlook = ratings.find_outlook(portfolio, matrix, needed)
        given = np.where(is_open, np.nan, portfolio.obligor_numbers("pd"))
        is_own = needed
    outlook = ratings.with_given_pds(outlook, portfolio, given)
    outlook.today[riskless] = 0
    pds = outlook.chances[:, -1]
    notes = outlook.notes
    if parts.shock is None:  # A stress's PDs say nothing of their span.
        notes += _check_span(portfolio, np.where(is_own, pds, np.nan), horizon)
    filled = ratings.with_pds(portfolio, pds, notes)
    ratings.judge_matrix_pds(filled, (pds == 0) & needed & np.isnan(given) & ~is_government(portfolio))
    return outlook, filled


def _carried_matrix(yearly: Transitions, horizon: float) -> Transitions:
    """The matrix's power over `horizon` years. A fractional one may have negative entries, which become 0."""
    if horizon == 1:
        return yearly
    power = linalg.fractional_matrix_power(np.array([yearly.rows[state] for state in yearly.states]), horizon)
    chances = np.maximum(power.real, 0)
    chances /= chances.sum(axis=1, keepdims=True)
    return replace(yearly, rows=dict(zip(yearly.states, chances, strict=True)))


def _carried_pds(pds: Floats, states: Integers, yearly: Transitions, horizon: float) -> Floats:
    """Yearly `pds` over `horizon` years, of obligors that start in `states` of the matrix (−1 for none of them).

    Each becomes 1 − (1 − PD)^k. With no rating changes k is the horizon. With them it is the k that carries the
    state's own PD to that of the matrix's power, since obligors also default after they have been downgraded.
    """
    if horizon == 1:
        return pds
    matrices = (yearly, _carried_matrix(yearly, horizon))
    before, after = (np.array([matrix.rows[state][-1] for state in yearly.states]) for matrix in matrices)
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = np.log1p(-after) / np.log1p(-before)
    powers = np.where(np.isfinite(powers), powers, horizon)
    return 1 - (1 - pds) ** np.where(states < 0, horizon, powers[states])


def _check_span(portfolio: Portfolio, pds: Floats, horizon: float) -> Notes:
    """Refuse the user's own `pds` (obligors,; NaN for the others) if their ratings show that they are yearly."""
    if horizon == 1 or np.isnan(pds).all():
        return Notes()
    standard = read_assumptions().pd
    labels = obligor_labels(portfolio, "rating", rating_key)
    ratios = pds / np.array([standard.get(rating_key(label), np.nan) for label in labels])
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


def _market(parts: Parts) -> tuple[dict[str, float], Notes]:
    given = {key: figure for key, figure in parts.period.market.items() if figure is not None}
    for key, (low, high) in MARKET_RANGES.items():
        if key in given and not (isinstance(given[key], Real) and low <= given[key] <= high):
            raise InputError(f"{key} is {given[key]!r}. Give a fraction from {low:g} to {high:g}.")
    assumptions = parts.assumptions or read_assumptions()
    market = {**assumptions.market, **given}
    for correlation, volatility in VOLATILITY_OF.items():
        if given.get(correlation) and not market[volatility]:
            raise InputError(f"{correlation} would go unused, since {volatility} is 0. Leave it out.")
    figures = ", ".join(f"{key} {market[key]:g}{' (as given)' if key in given else ''}" for key in MARKET_RANGES)
    owner = "the model by default" if parts.assumptions is None else assumptions.name
    return market, assumptions.notes + Notes(assumptions=(f"The market's figures are those of {owner}: {figures}.",))


def _with_carry(portfolio: Portfolio, as_of: datetime.date | None, horizon: float) -> tuple[Portfolio, Flags]:
    """A copy of the portfolio as it runs until the horizon, and its hedges (positions,) that count as none."""
    portfolio = copy.copy(portfolio)
    portfolio.as_of = as_of
    portfolio.horizon = horizon
    years = years_left(portfolio)
    lapsing = lapsing_hedges(portfolio, years, horizon)
    notes = portfolio.assumption(
        lapsing,
        "Hedges that end within the horizon, and before their bonds, count as none and cost nothing",
        "Give one that will be renewed its later maturity.",
    )
    rolled = (years > 0) & (years < LEAST_COVER * horizon) & ~lapsing
    notes += portfolio.assumption(rolled, "Positions that end within the horizon are taken as rolled over")
    columns = {"expected_return": np.where(lapsing, 0.0, portfolio.numbers("expected_return"))} if lapsing.any() else {}
    seen = portfolio.with_columns(columns, notes)
    seen.doubt(lapsing, "it ends within the horizon")
    doubt_matured(seen)
    return seen, lapsing
