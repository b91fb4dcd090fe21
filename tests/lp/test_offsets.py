"""Offsets of the losses, and variables that are not holdings, against a model written directly in cvxpy."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import highspy
import numpy as np
import pytest
from scipy import sparse

import cvar_opt as co
from cvar_opt.jobs.changed_losses import rescaled, with_immediate_losses
from cvar_opt.lp.problem import Auxiliary

SCENARIOS = 300


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-7)


def random_problem(seed, count=8):
    """Each kind of objective in turn, with two soft rows and a free variable, in units far from the holdings'."""
    rng = np.random.default_rng(seed)
    losses = rng.standard_normal((SCENARIOS, count)) + rng.standard_normal((SCENARIOS, 1))
    losses *= rng.random(losses.shape) < 0.4
    own = co.ScenarioSet(sparse.csr_array(losses) if seed % 2 else losses)
    stress = co.ScenarioSet(losses[:100] * rng.uniform(0.5, 2, count), likelihood_ratios=rng.uniform(0.5, 1.5, 100))
    first = co.MinCVaR(0.9, offset=count / 4 * rng.standard_normal(SCENARIOS), correction=rng.uniform(-0.2, 0.2, count))
    second = co.MinCVaR(0.8, scenarios=stress, offset=3.0, benchmark=rng.uniform(0, 0.5, count))
    objective = [
        replace(first, benchmark=second.benchmark, costs=0.01),
        co.MinWorstCVaR([first, second]),
        co.MaxReturn(rng.uniform(0, 1, count)),
    ][seed % 3]
    offset = rng.standard_normal(SCENARIOS)
    todays = np.sort(losses.sum(axis=1) + offset)[-SCENARIOS // 10 :].mean()
    units = np.array([1e4, 1.0, 1e-3])
    constraints = [
        co.Bounds(0, 2),
        co.Linear(np.ones(count), count, count),
        co.Linear(rng.uniform(0, 1, (2, count)), None, count / 4, per_auxiliary=-np.eye(2, 3) / units),
        co.Linear(np.eye(count)[0], 0.5, 0.5, per_auxiliary=[0, 0, 1 / units[2]]),
        co.CVaRLimit(0.9, todays * 1.01, offset=offset),
    ]
    auxiliary = Auxiliary(3, lower=[0, 0, -np.inf], upper=[np.inf, count, np.inf], cost=[0.3, 0.6, 0.1] / units)
    return co.Problem(own, objective, constraints, auxiliary=auxiliary)


def reference(problem, holdings=None, auxiliary=None):
    """The optimum, with any given values fixed; infinite if there is none."""
    x = cp.Variable(problem.scenarios.matrix.shape[1])
    y = cp.Variable(3)

    def risk(term):
        scenarios = term.scenarios or problem.scenarios
        active = x if term.benchmark is None else x - term.benchmark
        var = cp.Variable()
        excess = cp.pos(scenarios.losses @ active + term.offset - var)
        linear = 0 if term.correction is None else term.correction @ active
        return var + scenarios.probabilities @ excess / (1 - term.alpha) + linear

    limits = [x >= 0, x <= 2, y[:2] >= 0, y[1] <= problem.auxiliary.upper[1]]
    for part in problem.constraints:
        if isinstance(part, co.Linear):
            rows = part.matrix @ x + (0 if part.per_auxiliary is None else np.array(part.per_auxiliary) @ y)
            limits += [rows <= part.upper, rows >= (-1e9 if part.lower is None else part.lower)]
        if isinstance(part, co.CVaRLimit):
            limits.append(risk(part) <= part.max)
    limits += [variable == value for variable, value in ((x, holdings), (y, auxiliary)) if value is not None]
    paid = problem.auxiliary.cost @ y
    objective = problem.objective
    if isinstance(objective, co.MaxReturn):
        goal = cp.Maximize(objective.returns @ x - paid)
    elif isinstance(objective, co.MinWorstCVaR):
        goal = cp.Minimize(cp.maximum(*map(risk, objective.terms)) + paid)
    else:
        goal = cp.Minimize(risk(objective) + objective.costs * cp.norm1(x - 1) + paid)
    with np.errstate(invalid="ignore"):
        return cp.Problem(goal, limits).solve(solver=cp.HIGHS)


@pytest.mark.parametrize("count", [8, 70])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_optimum_is_cvxpys(seed, count):
    problem = random_problem(seed, count)
    best = reference(problem)
    for options in ({}, {"method": ("whole", "cvxpy")[seed % 2], "start": 1.0, "least_turnover": 1.0}):
        found = co.solve(problem, **options)
        assert (found.objective, found.bound) == (near(best), near(best))
    assert reference(problem, found.x, found.auxiliary) == near(best)
    losses = problem.scenarios.losses @ found.x + problem.constraints[-1].offset
    assert found.terms[-1].cvar == near(np.sort(losses)[-SCENARIOS // 10 :].mean())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_trade_rules_bind_only_the_holdings(seed):
    problem = random_problem(seed, 4)
    lists = [np.array(x) for x in product([0.0, 1.0, 2.0], repeat=4) if sum(x) == 4 and np.sum(np.array(x) != 1) <= 2]
    best = (max if isinstance(problem.objective, co.MaxReturn) else min)(reference(problem, x) for x in lists)
    ruled = replace(problem, constraints=[*problem.constraints, co.TradeRules(lot=1.0, max_trades=2)])
    assert co.solve(ruled, least_turnover=1.0).objective == near(best)


@pytest.mark.parametrize("seed", range(3))
def test_exports(seed, tmp_path):
    problem = random_problem(seed)
    co.write_mps(problem, tmp_path / "problem.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "problem.mps"))
    highs.run()
    sign = -1 if isinstance(problem.objective, co.MaxReturn) else 1
    assert sign * highs.getObjectiveValue() == near(reference(problem))

    x = cp.Variable(8)
    slope = np.linspace(-1, 1, 8)
    with np.errstate(invalid="ignore"):
        most = cp.Problem(cp.Maximize(slope @ x), co.cvxpy_constraints(problem, x)).solve(solver=cp.HIGHS)
    free = replace(problem.auxiliary, cost=np.zeros(3))
    assert most == near(reference(replace(problem, objective=co.MaxReturn(slope), auxiliary=free)))


def small(*constraints, **options):
    return co.Problem(co.ScenarioSet(np.eye(2)), co.MinCVaR(0.5), [co.Bounds(0, 1), *constraints], **options)


def test_a_conflict_takes_the_auxiliary_bounds_as_given():
    problem = small(co.Linear([1, 0], 5, per_auxiliary=[100]), auxiliary=Auxiliary(1, upper=0.01))
    with pytest.raises(co.InfeasibleError) as raised:
        co.solve(problem)
    assert {side.constraint: side.nearest for side in raised.value.sides} == {0: near(4), 1: near(2)}


def test_an_auxiliary_variable_that_runs_away_is_named():
    with pytest.raises(co.UnboundedError, match="auxiliary variables alone"):
        co.solve(small(auxiliary=Auxiliary(1, cost=1.0)))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (small(co.CVaRLimit(0.5, 1, offset=[1, 2, 3])), r"offset has shape \(3,\)"),
        (small(co.CVaRLimit(0.5, 1, offset=[1, np.inf])), r"offset\[1\] is inf"),
        (small(co.Linear([1, 1], 1, per_auxiliary=[1])), "each of the 0 auxiliary variables"),
        (small(co.Linear([1, 1], 1, per_auxiliary=np.eye(2)), auxiliary=Auxiliary(2)), "per_auxiliary has shape"),
        (small(auxiliary=Auxiliary(1, lower=2, upper=1)), "above its upper bound"),
    ],
)
def test_bad_input_is_refused(problem, message):
    with pytest.raises(co.InputError, match=message):
        co.solve(problem)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_an_immediate_loss_is_a_correction(form):
    rng = np.random.default_rng(0)
    losses = rng.standard_normal((SCENARIOS, 5))
    scale, immediate = rng.uniform(0, 1, (2, 5))
    changed = with_immediate_losses(rescaled(co.ScenarioSet(form(losses)), scale), immediate)
    assert sparse.csr_array(changed.losses).toarray() == near(losses * scale + immediate)
    limits = [co.Bounds(0, 1), co.Linear(np.ones(5), 1, 1)]
    corrected = co.Problem(co.ScenarioSet(losses * scale), co.MinCVaR(0.9, correction=immediate), limits)
    assert co.solve(co.Problem(changed, co.MinCVaR(0.9), limits)).cvar == near(co.solve(corrected).objective)
