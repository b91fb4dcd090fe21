"""The horizon of stored and imported scenarios."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

TABLE = pd.DataFrame({"id": ["A", "B"], "exposure": [100.0, 300], "pd": [0.02, 0.05], "lgd": 0.5, "yield": 0.06})
BOOK = co.read_portfolio(TABLE)
ONE_YEAR = 50 * 0.02 + 150 * 0.05
THREE_YEARS = 50 * (1 - 0.98**3) + 150 * (1 - 0.95**3)


def stored(folder, format="csv", **spans):
    model = co.GaussianCopula(BOOK, correlation=0.1, **spans)
    return co.write_scenarios(co.simulate(model, 2000, sampler="crude"), folder, format=format)[0]


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_stored_scenarios_remember_their_horizon(tmp_path, format):
    scenarios = co.read_scenarios(stored(tmp_path, format, horizon="3y", pd_horizon="1y"), portfolio=BOOK)
    assert (scenarios.horizon, scenarios.pd_horizon) == (3, 1)
    figures = co.stress(scenarios, [{"name": "A", "where": {"id": ["A"]}, "default": True}], portfolio=BOOK, alpha=0.9)
    assert figures.base.current.expected_loss == pytest.approx(THREE_YEARS)
    assert figures.base.current.expected_return == pytest.approx(0.06 - ONE_YEAR / 400)


def test_runs_of_two_horizons_never_mix(tmp_path):
    month = stored(tmp_path / "month", horizon="1m", pd_horizon="1y")
    year = stored(tmp_path / "year")
    assert co.read_scenarios(month, portfolio=BOOK, horizon="1m").horizon == pytest.approx(1 / 12)
    with pytest.raises(co.InputError, match="spans one month, and `horizon` is 3 months"):
        co.read_scenarios(month, portfolio=BOOK, horizon="3m")
    with pytest.raises(co.InputError, match="not known to share a horizon"):
        co.read_scenarios([month, year], portfolio=BOOK)
    with pytest.raises(co.InputError, match="its scenarios span one month"):
        co.stress(co.read_scenarios(year, portfolio=BOOK), [{"name": "M", "scenarios": str(month)}], portfolio=BOOK)


def test_another_systems_scenarios_have_the_horizon_that_the_user_states():
    defaults = np.random.default_rng(0).random((4000, 2)) < [1 - 0.98**3, 1 - 0.95**3]
    losses = pd.DataFrame(defaults * [50.0, 150], columns=["A", "B"])
    with pytest.raises(co.InputError, match="nothing says what span the portfolio's PDs cover"):
        co.read_scenarios(losses, portfolio=BOOK, values="loss", horizon="3y")
    with pytest.raises(co.InputError, match="nothing says what span the scenarios cover"):
        co.read_scenarios(losses, portfolio=BOOK, values="loss", pd_horizon="1y")
    scenarios = co.read_scenarios(losses, portfolio=BOOK, values="loss", horizon="3y", pd_horizon="1y")
    result = co.risk(scenarios, portfolio=BOOK, alpha=0.9)
    assert result.to_dict()["expected_return"] == pytest.approx(0.06 - ONE_YEAR / 400)
