"""The position against a benchmark: its tracking error, contributions, what-if and stresses."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from tests.jobs.enumerated import default_patterns, deviation, var_and_cvar

BOOK = pd.DataFrame(
    {
        "id": list("ABCDEF"),
        "exposure": [300.0, 100, 150, 50, 150, 250],
        "pd": [0.0002, 0.02, 0.01, 0.03, 0.0001, 0.004],
        "lgd": 0.5,
        "spread": 0.02,
        "benchmark": [0.1, 0.07, 0.2, 0.13, 0.26, 0.24],
        "sector": ["Energy", "Retail"] * 3,
    }
)
ACTIVE = (BOOK["exposure"] - 1000 * BOOK["benchmark"]).to_numpy()
MANDATE = {"risk_relative_to": "benchmark"}
DEFAULTS, PROBABILITIES = default_patterns(BOOK["pd"].to_numpy(), 0.2)


@pytest.fixture(scope="module")
def model():
    return co.GaussianCopula(co.read_portfolio(BOOK), correlation=0.2)


def assert_tracks(figures, active):
    exact = 1e4 * deviation(DEFAULTS @ (0.5 * active), PROBABILITIES) / 1000
    assert abs(figures.tracking_error_bp - exact) < 4 * figures.tracking_error_bp_stderr < 0.02 * exact


def test_tracking_error_and_contributions_are_those_of_enumeration(model):
    result = co.risk(model, mandate=MANDATE, samples=4000, by="sector")
    assert_tracks(result.active, ACTIVE)
    losses = DEFAULTS @ (0.5 * ACTIVE)
    var, _ = var_and_cvar(losses, PROBABILITIES, 0.999)
    weights = PROBABILITIES * (losses > var) / 0.001
    weights[losses == var] = (1 - weights.sum()) * PROBABILITIES[losses == var] / PROBABILITIES[losses == var].sum()
    found = result.positions
    np.testing.assert_allclose(found["active_exposure"], ACTIVE)
    missed = found["active_cvar_contribution"] - weights @ DEFAULTS * 0.5 * ACTIVE
    assert (missed.abs() < 4 * found["active_cvar_contribution_stderr"]).all()
    assert result.groups["active_cvar_contribution"].sum() == pytest.approx(result.active.cvar)
    assert result.tracking_error_bp is None


def test_what_if_measures_both_books_against_the_benchmark(model):
    change = co.risk(model, mandate=MANDATE, trades={"A": -100, "E": 100}, samples=4000).active_what_if
    after = ACTIVE + np.array([-100, 0, 0, 0, 100, 0])
    assert_tracks(change.before, ACTIVE)
    assert_tracks(change.after, after)
    old, new = (var_and_cvar(DEFAULTS @ (0.5 * each), PROBABILITIES, 0.999)[1] for each in (ACTIVE, after))
    assert abs(change.difference["cvar"] - (new - old)) < 4 * change.difference["cvar_stderr"]


def test_trading_to_the_benchmark_leaves_no_tracking_error(model):
    trades = dict(zip(BOOK["id"], -ACTIVE, strict=True))
    result = co.risk(model, mandate=MANDATE, trades=trades, samples=2000)
    assert (result.active.tracking_error_bp, result.active.cvar) == (0, 0)


def test_a_stress_costs_the_active_position_its_underweight(model):
    stresses = [{"name": "C fails", "where": {"id": ["C"]}, "default": True}]
    for rows in (
        co.stress(model, stresses, risk_relative_to="benchmark", samples=2000).stresses,
        co.risk(model, stresses=stresses, mandate=MANDATE, samples=2000).stresses,
    ):
        assert rows[0].active.current.immediate_loss == pytest.approx(-25)
        assert_tracks(rows[0].active.current, ACTIVE * (BOOK["id"] != "C").to_numpy())


@pytest.mark.parametrize("command", ["risk", "stress", pytest.param("optimize", marks=pytest.mark.slow)])
def test_each_command_shows_and_writes_the_active_stresses(cli, tmp_path, command):
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    (tmp_path / "stresses.toml").write_text('[[stress]]\nname = "C fails"\nwhere = { id = ["C"] }\ndefault = true\n')
    flags = ["--stresses", tmp_path / "stresses.toml", "--risk-relative-to", "benchmark", "--samples", 2000]
    done = cli(command, tmp_path / "book.csv", *flags, "--out", tmp_path / "out")
    assert "C fails, against the benchmark" in done.out
    assert pd.read_csv(tmp_path / "out" / "stresses.csv")["active_immediate_loss"].iloc[-1] == pytest.approx(-25)


def test_an_optimum_has_both_tracking_errors(model):
    mandate = MANDATE | {"trading": {"max_turnover": 0.1}, "min_return": "none"}
    result = co.optimize(model, mandate=mandate, samples=2000, resamples=0)
    assert_tracks(result.active.current, ACTIVE)
    assert_tracks(result.active.validation, ACTIVE + result.positions["trade"].to_numpy())


def test_imported_scenarios_give_it_only_if_they_show_ordinary_periods(model):
    losses = np.random.default_rng(0).normal(size=(2000, 6)) * BOOK["exposure"].to_numpy() / 100
    options = {"portfolio": model.portfolio, "mandate": MANDATE, "alpha": 0.99}
    found = co.risk(co.ScenarioSet(losses, ids=BOOK["id"]), **options).active
    assert found.tracking_error_bp == pytest.approx(10 * np.std(losses @ (ACTIVE / BOOK["exposure"])))
    aimed = co.risk(co.ScenarioSet(losses, ids=BOOK["id"], likelihood_ratios=np.full(2000, 0.05)), **options)
    assert aimed.active.tracking_error_bp is None
    assert any("no tracking error" in warning for warning in aimed.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [{"mark_to_market": True}, {"model": "t", "dof": 5, "downturn_lgd": True}])
def test_tracking_error_is_that_of_a_plain_simulation(flags):
    table = BOOK.drop(columns="pd").assign(rating=["BB", "B", "BBB"] * 2, duration=[2.0, 4, 6, 8, 10, 3], lgd_sd=0.2)
    model = co.build_model(co.read_portfolio(table, assume="corporate-bonds"), **flags)
    found = co.risk(model, mandate=MANDATE, samples=2000).active
    plain = co.simulate(model, sampler="crude", samples=1_000_000, holdings=model.portfolio.today)
    losses = 10 * plain.losses @ (ACTIVE / BOOK["exposure"].to_numpy())
    error = np.hypot(found.tracking_error_bp_stderr, np.std((losses - losses.mean()) ** 2) / (2 * losses.std() * 1e3))
    assert abs(found.tracking_error_bp - losses.std()) < 4 * error < 0.06 * losses.std()
