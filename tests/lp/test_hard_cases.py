"""Shortfall risk on extreme likelihood ratios, atoms at VaR, shared time limits, and HiGHS's threads."""

import cvxpy as cp
import highspy
import numpy as np
import pytest
from lp.cases import judged, random_mixture, random_problem, stated
from scipy import optimize, sparse

import cvar_opt as co
from benchmarks.shortfall_mandates import outcome
from cvar_opt.common.work import within_work
from cvar_opt.lp.core.costs import usual_work
from cvar_opt.lp.core.program import scaled
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.shortfall.solve import least_shortfall, solve_under_shortfall


@pytest.mark.parametrize("gamma", [1.5, 2, 3])
def test_least_shortfall_with_scenarios_of_next_to_no_probability(gamma):
    rng = np.random.default_rng(0)
    ratios = np.where(rng.random(600) < 0.5, 2.0, 10 ** rng.uniform(-36, -3, 600))
    scenarios = co.ScenarioSet(rng.exponential(1, (600, 2)) * [1, 1.3], likelihood_ratios=ratios)
    measure = co.PolynomialShortfall(level=0.05, gamma=gamma)
    found = least_shortfall(co.Problem(scenarios, co.MinCVaR(0.9), [co.Bounds(0), co.Linear([1, 1], 1, 1)]), measure)
    searched = optimize.minimize_scalar(
        lambda share: measure.risk(scenarios.losses @ [share, 1 - share], scenarios.probabilities), bounds=(0, 1)
    )
    assert found.objective == pytest.approx(searched.fun, rel=1e-7)


@pytest.mark.slow
def test_the_benchmarks_mandates_are_solved():
    assert [outcome(seed) for seed in (8, 9, 11, 56, 82)] == ["optimum"] * 5


MEASURES = [co.PolynomialShortfall(level=0.05), co.ExponentialShortfall(level=1.1, beta=0.05)]


@pytest.mark.parametrize("measure", MEASURES)
def test_shortfall_risk_that_falls_without_end_names_the_position(measure):
    losses = np.random.default_rng(0).exponential(1, (400, 2)) * [1, -1]
    with pytest.raises(co.UnboundedError) as caught:
        least_shortfall(co.Problem(co.ScenarioSet(losses), co.MinCVaR(0.9), [co.Bounds([1, 0], [2, np.inf])]), measure)
    assert caught.value.ray == pytest.approx([0, 1])


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.slow
def test_shortfall_risk_of_many_positions_takes_the_work_of_a_few_solves(measure):
    """The most return within the least risk for a return is that return."""
    rng = np.random.default_rng(0)
    pds = 0.01 * rng.lognormal(0, 1, (8_000, 1)) * rng.uniform(0.5, 2, 600)
    scenarios = co.ScenarioSet(sparse.csr_array((rng.random(pds.shape) < pds) * rng.uniform(0.4, 0.8, 600)))
    returns = pds.mean(axis=0) * rng.uniform(1, 2, 600)
    limits = [co.Bounds(0, 2), co.Linear(np.ones(600), 600, 600)]
    with within_work(usual_work(scenarios.matrix)):
        least = least_shortfall(
            co.Problem(scenarios, co.MinCVaR(0.9), [*limits, co.Linear(returns, sum(returns))]), measure
        )
        most = solve_under_shortfall(co.Problem(scenarios, co.MaxReturn(returns), limits), measure, least.objective)
    assert most.objective == pytest.approx(sum(returns), rel=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.slow
def test_a_shortfall_limit_beside_benchmarks_and_stresses(seed):
    problem, measure = random_mixture(seed, positions=8, count=80), co.PolynomialShortfall(level=0.05)
    losses, probabilities = problem.scenarios.losses, problem.scenarios.probabilities
    limit = (
        least_shortfall(problem, measure).objective + measure.risk(losses @ co.solve(problem).x, probabilities)
    ) / 2
    found, x = solve_under_shortfall(problem, measure, limit), cp.Variable(8)
    objective, limits = stated(problem, x)
    within = cp.norm(cp.multiply(np.sqrt(probabilities), cp.pos(losses @ x - limit))) <= np.sqrt(2 * 0.05)
    best = cp.Problem(cp.Minimize(objective), [*limits, within]).solve(solver=cp.CLARABEL)
    assert found.objective == pytest.approx(best, rel=2e-5)
    assert judged(problem, found.x)[1] < 1e-6


def test_an_atom_at_var_does_not_make_every_other_scenario_a_group():
    rng = np.random.default_rng(0)
    defaults = np.arange(4_000) % 2
    scenarios = co.ScenarioSet((defaults * rng.uniform(1, 2, 4_000))[:, None], likelihood_ratios=2 - 1.99 * defaults)
    program = scaled(checked(co.Problem(scenarios, co.MinCVaR(0.95))))
    weights, losses = program.terms[0].weights, program.losses(np.ones(1))
    groups = Partition.around(program, weights, losses, 100)
    assert 50 < len(groups) <= 103
    assert not groups.hidden(losses - 1e-9).any()


def test_highs_takes_one_thread_whatever_the_user_does_with_it(monkeypatch):
    def users_own(threads):
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", threads)
        own.addVar(0, 1)
        return run(own)

    def counted(solver):
        counts.add(solver.getOptions().threads)
        return run(solver)

    run, counts, problem = highspy.Highs.run, set(), random_problem(1, positions=6, count=100)
    monkeypatch.setattr(highspy.Highs, "run", counted)
    first = co.solve(problem)
    assert users_own(3) == highspy.HighsStatus.kOk
    assert np.array_equal(co.solve(problem).x, first.x)
    assert co.solve(problem, method="cvxpy").objective == pytest.approx(first.objective)
    assert counts == {1}
