"""A workbook means what it shows, in each format."""

import re
import struct
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

import cvar_opt as co
from cvar_opt.tables.table import read_table

HEADER = ["id", "exposure", "PD (%)", "LGD", "Spread"]
ROWS = [["a", 100, 0.005, 0.6, 1.5], ["b", 200, 0.02, "#DIV/0!", 1.5], ["c", 300, 1, 0.6, 1.5]]


def xlsx(folder, rows=ROWS):
    book = openpyxl.Workbook()
    for number, row in enumerate([HEADER, *rows], 1):
        book.active.append(row)
        book.active.cell(number, 3).number_format, book.active.cell(number, 5).number_format = "0.00%", '0.0"%"'
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def ods(folder, rows=ROWS):
    def cell(value, column):
        if value == "#DIV/0!":
            said = 'table:formula="of:=1/0" office:value-type="string" office:string-value="" x:value-type="error"'
        elif str(value).startswith("="):
            return f'<table:table-cell table:formula="of:{value}"/>'
        elif isinstance(value, str):
            said = 'office:value-type="string"'
        else:
            said = f'office:value-type="{"percentage" if column == 2 else "float"}" office:value="{value}"'
        sign = "%" * (column == 4 and value == 1.5)
        return f"<table:table-cell {said}><text:p>{value}{sign}</text:p></table:table-cell>"

    blank = '<table:table-cell table:number-columns-repeated="1000"/>'
    lines = ["".join(cell(value, column) for column, value in enumerate(row)) for row in [HEADER, *rows]]
    body = "".join(f"<table:table-row>{line}{blank}</table:table-row>" for line in lines)
    body += f'<table:table-row table:number-rows-repeated="1048000">{blank}</table:table-row>'
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "x"))
    with zipfile.ZipFile(folder / "book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="Bonds">{body}</table:table>'
        archive.writestr("content.xml", f"<office:document-content {spaces}>{table}</office:document-content>")
    return folder / "book.ods"


def xls(_):
    """`ROWS`, written once with xlwt."""
    return Path(__file__).with_name("shown.xls")


@pytest.mark.parametrize("make", [xlsx, ods, xls])
def test_percent_formats_and_errors(tmp_path, make):
    table = read_table(make(tmp_path), role="portfolio")
    assert table.cells[:, 2:].tolist() == [["0.5%", "0.6", "1.5%"], ["2%", "#DIV/0!", "1.5%"], ["100%", "0.6", "1.5%"]]
    with pytest.raises(co.InputError, match=r"row 3, column 'LGD'.*#DIV/0!"):
        co.read_portfolio(make(tmp_path), lgd=0.4)


def written_with_zeros(folder, rows):
    with xlsxwriter.Workbook(folder / "zeros.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([HEADER, *rows]):
            sheet.write_row(number, 0, row)
    return folder / "zeros.xlsx"


@pytest.mark.parametrize("make", [xlsx, ods, written_with_zeros])
def test_a_formula_with_no_stored_value_is_neither_blank_nor_zero(tmp_path, make):
    path = make(tmp_path, [ROWS[0], ["b", 200, 0.02, "=1-0.4", 1.5], ROWS[2]])
    with pytest.raises(co.InputError, match=r"row 3, column 'LGD'.*no stored value"):
        co.read_portfolio(path, lgd=0.4)


def test_a_calculated_formula_is_its_value(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["id", "a", "b"])
        sheet.write(0, 1, "exposure")
        sheet.write_formula(1, 1, "=2*3", None, 6)
        sheet.write_formula(2, 1, "=0*3", None, 0)
    assert read_table(tmp_path / "book.xlsx", role="portfolio").numbers(1).tolist() == [6, 0]


def test_a_scenario_of_errors_is_not_dropped(tmp_path):
    rows = [[1, 0, 5, 0, 0], ["#REF!"] * 5, [2, 3, 0, 0, 1]]
    with pytest.raises(co.InputError, match=r"row 3 .*#REF!"):
        co.read_scenarios(xlsx(tmp_path, rows), values="loss")


def test_a_far_int96_date_stays_as_it_is(tmp_path):
    dates = pa.array(pd.to_datetime(["9999-12-31", "2030-06-15"]).as_unit("ms"))
    pq.write_table(pa.table({"maturity": dates}), tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    assert read_table(tmp_path / "a.parquet", role="portfolio").cells[:, 0].tolist() == ["9999-12-31", "2030-06-15"]


def test_parquet_text_reads_alike_however_it_is_encoded(tmp_path):
    table = pa.table({"id": ["007", None, "é"], "tags": [["a"], [], ["b", "c"]], "exposure": [1, None, 2**60]})
    for options in ({}, {"use_dictionary": False, "column_encoding": {"id": "DELTA_BYTE_ARRAY"}}):
        pq.write_table(table, tmp_path / "a.parquet", row_group_size=2, **options)
        cells = read_table(tmp_path / "a.parquet", role="portfolio").cells
        assert cells[[0, -1]][:, [0, 2]].tolist() == [["007", "1"], ["é", str(2**60)]]


def test_an_xls_formula_with_no_stored_value_is_not_a_blank_in_silence():
    """`formula.xls` was written once with xlwt, and has =1-0.4 as the LGD in row 3."""
    with pytest.raises(co.InputError, match=r"row 3, column 'LGD'.*no stored value"):
        co.read_portfolio(Path(__file__).with_name("formula.xls"), lgd=0.4)
    assert not read_table(xls(None), role="portfolio").notes.warnings


def test_an_xls_formula_is_its_stored_value_unless_all_store_0(tmp_path):
    content = Path(__file__).with_name("formula.xls").read_bytes()
    empty_text = b"\x03\0\0\0\0\0\xff\xff"
    path = tmp_path / "book.xls"
    path.write_bytes(content.replace(empty_text, struct.pack("<d", 0.6)))
    assert co.read_portfolio(path).lgd().tolist() == [0.5, 0.6, 0.5]
    path.write_bytes(content.replace(empty_text, struct.pack("<d", 0)))
    with pytest.raises(co.InputError, match=r"row 3, column 'LGD'.*no stored value"):
        co.read_portfolio(path)


@pytest.mark.parametrize(("code", "spread"), [('0" bp"', 0.0015), ('0.0" bps"', 0.0015), ("0.0\\%", 0.15)])
def test_a_unit_that_a_format_only_prints_counts(tmp_path, code, spread):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "exposure", None, "spread"])
        sheet.write_row(1, 0, ["a", 100])
        sheet.write(1, 3, 15, book.add_format({"num_format": code}))
    assert co.read_portfolio(tmp_path / "book.xlsx").numbers("spread") == pytest.approx([spread])


def test_cells_may_leave_out_their_addresses(tmp_path):
    with zipfile.ZipFile(xlsx(tmp_path)) as old, zipfile.ZipFile(tmp_path / "bare.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb' r="[A-Z]*[0-9]+"', b"", old.read(name)))
    assert read_table(tmp_path / "bare.xlsx", role="portfolio").cells[1, 2:].tolist() == ["2%", "#DIV/0!", "1.5%"]
