"""The figures of the period that a model spans: PDs, the matrix, volatilities and carry.

Yearly figures are carried to the horizon here and nowhere else.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.hazard import pds_over
from cvar_opt.common.horizons import span_words
from cvar_opt.common.journal import assumption, warning
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import MARKET_RANGES, VOLATILITY_OF, Assumptions, read_assumptions
from cvar_opt.market.powers import matrix_power
from cvar_opt.market.transitions import Transitions
from cvar_opt.models import ratings
from cvar_opt.models.columns import assumed_for, can_default, is_government
from cvar_opt.models.migration.short_rate import ShortRate
from cvar_opt.models.parts import Parts
from cvar_opt.models.ratings import Outlook
from cvar_opt.portfolio.fields import STATE_AMOUNTS
from cvar_opt.portfolio.horizon import carried_note, has_own_pd, over_horizon, own_span
from cvar_opt.portfolio.maturities import DAYS_PER_YEAR, doubt_matured, years_left
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import match_rating
from cvar_opt.portfolio.returns import HEDGE_CARRY
from cvar_opt.spelling import flag

# In years. One period has no trades, repayments or new business, and so says little of a longer span.
_LONGEST_HORIZON = 10


@dataclass(frozen=True, eq=False)
class Period:
    """What may happen until the horizon.

    Attributes:
        portfolio: with the period's first day, PDs and carry. Under given thresholds, the copula has yet to give PDs.
        outlook: the chances of each rating; None where only defaults count.
        market: the market's volatilities and correlations by their keys, the volatilities being those over the
            horizon; empty where market values do not count.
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

    @property
    def horizon(self) -> float:
        """In years."""
        return self.portfolio.horizon

    def waits(self, years: Floats) -> Floats:
        """What is left at the period's end of so many `years` from today; 0 if they are over by then."""
        return np.maximum(years - self.horizon, 0)

    def renewed_for(self, maturities: Floats) -> Floats:
        """The years for which bonds that are rolled over go on paying coupons. CreditMetrics counts none in a year."""
        return np.maximum(self.horizon - np.maximum(maturities, 1), 0)


def period_figures(parts: Parts) -> Period:
    """The period's figures, from the user's own or else those of the assumption set."""
    inputs = parts.period
    horizon = _checked_horizon(parts)
    outlook, portfolio = _chances(parts, horizon)
    market, notes = _market(parts, horizon) if parts.valuation.mark_to_market else ({}, Notes())
    has_matrix = inputs.transitions is not None or (outlook is not None and outlook.matrix is not None)
    if horizon != 1 and has_matrix and inputs.pd_horizon in (None, 1) and parts.shock is None:
        # Risk weights need a year's PDs, which those of a matrix's power do not show.
        portfolio = portfolio.with_columns({"yearly_pd": _chances(parts, 1)[1].numbers("pd")}, Notes())
    if parts.valuation.unhedged and portfolio.has(HEDGE_CARRY):
        portfolio = portfolio.with_columns({HEDGE_CARRY: None}, Notes())
    if horizon != 1:
        notes += _horizon_notes(parts, portfolio)
    portfolio, lapsing = _with_carry(portfolio, inputs.as_of or portfolio.as_of)
    rates = parts.valuation.rates
    short_rate = None if rates is None else ShortRate.after(rates.values, horizon)
    return Period(portfolio, outlook, market, short_rate, lapsing, notes)


def pds_by_rating(parts: Parts, period: Period) -> dict[str, float]:
    """Each rating's PD over the period, from the best to the worst; empty if only each obligor's own is known."""
    if (matrix := _own_matrix(parts, period.horizon)) is not None:
        return {state: matrix.rows[state][-1] for state in matrix.states[:-1] if state in matrix.rows}
    assumptions = parts.assumptions
    if assumptions is None or (period.outlook is not None and period.outlook.matrix is None):
        return {}
    pds = pds_over(np.array(list(assumptions.pd.values())), period.horizon)
    if period.outlook is not None:
        yearly = assumptions.transitions
        states = np.array([yearly.states.index(match_rating(notch, yearly.states) or "") for notch in assumptions.pd])
        pds = _with_rating_changes(pds, states, yearly, period.horizon)
    return dict(zip(assumptions.pd, pds, strict=True))


def _chances(parts: Parts, horizon: float) -> tuple[Outlook | None, Portfolio]:
    """The outlook over `horizon` years where ratings count, and the portfolio with the PDs over them."""
    inputs = parts.period
    matrix = _own_matrix(parts, horizon)
    portfolio = parts.portfolio
    if inputs.thresholds is not None:
        if matrix is not None or np.any(portfolio.numbers("pd") > 0):
            raise InputError("thresholds set the PDs, so the portfolio's own would go unused. Give one or the other.")
    elif (assumptions := _for_pds(parts)) is not None:
        portfolio = ratings.with_assumed_pds(portfolio, assumptions)
    # A stress has changed PDs that span the horizon already.
    portfolio = over_horizon(portfolio, horizon, inputs.pd_horizon if parts.shock is None else horizon)
    if _counts_ratings(parts):
        return _rating_outlook(parts, portfolio, matrix)
    if matrix is not None:
        return None, ratings.with_matrix_pds(portfolio, matrix)
    return None, portfolio.with_columns({}, _assumed_pd_notes(portfolio))


def _counts_ratings(parts: Parts) -> bool:
    return parts.valuation.migration or parts.valuation.mark_to_market


def _states_chances(parts: Parts) -> bool:
    """Whether the portfolio's own `probability_` columns count."""
    return _counts_ratings(parts) and bool(ratings.state_fields(parts.portfolio, "probability_"))


def _for_pds(parts: Parts) -> Assumptions | None:
    """The assumption set, unless the user's own matrix or columns take the place of its PDs and matrix."""
    return parts.assumptions if parts.period.transitions is None and not _states_chances(parts) else None


def _checked_horizon(parts: Parts) -> float:
    """In years. It must suit the model, and every figure that cannot be carried to it."""
    inputs = parts.period
    horizon = inputs.horizon or 1.0
    stated = f"{flag('horizon')} is {span_words(horizon)}"
    if horizon > 1 and (parts.valuation.mark_to_market or parts.valuation.rates is not None):
        moving = flag("mark-to-market" if parts.valuation.mark_to_market else "rates")
        raise InputError(
            f"{stated}, and the market's moves under {moving} hold for a year at most. Give 1y or less, as 3m for "
            "three months, or count defaults and rating changes alone."
        )
    if horizon > _LONGEST_HORIZON:
        raise InputError(f"{stated}. Give at most {_LONGEST_HORIZON} years, or write months as 12m.")
    if parts.shock is not None:
        return horizon
    if inputs.thresholds is not None or _states_chances(parts):
        what = "the probability_ columns" if inputs.thresholds is None else "the thresholds"
        if (span := own_span(what, horizon, inputs.pd_horizon)) != horizon:
            raise InputError(
                f"Only PDs and a whole matrix can be carried from {span_words(span)} to {span_words(horizon)}, and "
                f"{what} cannot. Give those of the horizon, or {flag('transitions')} in their place."
            )
    elif inputs.pd_horizon not in (None, 1) and inputs.transitions is None and not has_own_pd(parts.portfolio).any():
        raise InputError(
            f"{flag('pd-horizon')} would go unused, since no PD or matrix is your own and an assumption set is "
            "yearly. Leave it out."
        )
    return horizon


def _own_matrix(parts: Parts, horizon: float) -> Transitions | None:
    """The user's matrix over the horizon, if they have given one."""
    matrix = parts.period.transitions
    if matrix is None:
        return None
    span = own_span(f"the probabilities of {matrix.name}", horizon, parts.period.pd_horizon)
    notes = carried_note(f"The probabilities of {matrix.name}", span, horizon, f"its power {horizon / span:.4g}")
    return matrix_power(matrix, horizon / span, notes)


def _assumed_pd_notes(portfolio: Portfolio) -> Notes:
    """For a model of defaults alone, in which no obligor's rate of default ever changes."""
    horizon = portfolio.horizon
    if not (portfolio.is_assumed("pd") & (portfolio.numbers("pd") > 0)).any():
        return Notes()
    notes = carried_note("The assumed PDs", 1, horizon, f"1 − (1 − PD)^{horizon:.4g}")
    if horizon <= 1:
        return notes
    point = "Over several years, good ratings mostly default after a downgrade, which the assumed PDs leave out."
    return notes + warning(point, detail=f"{flag('migration')} counts it.")


def _horizon_notes(parts: Parts, portfolio: Portfolio) -> Notes:
    """What a horizon other than a year means for this model. `portfolio` has the PDs over it."""
    span = span_words(portfolio.horizon)
    notes = assumption(f"The horizon is {span}, and returns are yearly rates.")
    states_amounts = any(ratings.state_fields(portfolio, prefix) for prefix in STATE_AMOUNTS)
    if states_amounts and parts.valuation.migration and not parts.valuation.mark_to_market:
        notes += assumption(f"The value_ and loss_ columns are taken as those after {span}.")
    if portfolio.horizon > 1 and parts.dependence.sector_variance is not None:
        point = (
            "CreditRisk+ lets an obligor default more than once, which overstates the tail where PDs are high. Over "
            f"{span} they reach {np.nanmax(portfolio.numbers('pd'), initial=0):.1%}."
        )
        notes += warning(point, detail="A copula counts each default once.")
    return notes


def _rating_outlook(parts: Parts, portfolio: Portfolio, matrix: Transitions | None) -> tuple[Outlook, Portfolio]:
    """Every obligor's outlook, and the portfolio with the PDs that it gives. Both arguments span the horizon."""
    horizon = portfolio.horizon
    riskless = is_government(parts.portfolio) & (parts.valuation.mark_to_market or parts.assumptions is not None)
    needed = can_default(parts.portfolio) & ~riskless
    is_open = ratings.lacks_pd(parts.portfolio)
    given = portfolio.obligor_numbers("pd")
    if (assumptions := _for_pds(parts)) is not None:
        yearly = assumptions.transitions
        rows = needed[portfolio.obligor_index] & portfolio.has_credit
        span = "" if horizon == 1 else f", carried with its PDs from one year to {span_words(horizon)}"
        followed = assumed_for(portfolio, rows, f"Rating changes follow {yearly.name}{span}")
        portfolio = portfolio.with_columns({}, followed)
        outlook = ratings.find_outlook(portfolio, matrix_power(yearly, horizon), needed)
        if parts.portfolio.horizon == 1:
            given = np.where(is_open, _with_rating_changes(given, outlook.today, yearly, horizon), given)
    else:
        outlook = ratings.find_outlook(portfolio, matrix, needed)
        given = np.where(is_open, np.nan, given)
    outlook = ratings.with_given_pds(outlook, portfolio, given)
    outlook.today[riskless] = 0
    pds = outlook.chances[:, -1]
    filled = ratings.with_pds(portfolio, pds, outlook.notes)
    ratings.judge_matrix_pds(filled, (pds == 0) & needed & np.isnan(given) & ~is_government(portfolio))
    return outlook, filled


def _with_rating_changes(pds: Floats, states: Integers, yearly: Transitions, horizon: float) -> Floats:
    """`pds` over the horizon at a constant rate of default, once obligors can also default after a rating change.

    The rate of each is scaled as the matrix's power scales that of its state among `states` (−1 for none of them).
    """
    matrices = (yearly, matrix_power(yearly, horizon))
    before, after = (np.array([matrix.rows[state][-1] for state in yearly.states[:-1]]) for matrix in matrices)
    scales = np.log1p(-after) / np.log1p(-before) / horizon
    # The last serves both default and −1.
    return pds_over(pds, np.append(scales, 1.0)[states])


def _market(parts: Parts, horizon: float) -> tuple[dict[str, float], Notes]:
    """The market's figures. Moves are independent over time, so a volatility grows as the root of the horizon."""
    given = {key: figure for key, figure in parts.period.market.items() if figure is not None}
    for key, figure in given.items():
        low, high = MARKET_RANGES[key]
        if not (isinstance(figure, Real) and low <= figure <= high):
            raise InputError(f"{key} is {figure!r}. Give a fraction from {low:g} to {high:g}.")
    assumptions = parts.assumptions or read_assumptions()
    yearly = {**assumptions.market, **given}
    for correlation, volatility in VOLATILITY_OF.items():
        if given.get(correlation) and not yearly[volatility]:
            raise InputError(f"{correlation} would go unused, since {volatility} is 0. Leave it out.")
    if "currency_volatility" in given and not parts.valuation.unhedged:
        raise InputError(f"currency_volatility would go unused, since currencies are hedged. Add {flag('unhedged')}.")
    shown = [key for key in MARKET_RANGES if key != "currency_volatility" or parts.valuation.unhedged]
    figures = ", ".join(f"{key} {yearly[key]:g}{' (as given)' if key in given else ''}" for key in shown)
    owner = "the model by default" if parts.assumptions is None else assumptions.name
    scaled = "" if horizon == 1 else f" The volatilities are yearly, and are multiplied by {horizon**0.5:.3g}."
    said = f"The market's figures are those of {owner}: {figures}.{scaled}"
    market = yearly | {key: yearly[key] * horizon**0.5 for key in MARKET_RANGES if key.endswith("_volatility")}
    return market, assumptions.notes + assumption(said)


def _with_carry(portfolio: Portfolio, as_of: datetime.date | None) -> tuple[Portfolio, Flags]:
    """A copy of the portfolio as it runs until the horizon, and its hedges (positions,) that count as none."""
    portfolio = portfolio.with_table(portfolio.table)
    portfolio.as_of = as_of
    years = years_left(portfolio)
    lapsing = portfolio.cover == 0
    notes = portfolio.assumption(lapsing, "Hedges that have expired count as none and cost nothing")
    rolled = (years > 0) & (years < portfolio.horizon - 1 / DAYS_PER_YEAR) & (portfolio.cover == 1)
    notes += portfolio.assumption(rolled, "Positions that end within the horizon are taken as rolled over")
    columns = {"expected_return": np.where(lapsing, 0.0, portfolio.numbers("expected_return"))} if lapsing.any() else {}
    seen = portfolio.with_columns(columns, notes)
    seen.doubt(lapsing, "it has expired")
    doubt_matured(seen)
    return seen, lapsing
