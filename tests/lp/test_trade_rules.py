"""Lots, least sizes and the numbers of trades and holdings, against enumeration."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from lp.cases import LOSSES, cvar, draw_losses, draw_ratios, in_units, judged

from benchmarks.lp_instances import as_problem, credit
from cvar_opt import (
    Bounds,
    CVaRLimit,
    InfeasibleError,
    InputError,
    LimitError,
    Linear,
    MaxReturn,
    MinCVaR,
    Problem,
    ScenarioSet,
    SolverError,
    TradeRules,
    UnboundedError,
    solve,
)
from cvar_opt.lp.trades.search import TradeSearch

N = 5


def small_problem(seed, *, upper=2.0):
    rng = np.random.default_rng(seed)
    losses = draw_losses(rng, LOSSES[seed % 4], 600, N)
    scenarios = ScenarioSet(losses, likelihood_ratios=draw_ratios(rng, "mild", 600))
    today, returns = rng.uniform(0.6, 1.4, N), rng.uniform(0.01, 0.08, N)
    constraints = [Bounds(0, upper), Linear(np.ones(N), today.sum(), today.sum())]
    if seed % 3 == 0:
        limit = CVaRLimit(0.9, 1.05 * cvar(scenarios, today, 0.9))
        return Problem(scenarios, MaxReturn(returns, costs=np.full(N, 0.002)), [*constraints, limit], today=today)
    return Problem(scenarios, MinCVaR(0.9), [*constraints, Linear(returns, 0.97 * returns @ today)], today=today)


def with_rules(problem, **rules):
    return replace(problem, constraints=[*problem.constraints, TradeRules(**rules)])


def best_of(problem, objectives):
    return (min if isinstance(problem.objective, MinCVaR) else max)(objectives)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_lots_match_enumeration(seed):
    problem, lot = small_problem(seed), 0.3
    least, most = [(0, None), (0.5, None), (0, 2), (0.6, 3)][seed // 3]
    objectives = []
    for counts in product(range(-4, 5), repeat=N):
        sizes = [abs(count) * lot for count in counts if count]
        if sum(counts) == 0 and len(sizes) <= (most or N) and min(sizes, default=1) >= least:
            x = problem.today + lot * np.array(counts)
            if x.min() >= 0 and x.max() <= 2 and (verdict := judged(problem, x))[1] <= 1e-12:
                objectives.append(verdict[0])
    money = 10.0 ** (seed - 4)
    found = solve(with_rules(in_units(problem, money), lot=lot, min_trade=least, max_trades=most))
    assert found.objective / money == pytest.approx(best_of(problem, objectives), rel=1e-7)
    assert found.gap <= 1e-7
    assert not found.timed_out
    assert np.array_equal(found.x, problem.today + np.round((found.x - problem.today) / lot) * lot)
    assert judged(problem, found.x)[1] <= 1e-9


@pytest.mark.parametrize(("seed", "method"), [(0, "working-set"), (1, "working-set"), (2, "working-set"), (4, "whole")])
@pytest.mark.slow
def test_least_trades_match_enumeration_with_only_implied_upper_bounds(seed, method):
    problem, objectives = small_problem(seed, upper=np.inf), []
    for signs in map(np.array, product([-1, 0, 1], repeat=N)):
        if np.count_nonzero(signs) <= 3 and (signs.min() == -signs.max()):
            edge = problem.today + 0.5 * signs
            box = Bounds(np.where(signs < 0, -np.inf, edge), np.where(signs > 0, np.inf, edge))
            try:
                boxed = replace(problem, constraints=[*problem.constraints, box])
                objectives.append(solve(boxed, method="whole").objective)
            except InfeasibleError:
                continue
    found = solve(with_rules(problem, min_trade=0.5, max_trades=3), method=method)
    trades = np.abs(found.x - problem.today)
    assert found.objective == pytest.approx(best_of(problem, objectives), rel=1e-7)
    assert np.count_nonzero(trades) <= 3
    assert trades[trades > 0].min(initial=1) >= 0.5 - 1e-15


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_number_of_trades_matches_enumeration_from_a_start_with_too_many(seed):
    problem = small_problem(seed)
    objectives = []
    for pair in combinations(range(N), 2):
        is_free = np.isin(range(N), pair)
        fixed = Bounds(np.where(is_free, 0, problem.today), np.where(is_free, 2, problem.today))
        objectives.append(solve(replace(problem, constraints=[*problem.constraints, fixed])).objective)
    found = solve(with_rules(problem, max_trades=2), start=solve(problem).x)
    assert np.count_nonzero(np.abs(found.x - problem.today) > 1e-9) <= 2
    assert found.objective == pytest.approx(best_of(problem, objectives), rel=1e-6)


ODD_RULES = [
    {"lot": 0.5},
    {"lot": 0.5, "min_trade": 1.0},
    {"lot": 0.5, "max_trades": 2},
    {"lot": 0.5, "max_holdings": 2},
    {"lot": 0.5, "min_trade": 1.0, "min_holding": 0.6, "max_trades": 3},
]


@pytest.mark.parametrize("least", [0.0, -1.2], ids=["long only", "shorts"])
@pytest.mark.parametrize("rules", ODD_RULES, ids=str)
@pytest.mark.parametrize("seed", [1, 2, 4])
@pytest.mark.slow
def test_any_whole_holding_may_be_closed_as_in_enumeration(seed, rules, least):
    today, is_cash = np.array([0.3, 1.15, 0.7, -0.2 if least else 1.0, 0.4]), np.arange(N) == 4
    limits = [Bounds(np.where(is_cash, 0, least), np.where(is_cash, 0.8, 2.5)), Linear(np.ones(N), *[today.sum()] * 2)]
    problem = replace(small_problem(seed), today=today, constraints=limits)
    steps = [step for step in 0.5 * np.arange(-5, 6) if step == 0 or abs(step) >= rules.get("min_trade", 0)]
    choices = [{0.0} | {held + step for step in steps if least <= held + step <= 2.5} for held in today[:4]]
    objectives = []
    for bonds in map(np.array, product(*choices)):
        cash, held = today.sum() - bonds.sum(), np.abs(bonds[bonds != 0])
        is_few = len(held) <= rules.get("max_holdings", N) and np.sum(bonds != today[:4]) <= rules.get("max_trades", N)
        if -1e-12 <= cash <= 0.8 + 1e-12 and is_few and (held >= rules.get("min_holding", 0)).all():
            objectives.append(cvar(problem.scenarios, np.append(bonds, cash), 0.9))
    stated = {key: value if key.startswith("max") else value * ~is_cash for key, value in rules.items()}
    found = solve(with_rules(problem, **stated, uncounted=is_cash))
    assert found.objective == pytest.approx(min(objectives), rel=1e-7)
    assert not found.stopped_early


@pytest.mark.parametrize("rules", [{"lot": 0.3}, {"min_trade": 1.5}, {"lot": 0.3, "min_trade": 1.5}], ids=str)
def test_a_large_book_sells_off_its_odd_holdings(rules):
    """The first ten of 60 bonds lose in every scenario, and the last position is cash."""
    losses = np.random.default_rng(0).normal(-1, 0.1, (200, 61)) + 5 * (np.arange(61) < 10)
    losses[:, -1] = 0
    is_cash = np.arange(61) == 60
    limits = [Bounds(0, np.where(is_cash, 61, 1)), Linear(np.ones(61), 61, 61)]
    problem = Problem(ScenarioSet(losses), MinCVaR(0.9), limits)
    found = solve(with_rules(problem, **{key: size * ~is_cash for key, size in rules.items()}))
    assert found.x.tolist() == [0] * 10 + [1] * 50 + [11]


def test_few_trades_are_found_without_branching_where_the_smallest_ones_are_needed(monkeypatch):
    monkeypatch.setattr(TradeSearch, "_branch", lambda *_, **__: None)
    instance = credit(60, 2_000)
    problem, pairs = as_problem(instance), np.kron(np.eye(30), np.ones(2))[:10]
    # Ten pairs are a little over their caps, so each needs a trade, and today's book is no answer.
    problem = replace(problem, constraints=[*problem.constraints, Linear(pairs, None, 1.99)])
    found = solve(with_rules(problem, max_trades=13))
    assert judged(problem, found.x)[1] <= 1e-9
    assert np.count_nonzero(np.abs(found.x - 1) > 1e-9) <= 13


def test_prices_are_those_without_the_rules():
    problem = small_problem(1)
    found = solve(with_rules(problem, lot=0.3))
    assert np.concatenate(found.prices) == pytest.approx(np.concatenate(solve(problem).prices))
    assert found.prices[-1].size == 0


def test_ties_under_lots_go_to_least_turnover():
    losses = np.outer(np.arange(50.0), [1, 1, 1, 2])
    problem = Problem(
        ScenarioSet(losses), MinCVaR(0.9), [Bounds(0.1, 4), Linear(np.ones(4), 4, 4), TradeRules(lot=0.4)]
    )
    assert solve(problem, least_turnover=[3, 1, 2, 1]).x == pytest.approx([1, 1.8, 1, 0.2])


def test_a_cvar_limit_can_be_what_bounds_a_trade():
    scenarios = ScenarioSet([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
    problem = Problem(scenarios, MaxReturn([1, 2]), [CVaRLimit(0.9, 5), TradeRules(max_trades=1)])
    assert solve(problem).x == pytest.approx([1, 5])


def test_unlimited_trades_are_refused_or_unbounded():
    scenarios = ScenarioSet([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]], ids=["A", "B"])
    with pytest.raises(InputError, match="nothing limits position A"):
        solve(Problem(scenarios, MinCVaR(0.9), [TradeRules(max_trades=1)]))
    with pytest.raises(UnboundedError):
        solve(Problem(scenarios, MaxReturn([1, 1]), [TradeRules(lot=0.5)]))
    assert solve(Problem(scenarios, MinCVaR(0.9), [TradeRules(lot=0.4)])).x.tolist() == [0, 0]
    near_a_fifth = Problem(scenarios, MinCVaR(0.9, benchmark=0.15), [TradeRules(lot=0.4)])
    assert solve(near_a_fifth).x == pytest.approx([0.2, 0.2])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_holdings_rules_match_enumeration(seed):
    problem, objectives = small_problem(seed, upper=2.5), []
    least, most = [(1.0, None), (0, 3), (1.1, 4)][seed // 2]
    for held in map(np.array, product([0, 1], repeat=N)):
        if 2 <= held.sum() <= (most or N):
            with suppress(InfeasibleError):
                box = Bounds(least * held, 2.5 * held)
                objectives.append(solve(replace(problem, constraints=[*problem.constraints, box])).objective)
    found = solve(with_rules(problem, min_holding=least, max_holdings=most))
    assert found.objective == pytest.approx(best_of(problem, objectives), rel=1e-7)
    assert found.x[found.x != 0].min() >= least - 1e-12
    assert np.count_nonzero(found.x) <= (most or N)


@pytest.mark.parametrize("seed", [1, 2])
def test_all_rules_at_once_match_enumeration_with_shorts_and_cash(seed):
    problem = replace(small_problem(seed), today=np.array([1.0, 0.25, 1.5, 0, 0.6]))
    problem = replace(problem, constraints=[Bounds([-1, -1, 0, 0, 0], 2), Linear(np.ones(N), 3.35, 3.35)])
    objectives, is_cash = [], np.arange(N) == 4
    grid = np.array(list(product(range(-8, 9), repeat=4)))
    is_large = (np.abs(grid) != 1) | (problem.today[:4] + 0.25 * grid == 0)
    for counts in grid[((grid != 0).sum(1) <= 3) & is_large.all(1) & (grid[:, 3] >= 0) & (grid.sum(1) <= 2)]:
        x = problem.today + 0.25 * np.append(counts, -counts.sum())
        sizes = np.abs(x[:4][x[:4] != 0])
        is_list = len(sizes) <= 3 and (sizes >= 0.7).all()
        if is_list and (x >= [-1, -1, 0, 0, 0]).all() and x.max() <= 2:
            objectives.append(cvar(problem.scenarios, x, 0.9))
    sizes = {key: size * ~is_cash for key, size in {"lot": 0.25, "min_trade": 0.5, "min_holding": 0.7}.items()}
    found = solve(with_rules(problem, **sizes, max_trades=3, max_holdings=3, uncounted=is_cash))
    assert found.objective == pytest.approx(min(objectives), rel=1e-7)


@pytest.fixture(scope="module")
def book():
    """Too many positions to enumerate or to search whole, and rules under which no list can be proved the best."""
    instance = credit(60, 2_000)
    return with_rules(as_problem(instance), lot=0.002 / instance.rows[0], max_trades=12)


@pytest.mark.slow
def test_a_search_that_stops_early_says_so_and_repeats_whatever_the_clock(book):
    found, free = solve(book), solve(replace(book, constraints=book.constraints[:-1]))
    assert judged(replace(book, constraints=book.constraints[:-1]), found.x)[1] <= 1e-9
    assert np.count_nonzero(found.x != 1) <= 12
    assert free.cvar < found.bound < found.cvar < cvar(book.scenarios, np.ones(60), 0.999)
    assert found.gap == pytest.approx(1 - found.bound / found.cvar)
    assert (found.stopped_early, found.timed_out) == (True, False)
    assert found.without_rules.objective == pytest.approx(free.objective, rel=1e-7)
    assert np.array_equal(solve(book, time_limit=1e4).x, found.x)


@pytest.mark.parametrize(("step", "is_improved"), [("_descend", False), ("_exchange", True)])
def test_when_the_clock_ends_the_search_the_best_list_so_far_is_returned(book, monkeypatch, step, is_improved):
    def out_of_time(*_, **__):
        raise LimitError("time limit")

    monkeypatch.setattr(TradeSearch, step, out_of_time)
    found = solve(book)
    assert found.timed_out
    assert found.stopped_early
    assert (found.cvar < cvar(book.scenarios, np.ones(60), 0.999) * (1 - 1e-9)) == is_improved


def test_with_no_time_at_all_todays_book_stands_if_it_is_a_list(book):
    found = solve(book, time_limit=1e-6)
    assert np.array_equal(found.x, np.ones(60))
    assert (found.timed_out, found.stopped_early, found.without_rules, found.gap) == (True, True, None, np.inf)
    with pytest.raises(LimitError, match="more time"):
        solve(with_rules(replace(book, constraints=book.constraints[:-1]), max_holdings=50), time_limit=1e-6)


@pytest.mark.parametrize("error", [SolverError("stalled"), LimitError("out of memory")])
def test_any_other_failure_of_the_first_solve_does_not_pass_for_an_answer(book, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(TradeSearch, "_without_rules", fail)
    with pytest.raises(type(error), match=str(error)):
        solve(book)


@pytest.mark.slow
def test_a_tight_count_of_holdings_is_bounded_with_the_cost_of_selling_off(monkeypatch):
    """Each of 45 bonds can stay, go or grow. The turnover allows five to go, and so no fewer than 40 can be held."""
    rng, count = np.random.default_rng(3), 45
    scenarios = ScenarioSet(1.0 * (rng.random((100, count)) < np.linspace(0.02, 0.3, count)))
    limits = [
        Bounds(0, 3),
        Linear(np.ones(count), count, count),
        Linear(np.zeros(count), None, 10, per_trade=np.ones(count)),
    ]
    problem = Problem(scenarios, MinCVaR(0.9), limits, today=np.ones(count))
    found = solve(with_rules(problem, max_holdings=40))
    monkeypatch.setattr("cvar_opt.lp.trades.search.FEW_POSITIONS", count)
    exact = solve(with_rules(problem, max_holdings=40))
    assert not exact.stopped_early
    assert found.bound <= exact.objective * (1 + 1e-7)
    assert found.objective == pytest.approx(exact.objective, rel=0.005)
    with pytest.raises(InfeasibleError):
        solve(with_rules(problem, max_holdings=39))
