"""The rules that keep an answer out of what its inputs cannot vouch for: doubted positions, and the reach."""

from collections.abc import Collection

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.mandate.keys.protection import strides
from cvar_opt.mandate.rules import Rule, multiples_rules
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

DOUBTED = "positions.buy_doubted"
REACH = "reach"


def doubt_rules(book: Portfolio, doubted: Collection[str]) -> list[Rule]:
    """The positions with these ids are not bought. A short one may still be covered."""
    if not doubted:
        return []
    rows = np.array([label in doubted for label in book.ids])
    words = "no position in doubt is bought"
    return multiples_rules(DOUBTED, words, book.ids, rows, most=np.maximum(book.today, 0))


def reach_rules(book: Portfolio, pro_rata: Floats, reach: float) -> list[Rule]:
    """No multiple moves further than `reach` from today's, or from `pro_rata` under a cash flow."""
    if reach == np.inf:
        return []
    words = (
        f"no multiple moves by more than {reach:g} from today's, which is as far as the scenarios vouch for "
        f"({flag('trust-scenarios', True)} lifts this)"
    )
    if reach == 0:
        return multiples_rules(REACH, words, book.ids, np.ones(len(book), bool), pro_rata, pro_rata)
    room = reach * strides(book)
    least = np.minimum(book.today, pro_rata) - room
    most = np.maximum(book.today, pro_rata) + room
    return multiples_rules(REACH, words, book.ids, book.is_dealt, least, most)


def largest_move(book: Portfolio, pro_rata: Floats, x: Floats) -> float:
    """The least reach that allows the holdings x, which may be infinite bounds."""
    beyond = np.maximum(x - np.maximum(book.today, pro_rata), np.minimum(book.today, pro_rata) - x)
    return float(np.max(beyond / strides(book), where=book.is_dealt, initial=0.0))
