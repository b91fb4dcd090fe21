"""`result.xlsx`: an optimum as formatted sheets. Figures keep all their digits, and text is never taken for more."""

import datetime
import io
import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import pandas as pd
import xlsxwriter

from cvar_opt.common.file_names import FileNames
from cvar_opt.common.notes import PAGEFUL, as_note, ranked
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.optimum.result import OptimizeResult, today_and_proposed
from cvar_opt.jobs.record import Result
from cvar_opt.mandate.units import Unit, capitalised
from cvar_opt.output.formats import level, share
from cvar_opt.output.headlines import headline
from cvar_opt.output.optimum_summaries import limit_name, limit_status
from cvar_opt.output.summaries import position_names, source_parts, stress_frame
from cvar_opt.output.worksheet import BodyColumn, TableSheet

PERCENT = "0.000%"
_FORMATS = {"coupon": PERCENT, "price": "0.000", "return_on_cvar": "0.0%", "raroc": "0.0%"}
_FORMATS |= {"weight": PERCENT, "new_weight": PERCENT, "multiple": "0.000", "orders": "#,##0"}
_FORMATS |= dict.fromkeys(("spread", "break_even_spread", "break_even_spread_stderr"), PERCENT)
_UNIT_FORMATS = {Unit.SHARE: PERCENT, Unit.RATE: PERCENT, Unit.MULTIPLE: '0.00"×"', Unit.NUMBER: "#,##0.000"}
_WORDS = {"cvar": "CVaR", "var": "VaR", "raroc": "RAROC", "stderr": "std. error"}
# Widths in characters, which fit a printed page.
_WIDEST = 48
_SUMMARY_WIDTHS = (44, 22, 22, 22)

# A row's cells, and the number format of each.
_StyledRow = tuple[Sequence[Any], Sequence[str]]


def optimum_workbook(result: OptimizeResult) -> "Sheets":
    """The sheets Summary, Orders, Limits, Contributions and Stresses, then Ratings and Targets where there are any."""
    money = money_format(result.current)
    contributions = result.contributions.copy()
    contributions.insert(1, "name", list(position_names(result.portfolio).values()))
    dated = f"Holdings of {result.portfolio.as_of}. " if result.portfolio.as_of else ""
    book = Sheets(result)
    header = ["Figure", "Today", "Proposed", "Change"]
    book.summary(result, "Proposed portfolio", dated, header, _figures(result, money))
    book.frame("Orders", result.orders, money)
    book.table("Limits", ["Limit", "Key", "Side", "Bound", "Today", "Proposed", "Status"], _limits(result, money))
    book.frame("Contributions", contributions.sort_values("new_cvar_contribution", ascending=False), money)
    book.frame("Stresses", stress_frame(result.stresses), money)
    for name, table in {"Ratings": result.changes.by_rating, "Targets": result.targets}.items():
        if table is not None:
            book.frame(name, table, money)
    return book


def money_format(book: Figures) -> str:
    """Whole units for a large book."""
    return "#,##0" if abs(book.exposure or book.cvar) >= 1e6 else "#,##0.00##"


def _figures(result: OptimizeResult, money: str) -> list[_StyledRow]:
    books = list(today_and_proposed(result).values())
    cvar = f"CVaR {level(result.alpha)}"
    averages = [result.averages["current"], result.averages["optimal"]]
    active = list(today_and_proposed(result.active).values()) if result.active else []
    changes = result.changes
    amounts = {"Cash": changes.cash, "Protection bought": changes.protection, "Premium a year": changes.premium}
    found: list[tuple[str, list[Any], str]] = [
        ("Exposure", [book.exposure for book in books], money),
        ("Expected return", [book.expected_return for book in books], PERCENT),
        ("Expected loss", [book.expected_loss for book in books], money),
        (f"VaR {level(result.alpha)}", [book.var for book in books], money),
        (cvar, [book.cvar for book in books], money),
        ("  standard error", [book.cvar_stderr for book in books], money),
        ("  as a share of exposure", [share(book.cvar, book.exposure) for book in books], PERCENT),
        *((f"  from {label.lower()}", parts, money) for label, parts in source_parts(books).items()),
        (f"{cvar} against the benchmark", [book.cvar for book in active], money),
        *((f"  from {label.lower()}, active", parts, money) for label, parts in source_parts(active).items()),
        ("Tracking error, in basis points", [book.tracking_error_bp for book in active], "#,##0.0"),
        ("Economic capital", [book.economic_capital for book in books], money),
        ("Yield", [book["yield"] for book in averages], PERCENT),
        ("Spread", [book["spread"] for book in averages], PERCENT),
        ("Duration", [book["duration"] for book in averages], "#,##0.00"),
        ("Average rating", [book["rating"] for book in averages], "General"),
        ("Names held", [book.names_held for book in books], "#,##0"),
        ("Largest obligor weight", [book.largest_obligor_weight for book in books], PERCENT),
        *((label, list(change[:2]), money) for label, change in amounts.items() if change),
        ("Turnover", [None, result.turnover], PERCENT),
        ("Trading costs", [None, result.costs], money),
        ("Trading costs, if pro rata", [None, result.pro_rata_costs], money),
    ]
    rows: list[_StyledRow] = []
    for label, pair, style in found:
        if any(value is not None for value in pair):
            has_change = all(isinstance(value, int | float) for value in pair) and "standard error" not in label
            rows.append(([label, *pair, pair[1] - pair[0] if has_change else None], ["General", *[style] * 3]))
    return rows


def _limits(result: OptimizeResult, money: str) -> list[_StyledRow]:
    rows = list[_StyledRow]()
    names = position_names(result.portfolio)
    for limit in result.limits:
        style = _UNIT_FORMATS.get(Unit(limit.unit), money if limit.unit == Unit.MONEY else '"WARF "#,##0')
        side = "at most" if limit.side == "max" else "at least"
        figures = limit.limit, limit.before, limit.after
        cells = [limit_name(limit, names), limit.key, side, *figures, limit_status(limit)]
        rows.append((cells, [style] * len(cells)))
    return rows


class Sheets:
    """A workbook's sheets, in the order in which they are added."""

    def __init__(self, result: Result) -> None:
        self._content = io.BytesIO()
        self._file = file = xlsxwriter.Workbook(self._content, {"in_memory": True})
        self._names = FileNames(result.notes.inputs)
        self._style = cache(lambda **properties: file.add_format(properties))

    def packed(self) -> bytes:
        """The finished file. Most of this work is compression, which leaves the GIL free."""
        self._file.close()
        return self._content.getvalue()

    def summary(self, result: Result, title: str, dated: str, header: list[str], figures: Sequence[_StyledRow]) -> None:
        sheet = self._file.add_worksheet("Summary")
        sheet.hide_gridlines(2)
        sheet.fit_to_pages(1, 0)
        sheet.set_column(0, 0, _SUMMARY_WIDTHS[0])
        sheet.set_column(1, max(len(header), len(_SUMMARY_WIDTHS)) - 1, _SUMMARY_WIDTHS[-1])
        sheet.write_string(0, 0, title, self._style(bold=True, font_size=16))
        row = self._sentences(sheet, 1, "", [f"{dated}Prepared on {datetime.date.today()}.", *headline(result)])
        self._rows(sheet, row, header, figures, [place == 0 for place in range(len(header))])
        row = self._sentences(sheet, row + len(figures) + 2, "Warnings", ranked(result.warnings))
        self._sentences(sheet, row, "Assumptions", result.assumptions)

    def _sentences(self, sheet: Any, row: int, title: str, sentences: Sequence[str]) -> int:
        """Returns the next free row. A merged cell does not grow to its text, so its height is estimated."""
        if title and sentences:
            sheet.write_string(row, 0, title, self._style(bold=True))
            row += 1
        style = self._style(text_wrap=True, valign="top", num_format="General")
        for place, note in enumerate(map(as_note, sentences), start=row):
            sentence = self._names.within(f"{note.opening(PAGEFUL)} {note.detail}".rstrip())
            sheet.merge_range(place, 0, place, len(_SUMMARY_WIDTHS) - 1, "", style)
            sheet.write_string(place, 0, sentence, style)
            # Excel shows no row taller than 409 points.
            sheet.set_row(place, min(15 * math.ceil(len(sentence) / sum(_SUMMARY_WIDTHS)), 400))
        return row + len(sentences) + 1 if sentences else row

    def frame(self, name: str, table: pd.DataFrame, money: str) -> None:
        header = [capitalised(" ".join(_WORDS.get(word, word) for word in column.split("_"))) for column in table]
        columns = [table.iloc[:, place].tolist() for place in range(len(header))]
        sheet, is_text = self._laid_out(name, header, columns)
        texts = self._header(sheet, 0, header, is_text)
        figures = [self._style(num_format=_FORMATS.get(column, money)) for column in table]
        sheet.write_body(list(map(BodyColumn, self._names.within(columns), texts, figures)))

    def table(self, name: str, header: list[str], rows: list[_StyledRow]) -> None:
        columns = [[cells[place] for cells, _ in rows] for place in range(len(header))]
        sheet, is_text = self._laid_out(name, header, columns)
        self._rows(sheet, 0, header, rows, is_text)

    def _laid_out(self, name: str, header: list[str], columns: list[list[Any]]) -> tuple[TableSheet, list[bool]]:
        """An empty sheet that fits a table, and which of its columns hold only text."""
        sheet = self._file.add_worksheet(name, TableSheet)
        is_text = [all(isinstance(cell, str) for cell in column) for column in columns]
        for place, (title, column) in enumerate(zip(header, columns, strict=True)):
            figures_width = 10 if title in ("Coupon", "Price") else 19
            width = max(map(len, [title, *column])) + 3 if is_text[place] else figures_width
            sheet.set_column(place, place, min(width, _WIDEST))
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, len(columns[0]), len(header) - 1)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        sheet.repeat_rows(0)
        return sheet, is_text

    def _header(self, sheet: Any, row: int, header: list[str], is_text: list[bool]) -> list[Any]:
        """Returns the style of text in each column below."""
        heading = {"bold": True, "font_color": "white", "bg_color": "#1F5FA8", "text_wrap": True, "valign": "top"}
        for column, title in enumerate(header):
            style = self._style(**heading, align="left" if is_text[column] else "center")
            sheet.write_string(row, column, title, style)
        # Formatted as text, a cell such as =1+1 stays text even when it is edited.
        return [self._style(num_format="@", align="left" if left else "right") for left in is_text]

    def _rows(self, sheet: Any, first: int, header: list[str], rows: Iterable[_StyledRow], is_text: list[bool]) -> None:
        texts = self._header(sheet, first, header, is_text)
        for row, (cells, styles) in enumerate(rows, start=first + 1):
            for column, cell in enumerate(cells):
                if isinstance(cell, str):
                    if cell:
                        sheet.write_string(row, column, self._names.within(cell), texts[column])
                elif cell is not None and math.isfinite(cell):
                    sheet.write_number(row, column, cell, self._style(num_format=styles[column]))
