"""The replay of a history, on generated ones whose losses are known."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks import history as benchmark
from benchmarks.__main__ import NAMES
from benchmarks.history import TERMS, Case, generated_fund, product_vars, read_history, replayed_losses


def calm(months):
    dates = pd.period_range("1989-01", periods=months, freq="M").astype(str)
    return pd.DataFrame({"month": dates, **dict.fromkeys(TERMS, 5.0), "spread": 1.0})


def test_a_bond_is_repriced_at_its_own_term_and_spread():
    bond = pd.DataFrame({"exposure": [1.0], "yield": 0.05, "spread": 0.01, "maturity": 2})
    history = calm(14)
    history.loc[13, ["2Y", "30Y", "spread"]] = 6.0, 9.0, 3.0
    hedged, unhedged = (1 - 0.05 / (1 + rate) - 1.05 / (1 + rate) ** 2 for rate in (0.07, 0.08))
    assert replayed_losses(bond, history, Case(12, True)) == pytest.approx([0, hedged])
    assert replayed_losses(bond, history, Case(1, False, 1990)) == pytest.approx([unhedged])


def test_only_a_crash_passes_a_months_var():
    fund = generated_fund(20)
    history = calm(60)
    history["spread"] = np.exp(np.random.default_rng(0).normal(0, 0.03, 60).cumsum())
    history.loc[30:, "spread"] *= 10
    limits = product_vars(fund, 1, True, samples=1000)
    beyond = replayed_losses(fund, history, Case(1, True))[:, None] > limits
    assert np.argwhere(beyond).tolist() == [[29, 0], [29, 1], [29, 2]]


@pytest.mark.slow
def test_the_benchmark_fails_on_a_history_with_too_many_crashes(tmp_path, monkeypatch, capsys):
    assert "history" in NAMES
    monkeypatch.setattr(benchmark, "generated_fund", partial(generated_fund, 10))
    monkeypatch.setattr(benchmark, "product_vars", partial(product_vars, samples=1000))
    monkeypatch.setattr(sys, "argv", ["benchmarks", str(tmp_path / "history.csv")])
    history = calm(101)
    history.loc[[20, 60], "spread"] = 20.0
    history.to_csv(sys.argv[1], index=False)
    with pytest.raises(SystemExit, match="passed the 99% VaR: Hedged, from 1989, a month; Hedged, from 1989, a year"):
        benchmark.main()
    assert "| 2 (2.0%) | 2 (2.0%) | 2 (2.0%) |" in capsys.readouterr().out


def test_a_missing_month_is_refused(tmp_path):
    calm(5).drop(2).to_csv(tmp_path / "history.csv", index=False)
    with pytest.raises(SystemExit, match="each month"):
        read_history(str(tmp_path / "history.csv"))
