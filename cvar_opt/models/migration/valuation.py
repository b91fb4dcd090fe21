"""Each position's loss in each rating at the horizon, where interest rates do not move."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.market.assumptions import Assumptions
from cvar_opt.market.curves import Curves
from cvar_opt.market.transitions import AGENCY_SCALE
from cvar_opt.models.columns import assumed_for
from cvar_opt.models.migration.bonds import Discounting, horizon_flows, is_on_margin, unvalued_hedge_note
from cvar_opt.models.ratings import Outlook, state_fields
from cvar_opt.portfolio.maturities import checked_years
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag


def assumed_curves(portfolio: Portfolio, assumptions: Assumptions, rows: Flags) -> Curves:
    """The set's flat spreads by rating, with a note that they serve the positions in `rows`."""
    points = {rating: (np.zeros(1), np.array([spread])) for rating, spread in assumptions.spread.items()}
    notes = assumed_for(portfolio, rows, f"Spreads by rating are those of {assumptions.name}")
    return Curves(assumptions.name, points, True, {}, assumptions.notes + notes, are_assumed=True)


def state_losses(portfolio: Portfolio, outlook: Outlook, discounting: Discounting | None) -> tuple[Floats, Notes]:
    """Money lost at x = 1, shape (states, positions): from `loss_` or `value_` columns, or else from the curves."""
    portfolio.refuse(is_call(portfolio), "strike", f"a call is valued on moving interest rates. Give {flag('rates')}.")
    losses, stated = stated_losses(portfolio, outlook)
    notes = Notes()
    rest = ~stated & portfolio.has_credit
    maturities = checked_years(portfolio, "maturity", rest) if discounting else np.full(len(rest), np.nan)
    valued = maturities > 0
    problem = (
        f"its worth by rating is not known. Give its maturity and coupon with {flag('curves')}, or a value_<rating> or "
        "loss_<rating> column for each rating."
    )
    portfolio.refuse(rest & np.isnan(maturities) & portfolio.is_debt & ~portfolio.names_seller, "maturity", problem)
    if discounting is not None:
        if np.isnan(maturities).all():
            raise InputError(
                f"{flag('curves')} would go unused, since the portfolio states its own values. Leave it out."
            )
        today = states_today(portfolio, outlook, valued)
        flows = horizon_flows(portfolio, valued, maturities, today, discounting)
        worth = np.array([np.bincount(flows.positions, state, len(portfolio)) for state in flows.worth])
        unchanged = worth[today, np.arange(len(portfolio))]
        recovered = 1 - required_lgd(portfolio, valued)
        falls = (unchanged - np.vstack([worth, recovered])) * portfolio.claim
        loans = valued & is_on_margin(portfolio, discounting.period)
        # The curves are those of unsecured debt, on which a well secured loan would lose more than by its default.
        in_default = portfolio.loss_given(1 - recovered)
        falls[:, loans] = np.minimum(falls, in_default)[:, loans]
        falls[-1, loans] = in_default[loans]
        losses[:, valued] = falls[:, valued]
        basis = "A bond's loss is its worth at the horizon in today's rating, less that in the new one or its recovery."
        on_margin = (
            f"{loans.sum():,} loans have no coupon. Each loses on a downgrade what a par bond of its maturity and "
            "margin does, and at most its loss in default, which is its exposure times its LGD."
        )
        cases = {basis: valued & portfolio.is_debt & ~loans, on_margin: loans}
        bases = tuple(text for text, rows in cases.items() if rows.any())
        notes += discounting.curves.notes + Notes(assumptions=bases) + flows.notes
    # A hedge pays its LGD, and a bond that has matured has no rating left to lose.
    plain = rest & ~(portfolio.is_debt & valued)
    losses[-1, plain] = portfolio.loss_given(required_lgd(portfolio, plain))[plain]
    return losses, notes + unvalued_hedge_note(portfolio, rest & ~valued)


def is_call(portfolio: Portfolio) -> Flags:
    """Positions with both a `strike` and an `expiry`."""
    return (portfolio.labels("strike") != "") & (portfolio.labels("expiry") != "") & portfolio.is_debt


def required_lgd(portfolio: Portfolio, rows: Flags) -> Floats:
    """The mean loss given default (positions,), which `rows` must have; 0 where blank."""
    return portfolio.require("lgd", f"Its loss in default needs an lgd or recovery column, or {flag('lgd')}.", rows)


def states_today(portfolio: Portfolio, outlook: Outlook, rows: Flags) -> Integers:
    """Each position's state today (positions,), from which the losses of `rows` are measured; 0 for the others."""
    today = outlook.today[portfolio.obligor_index]
    problem = (
        f"losses are measured from the value at today's rating, so give one of {listing(outlook.states[:-1], 12)}, "
        f"or leave the position out with {flag('exclude')}."
    )
    portfolio.refuse(rows & ((today < 0) | (today == len(outlook.states) - 1)), "rating", problem)
    return np.where(rows, today, 0)


def stated_losses(portfolio: Portfolio, outlook: Outlook) -> tuple[Floats, Flags]:
    """The losses (states, positions) that `loss_` or `value_` columns state, and which positions have them."""
    lgd = portfolio.numbers("lgd")
    has_lgd = ~np.isnan(lgd)
    losses, has_losses = _stated(portfolio, outlook.states, "loss_", has_lgd)
    values, has_values = _stated(portfolio, outlook.states, "value_", has_lgd)
    both = "it has both loss_ and value_ figures. Keep one set."
    portfolio.refuse(has_losses & has_values, f"value_{outlook.states[0]}", both)
    today = states_today(portfolio, outlook, has_values)
    losses = np.where(has_values, values[today, np.arange(len(portfolio))] - values, losses)
    stated = has_losses | has_values
    losses[-1] = np.where(has_lgd, portfolio.loss_given(lgd), losses[-1])
    return np.where(stated, losses, 0.0), stated


def _stated(portfolio: Portfolio, states: tuple[str, ...], prefix: str, has_lgd: Flags) -> tuple[Floats, Flags]:
    fields = state_fields(portfolio, prefix)
    for key, field in fields.items():
        if key in AGENCY_SCALE[:-1] and key not in states:
            raise InputError(f"The column {field} is for none of the end states, {listing(states, 12)}. Remove it.")
    names = [fields.get(state, prefix + state) for state in states[:-1]]
    names.append(fields.get(states[-1], fields.get(AGENCY_SCALE[-1], prefix + states[-1])))
    cells = np.array([portfolio.numbers(name) for name in names])
    given = ~np.isnan(cells).all(axis=0) & portfolio.has_credit
    for name, state in zip(names[:-1], cells[:-1], strict=True):
        portfolio.refuse(given & np.isnan(state), name, "this rating has no figure, though others do. Fill it in.")
    unknown = given & np.isnan(cells[-1]) & ~has_lgd
    portfolio.refuse(unknown, names[-1], "nothing gives the loss in default. Fill this in, or give an lgd.")
    return cells, given
