"""The replay of a history, on generated ones whose losses are known."""

import numpy as np
import pandas as pd
import pytest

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


def test_a_missing_month_is_refused(tmp_path):
    calm(5).drop(2).to_csv(tmp_path / "history.csv", index=False)
    with pytest.raises(SystemExit, match="each month"):
        read_history(str(tmp_path / "history.csv"))
