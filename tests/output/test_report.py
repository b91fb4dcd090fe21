"""What `--out` writes, read as a browser and a spreadsheet would read it."""

import csv
import hashlib
import json
from html.parser import HTMLParser

import openpyxl
import pandas as pd
import pytest

import cvar_opt as co

NAMES = ["<script>alert(1)</script>", "[bold]B[/bold]", "=1+1", "$x^{2$", "{{ 7*7 }}", "A&B \x1b[2J", "007", "<r>&</r>"]
SECTORS = ["<b>Energy</b>", "=cmd()"] * 4


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts, self.tables, self.in_cell = [], [], [], [], False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]
        self.in_cell = tag in ("td", "th")
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif self.in_cell:
            self.tables[-1][-1].append("")

    def handle_endtag(self, tag):
        self.in_cell = False

    def handle_data(self, data):
        self.texts.append(data)
        if self.in_cell:
            self.tables[-1][-1][-1] += data


def amount(cell):
    return float(cell.split(" ±")[0].replace(",", "").replace("bn", "e9").replace("m", "e6"))


def column(table, heading, nth=0):
    place = [place for place, text in enumerate(table[0]) if text == heading][nth]
    return [row[place] for row in table[1:]]


@pytest.fixture
def bonds(tmp_path):
    table = {"id": NAMES, "obligor": ["<i>Twin</i>"] * 2 + list("abcdef"), "<u>sector</u>": SECTORS, "lgd": 0.6}
    table |= {"exposure": range(100, 900, 100), "pd": [0.01, 0.01, 0.02, 0.03] * 2, "yield": [0.04, 0.05] * 4}
    pd.DataFrame(table).to_csv(tmp_path / "bonds.csv", index=False)
    return tmp_path / "bonds.csv"


def test_the_report_holds_the_result_and_names_stay_text(cli, bonds, tmp_path):
    flags = ("--samples", 4000, "--max-multiple", 1.5, "--points", 3, "--seed", 41)
    done = cli("optimize", bonds, *flags, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    result = json.loads((tmp_path / "out" / "result.json").read_text("utf-8"))
    page = Page((tmp_path / "out" / "report.html").read_text("utf-8"))
    text = "".join(page.texts)

    assert not {"script", "u", "link", "img"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert page.tags.count("svg") == 2
    for name in NAMES:
        assert name.replace("\x1b", "\\x1b") in text
    assert "[bold]B[/bold]" in done.out
    assert "\x1b" not in done.out + text
    assert [row["id"] for row in result["positions"]] == NAMES
    with (tmp_path / "out" / "trades.csv").open(encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)][1:] == ["'" * (name[0] in "=@") + name for name in NAMES]

    said = [limit["sentence"] for limit in result["binding_limits"]] + result["assumptions"] + result["warnings"]
    said += [hashlib.sha256(bonds.read_bytes()).hexdigest(), co.__version__, "Seed41", result["risks"]]
    assert [words for words in said if words.replace("\x1b", "\\x1b") not in text] == []

    contributions = {table[0][0]: table for table in page.tables if "To CVaR today" in table[0]}
    assert list(contributions) == ["<u>sector</u>", "Obligor", "Position"]
    for table in contributions.values():
        sums = [
            sum(map(amount, column(table, *place))) for place in [("Proposed",), ("To CVaR today",), ("Proposed", 1)]
        ]
        assert sums == pytest.approx([3600, result["current"]["cvar"], result["validation"]["cvar"]], rel=3e-3)

    workbook = openpyxl.load_workbook(tmp_path / "out" / "result.xlsx")
    assert not [cell for sheet in workbook for row in sheet for cell in row if cell.data_type == "f"]
    ids = [row[0].replace("_x001B_", "\x1b") for row in workbook["Contributions"].values]
    assert sorted(ids[1:]) == sorted(NAMES)


def test_a_large_book_shows_its_largest_contributions_and_sums_the_rest(tmp_path):
    table = pd.DataFrame({"id": range(60), "exposure": range(1, 61), "pd": 0.01, "lgd": 0.5})
    result = co.optimize(co.GaussianCopula(co.Portfolio(table)), samples=4000, resamples=0)
    co.write_result(result, tmp_path)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    rows = next(table[1:] for table in page.tables if "To CVaR today" in table[0])
    assert rows[-1][0] == "45 others"
    assert sum(amount(row[3]) for row in rows) == pytest.approx(result.current.cvar, rel=3e-3)
    orders = next(table for table in page.tables if "Side" in table[0])
    assert column(orders, "Position") == list(result.orders["id"][:30])
    assert f"The 30 largest of {(result.positions['trade'] != 0).sum()} orders" in page.texts


def test_a_book_with_nothing_to_trade_has_a_report(tmp_path):
    table = pd.DataFrame({"id": ["only"], "exposure": 100, "pd": 0.01, "lgd": 0.5})
    co.write_result(co.optimize(co.GaussianCopula(co.Portfolio(table)), samples=4000), tmp_path)
    assert "No trade improves" in (tmp_path / "report.html").read_text("utf-8")


def test_a_frontier_has_a_report_of_its_own(cli, bonds, tmp_path):
    assert cli("frontier", bonds, "--samples", 4000, "--points", 3, "--out", tmp_path).code == 0
    (points,) = Page((tmp_path / "report.html").read_text("utf-8")).tables
    assert [row[0] for row in points[1:]] == ["1", "2", "3", "Today"]
    written = pd.read_csv(tmp_path / "frontier.csv")["cvar"]
    assert [amount(row[2]) for row in points[1:4]] == pytest.approx(list(written), rel=3e-3)
