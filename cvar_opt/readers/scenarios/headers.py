"""What the labels in a scenario or likelihood file stand for."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_opt.common.arrays import Flags
from cvar_opt.common.labels import LabelIndex, header_key, header_words, label_key, spaced
from cvar_opt.measures.estimates import FEWEST_TO_TELL
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.outline import TOTAL
from cvar_opt.tables.streaming.sheet import Sheet

# For each column of a sheet: the `meaning` of its header.
Meanings = list[str | None]

OBLIGOR_WORDS = "counterparty|obligor|issuer|borrower|customer|client"
_MEANINGS = {
    "scenario": r"(sc[eé]nario|scen|simulation|sim|trial|path|draw|run|iteration|szenario)s?"
    r"(id|no|nr|num|number|index|name)?s?",
    "position": rf"(position|bond|instrument|asset|security|exposure|loan|facility|{OBLIGOR_WORDS})"
    r"s?(id|name)?s?|isin|cusip|name",
    "id": r"id|index|idx|row|no|nr|number|unnamed0",
    "likelihood": r"(log|ln)?(scenario|is|importance|importancesampling|sampling)?"
    r"(likelihood(ratio)?|lr|weight|ratio|probability|prob)s?|probabilities",
    "batch": r"batch(es|id)?",
    "count": r"totalscenarios",
    "total": r"(total|portfolio|book){1,2}(loss(es)?|pnl|pl|value|return)?|mean|average",
    "amount": r"amount|loss(es|amount)?|pnl|pl|profit(and)?loss|(horizon)?value|return"
    r"|(is)?default(ed|s|flag|indicator)?",
}
# The words by which a header says what its figures are. The first that fits counts, so "profit and loss" is no loss.
# A bare "value" says nothing, since tables that were melted into the long layout have it by default.
_STATED_VALUES = {
    "pnl": r"\b(pn ?l|p ?[&/]? ?l|profit)\b",
    "loss": r"\bloss(es)?\b",
    "return": r"\breturns?\b",
    "value": r"\bhorizon ?values?\b",
    "default": r"^(is )?default(ed|s| ?flags?| ?indicator)?$",
}
_PATTERNS = {meaning: re.compile(pattern) for meaning, pattern in _MEANINGS.items()}
_DATE_HEADER = re.compile(
    r"(asof|trade|value|valuation|obs|observation|end|cob)?(date|dt|datum|day|week|month|quarter|year|period|time){1,2}"
    r"(end|stamp)?s?|y{2,4}mm(dd)?|asof|fecha"
)
_YEAR = "(18|19|20)[0-9]{2}"
_MONTH = "(0[1-9]|1[0-2])"
_DAY = "(0[1-9]|[12][0-9]|3[01])"
_DATES = (
    rf"{_YEAR}[^0-9].+|([0-9]{{1,2}}|[a-z][0-9]|[0-9][a-z])[^0-9]{_YEAR}",  # 2000.01, 2000Q1, 1/2000, Q1 2000
    r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2,4}([^0-9].*)?",
    r"(.*[^a-z])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[^a-z]*[0-9]",
    rf"{_YEAR}{_MONTH}({_DAY}[t ]?[0-9]{{0,6}})?(\.0+)?",
    rf"0?([1-9]|[12][0-9]|3[01]){_DAY}{_YEAR}",
)
# Short dates in digits alone, which a scenario's number may resemble: 0001, 000131, 310100, 012000 and 2000031.
_SHORT_DATES = (
    f"[0-9]{{2}}{_MONTH}{_DAY}?",
    f"{_DAY}{_DAY}[0-9]{{2}}",
    rf"{_MONTH}\.?{_YEAR}",
    f"{_YEAR}[0-3][0-9]{{2}}",
)
# Years, days as spreadsheets, R, MATLAB and astronomers count them, and Unix time from 1989 to 2033.
_COUNTED_DATES = (_YEAR, r"([1-5]|7[23]|24[3-6])[0-9]{4}(\.[0-9]+)?", "([6-9]|1[0-9])[0-9]{8}(000){0,3}")
_SUMMARY = re.compile(r"mean|average|avg|std|stdev|min|max", re.IGNORECASE)


def meaning(label: str) -> str | None:
    """Which of `_MEANINGS` a label has, or None if it may be any position's id."""
    if label[-1:].isdigit() and not label.startswith("Unnamed"):  # Spares a header of a million scenarios the rest.
        return None
    key = header_key(re.sub(r"(?<=\w)\s+[(\[][^(\[]*[)\]]$", "", label))
    if label in ("", "#"):
        return "id"
    if TOTAL.fullmatch(label):
        return "total"
    return next((name for name, pattern in _PATTERNS.items() if pattern.fullmatch(key)), None)


def stated_values(header: str) -> str | None:
    """What a header says that its figures are, as a word for `values`; None if it does not say."""
    return next((values for values, pattern in _STATED_VALUES.items() if re.search(pattern, spaced(header))), None)


def scenario_column(sheet: Sheet, meanings: Meanings) -> int | None:
    """The column headed as the scenarios' ids. A `run` column that never changes gives way to one that does."""
    named = [column for column, name in enumerate(meanings) if name == "scenario"]
    return max(named, key=lambda column: len(set(sheet.cells(column))), default=None)


def summary_rows(scenario_ids: np.ndarray) -> Flags:
    """The ids that mark a row of totals or means, not a scenario."""
    flags = np.array(pc.invert(pc.match_substring_regex(pa.array(scenario_ids, pa.string()), "[0-9]$")))
    flags[flags] = [bool(TOTAL.fullmatch(label) or _SUMMARY.fullmatch(label)) for label in scenario_ids[flags]]
    return flags


def is_numbered_scenario(label: str) -> bool:
    """Whether a label is like s7, sim_7 or Scenario 7."""
    stem = label.rstrip("0123456789")
    return stem != label and (header_key(stem) == "s" or meaning(stem.rstrip("_- ")) == "scenario")


def are_dates(labels: Sequence[str] | np.ndarray, *, counted: bool = False) -> bool:
    """Whether the labels are all dates in one spelling; with `counted`, also one that may be scenarios' numbers."""
    spellings: tuple[str, ...] = (*_DATES, *_SHORT_DATES, *_COUNTED_DATES) if counted else _DATES
    spellings = tuple(one for one in spellings if len(labels) and re.fullmatch(one, labels[0][:99], re.IGNORECASE))
    fits = (pc.match_substring_regex(pa.array(labels, pa.string()), f"(?i)^({one})$") for one in spellings)
    return any(pc.all(fit).as_py() for fit in fits)


def holds_dates(sheet: Sheet, column: int) -> bool:
    """Whether a column is headed as dates or, since amounts can look like dates, has many that rise or fall."""
    cells = sheet.cells(column)
    if _DATE_HEADER.fullmatch(header_words(sheet.header[column])):
        # DAY and DT are also tickers.
        return cells.count("0") < 2 and not any(cell.startswith(("-", "0.", "0,")) for cell in cells)
    if len(cells) <= FEWEST_TO_TELL or not are_dates(cells, counted=True):
        return False
    is_whole_date = all(re.fullmatch("|".join((*_SHORT_DATES, "[0-9]{7,8}")), cell) for cell in cells)
    return not sheet.repeats(column) and (is_whole_date or sorted(cells) in (cells, cells[::-1]))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, at least three of them."""
    return len(cells) > 2 and any(
        all(label_key(cell) == str(number) for number, cell in enumerate(cells, first)) for first in (0, 1)
    )


class KnownIds(LabelIndex):
    """The portfolio's ids, to look labels up in.

    Attributes:
        obligors: the portfolio's obligors, by which a file may be labelled instead.
        needed: the fewest labels that can cover the book: one for each obligor whose loans or bonds are held.
        only: whether the user has asked for the file's other positions to be left unread.
    """

    def __init__(self, portfolio: Portfolio | None, only: bool = False) -> None:
        super().__init__(portfolio.ids if portfolio else ())
        self.given = portfolio is not None
        self.only = only
        self.obligors = LabelIndex(portfolio.obligors if portfolio else ())
        self.needed = 0
        if portfolio is not None:
            is_held = (portfolio.exposure != 0) & portfolio.is_debt
            self.needed = len(set(portfolio.obligor_index[is_held]))
        self._left_out = {label_key(label) for label in portfolio.left_out} if portfolio else set()

    def may_skip(self, label: str) -> bool:
        """Whether the user has left this label's position out, by a filter or by `only`, if the portfolio lacks it."""
        return self.only or label_key(label) in self._left_out

    def is_unwanted(self, label: str) -> bool:
        """Whether a label is that of a position that the user has left out."""
        return self.may_skip(label) and self.place(label) is None and self.obligors.place(label) is None

    def __contains__(self, label: str) -> bool:
        """Whether a label names an obligor or a position, be it one that a filter set aside."""
        if not self.given:
            return False
        is_position = self.place(label) is not None or label_key(label) in self._left_out
        return is_position or self.obligors.place(label) is not None

    def fit(self, labels: Sequence[str]) -> tuple[float, int]:
        """How well a column names the positions. Beside a column of obligors, that of their facilities is better."""
        return self.share(labels), sum(self.place(label) is not None for label in labels)

    def share(self, labels: Sequence[str]) -> float:
        return sum(label in self for label in labels) / max(len(labels), 1)

    def meaning(self, label: str) -> str | None:
        """`meaning`, except that a position may be called Total or LR."""
        found = meaning(label)
        return None if found and label in self else found

    def is_header(self, row: list[str]) -> bool:
        """Whether a first row with numbers in it is a header: of numbered scenarios, or of ids that are numbers."""
        row = row[:1] + [cell for cell in row[1:] if cell]
        if len(row) > 1 and any(self.meaning(cell) not in (None, "id") for cell in (row[0], row[-1])):
            return True
        if not is_number(row[0]) and row[0] not in self and (meaning(row[0]) == "id" or counts_up(row[1:200])):
            return True
        if self.given:
            return len(set(row)) == len(row) > 1 and self.share(row[:1000]) > 0.8
        return counts_up(row[:200])
