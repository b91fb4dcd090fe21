"""Telling a table's header and data from the titles, units, notes and totals around them."""

import re
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from cvar_opt.common.arrays import Flags, Integers
from cvar_opt.common.labels import CURRENCY, is_missing, label_key
from cvar_opt.common.shares import NEGLIGIBLE_SHARE
from cvar_opt.tables.numbers import is_number, parse_numbers
from cvar_opt.tables.stored import SAMPLE_CELLS, SAMPLE_ROWS

TOTAL = re.compile(
    r"((grand|sub|portfolio|fund|overall|net)[ _-]?)?(totals?|totale|totaal|sum|summe|gesamt|gesamtsumme|合计|合計)"
    r"([ _-]?(portfolio|fund|holdings|loss|pnl|p&l|value|général))?[:.]?",
    re.IGNORECASE,
)
# "Total Capital SA" is an issuer, so a label like these counts only where the row adds up.
_PERHAPS_TOTAL = re.compile(r".*\b(sub)?totals?\b.*|net assets.*|portfolio|fund|all", re.IGNORECASE | re.DOTALL)
_STATISTIC = re.compile(
    r"((weighted|wtd\.?|portfolio) )?(average|avg\.?|mean)|median|minimum|maximum|count", re.IGNORECASE
)
# A quick first test, which every label above passes.
_TOTAL_WORD = re.compile(r"tota|sum(?!er)|gesamt|合|net assets|\n(?:portfolio|fund|all)\n")
_numbers_in = np.vectorize(is_number, otypes=[bool])
_blanks_in = np.vectorize(is_missing, otypes=[bool])
_UNIT = re.compile(
    rf"[(\[]?(in )?(-|%|% p\.?a\.?|pct|per ?cent|bps?|fraction|decimal|ratio|years?|yrs?|days|date|text|units?|amount"
    rf"|({CURRENCY})? ?(k|m|mm|mn|bn|'000s?|thousands?|millions?)?)[)\]]?",
    re.IGNORECASE,
)
# The line that databases and Markdown draw under a header.
_RULE = re.compile(r"(:?[-=_]{2,}:?)?")
_FOOTNOTE = re.compile(r"^#|:$|total|count|rows|records|page", re.IGNORECASE)
# What a report writes beside the heading of a section in which it holds nothing.
_NOTHING = re.compile(r"nil|[-–—]*", re.IGNORECASE)
# A label such as B17 is an id, where EQUITY is a heading.
CODE = re.compile(r"[\w./-]*\d[\w./-]*")
_FUND_TITLE = re.compile(r"(scheme|fund|portfolio|account)( name)? ?:", re.IGNORECASE)
_PAGE_TITLE = re.compile(r"\b(page|continued|cont'?d|seite)\b", re.IGNORECASE)
_REPEATED_HEADER = "a repeated header"
# A total may cover this many of the sections above it, or else all.
_NESTED_SECTIONS = 12


class Suspicion(Enum):
    """Why a row may have been taken for what it is not. The value follows the row's label in a message."""

    BELOW = "stands below the table and was set aside, but has a figure"
    UNEVEN_TOTAL = "is labelled as a total, but is not the sum of the rows above"
    KEPT_TOTAL = "may be a total, which would count its rows twice"


@dataclass
class Outline:
    """Places in a grid of cells: of the header (None if there is none), a row of units, and the rows set aside."""

    header: int | None = None
    units: int | None = None
    aside: dict[int, str] = field(default_factory=dict)
    doubts: dict[int, Suspicion] = field(default_factory=dict)
    # The first and the last row that each total adds up.
    totalled: list[tuple[int, int]] = field(default_factory=list)

    def data_rows(self, count: int) -> list[int]:
        """The rest of a grid's `count` rows."""
        return [row for row in range(count) if row not in self.aside and row not in (self.header, self.units)]


def numeric_columns(cells: np.ndarray) -> Flags:
    """The columns in which at least half the values are numbers, judged on the fuller rows after the first."""
    count = max(SAMPLE_CELLS // cells.shape[1], SAMPLE_ROWS)
    sample = cells[:: max(len(cells) // count, 1)]
    filled = (sample != "").sum(axis=1)
    sample = sample[2 * filled > np.quantile(filled, 0.75)]
    sample = sample[1:] if len(sample) > 1 else sample
    numbers = _numbers_in(sample).sum(axis=0)
    return np.asarray((numbers > 0) & (2 * numbers >= (~_blanks_in(sample)).sum(axis=0)))


def is_units_row(row: np.ndarray) -> bool:
    """Whether every cell is blank or a unit, such as % or EUR."""
    return all(_UNIT.fullmatch(cell) for cell in row)


def find_header(cells: np.ndarray, row_numbers: Integers, expected: bool) -> Outline:
    """Find the header, and set aside what is above it. With `expected`, a header of numbers is taken as one too."""
    numeric = numeric_columns(cells)
    usual_width = np.quantile((cells != "").sum(axis=1), 0.75, method="lower")
    top = cells[:SAMPLE_ROWS]
    is_figure = _numbers_in(top)
    is_word = ~(_blanks_in(top) | is_figure)
    figures = is_figure[:, numeric].sum(axis=1)
    words = is_word[:, numeric].sum(axis=1)
    widths = (top != "").sum(axis=1)
    remarks = np.array([row[0].startswith(("# ", "```")) for row in top])
    wide = (2 * widths > usual_width) & (widths >= min(usual_width, 3))
    full = wide & ~remarks if (wide & ~remarks).any() else widths == widths.max()
    is_data = full & (figures > 0) & (figures >= words)
    after_gap = np.diff(row_numbers[: len(top)], prepend=0) > 1
    # Details of an export ("Rows, 20") look like data, but are narrower than the header or end with a blank line.
    widest_data_above = np.maximum.accumulate(np.where(is_data, widths, 0))
    opens_table = after_gap & (np.cumsum(is_data) < min(8, is_data.sum())) & (widest_data_above <= 2)
    candidates = np.flatnonzero(wide & (words > figures) & ((2 * widest_data_above <= widths) | opens_table))
    candidates = np.array([row for row in candidates if not is_units_row(top[row])], dtype=int)
    first = int(np.argmax(full))
    outline = Outline()
    if candidates.size:
        names = {int(row): len(set(top[row][is_word[row]])) for row in candidates}
        outline.header = max(names, key=lambda row: (names[row], not remarks[row], -figures[row], row))
    elif not numeric.any():
        outline.header = int(np.argmax(np.where(full, widths, 0)))
    elif expected or _is_numbered_header(top[first:], is_figure[first:], numeric):
        outline.header = first
    start = first if outline.header is None else outline.header
    outline.aside = dict.fromkeys(range(start), "above the table")
    if outline.header is None:
        # With no header to mark the start, a short row of figures is a position that lacks some.
        outline.aside = {row: why for row, why in outline.aside.items() if not figures[row] or remarks[row]}
    elif start + 1 < len(cells) and is_units_row(cells[start + 1]):
        outline.units = start + 1
    return outline


def _is_numbered_header(rows: np.ndarray, is_figure: Flags, numeric: Flags) -> bool:
    """Whether the first row is like "scenario, 1, 2, 3": different numbers, after a word or gap that others lack."""
    labels = rows[0][is_figure[0]]
    if len(rows) < 2 or is_figure[0, 0] or len(set(labels)) < len(labels):
        return False
    return bool(rows[1:, 0].all() and (numeric[0] or not rows[0, 0]))


def set_aside_extras(outline: Outline, cells: np.ndarray, row_numbers: Integers) -> None:
    """Add to `outline` the notes, repeated headers and totals among and below the data."""
    body = np.array(outline.data_rows(len(cells)), dtype=int)
    if not body.size:
        return
    numeric = numeric_columns(cells[body])
    widths = (cells != "").sum(axis=1)
    # A tree report may have more headings and totals, of one or two cells, than positions.
    usual_width = float(max(np.quantile(widths[body], 0.75, method="higher"), min(widths[body].max(), 3)))
    last_full = body[2 * widths[body] > usual_width][-1]
    is_full = (widths >= max(usual_width, 2)).tolist()
    first_heading = None if outline.header is None else cells[outline.header, 0]
    rows = []
    for row in body.tolist():
        line = cells[row]
        if is_full[row] and line[0][:1].isalnum() and line[0] != first_heading:
            rows.append(row)
            continue
        is_footer = row > last_full and row_numbers[row] - row_numbers[last_full] > row - last_full
        if line[0] == first_heading and (line == cells[outline.header]).all():
            outline.aside[row] = _REPEATED_HEADER
        elif all(map(_RULE.fullmatch, line)):
            outline.aside[row] = "a rule"
        elif widths[row] == 1 and not is_footer and CODE.fullmatch(line[0]):
            rows.append(row)
        elif widths[row] > 1 and numeric.any() and _heads_an_empty_section(line):
            outline.aside[row] = "a note"
        elif _is_remark(line, numeric, widths[row], usual_width, is_footer) and not _is_labelled(line, TOTAL):
            outline.aside[row] = "a note"
            if is_footer and any(map(is_number, line[numeric])) and not _FOOTNOTE.search(line[line != ""][0]):
                outline.doubts[row] = Suspicion.BELOW
        else:
            rows.append(row)
    while len(rows) > 2 and _is_labelled(cells[rows[-1]], _STATISTIC):
        outline.aside[rows.pop()] = "a statistic"
    if rows:
        is_short = widths < np.quantile(widths[body], 0.9, method="higher")
        _set_aside_totals(outline, cells, rows, numeric, is_short, last_full)


def _heads_an_empty_section(line: np.ndarray) -> bool:
    label, *others = line[line != ""]
    return not CODE.fullmatch(label) and all(map(_NOTHING.fullmatch, others))


def _is_labelled(line: np.ndarray, pattern: re.Pattern[str]) -> bool:
    """Whether a row has such a label, and after it nothing but figures."""
    label, *figures = line[line != ""]
    return bool(figures and pattern.fullmatch(label)) and all(is_number(cell) or is_missing(cell) for cell in figures)


def _is_remark(line: np.ndarray, numeric: Flags, width: int, usual_width: float, is_footer: bool) -> bool:
    if line[0].startswith(("# ", "```")) or (line[0] == "#" and width == 1):
        return True
    if 2 * width > usual_width and not (width == 1 and not is_number(line[0]) and line[0].count(" ") > 1):
        return False
    filled = line[line != ""]
    if is_number(filled[0]):
        return False
    if is_footer:
        return width <= 2 or not any(map(is_number, line[numeric]))
    is_sentence = filled[0].count(" ") > 1 or filled[0].endswith(":") or filled[0].startswith("#")
    if width == 1:
        return bool(numeric.any()) and (usual_width > 2 or is_sentence)
    return is_sentence and not any(map(is_number, filled)) and filled[0].endswith(":")


def _set_aside_totals(
    outline: Outline, cells: np.ndarray, rows: list[int], numeric: Flags, is_short: Flags, last_full: int
) -> None:
    """Totals are known by their label and their sum: of the section above, of all above, or on top of all below."""
    data: list[int] = []
    section_starts = [0]
    for row in rows:
        line = cells[row]
        if row < last_full and not _TOTAL_WORD.search("\n".join(["", *line.tolist(), ""]).lower()):
            data.append(row)
            continue
        words = [label_key(cell) for cell in line if not is_missing(cell) and not is_number(cell)]
        named = any(map(TOTAL.fullmatch, words))
        perhaps = words and _PERHAPS_TOTAL.fullmatch(words[0])
        unlabelled = not words and row >= last_full and data and not line[np.argmax(cells[data[-1]] != "")]
        label = next(cell for cell in line if cell)
        # A full row that opens with a number is a position: its id may be the sum of those above, as 3 is.
        if not (named or perhaps or unlabelled) or (is_number(label) and not is_short[row]):
            data.append(row)
            continue
        if data:
            parts = [data[start:] for start in dict.fromkeys([*section_starts[: -_NESTED_SECTIONS - 1 : -1], 0])]
        else:
            parts = [[below for below in rows if below > row and not any(map(TOTAL.fullmatch, cells[below, :3]))]]
        is_bare = is_short[row] and len(words) == 1
        fewest = 1 if is_bare else 2
        summed = next((part for part in parts if len(part) >= fewest and _adds_up(cells, row, part, numeric)), None)
        stands_out = len(words) == 1 and (is_short[row] or row >= last_full or not data)
        if summed and (named or unlabelled or stands_out):
            outline.aside[row] = "a total"
            outline.totalled.append((summed[0], summed[-1]))
            section_starts.append(len(data))
        elif not summed and is_short[row] and _is_labelled(line, TOTAL):
            outline.aside[row] = "a total"
            section_starts.append(len(data))
            if np.nan_to_num(parse_numbers(line[numeric]).written).any():
                outline.aside[row] = "a total that is not the sum of the rows"
                outline.doubts[row] = Suspicion.UNEVEN_TOTAL
        else:
            data.append(row)
            if summed or TOTAL.fullmatch(label) or (perhaps and is_bare and not is_number(label)):
                outline.doubts[row] = Suspicion.KEPT_TOTAL


def _adds_up(cells: np.ndarray, row: int, rows: list[int], numeric: Flags) -> bool:
    """Whether `row` sums `rows`. One small figure, such as a loading of 1, may be a sum by chance."""
    columns = cells[[*rows, row]][:, numeric & (cells[row] != "")].T
    figures = np.nan_to_num([parse_numbers(column).values for column in columns]).reshape(columns.shape)
    sizes = np.abs(figures[:, -1])
    with np.errstate(over="ignore", invalid="ignore"):
        is_sum = (sizes > 0) & (np.abs(figures[:, :-1].sum(axis=1) - figures[:, -1]) <= NEGLIGIBLE_SHARE * sizes)
    if not any(is_sum):
        return False
    return bool(is_sum[np.argmax(sizes)] or _is_labelled(cells[row], TOTAL) or (sum(is_sum) > 1 and len(rows) > 1))


def section_titles(outline: Outline, cells: np.ndarray, rows: list[int]) -> list[str]:
    """The title of each of the data `rows`, where a sheet stacks tables under different titles; else none.

    Titles stand above a header, or name a fund. What all of them share is left out, so the pages of one report have
    none, and nor have sections that one total adds up.
    """
    blocks: dict[int, list[str]] = {}
    lines: list[str] = []
    for row in sorted({*outline.aside, *rows, outline.header or 0}):
        reason = outline.aside.get(row)
        if reason in ("above the table", "a note"):
            text = " ".join(filter(None, cells[row]))
            if not _PAGE_TITLE.search(text):
                lines.append(text)
            if _FUND_TITLE.match(text):
                blocks[row] = [text]
            continue
        if lines and (row == outline.header or reason == _REPEATED_HEADER):
            blocks[row] = lines
        lines = []
    if len(blocks) < 2 or (rows[0], rows[-1]) in outline.totalled:
        return []
    last_blocks = np.searchsorted(list(blocks), rows) - 1
    used = [block for place, block in enumerate(blocks.values()) if place in last_blocks]
    shared = {line for block in used for line in block if all(line in other for other in used)}
    titles = [" / ".join(line for line in block if line not in shared) for block in blocks.values()]
    of_rows = [titles[place] if place >= 0 else "" for place in last_blocks]
    return of_rows if len(set(of_rows) - {""}) > 1 else []
