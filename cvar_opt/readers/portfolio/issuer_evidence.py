"""Which columns tell of a position's issuer, and what they say."""

import re
from collections import Counter

import numpy as np

from cvar_opt.common.labels import ERROR_CELL, is_missing, spaced
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.field_values import Fields
from cvar_opt.readers.portfolio.headers import READABLE, ROW_NUMBERS, rank
from cvar_opt.readers.portfolio.names import is_company, is_cusip, is_generic, issuer_code, issuer_name, words
from cvar_opt.readers.portfolio.obligors import one_spelling
from cvar_opt.spelling import flag

_FILLER = "(name|nm|nom|no|nr|num|number|nummer|id|code|ref|reference|key|long|short|full|legal|of|the|de|l|ultimate)*"
_ISSUER = re.compile(
    rf"{_FILLER}(issuer|issuing(entity|co)|obligor|borrower|debtor|emittent(e|en)?|emetteur|emisor|schuldner"
    rf"|kreditnehmer|portfolioco|lei)(lei|ticker)?{_FILLER}"
)
# Each of these may also be the owner of the account, or the dealer.
_CLIENT = re.compile(rf"{_FILLER}(client|customer|cust|kunden?|cif|counterparty|cpty|parent|entity){_FILLER}")
# Firms that have another part in a position than that of its debtor.
_OTHER_ROLE = re.compile(
    r"fund|portfolio|account|manager|advis|custod|broker|dealer|agent|trustee|servic|seller|guarant|lender|branch"
    r"|exchange|source|counterparty|cpty|client|customer|parent|entity|group",
    re.IGNORECASE,
)
_LAST_NUMBER = re.compile(r" (\d+)$")
_YEAR = re.compile(r"20[2-9]\d")
_SAMPLE = 50


def _kept_headers(fields: Fields) -> list[str]:
    """The columns that hold no field. One that would be the obligor's is among them only at the user's wish."""
    return [header for header in fields.values if header not in READABLE and rank(header, "obligor") is None]


def _cells(fields: Fields, header: str) -> np.ndarray:
    cells = fields.labels(header)
    blanks = {cell for cell in set(cells) if is_missing(cell) or ERROR_CELL.fullmatch(cell)}
    return np.array(["" if cell in blanks else cell for cell in cells], dtype=object)


def parties(fields: Fields) -> tuple[np.ndarray, str] | None:
    """The cells and header of a column such as NAME_ISSUER or Client No, which is the obligor's in all but name."""
    names = len(set(fields.labels("name")))
    # There are few owners and dealers for many bonds, but about as many clients as clients' names.
    for pattern, fewest in ((_ISSUER, 1), (_CLIENT, max(2, names / 2))):
        fitting = [header for header in _kept_headers(fields) if pattern.fullmatch("".join(words(spaced(header))))]
        # A client's number tells namesakes apart.
        for header in sorted(fitting, key=lambda header: header == fields.headers.get("name")):
            cells = one_spelling(_cells(fields, header))[0]
            if len(set(cells) - {""}) >= fewest:
                return cells, header
    return None


def issuer_names(fields: Fields) -> np.ndarray:
    """Each position's name without what tells it from its issuer's other bonds; "" where it names no issuer."""
    if "name" in fields.headers:
        names = _cells(fields, "name")
    elif _holds_companies(fields.labels("id")):
        names = fields.labels("id")
    else:
        return np.full(len(fields.values["id"]), "", dtype=object)
    bare = {name: issuer_name(name) for name in set(names) - {""}}
    # Alder 2030 and Alder 2035 are maturities, unless other numbers show that the names are counted off.
    if all(_YEAR.fullmatch(found[1]) for name in bare.values() if (found := _LAST_NUMBER.search(name))):
        bare = {name: _LAST_NUMBER.sub("", plain) for name, plain in bare.items()}
    telling = {name: plain for name, plain in bare.items() if not is_generic(words(plain))}
    return np.array([telling.get(name, "") for name in names], dtype=object)


def _holds_companies(cells: np.ndarray) -> bool:
    sample = list(dict.fromkeys(cells))[:_SAMPLE]
    return 3 * sum(map(is_company, sample)) > len(sample)


def refuse_unheaded_issuers(fields: Fields) -> None:
    """Where nothing else tells of issuers, a column in which companies repeat may hold them, or may not."""
    for header in _kept_headers(fields):
        if _OTHER_ROLE.search(header) or fields.values[header].dtype != object or header not in fields.sources:
            continue
        cells = _cells(fields, header)
        if not _holds_companies(cells):
            continue
        counts = Counter(words(issuer_name(cell)) for cell in cells if cell)
        if 1 < len(counts) < counts.total():
            column = fields.sources[header][0]
            raise InputError(
                f"{column.name}: no obligor is given, but companies' names repeat here. One "
                f"issuer's bonds default together. If these are the issuers, give "
                f"{flag('column', {'obligor': column.label})}. If each position has an issuer of its own, give "
                f"{flag('column', {'obligor': ROW_NUMBERS})}."
            )


def issuer_codes(fields: Fields, names: np.ndarray) -> list[str]:
    """The issuer's part of each position's code, or "". An ISIN counts first, since spreadsheets spoil some CUSIPs."""
    headers = [header for word in ("isin", "cusip") for header in fields.values if word in header.casefold()]
    codes = [""] * len(names)
    for header in (*headers, "id"):
        cells = fields.labels(header)
        headed = [header, *(column.header for column in fields.sources.get(header, ()))]
        if any("cusip" in text.casefold() for text in headed):
            whole = _whole_cusips(cells, names)
        else:
            # Under another header, digits alone may be any account number, and so may what begins with letters.
            whole = [cell if not cell.isdigit() and (len(cell) == 12 or cell[:3].isdigit()) else "" for cell in cells]
        codes = [code or issuer_code(cell) for code, cell in zip(codes, whole, strict=True)]
    return codes


def _whole_cusips(cells: np.ndarray, names: np.ndarray) -> list[str]:
    """CUSIPs at their full length: spreadsheets drop the leading zeros of some, and databases the check digits of all.

    With no check digit a code may be the user's own, so it counts only where there is no name.
    """
    numbers = [cell for cell in cells if cell.isdecimal() and 5 < len(cell) < 9]
    has_short_codes = any(len(cell) == 8 and not cell.isdecimal() for cell in cells)
    has_whole_codes = any(len(cell) == 9 for cell in cells)
    if has_whole_codes or (not has_short_codes and all(is_cusip(cell.zfill(9)) for cell in numbers)):
        padded = {cell: cell.zfill(9) for cell in numbers if is_cusip(cell.zfill(9))}
        return [padded.get(cell, cell) for cell in map(str, cells)]
    return [f"{cell}0" if len(cell) == 8 and not name else cell for cell, name in zip(cells, names, strict=True)]
