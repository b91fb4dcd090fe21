"""pandas inputs match by label, whatever their order."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

LOSSES = pd.DataFrame({"a": [0.0, 1, 4, 9], "b": [2.0, 0, 0, 1]}, index=list("wxyz"))
RATIOS = pd.Series([2.0, 1, 0.6, 0.4], LOSSES.index)


def test_ratios_and_batches_follow_the_scenarios_labels():
    batches = pd.Series([0, 0, 1, 2], LOSSES.index)
    scenarios = co.ScenarioSet(LOSSES, likelihood_ratios=RATIOS[::-1], batches=batches[::-1])
    assert list(scenarios.likelihood_ratios) == list(RATIOS)
    assert list(scenarios.batches) == list(batches)


def test_probabilities_follow_the_losses_labels():
    assert co.conditional_value_at_risk(LOSSES["a"], RATIOS[::-1] / 4, 0.75) == pytest.approx((0.9 + 0.6) / 0.25)


def test_holdings_follow_the_positions_labels():
    scenarios = co.ScenarioSet(LOSSES)
    assert co.cvar_contributions(scenarios, pd.Series({"b": 2.0, "a": 1.0}), 0.75) == pytest.approx(np.array([9, 2]))
    with pytest.raises(co.InputError, match="each of the 2 positions"):
        co.cvar_contributions(scenarios, pd.Series({"b": 2.0, "c": 1.0}), 0.75)
