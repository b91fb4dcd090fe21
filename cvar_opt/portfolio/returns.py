"""What each position is expected to earn. `Portfolio.expected_returns` is the way in."""

from typing import Any

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.journal import assumption, warning
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import YIELD_SLACK, is_negligible
from cvar_opt.portfolio.hedges import cover
from cvar_opt.portfolio.positions import Positions
from cvar_opt.spelling import flag

# The column of what a hedge into the base currency adds to a yield: that currency's rate less the position's own.
HEDGE_CARRY = "hedge_carry"


def hedged_yields(book: Positions) -> Floats:
    """Each position's yield in the base currency, (positions,); NaN where it has none."""
    return book.numbers("yield") + np.nan_to_num(book.numbers(HEDGE_CARRY))


def expected_returns(
    book: Positions, expected_losses: Floats | None, by_pd: Floats, assumptions: Any
) -> tuple[Floats | None, Notes]:
    """See `Portfolio.expected_returns`. With no `expected_losses`, those `by_pd` serve."""
    net = book.numbers("expected_return")
    yields = hedged_yields(book)
    spread = np.where(_is_by_rating(book) | book.names_seller, np.nan, book.numbers("spread"))
    if np.isnan([net, spread, yields])[:, book.is_debt if book.is_debt.any() else book.in_budget].all():
        return None, _free_protection(book)
    is_net = ~np.isnan(net)
    is_gross = (book.carry == "yield") & ~is_net & ~book.names_seller
    pays_premium = (book.carry == "premium") & ~is_net
    in_spreads, notes = _earn_spreads(book, spread, is_gross & book.has_credit)
    # Beside spreads, which leave out the riskless rate, the yield of cash would be an unearned advantage.
    earned = spread if in_spreads else np.where(np.isnan(yields) & ~book.has_credit, spread, yields)
    rates = np.select([is_net, is_gross, pays_premium], [net, earned, -book.numbers("premium") * cover(book)], 0.0)
    field = "spread" if in_spreads else "yield"
    blank = np.isnan(rates) & book.has_credit
    if blank.any() and not is_negligible(blank, book.reference_exposure):
        _refuse_blank(book, int(np.argmax(blank)), field)
    sources = {
        "the expected_return given": is_net,
        f"{field} less expected loss": is_gross & book.has_credit,
        "expected payout less premium": pays_premium,
    }
    parts = [
        f"{source}{'' if rows.all() else f' ({rows.sum():,} of {len(book):,} positions)'}"
        for source, rows in sources.items()
        if rows.any()
    ]
    notes = assumption(f"Expected return is {'; '.join(parts)}.") + notes
    who = "Cash and the smallest positions earn" if blank.any() else "Cash earns"
    notes += book.assumption(np.isnan(rates), f"{who} 0, as no return is given")
    charged = (is_gross | pays_premium) & book.has_credit
    if expected_losses is None and charged.any():
        _refuse_unknown_losses(book, charged & np.isnan(by_pd))
        expected_losses = by_pd
        notes += assumption("The expected loss taken off the return is PD × LGD.")
    losses = 0.0 if expected_losses is None else np.where(charged, expected_losses, 0) * book.yearly_share
    amounts = np.nan_to_num(rates) * book.reference_exposure - losses
    if not in_spreads:
        notes += _unhedged_yields(book, is_gross & book.is_debt)
    # A loan's margin is agreed, and no market has priced it: it may well earn less than its expected loss.
    is_agreed = book.is_loan & np.isnan(book.numbers("price"))
    bounded = is_gross & book.is_debt & book.is_assumed("pd") & ~blank & ~is_agreed
    if assumptions is None or not bounded.any():
        return amounts, notes
    held, bound_notes = _within_bounds(book, amounts, earned, bounded, assumptions.market["most_premium"])
    return held, notes + bound_notes


def _within_bounds(
    book: Positions, amounts: Floats, earned: Floats, rows: Flags, most_premium: float
) -> tuple[Floats, Notes]:
    """The returns `amounts`, money at x = 1, with those of `rows` kept within their `_bounds`."""
    least, most = np.array(_bounds(book, earned, rows, most_premium)) * book.reference_exposure
    held = np.where(rows, np.clip(amounts, least, most), amounts)
    is_moved = ~np.isclose(held, amounts, rtol=1e-9, atol=0)
    rule = "Where the PD is assumed, the return is"
    lowered = f"{rule} at most the yield, and {100 * most_premium:g}% above the risk-free rate. This lowers that of"
    raised = f"{rule} at least the risk-free rate, or the yield if that is less. This raises that of"
    notes = book.assumption(is_moved & (held < amounts), lowered)
    return held, notes + book.assumption(is_moved & (held > amounts), raised)


def _bounds(book: Positions, earned: Floats, rows: Flags, most_premium: float) -> tuple[Floats, Floats]:
    """The least and the most yearly return (positions,) of `rows`, which are paid the yields or spreads `earned`.

    A rating's average PD cannot tell what one distressed bond will pay, but the market has priced it to earn a premium.
    """
    risk_free = earned - book.numbers("spread")
    is_known = ~_is_by_rating(book) & ~np.isnan(risk_free)
    # Over the usual spreads of their ratings, the yields show the rate well enough to bound a return from above.
    shown = risk_free[rows & ~np.isnan(risk_free)]
    risk_free = np.where(is_known, risk_free, np.median(shown) if shown.size else np.nan)
    most = np.fmin(risk_free + most_premium, earned)
    return np.where(is_known, np.minimum(risk_free, most), -np.inf), most


def _is_by_rating(book: Positions) -> Flags:
    """A spread that is assumed by rating is for valuing the bond. What it earns stays the user's own figure."""
    return book.is_assumed("spread") & ~book.is_assumed("spread_from_yield")


def _unhedged_yields(book: Positions, bonds: Flags) -> Notes:
    codes = sorted(set(book.labels("currency")[bonds]) - {""})
    if len(codes) < 2 or book.is_assumed(HEDGE_CARRY).any():
        return Notes()
    point = "Yields in these currencies are compared as they stand, without the cost of hedging them"
    remedy = f"Give the government yield of each, as in {flag('risk-free', dict.fromkeys(codes, 'RATE'))}."
    return warning(point, codes, detail=remedy)


def _no_floor() -> str:
    return f"or drop the return floor with {flag('min-return', 'none')}."


def _free_protection(book: Positions) -> Notes:
    """With no return on the bonds there is no floor on the return, and so nothing to weigh a hedge's cost against."""
    pays_premium = book.carry == "premium"
    costs = np.nan_to_num(book.numbers("premium")) != 0
    costs |= np.nan_to_num(book.numbers("expected_return")) != 0
    problem = (
        "this hedge has a cost, but no bond has a return to weigh it against, so protection would look free. Give the "
        f"bonds a yield, spread or expected_return, {_no_floor()}"
    )
    book.refuse(pays_premium & costs, "premium", problem)
    if not pays_premium.any():
        return Notes()
    return warning("No return or premium is given, so the cost of protection is left out.")


def _earn_spreads(book: Positions, spread: Floats, bonds: Flags) -> tuple[bool, Notes]:
    """Whether `bonds` earn their spreads or else their yields, which include the riskless rate. The two never mix."""
    yields = book.numbers("yield")
    is_stated = bonds & ~np.isnan(spread) & ~book.is_assumed("spread")
    has_yield = bonds & ~np.isnan(yields)
    if not is_stated.any():
        return False, Notes()
    if has_yield.any() and not spread[is_stated].any():
        return False, assumption("Yields are used, since every spread is 0.")
    if not has_yield[bonds].all():
        return True, Notes()
    has_spread = is_stated & (spread != 0)
    is_placeholder = (spread == 0) & (yields > np.median((yields - spread)[has_spread]) + YIELD_SLACK)
    lacking = bonds & (~is_stated | is_placeholder)
    return not lacking.any(), book.assumption(lacking, "Yields are used, since these bonds have no spread")


def _refuse_blank(book: Positions, row: int, field: str) -> None:
    if book.carry[row] == "premium":
        field = "premium"
    elif not np.isnan(book.numbers("yield")[row]):
        raise InputError(
            f"{book.locate(row, field)}: this bond has only a yield, which includes the riskless rate, and others have "
            f"only a spread, which does not. Give that rate, as {flag('risk-free', 0.04)}, {_no_floor()}"
        )
    raise InputError(
        f"{book.locate(row, field)}: no {field} or expected_return is given, though other positions have a return. "
        f"Fill it in, leave the row out with {flag('exclude', {'id': book.ids[row]})}, {_no_floor()}"
    )


def _refuse_unknown_losses(book: Positions, unknown: Flags) -> None:
    lacks_lgd = np.isnan(book.numbers("lgd")[np.argmax(unknown)])
    problem = (
        "a yield, spread or premium gives a return only after expected loss, which weighted or tail-only scenarios "
        f"cannot measure. Give pd and lgd, or an expected_return column, {_no_floor()}"
    )
    book.refuse(unknown, "lgd" if lacks_lgd and book.has("pd") else "pd", problem)
