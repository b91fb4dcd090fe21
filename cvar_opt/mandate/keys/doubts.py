"""The rules that keep an answer out of what its inputs cannot vouch for: doubted positions, and the reach."""

from collections.abc import Collection

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.mandate.rules import Holdings, Rule
from cvar_opt.mandate.units import Unit
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

DOUBTED = "positions.buy_doubted"
REACH = "reach"


def doubt_rules(book: Portfolio, doubted: Collection[str]) -> list[Rule]:
    """The positions with these ids are not bought. A short one may still be covered."""
    if not doubted:
        return []
    rows = np.array([label in doubted for label in book.ids])
    return [_bound(DOUBTED, "no position in doubt is bought", book, rows, np.maximum(book.today, 0), is_upper=True)]


def reach_rules(book: Portfolio, pro_rata: Floats, reach: float) -> list[Rule]:
    """No multiple moves further than `reach` from today's, or from `pro_rata` under a cash flow."""
    if reach == np.inf:
        return []
    words = (
        f"no multiple moves by more than {reach:g} from today's, which is as far as the scenarios vouch for "
        f"({flag('trust-scenarios', True)} lifts this)"
    )
    if reach == 0:
        rows = np.ones(len(book), bool)
        return [_bound(REACH, words, book, rows, pro_rata, is_upper=is_upper) for is_upper in (False, True)]
    room = reach * _strides(book)
    least = np.minimum(book.today, pro_rata) - room
    most = np.maximum(book.today, pro_rata) + room
    return [
        _bound(REACH, words, book, ~book.is_cash, least, is_upper=False),
        _bound(REACH, words, book, ~book.is_cash, most, is_upper=True),
    ]


def largest_move(book: Portfolio, pro_rata: Floats, x: Floats) -> float:
    """The least reach that allows the holdings x, which may be infinite bounds."""
    beyond = np.maximum(x - np.maximum(book.today, pro_rata), np.minimum(book.today, pro_rata) - x)
    return float(np.max(beyond / _strides(book), where=~book.is_cash, initial=0.0))


def _strides(book: Portfolio) -> Floats:
    """The change in each x that is a move of 1. Buying protection counts as selling what it covers."""
    is_debt = ~book.is_hedge & ~book.is_cash
    covered = np.bincount(book.obligor_index, book.reference_exposure * is_debt)[book.obligor_index]
    return np.where(book.is_hedge & (covered > 0), covered / book.reference_exposure, 1.0)


def _bound(key: str, words: str, book: Portfolio, rows: Flags, multiples: Floats, *, is_upper: bool) -> Rule:
    members = np.flatnonzero(rows)
    quantity = Holdings(book.ids, members, np.ones(len(members)), Unit.MULTIPLE)
    return Rule(key=key, words=words, quantity=quantity, is_upper=is_upper, limits=multiples[members])
