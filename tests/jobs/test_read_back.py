"""The optimizer's own files pass `risk`, and an edited one is taken whole or refused."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

BOOK = """id,issuer,kind,region,exposure,par,price,pd,lgd,spread,premium,duration
A,Alder,bond,North,1520000,1600000,95,1%,60%,2%,,3
B,Birch,bond,South,1456000,1400000,104,3%,60%,3%,,5
C,Cedar,bond,North,2200000,2200000,100,0.5%,60%,1.2%,,8
D,Damson,bond,South,900000,1000000,90,2%,60%,2.5%,,4
E,Elm,bond,North,0,0,98,1%,60%,2%,,6
H,Birch,cds,South,100000,,,,,,2.5%,
C0,C0,cash,North,500000,,,,,0%,,
C1,C1,cash,South,100000,,,,,0.4%,,
"""
FREE = {"min_return": "none"}
MANDATES = {
    "default": {},
    "frozen cash": FREE | {"positions": {"max_multiple": 3, "frozen": ["C0"]}},
    "capped cash": FREE | {"positions": {"max_multiple": 1.5}},
    "cash by weight": FREE | {"positions": {"max_weight": 0.2}, "cash_flow": 3e5},
    "cash in groups": FREE | {"groups": [{"by": "region", "relative_to": "current", "max_weight": 0.01}]},
    "soft groups": FREE | {"groups": [{"by": "region", "max_weight": 0.55, "soft": True}]},
    "cash that earns": {"min_return": 0.009, "trading": {"cost": 0.001}},
    "duration": FREE | {"averages": [{"of": "duration", "min": 3}], "positions": {"max_multiple": 8}},
    "redemption": FREE | {"cash_flow": -2e6, "positions": {"min_multiple": 0.5}},
    "no orders": FREE | {"cash_flow": -2e5, "trading": {"max_turnover": 0}},
    "lots": FREE | {"positions": {"max_multiple": 1.1}, "trading": {"lot": 1e5}},
    "lots and frozen cash": {"positions": {"max_multiple": 2, "frozen": ["C0", "C1"]}, "trading": {"lot": 1e5}},
    "shorts": {"objective": "max-return", "positions": {"min_multiple": -0.5, "max_multiple": 3}},
}


@pytest.fixture
def job(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    book = co.read_portfolio(tmp_path / "book.csv")
    defaults = np.random.default_rng(0).random((2000, len(book.obligors))) < book.obligor_pd()
    scenarios = co.ScenarioSet(defaults[:, book.obligor_index] * book.loss_on_default(), ids=book.ids)
    return {"source": scenarios, "portfolio": book, "alpha": 0.9}


@pytest.mark.parametrize("name", MANDATES)
@pytest.mark.slow
def test_the_optimizers_own_files_meet_its_mandate(job, tmp_path, name):
    result = co.optimize(mandate=MANDATES[name] | {"trust_scenarios": True}, resamples=0, **job)
    assert result.orders.empty == (name == "no orders")
    co.write_result(result, tmp_path / "out")
    for given in (
        {"trades": result.orders},
        {"trades": tmp_path / "out" / "orders.csv"},
        {"trades": tmp_path / "out" / "trades.csv"},
        {"holdings": tmp_path / "out" / "trades.csv"},
    ):
        measured = co.risk(mandate=MANDATES[name], **given, **job)
        assert [warning for warning in measured.warnings if "limit of" in warning or "the rule" in warning] == []
        assert measured.cvar == pytest.approx(result.optimal.cvar, abs=1e-3)


def test_a_breach_that_no_cash_can_mend_is_still_reported(job):
    measured = co.risk(trades={"A": -1e6}, mandate=FREE | {"positions": {"max_multiple": 1.5}}, **job)
    assert "The trades raise the cash in C0 by 1,000,000." in measured.assumptions
    assert any("multiple of C0 is 3×" in warning for warning in measured.warnings)


def ticket(**edits):
    return pd.DataFrame([{"side": "sell", "id": "A", "price": 95, "par": 2e5, "market_value": 1.9e5} | edits])


def sheet(**edits):
    rows = pd.DataFrame({"id": ["A"], "exposure": 1.52e6, "new_exposure": 1.33e6, "trade": -1.9e5})
    return rows.assign(**{"trade_par": -2e5, "multiple": 0.875} | edits)


@pytest.mark.parametrize(
    "trades",
    [
        ticket(par=4e5),
        ticket(market_value=2e5),
        ticket(price=90),
        sheet(trade=-1e5),
        sheet(new_exposure=1e6),
        sheet(trade_par=-1e5),
        sheet(multiple=0.5),
    ],
)
def test_an_edit_that_leaves_the_columns_at_odds_is_refused(job, trades):
    with pytest.raises(co.InputError, match="the columns disagree"):
        co.risk(trades=trades, **job)


@pytest.mark.parametrize(
    ("trades", "sold"),
    [
        (ticket(), 1.9e5),
        (ticket(par=None), 1.9e5),
        (ticket(par=4e5, market_value=None), 3.8e5),
        (ticket(price=90, market_value=1.8e5), 1.8e5),
        (sheet(), 1.9e5),
        (sheet(trade=None, trade_par=None, multiple=None, new_exposure=1e6), 5.2e5),
        ({}, 0),
    ],
)
def test_a_cleared_cell_is_taken_from_the_others(job, trades, sold):
    assert co.risk(trades=trades, **job).positions["exposure"][0] == pytest.approx(1.52e6 - sold)


def test_a_cost_that_is_not_the_mandates_is_refused(job):
    with pytest.raises(co.InputError, match="these trades cost 190"):
        co.risk(trades=ticket(cost=95), mandate={"trading": {"cost": 0.001}}, **job)


def test_an_order_that_equals_the_sum_of_the_others_is_no_total(job, tmp_path):
    (tmp_path / "orders.csv").write_text("side,id,market_value\nsell,A,300\nbuy,B,200\nbuy,C,100\n")
    held = co.risk(trades=tmp_path / "orders.csv", **job).positions["exposure"]
    assert held[:3].tolist() == pytest.approx([1_519_700, 1_456_200, 2_200_100])


def test_a_sale_of_more_than_is_held_must_be_confirmed(cli, tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    (tmp_path / "sale.csv").write_text("id,trade\nA,-1600000\n")
    command = ("risk", tmp_path / "book.csv", "--trades", tmp_path / "sale.csv", "--samples", 2000, "--json")
    assert "--confirm short" in " ".join(cli(*command).err.split())
    assert cli(*command, "--confirm", "short").json["positions"][0]["exposure"] == pytest.approx(-80_000)
