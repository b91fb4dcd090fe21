"""Shortfall risk of given losses: the roots, the errors, and bad input."""

import numpy as np
import pytest
from analytic.reference import Law
from scipy import special

from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import estimate_shortfall
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall
from cvar_opt.sampling.shortfall.figure import scenario_shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet


@pytest.mark.parametrize("seed", range(12))
def test_the_root_on_probabilities_that_do_not_sum_to_one(seed):
    rng = np.random.default_rng(seed)
    law = Law(rng.normal(0, 20, 30).round(), rng.exponential(0.1, 30) * (np.arange(30) % 5 > 0), None)
    gamma, beta, level = rng.uniform(1.01, 6), rng.uniform(0.01, 2), np.exp(rng.uniform(-8, 8))
    found = PolynomialShortfall(level=level, gamma=gamma).risk(law.losses, law.chances)
    assert found == pytest.approx(law.polynomial_shortfall(gamma, level), abs=1e-9)
    found = ExponentialShortfall(level=level, beta=beta).risk(law.losses, law.chances)
    assert found == pytest.approx(law.exponential_shortfall(beta, level))


def test_a_sure_loss_and_a_negative_root():
    assert PolynomialShortfall(level=8).risk([1], [1]) == pytest.approx(-3)
    assert ExponentialShortfall(level=np.e, beta=0.5).risk([1], [1]) == pytest.approx(-1)


def test_large_amounts_do_not_overflow():
    assert ExponentialShortfall(level=0.5, beta=1).risk([0, 1e9], [0.5, 0.5]) == 1e9
    assert PolynomialShortfall(level=0.01, gamma=50).risk([0, 1e9], [0.5, 0.5]) == pytest.approx(1e9 - 1, abs=1e-5)
    scenarios = ScenarioSet([[0.0], [1e30]])
    figure, notes = scenario_shortfall(scenarios, scenarios.losses[:, 0], PolynomialShortfall(level=0.05))
    assert (figure.value, figure.effective_scenarios) == (1e30, 1)
    assert "only 1.0 effective scenarios" in notes.warnings[0]


@pytest.mark.parametrize("measure", [PolynomialShortfall(level=0.01), ExponentialShortfall(level=0.05, beta=1.5)])
def test_errors_by_batch_match_the_spread_between_runs(measure):
    rng, runs = np.random.default_rng(0), []
    for _ in range(150):
        losses = np.repeat(rng.normal(1, 1, 200), 4)
        ratios, batches = np.exp(0.5 - losses), np.arange(800) // 4
        runs.append(
            estimate_shortfall(ScenarioSet(losses[:, None], likelihood_ratios=ratios, batches=batches), losses, measure)
        )
    values, errors, _ = np.transpose(runs)
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)
    grid = special.ndtri((np.arange(100_000) + 0.5) / 100_000)
    assert values.mean() == pytest.approx(measure.risk(grid, np.full(100_000, 1e-5)), abs=0.3 * values.std())


def test_a_tail_only_set_serves_while_it_holds_all_that_matters():
    losses = np.arange(900.0, 1000)
    tail = ScenarioSet(losses[:, None], total_scenarios=1000)
    near = PolynomialShortfall(level=5)
    assert estimate_shortfall(tail, losses, near).value == pytest.approx(
        near.risk(np.arange(1000), np.full(1000, 1e-3))
    )
    for measure in PolynomialShortfall(level=5000), ExponentialShortfall(level=0.05, beta=0.01):
        with pytest.raises(InputError, match="Export every scenario"):
            estimate_shortfall(tail, losses, measure)


@pytest.mark.parametrize(
    ("kind", "settings", "name"),
    [
        (PolynomialShortfall, {"level": 0}, "level"),
        (PolynomialShortfall, {"level": "0.05"}, "level"),
        (PolynomialShortfall, {"level": 1, "gamma": 1}, "gamma"),
        (ExponentialShortfall, {"level": 1, "beta": float("nan")}, "beta"),
        (ExponentialShortfall, {"level": float("inf"), "beta": 1}, "level"),
    ],
)
def test_bad_settings(kind, settings, name):
    with pytest.raises(InputError, match=f"{name} is"):
        kind(**settings)
