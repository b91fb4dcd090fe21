"""Signs that the rows are not one book's positions: totals among them, several funds or dates, rows that are lost."""

import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags, Floats, Integers, of_cells
from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import header_key, is_missing, quoted, spaced
from cvar_opt.common.notes import listing
from cvar_opt.common.shares import NEGLIGIBLE_SHARE, ROUNDED_SUM
from cvar_opt.errors import InputError
from cvar_opt.readers.portfolio.columns import Column, holding
from cvar_opt.readers.portfolio.fields import Fields
from cvar_opt.readers.portfolio.headers import label_fields, rank
from cvar_opt.spelling import flag
from cvar_opt.tables.numbers import is_number
from cvar_opt.tables.outline import CODE, Suspicion

# The header under which the titles of a sheet's stacked tables become a column.
SECTION = "table title"
# One book has one value under these headers. Under those of _BOOK_HEADER it may have several.
_FUND_HEADER = re.compile(
    rf"(sub)?(fund|scheme|etf)(name|id|code|ticker|isin)?|asof(date)?|(report|holdings)date|{header_key(SECTION)}"
)
_BOOK_HEADER = re.compile(r"\b(date|day|as ?of|period|month|snapshot|portfolio|account|book)\b")
_TERM_HEADER = re.compile(r"matur|issue|call|trade|settle|purchase|acqui|accru|effective|start|end\b|coupon|expir")
# Round lots add up by chance. A sum is no chance if its digits and its different parts are this many.
_TELLING = 6


def check_one_book(columns: list[Column], ids: np.ndarray, journal: Journal) -> None:
    """Refuse several funds on one sheet, and one fund on several dates, which its repeated ids give away."""
    id_column = next((column for column in columns if rank(column.header, "id") is not None), None)
    keys = pd.Series(ids if id_column is None or len(set(ids)) < len(ids) else id_column.cells)
    for column in columns:
        heading = spaced(column.header)
        is_fund = _FUND_HEADER.fullmatch(header_key(column.header))
        may_divide = _BOOK_HEADER.search(heading) and not _TERM_HEADER.search(heading)
        if column.table is not columns[0].table or column.fields or not (is_fund or may_divide):
            continue
        books = [cell for cell in dict.fromkeys(column.cells) if not is_missing(cell)]
        in_first = column.cells == column.cells[0]
        is_stacked = keys[in_first].isin(keys[~in_first]).mean() > 0.5
        if len(books) > 1 and (is_fund or is_stacked):
            journal.confirm(
                "one-book",
                f"{column.table.name} seems to hold {len(books):,} funds or dates: {listing(map(quoted, books))}. "
                f"Choose one, as with {flag('where', {column.label: books[0]})}.",
                meaning="all the rows are one book",
            )


def check_rows(fields: Fields) -> None:
    """Refuse rows that may count twice, and signs that a position was not read."""
    own = fields.columns[0]
    # A total seldom has an id such as B17.
    ids = holding(fields.columns, "id")
    has_code = np.zeros(len(fields), bool) if ids is None else of_cells(CODE.fullmatch, ids.cells, bool)
    _check_blank_sums(fields, has_code)
    # A hedge is often the sum of the bonds that it covers, and no total has both a code and an issuer.
    bonds = fields.is_debt & ~(has_code & fields.is_given("obligor"))
    sizes = np.clip(fields.amounts, -1e100, 1e100)
    # A row may look like any other, but add up those before it or those after.
    is_sum = _running_sums(sizes, bonds, has_code) | _running_sums(sizes[::-1], bonds[::-1], has_code[::-1])[::-1]
    for doubt, number, label, largest in own.table.doubts:
        problem = f"{own.table.name}, row {number}: {label} {doubt.value}."
        if doubt is Suspicion.KEPT_TOTAL:
            is_sum |= own.table.row_numbers[own.rows] == number
        elif doubt is Suspicion.UNEVEN_TOTAL:
            problem += " Rows may be missing: export the file again."
            fields.confirm("whole-file", problem, meaning=f"{own.table.name} lacks no position")
        elif largest >= NEGLIGIBLE_SHARE * (largest + fields.sizes.sum()):
            problem += " If it is a position, fill its row in."
            fields.confirm("footnotes", problem, meaning="the rows below the table are no positions")
    if fields.matter(is_sum):
        label_column = naming_column(fields.columns, is_sum)
        labels = label_column.cells[is_sum].tolist()
        problem = (
            f"{own.table.name}, {listing(own.row_names(is_sum))}: {listing(map(quoted, labels))} "
            f"{Suspicion.KEPT_TOTAL.value}. Leave totals out with {flag('exclude', {label_column.label: labels})}."
        )
        fields.confirm("no-totals", problem, meaning="no row is a total")
    sized = holding(fields.columns, "exposure")
    if sized is not None and is_number(sized.header):
        problem = f"{sized.name}: this header is a number. If that row is a position, add a row of headers above it."
        fields.confirm("header", problem, meaning="that row is the header")


def naming_column(columns: list[Column], rows: Flags, *, prefer_ids: bool = True) -> Column:
    """The column by whose cells a filter can drop just these rows, or else the first."""
    for column in sorted(columns, key=lambda column: prefer_ids and "id" not in column.fields):
        cells = set(column.cells[rows])
        if not any(map(is_missing, cells)) and cells.isdisjoint(column.cells[~rows]):
            return column
    return columns[0]


def _check_blank_sums(fields: Fields, has_code: Flags) -> None:
    """Rows that leave a column blank and add up their neighbours, as the sector rows of a tree report do."""
    own = fields.columns[0]
    sizes = fields.amounts
    for column in (column for column in fields.columns if column.table is own.table):
        gaps = np.flatnonzero(np.isin(column.cells, ["", "-"]) & fields.is_debt)
        sums = _group_sums(gaps, sizes)
        # Round lots add up by chance too, but hardly in rows with no id, or in most that leave a column blank.
        if 2 * sums.size < gaps.size and "id" not in label_fields(column.header):
            continue
        if not sums.size or (sums.size == 1 and has_code[sums[0]]):
            continue
        problem = (
            f"{column.name} is blank in {listing(own.row_names(sums))}, where the exposure is the sum of the rows "
            f"above or below. Leave out such subtotals with {flag('exclude', {column.label: ''})}."
        )
        # A tree may also hold funds and trusts, which have an id but are not debt.
        if (yields := holding(fields.columns, "yield")) is not None:
            has_yield = yields.cells != ""
            if has_yield.any() and not has_yield[gaps].any() and (~has_yield).sum() > gaps.size:
                problem += (
                    f" That leaves {np.delete(sizes, gaps).sum():,.2f}. To keep only debt, give "
                    f"{flag('exclude', {yields.label: ''})} instead: the rows with a yield hold "
                    f"{sizes[has_yield].sum():,.2f}."
                )
        if "id" in column.fields:
            raise InputError(f"{problem} If they are positions, fill in their ids.")
        fields.confirm("no-totals", problem, "no row is a total")
        return


def _group_sums(gaps: Integers, sizes: Floats) -> Integers:
    """Those of the rows `gaps` whose size is the sum of the two or more rows up to the next gap, or the last."""
    edges = np.concatenate([[-1], gaps, [len(sizes)]])
    # Clipped, since figures that are out of range get their own message later.
    running = np.concatenate([[0], np.cumsum(np.clip(sizes, -1e100, 1e100))])
    between = np.where(np.diff(edges) > 2, running[edges[1:]] - running[edges[:-1] + 1], np.nan)
    above, below = (np.isclose(sums, sizes[gaps], rtol=ROUNDED_SUM, atol=0) for sums in (between[:-1], between[1:]))
    return gaps[(above | below) & (sizes[gaps] != 0)]


def _running_sums(sizes: Floats, bonds: Flags, has_code: Flags) -> Flags:
    """The bonds that are the sum of all since the last such row, or that end the table with the sum of all."""
    is_sum = np.zeros(len(sizes), bool)
    start = 0
    running = 0.0
    for row, size in enumerate(sizes.tolist()):
        if bonds[row] and row - start > 1 and abs(size - running) < ROUNDED_SUM * size:
            digits = len(f"{size:.10g}".replace(".", "").strip("0"))
            is_round_lot = has_code[row] and digits < 3
            is_sum[row] = digits + len(set(sizes[start:row])) >= _TELLING and not is_round_lot
        running += size
        if is_sum[row]:
            start = row + 1
            running = 0.0
    parts = sizes[:-1][~is_sum[:-1]]
    if bonds[-1] and not has_code[-1] and len(parts) > 3:
        is_sum[-1] |= abs(sizes[-1] - parts.sum()) < ROUNDED_SUM * sizes[-1]
    return is_sum
