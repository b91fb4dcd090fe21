"""Comparing users' labels, which differ in letter case, spacing and punctuation without differing in meaning."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from cvar_opt.common.notes import listing
from cvar_opt.common.spreadsheet_text import unguard
from cvar_opt.errors import InputError

_WHOLE_WITH_POINT = re.compile(r"(\d+)\.0+")
_PUNCTUATION = re.compile(r"[\W_]+")
_EXCEL_TEXT = re.compile(r'="([^"]*)"')
# Spreadsheets and databases write these for "no value". An id stays as it is even if it is one of them.
MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "n/a", "n.a.", "na", "nan", "<na>", "nil", "null", "none"}
    | {"#n/a", "#nv", "#n/d", "#n/b", "#n/a n/a", "#n/a field not applicable"}
)
# What a spreadsheet or its add-in shows for a cell that it could not calculate, in any language.
ERROR_CELL = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_]*[!?]|#N/A(?: [^,;\t|]*)?|#NV|#N/[BD]|Err:[0-9]{3}")
CURRENCY = (
    r"(?:US|[ACRS]|HK|NZ)?\$|[€£¥₹₩₽₺₪]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR"
    r"|KRW|BRL|MXN|ZAR|TRY|THB|ILS|IDR|MYR|TWD|AED|SAR|kr\.?"
)
_MAGNITUDE = r"mm?|mn|mio|bn|k|'?000s?|(?:thousand|million|billion|lakh|lac|crore)s?|cr"
UNIT_WORDS = re.compile(
    rf"%|(\bUS)?[$€£¥₹]|\b(in|pct|per ?cent(age)?|per 100|bps?|basis points|fraction|decimal|0 ?- ?1(00)?|p\.?a|yrs"
    rf"|days|{_MAGNITUDE}|[kmt]?({CURRENCY}|rs)({_MAGNITUDE})?|(base|reporting|fund) (currency|ccy))\b|\byears$",
    re.IGNORECASE,
)
_STATED_UNITS = {
    "percent": r"%|pct\b|per ?cent|\b0 ?- ?100\b",
    "bp": r"(?<![a-z])bps?\b|basis point",
    "fraction": r"\bfraction\b|\bdecimal\b",
}
_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]")


def clean(cell: str) -> str:
    """A cell without its padding, and with one spelling for each accent and space."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u200b", "").replace("\ufeff", "")
    return cell.replace("\0", "").strip()


def clean_field(field: str) -> str:
    """`clean` for a field of a text file, which may also be wrapped or guarded for a spreadsheet's sake."""
    cell = clean(field)
    if "'" in cell or cell.startswith("="):
        quoted = _EXCEL_TEXT.fullmatch(cell)
        return quoted[1] if quoted else unguard(cell)
    return cell


def label_key(label: str) -> str:
    """The same for labels that differ only in letter case or spacing, or as 7 does from 7.0. 007 is not 7."""
    key = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    whole = _WHOLE_WITH_POINT.fullmatch(key)
    return whole[1] if whole else key


class LabelIndex:
    """Finds a label among some: exactly, else by `label_key` if that leaves only one."""

    def __init__(self, labels: Iterable[str]) -> None:
        self._labels = list(labels)
        self._exact = {label: place for place, label in enumerate(self._labels)}
        self._loose: dict[str, int | None] = {}
        for label, place in self._exact.items():
            self._loose[label_key(label)] = None if label_key(label) in self._loose else place

    def place(self, label: str) -> int | None:
        """Where the label stands, or None."""
        return self._exact[label] if label in self._exact else self._loose.get(label_key(label))

    def spelled(self, label: str) -> str:
        """The label as the index spells it, or as it is if the index lacks it."""
        return label if (place := self.place(label)) is None else self._labels[place]


def header_key(header: str) -> str:
    """A header's letters and digits alone: "Market Value", "market_value" and "MarketValue" give the same."""
    return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", header).casefold())


def header_words(header: str) -> str:
    """`header_key` without units and remarks in brackets: "Market value (Rs. in Lakhs)" gives "marketvalue"."""
    text = _BRACKETED.sub(" ", unicodedata.normalize("NFKC", header)).replace("_", " ")
    return header_key(UNIT_WORDS.sub(" ", text.strip())) or header_key(header)


def spaced(heading: str) -> str:
    """A heading in small letters with its words apart: "SpreadBps" and "spread_bps" give "spread bps"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", unicodedata.normalize("NFKC", heading)).casefold()


def stated_unit(heading: str) -> str | None:
    """The one of "percent", "bp" and "fraction" that a header or a row of units names, if any."""
    return next((unit for unit, pattern in _STATED_UNITS.items() if re.search(pattern, spaced(heading))), None)


def matching_columns(label: str, headers: Sequence[str]) -> list[int]:
    """The places of the headers that fit `label` best: exactly, else in any case, punctuation, or with any units.

    Units and brackets in the label itself count, so "PD (1y)" never finds "PD (5y)".
    """
    for of_label, of_header in (
        (str, str),
        (label_key, label_key),
        (header_key, header_key),
        (header_key, header_words),
    ):
        if (key := of_label(label)) and (found := [at for at, text in enumerate(headers) if of_header(text) == key]):
            return found
    return []


def find_column(label: str, headers: Sequence[str], place: str) -> int | None:
    """The one header that `label` means, or None. If several fit equally, an error that opens with `place`."""
    found = matching_columns(label, headers)
    if len(found) > 1:
        names = listing(quoted(headers[column]) for column in found)
        raise InputError(f"{place}: the columns {names} are all headed {quoted(label)}. Rename all but one.")
    return found[0] if found else None


def is_missing(cell: str) -> bool:
    """Whether a cell is blank or says that it has no value."""
    return cell.casefold() in MISSING


def group_name(cell: str) -> str:
    """What to call the positions that have this cell in common, which may be empty."""
    return cell or "(blank)"


def quoted(text: str, most: int = 60) -> str:
    """A user's text for a message: in quotes, control characters escaped, and cut short if long."""
    return repr(str(text) if len(text) <= most else text[: most - 1] + "…")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A question offering the choice nearest to `word`, with a space before it; empty if none is near."""
    by_key = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold(), by_key, n=1)
    return f" Did you mean {quoted(by_key[near[0]])}?" if near else ""
