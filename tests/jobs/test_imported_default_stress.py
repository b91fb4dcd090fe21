import pandas as pd
import pytest

import cvar_opt as co


def test_a_defaulted_position_costs_the_return_its_loss_once():
    table = pd.DataFrame({"id": ["A", "B"], "exposure": 100.0, "pd": [0.1, 0.02], "lgd": 0.6, "yield": [0.12, 0.05]})
    book = co.Portfolio(table)
    scenarios = co.simulate(co.GaussianCopula(book, correlation=0.2), 2000, sampler="crude")
    stresses = [{"name": "A fails", "where": {"id": ["A"]}, "default": True}]
    (found,) = co.stress(scenarios, stresses, portfolio=book, alpha=0.95).stresses
    assert found.current.expected_return == pytest.approx((12 + 5 - 60 - 1.2) / 200)
