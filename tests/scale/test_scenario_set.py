import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cvar_opt as co

LOSSES = np.array([[1.0, 0.0], [0.0, 2.0], [3.0, -4.0]])


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.coo_matrix, pd.DataFrame, np.ndarray.tolist])
def test_any_table_of_numbers_is_taken(form):
    assert co.ScenarioSet(form(LOSSES)).matrix.times(np.array([1, 10])).tolist() == [1, 20, -37]


def test_arguments_are_attributes_and_ratios_are_not_normalised():
    scenarios = co.ScenarioSet(
        LOSSES, likelihood_ratios=[1, 2, 5], ids=[7, "b"], batches=list("yxy"), total_scenarios=10
    )
    assert scenarios.losses is LOSSES
    assert scenarios.ids == ("7", "b")
    assert scenarios.probabilities.tolist() == [0.1, 0.2, 0.5]
    assert scenarios.batch_index.tolist() == [0, 1, 0]
    assert scenarios.is_weighted
    assert not scenarios.is_complete
    again = scenarios.reweighted(np.ones(3))
    assert again.matrix is scenarios.matrix
    assert (again.probabilities.tolist(), again.is_weighted) == ([0.1] * 3, False)


@pytest.mark.parametrize(
    ("losses", "options", "message"),
    [
        ([1, 2], {}, "a row per scenario"),
        (np.empty((0, 2)), {}, "a row per scenario"),
        ([["a"]], {}, "must be numbers"),
        ([[1j]], {}, "must be numbers"),
        (LOSSES + 1j, {}, "must be numbers"),
        (np.ma.masked_equal(LOSSES, 2), {}, r"losses\[1, 1\] is nan"),
        ([[0, 1], [np.nan, 0]], {}, r"losses\[1, 0\] is nan"),
        ([[np.inf, -np.inf]], {}, r"losses\[0, 0\] is inf"),
        (sparse.csr_array([[0, np.inf]]), {}, r"losses\[0, 1\] is inf"),
        (sparse.csr_array(([1.0], [5], [0, 1]), shape=(1, 2)), {}, "must be numbers"),
        (LOSSES, {"likelihood_ratios": [1, 1]}, "3 scenarios"),
        (LOSSES, {"likelihood_ratios": [1, -1, 1]}, "logarithms"),
        (LOSSES, {"likelihood_ratios": [0, 0, 0]}, "all 0"),
        (LOSSES, {"likelihood_ratios": list("abc")}, "numbers"),
        (LOSSES, {"ids": ["a"]}, "1 ids for 2 positions"),
        (LOSSES, {"ids": "ab"}, "list"),
        (LOSSES, {"ids": ["a", "a"]}, "repeated"),
        (pd.DataFrame(LOSSES, columns=["a", "b"]), {"ids": ["b", "a"]}, "another order"),
        (LOSSES, {"batches": [1]}, "3 scenarios"),
        (LOSSES, {"total_scenarios": 2}, "at least 3"),
    ],
)
def test_bad_input_is_named(losses, options, message):
    with pytest.raises(co.InputError, match=message):
        co.ScenarioSet(losses, **options)
