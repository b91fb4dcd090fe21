"""What a mandate says of credit protection alone: it is measured against the debt that it covers."""

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.shares import NEGLIGIBLE
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.rules import ExcessCover, Rule
from cvar_opt.mandate.units import Unit
from cvar_opt.portfolio.portfolio import Portfolio


def strides(book: Portfolio) -> Floats:
    """The change in each x that is a move of 1. Buying protection counts as selling what it covers."""
    covered = np.bincount(book.obligor_index, np.where(book.is_debt, book.reference_exposure, 0))[book.obligor_index]
    return np.where(book.is_hedge & (covered > 0), covered / book.reference_exposure, 1.0)


def is_within_debt(setting: float | str | None, book: Portfolio) -> Flags:
    """The positions of the obligors whose protection this `max_cover` keeps from exceeding their debt."""
    cover = 1.0 if setting is None else setting
    if isinstance(cover, str) or cover > 1:
        return np.zeros(len(book), bool)
    excess = np.where(book.is_hedge, book.exposure, 0) - cover * np.where(book.is_debt, book.exposure, 0)
    return (np.bincount(book.obligor_index, excess) <= 0)[book.obligor_index]


def cover_rules(setting: float | str | None, frozen: Flags, columns: Columns) -> list[Rule]:
    """The rule of `max_cover`, if the book has protection and the key is not "none"."""
    book = columns.portfolio
    if not book.protection.any():
        return []
    columns.assume("Hedges stay outside the budget, weights and averages. Their premiums count in the return.")
    if isinstance(setting, str):
        return []
    cover = 1.0 if setting is None else setting
    hedged = np.unique(book.obligor_index[book.is_hedge])
    members = np.flatnonzero(book.of_same_obligor(book.is_hedge) & book.has_credit)
    quantity = ExcessCover(
        "the protection beyond the cap on",
        [book.obligors[obligor] for obligor in hedged],
        members,
        np.searchsorted(hedged, book.obligor_index[members]),
        np.where(book.is_hedge, 1.0, -cover) * book.reference_exposure,
        Unit.MONEY,
    )
    # What frozen protection or a short bond exceeds today may stay, or the cap would force a purchase of the bond.
    # A cap that the user never stated forces no trade at all.
    staying = book.today if setting is None else np.where(book.is_hedge & ~frozen, 0, book.today)
    allowed = np.maximum(quantity.measure(staying), 0)
    rounding = NEGLIGIBLE * quantity.size(allowed)
    if setting is None:
        is_over = allowed > rounding
        point = "Protection beyond today's exposure may stay but not grow, unless max_cover is stated"
    else:
        is_over = quantity.measure(book.today) > allowed + rounding
        point = "Today's protection is above max_cover, which takes selling it or buying the bonds"
    columns.assume(point, map(quantity.label, np.flatnonzero(is_over).tolist()))
    words = (
        f"protection on an obligor is at most {'' if cover == 1 else Unit.MULTIPLE.show(cover) + ' '}its new exposure"
    )
    return [Rule(key="positions.max_cover", words=words, quantity=quantity, is_upper=True, limits=allowed)]
