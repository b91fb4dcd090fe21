"""VaR, CVaR and tail weights on atoms, ties and probabilities that do not sum to one."""

import numpy as np
import pytest

from cvar_opt.errors import InputError
from cvar_opt.measures import tail as measures


def test_an_atom_at_var_is_split():
    losses, probabilities = np.array([10.0, 0, 100, 10]), np.array([0.03, 0.95, 0.01, 0.01])
    assert measures.tail(losses, probabilities, 0.98) == pytest.approx((10, 55))
    assert measures.tail_weights(losses, probabilities, 0.98) == pytest.approx([0.375, 0, 0.5, 0.125])


@pytest.mark.parametrize(("count", "alpha"), [(1000, 0.999), (100_000, 0.9999), (10, 0.7), (20, 0.95)])
def test_a_tail_that_ends_on_a_scenario_gives_the_lower_loss(count, alpha):
    worst = round(count * (1 - alpha))
    found = measures.tail(np.arange(count), np.full(count, 1 / count), alpha)
    assert found == pytest.approx((count - worst - 1, count - (worst + 1) / 2))


def test_losses_that_differ_by_rounding_are_one_atom():
    losses, probabilities = np.array([0, 0.1 + 0.2, 0.3, 1]), np.array([0.9, 0.04, 0.04, 0.02])
    assert measures.tail_weights(losses, probabilities, 0.96) == pytest.approx([0, 0.25, 0.25, 0.5])


@pytest.mark.parametrize("mild", [0.0, 0.3, 5.0])
def test_the_probability_of_mild_scenarios_changes_nothing(mild):
    assert measures.tail([-5, 20, 50], [mild, 0.02, 0.004], 0.99) == pytest.approx((20, 32))


@pytest.mark.parametrize("seed", range(20))
def test_cvar_is_the_least_value_of_the_rockafellar_uryasev_function(seed):
    rng = np.random.default_rng(seed)
    losses, probabilities = rng.integers(-5, 12, 40) * 1.0, rng.exponential(0.03, 40) * rng.integers(2, size=40)
    alpha = rng.uniform(0.8, 0.999)
    values = losses + np.maximum(losses - losses[:, None], 0) @ probabilities / (1 - alpha)
    var, cvar = measures.tail(losses, probabilities, alpha)
    assert (var, cvar) == pytest.approx((losses[values.argmin()], values.min()))
    weights = measures.tail_weights(losses, probabilities, alpha)
    assert (weights.sum(), weights @ losses) == pytest.approx((1, cvar))


@pytest.mark.parametrize(
    ("losses", "probabilities", "alpha", "message"),
    [
        ([1, 2], [1e-3, 1e-3], 0.99, "too little probability"),
        ([1, np.nan], [0.5, 0.5], 0.9, r"losses\[1\] is nan"),
        ([1, 2], [1.5, -0.5], 0.9, r"probabilities\[1\] is -0.5"),
        ([[1, 2], [3, 4]], [0.5, 0.5], 0.9, "has shape"),
        ([], [], 0.9, "has shape"),
        ([1, 2], [0.5, 0.5], 99, "write 0.99"),
    ],
)
def test_bad_input(losses, probabilities, alpha, message):
    with pytest.raises(InputError, match=message):
        measures.conditional_value_at_risk(losses, probabilities, alpha)
