"""Rows of text cells from sources that store typed values: DataFrames, Parquet files and workbooks."""

import datetime
import io
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from cvar_opt.common.labels import clean, label_key, quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import CvarOptError, InputError, LimitError
from cvar_opt.tables.numbers import StoredNumber, is_number
from cvar_opt.tables.source import File

MAX_CELLS = 20_000_000
_MAX_UNPACKED_BYTES = 1 << 30
_BUILT_IN_PERCENT_FORMATS = ("9", "10")


def check_cells(name: str, count: int) -> None:
    """Refuse a table too large to hold as text."""
    if count > MAX_CELLS:
        raise LimitError(f"{name} has more than the {MAX_CELLS:,} cells that a table may have. Drop unused columns.")


@contextmanager
def damaged(name: str, what: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one clear error."""
    try:
        yield
    except (CvarOptError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} cannot be read as {what} ({error}). Export it again, or save it as CSV.") from error


def cell_text(value: Any) -> str:
    """A stored value as text: numbers in full precision, whole ones without a point, and dates as ISO."""
    if isinstance(value, str):
        return clean(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, Decimal):
        return StoredNumber(value)
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return clean(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def labelled(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as its first columns, and without the labels that are only pandas' own numbering."""
    names = [name for name in frame.index.names if name is not None]
    if list(frame.columns) == list(range(frame.shape[1])):
        frame = frame.set_axis([""] * frame.shape[1], axis=1)
    is_numbering = not names and pd.api.types.is_integer_dtype(frame.index)
    # A matrix with the same numbers on both axes is labelled by them.
    is_numbering = is_numbering and not (len(frame) == frame.shape[1] and set(frame.index) == set(frame.columns))
    if is_numbering or any(name in frame for name in names):
        return frame
    return frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)


def frame_rows(frame: pd.DataFrame, name: str) -> list[list[str]]:
    """The header and then the rows."""
    check_cells(name, frame.size)
    frame = labelled(frame)
    labels = [re.sub(r"^Unnamed: \d+$", "", cell_text(label)) for label in frame.columns]
    # Through numpy scalars, so that a float32 0.01 reads 0.01.
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    values = [column.to_numpy() if column.dtype == np.float32 else column.tolist() for column in columns]
    cells = [map(cell_text, column) for column in values]
    return [labels, *map(list, zip(*cells, strict=True))]


def parquet_rows(file: File, content: bytes) -> list[list[str]]:
    """As `frame_rows`."""
    import pyarrow.parquet

    with damaged(file.name, "Parquet"):
        parquet = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_cells(file.name, parquet.metadata.num_rows * parquet.metadata.num_columns)
        return frame_rows(parquet.read().to_pandas(integer_object_nulls=True), file.name)


def workbook_rows(file: File, content: bytes) -> tuple[list[list[str]], str]:
    """The rows of the chosen sheet, or of the only one that holds a table, and what to say about that choice."""
    from python_calamine import CalamineWorkbook

    with damaged(file.name, "a workbook"):
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive and sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise LimitError(f"{file.name} unpacks to more than 1 GB. Save the sheet as CSV.")
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        wanted = [name for name in names if file.sheet is None or label_key(name) == label_key(file.sheet)]
        if not wanted:
            raise InputError(f"{file.name}: there is no such sheet. Choose among {listing(map(quoted, names), 12)}.")
        sheets, merged = {}, {}
        for name in wanted:
            sheet = workbook.get_sheet_by_name(name)
            check_cells(file.name, (sheet.total_height + 1) * (sheet.total_width + 1))
            merged[name] = sheet.merged_cell_ranges or []
            sheets[name] = [list(map(cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
        chosen = _sheet_with_table(file, sheets)
        rows = sheets[chosen]
        _fill_merged(rows, merged[chosen])
        if archive and "xl/styles.xml" in archive.namelist():
            _show_percentages(archive, chosen, rows)
    others = [quoted(name) for name in wanted if name != chosen]
    return rows, f"{file.name}: read sheet {quoted(chosen)}, and not {listing(others)}." if others else ""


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


def _show_percentages(archive: zipfile.ZipFile, sheet: str, rows: list[list[str]]) -> None:
    """Write 5% for a stored 0.05 that the user sees as 5%: under a header "PD (%)" it would pass for 0.05%."""
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    percent_formats = {*_BUILT_IN_PERCENT_FORMATS} | {
        entry.get("numFmtId")
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in re.sub(r'"[^"]*"|[\\_].', "", entry.get("formatCode", ""))
    }
    cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    percent_styles = {str(place) for place, style in cell_styles if style.get("numFmtId") in percent_formats}
    if not percent_styles:
        return
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    attributes = next(entry.attrib for entry in sheets if entry.get("name") == sheet)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    for _, element in ElementTree.iterparse(archive.open(target[1:] if target.startswith("/") else f"xl/{target}")):
        address = re.fullmatch(r"([A-Z]+)(\d+)", element.get("r", "")) if element.get("s") in percent_styles else None
        if address:
            row = int(address[2]) - 1
            column = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(address[1][::-1])) - 1
            if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], StoredNumber):
                rows[row][column] = StoredNumber(f"{Decimal(rows[row][column]).scaleb(2):f}%")
        element.clear()
