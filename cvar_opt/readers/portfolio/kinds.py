"""Telling bonds from cash, credit protection and instruments that no credit model here can value."""

import re

import numpy as np

from cvar_opt.common.arrays import Flags
from cvar_opt.common.labels import CURRENCY, header_key, is_missing, label_key, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.readers.portfolio.columns import Column
from cvar_opt.readers.portfolio.names import is_company

_UNSUPPORTED = "derivative"
# The first that fits decides: a credit default swap is a swap, a bond future a future, and a cash bond a bond.
_PATTERNS = {
    "cds": r"cds|credit default swaps?|credit insurance|credit protection|(^|bought |buy |sold |sell )protection",
    _UNSUPPORTED: r"futures?|fut|swaps?|swaptions?|forwards?|fwd|fx|options?|derivatives?|irs|trs|cdx|itraxx|equity"
    r"|equities|warrants?",
    "bond": r"bonds?|notes?|loans?|fixed income|corp|corporates?|debt|debentures?|government|govt|sovereign|treasury"
    r"|bills?|frn|mtn|senior|subordinated|anleihe",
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
_SUSPECT = re.compile(
    rf"\b(cash|money market|mmf|margin|collateral|repo|{_PATTERNS['cds']}|{_PATTERNS[_UNSUPPORTED]})\b"
    rf"|^(({CURRENCY.lower()}|euro|us dollars?)( currency)?|currency)$"
)
_EVERYDAY = re.compile(r"cash|equity|equities|forward|futures?|options?|fx|margin|collateral|protection")
_DESCRIBES = re.compile(r"name|descr|sector|industry|class|type|category|ticker|instrument|security")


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
        flags = " ".join(f'--exclude "{column.label}={cell}"' for cell in refused[:8])
        rows = column.rows[np.isin(cells, refused)]
        # A share that is left from a restructuring can lose only its market value, but a derivative far more.
        are_shares = all(re.search("(?i)^(equit(y|ies)|warrants?)$", cell) for cell in refused)
        problem = (
            f"is not a bond, cash or protection bought on one name. Leave such rows out with {flags}, or take every "
            "row as a bond with --column kind=@none. Protection sold is a cds with a negative exposure"
        )
        column.refuse(rows[0], problem, rows if are_shares else None)
    doubt = f"{column.name}: {listing(map(quoted, unknown))} taken as bonds. Leave out any that are not with --exclude."
    return np.array([kinds[cell] or "" for cell in cells], dtype=object), Notes(warnings=(doubt,) if unknown else ())


def _is_suspect(cell: str) -> bool:
    """One everyday word is no sign in a company's name: Cedar Real Estate Equities Inc, or Alder (FX-FRN)."""
    if not _SUSPECT.search(cell.casefold().replace("_", " ")):
        return False
    text = re.sub(r"fx[ /-](to[ -])?(frn|flt|float|fx)", " ", cell.casefold().replace("_", " "))
    found = [match[0] for match in _SUSPECT.finditer(text)]
    is_name = is_company(text) or bool(re.search(r"equit(y|ies) (?!index|fund|swap)\w", text))
    return bool(found) and not (len(found) == 1 and _EVERYDAY.fullmatch(found[0]) and is_name)


def lookalike_warnings(columns: list[Column], is_bond: Flags) -> Notes:
    """Rows taken as bonds whose name, sector or type reads like cash or a derivative."""
    suspects: dict[int, str] = {}
    for column in columns:
        if {"id", "obligor"} & set(column.fields) or _DESCRIBES.search(column.header.casefold()) or not column.header:
            cells = column.cells
            odd = {cell for cell in set(cells[is_bond]) if _is_suspect(cell)}
            for position in np.flatnonzero(is_bond & [cell in odd for cell in cells]) if odd else ():
                suspects.setdefault(int(position), cells[position])
    if not suspects:
        return Notes()
    own = columns[0]
    rows = [f"row {own.table.row_numbers[own.rows[place]]} ({quoted(suspects[place])})" for place in sorted(suspects)]
    warning = (
        f"{own.table.name}: these look like cash or derivatives but were taken as bonds: {listing(rows, 8)}. "
        "Leave them out with --exclude COLUMN=VALUE, or mark them cash or cds in a kind column."
    )
    return Notes(warnings=(warning,))
