"""A sheet of an xlsx, xls or ods workbook as rows of the text that it shows."""

import io
import zipfile
from decimal import Decimal

from python_calamine import CalamineWorkbook

from cvar_opt.common.journal import Journal
from cvar_opt.common.labels import label_key, quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError, LimitError
from cvar_opt.tables.cell_formats import Shown, shown_cells
from cvar_opt.tables.numbers import UNCALCULATED, StoredNumber, is_number
from cvar_opt.tables.source import File
from cvar_opt.tables.stored import cell_text, check_cells, damaged

# A sheet's XML takes several times the room of its cells.
_MAX_UNPACKED_BYTES = 1 << 30


def workbook_rows(file: File, content: bytes, journal: Journal) -> list[list[str]]:
    """The rows of the chosen sheet, or of the only one that holds a table."""
    with damaged(file.name, "a workbook"):
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive and sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise LimitError(f"{file.name} unpacks to more than 1 GB. Save the sheet as CSV.")
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        wanted = [name for name in names if file.sheet is None or label_key(name) == label_key(file.sheet)]
        if not wanted:
            raise InputError(f"{file.name}: there is no such sheet. Choose among {listing(map(quoted, names), 12)}.")
        # calamine raises if it is asked for the merged cells of an ods file.
        tells_merges = archive is None or "content.xml" not in archive.namelist()
        sheets = {}
        merged = {}
        shown = {}
        for name in wanted:
            # First, since it checks the sheet's extent, for all of which calamine takes memory.
            shown[name] = shown_cells(file.name, content, archive, name)
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=tells_merges)
            check_cells(file.name, (sheet.total_height + 1) * (sheet.total_width + 1))
            merged[name] = sheet.merged_cell_ranges if tells_merges else []
            sheets[name] = [list(map(cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
        chosen = _sheet_with_table(file, sheets)
        _show(file, sheets[chosen], shown[chosen], journal)
        _fill_merged(sheets[chosen], merged[chosen])
    if others := [quoted(name) for name in wanted if name != chosen]:
        journal.reconcile(f"{file.name}: read sheet {quoted(chosen)}, and not {listing(others)}.")
    return sheets[chosen]


def _show(file: File, rows: list[list[str]], shown: Shown | None, journal: Journal) -> None:
    """Change the cells to what the user sees, and say which are not known."""
    if shown is None:
        problem = (
            f"{file.name}: its formats cannot be seen, so 5% reads as 0.05 and an error as a blank. Save it as xlsx."
        )
        journal.confirm("stored-values", problem, f"the cells of {file.name} mean what they store")
        return
    width = max([len(rows[0]) if rows else 0, *(column + 1 for _, column in shown)])
    rows += [[] for _ in range(len(rows), max((row + 1 for row, _ in shown), default=0))]
    for cells in rows:
        cells += [""] * (width - len(cells))
    for (row, column), mark in shown.items():
        if isinstance(mark, str):
            rows[row][column] = mark
        elif isinstance(rows[row][column], StoredNumber):
            rows[row][column] = StoredNumber(f"{Decimal(rows[row][column]).scaleb(mark[1]):f}{mark[0]}")
    uncalculated = dict.fromkeys(f"row {row + 1}" for (row, _), mark in shown.items() if mark == UNCALCULATED)
    point = (
        f"{file.name}: formulas with no stored value read as {UNCALCULATED}, and are refused where a figure is needed"
    )
    journal.warn(point, uncalculated, detail="Open the workbook in a spreadsheet and save it.")


def _fill_merged(rows: list[list[str]], ranges: list[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """An issuer or rating merged down over its bonds belongs to each. A merged amount would count several times."""
    for (top, column), (bottom, right) in ranges:
        if column == right and top < len(rows) and column < len(rows[top]) and not is_number(rows[top][column]):
            for row in rows[top + 1 : bottom + 1]:
                if any(row):
                    row[column] = rows[top][column]


def _sheet_with_table(file: File, sheets: dict[str, list[list[str]]]) -> str:
    wide = {name: [row for row in rows if sum(map(bool, row)) > 1] for name, rows in sheets.items()}
    tables = [name for name, rows in wide.items() if sum(any(map(is_number, row)) for row in rows[:200]) > 2]
    if len(tables) > 1:
        raise InputError(
            f"{file.name} has tables on the sheets {listing(map(quoted, tables), 12)}. "
            f"Name one after the file, as in {quoted(f'{file.name}#{tables[0]}', 300)}."
        )
    return tables[0] if tables else max(sheets, key=lambda name: (len(wide[name]), len(sheets[name])))
