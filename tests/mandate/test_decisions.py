"""Hedges, warnings, ties, imported scenarios and proposed books, on cases that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co


def optimum(table, mandate=None):
    model = co.GaussianCopula(co.Portfolio(pd.DataFrame(table)), correlation=0.2)
    return co.optimize(model, mandate=mandate, alpha=0.99, samples=2000, resamples=0)


def new(result):
    return result.positions["new_exposure"].tolist()


HEDGED = {
    "id": ["A", "H"],
    "obligor": "Alder",
    "kind": ["bond", "cds"],
    "exposure": [100.0, 0.0],
    "pd": [0.05, np.nan],
    "lgd": [0.6, np.nan],
    "spread": [0.06, np.nan],
    "premium": [np.nan, 0.05],
}


@pytest.mark.parametrize(
    ("mandate", "bought"),
    [
        ({"min_return": "none"}, 100),
        ({"min_return": "none", "positions": {"max_cover": 0.25}}, 25),
        # The bond earns 6 − 3, and each unit of protection costs 0.05 − 0.03.
        ({"min_return": 0.022}, 40),
        ({}, 0),
    ],
    ids=str,
)
def test_protection_is_bought_as_far_as_allowed_and_uses_no_budget(mandate, bought):
    result = optimum(HEDGED, mandate)
    assert new(result) == pytest.approx([100, bought], abs=1e-6)
    assert result.validation.exposure == pytest.approx(100)
    assert result.validation.cvar == pytest.approx(0.6 * (100 - bought), abs=1e-6)
    assert result.validation.expected_return == pytest.approx((3 - 0.02 * bought) / 100)


def test_protection_pays_its_own_lgd_up_to_its_cap():
    result = optimum(HEDGED | {"lgd": [0.6, 0.9]}, {"min_return": "none", "positions": {"max_cover": 0.5}})
    assert result.validation.cvar == pytest.approx(0.6 * 100 - 0.9 * 50)
    (cap,) = (limit for limit in result.binding_limits if limit.key == "positions.max_cover")
    assert cap.worth == pytest.approx(0.9 * cap.step)
    assert cap.sentence.startswith("The protection on Alder is at its cap")


@pytest.mark.parametrize(("side", "warns"), [(None, True), ({"min": 1}, True), ({"max": 7}, False)], ids=str)
def test_a_move_in_duration_is_warned_of_unless_it_is_limited(side, warns):
    table = {"id": ["A", "B"], "exposure": 50.0, "pd": 0.02, "lgd": 0.5, "spread": [0.02, 0.04], "duration": [2, 10]}
    averages = [{"of": "duration"} | side] if side else []
    result = optimum(table, {"min_return": 0.022, "positions": {"max_multiple": 1.2}, "averages": averages})
    assert new(result) == pytest.approx([40, 60])
    assert any("duration moves from 6 to 6.8 years" in warning for warning in result.warnings) == warns


def test_bonds_of_one_issuer_are_not_swapped_for_nothing():
    table = {"id": list("ABC"), "obligor": ["X", "X", "Y"], "exposure": [50.0, 30, 20], "pd": 0.02, "lgd": 0.5}
    result = optimum(table, {"groups": [{"by": "obligor", "max_weight": 0.5}]})
    assert result.turnover == pytest.approx(0.6)
    assert optimum(table | {"obligor": "X"}).turnover == 0


@pytest.fixture
def imported(cli, tmp_path, monkeypatch):
    """Four equally likely outcomes; A, B and C each lose a half, a fifth and a tenth in one. Columns are shuffled."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bonds.csv").write_text("id,exposure,sector\nA,100,x\nB,100,y\nC,100,y\n")
    rows = ["0,50,0", "0,0,20", "10,0,0", "0,0,0"] * 50
    (tmp_path / "losses.csv").write_text("\n".join(["C,A,B", *rows]))
    (tmp_path / "limits.toml").write_text(
        'min_return = "none"\n[[groups]]\nby = "sector"\nmax_weight = 0.8\n[trading]\nlot = 10\n'
    )
    flags = ("bonds.csv", "--scenarios", "losses.csv", "--values", "loss", "--alpha", 0.9, "--mandate", "limits.toml")
    return lambda command, *more: cli(command, *flags, "--json", *more)


def test_a_mandate_holds_on_imported_scenarios_and_risk_confirms_the_trade_list(imported):
    found = imported("optimize", "--out", "answer", "--resamples", 0).json
    # A must keep 60, which loses 30. Neither B nor C then matters, so any split of the 40 is as good.
    held = [row["new_exposure"] for row in found["positions"]]
    assert (held[0], sum(held), found["turnover"]) == pytest.approx((60, 300, 80 / 300))
    assert found["optimal"]["cvar"] == pytest.approx(30)
    measured = imported("risk", "--holdings", "answer/trades.csv").json
    assert measured["cvar"] == pytest.approx(30)
    assert not [warning for warning in measured["warnings"] if "(groups" in warning or "(trading" in warning]


def test_risk_matches_proposed_holdings_by_id_and_names_each_broken_limit(imported, tmp_path):
    (tmp_path / "mine.csv").write_text("id,new_exposure\nC,55\nB,205\nA,40\n")
    measured = imported("risk", "--holdings", "mine.csv").json
    assert measured["cvar"] == pytest.approx(41)
    said = " ".join(measured["warnings"])
    assert "sector y is 86.667%, above the limit of 80%" in said
    assert "trades in B, C break" in said


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [("A,1\nB,1", "C: held today but missing"), ("A,1\nB,1\nC,1\nD,1", "D: not in"), ("A,1\nB,1\nC,1\nC,2", "twice")],
)
def test_incomplete_holdings_are_refused(imported, tmp_path, rows, complaint):
    (tmp_path / "mine.csv").write_text(f"id,new_exposure\n{rows}\n")
    done = imported("risk", "--holdings", "mine.csv")
    assert done.code == 2
    assert complaint in done.err
