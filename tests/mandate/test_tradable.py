"""Lots, least sizes and the numbers of trades and holdings, against enumeration."""

import itertools
from contextlib import suppress

import numpy as np
import pytest
from mandate.books import ALPHA, cvar, mixed_case, plain_case
from mandate.test_explanations import assert_nearest_values_work, conflict_of

import cvar_opt as co
from cvar_opt.lp.trades.search import TradeSearch
from cvar_opt.measures.tail import conditional_value_at_risk

PAR = np.array([30.0, 20, 40, 20])
LOT = 10


def best_by_enumeration(case, prices, trading, *, cash=None):
    """The least CVaR over all whole-lot trades that at most double a position and keep today's return."""
    book, best = case.book, np.inf
    for trades in itertools.product(*(np.arange(-par, par + 1, LOT) for par in PAR)):
        trades = np.array(trades)
        spent = trades @ prices
        x = 1 + trades / PAR
        if cash is None:
            fits = -LOT * prices.max() * (len(set(prices)) > 1) - 1e-9 <= spent <= 1e-9
        else:
            x, fits = np.append(x, 1 - spent / cash), abs(spent) <= cash
        sizes = np.abs(trades[trades != 0])
        fits &= len(sizes) <= trading.get("max_trades", 4) and (sizes >= trading.get("min_trade", 0)).all()
        costs = trading.get("cost", 0) * np.abs(trades) @ prices
        if fits and case.returns @ x - costs >= case.returns @ book.today - 1e-9:
            best = min(best, conditional_value_at_risk(case.scenarios.losses @ x, case.scenarios.probabilities, ALPHA))
    return best


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rules", [{}, {"min_trade": 20}, {"max_trades": 2}, {"max_trades": 1, "cost": 0.002}], ids=str)
@pytest.mark.parametrize("book", ["at par", "priced", "with cash"])
@pytest.mark.slow
def test_lots_agree_with_enumeration(book, rules, seed):
    prices = np.ones(4) if book == "at par" else np.array([0.93, 1.04, 0.99, 1.11])
    if book == "with cash":
        kinds = ["bond"] * 4 + ["cash"]
        case, cash = plain_case([*PAR * prices, 25], seed, par=[*PAR, np.nan], kind=kinds), 25
    else:
        case, cash = plain_case(PAR * prices, seed, par=PAR), None
    bound = case.bind({"positions": {"max_multiple": 2}, "trading": {"lot": LOT} | rules})
    solution = bound.solve(case.scenarios, least_turnover=True)
    assert solution.cvar == pytest.approx(best_by_enumeration(case, prices, rules, cash=cash), rel=1e-6)
    assert bound.check(solution.x, case.scenarios) == []
    assert any("stays unspent" in sentence for sentence in bound.notes.assumptions) == (book == "priced")


@pytest.mark.parametrize("cash", [True, False])
def test_cash_is_no_trade_whether_it_moves_or_not(cash):
    case = plain_case([10, 10, 10, 10, 5], kind=["bond"] * 4 + ["cash"])
    mandate = {"min_return": "none", "trading": {"max_trades": 2}, "positions": {"frozen": [] if cash else ["E"]}}
    x = case.solve(mandate).x
    assert np.count_nonzero(np.abs(x[:4] - 1) > 1e-9) == 2
    assert (x[4] > 1) == cash


def test_a_budget_between_lots_is_never_exceeded():
    case = plain_case(PAR)
    x = case.solve({"budget": 127, "min_return": "none", "trading": {"lot": LOT}}).x
    assert x @ PAR == pytest.approx(120)


def test_untradable_problem_has_the_exact_budget_and_no_lots():
    case = plain_case(PAR * [0.93, 1.04, 0.99, 1.11], par=PAR)
    relaxed = case.bind({"trading": {"lot": LOT, "max_trades": 1}}).without_trade_rules().solve(case.scenarios)
    assert relaxed.cvar == pytest.approx(case.solve({}).cvar)


def test_check_finds_each_broken_rule():
    case = plain_case(PAR)
    bound = case.bind({"min_return": "none", "trading": {"lot": LOT, "min_trade": 20, "max_trades": 2}})
    x = 1 + np.array([25, -10, -15, 0]) / PAR
    found = {breach.key: breach.count for breach in bound.check(x, case.scenarios)}
    assert found == {"trading.lot": 2, "trading.min_trade": 2, "trading.max_trades": 1}
    assert bound.without_trade_rules().check(x, case.scenarios) == []


@pytest.mark.parametrize("trading", [{"lot": LOT}, {"lot": LOT, "min_trade": 20}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_odd_holdings_agree_with_enumeration(seed, trading):
    """The lots add up to the budget, so only the sale of an odd holding leaves any of it unspent."""
    par = np.array([4.0, 23, 40, 20])
    case, best = plain_case(par, seed), np.inf
    steps = [step for step in range(-40, 81, LOT) if step == 0 or abs(step) >= trading.get("min_trade", 0)]
    choices = [{0} | {held + step for step in steps if 0 <= held + step <= 3 * held} for held in par]
    for held in map(np.array, itertools.product(*choices)):
        if 0 <= par.sum() - held.sum() < LOT:
            best = min(best, cvar(case.scenarios, held / par, ALPHA))
    bound = case.bind({"min_return": "none", "positions": {"max_multiple": 3}, "trading": trading})
    solution = bound.solve(case.scenarios, least_turnover=True)
    assert solution.cvar == pytest.approx(best, rel=1e-6)
    assert bound.check(solution.x, case.scenarios) == []


def test_the_recheck_passes_the_sale_of_a_whole_holding_and_of_no_part():
    case = plain_case([4, 23, 40, 9], kind=["bond"] * 3 + ["cash"])
    bound = case.bind({"min_return": "none", "trading": {"lot": LOT, "min_trade": 20}})
    assert bound.check(np.array([0, 0, 1, 4]), None) == []
    broken = {breach.key: breach.count for breach in bound.check(np.array([0.25, 1 / 23, 1, 34 / 9]), None)}
    assert broken == {"trading.lot": 2, "trading.min_trade": 1}


def test_too_few_trades_is_named_with_the_number_needed():
    case = plain_case([30, 30, 30, 5, 5, 5])
    mandate = {"min_return": "none", "positions": {"max_weight": 0.2}, "trading": {"max_trades": 2, "lot": 1}}
    error = conflict_of(case, mandate)
    nearest = {limit.key: limit.nearest for limit in error.limits}
    # Three positions must shed 9 each, and no other can take more than 16.
    assert nearest["trading.max_trades"] == 5
    assert "trading.lot" not in nearest
    assert nearest["positions.max_weight"] == pytest.approx(30 / 105, abs=1e-4)
    assert_nearest_values_work(case, mandate, error)


def test_lots_too_coarse_for_a_band():
    case = plain_case([10, 10, 10, 10])
    mandate = {
        "min_return": "none",
        "groups": [{"where": {"id": ["A"]}, "min_weight": 0.3, "max_weight": 0.4}],
        "trading": {"lot": 10},
    }
    error = conflict_of(case, mandate)
    nearest = {limit.key: limit.nearest for limit in error.limits}
    assert (nearest["groups[1].min_weight"], nearest["groups[1].max_weight"]) == (0.25, 0.5)
    assert "no trading.lot" in str(error)
    assert_nearest_values_work(case, mandate, error)


@pytest.mark.parametrize("seed", range(3))
def test_holdings_rules_agree_with_enumeration(seed):
    prices = np.array([0.93, 1.04, 0.99, 1.11])
    case = plain_case([*PAR * prices, 5], seed, par=[*PAR, np.nan], kind=["bond"] * 4 + ["cash"])
    best = np.inf
    for held in map(np.array, itertools.product([0, 1], repeat=4)):
        if held.sum() <= 3:
            sides = {"least": [*held * 35 / PAR, 0], "most": [*held * 3, 3]}
            boxed = plain_case([*PAR * prices, 5], seed, par=[*PAR, np.nan], kind=["bond"] * 4 + ["cash"], **sides)
            with suppress(co.InfeasibleError):
                mandate = {"positions": {"min_multiple": "least", "max_multiple": "most"}}
                best = min(best, boxed.solve(mandate, explain=False).cvar)
    bound = case.bind({"positions": {"max_multiple": 3, "min_holding": 35, "max_holdings": 3}})
    solution = bound.solve(case.scenarios, least_turnover=True)
    assert solution.cvar == pytest.approx(best, rel=1e-6)
    assert bound.check(solution.x, case.scenarios) == []
    broken = {breach.key: breach.count for breach in bound.check(case.book.today, None)}
    assert broken == {"positions.min_holding": 3, "positions.max_holdings": 1}
    costs = [limit.worth for limit in bound.limits(solution, case.scenarios) if "_holding" in limit.key]
    assert sum(costs) == pytest.approx(best - bound.without_trade_rules().solve(case.scenarios).cvar, rel=1e-5)


def test_each_trade_rule_costs_what_dropping_it_in_turn_gains():
    case, trading = plain_case([10] * 8, seed=1), {"max_trades": 2, "min_trade": 6, "lot": 2}
    mandate = {"min_return": "none", "positions": {"max_multiple": 3}, "trading": dict(trading)}
    found = case.solve(mandate)
    limits, before = {limit.key: limit for limit in case.bind(mandate).limits(found, case.scenarios)}, found.objective
    for key in trading:
        del mandate["trading"][key]
        after = case.solve(mandate).objective
        assert limits[f"trading.{key}"].worth == pytest.approx(before - after, rel=1e-4)
        before = after
    assert "dropping this rule as well as max_trades and min_trade" in limits["trading.lot"].sentence


def test_too_few_holdings_is_named_with_the_number_needed():
    case, mandate = plain_case([10] * 6), {"min_return": "none", "positions": {"max_weight": 0.3, "max_holdings": 2}}
    error = conflict_of(case, mandate)
    assert {limit.key: limit.nearest for limit in error.limits}["positions.max_holdings"] == 4
    assert_nearest_values_work(case, mandate, error)


def test_binding_limits_are_those_of_the_list():
    # Two trades can move at most a quarter of the book, and the optimum without that rule wants more than the cap.
    case = plain_case([10] * 8, seed=1)
    bound = case.bind(
        {"min_return": "none", "positions": {"max_multiple": 3}, "trading": {"max_turnover": 0.3, "max_trades": 2}}
    )
    free, listed = bound.without_trade_rules(), bound.solve(case.scenarios)
    assert "trading.max_turnover" in {limit.key for limit in free.limits(listed.without_rules, case.scenarios)}
    limits = bound.limits(listed, case.scenarios)
    assert "trading.max_turnover" not in {limit.key for limit in limits}
    assert all(limit.value == pytest.approx(limit.limit) for limit in limits)


@pytest.mark.parametrize("objective", ["min-worst-cvar", "max-return-on-cvar", "benchmark", "soft"])
def test_lots_under_a_desks_objectives_agree_with_enumeration(objective):
    case, scores = plain_case(PAR, 2, index=[0.1, 0.45, 0.15, 0.3]), []
    for trades in map(np.array, itertools.product(*(np.arange(-par, par + 1, LOT) for par in PAR))):
        if trades.sum() == 0 and np.count_nonzero(trades) <= 2:
            x = 1 + trades / PAR
            active = x - (objective == "benchmark") * case.book.numbers("index") * PAR.sum() / PAR
            risk = max(
                cvar(each, active, ALPHA)
                for each in [case.scenarios, *case.stressed.values()][: 3 if "worst" in objective else 1]
            )
            breach = max((x * PAR)[[0, 2]].sum() - 11, 0) * (objective == "soft")
            scores.append((breach, case.returns @ x / -risk if "return" in objective else risk))
    keys = {
        "benchmark": {"risk_relative_to": "index"},
        "soft": {"groups": [{"where": {"id": ["A", "C"]}, "max_weight": 0.1, "soft": True}]},
    }.get(objective, {"objective": objective})
    mandate = {"min_return": "none", "positions": {"max_multiple": 2}, "trading": {"lot": LOT, "max_trades": 2}}
    found = case.solve(mandate | keys, least_turnover=True)
    assert found.objective == pytest.approx(abs(min(scores)[1]), rel=1e-6)
    assert not found.stopped_early


@pytest.fixture
def without_branching(monkeypatch):
    """A search that ends at its first list, as that of a large book may."""
    monkeypatch.setattr(TradeSearch, "_branch", lambda *_, **__: None)


@pytest.mark.usefixtures("without_branching")
def test_a_ratio_whose_search_stopped_early_is_bounded_by_the_optimum_without_rules():
    mandate = {"objective": "max-return-on-cvar", "positions": {"max_multiple": 2}, "trading": {"lot": LOT}}
    found = plain_case(PAR, 2).solve(mandate)
    assert found.stopped_early
    assert found.bound == pytest.approx(found.without_rules.objective)
    assert found.gap == pytest.approx(found.bound / found.objective - 1)


@pytest.mark.usefixtures("without_branching")
def test_no_gap_is_known_while_a_list_might_break_the_soft_limits_by_less():
    groups = [{"where": {"id": ["A"]}, side: 0.3, "soft": True} for side in ("min_weight", "max_weight")]
    mandate = {"min_return": "none", "groups": groups, "trading": {"lot": LOT, "max_trades": 2}}
    mandate["groups"].append({"where": {"id": ["B", "C"]}, "max_weight": 0.01, "soft": True})
    found = plain_case(PAR).solve(mandate)
    assert found.stopped_early
    assert found.gap == np.inf


def test_a_conflict_is_explained_though_a_hedge_is_unbounded_without_its_cap():
    mandate = {"cash_flow": 30e6, "positions": {"max_multiple": 2}, "trading": {"max_trades": 1}}
    assert "trading.max_trades" in {limit.key for limit in conflict_of(mixed_case(), mandate).limits}


def test_the_room_that_lots_need_breaks_no_further_soft_limit():
    groups = [{"where": {"id": [name]}, "max_weight": most, "soft": True} for name, most in (("A", 0.0), ("D", 0.125))]
    mandate = {"min_return": "none", "positions": {"frozen": ["A"]}, "groups": groups, "trading": {"min_trade": 1e-4}}
    for seed in range(4):
        case = plain_case([10] * 8, seed)
        assert [breach.key for breach in case.bind(mandate).soft_breaches(case.solve(mandate).x)] == [
            "groups[1].max_weight"
        ]
