"""A bank's stored mandates open whole and keep their meaning. The files in tests/stored are never edited."""

from pathlib import Path

import pytest

import cvar_opt as co

FOLDER = Path(__file__).parents[1] / "stored" / "bank_1"


def test_the_limits_in_money():
    book = co.read_portfolio(FOLDER / "loans.csv")
    model = co.GaussianCopula(book, correlation=0.2)
    few = {"sampler": "crude", "samples": 640, "alpha": 0.9, "resamples": 0}
    found = co.optimize(model, mandate=FOLDER / "mandate.toml", **few)
    today = {limit.name: limit.before for limit in found.limits if limit.key.startswith("groups")}
    # The Basel Committee's table gives 92.32%, 114.86% and 29.65% for PDs of 1%, 2% and 0.1%.
    weighted = 140e6 * 0.9232 + 40e6 * 0.2965 + 110e6 * 1.1486 + 10e6 * 0.2
    assert today == pytest.approx(
        {
            "the yearly premium of the positions with kind cds": 850e3,
            "the exposure of Group North net of hedges": 140e6,
            "the exposure of Group South net of hedges": 110e6,
            "the exposure of Group Dealer net of hedges": 0,
            "the risk-weighted amount of the book net of hedges": weighted,
            "the protection bought from seller Dealer": 40e6,
            "the protection bought from seller (blank)": 10e6,
        },
        rel=1e-4,
    )


def test_the_least_cost_and_segments():
    positions = co.PositionLimits(move_together=["Group", "kind"])
    meant = co.Mandate(objective="min-cost", cash_flow=-1e7, positions=positions, trading=co.Trading(cost=0.002))
    assert co.read_mandate(FOLDER / "outflow.toml") == meant


@pytest.mark.parametrize("name", ["mandate.toml", "outflow.toml"])
def test_the_copy_that_a_result_keeps_reads_back(name):
    mandate = co.read_mandate(FOLDER / name)
    assert co.read_mandate(mandate.to_dict()) == mandate


def test_the_settings_of_capital_and_prices(cli):
    flags = ("--settings", FOLDER / "settings.toml", "--sampler", "crude", "--samples", 640)
    priced = cli("price", *flags, "--json").json
    assert (priced["horizon"], priced["hurdle"]) == (3, 0.12)
    assert priced["deals"][0]["expected_loss"] == pytest.approx(10e6 * 0.4 * (1 - 0.98**3))
    assert "by Group and kind" in cli("risk", *flags).out
