"""What a workbook shows and calamine does not tell: percent formats, error cells, and formulas with no stored value.

A stored 0.05 that the user sees as 5% would pass for 0.05% under a header "PD (%)", and an error for a blank.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from itertools import accumulate
from string import ascii_uppercase
from typing import IO
from xml.etree import ElementTree

import xlrd
from xlrd.biffh import XL_BOUNDSHEET, XL_EOF, XL_FORMULA
from xlrd.compdoc import CompDoc

from cvar_opt.common.log import log_fallback
from cvar_opt.tables.numbers import UNCALCULATED
from cvar_opt.tables.stored import check_cells

# A figure's unit, "%" or "bp", and the power of ten by which it is shown.
Format = tuple[str, int]
# By row and column from 0: the unit that a figure is shown in, or the cell's text.
Shown = dict[tuple[int, int], Format | str]

_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
# A formula, an error, or a column past Z, whose extent must be checked. A sheet with none is not worth parsing twice.
_WORTH_A_LOOK = (b"<f", b":f", b"t=.e[\"']", b"r=.[A-Z]{2}")
# The code of the record in an xls file that only Excel itself writes, when it calculates.
_CALCULATED_BY = 0x1C1
# A formula's stored value of 0, and of empty text.
_NO_VALUES = (bytes(8), b"\x03\0\0\0\0\0\xff\xff")


def shown_cells(name: str, content: bytes, archive: zipfile.ZipFile | None, sheet: str) -> Shown | None:
    """The cells of one sheet that show other than calamine says; None for a file that cannot be looked into."""
    if archive is None:
        try:
            return dict(_in_xls(content, sheet))
        except Exception as error:  # xlrd is stricter than calamine, and raises errors of every type.
            log_fallback(f"{name} is read without its formats", error)
            return None
    if "xl/workbook.xml" in archive.namelist():
        return _in_xlsx(name, archive, sheet)
    return dict(_in_ods(name, archive, sheet)) if "content.xml" in archive.namelist() else None


def _unit(code: str) -> Format | None:
    """The unit that a number format shows. 0.0% multiplies by 100, while 0.0"%" and 0" bp" only print theirs."""
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", code):
        return "%", 2
    printed = re.search(r"%|(?<![a-z])bp(?=s?\b)", re.sub(r'[_*].|["\\]', "", code).lower())
    return (printed[0], 0) if printed else None


def _in_xls(content: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], Format | str]]:
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )
    units = [_unit(book.format_map[style.format_key].format_str or "") for style in book.xf_list]
    for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(cells):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield (row, column), xlrd.error_text_from_code.get(cell.value, "#VALUE!")
            elif cell.ctype == xlrd.XL_CELL_NUMBER and (unit := units[cell.xf_index]):
                yield (row, column), unit
    for place in _uncalculated_in_xls(content, book.sheet_names().index(sheet)):
        yield place, UNCALCULATED


def _uncalculated_in_xls(content: bytes, sheet: int) -> list[tuple[int, int]]:
    """The formulas of a sheet that a library wrote with no values. xlrd gives a formula's stored value alone."""
    parts = CompDoc(content, logfile=io.StringIO())
    stream = parts.get_named_stream("Workbook") or parts.get_named_stream("Book")
    opening = list(_xls_records(stream, 0))
    if any(code == _CALCULATED_BY for code, _ in opening):
        return []
    starts = [struct.unpack_from("<I", data)[0] for code, data in opening if code == XL_BOUNDSHEET and data[5] == 0]
    formulas = [data for code, data in _xls_records(stream, starts[sheet]) if code == XL_FORMULA]
    if any(data[6:14] not in _NO_VALUES for data in formulas):
        return []
    return [struct.unpack_from("<HH", data) for data in formulas]


def _xls_records(stream: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """The code and the data of each record, from `start` to the end of that part of the workbook."""
    code = None
    while code != XL_EOF:
        code, length = struct.unpack_from("<HH", stream, start)
        start += 4 + length
        yield code, stream[start - length : start]


def _in_xlsx(name: str, archive: zipfile.ZipFile, sheet: str) -> Shown:
    def part(path: str) -> ElementTree.Element:
        return ElementTree.fromstring(archive.read(path) if path in archive.namelist() else "<none/>")

    styles = part("xl/styles.xml")
    book = part("xl/workbook.xml")
    codes = _BUILT_IN_FORMATS | {
        entry.get("numFmtId"): entry.get("formatCode", "") for entry in styles.iterfind("{*}numFmts/*")
    }
    formats = (codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf"))
    units = {str(place): unit for place, code in enumerate(formats) if (unit := _unit(code))}
    attributes = next(entry.attrib for entry in book.iterfind("{*}sheets/{*}sheet") if entry.get("name") == sheet)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    target = next(entry.attrib["Target"] for entry in part("xl/_rels/workbook.xml.rels") if entry.get("Id") == link)
    content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if not units and not any(re.search(sign, content) for sign in _WORTH_A_LOOK):
        return {}
    shown: Shown = {}
    formulas = {}
    row = -1
    width = 0
    for element in _xlsx_rows(io.BytesIO(content)):
        cells = list(element)
        value_tag = element.tag.removesuffix("row") + "v"
        formula_tag = element.tag.removesuffix("row") + "f"
        # A row and a cell may each leave out their address, if they follow the one before.
        addressed = cells[-1].get("r", "").lstrip(ascii_uppercase) if cells else ""
        row = int(addressed or element.get("r") or row + 2) - 1
        while cells and not len(cells[-1]):
            cells.pop()
        columns = _columns(cells)
        check_cells(name, (row + 1) * (width := max(width, columns[-1] + 1)) if cells else 0)
        for column, cell in zip(columns, cells, strict=True):
            if (kind := cell.get("t")) == "e":
                shown[row, column] = cell.findtext(value_tag) or "#VALUE!"
                continue
            if units and (unit := units.get(cell.get("s", "0"))) and cell.findtext(value_tag):
                shown[row, column] = unit
            if cell.find(formula_tag) is None or kind == "inlineStr":
                continue
            if (value := cell.findtext(value_tag)) != "" or kind != "str":
                formulas[row, column] = value
    # Libraries that write workbooks store nothing for a formula, or a 0 and the wish to have it calculated.
    is_stale = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.iterfind("{*}calcPr"))
    is_stale = is_stale and all(value in (None, "", "0") for value in formulas.values())
    return shown | {place: UNCALCULATED for place, value in formulas.items() if is_stale or not value}


def _xlsx_rows(stream: IO[bytes]) -> Iterator[ElementTree.Element]:
    """The rows, taken off the tree as it grows. `iterparse` would stop at each cell, which takes twice as long."""
    builder = ElementTree.TreeBuilder()
    top = builder.start("top", {})
    parser = ElementTree.XMLParser(target=builder)
    while True:
        parser.feed(piece := stream.read(1 << 16))
        for rows in top.iterfind("*/{*}sheetData"):
            whole = slice(-1 if piece else None)
            yield from rows[whole]
            del rows[whole]
        if not piece:
            return


def _columns(cells: list[ElementTree.Element]) -> Sequence[int]:
    """The column of each of a row's cells. Most rows have no gap, which their last address shows."""
    if cells and _column_number(cells[-1].get("r", "")) == len(cells) - 1:
        return range(len(cells))
    stated = (_column_number(cell.get("r", "")) for cell in cells)
    return list(accumulate(stated, lambda before, own: max(own, before + 1), initial=-1))[1:]


def _column_number(address: str) -> int:
    number = 0
    for letter in address.rstrip("0123456789")[:4]:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _in_ods(name: str, archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[tuple[int, int], Format | str]]:
    def said(element: ElementTree.Element, key: str) -> list[str]:
        return [value for attribute, value in element.attrib.items() if attribute.endswith("}" + key)]

    row = 0
    width = 0
    is_wanted = False
    for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
        if event == "start" and element.tag.endswith("}table"):
            row = 0
            width = 0
            is_wanted = said(element, "name") == [sheet]
        elif event == "end" and element.tag.endswith("}table-row"):
            rows = range(row, row := row + int(*said(element, "number-rows-repeated") or "1"))
            columns = range(0)
            for cell in element:
                columns = range(columns.stop, columns.stop + int(*said(cell, "number-columns-repeated") or "1"))
                kinds = said(cell, "value-type")
                text = cell.findtext("{*}p") or ""
                if not (kinds or said(cell, "formula")):
                    continue
                check_cells(name, row * (width := max(width, columns.stop)))
                mark: Format | str | None = ("%", 2) if "percentage" in kinds else _unit(f'"{text[-4:]}"')
                if "error" in kinds or (said(cell, "formula") and text.startswith(("#", "Err:"))):
                    mark = text if text.startswith("#") else "#VALUE!"
                elif not kinds and not len(cell):
                    mark = UNCALCULATED
                if is_wanted and mark is not None:
                    yield from (((down, across), mark) for down in rows for across in columns)
            element.clear()
