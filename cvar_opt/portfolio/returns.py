"""What each position is expected to earn. `Portfolio.expected_returns` is the way in."""

from typing import TYPE_CHECKING

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.fields import is_negligible

if TYPE_CHECKING:
    from cvar_opt.portfolio.portfolio import Portfolio

_NO_FLOOR = 'or drop the return floor with min_return = "none" in the mandate.'


def expected_returns(book: "Portfolio", expected_losses: Floats | None) -> tuple[Floats | None, Notes]:
    """See `Portfolio.expected_returns`."""
    is_bond = ~(book.is_cash | book.is_hedge)
    net, yields = book.numbers("expected_return"), book.numbers("yield")
    # An assumed spread is for valuing the bond. What it earns stays the user's own figure.
    spread = np.where(book.is_assumed("spread"), np.nan, book.numbers("spread"))
    if np.isnan([net, spread, yields])[:, is_bond if is_bond.any() else book.is_cash].all():
        free = "No bond has a return, so the premiums of the hedges are not counted: protection looks free."
        return None, Notes(warnings=(free,) if book.is_hedge.any() else ())
    is_net = ~np.isnan(net)
    by_spread, notes = _rows_by_spread(book, spread, is_bond & ~is_net)
    gross = np.where(by_spread, spread, yields)
    # Beside spreads, which leave out the riskless rate, the yield of cash would be an unearned advantage.
    cash = np.where(np.isnan(spread) & ~by_spread.any(), yields, spread)
    rates = np.select([is_net, book.is_hedge, book.is_cash], [net, -book.numbers("premium"), cash], gross)
    blank = np.isnan(rates) & ~book.is_cash
    for row in () if is_negligible(blank, book.reference_exposure) else np.flatnonzero(blank)[:1]:
        field = "premium" if book.is_hedge[row] else "spread" if by_spread.any() else "yield"
        raise InputError(
            f"{book.locate(int(row), field)}: no {field} or expected_return is given, though other positions have a "
            f"return. Fill it in, leave the row out with --exclude, {_NO_FLOOR}"
        )
    charged = ~is_net & ~book.is_cash
    sources = {
        "the expected_return given": is_net,
        "spread less expected loss": by_spread,
        "yield less expected loss": is_bond & ~is_net & ~by_spread,
        "expected payout less premium": book.is_hedge & ~is_net,
    }
    parts = [
        f"{source}{'' if rows.all() else f' ({rows.sum():,} of {len(book):,} positions)'}"
        for source, rows in sources.items()
        if rows.any()
    ]
    assumptions = [f"Expected return is {'; '.join(parts)}."]
    if np.isnan(rates).any():
        who = "Cash and the smallest positions earn" if blank.any() else "Cash earns"
        assumptions.append(f"{who} 0, as no return is given for {listing(np.array(book.ids)[np.isnan(rates)])}.")
    if expected_losses is None and charged.any():
        expected_losses = _default_losses(book, charged)
        assumptions.append("The expected loss taken off the return is PD × LGD.")
    losses = 0.0 if expected_losses is None else np.where(charged, expected_losses, 0)
    return np.nan_to_num(rates) * book.reference_exposure - losses, Notes(assumptions=tuple(assumptions)) + notes


def _rows_by_spread(book: "Portfolio", spread: Floats, bonds: Flags) -> tuple[Flags, Notes]:
    """Which of `bonds` earn their spread. A yield includes the riskless rate, so the two are mixed only if need be."""
    by_spread = bonds & ~np.isnan(spread)
    if by_spread.any() and not spread[by_spread].any() and book.has("yield"):
        unused = "Every spread is 0, and spreads count before yields. To use the yields, add --column spread=@none."
        return by_spread, Notes(warnings=(unused,))
    if not by_spread.any() or by_spread[bonds].all():
        return by_spread, Notes()
    lacking = listing(np.array(book.ids)[bonds & ~by_spread])
    if not np.isnan(book.numbers("yield")[bonds]).any():
        return np.zeros(len(book), bool), Notes(assumptions=(f"Yields are used, since {lacking} have no spread.",))
    warning = (
        f"{lacking} earn their yield and the other bonds their spread. A yield includes the riskless rate, so the "
        "optimizer will favour the former. Give every bond a spread, or every bond a yield."
    )
    return by_spread, Notes(warnings=(warning,))


def _default_losses(book: "Portfolio", needed: Flags) -> Floats:
    losses = book.expected_default_losses()
    for row in np.flatnonzero(needed & np.isnan(losses))[:1]:
        field = "lgd" if np.isnan(book.numbers("lgd")[row]) and book.has("pd") else "pd"
        raise InputError(
            f"{book.locate(int(row), field)}: a yield, spread or premium gives a return only after expected loss, "
            "which weighted or tail-only scenarios cannot measure. Give pd and lgd, or an expected_return column, "
            + _NO_FLOOR
        )
    return losses
