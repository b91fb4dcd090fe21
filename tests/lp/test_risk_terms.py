"""CVaRs with their own scenarios, benchmarks and corrections, against the independent model of `cases`."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import highspy
import numpy as np
import pytest
from lp.cases import all_terms, judged, random_mixture, reference, term_losses, term_value

import cvar_opt as co
from cvar_opt.lp.problem import ConflictError

pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_random_mixtures_agree_with_cvxpy(seed):
    problem = random_mixture(seed)
    best = reference(problem)
    for method in ("working-set", ("whole", "cvxpy")[seed % 2]):
        found = co.solve(problem, method=method)
        objective, breach = judged(problem, found.x)
        assert (found.objective, objective, found.bound) == (near(best),) * 3
        assert breach < 1e-6
        for term, figures in zip(all_terms(problem), found.terms, strict=True):
            losses, probabilities = term_losses(problem, term, found.x)
            assert figures.cvar == near(term_value(problem, replace(term, correction=None), found.x))
            assert (figures.weights.sum(), figures.weights @ losses) == (near(1), near(figures.cvar))
            assert (figures.weights >= 0).all()
            assert (figures.weights <= probabilities / (1 - term.alpha) * (1 + 1e-6) + 1e-8).all()


@pytest.mark.parametrize("seed", range(9))
def test_the_weights_prove_the_optimum(seed):
    """With each CVaR replaced by the tangent that its weights give, the optimum is no better."""
    problem = random_mixture(seed)
    found = co.solve(problem, method=("working-set", "whole", "cvxpy")[seed % 3])
    tangents = []
    for term, figures in zip(all_terms(problem), found.terms, strict=True):
        gradient = figures.weights @ (term.scenarios or problem.scenarios).losses
        tangents.append(replace(term, scenarios=co.ScenarioSet(gradient[np.newaxis])))
    remaining = iter(tangents)
    objective = problem.objective
    if isinstance(objective, co.MinWorstCVaR):
        objective = co.MinWorstCVaR([next(remaining) for _ in objective.terms])
        assert sum(term.multiplier for term in found.terms[: len(objective.terms)]) == near(1)
    elif isinstance(objective, co.MinCVaR):
        objective = next(remaining)
    constraints = [next(remaining) if isinstance(part, co.CVaRLimit) else part for part in problem.constraints]
    assert reference(replace(problem, objective=objective, constraints=constraints)) == near(found.objective)


@pytest.mark.parametrize("seed", range(6))
def test_prices_bound_the_change_of_the_optimum(seed):
    problem = random_mixture(seed)
    found, sign = co.solve(problem), -1 if isinstance(problem.objective, co.MaxReturn) else 1
    for k, part in enumerate(problem.constraints):
        if isinstance(part, co.CVaRLimit):
            eased = [*problem.constraints[:k], replace(part, max=part.max + 1e-4), *problem.constraints[k + 1 :]]
            slope = (co.solve(replace(problem, constraints=eased)).objective - found.objective) / 1e-4
            assert sign * slope >= sign * found.prices[k][0] - 1e-4
            assert slope == pytest.approx(found.prices[k][0], rel=0.05, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_least_turnover(seed):
    problem = random_mixture(8 * seed + 3)
    weights = np.random.default_rng(seed).uniform(0.5, 2, len(problem.today))
    least = reference(problem, least_turnover=weights)
    for method in ("working-set", "cvxpy"):
        x = co.solve(problem, method=method, least_turnover=weights).x
        assert weights @ np.abs(x - problem.today) == pytest.approx(least, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_exports(seed, tmp_path):
    problem = random_mixture(seed)
    sign, best = -1 if isinstance(problem.objective, co.MaxReturn) else 1, reference(problem)
    co.write_mps(problem, tmp_path / "problem.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "problem.mps"))
    highs.run()
    assert sign * highs.getObjectiveValue() == near(best)

    x, slope = cp.Variable(len(problem.today)), np.linspace(-1, 1, len(problem.today))
    most = cp.Problem(cp.Maximize(slope @ x), co.cvxpy_constraints(problem, x)).solve(solver=cp.HIGHS)
    assert most == near(reference(replace(problem, objective=co.MaxReturn(slope))))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_limit_out_of_reach_is_named_with_its_least_value(seed):
    problem = random_mixture(seed)
    term = all_terms(problem)[0]
    parts = {"scenarios": term.scenarios, "benchmark": term.benchmark, "correction": term.correction}
    least = reference(replace(problem, objective=co.MinCVaR(term.alpha, **parts)))
    limits = [*problem.constraints, co.CVaRLimit(term.alpha, least - 0.1, **parts)]
    with pytest.raises(ConflictError) as raised:
        co.solve(replace(problem, constraints=limits))
    assert [side.nearest for side in raised.value.sides if side.constraint == len(limits) - 1] == [near(least)]


@pytest.mark.parametrize("max_trades", [None, 2])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_trade_rules_agree_with_enumeration(seed, max_trades):
    rng = np.random.default_rng(seed)
    sets = [co.ScenarioSet(rng.standard_normal((60, 4)) * rng.uniform(0.5, 2, 4)) for _ in range(2)]
    terms = [
        co.MinCVaR(0.9, benchmark=np.array([2.0, 0.3, 1.2, 0.5])),
        co.MinCVaR(0.8, scenarios=sets[1], correction=rng.uniform(-0.6, -0.3, 4)),
    ]
    problem = co.Problem(sets[0], co.MinWorstCVaR(terms), [co.Bounds(0, 2), co.Linear(np.ones(4), 4, 4)])
    lists = [np.array(x) for x in product(np.arange(0, 2.1, 0.5), repeat=4) if sum(x) == 4]
    best = min(judged(problem, x)[0] for x in lists if (x != 1).sum() <= (max_trades or 4))
    rules = co.TradeRules(lot=0.5, max_trades=max_trades)
    found = co.solve(replace(problem, constraints=[*problem.constraints, rules]), least_turnover=1.0)
    assert found.objective == near(best)


def test_plain_terms_compare_by_value_and_any_can_be_a_key():
    assert len({co.CVaRLimit(0.99, 5), co.CVaRLimit(np.float64(0.99), 5.0), co.CVaRLimit(0.99, 5, stress="a")}) == 2
    assert co.MinCVaR(0.9) == co.MinCVaR(0.9)
    tracking = co.CVaRLimit(0.9, 5, benchmark=np.ones(3))
    assert {tracking: 1}[tracking] == 1


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (co.MinWorstCVaR([]), "one or more MinCVaR"),
        (co.MinWorstCVaR([co.MinCVaR(0.5), co.MinCVaR(0.5, costs=1.0)]), "take no costs"),
        (co.MinWorstCVaR([co.MinCVaR(0.5)] * 201), "200 at most"),
        (co.MinCVaR(0.5, scenarios=co.ScenarioSet(np.eye(2))), "has 2 positions"),
        (co.MinCVaR(0.5, benchmark=[1, np.nan, 1]), r"benchmark\[1\] is nan"),
    ],
)
def test_bad_terms_are_refused(objective, message):
    with pytest.raises(co.InputError, match=message):
        co.solve(co.Problem(co.ScenarioSet(np.eye(3)), objective))
