"""Risk against a benchmark that the mandate can match, or nearly."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from benchmarks.fund_book import fund_book
from benchmarks.solver_heuristics import nearly_matched
from cvar_opt.lp.core import highs

MANDATE = {"risk_relative_to": "index", "min_return": "none", "positions": {"max_multiple": 3}}
WORST = {"mandate": MANDATE | {"objective": "min-worst-cvar"}, "stresses": [{"name": "Worse", "pd_multiple": 2}]}
EITHER = pytest.mark.parametrize("settings", [{"mandate": MANDATE}, WORST], ids=["one model", "the worst of two"])


def indexed(bonds):
    table = fund_book(bonds)
    table["index"] = table["exposure"] * np.random.default_rng(0).lognormal(0, 0.3, bonds)
    return table, table["index"] * table["exposure"].sum() / table["index"].sum() / table["exposure"]


def by_issuer(table):
    """Each issuer's loss in default at x = 1, (issuers, bonds)."""
    losses = table["exposure"] - (1 - table["lgd"]) * table["par"]
    return (np.unique(table["obligor"].to_numpy())[:, None] == table["obligor"].to_numpy()) * losses.to_numpy() / 1e7


@pytest.mark.slow
@EITHER
def test_a_match_has_no_issuer_overweight_and_the_least_turnover(settings):
    table, benchmark = indexed(300)
    result = co.optimize(co.GaussianCopula(co.Portfolio(table)), samples=5000, **settings)
    assert (by_issuer(table) @ (result.x - benchmark)).max() < 1e-9

    x, weights = cp.Variable(300), (table["exposure"] / table["exposure"].sum()).to_numpy()
    limits = [x >= 0, x <= 3, weights @ x == 1, by_issuer(table) @ (x - benchmark.to_numpy()) <= 0]
    least = cp.Problem(cp.Minimize(weights @ cp.abs(x - 1)), limits).solve(solver=cp.CLARABEL)
    assert result.turnover == pytest.approx(least, rel=1e-6)
    assert result.active.validation.cvar == pytest.approx(0, abs=1e-3)
    assert result.optimality is None
    assert any("matches the benchmark" in each for each in result.notes.assumptions)
    assert not any("--samples" in each or "samples=" in each for each in result.notes.warnings)


def test_a_match_in_lots_is_a_match():
    table, benchmark = indexed(120)
    mandate = MANDATE | {"trading": {"lot": 1000}}
    result = co.optimize(co.GaussianCopula(co.Portfolio(table)), mandate=mandate, samples=5000, resamples=0)
    assert (by_issuer(table) @ (result.x - benchmark)).max() < 1e-9
    lots = (result.x - 1) * table["par"].to_numpy() / 1000
    assert lots == pytest.approx(lots.round(), abs=1e-5)


@pytest.mark.slow
@EITHER
def test_a_large_book_of_market_values_holds_its_benchmark(settings):
    table, benchmark = indexed(520)
    table["obligor"] = np.arange(520) % 20
    table["rating"] = np.array(["A", "BBB"])[table["obligor"] % 2]
    book = co.Portfolio(table.drop(columns="pd").assign(spread=0.01))
    model = co.MarkToMarket(book, assume="corporate-bonds")
    result = co.optimize(model, samples=2000, resamples=0, sampler="crude", alpha=0.99, **settings)
    assert result.x == pytest.approx(benchmark.to_numpy(), abs=1e-9)
    assert not np.isfinite(result.gap)
    assert result.optimality is None


def with_a_sure_gain(count):
    """Losses in which bond 1 always loses 5 more than bond 0, so that a switch from it gains 5 against any index."""
    rng = np.random.default_rng(0)
    losses = rng.standard_normal((300, 1)) * 0.5 + rng.standard_normal((300, count))
    losses[:, 1] = losses[:, 0] + 5
    return losses


@pytest.mark.parametrize("count", [500, 501])
@pytest.mark.slow
def test_a_sure_gain_against_the_benchmark_is_found_in_a_book_of_any_size(count):
    table = {"id": [f"b{i}" for i in range(count)], "exposure": 100.0, "duration": 5.0, "spread": 0.01, "index": 1.0}
    book = co.Portfolio(pd.DataFrame(table))
    positions = {"max_multiple": 3, "frozen": list(book.ids[10:])}
    result = co.optimize(
        co.ScenarioSet(with_a_sure_gain(count), ids=book.ids),
        portfolio=book,
        mandate=MANDATE | {"objective": "min-worst-cvar", "positions": positions},
        stresses=[{"name": "Wider", "spread_shift": 0.001}],
        alpha=0.9,
        resamples=0,
    )
    assert result.active.optimal.cvar == pytest.approx(-5)
    assert result.gap <= 1e-7


@pytest.mark.parametrize("rules", [[], [co.TradeRules(lot=0.5)]], ids=["any size", "in lots"])
@pytest.mark.slow
def test_a_match_is_either_proved_or_has_no_gap(rules):
    count = 501
    losses, is_free = with_a_sure_gain(count), np.arange(count) < 10
    terms = [co.MinCVaR(0.9, scenarios=co.ScenarioSet(k * losses), benchmark=1.0) for k in (1, 2, 3, 4)]
    limits = [co.Bounds(np.where(is_free, 0, 1), np.where(is_free, 3, 1)), co.Linear(np.ones(count), count, count)]
    problem = co.Problem(co.ScenarioSet(losses), co.MinWorstCVaR(terms), [*limits, *rules])
    proved = co.solve(problem)
    assert proved.objective == pytest.approx(-5)
    assert proved.objective == pytest.approx(co.solve(problem, method="whole").objective)
    stopped = co.solve(problem, stop_at_match=True)
    assert stopped.objective == pytest.approx(0, abs=1e-9)
    assert stopped.bound == -np.inf
    assert stopped.gap == np.inf


def test_a_wide_face_of_optima_leaves_highs_one_solve(monkeypatch):
    problem = nearly_matched(1200, 1500)
    expected, runs, run = co.solve(problem, method="whole").objective, [], highs.Highs.run
    monkeypatch.setattr(highs.Highs, "run", lambda self: runs.append(1) or run(self))
    assert co.solve(problem).objective == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert len(runs) <= 2
