"""Whether an optimum is the only one, against the range of each holding among the optima."""

import cvxpy as cp
import numpy as np
import pytest

import cvar_opt as co


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("has_twins", [False, True])
def test_an_optimum_is_called_unique_only_if_no_other_attains_it(seed, has_twins):
    rng = np.random.default_rng(seed)
    losses = rng.normal(0, 1, (60, 5))
    returns = rng.uniform(1, 2, 5)
    if has_twins:
        losses[:, 0] = losses[:, 1]
        returns[0] = returns[1]
    x = cp.Variable(5, bounds=[0, 2])
    level = cp.Variable()
    most = co.conditional_value_at_risk(losses.sum(axis=1), np.full(60, 1 / 60), 0.9)
    limits = [co.Bounds(0, 2), co.Linear(np.ones(5), 5, 5), co.Linear(np.zeros(5), upper=50, per_trade=np.ones(5))]
    limits += [co.CVaRLimit(0.9, most), co.CVaRLimit(0.8, 2 * most)]
    found = co.solve(co.Problem(co.ScenarioSet(losses), co.MaxReturn(returns), limits))
    optimal = [cp.sum(x) == 5, returns @ x >= found.objective - 1e-9]
    optimal.append(level + cp.sum(cp.pos(losses @ x - level)) / 6 <= most)
    side = rng.normal(size=5) @ x
    highest, lowest = (cp.Problem(aim(side), optimal).solve(cp.HIGHS) for aim in (cp.Maximize, cp.Minimize))
    assert found.is_unique == (highest - lowest < 1e-5)
