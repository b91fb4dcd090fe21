"""Contributions by importance sampling, against exact laws: their values, their sums and their errors."""

import numpy as np
import pytest
from analytic.reference import inverted, of_scenarios, one_factor
from analytic.smooth_reference import mark_to_market_at
from models.small_cases import CONTINUOUS, NAMES, small_case

import cvar_opt as co
from cvar_opt.measures.contributions import ContributionSums, estimate_contributions
from cvar_opt.scenarios.block_store import BlockStore, StoredMatrix


def scores(table, at_var, in_tail):
    """The misses in standard errors, (2, rows)."""
    pairs = (("var_contribution", at_var), ("cvar_contribution", in_tail))
    return np.array([(table[name] - exact) / (table[f"{name}_stderr"] + 1e-6) for name, exact in pairs])


@pytest.mark.parametrize(("name", "samples"), [*((name, None) for name in NAMES), ("mark-to-market", 100_000)])
@pytest.mark.slow
def test_every_model(name, samples):
    model, exact, _ = small_case(name, hedged=True)
    law = of_scenarios(exact, model.portfolio.today)
    var, _, at_var, in_tail = law.figures(0.999)
    if name == "mark-to-market":
        at_var = mark_to_market_at(var)
    elif name in CONTINUOUS:  # Continuous laws, which the reference cuts into cells.
        near = np.abs(law.losses - var) < 0.007 * var
        at_var = law.joint[near].sum(axis=0) / law.chances[near].sum()
    found = co.risk(model, by="obligor", samples=samples)
    by_obligor = [np.bincount(model.portfolio.obligor_index, part) for part in (at_var, in_tail)]
    for table, expected in (found.positions, (at_var, in_tail)), (found.groups, by_obligor):
        assert np.abs(scores(table, *expected)).max() < 4
        assert table["cvar_contribution_stderr"].max() < 0.01 * found.cvar
        assert table[["var_contribution", "cvar_contribution"]].sum().tolist() == pytest.approx([found.var, found.cvar])


@pytest.mark.slow
def test_errors_are_neither_too_small_nor_too_large():
    rng = np.random.default_rng(0)
    sizes, pds, loadings = rng.integers(1, 40, 40), np.exp(rng.uniform(-7, -2, 40)), rng.uniform(0.2, 0.6, 40)
    model, exact = one_factor(sizes, pds, loadings, desk=np.arange(40) % 3), inverted(sizes, pds, loadings)
    expected = exact.figures(0.999)[2:]
    runs = [co.risk(model, samples=4000, seed=seed, by="desk") for seed in range(12)]
    by_desk = [np.bincount(np.arange(40) % 3, part) for part in expected]
    of_positions = np.hstack([scores(run.positions, *expected) for run in runs])
    of_desks = np.hstack([scores(run.groups, *by_desk) for run in runs])
    assert np.sqrt(np.mean(of_positions**2, axis=1)) == pytest.approx([1, 1], abs=0.3)
    assert np.sqrt(np.mean(of_desks**2, axis=1)) == pytest.approx([1, 1], abs=0.45)


@pytest.mark.slow
def test_normal_losses_have_contributions_in_proportion_to_their_covariances():
    mixing, holdings = np.array([[1, 0.5, -0.3], [0, 1, 0.2], [0, 0, 2]]), np.array([1, 2, -0.5])
    scenarios = co.ScenarioSet(np.random.default_rng(0).standard_normal((100_000, 3)) @ mixing)
    shares = holdings * (mixing.T @ mixing @ holdings) / np.linalg.norm(mixing @ holdings)
    found = estimate_contributions(scenarios, holdings, 0.99)
    assert np.all(np.abs(found.var - 2.326348 * shares) < 4 * found.var_stderr)
    assert np.all(np.abs(found.cvar - 2.665214 * shares) < 4 * found.cvar_stderr)
    assert co.cvar_contributions(scenarios, list(holdings), 0.99) == pytest.approx(found.cvar)

    samples = np.random.default_rng(0).standard_normal((100, 20_000, 3)) @ mixing
    runs = np.array([estimate_contributions(co.ScenarioSet(sample), holdings, 0.99) for sample in samples])
    misses = np.sqrt(np.mean((runs[:, ::2] - np.outer([2.326348, 2.665214], shares)) ** 2, axis=0))
    # The spread of 100 runs is itself known to 7%.
    assert np.sqrt(np.mean(runs[:, 1::2] ** 2, axis=0)) == pytest.approx(misses, rel=0.25)


def test_a_position_that_lost_in_no_scenario_is_not_called_certain():
    model = one_factor([*range(10, 40), 15], [0.02] * 30 + [1e-9], 0.4)
    last = co.risk(model, samples=2000).positions.iloc[-1]
    assert last["cvar_contribution"] == 0 < last["cvar_contribution_stderr"] < 0.1


def test_a_var_of_zero_has_no_contributions():
    found = co.risk(one_factor([10, 25, 40], 1e-4, 0.3), samples=2000)
    assert found.var == 0
    assert not found.positions["var_contribution"].any()
    assert found.positions["cvar_contribution"].tolist() == pytest.approx([1, 2.5, 4], rel=0.1)


@pytest.mark.parametrize("losses", [[[3.0, 1]], [[0.0, 0]] * 3, [[1.0, 2], [4, -1], [0, 9]]])
def test_the_smallest_sets_add_up(losses):
    found = estimate_contributions(co.ScenarioSet(losses), np.ones(2), 0.9)
    assert (found.var.sum(), found.cvar.sum()) == pytest.approx([np.sum(losses, axis=1).max()] * 2)


def test_each_part_is_visited_once_and_mild_scenarios_are_never_read():
    class Watched(StoredMatrix):
        def _on_parts(self, operation, operands):
            passes.append(operands)
            return super()._on_parts(operation, operands)

    passes, cells = [], np.random.default_rng(0).exponential(size=(5000, 4))
    matrix = Watched(BlockStore(np.split(cells, 5)))
    sums = ContributionSums(co.ScenarioSet(matrix), np.ones(4), cells.sum(axis=1), 0.9)
    assert sums.summed(np.array([0, 1, 0, 1])).cvar.sum() == pytest.approx(sums.summed().cvar.sum())
    (pickers,) = passes
    assert sum(np.count_nonzero(np.diff(picker.indptr)) for picker in pickers.values()) < 800
