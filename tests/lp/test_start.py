"""The start that HiGHS gets, and the estimates that do without HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
from lp.cases import random_mixture, random_problem
from scipy import sparse

import cvar_opt as co
from benchmarks.lp_instances import as_problem, credit, fund, whole_dual
from cvar_opt.compute.threads import use_threads
from cvar_opt.lp.core import highs
from cvar_opt.lp.core.program import scaled
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.start.curvature import BandSample, hessian
from cvar_opt.lp.start.estimate import estimate_optimum
from cvar_opt.lp.start.newton import NewtonSystem
from cvar_opt.lp.start.normal import BlockNormal, ExposureNormal, WholeNormal
from cvar_opt.lp.start.subproblem import Subproblem, Tangent
from cvar_opt.scenarios.factored import FactoredMatrix, merge_proportional_columns
from cvar_opt.scenarios.loss_matrix import MemoryMatrix

FUND = fund(400, 2_000)
UNCAPPED = credit(120, 3_000)._replace(upper=np.full(120, np.inf))


def factored(instance):
    problem = as_problem(instance)
    matrix = merge_proportional_columns(problem.scenarios.matrix)
    return replace(problem, scenarios=co.ScenarioSet(matrix, likelihood_ratios=instance.ratios))


@pytest.mark.parametrize("normal", [BlockNormal, ExposureNormal, WholeNormal])
@pytest.mark.parametrize("common", [0, 1], ids=["defaults alone", "a loss common to all"])
def test_each_form_of_the_newton_system_solves_the_equations(normal, common):
    problem, rng = as_problem(FUND) if normal is WholeNormal else factored(FUND), np.random.default_rng(0)
    outcomes, loss_map = problem.scenarios.matrix.factored()
    if common:
        outcomes = MemoryMatrix(
            sparse.hstack([outcomes.whole(), sparse.csr_array(rng.normal(0, 0.01, (2_000, 1)))], format="csr")
        )
        loss_map = sparse.vstack(
            [sparse.eye_array(400) if loss_map is None else loss_map, sparse.csr_array(FUND.rows[:1])]
        )
        matrix = FactoredMatrix(outcomes, loss_map)
        problem = replace(problem, scenarios=co.ScenarioSet(matrix, likelihood_ratios=FUND.ratios))
    program = scaled(checked(replace(problem, constraints=[*problem.constraints, co.CVaRLimit(0.99, 50.0)])))
    columns, working = program.columns(program.today), rng.random(400) < 0.8
    losses = program.losses(columns)
    if normal is BlockNormal:
        sample = BandSample(program, np.arange(500), np.ones(500))
        curvature = hessian(program.loss_map, [sample], np.ones(1), working, rng.random(400))
        cuts = [Tangent(rng.random(400), term.limit) for term in program.terms]
        sub = Subproblem(program, columns, working, cuts=cuts, curvature=curvature)
    else:
        partitions = [Partition.around(program, term.weights, losses, 400) for term in program.terms]
        sub = Subproblem(program, columns, working, partitions=partitions)
    assert isinstance(sub.normal, normal)
    assert sub.folded is not None

    variables, duals = np.zeros(len(sub.cost)), np.zeros(len(sub.offsets))
    barrier = rng.lognormal(0, 2, len(variables))
    first, second = rng.normal(size=len(variables)), rng.normal(size=len(duals))
    step, dual_step = NewtonSystem(sub, barrier).solve(first, second)
    # The objective's own row only records its CVaR, and is not solved for.
    row = sub.linear_rows if sub.bands else []
    rise = sub.gradient(step, dual_step) - sub.gradient(variables, duals) + barrier * step
    assert np.delete(rise - first, sub.width + np.array(row, int)) == pytest.approx(0, abs=1e-5)
    assert np.delete(sub.equations(step) - sub.equations(variables) - second, row) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("make", [as_problem, factored])
@pytest.mark.parametrize("instance", [FUND, UNCAPPED], ids=["fund", "uncapped"])
def test_the_optimum_is_the_whole_duals_and_leaves_highs_few_pivots(instance, make, monkeypatch):
    pivots, run = [], highs.Highs.run

    def counted(self):
        status = run(self)
        pivots.append(self.solver.getInfo().simplex_iteration_count)
        return status

    monkeypatch.setattr(highs.Highs, "run", counted)
    assert co.solve(make(instance)).cvar == pytest.approx(whole_dual(instance)[1], rel=1e-8)
    assert sum(pivots) <= 20


@pytest.mark.parametrize("instance", [FUND, UNCAPPED, credit(200, 20_000)], ids=["fund", "uncapped", "capped"])
def test_an_estimate_meets_the_limits_and_is_nearer_than_another_samples_optimum(instance):
    problem, estimates = factored(instance), []
    exact = co.solve(problem)
    for threads in (1, 3):
        with use_threads(threads):
            estimates.append(estimate_optimum(problem))
    x = estimates[0]
    assert np.array_equal(*estimates)
    assert ((instance.lower <= x) & (x <= instance.upper)).all()
    slack = 1e-3 * np.abs(instance.rows) @ x
    assert ((instance.low - slack <= instance.rows @ x) & (instance.rows @ x <= instance.high + slack)).all()

    half = replace(
        problem, scenarios=problem.scenarios.reweighted(instance.ratios * (np.arange(len(instance.ratios)) % 2) * 2)
    )
    books, probabilities = (co.solve(half).x, x), problem.scenarios.probabilities
    cvars = [co.conditional_value_at_risk(instance.losses @ each, probabilities, instance.alpha) for each in books]
    moves = [instance.rows[0] @ np.abs(each - exact.x) for each in books]
    assert abs(cvars[1] - exact.cvar) < (cvars[0] - exact.cvar) / 2
    assert moves[1] < moves[0] / 2


def test_there_is_no_estimate_where_only_the_exact_method_can_tell():
    problem = as_problem(UNCAPPED)
    infeasible = [*problem.constraints, co.Linear(UNCAPPED.rows[0], upper=1.0)]
    too_tight = [*problem.constraints, co.CVaRLimit(0.99, 1e-3)]
    for constraints in (infeasible, too_tight, [], [*problem.constraints, co.TradeRules(lot=0.1)]):
        objective = co.MinCVaR(0.999, correction=np.full(120, 1.0)) if not constraints else problem.objective
        assert estimate_optimum(replace(problem, objective=objective, constraints=constraints)) is None


def test_an_optimum_in_one_name_leaves_highs_a_small_program(monkeypatch):
    instance, rows, run = UNCAPPED._replace(low=np.array([120, -np.inf]), alpha=0.99), [], highs.Highs.run
    monkeypatch.setattr(highs.Highs, "run", lambda self: rows.append(self.solver.getNumRow()) or run(self))
    solution = co.solve(as_problem(instance))
    assert solution.cvar == pytest.approx(whole_dual(instance)[1], rel=1e-8)
    assert np.count_nonzero(solution.x) == 1
    assert sum(rows) < 300


@pytest.mark.parametrize("make", [random_problem, random_mixture])
@pytest.mark.parametrize("seed", range(8))
def test_problems_large_enough_for_the_interior_point_match_the_whole_program(make, seed):
    problem = make(5 * seed, 30, 300)
    assert co.solve(problem).objective == pytest.approx(co.solve(problem, method="whole").objective, rel=1e-6, abs=1e-9)
