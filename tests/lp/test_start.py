"""The start that HiGHS gets, and the estimates that do without HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
from lp.cases import random_mixture, random_problem, reference
from scipy import sparse

import cvar_opt as co
from benchmarks.lp_instances import as_problem, credit, factored, fund, steered_bank, whole_dual
from cvar_opt.compute.threads import use_threads
from cvar_opt.lp.core import highs
from cvar_opt.lp.core.program import scaled
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.start import estimate, first_set, interior_rounds
from cvar_opt.lp.start.curvature import BandSample, hessian
from cvar_opt.lp.start.estimate import estimate_optimum
from cvar_opt.lp.start.first_set import _FEW_POSITIONS, _FEW_SCENARIOS
from cvar_opt.lp.start.newton import NewtonSystem
from cvar_opt.lp.start.normal import BlockNormal, ExposureNormal, WholeNormal
from cvar_opt.lp.start.subproblem import _LARGEST_GROUP, _LARGEST_OBLIGOR, Subproblem
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import MemoryMatrix

FUND = fund(400, 2_000)
UNCAPPED = credit(120, 3_000)._replace(upper=np.full(120, np.inf))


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
        sub = Subproblem(
            program, columns, working, tangents=[(g, 0.0) for g in rng.random((2, 400))], curvature=curvature
        )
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


def assert_as_the_whole_program(problem, **options):
    found = co.solve(problem, **options)
    assert found.objective == pytest.approx(co.solve(problem, method="whole").objective, rel=1e-7, abs=1e-9)
    assert found.gap <= 1e-7


@pytest.mark.parametrize("start", [None, 1.0], ids=["cold", "warm"])
@pytest.mark.parametrize(
    ("positions", "scenarios"),
    [(_FEW_POSITIONS, _FEW_SCENARIOS), (_FEW_POSITIONS + 1, 300), (5, _FEW_SCENARIOS + 1)],
)
def test_on_each_side_of_the_size_that_highs_solves_alone(positions, scenarios, start):
    assert_as_the_whole_program(as_problem(credit(positions, scenarios)), start=start)


def test_with_rows_that_are_folded():
    pairs = np.kron(np.eye(30), np.ones(2))
    problem = as_problem(credit(60, 500))
    assert_as_the_whole_program(replace(problem, constraints=[*problem.constraints, co.Linear(pairs, 1.5, 2.5)]))


@pytest.mark.parametrize(
    "switches",
    [{"smoothed_cvar._MOST_SAMPLED": 50}, {"dense._TILE": 16, "dense._ONE_FACTORISATION": 32}, {"wide_face._WIDE": 0}],
    ids=["a sampled band", "a tiled factorisation", "a wide face"],
)
def test_past_the_switches_at_which_the_whole_program_is_too_slow_unless_they_are_lowered(switches, monkeypatch):
    for name, size in switches.items():
        monkeypatch.setattr(f"cvar_opt.lp.start.{name}", size)
    assert_as_the_whole_program(as_problem(fund(100, 1_000)))


@pytest.mark.parametrize("seed", range(3))
def test_ties_are_broken_among_positions_of_very_different_sizes(seed):
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-3, 0, 150)
    losses = rng.standard_t(4, (200, 30))[:, rng.integers(0, 30, 150)] * sizes
    limits = [co.Bounds(0, 3), co.Linear(sizes, sizes.sum(), sizes.sum())]
    problem = co.Problem(co.ScenarioSet(losses), co.MinCVaR(0.9), limits, today=np.ones(150))
    weights = sizes * rng.uniform(0.5, 2, 150)
    found = co.solve(problem, least_turnover=weights)
    assert found.gap <= 1e-9
    assert weights @ np.abs(found.x - 1) == pytest.approx(reference(problem, weights), rel=1e-6)


def test_where_the_turnover_ties_too_the_largest_positions_trade():
    sizes = np.array([1.0, 1, 1, 8, 1, 4])
    losses = np.outer(np.arange(50.0), sizes * [1, 1, 1, 1, 1, 2])
    problem = co.Problem(co.ScenarioSet(losses), co.MinCVaR(0.9), [co.Bounds(0, 2), co.Linear(sizes, 16, 16)])
    assert co.solve(problem, least_turnover=sizes).x == pytest.approx([1, 1, 1, 1.5, 1, 0])


@pytest.mark.parametrize("bonds", [_LARGEST_GROUP + 1, _LARGEST_OBLIGOR + 1])
def test_just_past_the_largest_block_of_bonds(bonds):
    instance = credit(30, 500)
    issuers = np.append(np.zeros(bonds - 1, int), np.arange(30))
    sizes = np.random.default_rng(0).uniform(0.5, 1, len(issuers))
    loss_map = sparse.csr_array((sizes, (issuers, np.arange(len(issuers)))))
    matrix = FactoredMatrix(MemoryMatrix(sparse.csr_array(instance.losses)), loss_map)
    # Each row limits that many neighbouring bonds.
    runs = sparse.csr_array(np.triu(np.ones((30, len(issuers)))) - np.triu(np.ones((30, len(issuers))), bonds))
    limits = [co.Bounds(0, 3), co.Linear(sizes, sizes.sum(), sizes.sum()), co.Linear(runs, upper=1.1 * bonds)]
    scenarios = co.ScenarioSet(matrix, likelihood_ratios=instance.ratios)
    assert_as_the_whole_program(co.Problem(scenarios, co.MinCVaR(0.999), limits))


def test_just_past_the_size_at_which_the_working_set_is_cut_down(monkeypatch):
    count = interior_rounds.MANY_WORKING + 1
    cuts = []
    truncated = interior_rounds._truncated
    monkeypatch.setattr(interior_rounds, "_truncated", lambda *given: cuts.append(1) or truncated(*given))
    newton = first_set.smoothed_newton
    monkeypatch.setattr(
        first_set,
        "smoothed_newton",
        lambda *given: newton(*given)._replace(working=np.ones(count, bool), is_converged=False),
    )
    assert_as_the_whole_program(as_problem(credit(count, 500)))
    assert cuts


def test_an_estimate_begins_just_past_the_size_where_the_exact_optimum_is_as_cheap():
    assert estimate_optimum(as_problem(credit(estimate._FEW_POSITIONS, 5_000))) is None
    instance = credit(estimate._FEW_POSITIONS + 1, 5_000)
    losses = instance.losses @ estimate_optimum(as_problem(instance))
    cvar = co.conditional_value_at_risk(losses, instance.ratios / 5_000, instance.alpha)
    assert cvar == pytest.approx(whole_dual(instance)[1], rel=0.01)


@pytest.mark.parametrize("share", [1.2, 1 + 1e-6, 1 - 1e-6, 0.95])
def test_on_each_side_of_a_limit_on_risk_that_just_binds(share, monkeypatch):
    problem = steered_bank(280, 500, 10.0)
    free = co.solve(problem, method="whole")
    limit = co.CVaRLimit(0.999, share * free.terms[0].cvar)
    problem = replace(problem, constraints=[*problem.constraints[:-1], limit])
    if share == 1.2:
        monkeypatch.setattr(first_set, "interior_rounds", None)
    assert_as_the_whole_program(problem, start=free.x)
    assert (co.solve(problem).terms[0].multiplier > 0) == (share < 1)


def test_where_newton_steps_go_on_until_few_positions_work(monkeypatch):
    start = co.solve(steered_bank(280, 500, 1.0)).x
    monkeypatch.setattr(first_set, "MANY_WORKING", 5)
    assert_as_the_whole_program(steered_bank(280, 500, 1.0, sellable=0.1), start=start)


def test_only_rows_that_some_holdings_would_break_can_bind():
    rows = np.array([[1.0, 1, 0], [1, 1, 0], [1, -1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1]])
    limits = [co.Bounds(0, [2, 2, np.inf]), co.Linear(rows, [0, 0, -2, -1, 0, -np.inf], [4, 3, 2, 2, 9, 2])]
    program = scaled(checked(co.Problem(co.ScenarioSet(np.eye(3)), co.MinCVaR(0.5), limits)))
    assert program.can_bind.tolist() == [False, True, False, True, True, False]


def test_a_working_set_that_cannot_meet_the_limits_is_widened(monkeypatch):
    newton = first_set.smoothed_newton

    def stuck(program, *given):
        near = newton(program, *given)
        iterate = near.iterate._replace(columns=program.columns(program.today))
        return near._replace(iterate=iterate, working=np.arange(280) == 0, attractions=-np.ones(280))

    monkeypatch.setattr(first_set, "smoothed_newton", stuck)
    monkeypatch.setattr(first_set, "refuse_if_out_of_reach", None)
    assert_as_the_whole_program(steered_bank(280, 500, 1.0))
