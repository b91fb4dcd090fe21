"""Numbers as people write them: decimal commas, thousands marks, per cent and currency signs, accountants' minus."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.labels import CURRENCY, is_missing
from cvar_opt.spelling import flag

UNCALCULATED = "#UNCALCULATED!"
# How many of each unit make one.
PARTS = {"fraction": 1.0, "percent": 100.0, "bp": 10_000.0}
MARK_UNITS = {"": "fraction", "%": "percent", "bp": "bp"}

_PLAIN = re.compile(r"[+-]?(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]+)?")
_DRESSED = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{CURRENCY})? ?(?P<inner>[-(]?) ?(?P<digits>[0-9][0-9.,' ]*?|[.,][0-9]+)"
    rf"(?P<exponent>[eE][+-]?[0-9]+)? ?(?P<trailing>[-)]?) ?(?:(?P<mark>%|(?i:bps?))|(?P<after>{CURRENCY}))?"
)
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_EITHER_WAY_LINE = re.compile(rf"^[+-]?{_EITHER_WAY.pattern}$", re.MULTILINE)
_BLANK_AS_NAN = {"": "nan", "-": "nan"}
_PLAIN_LINES = re.compile(rf"(?:(?:{_PLAIN.pattern}|-)?\n)*+")
_GROUPED_LINES = re.compile(r"(?:-?(?:[1-9][0-9]{0,2}(?:,[0-9]{3})++|[0-9]*+)(?:\.[0-9]++)?\n)*+")
_DIGITS = {
    decimal: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?P<group>[{group}' ])(?:[0-9]{{3}}(?P=group))*[0-9]{{3}}"
        rf"|[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}})(?:[{decimal}][0-9]*)?"
    )
    for decimal, group in ((".", ","), (",", "."))
}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'"})


class StoredNumber(str):
    """The text of a cell that a workbook or DataFrame holds as a number, so that its point is a decimal point."""

    __slots__ = ()


class _Written(NamedTuple):
    """A number taken apart. `decimals` are the marks under which its digits make sense."""

    negative: bool
    digits: str
    exponent: str
    mark: str
    currency: str
    decimals: str

    def value(self, decimal: str) -> float:
        digits = re.sub(f"[^0-9{decimal}]", "", self.digits).replace(",", ".")
        return float(("-" if self.negative else "") + digits + self.exponent)


@lru_cache(maxsize=4096, typed=True)
def _take_apart(cell: str) -> _Written | None:
    if len(cell) > 400:
        return None
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    bracketed = text.startswith("(") and text.endswith(")")
    parts = _DRESSED.fullmatch(text[1:-1].strip() if bracketed else text)
    if parts is None or (parts["inner"] == "(") != (parts["trailing"] == ")"):
        return None
    minuses = [bracketed, parts["sign"] == "-", bool(parts["inner"]), parts["trailing"] == "-"].count(True)
    digits = parts["digits"].strip()
    exponent = parts["exponent"] or ""
    decimals = "".join(mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits))
    if _EITHER_WAY.fullmatch(digits) and (exponent or parts["mark"] == "%" or isinstance(cell, StoredNumber)):
        decimals = digits[-4]
    if minuses > 1 or not decimals:
        return None
    mark = (parts["mark"] or "").lower()[:2]
    return _Written(minuses == 1, digits, exponent, mark, parts["before"] or parts["after"] or "", decimals)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(cell)) or _take_apart(cell) is not None


def proves_decimal(cell: str) -> bool:
    """Whether a cell makes sense under one decimal mark only: 0,5 proves the comma, and 1,234 proves nothing."""
    return (number := _take_apart(cell)) is not None and len(number.decimals) == 1


def decimal_marks(cells: Iterable[str], separator: str | None, stated: str | None) -> list[str]:
    """The decimal marks of a table with these figures, the commonest first; none if only the user can tell.

    The `stated` mark applies to every file of a run, so it gives way where a file plainly has the other one.
    """
    # A number stored as such says nothing of how its neighbours were typed.
    marked = (cell for cell in cells if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber))
    written = list(filter(None, map(_take_apart, marked)))
    proven = [mark for mark, _ in Counter(n.decimals for n in written if len(n.decimals) == 1).most_common()]
    unclear = {mark for n in written for mark in ".," if len(n.decimals) > 1 and mark in n.digits}
    if stated:
        is_plain = not unclear or (separator == "," and proven == ["."] and unclear == {"."})
        return proven if len(proven) == 1 and is_plain else [stated]
    # Where commas do not separate the cells, that is often because they are decimal marks.
    is_open = separator in (";", "\t", "|") or ("," in unclear and separator != ",")
    return proven or ([] if is_open else ["."])


def other_mark_note(name: str) -> str:
    """What to say of a file for which `decimal_marks` overrules the stated mark."""
    return f"{name} has the other decimal mark throughout, so {flag('decimal')} does not apply to it."


@dataclass(frozen=True)
class Numbers:
    """Cells read as numbers, every array of shape (cells,).

    Attributes:
        written: the figure as written, 5 for "5%". NaN where the cell is blank or has a fault.
        marks: "%", "bp" or "".
        currencies: the currency sign or "".
        faults: what is wrong with each cell that has a fault, by its place.
    """

    written: Floats
    marks: np.ndarray
    currencies: np.ndarray
    faults: dict[int, str]

    @property
    def values(self) -> Floats:
        """The figures with their marks applied: 0.05 for "5%"."""
        return self.written / np.select([self.marks == mark for mark in MARK_UNITS], list(PARTS.values()), 1.0)

    def in_unit(self, unit: str) -> Floats:
        """`values`, where the cells with no mark of their own are in `unit`. Any but those of `PARTS` is 1."""
        return np.where(self.is_marked, self.values, self.written / PARTS.get(unit, 1))

    @property
    def is_marked(self) -> Flags:
        """Cells that end in % or bp."""
        return np.asarray(self.marks != "")


def parse_numbers(cells: Sequence[str] | np.ndarray, *, decimal: str | None = None, usual: str = ".") -> Numbers:
    """Read cells that share one way of writing numbers.

    Args:
        decimal: the decimal mark, if the user has said which it is. Otherwise the cells show it.
        usual: the mark to take where they do not, as in 1,234. With "" such a cell is a fault.
    """
    marks = np.full(len(cells), "", dtype=object)
    currencies = np.full(len(cells), "", dtype=object)
    if (plain := _all_plain(cells, decimal)) is not None:
        return Numbers(plain, marks, currencies, {})
    if all(cell[-1:] == "%" for cell in cells) and decimal != ",":
        plain = _all_plain([cell[:-1] for cell in cells], ".")
        if plain is not None and not np.isnan(plain).any():
            return Numbers(plain, marks + "%", currencies, {})
    written = np.full(len(cells), np.nan)
    faults: dict[int, str] = {}
    dressed: dict[int, _Written] = {}
    proofs = {".": 0, ",": 0}
    for place, cell in enumerate(cells):
        if isinstance(cell, StoredNumber) and _PLAIN.fullmatch(cell):
            written[place] = float(cell)
        elif decimal != "," and _PLAIN.fullmatch(cell) and cell[-4:-3] != ".":
            written[place] = float(cell)
            proofs["."] += "." in cell
        elif (number := _take_apart(cell)) is not None:
            dressed[place] = number
            if number.decimals in proofs and not isinstance(cell, StoredNumber):
                proofs[number.decimals] += 1
        elif not is_missing(cell):
            faults[place] = not_a_number(cell, "Write a plain number there")
    mark = decimal or (max(proofs, key=proofs.__getitem__) if any(proofs.values()) else usual)
    for place, number in dressed.items():
        own = "." if isinstance(cells[place], StoredNumber) else mark
        if not own and _EITHER_WAY.fullmatch(number.digits):
            faults[place] = (
                f"may be {number.value('.'):g} or {number.value(','):g}. Say which mark is the decimal one with "
                f"{flag('decimal', 'point')} or {flag('decimal', 'comma')}, or leave out the thousands marks"
            )
        elif own not in number.decimals:
            faults[place] = _other_mark(own)
        else:
            written[place] = number.value(own or ".")
            marks[place] = number.mark
            currencies[place] = number.currency
    if mark == "," and proofs["."]:
        pointed = (place for place, cell in enumerate(cells) if "." in cell and not isinstance(cell, StoredNumber))
        faults |= {
            place: _other_mark(mark) for place in pointed if place not in dressed and math.isfinite(written[place])
        }
    faults |= {int(place): "is too large a number. Correct it" for place in np.flatnonzero(np.isinf(written))}
    written[list(faults)] = np.nan
    return Numbers(written, marks, currencies, dict(sorted(faults.items())))


def parse_number(value: object) -> float:
    """One figure that a user has typed, such as 0.05, "5%" or "90bp"; NaN if it is none."""
    return float(parse_numbers([str(value).strip()]).values[0])


def _all_plain(cells: Sequence[str] | np.ndarray, decimal: str | None) -> Floats | None:
    """The usual column in one go: figures or blanks, with one decimal mark that is beyond doubt. Else None."""
    text = "\n".join(cells)
    if decimal != "," and re.search(r",[0-9]{3}\.", text) and _GROUPED_LINES.fullmatch(text + "\n"):
        text = text.replace(",", "")
        decimal = "."
    mark = "," if "," in text else "."
    if mark == "," and "." in text:
        return None
    pointed = text.replace(",", ".") + "\n"
    if not _PLAIN_LINES.fullmatch(pointed) or (decimal not in (None, mark) and mark in text):
        return None
    if decimal is None and re.search(r"\.[0-9]{3}\n", pointed) and (doubtful := len(_EITHER_WAY_LINE.findall(text))):
        kinds = {isinstance(cell, StoredNumber) for cell in cells if mark in cell}
        if kinds != {True} and (True in kinds or doubtful == text.count(mark)):
            return None
    lines = pointed.splitlines()
    figures = np.fromiter(map(float, map(_BLANK_AS_NAN.get, lines, lines)), float, len(lines))
    return figures if len(figures) == len(cells) and not np.isinf(figures).any() else None


def not_a_number(cell: str, remedy: str) -> str:
    """What is wrong with a cell of text, and what to do about it."""
    if cell == UNCALCULATED:
        return "is a formula with no stored value. Open the workbook in a spreadsheet and save it"
    return f"is not a number. {remedy}"


def _other_mark(mark: str) -> str:
    name = "point" if mark == "." else "comma"
    return f"does not fit the decimal {name} that applies here. Write every number with the same decimal mark"
