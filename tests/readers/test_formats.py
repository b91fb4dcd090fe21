"""One small book, saved in every way that people and programs save it."""

import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from readers.checks import holds, mentions

from cvar_opt.errors import InputError, LimitError
from cvar_opt.readers.portfolio.read import read_portfolio
from cvar_opt.tables import stored
from cvar_opt.tables.numbers import parse_numbers

HEADER = "id,issuer,exposure,pd,lgd\n"
ROWS = ["007,Société A,1250.5,0.01,0.6\n", "NA,Birch,2000,0.025,0.45\n", "1E5,Cedar,300,0.002,1\n"]
BODY = "".join(ROWS)
PLAIN = HEADER + BODY
FRAME = pd.read_csv(io.StringIO(PLAIN), dtype={"id": str}, keep_default_na=False)


def is_the_book(book):
    assert book.ids == ("007", "NA", "1E5")
    assert book.obligors == ("Société A", "Birch", "Cedar")
    holds(book, exposure=[1250.5, 2000, 300], pd=[0.01, 0.025, 0.002], lgd=[0.6, 0.45, 1])


def workbook(*sheets, change=lambda sheet: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets:
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
        change(sheet)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


CELLS = [list(FRAME), *FRAME.to_numpy().tolist()]
SAVED = {
    "plain": PLAIN,
    **{f"separator {mark!r}": PLAIN.replace(",", mark) for mark in ("\t", ";", "|", ", ")},
    "spaces": PLAIN.replace("Société A", '"Société A"').replace(",", "   "),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": FRAME.to_csv(index=False, decimal=","),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    **{f"line end {end!r}": PLAIN.replace("\n", end).encode() for end in ("\r\n", "\r")},
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "separate accents": PLAIN.replace("é", "e\u0301"),
    "text formulas": PLAIN.replace("007", '="007"'),
    "gzip": gzip.compress(PLAIN.encode()),
    "parquet": FRAME.to_parquet(),
    "parquet with an index": FRAME.set_index("id").to_parquet(),
    "xlsx": workbook(("Book", CELLS)),
    "xlsx after a cover": workbook(("Cover", [["Holdings"], ["Confidential"]]), ("Book", [["Fund A"], [], *CELLS])),
    "title": "Holdings report\n\n" + PLAIN,
    "export details": "Fund,Alpha\nAs of,2024-03-31\nPositions,3\n\n" + PLAIN,
    "comments": "# exported on Monday, by the desk\n" + PLAIN + "# end\n",
    "group headings": ",,Size,Credit,\n" + PLAIN,
    "units row": HEADER + ",,EUR,fraction,fraction\n" + BODY,
    "database output": HEADER + "--,------,--------,--,---\n" + BODY + "\n(3 rows affected)\n",
    "blank rows and columns": "".join(f",{row.strip().replace(',', ',,', 1)},,\n,,,,,,,,\n" for row in [HEADER, *ROWS]),
    "repeated header": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "footer": PLAIN + '\n"Source: the custodian, unaudited"\nTotal positions:,3\n',
    "total": PLAIN + "Total,,3550.5,,\n",
    "total after a gap": PLAIN + "\nGrand Total,,3550.5,,\n",
    "total with averages": PLAIN + "TOTAL,All,3550.5,0.018,0.55\n",
    "total with no label": PLAIN + ",,3550.5,,\n",
    "total and average": PLAIN + "Total,,3550.5,,\nWeighted Average,,1183.5,0.018,0.55\n",
    "total on top": HEADER + "Portfolio,,3550.5,0.018,0.55\n" + BODY,
    "subtotals": HEADER
    + ROWS[0]
    + ROWS[1]
    + "Banks Total,,3250.5,,\n"
    + ROWS[2]
    + "Subtotal,,300,,\nTotal,,3550.5,,\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_book(read, way):
    book = read(SAVED[way])
    is_the_book(book)
    assert book.notes.warnings == ()


def test_what_is_set_aside_or_assumed_is_reported(read):
    lines = read("Holdings report\n\n" + PLAIN + "Total,,3550.5,,\n").notes.reconciliation
    mentions(lines, "above the table", "row 1 ('Holdings report')")
    mentions(lines, "a total", "row 7")
    mentions(read(SAVED["cp1252"]).notes.assumptions, "Windows-1252")


def test_a_total_that_does_not_add_up_may_mean_lost_rows(read, refusal):
    mentions(refusal(PLAIN + "Total,,9000,,\n"), "row 5", "not the sum", 'confirm="whole-file"')
    is_the_book(read(PLAIN + "Total,,9000,,\n", confirm="whole-file"))
    is_the_book(read(PLAIN + "Total,,3551,,\n"))


@pytest.mark.parametrize("row", ["4,Total,500,0.01,", "T1,Total Capital SA,3550.5,0.01,0.6"])
def test_an_issuer_called_total_is_a_position(read, row):
    assert len(read(PLAIN + row)) == 4


def test_an_id_that_is_the_sum_of_those_above_makes_no_total(read):
    assert len(read("id,issuer,exposure\n1,Alder,0.5\n2,Birch,0.5\n3,Total,0.25")) == 3


def test_a_full_row_that_may_be_a_subtotal_is_queried(read, refusal):
    text = HEADER + ROWS[0] + ROWS[1] + "Total Banks,Two names,3250.5,0.02,0.5\n" + ROWS[2]
    mentions(refusal(text), "row 4", 'exclude={"id": ["Total Banks"]}', 'confirm="no-totals"')
    is_the_book(read(text, exclude={"id": ["Total Banks"]}))
    assert len(read(text, confirm="no-totals")) == 4


def test_a_first_position_taken_for_the_header_is_queried(refusal):
    message = refusal("A,x,tbd,tbd,100\nB,y,1,0.01,200\nC,z,1,0.02,50", columns={"exposure": 5})
    mentions(message, "header is a number", 'confirm="header"')


def test_a_position_below_the_table_is_not_dropped_in_silence(read, refusal):
    mentions(refusal(PLAIN + "\nB9,,700,,\n"), "row 6", "'B9'", 'confirm="footnotes"')
    is_the_book(read(PLAIN + "\nB9,,700,,\n", confirm="footnotes"))
    is_the_book(read(PLAIN + "\nB9,,0.7,,\n"))


def test_an_id_with_nothing_beside_it_is_no_heading(read, refusal):
    mentions(refusal(HEADER + "B9,,,,\n" + BODY), "row 2", "no exposure")
    is_the_book(read(HEADER + "DEBT,,,,\n" + BODY))


TREE = """
    Name,ISIN,Market Value,PD
    Banks,,300,0.01
    Alder,XS1,100,0.01
    Birch,XS2,200,0.01
    Energy,,750,0.02
    Cedar,XS3,350,0.02
    Dogwood,XS4,400,0.02
"""


@pytest.mark.parametrize("columns", [{}, {"id": "@row"}, {"id": "Name"}])
def test_subtotals_named_after_their_group_never_count_twice(read, refusal, columns):
    mentions(refusal(TREE, columns=columns), "row 2, row 5", 'exclude={"ISIN": ""}')
    assert read(TREE, columns=columns, exclude={"ISIN": ""}).total_exposure == 1050


def test_round_lots_that_add_up_by_chance_are_positions(read):
    rows = [f"B{n},{'' if n in (2, 5, 6, 8, 9) else 'Banks'},{200 if n in (2, 5) else 100}" for n in range(10)]
    assert read("id,sector,exposure\n" + "\n".join(rows)).total_exposure == 1200


@pytest.mark.parametrize(
    ("rows", "totals"),
    [
        ("a,1 b,2 c,3 d,4 Sleeve,10", ["Sleeve"]),
        ("Sleeve,10 a,1 b,2 c,3 d,4", ["Sleeve"]),
        ("a,110 b,123 c,131 Banks,364 d,97", ["Banks"]),
        ("a,110 b,123 c,131 d,97 999,461", ["999"]),
        ("Banks,2331.5 a,1100.5 b,1231 Energy,1207.25 c,1000 d,207.25", ["Banks", "Energy"]),
    ],
)
def test_a_full_row_that_equals_its_neighbours_is_queried(read, refusal, rows, totals):
    text = "\n".join(["id,exposure", *rows.split()])
    mentions(refusal(text), "may be a total", *totals)
    assert set(read(text, exclude={"id": totals}).ids) == set("abcd")


@pytest.mark.parametrize("rows", ["a,100 b,150 c,250 d,70", "B1,1 B2,2 B3,3 B4,4 B5,10"])
def test_round_lots_and_rows_with_a_code_are_no_totals(read, rows):
    assert len(read("\n".join(["id,exposure", *rows.split()]))) == len(rows.split())


@pytest.mark.parametrize(
    ("cell", "value"),
    {
        "1,234,567.5": 1234567.5,
        "1.234.567,5": 1234567.5,
        "1 234 567,5": 1234567.5,
        "1\u202f234,5": 1234.5,
        "1'234'567.5": 1234567.5,
        "12,34,567.5": 1234567.5,
        "$1,000.50": 1000.5,
        "1.000,50 €": 1000.5,
        "EUR 12": 12,
        "(1,000.50)": -1000.5,
        "$(12.5)": -12.5,
        "12.5-": -12.5,
        "−3": -3,
        "1,5E-03": 0.0015,
        "4,125%": 0.04125,
        "4.125 %": 0.04125,
        "35bp": 0.0035,
        "１２": 12,
    }.items(),
)
def test_numbers_as_people_write_them(cell, value):
    assert parse_numbers([cell]).values[0] == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    "cell", ["1.5m", "101-16", "1,23,4", "1.2.3", "--5", "inf", "1e999", "#DIV/0!", "<0.01", "1_0"]
)
def test_what_is_not_plainly_a_number_is_a_fault(cell):
    assert list(parse_numbers([cell]).faults) == [0]


def test_the_rest_of_the_file_says_what_a_lone_mark_means(read, refusal):
    holds(read("id;exposure;pd\na;1.250;0,01\nb;980;0,02"), exposure=[1250, 980])
    holds(read("id;exposure;pd\na;1.250;0.01\nb;980;0.02"), exposure=[1.25, 980])
    holds(read('id,exposure\na,"1,250"\nb,980'), exposure=[1250, 980])
    open_question = "id;exposure\na;1.250\nb;980"
    mentions(refusal(open_question), "row 2", "1.25 or 1250", 'decimal="comma"')
    holds(read(open_question, decimal="comma"), exposure=[1250, 980])
    holds(read(open_question, decimal="point"), exposure=[1.25, 980])


def test_stored_numbers_do_not_settle_how_text_was_typed(refusal):
    mentions(
        refusal(workbook(("Book", [["id", "exposure", "pd"], ["a", "1,250", 0.01], ["b", 9, 0.02]]))), 'decimal="comma"'
    )


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        ("id;exposure\na;1,5\nb;2,5\nc;3.5", ("row 4", "decimal comma")),
        ("id,exposure\na,$5\nb,€6", ("'exposure'", "one currency")),
        (HEADER + "B1,Alder, Inc.,100,0.01,0.6\n" + BODY, ("row 2", "6 cells", "quotation marks")),
        (HEADER + BODY + "B1,Alder,1,000,0.01,0.6\n", ("row 5", "6 cells")),
        (HEADER + 'B1,"Alder,100,0.01,0.6\n' + BODY, ("row 2", "not closed")),
        ("id,exposure,pd,note\na,1,000,0.01\nb,200,0.02,", ("row 2", "1,000", "quotes")),
        ("id\texposure\na\t1.250\nb\t980", ("row 2", 'decimal="comma"')),
        ("<html><table></table></html>", ("HTML", "Save it as CSV")),
        (b"%PDF-1.7 ...", ("a PDF",)),
        (bytes(range(1, 9)) * 20, ("not a table",)),
        (SAVED["gzip"][:-12], ("cut-off gzip",)),
        (SAVED["xlsx"][:900], ("cannot be read as a workbook",)),
        (SAVED["parquet"][:900], ("cannot be read as Parquet",)),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_broken_files_are_refused_with_the_cause(refusal, content, parts):
    mentions(refusal(content), "book.csv", *parts)


@pytest.mark.parametrize("end", ["B4,Elm,100,0.0", "B4,Elm,10\n", "Elm"])
def test_a_file_that_may_be_cut_off_is_refused(read, refusal, end):
    mentions(refusal(PLAIN + end), "row 5", "cut off", 'confirm="whole-file"')
    assert read(PLAIN + end, confirm="whole-file").ids[:3] == ("007", "NA", "1E5")


def test_a_row_may_leave_out_its_last_blank_cells(read):
    book = read(HEADER + "B4,Elm,100,0.01\n" + BODY, lgd=0.3)
    holds(book, lgd=[0.3, 0.6, 0.45, 1])
    mentions(book.notes.assumptions, "row 2", "taken as blank")


def test_a_file_with_no_header_is_read_by_column_numbers(read, refusal):
    mentions(refusal(BODY), "no header", 'columns={"id": 1')
    is_the_book(read(BODY, columns={"id": 1, "obligor": 2, "exposure": 3, "pd": 4, "lgd": 5}))


def test_a_sheet_is_asked_for_when_two_hold_tables(write):
    name = write(
        workbook(("Old", [CELLS[0], *[[*row[:2], 1, *row[3:]] for row in CELLS[1:]]]), ("New", CELLS)), "b.xlsx"
    )
    with pytest.raises(InputError, match=r"b\.xlsx#Old"):
        read_portfolio(name)
    with pytest.raises(InputError, match="no such sheet"):
        read_portfolio(name + "#Newer")
    is_the_book(read_portfolio(name + "#new"))


def test_a_workbook_is_read_as_it_is_shown(read):
    def dress(sheet):
        sheet.merge_cells("B2:B3")
        for cell in sheet["D"][1:]:
            cell.number_format = "0.00%"

    day = datetime.datetime(2031, 3, 4)
    rows = [[1, "Alder", 10, 0.02, day], [2, None, 20, 0.02, day], [3, "Birch", 30, 0.005, day]]
    book = read(workbook(("Book", [["id", "issuer", "exposure", "PD (%)", "maturity"], *rows]), change=dress))
    assert book.ids == ("1", "2", "3")
    assert book.obligor_index.tolist() == [0, 0, 1]
    holds(book, pd=[0.02, 0.02, 0.005])
    assert (book.table["maturity"] == day).all()


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("id"),
        FRAME.set_index("id").rename_axis(None),
        FRAME.set_axis([7, 3, 5]),
        FRAME.convert_dtypes(),
        FRAME.astype({"pd": np.float32, "issuer": "category"}),
        FRAME.astype(str),
        FRAME.rename(columns={"exposure": "Market Value", "id": "ISIN"}),
    ],
)
def test_a_dataframe_is_read_like_a_file_and_left_unchanged(frame):
    before = frame.copy()
    is_the_book(read_portfolio(frame))
    pd.testing.assert_frame_equal(frame, before)


def test_the_row_counts_that_pandas_writes_are_not_ids(read):
    is_the_book(read(FRAME.to_csv()))
    assert read(FRAME.drop(columns="id").to_csv()).ids == ("1", "2", "3")


def test_a_books_own_table_reads_back():
    is_the_book(read_portfolio(read_portfolio(FRAME).table))


@pytest.mark.parametrize("way", ["plain", "gzip", "parquet", "xlsx", "frame"])
def test_too_many_cells_are_refused(write, monkeypatch, way):
    monkeypatch.setattr(stored, "MAX_CELLS", 12)
    with pytest.raises(LimitError, match="12 cells"):
        read_portfolio(FRAME if way == "frame" else write(SAVED[way]))


def test_too_large_a_file_is_refused_packed_or_not(write, monkeypatch, risk):
    monkeypatch.setattr(stored, "MAX_BYTES", 1 << 20)
    large = (HEADER + ROWS[1] * 50_000).encode()
    for content in (large, gzip.compress(large, 1)):
        done = risk(write(content))
        assert done.code == 4
        mentions(done.err, "limit of 1 MB")


@pytest.mark.parametrize("cell", ["2031-02-29", "2031-13-01", "31/04/2031", "0 Mar 2031", "25 Foo 2031", "0000-01-01"])
def test_a_day_that_does_not_exist_is_no_date(refusal, cell):
    text = f"id,exposure,maturity\nA,1,2032-02-29\nB,1,{cell}\n"
    mentions(refusal(text, columns={"maturity": "maturity"}), "row 3", "not a date")
