"""The working-set optimum against the whole LP, an independent model, and known answers."""

from dataclasses import replace

import numpy as np
import pytest
from lp.cases import cvar, draw_losses, in_units, judged, random_problem, reference
from scipy import sparse

import cvar_opt as co
from benchmarks.generated_books import corporate_book, sector_correlations
from benchmarks.lp_instances import Instance, as_problem, credit, market, whole_dual
from cvar_opt.compute.threads import use_threads
from cvar_opt.lp.exact import working_set
from cvar_opt.lp.problem import Bounds, CVaRLimit, Linear, MaxReturn, MinCVaR, Problem
from cvar_opt.lp.solve import solve
from cvar_opt.measures.tail import tail
from cvar_opt.scenarios.loss_matrix import LossMatrix, MemoryMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


def assert_optimal(problem, x, best):
    objective, breach = judged(problem, x)
    assert objective == pytest.approx(best, rel=1e-7, abs=1e-10)
    assert breach <= 1e-8


@pytest.mark.parametrize("seed", range(64))
@pytest.mark.slow
def test_mixtures_of_constraints_match_an_independent_model_in_any_unit(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    money, holding = 10 ** rng.uniform(-7, 11), rng.choice([1, 1, 1e-3, 1e7])
    best, found = reference(problem), solve(in_units(problem, money, holding))
    assert_optimal(problem, found.x / holding, best)
    assert found.gap <= 1e-7
    assert (found.objective / money, found.bound / money) == pytest.approx((best, best), rel=1e-7, abs=1e-10)
    scenarios = problem.scenarios
    figures = tail(scenarios.losses @ (found.x / holding), scenarios.probabilities, problem.objective.alpha)
    assert (found.var / money, found.cvar / money) == pytest.approx(figures, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("method", ["whole", "cvxpy"])
@pytest.mark.parametrize("seed", range(100, 116))
@pytest.mark.slow
def test_the_reference_methods_agree(seed, method):
    problem = random_problem(seed, count=300)
    found = solve(in_units(problem, [1e-7, 1e11][seed % 2]), method=method)
    assert_optimal(problem, found.x, solve(problem).objective)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_wide_problems_match_the_whole_lp(seed):
    problem = random_problem(seed, positions=130, count=700)
    assert_optimal(problem, solve(problem).x, solve(problem, method="whole").objective)


@pytest.mark.parametrize("seed", range(8))
def test_no_start_changes_the_optimum(seed):
    problem = random_problem(seed)
    found, count = solve(problem), len(problem.today)
    for start in found.x, np.zeros(count), np.random.default_rng(seed).normal(0, 1e6, count):
        assert_optimal(problem, solve(problem, start=start).x, found.objective)


@pytest.mark.parametrize("instance", [credit(120, 6_000), market(30, 4_000)], ids=["credit", "market"])
def test_the_benchmarks_match_the_whole_dual_with_little_left_for_highs(instance, monkeypatch):
    built, relaxation = [], working_set.relaxation
    monkeypatch.setattr(working_set, "relaxation", lambda *given: built.append(relaxation(*given)) or built[-1])
    assert solve(as_problem(instance)).cvar == pytest.approx(whole_dual(instance)[1], rel=1e-9)
    assert sum(lp.matrix.shape[0] for lp in built) < 800


@pytest.mark.parametrize("least_return", [0.0, 1.0], ids=["all in one name", "today's return"])
@pytest.mark.slow
def test_a_book_without_caps_matches_the_whole_dual(least_return):
    table = corporate_book(300).query("kind == 'bond'")
    book = co.Portfolio(table)
    model = co.GaussianCopula(book, factor_correlation=sector_correlations())
    drawn = co.simulate(model, 6_000, sampler="glasserman-li")
    shares = book.reference_exposure / book.total_exposure
    rows = np.array([shares, shares * table["pd"].to_numpy() ** 0.5])
    low, high = np.array([1, least_return * rows[1] @ book.today]), np.array([1, np.inf])
    losses = drawn.losses / book.total_exposure * 1e3
    instance = Instance(losses, drawn.likelihood_ratios, 0.999, rows, low, high, np.zeros(300), 1 / shares)
    assert solve(as_problem(instance)).cvar == pytest.approx(whole_dual(instance)[1], rel=1e-7)


@pytest.mark.slow
def test_the_known_optimum_is_the_same_on_any_number_of_threads():
    problem, answers = as_problem(credit(500, 100_000)), []
    for threads in 1, 3:
        with use_threads(threads):
            answers.append(solve(problem))
    assert answers[0].cvar == pytest.approx(36.17809670, abs=1e-8)
    assert np.array_equal(answers[0].x, answers[1].x)


@pytest.mark.parametrize("seed", range(4))
def test_free_short_positions(seed):
    rng = np.random.default_rng(seed)
    losses = draw_losses(rng, "market", 300, 40)
    problem = Problem(ScenarioSet(losses), MinCVaR(0.9), [Linear(np.ones(40), 1, 1)])
    assert_optimal(problem, solve(problem).x, reference(problem))


def test_a_relaxation_with_a_false_ray_is_refined(monkeypatch):
    from cvar_opt.lp import optimum
    from cvar_opt.lp.exact.partition import Partition

    def one_group(program, *_, **options):
        return working_set.WorkingSet(program, [Partition(program, program.terms[0].weights, np.zeros(400, int))])

    monkeypatch.setattr(optimum, "first_working_set", one_group)
    losses = draw_losses(np.random.default_rng(0), "market", 400, 10)
    problem = Problem(ScenarioSet(losses), MinCVaR(0.9), [Linear(np.ones(10), 1, 1)])
    assert_optimal(problem, solve(problem).x, reference(problem))


@pytest.mark.parametrize(
    ("losses", "ratios", "alpha", "best"),
    [
        (np.zeros((50, 2)), None, 0.9, 0.0),
        ([[3.0, 1.0]], None, 0.5, 1.0),
        ([[4.0, 0.0], [0.0, 1.0]], None, 0.999, 0.8),
        ([[4.0, 0.0], [0.0, 1.0], [1e9, 1e9]], [1, 1, 0], 0.999, 0.8),
        ([[4.0, 2.0], [1.0, 2.0]], [0.1, 0.1], 0.9, 2.0),
        ([[1.0, 3.0]] + [[0.0, 0.0]] * 999, None, 0.99, 0.1),
    ],
    ids=["no losses", "one scenario", "light tail", "zero ratio", "tail is everything", "VaR of zero"],
)
def test_edge_cases_worked_by_hand(losses, ratios, alpha, best):
    scenarios = ScenarioSet(losses, likelihood_ratios=ratios)
    found = solve(Problem(scenarios, MinCVaR(alpha), [Bounds(0), Linear([1, 1], 1, 1)]))
    assert found.cvar == pytest.approx(best, abs=1e-12)
    assert found.gap <= 1e-7


@pytest.mark.parametrize("far", [1e6, 1e12, 1e30])
def test_a_distant_cap_does_not_set_the_scale(far):
    problem = replace(as_problem(credit(12, 500)), today=np.ones(12))
    problem = replace(problem, constraints=[Bounds(0), problem.constraints[1]])
    for money, holding in (1, 1), (1e-3, 1e-8):
        scaled = in_units(problem, money, holding)
        capped = replace(scaled, constraints=[*scaled.constraints, Bounds(None, far)])
        assert_optimal(problem, solve(capped).x / holding, reference(problem))


def test_one_enormous_position_does_not_hide_the_others():
    losses = draw_losses(np.random.default_rng(0), "market", 500, 8)
    small = Problem(ScenarioSet(losses[:, 1:]), MinCVaR(0.9), [Bounds(0), Linear(np.ones(7), 1, 1)])
    losses[:, 0] = 1e11 * np.abs(losses[:, 0])
    found = solve(Problem(ScenarioSet(losses), MinCVaR(0.9), [Bounds(0), Linear(np.ones(8), 1, 1)]))
    assert found.cvar == pytest.approx(reference(small), rel=1e-7)


def test_holdings_at_a_bound_are_that_very_number():
    x = solve(as_problem(credit(60, 3_000))).x
    assert np.all((x == 0) | (x == 3) | ((x > 1e-9) & (x < 3 - 1e-9)))


@pytest.mark.parametrize("method", ["working-set", "cvxpy"])
@pytest.mark.parametrize("seed", [2, 6, 10, 18, 22, 34])
@pytest.mark.slow
def test_prices_lie_between_the_finite_differences(seed, method):
    problem = random_problem(seed, positions=6, count=150)
    found, step, sign = solve(problem, method=method), 1e-5, 1 if isinstance(problem.objective, MinCVaR) else -1
    priced = 0
    for k, (part, prices) in enumerate(zip(problem.constraints, found.prices, strict=True)):
        for row, price in enumerate(prices):
            for side, easing in [("max", step)] if isinstance(part, CVaRLimit) else [("lower", -step), ("upper", step)]:
                if (limits := getattr(part, side)) is None:
                    continue
                eased = limits + (easing if side == "max" else easing * (np.arange(len(prices)) == row))
                constraints = [*problem.constraints[:k], replace(part, **{side: eased}), *problem.constraints[k + 1 :]]
                gain = sign * (found.objective - solve(replace(problem, constraints=constraints)).objective)
                promised = max(-sign * price * easing, 0)
                assert gain <= promised + 1e-10
                priced += gain > 1e-9 and gain == pytest.approx(promised, rel=1e-2)
    assert priced >= 2


@pytest.mark.parametrize("method", ["working-set", "whole", "cvxpy"])
@pytest.mark.parametrize("seed", [1, 3, 5, 7, 11, 19])
@pytest.mark.slow
def test_least_turnover_among_equal_optima(seed, method):
    rng = np.random.default_rng(seed)
    losses = draw_losses(rng, "lattice", 300, 4).toarray()[:, rng.integers(0, 4, 12)]
    problem = Problem(
        ScenarioSet(losses), MinCVaR(0.9), [Bounds(0, 3), Linear(np.ones(12), 12, 12)], today=rng.uniform(0, 2, 12)
    )
    weights = rng.uniform(0.5, 2, 12)
    found = solve(problem, method=method, least_turnover=weights)
    assert_optimal(problem, found.x, reference(problem))
    assert weights @ np.abs(found.x - problem.today) == pytest.approx(reference(problem, weights), rel=1e-5)


def test_nothing_is_traded_where_nothing_is_gained():
    scenarios = ScenarioSet(np.tile(np.arange(100.0)[:, None], 5))
    problem = Problem(scenarios, MinCVaR(0.9), [Bounds(0), Linear(np.ones(5), 5, 5)])
    assert solve(problem, least_turnover=1).x.tolist() == [1] * 5


def test_a_start_from_another_problem_changes_no_optimum():
    instance = credit(40, 2_000)
    base, rng = as_problem(instance), np.random.default_rng(0)
    frontier = [as_problem(instance._replace(low=instance.low * [1, gain])) for gain in (1, 1.05, 1.1, 1.1, 0.5)]
    risk = cvar(base.scenarios, np.ones(40), 0.99)
    limited = [base.constraints[0], Linear(instance.rows[0], instance.low[0], instance.low[0])]
    frontier += [
        Problem(base.scenarios, MaxReturn(instance.rows[1]), [*limited, CVaRLimit(0.99, risk * k)]) for k in (1, 2)
    ]
    resamples = [
        replace(base, scenarios=base.scenarios.reweighted(instance.ratios * rng.poisson(1, 2_000))) for _ in range(4)
    ]
    x = None
    for problem in [*frontier, *resamples]:
        x = solve(problem, start=x).x
        assert_optimal(problem, x, solve(problem).objective)


def test_thousands_of_sparse_rows():
    instance = credit(1_200, 3_000)
    base, exposure = as_problem(instance), instance.rows[0]
    obligors = sparse.csr_array((exposure, (np.arange(1_200) * 5 // 6, np.arange(1_200))))
    problem = replace(base, constraints=[*base.constraints, Linear(obligors, None, 2.5)])
    rows, none = np.vstack([instance.rows, obligors.toarray()]), np.full(1_000, -np.inf)
    whole = instance._replace(rows=rows, low=np.r_[instance.low, none], high=np.r_[instance.high, np.full(1_000, 2.5)])
    assert solve(problem).cvar == pytest.approx(whole_dual(whole)[1], rel=1e-8)


def test_scenarios_are_touched_only_through_the_three_operations():
    instance = credit(50, 40_000)
    inner, taken = MemoryMatrix(sparse.csr_array(instance.losses)), []

    class Elsewhere(LossMatrix):
        shape = inner.shape

        def times(self, holdings):
            return inner.times(holdings)

        def weighted_sums(self, weights):
            return inner.weighted_sums(weights)

        def rows(self, index):
            taken.append(len(index))
            return inner.rows(index)

    problem = as_problem(instance)
    elsewhere = replace(problem, scenarios=ScenarioSet(Elsewhere(), likelihood_ratios=instance.ratios))
    assert np.array_equal(solve(elsewhere).x, solve(problem).x)
    assert max(taken) <= 2_000
