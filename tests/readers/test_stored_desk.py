"""A desk's stored files open whole and keep their meaning. The files in tests/stored are never edited."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from readers.checks import holds

import cvar_opt as co

FOLDER = Path(__file__).parents[1] / "stored" / "desk_1"
STORED = json.loads((FOLDER / "result.json").read_text("utf-8"))
CHEAP = ("--settings", FOLDER / "settings.toml", "--sampler", "crude", "--samples", 640, "--json")
VALUES = 1e6 * np.array([2, 0.9, 3, 1, 2, 1])
# Market value less 45% of par, and the PDs of A, A, BBB, BBB, A+ and BB.
LOSSES = VALUES - 0.45e6 * np.array([2, 1, 3, 1, 2, 1])
PDS = np.array([0.05, 0.05, 0.145, 0.145, 0.036, 0.55]) / 100


def test_the_issuers_and_the_assumption_set():
    book = co.read_portfolio(
        FOLDER / "holdings.csv",
        join=(FOLDER / "issuers.csv", "Name", "Name"),
        assume=FOLDER / "assumptions.toml",
        benchmark=FOLDER / "index.csv",
    )
    assert book.obligor_index.tolist() == [0, 0, 1, 1, 2, 3, 4]
    holds(book, pd=[*PDS, np.nan], lgd=[0.55] * 6 + [np.nan], benchmark=[0.15, 0.15, 0.2, 0.1, 0.35, 0.05, 0])
    figures = book.assumptions
    assert (figures.spread["BBB"], figures.moves["A"]["BBB"]) == pytest.approx((0.0145, 0.0485))
    assert (figures.correlation["within_sector"], figures.market["spread_volatility"]) == (0.25, 0.33)


def test_the_mandate_and_its_copy_in_the_result():
    meant = co.Mandate(
        objective="min-worst-cvar",
        risk_relative_to="benchmark",
        cash_flow=-5e5,
        min_return=0.0515,
        positions=co.PositionLimits(
            no_buy={"rating": ["BB"]}, no_sell={"id": ["XS05"]}, min_holding=2e5, max_holdings=6
        ),
        groups=[co.GroupLimit(by="sector", of="duration", relative_to="benchmark", max=0.1, soft=True)],
        averages=[co.AverageLimit(of="rating", max="BBB")],
        cvar_limits=[co.CVaRLimit(0.99, 3e6, stress="Banks")],
        trading=co.Trading(max_turnover=0.3, buy_cost="Ask cost", sell_cost=0.002, lot=5e4),
    )
    assert co.read_mandate(FOLDER / "mandate.toml") == co.read_mandate(STORED["mandate"]) == meant


def test_the_settings_stresses_and_orders_give_the_stored_result(cli):
    again = cli("risk", *CHEAP, "--trades", FOLDER / "orders.csv").json
    assert (again["exposure"], again["expected_loss"]) == pytest.approx((9.5e6, STORED["optimal"]["expected_loss"]))
    found = {stress["name"]: stress for stress in again["stresses"]}
    assert (again["alpha"], list(found)) == (0.99, [stress["name"] for stress in STORED["stresses"]])
    for stored in STORED["stresses"]:
        for book in ("current", "proposed"):
            for figure in ("exposure", "immediate_loss", "expected_loss", "expected_return"):
                assert found[stored["name"]][book][figure] == pytest.approx(stored[book][figure], rel=1e-6)

    today = {name: stress["current"] for name, stress in found.items()}
    is_bank, durations = np.array([0, 0, 1, 1, 0, 0]), np.array([4, 8, 3, 5, 6, 2])
    assert today["Banks"]["expected_loss"] == pytest.approx(PDS * (1 + 2 * is_bank) @ (LOSSES + 0.1 * is_bank * VALUES))
    assert today["Markets"]["immediate_loss"] == pytest.approx(VALUES @ -np.expm1(-0.015 * durations))
    assert today["Alder fails"]["immediate_loss"] == pytest.approx(LOSSES[:2].sum())
    their_pds = pd.read_csv(FOLDER / "holdings.csv")["Stressed PD"].dropna()
    assert today["Their PDs, with fat tails"]["expected_loss"] == pytest.approx(their_pds @ LOSSES)


def test_the_stresses_of_imported_scenarios():
    book = co.read_portfolio(FOLDER / "holdings.csv", lgd=0.55)
    base = co.read_scenarios(FOLDER / "run_base.csv", portfolio=book, values="loss")
    found = co.stress(base, FOLDER / "imported_stresses.toml", portfolio=book, alpha=0.5)
    # The base run loses 0, 100, 300 and 400 thousand, and half of the last is Elm's. The others are its multiples.
    assert found.base.current.cvar == pytest.approx(350e3)
    assert {row.name: row.current.cvar for row in found.stresses} == pytest.approx(
        {
            "Returns": 2 * 350e3,
            "Values": 3 * (0.1 * 400e3 + 0.2 * 300e3 + 0.2 * 100e3) / 0.5,
            "Pooled": (800e3 + 600e3 + 400e3 + 300e3) / 4,
            "Elm fails": 550e3 + (300e3 + 200e3) / 2,
        }
    )
