"""Correlations by sector, and what an assumption set fills in a model."""

import numpy as np
import pandas as pd
import pytest
from models.small_cases import MATRIX

import cvar_opt as co

SET = co.read_assumptions()
BONDS = pd.DataFrame(
    {
        "id": list("123456"),
        "obligor": ["a", "b", "c", "c", "d", "state"],
        "sector": ["Banks", " banks", "Banks", "Energy", None, "Treasury"],
        "rating": ["A", "BBB-", "BB", "BB", "A", "SOV"],
        "exposure": [10.0, 20, 5, 30, 10, 25],
        "lgd": 0.6,
        "coupon": 0.05,
        "maturity": 5.0,
    }
)


def correlations(model):
    return (model.loadings @ model.loadings.T)[np.triu_indices(4, 1)]


@pytest.mark.parametrize("given", [(0.3, 0.1), "0.3, 0.1", "30%,10%"])
def test_sectors_give_two_correlations_and_the_largest_bond_sets_the_sector(given):
    model = co.GaussianCopula(co.Portfolio(BONDS.assign(pd=[0.01] * 5 + [0])), sector_correlation=given)
    assert model.factor_names == ("market", "Banks", "Energy")
    assert correlations(model) == pytest.approx([0.3, 0.1, 0.1, 0.1, 0.1, 0.1])


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (BONDS, {"sector_correlation": "0.1,0.3"}, "one no larger"),
        (BONDS, {"sector_correlation": 0.3}, "Give a list"),
        (BONDS, {"sector_correlation": "25,14"}, "from 0 to 1"),
        (BONDS, {"sector_correlation": "0.3,0.1", "correlation": 0.2}, "Both"),
        (BONDS.drop(columns="sector"), {"sector_correlation": "0.3,0.1"}, '"sector": "HEADER"'),
    ],
)
def test_bad_sector_correlations_are_refused(table, flags, message):
    with pytest.raises(co.InputError, match=message):
        co.GaussianCopula(co.Portfolio(table.assign(pd=0.01)), **flags)


@pytest.mark.parametrize("model_class", [co.GaussianCopula, co.Migration])
def test_a_set_fills_what_is_open_and_says_so(model_class):
    for model in (model_class(co.Portfolio(BONDS), assume=SET), model_class(co.Portfolio(BONDS, assumptions=SET))):
        assert model.pd == pytest.approx([0.0005, 0.00215, 0.0055, 0.0005, 0])
        assert correlations(model) == pytest.approx([0.25, 0.14, 0.14, 0.14, 0.14, 0.14])
        assert "Asset correlations are those of corporate-bonds: 5 positions, 75.0% of the exposure." in (
            model.notes.assumptions
        )
        assert model.expected_losses()[-1] == 0


@pytest.mark.parametrize("model_class", [co.GaussianCopula, co.Migration])
def test_the_users_own_figures_come_before_the_set(model_class):
    assumed = {"pd": np.array([False, True, True, True, True, True])}
    book = co.Portfolio(BONDS.assign(pd=[0.02] * 5 + [0]), assumptions=SET, assumed=assumed)
    model = model_class(book, transitions=MATRIX, correlation=0.2)
    assert model.pd == pytest.approx([0.02, 0.012, 0.04, 0.003, 0])
    assert correlations(model) == pytest.approx([0.2] * 6)
