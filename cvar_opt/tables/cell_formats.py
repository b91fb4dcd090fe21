"""What a workbook shows and calamine does not tell: percent formats, error cells, and formulas with no stored value.

A stored 0.05 that the user sees as 5% would pass for 0.05% under a header "PD (%)", and an error for a blank.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

from cvar_opt.tables.numbers import UNCALCULATED
from cvar_opt.tables.stored import check_cells

# By row and column from 0: the power of ten by which a figure is shown before a % sign, or the cell's text.
Shown = dict[tuple[int, int], int | str]

_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}


def shown_cells(name: str, content: bytes, archive: zipfile.ZipFile | None, sheet: str) -> Shown | None:
    """The cells of one sheet that show other than calamine says; None for a file that cannot be looked into."""
    if archive is None:
        try:
            return dict(_in_xls(content, sheet))
        except Exception:  # xlrd is stricter than calamine, and raises errors of every type.
            return None
    if "xl/workbook.xml" in archive.namelist():
        return _in_xlsx(name, archive, sheet)
    return dict(_in_ods(name, archive, sheet)) if "content.xml" in archive.namelist() else None


def _percent_power(code: str) -> int | None:
    """2 for a number format such as 0.0%, 0 for one that only prints the sign, as 0.0"%", and None for any other."""
    return 2 if "%" in re.sub(r'"[^"]*"|[\\_*].', "", code) else 0 if "%" in re.sub("[_*].", "", code) else None


def _in_xls(content: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], int | str]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )
    powers = [_percent_power(book.format_map[style.format_key].format_str or "") for style in book.xf_list]
    for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(cells):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield (row, column), xlrd.error_text_from_code.get(cell.value, "#VALUE!")
            elif cell.ctype == xlrd.XL_CELL_NUMBER and (power := powers[cell.xf_index]) is not None:
                yield (row, column), power


def _in_xlsx(name: str, archive: zipfile.ZipFile, sheet: str) -> Shown:
    def part(path: str) -> ElementTree.Element:
        return ElementTree.fromstring(archive.read(path) if path in archive.namelist() else "<none/>")

    styles, book = part("xl/styles.xml"), part("xl/workbook.xml")
    codes = {entry.get("numFmtId"): entry.get("formatCode", "") for entry in styles.iterfind("{*}numFmts/{*}numFmt")}
    codes = {**_BUILT_IN_FORMATS, **codes}  # type: ignore[dict-item]
    formats = (codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf"))
    powers = {str(place): _percent_power(code) for place, code in enumerate(formats)}
    attributes = next(entry.attrib for entry in book.iterfind("{*}sheets/{*}sheet") if entry.get("name") == sheet)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    target = next(entry.attrib["Target"] for entry in part("xl/_rels/workbook.xml.rels") if entry.get("Id") == link)
    shown: Shown = {}
    formulas, row, width = {}, -1, 0
    for element in _xlsx_rows(archive.open(target[1:] if target.startswith("/") else f"xl/{target}")):
        # A row and a cell may each leave out their address, if they follow the one before.
        digits = "".join(filter(str.isdigit, element[-1].get("r", ""))) if len(element) else ""
        row, address, steps, last = int(digits or element.get("r") or row + 2) - 1, "", 0, None
        value_tag, formula_tag = (element.tag.removesuffix("row") + tag for tag in "vf")
        for cell in element:
            address, steps = (stated, 0) if (stated := cell.get("r")) else (address, steps + 1)
            last = (address, steps) if len(cell) else last
            power, kind, formula = powers.get(cell.get("s", "0")), cell.get("t"), cell.find(formula_tag)
            if power is None and kind != "e" and formula is None:
                continue
            place, value = (row, _column_number(address) + steps), cell.findtext(value_tag)
            if power is not None and value:
                shown[place] = power
            if kind == "e":
                shown[place] = value or "#VALUE!"
            elif formula is not None and kind != "inlineStr" and (kind, value) != ("str", ""):
                formulas[place] = value
        if last:
            check_cells(name, (row + 1) * (width := max(width, _column_number(last[0]) + last[1] + 1)))
    # Libraries that write workbooks store nothing for a formula, or a 0 and the wish to have it calculated.
    is_stale = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.iterfind("{*}calcPr"))
    is_stale = is_stale and all(value in (None, "", "0") for value in formulas.values())
    return shown | {place: UNCALCULATED for place, value in formulas.items() if is_stale or not value}


def _xlsx_rows(stream: IO[bytes]) -> Iterator[ElementTree.Element]:
    """The rows, taken off the tree as it grows. `iterparse` would stop at each cell, which takes twice as long."""
    builder = ElementTree.TreeBuilder()
    top, parser = builder.start("top", {}), ElementTree.XMLParser(target=builder)
    while True:
        parser.feed(piece := stream.read(1 << 16))
        for rows in top.iterfind("*/{*}sheetData"):
            whole = slice(-1 if piece else None)
            yield from rows[whole]
            del rows[whole]
        if not piece:
            return


def _column_number(address: str) -> int:
    number = 0
    for letter in address.rstrip("0123456789")[:4]:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _in_ods(name: str, archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[tuple[int, int], int | str]]:
    def said(element: ElementTree.Element, key: str) -> list[str]:
        return [value for attribute, value in element.attrib.items() if attribute.endswith("}" + key)]

    row, width, is_wanted = 0, 0, False
    for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
        if event == "start" and element.tag.endswith("}table"):
            row, width, is_wanted = 0, 0, said(element, "name") == [sheet]
        elif event == "end" and element.tag.endswith("}table-row"):
            rows, columns = range(row, row := row + int(*said(element, "number-rows-repeated") or "1")), range(0)
            for cell in element:
                columns = range(columns.stop, columns.stop + int(*said(cell, "number-columns-repeated") or "1"))
                kinds, text = said(cell, "value-type"), cell.findtext("{*}p") or ""
                if not (kinds or said(cell, "formula")):
                    continue
                check_cells(name, row * (width := max(width, columns.stop)))
                mark: int | str | None = 2 if "percentage" in kinds else 0 if text.endswith("%") else None
                if "error" in kinds or (said(cell, "formula") and text.startswith(("#", "Err:"))):
                    mark = text if text.startswith("#") else "#VALUE!"
                elif not kinds and not len(cell):
                    mark = UNCALCULATED
                if is_wanted and mark is not None:
                    yield from (((down, across), mark) for down in rows for across in columns)
            element.clear()
