"""One run of a generated fund, as a desk and a committee get it: the terminal, the report, the workbook, the orders."""

import contextlib
import io
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from output.test_report import Page, amount, column

import cvar_opt as co
from cvar_opt.cli.main import run
from cvar_opt.jobs.optimum.result import TradeRulesCost
from cvar_opt.output.headlines import headline
from cvar_opt.output.report.page import render_report

COUNT = 24
MANDATE = """
risk_relative_to = "index"
[positions]
max_multiple = 2
[[groups]]
by = "Sector"
relative_to = "current"
min_weight = -0.01
max_weight = 0.01
"""
STRESSES = '[[stress]]\nname = "=Banks"\nwhere = { Sector = ["Banks"] }\nspread_shift = 0.01\n'
MODEL = ["--assume", "corporate-bonds", "--mark-to-market", "--alpha", "0.99"]
QUICK = [*MODEL, "--sampler", "crude", "--samples", "20000"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng, place = tmp_path_factory.mktemp("desk"), np.random.default_rng(0), np.arange(COUNT)
    table = {
        "id": [f"B{number:02}" for number in place],
        "Name": [f"Société {number // 2} bond" for number in place],
        "obligor": [f"Société {number // 2}" for number in place],
        "Sector": np.array(["Banks", "Energy", "Telecom"])[place // 2 % 3],
        "rating": np.array(["AA", "A", "BBB", "BB"])[place // 2 % 4],
        "exposure": rng.integers(20_000_000, 90_000_000, COUNT),
        "spread": 0.006 * (1 + place // 2 % 4),
        "yield": 0.04 + 0.006 * (1 + place // 2 % 4),
        "duration": rng.uniform(3, 9, COUNT).round(2),
        "index": 1 / COUNT,
        "SEDOL": np.where(place < 12, "-", [f"B{number}XYZ" for number in place]),
        "Issued": np.array(["Jan 05, 2020", "Mar 07, 2021", "Jun 09, 2022"])[place % 3],
        "Country": np.array(["France", "Spain"])[place % 2],
    }
    pd.DataFrame(table).to_csv(folder / "fund.csv", index=False)
    (folder / "mandate.toml").write_text(MANDATE)
    (folder / "stresses.toml").write_text(STRESSES)
    files = ["--mandate", "mandate.toml", "--stresses", "stresses.toml", "--out", "out"]
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as shown:
        # Only the default sampler settles a doubt about the validation, and under a doubt no bound is claimed.
        assert run(["optimize", "fund.csv", *MODEL, *files, "--resamples", "0"]) == 0
    (folder / "terminal.txt").write_text(shown.getvalue(), "utf-8")
    return folder


@pytest.fixture(scope="module")
def found(folder):
    return json.loads((folder / "out" / "result.json").read_text())


@pytest.mark.slow
def test_the_terminal_names_the_risks_and_shows_every_part(folder, found):
    shown = (folder / "terminal.txt").read_text("utf-8")
    before, after = re.search(r"against the benchmark falls by .* from (\S+) to (\S+)\. Risks", shown).groups()
    stated = [found["active"][book]["cvar"] for book in ("current", "validation")]
    assert [amount(before), amount(after)] == pytest.approx(stated, rel=0.05)
    parts = [found["risks"], "CVaR by source", "Interest rates", "Against the benchmark", "=Banks", "Average rating"]
    assert [part for part in [*parts, "Weight of Sector Banks"] if part not in shown] == []
    assert re.search(r"B\d\d +Société \d+ bond", shown)


def test_the_terminal_and_the_first_page_bound_the_distance_from_the_optimum(folder, found):
    first = (folder / "out" / "report.html").read_text("utf-8").partition("The portfolio</")[0]
    for text in (first, (folder / "terminal.txt").read_text("utf-8")):
        shown = re.search(r"With 95% confidence the answer is within (\S+)% of the true optimum", text)[1]
        assert float(shown) / 100 == pytest.approx(found["optimality"]["within"], rel=0.05)


def test_the_report_opens_for_a_committee_and_ties_to_the_result(folder, found):
    page = Page((folder / "out" / "report.html").read_text("utf-8"))
    first = "".join(page.texts[: page.texts.index("Limits")])
    share = found["validation"]["cvar"] / found["validation"]["exposure"]
    wanted = ["Prepared on", found["risks"], f"{share:.2%}", "Yield", "Spread", "Duration", "Average rating"]
    assert [words for words in wanted if words not in first] == []
    assert not re.search(r"\d,\d{3},\d{3}", first.partition("Before you act")[0])
    tables = {table[0][0]: table for table in reversed(page.tables)}
    parts = found["validation"]["cvar_by_source"]
    assert list(map(amount, column(tables["Source"], "Proposed"))) == pytest.approx(
        [parts[source] for source in ("default", "migration", "spread", "rates")], abs=found["current"]["cvar_stderr"]
    )
    banks = [limit for limit in found["limits"] if "Banks" in limit["name"]]
    row = next(row for row in tables["Limit"] if "Banks" in row[0])
    stated = [*sorted(limit["limit"] for limit in banks), banks[0]["before"], banks[0]["after"]]
    assert [float(cell.rstrip("%")) / 100 for cell in row[1:5]] == pytest.approx(stated, abs=1e-4)
    groupings = [table[0][0] for table in page.tables if "To CVaR today" in table[0]]
    assert groupings == ["Sector", "Rating", "Country", "Obligor", "Position"]


def test_the_committee_is_told_which_ratings_were_assumed():
    table = {"id": ["a", "b"], "exposure": [300, 100], "rating": ["AA", None], "duration": 15}
    book = co.read_portfolio(pd.DataFrame(table | {"spread": 0.005}), assume="corporate-bonds")
    result = co.optimize(co.MarkToMarket(book), alpha=0.9, sampler="crude", samples=1000, resamples=0)
    assert re.search("Ratings are estimates, .* for 25.0% of the exposure", render_report(result))


def test_the_orders_are_the_trades_in_both_files(folder, found):
    orders = pd.read_csv(folder / "out" / "orders.csv")
    signed = orders["market_value"].where(orders["side"] == "buy", -orders["market_value"])
    traded = {row["id"]: row["trade"] for row in found["positions"] if row["trade"]}
    assert dict(zip(orders["id"], signed, strict=True)) == pytest.approx(traded)
    sheet = pd.read_excel(folder / "out" / "result.xlsx", "Orders", engine="openpyxl")
    assert sheet["Name"].tolist() == orders["name"].tolist()
    assert sheet["Market value"].tolist() == pytest.approx(sorted(orders["market_value"], reverse=True))


def test_the_workbook_holds_numbers_as_numbers(folder, found):
    workbook = openpyxl.load_workbook(folder / "out" / "result.xlsx")
    assert workbook.sheetnames == ["Summary", "Orders", "Limits", "Contributions", "Stresses", "Ratings"]
    summary = {row[0]: row[1:] for row in workbook["Summary"].values}
    before, after = found["current"]["cvar"], found["validation"]["cvar"]
    assert summary["CVaR 99%"] == pytest.approx((before, after, after - before))
    assert [row[5] for row in workbook["Limits"].values][1:] == pytest.approx([row["after"] for row in found["limits"]])
    name, immediate = workbook["Stresses"][2][:2]
    assert (name.value, name.data_type) == ("=Banks", "s")
    assert immediate.value == pytest.approx(found["stresses"][0]["current"]["immediate_loss"])


def test_the_stress_command_writes_its_table(cli, folder):
    files = ["--stresses", folder / "stresses.toml", "--holdings", folder / "out" / "trades.csv"]
    done = cli("stress", folder / "fund.csv", *QUICK, *files, "--out", folder / "stressed", "--json")
    table, rows = pd.read_csv(folder / "stressed" / "stresses.csv"), [done.json["base"], *done.json["stresses"]]
    assert table["stress"].tolist() == ["No stress", "'=Banks"]
    assert table["new_cvar"].tolist() == pytest.approx([row["proposed"]["cvar"] for row in rows])
    assert "worst stress, =Banks" in done.err


def test_a_what_if_shows_the_difference(cli, folder):
    (folder / "few.csv").write_text("id,trade\nB06,-15000000\n")
    arguments = ["risk", folder / "fund.csv", *QUICK, "--trades", folder / "few.csv", "--out", folder / "few"]
    shown = cli(*arguments).out
    difference = json.loads((folder / "few" / "result.json").read_text())["what_if"]["difference"]
    cells = re.search(r"^CVaR 99% .* (\S+) ± \S+ *$", shown[shown.index("What if") :], re.MULTILINE)
    assert amount(cells[1]) == pytest.approx(difference["cvar"], abs=difference["cvar_stderr"])


def test_a_search_that_stopped_early_is_in_the_headline():
    book = co.Portfolio(pd.DataFrame({"id": ["a", "b"], "exposure": 100, "pd": [0.01, 0.05], "lgd": 0.5}))
    result = co.optimize(co.GaussianCopula(book), alpha=0.9, sampler="crude", samples=2000, resamples=0)
    assert "Risks counted: defaults only; no spread or rate risk." in headline(result)[0]
    for stopped in (False, True):
        said = headline(replace(result, gap=0.002, trade_rules=TradeRulesCost(stopped, 101.5, 100.0, 0.015)))[1]
        assert "cost 1.50% against the optimum without" in said
        assert ("stopped early; a better list could gain at most 0.20%" in said) == stopped


@pytest.mark.parametrize(
    "more",
    [
        "",
        'objective = "max-return-on-cvar"',
        '[[groups]]\nby = "obligor"\nmax_weight = 0.001\nsoft = true',
        'objective = "max-return"',
    ],
)
@pytest.mark.slow
def test_with_no_time_todays_book_stands_and_is_not_called_optimal(cli, folder, tmp_path, more, monkeypatch):
    monkeypatch.setattr("cvar_opt.jobs.optimum.answer._SHARE_OF_TIME", 0)
    (tmp_path / "lots.toml").write_text(f"{more}\n[trading]\nlot = 1000\nmax_trades = 3\n")
    flags = ["--mandate", tmp_path / "lots.toml", "--time-limit", 3600, "--resamples", 0, "--out", tmp_path / "out"]
    done = cli("optimize", folder / "fund.csv", *QUICK, *flags)
    shown = " ".join(done.out.split())
    assert done.code == 0, done.err
    assert "The time limit stopped the search early: today's book stands" in shown
    assert "Optimal" not in shown + (tmp_path / "out" / "report.html").read_text("utf-8")
    found = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (found["trade_rules"]["cost"], found["optimality"], found["gap"], found["turnover"]) == (None, None, None, 0)


def test_the_manual_names_every_key_file_and_column(folder, found):
    def keys(value):
        if isinstance(value, dict):
            yield from value
        for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
            yield from keys(item)

    files = list((folder / "out").glob("[!.]*"))
    columns = [name for file in files if file.suffix == ".csv" for name in pd.read_csv(file)]
    # The keys of the mandate and the settings have pages of their own.
    own = found | dict.fromkeys(["mandate", "settings", "sampler_settings"])
    manual = (Path(__file__).parents[2] / "docs" / "results.md").read_text("utf-8")
    assert {
        name for name in [*keys(own), *columns, *(file.name for file in files)] if f"`{name}`" not in manual
    } == set()
