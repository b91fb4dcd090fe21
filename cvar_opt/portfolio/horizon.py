"""A portfolio's PDs, carried from the span that they cover to the horizon."""

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.hazard import pds_over
from cvar_opt.common.horizons import span_words
from cvar_opt.common.journal import assumption
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag


def own_span(what: str, horizon: float, pd_horizon: float | None) -> float:
    """The years that the user's own figures cover, which only they can say. `what` is as "the portfolio's PDs"."""
    if pd_horizon is None and horizon != 1:
        same = f"{12 * horizon:g}m" if horizon < 1 else f"{horizon:g}y"
        raise InputError(
            f"The horizon is {span_words(horizon)}, and nothing says what span {what} cover. Give "
            f"{flag('pd-horizon', '1y')} if they are yearly, or {flag('pd-horizon', same)} if they cover the horizon."
        )
    return pd_horizon or 1.0


def carried_note(what: str, span: float, horizon: float, rule: str) -> Notes:
    """The assumption that `what` is carried from `span` years to the horizon by a `rule`, if the two differ."""
    said = f"{what} are carried from {span_words(span)} to {span_words(horizon)}, as {rule}."
    return assumption(said) if span != horizon else Notes()


def has_own_pd(portfolio: Portfolio) -> Flags:
    """The positions (positions,) with a PD of the user's whose span matters, as that of 0 or 1 does not."""
    pds = portfolio.numbers("pd")
    return portfolio.of_same_obligor(portfolio.has_credit & ~portfolio.is_assumed("pd") & (pds > 0) & (pds < 1))


def for_scenarios(portfolio: Portfolio, horizon: float | None, pd_horizon: float | None) -> Portfolio:
    """`over_horizon` for imported scenarios. Where their span is unknown, the portfolio's PDs are taken to share it."""
    if horizon is not None:
        return over_horizon(portfolio, horizon, pd_horizon)
    if pd_horizon is not None:
        raise InputError(
            f"{flag('pd-horizon')} would go unused, since nothing says what span the scenarios cover. Give that as "
            f"{flag('horizon')}."
        )
    return portfolio


def over_horizon(portfolio: Portfolio, horizon: float, pd_horizon: float | None) -> Portfolio:
    """A copy whose PDs span `horizon` years. The user's own cover `pd_horizon` years, and assumed ones a year.

    A portfolio that has been carried to another horizon before knows the span of both.
    """
    is_own = has_own_pd(portfolio)
    span = portfolio.horizon
    if span == 1 and is_own.any():
        span = own_span("the portfolio's PDs", horizon, pd_horizon)
    table = portfolio.table
    notes = Notes()
    pds = portfolio.numbers("pd")
    powers = horizon / np.where(is_own, span, portfolio.horizon)
    if portfolio.has("pd") and (powers != 1).any():
        table = table.assign(pd=pds_over(pds, powers))
    if is_own.any():
        notes = carried_note("The portfolio's PDs", span, horizon, f"1 − (1 − PD)^{horizon / span:.4g}")
    carried = portfolio.with_table(table, notes)
    carried.horizon = horizon
    return carried
