"""Every model over a horizon other than a year, against closed forms and powers of a matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvar_opt as co
from tests.models.every_model import MODELS

BONDS = pd.DataFrame(
    {
        "id": ["A", "B"],
        "rating": ["A", "BB"],
        "exposure": [1000.0, 200],
        "lgd": 0.5,
        "coupon": 0.06,
        "spread": [0.01, 0.03],
        "duration": 4.5,
        "maturity": [5, 0.2],
    }
)
OWN = BONDS.assign(pd=[0.002, 0.03], stressed=[0.01, 0.1])
STATES = ["A", "BB", "D"]
MATRIX = pd.DataFrame([[0.9, 0.099, 0.001], [0.05, 0.9, 0.05], [0, 0, 1]], STATES, STATES)


def build(table, **flags):
    return co.build_model(co.read_portfolio(table, assume="corporate-bonds", units={"maturity": "years"}), **flags)


@pytest.mark.parametrize("flags", MODELS.values(), ids=MODELS)
def test_own_pds_are_compounded_from_their_span(flags):
    model = build(OWN, horizon="3m", pd_horizon="1y", **flags)
    assert model.pd == pytest.approx(1 - (1 - OWN["pd"].to_numpy()) ** 0.25)
    assert model.rebuilt().pd == pytest.approx(model.pd)
    assert co.build_model(model.portfolio, horizon="3m", **flags).pd == pytest.approx(model.pd)
    assert [list(note.items) for note in model.notes.assumptions if "rolled over" in note] == [["B"]]
    assert build(OWN, pd_horizon="6m", **flags).pd == pytest.approx(1 - (1 - OWN["pd"].to_numpy()) ** 2)


def test_assumed_pds_are_yearly_beside_own_ones_that_are_not():
    model = build(BONDS.assign(pd=[0.01, None]), horizon=3, pd_horizon=3)
    assert model.pd == pytest.approx([0.01, 1 - (1 - 0.0055) ** 3])
    assert any("after a downgrade" in warning for warning in model.notes.warnings)


@pytest.mark.parametrize("flags", [{}, {"migration": True}])
def test_an_own_matrix_is_raised_to_a_power(flags):
    model = build(BONDS, transitions=MATRIX, horizon="3y", pd_horizon="1y", **flags)
    assert model.pd == pytest.approx(np.linalg.matrix_power(MATRIX, 3)[:2, -1])
    assert model.portfolio.numbers("yearly_pd") == pytest.approx([0.001, 0.05])


def test_a_root_with_a_negative_pd_keeps_the_ratings_rate_of_default():
    model = build(BONDS, transitions=MATRIX, migration=True, horizon="1m", pd_horizon="1y")
    assert model.probabilities.min() >= 0
    assert model.probabilities.sum(axis=1) == pytest.approx(1)
    assert model.pd[0] == pytest.approx(1 - 0.999 ** (1 / 12), rel=1e-3)


def test_a_months_assumed_pds_rise_with_every_notch():
    notches = list(co.read_assumptions().pd)
    table = pd.DataFrame({"id": notches, "rating": notches, "exposure": 1.0, "coupon": 0.05, "maturity": 5})
    pds = build(table, migration=True, horizon="1m").pd
    assert pds[0] > 0
    assert np.diff(pds).min() > 0


def test_volatilities_grow_as_the_root_of_the_horizon():
    market = build(BONDS, mark_to_market=True, horizon="3m", rate_volatility=0.02).period.market
    assert (market["rate_volatility"], market["spread_volatility"]) == pytest.approx((0.01, 0.235))
    assert market["spread_credit_correlation"] == 0.8


def test_analytic_methods_use_the_horizons_pds_and_basels_correlation_a_years():
    book = co.Portfolio(pd.DataFrame({"id": range(50), "exposure": 1.0, "pd": 0.01, "lgd": 1.0}))
    model = co.GaussianCopula(book, horizon="3y", pd_horizon="1y")
    rho = 0.24 - 0.12 * np.expm1(-0.5) / np.expm1(-50)
    share = stats.norm.cdf((stats.norm.ppf(1 - 0.99**3) + rho**0.5 * stats.norm.ppf(0.999)) / (1 - rho) ** 0.5)
    assert co.risk(model, method="vasicek").var == pytest.approx(50 * share)


@pytest.mark.parametrize("flags", [{}, {"migration": True}])
def test_a_stress_carries_no_pd_twice(flags):
    model = build(OWN, horizon="3y", pd_horizon="1y", **flags)
    stresses = [{"name": "Same", "pd_multiple": 1}, {"name": "Column", "pd": "stressed"}]
    result = co.stress(model, stresses, alpha=0.9, sampler="crude", samples=2000)
    other = build(OWN.assign(pd=OWN["stressed"]), horizon="3y", pd_horizon="1y", **flags)
    expected = [model.expected_losses().sum(), other.expected_losses().sum()]
    assert [row.current.expected_loss for row in result.stresses] == pytest.approx(expected)


def test_a_bond_that_is_rolled_over_has_as_much_to_lose_as_one_that_lasts():
    bonds = pd.DataFrame({"id": [*"ABC"], "rating": "BB", "exposure": 100.0, "lgd": 0.6, "coupon": 0.07})
    model = build(bonds.assign(maturity=[1, 3, 5]), migration=True, horizon="5y")
    assert model.outcome_losses(np.zeros((1, 1)))[0, -1] == pytest.approx([100 + 5 * 7 - 40] * 3)


def test_what_a_horizon_cannot_carry_is_said():
    valued = BONDS.assign(value_A=[1000, 210], value_BB=[950, 200])
    model = build(valued, migration=True, transitions=MATRIX, horizon="3y", pd_horizon="1y")
    assert "The value_ and loss_ columns are taken as those after 3 years." in model.notes.assumptions
    poisson = build(OWN, horizon="10y", pd_horizon="1y", **MODELS["creditrisk-plus"])
    assert any(f"they reach {1 - 0.97**10:.1%}" in warning for warning in poisson.notes.warnings)


def test_a_stress_with_a_horizon_of_its_own_says_so():
    model = build(OWN, horizon="3y", pd_horizon="1y")
    result = co.stress(model, [{"name": "Year", "horizon": "1y"}], samples=640)
    assert result.stresses[0].current.expected_loss == pytest.approx(500 * 0.002 + 100 * 0.03)
    assert any("span one year, and the other figures 3 years" in warning for warning in result.notes.warnings)


def test_a_future_moves_with_a_short_rate():
    future = pd.DataFrame({"id": ["F"], "kind": "future", "exposure": 100.0, "duration": 5.0})
    model = build(pd.concat([BONDS, future], ignore_index=True), horizon="6m", **MODELS["rates"])
    factors = np.eye(len(model.factor_names))[[model.rate_factor]]
    zero_rate_move = (1 - np.exp(-1.5)) / 1.5 * 0.012 * np.sqrt((1 - np.exp(-0.3)) / 0.6)
    assert model.outcome_losses(factors)[0, :, 2] == pytest.approx(100 * 5 * zero_rate_move)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (BONDS, {"horizon": "soon"}, "in months or years"),
        (BONDS, {"horizon": 0}, "cannot be under a day"),
        (BONDS, {"horizon": True}, "in months or years"),
        (BONDS, {"horizon": 12}, "write months as 12m"),
        (BONDS, {"horizon": "3y", **MODELS["mark-to-market"]}, "a year at most"),
        (BONDS, {"horizon": "18m", **MODELS["rates"]}, "a year at most"),
        (BONDS, {"horizon": "3y", "pd_horizon": "3y"}, "would go unused"),
        (OWN, {"horizon": "1m"}, 'pd_horizon="1y" if they are yearly, or pd_horizon="1m"'),
        (BONDS, {"horizon": 2, "transitions": MATRIX}, "nothing says what span"),
        (BONDS, {"horizon": 2, "pd_horizon": 1, "transitions": MATRIX.drop("A")}, "has no row for A"),
        (
            BONDS.assign(probability_A=[0.9, 0], probability_BB=[0.09, 0.9], probability_D=[0.01, 0.1]),
            {"horizon": 2, "pd_horizon": 1, "migration": True},
            "the probability_ columns cannot",
        ),
    ],
)
def test_spans_that_cannot_serve_are_refused(table, flags, message):
    with pytest.raises(co.InputError, match=message):
        build(table, **flags)
