"""What a run claims of doubted positions, benchmarks, flows and limits."""

import re

import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.jobs.optimum.answer import find_optimum

TABLE = pd.DataFrame(
    {
        "id": list("ABCDE"),
        "exposure": [160.0, 140, 220, 100, 180],
        "pd": [0.01, 0.03, 0.005, 0.02, 0.015],
        "lgd": 0.6,
        "spread": [0.02, 0.03, 0.012, 0.025, 0.022],
    }
)
TRACKER = TABLE.assign(Index=TABLE.exposure / 800)


def model(table=TRACKER, **more):
    return co.GaussianCopula(co.Portfolio(table, **more), correlation=0.2)


@pytest.mark.slow
def test_a_position_in_doubt_is_not_bought_unless_the_mandate_says_so():
    doubted = model(TABLE.assign(spread=[0.02, 0.03, 0.012, 0.25, 0.022]), outliers={"D": "its spread is odd"})
    result = co.optimize(doubted, mandate={"objective": "max-return"}, resamples=0)
    assert result.doubted == {"D": "its spread is odd"}
    assert result.x[3] <= 1
    allowed = co.optimize(doubted, mandate={"objective": "max-return", "positions": {"buy_doubted": True}}, resamples=0)
    assert allowed.x[3] > 1
    assert any("its spread is odd" in warning for warning in allowed.warnings)


@pytest.mark.parametrize("objective", ["min-cvar", "max-return"])
def test_a_tracker_has_no_active_risk_before_or_after_a_flow(objective):
    mandate = {"objective": objective, "risk_relative_to": "index", "cash_flow": -80}
    result = co.optimize(model(), mandate=mandate, resamples=0)
    assert result.x == pytest.approx([0.9] * 5)
    assert result.active.current.cvar == 0
    assert result.active.validation.cvar == pytest.approx(0, abs=1e-6)
    assert result.orders["cvar_change"].abs().max() == pytest.approx(0, abs=1e-6)


def test_trades_that_grow_a_tracker_add_no_active_risk():
    trades = dict(zip(TABLE.id, TABLE.exposure / 10, strict=True))
    assert co.risk(model(), trades=trades, mandate={"risk_relative_to": "index"}).active.cvar == 0


def test_under_a_flow_risk_is_compared_for_each_unit_of_money(cli, tmp_path):
    TABLE.to_csv(tmp_path / "book.csv", index=False)
    job = ["optimize", tmp_path / "book.csv", "--correlation", 0.2, "--resamples", 0, "--cash-flow", -400]
    assert re.search(r"stays at about [\d.]+% of the portfolio", cli(*job, "--max-multiple", 0.5).out)
    most = cli(*job, "--objective", "max-return", "--json").json
    assert most["optimal"]["cvar"] == pytest.approx(most["current"]["cvar"] / 2, rel=0.01)


def test_a_benchmark_that_the_mandate_names_in_any_case_is_not_idle(tmp_path):
    TABLE.to_csv(tmp_path / "book.csv", index=False)
    TABLE.assign(exposure=1.0).to_csv(tmp_path / "index.csv", index=False)
    fund = co.GaussianCopula(
        co.read_portfolio(tmp_path / "book.csv", benchmark=tmp_path / "index.csv"), correlation=0.2
    )
    for mandate, is_idle in (({}, True), ({"risk_relative_to": "Benchmark"}, False)):
        warnings = co.optimize(fund, mandate=mandate, resamples=0).warnings
        assert any("no key of the mandate names it" in warning for warning in warnings) == is_idle


def test_a_limit_that_a_weak_sample_would_break_is_tightened_until_it_holds():
    held = pd.DataFrame({"id": range(30), "exposure": 100.0, "pd": 0.01, "lgd": 1.0})
    weak = model(held.assign(spread=[0.02 + number / 1000 for number in range(30)]))
    mandate = {"objective": "max-return", "cvar_limits": [{"alpha": 0.99, "max": 600}]}
    result = co.optimize(weak, mandate=mandate, alpha=0.99, sampler="crude", samples=2000, resamples=0)
    (limit,) = result.cvar_limits
    assert result.optimal.cvar < 590
    assert limit.cvar <= 600 + 2 * limit.cvar_stderr


@pytest.mark.slow
def test_a_list_that_took_long_to_find_is_only_resized_when_its_limit_is_tightened(monkeypatch):
    def recorded(*arguments, **options):
        answers.append(find_optimum(*arguments, **options))
        return answers[-1]

    answers = []
    monkeypatch.setattr("cvar_opt.jobs.optimum.decision.find_optimum", recorded)
    monkeypatch.setattr("cvar_opt.jobs.optimum.decision.CORRECTING_WORK", 0)
    held = pd.DataFrame({"id": range(30), "exposure": 100.0, "pd": 0.01, "lgd": 1.0})
    weak = model(held.assign(spread=[0.02 + number / 1000 for number in range(30)]))
    limits = [{"alpha": 0.99, "max": 600}]
    mandate = {"objective": "max-return", "cvar_limits": limits, "trading": {"max_trades": 20}}
    result = co.optimize(weak, mandate=mandate, alpha=0.99, sampler="crude", samples=2000, resamples=0)
    (limit,) = result.cvar_limits
    first, *_, last = answers
    assert (last.x[first.x == 1] == 1).all()
    assert limit.cvar <= 600 + 2 * limit.cvar_stderr
    assert not any("match the benchmark" in sentence for sentence in result.assumptions)
