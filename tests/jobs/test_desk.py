"""Benchmarks, what-if, orders and the worth of imported scenarios, against enumeration."""

import numpy as np
import pandas as pd
import pytest
from jobs.lumpy import ALPHA, BENCHMARK, BONDS, RETURNS, SIZES, best, cvar, distribution, model

import cvar_opt as co

EXACT, TODAY = distribution(), np.ones(len(BONDS))
AGAINST_INDEX = {"risk_relative_to": "index", "positions": {"max_multiple": 1.5}}
TRUSTED = {"trust_scenarios": True}


def plain_scenarios(count, seed):
    rows = np.random.default_rng(seed).choice(len(EXACT[1]), count, p=EXACT[1])
    return co.ScenarioSet(EXACT[0][rows], ids=BONDS["id"])


def test_the_least_active_cvar_is_found_and_the_whole_book_is_still_reported():
    result = co.optimize(model(), mandate=AGAINST_INDEX, alpha=ALPHA, resamples=0)
    assert cvar(EXACT, result.x - BENCHMARK) < 1.003 * best([EXACT], benchmark=BENCHMARK, most=1.5)[0]
    for figures, holdings in (
        (result.current, TODAY),
        (result.validation, result.x),
        (result.active.current, TODAY - BENCHMARK),
        (result.active.validation, result.x - BENCHMARK),
    ):
        assert figures.cvar == pytest.approx(cvar(EXACT, holdings), abs=4 * figures.cvar_stderr + 1e-9)
        assert figures.expected_return == pytest.approx(RETURNS @ holdings / SIZES.sum())
    measured = co.risk(model(), mandate=AGAINST_INDEX, alpha=ALPHA).active
    assert measured.cvar == pytest.approx(cvar(EXACT, TODAY - BENCHMARK), abs=4 * measured.cvar_stderr)


def test_a_book_that_may_copy_its_benchmark_does():
    mandate = {"risk_relative_to": "index", "min_return": "none"}
    result = co.optimize(model(), mandate=mandate, alpha=ALPHA, samples=4000, resamples=0)
    assert result.x == pytest.approx(BENCHMARK, abs=1e-6)
    assert result.active.validation.cvar == pytest.approx(0, abs=1e-4)


def test_imported_scenarios_take_a_benchmark():
    scenarios = co.ScenarioSet(EXACT[0], likelihood_ratios=EXACT[1] * len(EXACT[1]), ids=BONDS["id"])
    result = co.optimize(
        scenarios, portfolio=co.Portfolio(BONDS), mandate=AGAINST_INDEX | TRUSTED, alpha=ALPHA, resamples=0
    )
    assert result.active.optimal.cvar == pytest.approx(best([EXACT], benchmark=BENCHMARK, most=1.5)[0], rel=1e-6)
    assert result.optimal.cvar == pytest.approx(cvar(EXACT, result.x))


def test_what_if_gives_the_enumerated_difference(cli, tmp_path):
    BONDS.to_csv(tmp_path / "bonds.csv", index=False)
    (tmp_path / "trades.csv").write_text("id,trade\nc,-21\nF,21\n")
    flags = ["--trades", tmp_path / "trades.csv", "--correlation", 0.25, "--alpha", ALPHA, "--json"]
    found = cli("risk", tmp_path / "bonds.csv", *flags).json
    after = TODAY + np.array([0, 0, -21, 0, 0, 21, 0]) / SIZES
    difference = found["what_if"]["difference"]
    exact = cvar(EXACT, after) - cvar(EXACT, TODAY)
    assert difference["cvar"] == pytest.approx(exact, abs=4 * difference["cvar_stderr"])
    assert found["cvar"] == found["what_if"]["after"]["cvar"]
    returns = [row["expected_return"] for row in found["positions"]]
    assert returns == pytest.approx(RETURNS * after)
    assert [row["return_on_cvar"] * row["cvar_contribution"] for row in found["positions"]] == pytest.approx(returns)


@pytest.mark.parametrize("flow", [{}, {"cash_flow": -20}])
def test_what_if_on_the_orders_gives_the_optimizers_own_figures(flow):
    cash = pd.DataFrame([{"id": "USD", "kind": "cash", "exposure": 50, "expected_return": 0.01}])
    book = co.Portfolio(pd.concat([BONDS.assign(expected_return=RETURNS / SIZES), cash], ignore_index=True))
    losses = np.pad(plain_scenarios(2000, 0).matrix.whole(), ((0, 0), (0, 1)))
    given = {"source": co.ScenarioSet(losses, ids=book.ids), "portfolio": book, "alpha": ALPHA}
    mandate = {"positions": {"max_multiple": 2}, "trading": {"cost": 0.001}, "min_return": "none"} | flow
    result = co.optimize(mandate=mandate, resamples=0, **given)
    measured = co.risk(trades=result.orders, mandate=mandate if flow else None, **given)
    for name in ("exposure", "expected_return", "cvar"):
        assert getattr(measured.what_if.after, name) == pytest.approx(getattr(result.optimal, name)), name
    assert "The trades raise the cash in USD by 50." in measured.assumptions
    assert not [warning for warning in measured.warnings if "limit" in warning]
    beyond = co.risk(trades={"A": 80}, **given)
    assert beyond.exposure == pytest.approx(book.total_exposure + 30)
    assert "The trades do not balance, so 30 comes in as new money." in beyond.assumptions


def test_the_error_of_a_what_if_is_its_spread_over_seeds():
    book = co.Portfolio(BONDS)
    runs = [
        co.risk(plain_scenarios(5000, seed), portfolio=book, trades={"C": -10}, alpha=ALPHA).what_if
        for seed in range(30)
    ]
    changes, errors = ([run.difference[name] for run in runs] for name in ("cvar", "cvar_stderr"))
    assert np.std(changes, ddof=1) == pytest.approx(np.mean(errors), rel=0.35)
    assert np.mean(errors) < 0.2 * runs[0].before.cvar_stderr


def test_orders_are_the_trades_largest_first_and_account_for_the_change_in_cvar():
    mandate = {"positions": {"max_multiple": 2, "frozen": ["E"]}, "trading": {"cost": 0.001}}
    result = co.optimize(model(), mandate=mandate, alpha=ALPHA, resamples=0)
    orders, trades = result.orders.set_index("id"), dict(zip(BONDS["id"], (result.x - 1) * SIZES, strict=True))
    assert "E" not in orders.index
    assert orders["market_value"].is_monotonic_decreasing
    signed = orders["market_value"] * orders["side"].map({"buy": 1, "sell": -1})
    assert signed.to_dict() == pytest.approx({name: trade for name, trade in trades.items() if trade})
    assert orders["cost"].to_numpy() == pytest.approx(0.001 * orders["market_value"].to_numpy())
    assert orders["cvar_change"].sum() == pytest.approx(cvar(EXACT, result.x) - cvar(EXACT, TODAY), rel=0.05)
    assert result.averages["optimal"]["duration"] == pytest.approx(
        np.average(BONDS["duration"], weights=SIZES * result.x)
    )
    assert result.validation.cvar_by_source["default"] == pytest.approx(result.validation.cvar)


@pytest.mark.slow
def test_the_likely_gain_on_imported_scenarios_is_nearer_the_truth_than_the_promised_one():
    promised, likely, real = np.zeros(3)
    for seed in range(12):
        result = co.optimize(
            plain_scenarios(1500, seed), portfolio=co.Portfolio(BONDS), mandate=TRUSTED, alpha=ALPHA, resamples=0
        )
        promised, likely = promised + result.realism.promised_gain, likely + result.realism.likely_gain
        real += cvar(EXACT, TODAY) - cvar(EXACT, result.x)
        assert result.realism.is_enough or result.realism.enough_scenarios > 1500
        assert result.realism.sentence in result.warnings + result.assumptions
    assert abs(likely - real) < abs(promised - real)


def test_a_portfolio_beside_a_model_must_be_its_own():
    assert co.risk(model(), portfolio=co.Portfolio(BONDS), samples=1000).exposure == SIZES.sum()
    with pytest.raises(co.InputError, match="its own portfolio"):
        co.risk(model(), portfolio=co.Portfolio(BONDS.assign(exposure=2 * SIZES)))


def test_a_hundred_scenarios_in_the_tail_are_enough():
    losses = np.random.default_rng(0).normal(size=(1000, 2))
    assert not co.risk(co.ScenarioSet(losses), alpha=0.9).warnings


@pytest.mark.parametrize(
    ("command", "flag"), [("frontier", "--points"), ("optimize", "--resamples"), ("study", "--repetitions")]
)
@pytest.mark.parametrize("count", [10**9, 10**20])
def test_counts_past_their_limit_are_refused(cli, worked_cases, command, flag, count):
    done = cli(command, worked_cases / "tilke" / "bonds.csv", flag, count)
    assert done.code == 2
    assert "beyond the limit" in done.err
