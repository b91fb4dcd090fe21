"""A paper's tables as text."""

import math
from collections.abc import Iterable, Iterator

from cvar_opt.output.summaries import Summary
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.reproduce.rows import PaperTable, Row

_HEADER = ["Figure", "Printed", "Exact", "Ours", "s.e.", "Tolerance", "Verdict"]


def reproduction_tables(name: str, tables: Iterable[PaperTable]) -> Iterator[Summary]:
    """Each table of the paper `name`, with the numbered reasons that its rows point to."""
    for table in tables:
        reasons = list(dict.fromkeys(row.reason for row in table.rows if row.reason))
        rows = [_cells(row, reasons) for row in table.rows]
        footnotes = [f"[{place}] {reason}" for place, reason in enumerate(reasons, start=1)]
        yield Summary(f"{CITATIONS[name]}: {table.title}", _HEADER, rows, table.caption, footnotes=footnotes)


def _cells(row: Row, reasons: list[str]) -> list[str]:
    mark = f" [{reasons.index(row.reason) + 1}]" if row.reason else ""
    figures = [_text(row.printed, 8), _text(row.exact, 8), _text(row.ours, _digits(row)), _text(row.stderr, 2)]
    return [row.figure + mark, *figures, row.tolerance, row.verdict if row.passed else "MISS"]


def _digits(row: Row) -> int:
    """The digits of ours that mean something: down to the second of its error, or as many as the references have."""
    if row.stderr and row.ours and math.isfinite(row.stderr * row.ours):
        return min(max(math.floor(math.log10(abs(row.ours))) - math.floor(math.log10(row.stderr)) + 2, 2), 8)
    references = [f"{abs(value):.7e}"[:9].rstrip("0") for value in (row.exact, row.printed) if value is not None]
    return max([4, *(len(digits) - 1 for digits in references)])


def _text(value: float | None, digits: int) -> str:
    if value is None:
        return ""
    if abs(value) < 1e-15:  # A variance that is zero but for rounding.
        return "0"
    if 10**digits <= abs(value) < 1e7:
        return f"{value:,.0f}"
    if not 1e-4 <= abs(value) < 1e7 and math.isfinite(value):
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return f"{value:,.{digits}g}"
