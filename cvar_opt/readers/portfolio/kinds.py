"""Telling bonds from cash, credit protection and instruments that no credit model here can value."""

import re

import numpy as np

from cvar_opt.common.labels import CURRENCY, header_key, is_missing, label_key, quoted
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.spelling import flag

_UNSUPPORTED = "derivative"
# The first that fits decides: a credit default swap is a swap, a bond future a future, and a cash bond a bond.
_PATTERNS = {
    "cds": r"cds|credit default swaps?|credit insurance|credit protection|(^|bought |buy |sold |sell )protection",
    _UNSUPPORTED: r"futures?|fut|swaps?|swaptions?|forwards?|fwd|fx|options?|derivatives?|irs|trs|cdx|itraxx|equity"
    r"|equities|warrants?|etfs?|(common|ordinary) (stocks?|shares?)|^(stocks?|shares?)$",
    "bond": r"bonds?|notes?|loans?|fixed income|corp|corporates?|debt|debentures?|government|govt|sovereign|treasury"
    r"|bills?|frn|mtn|senior|subordinated|anleihe|revolvers?|revolving|rcf|overdrafts?|guarantees?|facility"
    r"|facilities|mortgages?|leases?",
}
_KINDS = {kind: re.compile(rf"\b({pattern})\b") for kind, pattern in _PATTERNS.items()}
# Cash is riskless, so every word must say so: "Local Currency" and "Cash CLO" are credit.
_CASH_WORDS = r"cash|money market|mmf|margins?|currency|kasse"
_CASH = re.compile(
    rf"(?=.*\b({_CASH_WORDS})\b)(({_CASH_WORDS}|and|or|other|net|foreign|equivalents?|equiv|collateral|balances?"
    rf"|accounts?|funds?|deposits?|derivatives|variation|initial|{CURRENCY.lower()})( |$))+"
)
# A positive amount is protection bought on one name, which these are not.
_OTHER_CDS = re.compile(r"\b(sold|sell|seller|short|written|index|cdx|itraxx|tranche|options?|swaptions?)\b")


def kind_of(text: str) -> str | None:
    """One of "bond", "cash", "cds" and "derivative", or None for words that say nothing of it."""
    if text == "CDs":  # Certificates of deposit.
        return None
    words = " ".join(re.findall(r"[^\W_]+", label_key(text)))
    if _CASH.fullmatch(words):
        return "cash"
    kind = next((kind for kind, pattern in _KINDS.items() if pattern.search(words)), None)
    return _UNSUPPORTED if kind == "cds" and _OTHER_CDS.search(words) else kind


def read_kinds(column: Column) -> tuple[np.ndarray, Notes]:
    """Each position's kind from a column of instrument types, "" where that is blank."""
    cells = column.cells
    kinds = {cell: "" if is_missing(cell) else kind_of(cell) for cell in dict.fromkeys(cells)}
    unknown = [cell for cell, kind in kinds.items() if kind is None]
    refused = [cell for cell, kind in kinds.items() if kind == _UNSUPPORTED]
    if header_key(column.header) == "kind":
        refused += unknown
    if refused:
        leave_out = flag("exclude", {column.label: refused})
        rows = column.rows[np.isin(cells, refused)]
        # A share that is left from a restructuring can lose only its market value, but a derivative far more.
        are_shares = all(re.search("(?i)^(equit(y|ies)|warrants?|.*(stock|share|etf)s?)$", cell) for cell in refused)
        problem = (
            f"is not a bond, cash or protection bought on one name. Leave such rows out with {leave_out}, or take "
            f"every row as a bond with {flag('column', {'kind': '@none'})}. Protection sold is a cds with a negative "
            "exposure"
        )
        column.refuse(rows[0], problem, rows if are_shares else None)
    taken = Note(f"{column.name}: taken as bonds", Kind.INPUT, items=map(quoted, unknown))
    return np.array([kinds[cell] or "" for cell in cells], dtype=object), Notes(assumptions=(taken,) if unknown else ())
