"""Bad input, conflicts, rays and interruption."""

import _thread
import queue
from dataclasses import replace

import numpy as np
import pytest
from lp.cases import cvar, in_units, random_problem, reference

from benchmarks.lp_instances import as_problem, credit
from cvar_opt.common import deadline
from cvar_opt.errors import InputError, LimitError, SolverError
from cvar_opt.lp.conflicts import diagnosis as conflict
from cvar_opt.lp.core import highs
from cvar_opt.lp.problem import (
    Bounds,
    ConflictError,
    CVaRLimit,
    Linear,
    MaxReturn,
    MinCVaR,
    Problem,
    RayError,
    Side,
    TradeRules,
)
from cvar_opt.lp.solve import solve
from cvar_opt.scenarios.scenario_set import ScenarioSet

LOSSES = np.array([[4.0, 0, 0], [0, 2, 0], [0, 0, 2], [0, 0, 0]])
SCENARIOS = ScenarioSet(LOSSES, ids=["A", "B", "C"])
BUDGET = Linear([1, 1, 1], 3, 3)
METHODS = ["working-set", "whole", "cvxpy"]


def problem_of(*constraints, objective=None, scenarios=SCENARIOS, **options):
    return Problem(scenarios, objective or MinCVaR(0.9), constraints, **options)


def conflict_of(problem, **options):
    with pytest.raises(ConflictError) as caught:
        solve(problem, **options)
    return caught.value


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (problem_of(Bounds([0, 0])), r"constraints\[0\].lower has shape \(2,\)"),
        (problem_of(BUDGET, Bounds(0, [1, np.nan, 1])), r"constraints\[1\].upper\[1\] is nan"),
        (problem_of(Bounds(np.inf)), r"lower\[0\] is inf"),
        (problem_of(Linear([[1, 1]], 0)), "a column for each of the 3 positions"),
        (problem_of(Linear([[1, np.nan, 1]], 0)), r"matrix\[0, 1\] is nan"),
        (problem_of(Linear(np.ones((2, 2, 3)), 0)), "rows × positions"),
        (problem_of(Linear([1, 1, 1], 0, per_trade=[1, 0, 0])), "not convex"),
        (problem_of(Linear([1, 1, 1], None, 1, per_trade=np.ones((2, 3)))), "per_trade has shape"),
        (problem_of(CVaRLimit(99, 1)), "write 0.99"),
        (problem_of(CVaRLimit(0.9, np.nan)), r"max\[0\] is nan"),
        (problem_of(TradeRules(lot=-1)), "at least 0"),
        (problem_of(TradeRules(lot=1), TradeRules(max_trades=1)), "second TradeRules"),
        (problem_of(objective=MaxReturn([1, np.inf, 1])), r"returns\[1\] is inf"),
        (problem_of(objective=MaxReturn(1, costs=-1)), "at least 0"),
        (problem_of(today=[1, 1]), "today has shape"),
        (problem_of(scenarios=ScenarioSet(LOSSES, total_scenarios=8)), "only the tail"),
        (problem_of(scenarios=SCENARIOS.reweighted(np.full(4, 0.01))), "too little probability"),
        (problem_of(CVaRLimit(0.5, 1), scenarios=SCENARIOS.reweighted(np.full(4, 0.2))), "too little probability"),
    ],
)
def test_bad_problems_are_refused(problem, message):
    with pytest.raises(InputError, match=message):
        solve(problem)


@pytest.mark.parametrize(
    "options", [{"method": "fast"}, {"start": [1, 1]}, {"start": np.nan}, {"time_limit": 0}, {"least_turnover": -1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        solve(problem_of(BUDGET), **options)


@pytest.mark.parametrize("method", METHODS)
def test_caps_that_cannot_hold_the_budget(method):
    error = conflict_of(problem_of(Bounds(0, [0.5, 1, 1]), BUDGET, Linear([1, 0, 0], None, 9)), method=method)
    assert error.is_complete
    assert [(side.constraint, side.row, side.is_upper, side.limit) for side in error.sides] == [
        (1, 0, False, 3),
        *((0, row, True, cap) for row, cap in enumerate([0.5, 1, 1])),
    ]
    assert [side.nearest for side in error.sides] == pytest.approx([2.5, 1, 1.5, 1.5])
    assert "constraints[1] row 0 ≥ 3 (2.5 would work)" in str(error)


def test_the_smaller_of_two_conflicts_is_named_and_neither_side_alone_mends_both():
    error = conflict_of(problem_of(Bounds(0, 0.1), BUDGET, Linear([1, -1, 0], 1e-3), Linear([1, -1, 0], None, 0)))
    assert error.sides == (Side(2, 0, False, 1e-3, None), Side(3, 0, True, 0, None))


@pytest.mark.parametrize("method", METHODS)
def test_crossed_bounds_and_empty_rows(method):
    error = conflict_of(problem_of(Bounds(1, 2), Bounds(None, [2, 0.5, 2])), method=method)
    assert error.sides == (Side(0, 1, False, 1, 0.5), Side(1, 1, True, 0.5, 1))
    error = conflict_of(problem_of(Bounds(0), Linear([0, 0, 0], 1e-12)), method=method)
    assert error.sides == (Side(1, 0, False, 1e-12, 0),)


@pytest.mark.parametrize("money", [1e-7, 1, 1e11])
def test_a_cvar_limit_that_is_too_tight(money):
    limits = Bounds(0, 9), Linear(np.ones(3), 3, 9), CVaRLimit(0.9, 2)
    error = conflict_of(in_units(problem_of(*limits, objective=MaxReturn(np.ones(3)), today=np.ones(3)), money))
    assert [(side.constraint, side.is_upper) for side in error.sides] == [(1, False), (2, True)]
    assert [side.nearest / money for side in error.sides] == pytest.approx([2.5, 2.4])


def test_turnover_that_cannot_reach_a_floor():
    error = conflict_of(
        problem_of(Bounds(0), BUDGET, Linear([1, 0, 0], 2), Linear([0, 0, 0], None, 0.5, per_trade=[1] * 3))
    )
    assert {side.constraint: side.nearest for side in error.sides} == pytest.approx({2: 1.25, 3: 2})


@pytest.mark.parametrize(
    ("rules", "row", "nearest"), [({"lot": 1}, 0, 0.5), ({"min_trade": 0.9}, 1, 0.6), ({"max_trades": 1}, 2, 2)]
)
def test_trade_rules_take_part_in_conflicts(rules, row, nearest):
    error = conflict_of(problem_of(Bounds(0, 3), BUDGET, Linear([1, 0, 0], 1.4, 1.6), TradeRules(**rules)))
    found = {(side.constraint, side.row, side.is_upper): side.nearest for side in error.sides}
    assert error.is_complete
    assert found[3, row, row == 2] == pytest.approx(nearest, abs=1e-3)
    assert found[2, 0, False] == pytest.approx(1)


def only(problem, sides):
    """The problem with these sides as its only limits, and nothing to optimize."""
    count, constraints = len(problem.today), []
    for side in sides:
        part = problem.constraints[side.constraint]
        if not isinstance(part, CVaRLimit):
            rows = count if isinstance(part, Bounds) else part.matrix.reshape(-1, count).shape[0]
            limits = np.where(np.arange(rows) == side.row, side.limit, np.inf)
            part = replace(part, lower=None if side.is_upper else limits, upper=limits if side.is_upper else None)
        constraints.append(part)
    return replace(problem, objective=MaxReturn(np.zeros(count)), constraints=constraints)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_random_conflicts_are_irreducible_and_nearest_values_are_the_edge(seed):
    problem = random_problem(seed, positions=7, count=150)
    gains = np.random.default_rng(seed).uniform(0, 1, 7)
    quantity = MinCVaR(0.85) if seed % 2 else MaxReturn(gains)
    edge = reference(replace(problem, objective=quantity))
    extra = CVaRLimit(0.85, edge - 0.05) if seed % 2 else Linear(gains, edge + 0.05)
    problem = replace(problem, constraints=[*problem.constraints, extra])
    sides = conflict_of(problem).sides
    assert np.isinf(reference(only(problem, sides)))
    for spared in sides:
        assert reference(only(problem, [side for side in sides if side is not spared])) == 0
    (own,) = (side for side in sides if side.constraint == len(problem.constraints) - 1)
    assert own.nearest == pytest.approx(edge, rel=1e-7)


def test_an_explanation_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(conflict, "EXPLAINING_WORK", 0)
    error = conflict_of(problem_of(Bounds(0), BUDGET, CVaRLimit(0.9, 2)))
    assert not error.is_complete
    assert "Time ran out" in str(error)
    assert {side.constraint for side in error.sides} >= {1, 2}


@pytest.mark.parametrize("method", METHODS)
def test_a_ray_holds_on_all_scenarios_and_names_its_positions(method):
    losses = np.random.default_rng(0).standard_normal((500, 3))
    losses[:, 2] = losses[:, 1] + 0.1
    scenarios = ScenarioSet(losses, ids=["A", "B", "C"])
    with pytest.raises(RayError, match=r"buying B.* and selling C") as caught:
        solve(problem_of(BUDGET, Bounds([0, 0, -np.inf], [1, np.inf, np.inf]), scenarios=scenarios), method=method)
    assert caught.value.ray == pytest.approx([0, 1, -1])
    assert cvar(scenarios, caught.value.ray, 0.9) < 0


@pytest.mark.parametrize("method", METHODS)
def test_infeasible_comes_before_unbounded(method):
    conflict_of(problem_of(Linear([0, 1, 1], 3, 3), CVaRLimit(0.9, 1), objective=MaxReturn([-1, 0, 0])), method=method)


def test_solver_failure_and_time_out_are_errors_of_their_own(monkeypatch):
    with pytest.raises(LimitError, match="time limit"):
        solve(random_problem(0), time_limit=1e-9)
    monkeypatch.setattr(highs.Highs, "_attempt", lambda self, deadline: highs.Status.kSolveError)
    with pytest.raises(SolverError, match="HiGHS stopped"):
        solve(random_problem(0))


def test_solves_and_the_explanation_of_a_conflict_share_the_enclosing_deadline(monkeypatch):
    conflicting = problem_of(Bounds(0), BUDGET, CVaRLimit(0.9, 2))
    with deadline.within_seconds(600):
        inside = conflict_of(conflicting)
    with deadline.within_seconds(600):
        with pytest.raises(ConflictError) as raised:
            solve(conflicting)
        later = deadline.time.monotonic() + 601
        monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: later}))
        assert not raised.value.is_complete
        with pytest.raises(LimitError, match="600 s"):
            solve(random_problem(0), time_limit=1e6)
    # One that is read later has the time that its solve left over.
    assert inside.is_complete
    assert solve(random_problem(0)).gap <= 1e-7


def test_ctrl_c_stops_highs(monkeypatch):
    interruptible, statuses = highs.interruptible, queue.SimpleQueue()

    def interrupted(run, cancel):
        def press_and_run():
            _thread.interrupt_main()
            run()
            statuses.put(run.__self__.getModelStatus())

        return interruptible(press_and_run, cancel)

    monkeypatch.setattr(highs, "interruptible", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(as_problem(credit(200, 30_000)), method="whole")
    assert statuses.get(timeout=300) == highs.Status.kInterrupt
