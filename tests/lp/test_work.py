"""Problems that once took minutes. Each must be solved within an amount of counted work, which no load can move."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import cvar_opt as co
from benchmarks.lp_instances import as_problem, credit
from benchmarks.trade_heuristics import coarse
from cvar_opt.common.work import OutOfWork, within_work
from cvar_opt.lp.core.costs import usual_work
from cvar_opt.lp.trades import search

ALPHA = 0.99


def defaults(names, count, seed=0):
    rng = np.random.default_rng(seed)
    pds = 0.01 * rng.lognormal(0, 1, (count, 1)) * rng.uniform(0.5, 2, names)
    return co.ScenarioSet(sparse.csr_array((rng.random(pds.shape) < pds) * rng.uniform(0.4, 0.8, names)))


def cvar(scenarios, x):
    return co.conditional_value_at_risk(scenarios.losses @ x, scenarios.probabilities, ALPHA)


def budget(names, unspent=0.0):
    return co.Linear(np.ones(names), names - unspent, names)


def usual(scenarios):
    return usual_work(scenarios.matrix)


@pytest.mark.parametrize("method", ["working-set", "whole"])
def test_a_solve_stops_at_its_bound_on_work_and_spends_the_same_each_time(method):
    problem = as_problem(credit(60, 1_000))
    spent = []
    for _ in range(2):
        with within_work() as work:
            co.solve(problem, method=method)
        spent.append(work.spent)
    assert spent[0] == spent[1]
    with pytest.raises(OutOfWork), within_work(spent[0] / 2) as work:
        co.solve(problem, method=method)
    assert work.spent < 0.75 * spent[0]


@pytest.mark.parametrize("caps", [[], [co.Linear(np.kron(np.eye(4), np.ones(25)), None, 20)]])
def test_a_limit_on_cvar_out_of_reach_is_refused_for_the_work_of_a_few_solves(caps):
    scenarios = defaults(100, 6_000)
    limits = [co.Bounds(0, 2), budget(100)]
    with within_work() as ordinary:
        least = co.solve(co.Problem(scenarios, co.MinCVaR(ALPHA), limits)).cvar
    problem = co.Problem(scenarios, co.MinCVaR(0.999), [*limits, *caps, co.CVaRLimit(ALPHA, 0.9 * least)])
    with pytest.raises(co.InfeasibleError), within_work(8 * ordinary.spent):
        co.solve(problem)


def test_any_holdings_within_a_limit_are_found_without_visiting_its_corners():
    scenarios = defaults(150, 8_000)
    limit = 1.02 * cvar(scenarios, np.ones(150))
    problem = co.Problem(
        scenarios, co.MaxReturn(np.zeros(150)), [co.Bounds(0), budget(150), co.CVaRLimit(ALPHA, limit)]
    )
    with within_work(usual(scenarios) / 2):
        x = co.solve(problem).x
    assert cvar(scenarios, x) <= limit * (1 + 1e-7)
    assert x.sum() == pytest.approx(150)


def test_a_wide_tie_with_no_limit_on_turnover_goes_to_the_least_turnover():
    """Two positions of each name lose alike, so only their sum matters, and a tie must not swap one for the other."""
    single = defaults(120, 4_000)
    scenarios = co.ScenarioSet(sparse.hstack([single.losses] * 2, format="csr"))
    totals = co.solve(co.Problem(single, co.MinCVaR(ALPHA), [co.Bounds(0, 4), co.Linear(np.ones(120), 240, 240)]))
    with within_work(usual(scenarios)):
        found = co.solve(co.Problem(scenarios, co.MinCVaR(ALPHA), [co.Bounds(0, 2), budget(240)]), least_turnover=1.0)
    assert found.cvar == pytest.approx(totals.cvar, rel=1e-6)
    assert np.abs(found.x - 1).sum() <= np.abs(totals.x - 2).sum() * (1 + 1e-4)


def test_a_benchmark_that_only_lots_keep_out_of_reach_gets_the_nearest_lots():
    scenarios = defaults(600, 1_000)
    benchmark = np.random.default_rng(1).uniform(0.5, 1.5, 600)
    benchmark /= benchmark.mean()
    limits = [co.Bounds(0, 5), budget(600, 0.1), co.TradeRules(lot=0.1)]
    with within_work() as work:
        found = co.solve(co.Problem(scenarios, co.MinCVaR(ALPHA, benchmark=benchmark), limits), stop_at_match=True)
    assert work.spent < 2 * usual(scenarios)
    assert found.x * 10 == pytest.approx(np.round(found.x * 10))
    assert np.mean(np.abs(found.x - benchmark) <= 0.05) > 0.9
    assert found.cvar < 0.2 * cvar(scenarios, 1 - benchmark)


def test_a_search_that_runs_out_of_work_delivers_its_best_list(monkeypatch):
    problem = coarse(30, 100, 0)
    problem = replace(problem, constraints=[*problem.constraints, co.TradeRules(min_trade=0.6, max_trades=8)])
    monkeypatch.setattr(search, "_IMPROVING_WORK", 0)
    found = co.solve(problem)
    assert found.stopped_early
    assert not found.timed_out
    trades = np.abs(found.x - 1)
    assert 0 < np.count_nonzero(trades) <= 8
    assert trades[trades > 0].min() >= 0.6 - 1e-9


def test_a_limit_that_does_not_bind_makes_no_tie():
    scenarios = defaults(300, 8_000)
    benchmark = np.random.default_rng(1).uniform(0.45, 1.35, 300)
    limits = [co.Bounds(0), budget(300), co.CVaRLimit(0.95, 1e3)]
    spent = []
    for weights in (None, 1.0):
        with within_work() as work:
            found = co.solve(
                co.Problem(scenarios, co.MinCVaR(ALPHA, benchmark=benchmark), limits), least_turnover=weights
            )
        spent.append(work.spent)
    assert np.count_nonzero(found.x) > 100
    assert spent[0] == spent[1]


def test_a_list_is_found_where_the_descent_founders_on_a_limit_on_cvar(monkeypatch):
    def founder(self, found):
        return None if found.solved.statement.cvar_limits else descend(self, found)

    descend = search.TradeSearch._first_descent
    monkeypatch.setattr(search.TradeSearch, "_first_descent", founder)
    scenarios = defaults(80, 3_000)
    rules = [co.Bounds(0, 3), budget(80, unspent=80), co.TradeRules(max_trades=20)]
    limit = 1.001 * co.solve(co.Problem(scenarios, co.MinCVaR(ALPHA), rules), stop_at_list=True).cvar
    returns = np.random.default_rng(0).uniform(1, 2, 80)
    problem = co.Problem(scenarios, co.MaxReturn(returns), [*rules, co.CVaRLimit(ALPHA, limit)])
    found = co.solve(problem, stop_at_list=True)
    assert np.count_nonzero(found.x != 1) <= 20
    assert cvar(scenarios, found.x) <= limit * (1 + 1e-7)


def test_a_search_that_finds_no_list_says_how_far_the_limit_on_cvar_must_give(monkeypatch):
    monkeypatch.setattr(search, "_IMPROVING_WORK", 0.0)
    scenarios = defaults(80, 3_000)
    rules = [co.Bounds(0, 3), budget(80, unspent=80), co.TradeRules(max_trades=20)]
    safest = co.solve(co.Problem(scenarios, co.MinCVaR(ALPHA), rules))

    def under(limit):
        return co.solve(co.Problem(scenarios, co.MaxReturn(np.ones(80)), [*rules, co.CVaRLimit(ALPHA, limit)]))

    limit = (safest.cvar + safest.bound) / 2
    with pytest.raises(co.LimitError, match="above the limit on the CVaR at 99%") as caught:
        under(limit)
    eased = limit + 1.05 * float(re.search(r"about (\S+) above", str(caught.value))[1])
    assert cvar(scenarios, under(eased).x) <= eased * (1 + 1e-7)


def test_a_first_list_keeps_the_positions_of_the_list_that_it_starts_from():
    scenarios = defaults(80, 3_000)
    rules = [co.Bounds(0, 3), budget(80)]
    start = np.ones(80)
    start[:6] = [0.5, 0.5, 0.5, 1.5, 1.5, 1.5]
    problem = co.Problem(scenarios, co.MinCVaR(ALPHA), [*rules, co.TradeRules(max_trades=6)])
    found = co.solve(problem, start=start, stop_at_list=True)
    same_sides = co.Bounds(np.where(start < 1, 0, 1), np.where(start > 1, 3, 1))
    expected = co.solve(co.Problem(scenarios, co.MinCVaR(ALPHA), [*rules, same_sides]), method="cvxpy")
    assert (found.x[6:] == 1).all()
    assert found.cvar == pytest.approx(expected.cvar, rel=1e-6)
