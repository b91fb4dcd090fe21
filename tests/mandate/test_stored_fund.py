"""A fund's stored files for market values open whole and keep their meaning. They are never edited."""

from pathlib import Path

import numpy as np
import pytest

import cvar_opt as co

FOLDER = Path(__file__).parents[1] / "stored" / "fund_1"
VALUES = 1e6 * np.array([3, 2, 4, -1])
DURATIONS = np.array([1.8, 7.2, 4.5, 8.5])
YIELDS = np.array([0.05, 0.07, 0.04, 0.045])
TERMS = np.minimum(-np.log(1 - DURATIONS * YIELDS) / YIELDS, [2, 10, 5, np.inf])
SPREADS = np.array([0.01, 0.03, 0.015, 0])


def read():
    rates = {"USD": 0.04, "EUR": FOLDER / "euro.csv"}
    return co.read_portfolio(
        FOLDER / "holdings.csv", assume=FOLDER / "assumptions.toml", risk_free=rates, base_currency="USD"
    )


def test_the_assumption_set():
    figures = read().assumptions
    assert figures.curve_shapes.terms == (2, 5, 10, 30)
    assert figures.curve_shapes.slope == (-0.39, -0.01, 0.23, 0.37)
    assert (figures.market["issuer_spread_volatility"], figures.market["most_recovery"]) == (0.2, 0.65)
    assert figures.bid_offer["BB"] == pytest.approx(0.0012)
    assert list(figures.episodes) == ["1980", "1994", "2002", "2008", "2020", "2022"]


def test_the_mandate():
    band = co.GroupLimit(by="term", of="duration", relative_to="current", min=-0.25, max=0.25)
    assert co.read_mandate(FOLDER / "mandate.toml") == co.Mandate(groups=[band])


@pytest.mark.slow
def test_the_settings_and_stresses(cli):
    found = cli("risk", "--settings", FOLDER / "settings.toml", "--sampler", "crude", "--samples", 640, "--json").json
    assert found["horizon"] == pytest.approx(1 / 12)
    assert "currencies" in found["risks"]
    said = " ".join(found["assumptions"])
    for figure in ("issuer_spread_volatility 0.15", "foreign_rate_correlation 0.6", "currency_volatility 0.11"):
        assert figure in said

    in_2008 = np.interp(TERMS, [2, 5, 10, 30], [-0.0204, -0.0148, -0.0104, -0.0095])
    shifts = {
        "2008": in_2008 + SPREADS * [2.3, 2.4, 2.3, 0],
        "Twice the spread": SPREADS,
        "Flatter": np.interp(TERMS, [2, 10], [0.04, 0.025]),
    }
    losses = {stress["name"]: stress["current"]["immediate_loss"] for stress in found["stresses"]}
    assert losses == pytest.approx({name: VALUES @ -np.expm1(-DURATIONS * shift) for name, shift in shifts.items()})
