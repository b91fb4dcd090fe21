"""What a manager sees first: where the gain comes from, the horizon, premiums, costs, and targets by segment."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from output.test_report import Page, amount, column

import cvar_opt as co
from cvar_opt.output.headlines import headline
from cvar_opt.output.report.page import render_report

QUICK = {"alpha": 0.95, "sampler": "crude", "samples": 2000, "resamples": 0}
FLAGS = ["--alpha", 0.95, "--sampler", "crude", "--samples", 2000]
SECTOR = "=<b>Energy</b>"
LOANS = f"""id,obligor,sector,grade,kind,exposure,reference_exposure,pd,lgd,spread,premium,seller
L1,Ash,{SECTOR},x,bond,600,,0.06,0.5,0.04,,
L2,Beech,{SECTOR},y,bond,300,,0.02,0.5,0.02,,
L3,Cedar,Banks,x,bond,100,,0.01,0.5,0.02,,
H1,Ash,{SECTOR},x,cds,0,600,,0.5,,0.04,Dealer
D,Dealer,Banks,y,bond,0,,0.001,0.5,,,
"""
BUDGET = """min_return = "none"
[positions]
frozen = ["L1", "L2", "L3"]
[[groups]]
where = { kind = ["cds"] }
of = "premium"
max_amount = 10
"""


def first_page(html):
    page = Page(html.partition("<h2>Limits</h2>")[0])
    return "".join(page.texts), page.tables


def fund(**more):
    table = {
        "id": ["Long", "Short", "Junk", "Cash"],
        "kind": ["bond", "bond", "bond", "cash"],
        "rating": ["AA", "BBB-", "B", None],
        "exposure": [500.0, 300.0, 150.0, 50.0],
        "duration": [14.0, 2.0, 4.0, 0.0],
        "spread": [0.005, 0.015, 0.04, 0.0],
        "yield": [0.045, 0.055, 0.08, 0.04],
    }
    return co.read_portfolio(pd.DataFrame(table | more), assume="corporate-bonds", confirm="one-currency")


@pytest.fixture
def bank(tmp_path):
    (tmp_path / "loans.csv").write_text(LOANS)
    (tmp_path / "budget.toml").write_text(BUDGET)
    return [tmp_path / "loans.csv", *FLAGS, "--mandate", tmp_path / "budget.toml", "--resamples", 0]


def test_every_paper_shows_the_change_by_source_by_rating_and_in_cash(tmp_path):
    # The bounds leave one answer: 200 of the long AA bond go, 150 into the short BBB- one and 50 into cash.
    book = fund(least=[0.6, 1.5, 1, 2], most=[0.6, 1.5, 1, 2])
    mandate = {"min_return": "none", "positions": {"min_multiple": "least", "max_multiple": "most"}}
    result = co.optimize(co.MarkToMarket(book), mandate=mandate, **QUICK)
    co.write_result(result, tmp_path)
    text, tables = first_page((tmp_path / "report.html").read_text("utf-8"))
    assert re.search(r"By source, the change is: interest rates -[\d.]+, ", text)
    assert "Duration goes from 8.20 to 5.70" in text
    assert "cash from 5.0% to 10.0%." in text
    assert [
        ["", "AA", "BBB-", "B", "Cash"],
        ["Today", "50.0%", "30.0%", "15.0%", "5.0%"],
        ["Proposed", "30.0%", "45.0%", "15.0%", "10.0%"],
        ["Change", "-200", "+150", "0", "+50"],
    ] in tables

    changes = json.loads((tmp_path / "result.json").read_text())["changes"]
    assert changes["cash"] == pytest.approx({"current": 50, "proposed": 100, "change": 50})
    by_source = [changes["by_source"][source]["change"] for source in ("default", "migration", "spread", "rates")]
    assert sum(by_source) == pytest.approx(result.validation.cvar - result.current.cvar)
    sources = next(table for table in tables if table[0][0] == "Source")
    assert list(map(amount, column(sources, "Change"))) == pytest.approx(by_source, abs=0.5)
    workbook = openpyxl.load_workbook(tmp_path / "result.xlsx")
    assert {row[0]: row[1:] for row in workbook["Summary"].values}["Cash"] == pytest.approx((50, 100, 50))
    assert [row[2] for row in workbook["Ratings"].values][1:] == pytest.approx([300, 450, 150, 100])


@pytest.mark.parametrize("sampler", ["crude", "adaptive"])
def test_a_tiny_trade_changes_cvar_and_each_source_by_no_more_than_its_size(sampler):
    mandate = {"min_return": "none", "trading": {"max_turnover": 1e-5}}
    result = co.optimize(co.MarkToMarket(fund()), mandate=mandate, **QUICK | {"sampler": sampler})
    traded = 1e-5 * result.current.exposure
    assert result.current.cvar_stderr > traded
    assert 0 < result.current.cvar - result.validation.cvar < traded
    assert sum(abs(source.change) for source in result.changes.by_source.values()) < 2 * traded


def test_many_grades_leave_the_first_page_those_that_change_most():
    grades = [f"G{number}" for number in range(1, 21)]
    table = pd.DataFrame(
        {"id": grades, "rating": grades, "exposure": 100, "pd": np.linspace(0.01, 0.2, 20), "lgd": 0.5}
    )
    mandate = {"positions": {"frozen": grades[1:-1]}}
    _, tables = first_page(render_report(co.optimize(co.GaussianCopula(co.Portfolio(table)), mandate=mandate, **QUICK)))
    ratings = next(table for table in tables if table[0][-1] == "8 others")
    assert (ratings[0][1], ratings[0][-2]) == ("G1", "G20")
    assert sum(float(cell.rstrip("%")) for cell in ratings[2][1:]) == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize("command", ["optimize", "frontier", "risk", "stress", "price", "simulate"])
def test_each_headline_names_its_horizon(cli, tmp_path, command):
    (tmp_path / "bonds.csv").write_text("id,exposure,pd,lgd,spread\nA,100,20%,0.5,12%\nB,100,30%,0.5,20%\n")
    (tmp_path / "deals.csv").write_text("id,obligor,exposure,lgd\nN,A,10,0.5\n")
    (tmp_path / "stresses.toml").write_text('[[stress]]\nname = "Worse"\npd_multiple = 2\n')
    own = {
        "optimize": ["--resamples", 0],
        "frontier": ["--points", 2],
        "stress": ["--stresses", tmp_path / "stresses.toml"],
        "price": ["--deals", tmp_path / "deals.csv", "--hurdle", 0.1],
    }
    flags = [*FLAGS, *own.get(command, []), "--horizon", "3m", "--pd-horizon", "1y", "--out", tmp_path / "out"]
    done = cli(command, tmp_path / "bonds.csv", *flags)
    assert done.code == 0, done.err
    if command == "simulate":
        assert "Wrote 2,000 scenarios of 3 months" in done.out
    else:
        assert "CVaR 95% over 3 months " in done.out
        assert json.loads((tmp_path / "out" / "result.json").read_text())["horizon"] == 0.25


def test_scenarios_that_state_no_horizon_are_given_none():
    result = co.risk(co.ScenarioSet(np.arange(2000.0)[:, None]), alpha=0.9)
    assert headline(result)[0].startswith("CVaR 90% over the scenarios' horizon is")


def test_the_tracking_error_is_in_basis_points(tmp_path):
    table = {"id": ["a", "b"], "exposure": [600, 400], "pd": 0.1, "lgd": 0.5, "index": 0.5}
    model = co.GaussianCopula(co.Portfolio(pd.DataFrame(table)), correlation=0)
    mandate = {"risk_relative_to": "index", "trading": {"max_turnover": 0.1}}
    result = co.optimize(model, mandate=mandate, **QUICK)
    co.write_result(result, tmp_path)
    # Two independent defaults, each on an active weight of 10% and then of 5%.
    exact = 1e4 * np.array([0.1, 0.05]) * 0.5 * np.sqrt(2 * 0.1 * 0.9)
    text, _ = first_page((tmp_path / "report.html").read_text("utf-8"))
    shown = re.search(r"tracking error over that horizon goes from (\S+) bp to (\S+) bp", text).groups()
    assert list(map(float, shown)) == pytest.approx(exact, rel=0.01)
    summary = {row[0]: row[1:3] for row in openpyxl.load_workbook(tmp_path / "result.xlsx")["Summary"].values}
    assert summary["Tracking error, in basis points"] == pytest.approx(exact, rel=0.01)
    measured = co.risk(model, mandate={"risk_relative_to": "index"}, alpha=0.95, sampler="crude", samples=2000)
    assert float(re.search(r"horizon is (\S+) bp", headline(measured)[-1])[1]) == pytest.approx(exact[0], rel=0.01)


def test_orders_and_the_summary_show_the_premium(cli, bank, tmp_path):
    done = cli("optimize", *bank, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    (order,) = pd.read_csv(tmp_path / "out" / "orders.csv").to_dict("records")
    assert (order["side"], order["seller"]) == ("buy", "Dealer")
    assert (order["par"], order["premium"]) == pytest.approx((250, 10))
    html = (tmp_path / "out" / "report.html").read_text("utf-8")
    for text in (done.out, first_page(html)[0]):
        assert "The hedges cost 10.0 a year in premium." in text
    assert re.search(r"H1 +Ash \(protection\) +0 +\+250\S* +\+10.0 ", done.out)
    orders = next(table for table in Page(html).tables if "Side" in table[0])
    assert (column(orders, "Seller"), column(orders, "Premium a year")) == (["Dealer"], ["+10.0"])
    summary = {row[0]: row[1:3] for row in openpyxl.load_workbook(tmp_path / "out" / "result.xlsx")["Summary"].values}
    assert [*summary["Protection bought"], *summary["Premium a year"]] == pytest.approx([0, 250, 0, 10])


def test_targets_sum_the_orders_by_segment_and_names_stay_text(cli, bank, tmp_path):
    done = cli("optimize", *bank, "--by", "sector", "--out", tmp_path / "out")
    assert done.code == 0, done.err
    assert re.search(rf"Targets by sector\n.*\n.*\n{SECTOR} +900\S* +900\S* +1.00 +250 +10.0 ", done.out)
    targets = pd.read_csv(tmp_path / "out" / "targets.csv")
    assert targets["group"].tolist() == [f"'{SECTOR}", "Banks"]
    sizes = targets[["orders", "new_exposure", "new_protection", "new_premium"]].to_numpy()
    assert sizes == pytest.approx(np.array([[1, 900, 250, 10], [0, 100, 0, 0]]))
    found = json.loads((tmp_path / "out" / "result.json").read_text())
    assert targets["economic_capital"].sum() == pytest.approx(found["validation"]["economic_capital"])
    assert [row["group"] for row in found["targets"]] == [SECTOR, "Banks"]
    cell = openpyxl.load_workbook(tmp_path / "out" / "result.xlsx")["Targets"]["A2"]
    assert (cell.value, cell.data_type) == (SECTOR, "s")
    html = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert SECTOR not in html
    assert [SECTOR, "-250"] in [table[1][:2] for table in first_page(html)[1]]
    assert column(next(table for table in Page(html).tables if "Target" in table[0]), "Sector") == [SECTOR, "Banks"]


def test_targets_by_two_columns_and_by_one_that_is_missing(cli, bank):
    rows = cli("optimize", *bank, "--by", "sector", "--by", "grade", "--json").json["targets"]
    found = {(row["sector"], row["grade"]): row["exposure"] for row in rows}
    assert found == {(SECTOR, "x"): 600, (SECTOR, "y"): 300, ("Banks", "x"): 100, ("Banks", "y"): 0}
    refused = cli("optimize", *bank, "--by", "region")
    assert refused.code == 2
    assert "region" in refused.err


def test_segments_that_move_together_have_targets_unasked():
    table = {"id": list("abcd"), "desk": list("xxyy"), "exposure": [100, 300, 200, 200], "pd": [0.2, 0.2, 0.001, 0.001]}
    model = co.GaussianCopula(co.Portfolio(pd.DataFrame(table | {"lgd": 0.5})))
    result = co.optimize(model, mandate={"positions": {"move_together": "desk", "max_multiple": 1.5}}, **QUICK)
    targets = result.targets.set_index("group").loc[["x", "y"], ["multiple", "buys", "sells"]]
    assert targets.to_numpy() == pytest.approx(np.array([[0.5, 0, 200], [1.5, 200, 0]]))


def test_a_job_of_least_cost_opens_with_its_cost():
    table = {"id": ["cheap", "dear"], "obligor": "Ash", "exposure": 500, "pd": 0.1, "lgd": 0.5, "cost": [0.001, 0.003]}
    mandate = {"objective": "min-cost", "cash_flow": -100, "trading": {"cost": "cost"}}
    result = co.optimize(co.GaussianCopula(co.Portfolio(pd.DataFrame(table))), mandate=mandate, **QUICK)
    cost, risk, *_ = headline(result)
    assert (
        cost
        == "Paying out 100.00 costs 0.100, or 10.0 bp of that amount, in 1 trade. Trading pro rata would cost 0.200."
    )
    assert "over one year stays at about 50.00% of the portfolio" in risk


def test_money_that_leaves_is_no_gain_in_any_source():
    mandate = {"cash_flow": -500, "min_return": "none", "positions": {"max_multiple": 0.5}}
    result = co.optimize(co.MarkToMarket(fund()), mandate=mandate, **QUICK | {"sampler": "adaptive"})
    said = re.search(r"from today's book at the new size is: (.*?)\.(?: |$)", " ".join(headline(result)))[1]
    gross = sum(abs(amount(part.split()[-1])) for part in said.split(", "))
    assert gross < 0.03 * result.current.cvar


def test_a_future_is_ordered_by_its_notional_and_is_no_obligor():
    book = fund(
        kind=["bond", "bond", "future", "cash"], rating=["AA", "BBB-", None, None], spread=[0.005, 0.015, None, 0]
    )
    mandate = {"min_return": "none", "positions": {"frozen": ["Long", "Short"]}, "trading": {"max_turnover": 0.4}}
    result = co.optimize(co.MarkToMarket(book), mandate=mandate, by="kind", **QUICK)
    html = render_report(result)
    orders = next(table for table in Page(html).tables if "Side" in table[0])
    assert [column(orders, name) for name in ("Side", "Name", "Par")] == [["Sell"], ["(futures, notional)"], ["340"]]
    assert "Rating" not in orders[0]
    assert "Largest reductions" not in html
    assert result.targets.loc[0, ["trade", "futures_trade"]].tolist() == pytest.approx([0, -340])


def test_a_foreign_bond_is_dealt_in_its_own_currency_and_its_order_reads_back(tmp_path):
    rows = ["Home,USD,1000000,1000000,100,0.1%", "Euro,EUR,1250000,1000000,100,20%"]
    (tmp_path / "fund.csv").write_text("\n".join(["id,Currency,Market Value (USD),Par,Price,PD", *rows]))
    model = co.GaussianCopula(co.read_portfolio(tmp_path / "fund.csv", lgd=0.5))
    mandate = {"positions": {"max_multiple": 1.6}, "trading": {"lot": 100_000}}
    result = co.optimize(model, mandate=mandate, **QUICK)
    co.write_result(result, tmp_path)
    orders = pd.read_csv(tmp_path / "orders.csv", keep_default_na=False).set_index("id")
    par, value = orders.loc["Euro", ["par", "market_value"]]
    assert (par % 100_000, value) == (0, 1.25 * par)
    assert orders["par_currency"].to_dict() == {"Euro": "EUR", "Home": ""}
    assert f"EUR {par:,}" in (tmp_path / "report.html").read_text("utf-8")
    for files in ({"trades": tmp_path / "orders.csv"}, {"holdings": tmp_path / "trades.csv"}):
        again = co.risk(model, alpha=0.95, sampler="crude", samples=2000, **files)
        assert again.positions["exposure"].tolist() == pytest.approx([1e6 + orders.loc["Home", "par"], 1.25e6 - value])


def test_currencies_are_a_source_where_they_are_unhedged():
    book = fund(currency=["USD", "EUR", "USD", "USD"])
    result = co.optimize(co.MarkToMarket(book, unhedged=True), mandate={"min_return": "none"}, **QUICK)
    sources = next(table for table in first_page(render_report(result))[1] if table[0][0] == "Source")
    assert "Currencies" in column(sources, "Source")
    assert sum(map(amount, column(sources, "Today"))) == pytest.approx(result.current.cvar, rel=0.01)
