"""Economic capital and RAROC, by position and by columns."""

import json

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from tests.jobs.enumerated import default_patterns, var_and_cvar

BOOK = pd.DataFrame(
    {
        "id": list("ABCDEF"),
        "exposure": [310.0, 97, 143, 61, 83, 127],
        "pd": [0.002, 0.02, 0.01, 0.03, 0.015, 0.004],
        "lgd": 0.5,
        "spread": [0.004, 0.02, 0.01, 0.03, 0.02, 0.005],
        "Region": ["North", "North", "South", "South", "North", "South"],
        "group": ["x", "y", "x", "y", "x", "x"],
    }
)
ON_DEFAULT = (BOOK["exposure"] * BOOK["lgd"]).to_numpy()


@pytest.fixture(scope="module")
def model():
    return co.GaussianCopula(co.read_portfolio(BOOK), correlation=0.2)


def test_capital_and_raroc_are_those_of_enumeration(model):
    defaults, probabilities = default_patterns(BOOK["pd"].to_numpy(), 0.2)
    losses = defaults @ ON_DEFAULT
    var, cvar = var_and_cvar(losses, probabilities, 0.999)
    weights = probabilities * (losses > var) / 0.001
    weights[losses == var] = 1 - weights.sum()
    expected = BOOK["pd"].to_numpy() * ON_DEFAULT
    capital = (var - expected.sum()) * (weights @ defaults * ON_DEFAULT - expected) / (cvar - expected.sum())
    found = co.risk(model, method="exact").positions
    np.testing.assert_allclose(found["economic_capital"], capital, rtol=1e-5)
    np.testing.assert_allclose(found["raroc"], (BOOK["spread"] * BOOK["exposure"] - expected) / capital, rtol=1e-5)


@pytest.mark.parametrize("is_imported", [False, True])
def test_capital_adds_up_in_every_table(model, is_imported):
    options = {"source": model, "samples": 2000}
    if is_imported:
        losses = (np.random.default_rng(0).random((5000, 6)) < BOOK["pd"].to_numpy()) * ON_DEFAULT
        options = {"source": co.ScenarioSet(losses, ids=BOOK["id"]), "portfolio": model.portfolio, "alpha": 0.99}
    result = co.risk(**options, by=["Region", "group"])
    for table in (result.positions, result.groups, *dict(list(result.subtotals.groupby("by"))).values()):
        assert table["economic_capital"].sum() == pytest.approx(result.economic_capital)
    assert list(result.groups["group"]) == ["North / x", "North / y", "South / x", "South / y"]
    assert list(result.groups["by_group"]) == list("xyxy")
    north = result.positions[BOOK["Region"] == "North"][["expected_return", "economic_capital"]].sum()
    assert result.subtotals["raroc"][0] == pytest.approx(north["expected_return"] / north["economic_capital"])


def test_one_column_in_a_list_is_that_column(model):
    result = co.risk(model, method="exact", by=["Region"])
    assert (result.by, result.subtotals, list(result.groups["group"])) == ("Region", None, ["North", "South"])


def test_a_book_without_capital_has_no_raroc(model):
    result = co.risk(model, method="exact", alpha=0.6)
    assert result.economic_capital < 0
    assert result.positions["raroc"].isna().all()


def test_capital_adds_up_in_the_commands_files(cli, worked_cases, tmp_path):
    flags = ["--by", "Sector", "--by", "Rating", "--samples", 1000, "--out", tmp_path]
    done = cli("risk", "--settings", worked_cases / "bank" / "settings.toml", *flags)
    assert all(f"Contributions by {what}" in done.out for what in ("Sector", "Rating", "Sector and Rating"))
    sheets = pd.read_excel(tmp_path / "risk.xlsx", None, engine="openpyxl")
    result = json.loads((tmp_path / "result.json").read_text("utf-8"))
    for name, times in {"contributions": 1, "groups": 1, "subtotals": 2}.items():
        capital = pytest.approx(times * (result["var"] - result["expected_loss"]))
        assert pd.read_csv(tmp_path / f"{name}.csv")["economic_capital"].sum() == capital
        assert sheets[name.capitalize()]["Economic capital"].sum() == capital


def test_a_hedge_with_a_blank_cell_counts_in_the_group_that_it_covers():
    loans = pd.DataFrame({"obligor": list("ABB"), "Group": ["North", "North", "South"], "exposure": 100.0, "pd": 0.02})
    hedges = pd.DataFrame({"obligor": list("AB"), "kind": "cds", "exposure": 40.0, "premium": 0.01})
    book = pd.concat([loans, hedges]).assign(id=list("abcde"), lgd=0.5)
    result = co.risk(co.GaussianCopula(co.read_portfolio(book)), by="Group", samples=1000)
    losses = dict(zip(result.groups["group"], result.groups["expected_loss"], strict=True))
    assert losses == pytest.approx({"North": 1.6, "South": 1.0, "(blank)": -0.4})
