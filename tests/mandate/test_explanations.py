"""Prices against solving again, and conflicts against the values that they offer."""

import json
import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from mandate.books import ALPHA, Case, mixed_case, plain_case, with_key
from mandate.reference import optimum
from mandate.test_against_cvxpy import KINDS, mixture

import cvar_opt as co
from cvar_opt.common.deadline import within_seconds
from cvar_opt.mandate.conflicts import MandateConflictError

PRICED = [
    ("floor", "min_return", 0.058, -1),
    ("max multiple", "positions.max_multiple", 1.4, 1),
    ("min multiple", "positions.min_multiple", 0.6, -1),
    ("max weight", "positions.max_weight", 0.11, 1),
    ("issuers", "groups[1].max_weight", 0.17, 1),
    ("near today", "groups[1].min_weight", -0.02, -1),
    ("average", "averages[1].min", 6.9, -1),
    ("turnover", "trading.max_turnover", 0.25, 1),
]


def assert_priced(case, mandate, key, value, direction):
    """A key's step gains what is stated for it. Moving the key also frees its other rows, which may gain more."""
    bound = case.bind(mandate)
    solution = bound.solve(case.samples)
    limits = [limit for limit in bound.limits(solution, case.samples) if limit.key == key]
    relaxed = case.solve(with_key(mandate, key, value + direction * limits[0].step))
    gained = abs(relaxed.objective - solution.objective)
    assert 0 < limits[0].worth <= gained * (1 + 1e-6)
    if not key.startswith(("groups", "positions")):
        assert limits[0].worth == pytest.approx(gained, rel=1e-6)
    assert all(limit.value == pytest.approx(limit.limit, rel=1e-6) for limit in limits)
    json.dumps([asdict(limit) for limit in limits], allow_nan=False)


@pytest.mark.parametrize("other", [{}, {"budget": 95e6}, {"objective": "max-return"}], ids=str)
@pytest.mark.parametrize(("kind", "key", "value", "direction"), PRICED)
@pytest.mark.slow
def test_worth_is_what_the_step_gains(kind, key, value, direction, other):
    mandate = other | KINDS[kind] | ({"objective": "min-cvar"} if key == "min_return" else {})
    assert_priced(mixed_case(), mandate, key, value, direction)


def test_worth_of_a_cvar_limit():
    assert_priced(mixed_case(), KINDS["cvar limits"], "cvar_limits[2].max", 20e6, 1)


def test_binding_positions_are_one_record_and_slack_limits_none():
    case = mixed_case()
    bound = case.bind({"positions": {"max_multiple": 1.2}, "groups": [{"by": "sector", "max_weight": 0.95}]})
    solution = bound.solve(case.scenarios)
    limits = bound.limits(solution, case.scenarios)
    (capped,) = (limit for limit in limits if limit.key == "positions.max_multiple")
    assert capped.count == np.isclose(solution.x, 1.2).sum() > 1
    assert not any(limit.key.startswith("groups") for limit in limits)


def each_row_its_own_key(seed):
    """A mandate in which any one limit can be moved alone, with round figures that make its optimum degenerate."""
    rng = np.random.default_rng(seed)
    groups = [{"where": {"sector": [name]}, "max_weight": rng.choice([0.3, 0.4, 0.5])} for name in "xyz"]
    groups += [{"where": {"id": [name]}, "max_weight": rng.choice([0.1, 0.15, 0.2])} for name in "ABCDEF"]
    mandate = {
        "objective": str(rng.choice(["min-cvar", "max-return", "max-return-on-cvar", "min-worst-cvar"])),
        "min_return": 0.04,
        "cash_flow": rng.choice([-10.0, 10.0]),
        "groups": groups,
        "trading": {"max_turnover": rng.choice([0.3, 0.5]), "buy_cost": 0.002, "sell_cost": 0.001},
    }
    if mandate["objective"] == "max-return":
        mandate["cvar_limits"] = [{"alpha": ALPHA, "max": 18.0}]
    return mandate


def stepped(mandate, limit):
    """The mandate after the step that a binding limit names."""
    is_down = limit.key == "min_return" or limit.key.endswith("_cost")
    if limit.key == "cash_flow":
        is_down = ("larger" in limit.sentence) == (limit.limit < 0)
    return with_key(mandate, limit.key, limit.limit + (-limit.step if is_down else limit.step))


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"lot": 0.5}, {"max_trades": 4, "min_trade": 1.0}], ids=str)
def test_a_stated_worth_is_gained_on_random_mandates(rules):
    stated = 0
    for seed in range(3 if rules else 16):
        case = plain_case([10] * 8, seed, sector=list("xxyyzzxy"), kind="bond", obligor=list("ABCDEFGH"))
        mandate = each_row_its_own_key(seed)
        mandate["trading"] |= rules
        try:
            solution = case.solve(mandate, explain=False)
        except co.InfeasibleError:
            continue
        for limit in case.bind(mandate).limits(solution, case.samples):
            if limit.key in ("no_shorts", *(f"trading.{key}" for key in rules)):
                continue
            if limit.worth is None:
                assert "not worked out" in limit.sentence
                continue
            moved = stepped(mandate, limit)
            after = case.solve(moved).objective if rules else optimum(case, moved)
            gain = (after - solution.objective) * (1 if mandate["objective"].startswith("max") else -1)
            assert limit.worth <= max(gain, 0) + 1e-6 * solution.objective
            if not rules:
                assert limit.worth == pytest.approx(max(gain, 0), abs=1e-6 * solution.objective)
            stated += limit.worth > 0
    assert stated > 0


def test_a_cap_that_another_stands_behind_is_worth_nothing():
    case = plain_case([10] * 4)
    best = "ABCD"[int(np.argmax(case.solve({"min_return": "none"}).x))]
    mandate = {"min_return": "none", "groups": [{"where": {"id": [best]}, "max_weight": 0.2}] * 2}
    limits = case.bind(mandate).limits(case.solve(mandate), case.samples)
    assert [limit.worth for limit in limits if limit.key.startswith("groups")] == [0, 0]


def capped_sectors_of_a_large_book(**mandate):
    """The binding caps, and what a percentage point saves by moving to the next safer sector."""
    count = 3_600
    table = {"id": [f"B{n}" for n in range(count)], "exposure": 1.0, "sector": np.arange(count) % 6}
    book = co.Portfolio(pd.DataFrame(table))
    scenarios = co.ScenarioSet(np.outer(np.linspace(0, 1, 40), 1.0 + table["sector"]), ids=book.ids)
    bound = Case(book, scenarios, None).bind({"groups": [{"by": "sector", "max_weight": 0.18}], **mandate})
    limits = [limit for limit in bound.limits(bound.solve(scenarios), scenarios) if limit.key.startswith("groups")]
    # The tail is the two worst scenarios.
    return limits, 0.01 * count * np.linspace(0, 1, 40)[-2:].mean()


@pytest.mark.slow
def test_a_large_book_states_no_figure_for_the_steps_that_it_does_not_try():
    limits, saved = capped_sectors_of_a_large_book()
    assert [limit.worth for limit in limits] == [pytest.approx(5 * saved), pytest.approx(4 * saved), None, None, None]
    assert "not worked out" in limits[-1].sentence


@pytest.mark.slow
def test_every_step_is_tried_on_a_large_book_of_few_segments():
    limits, saved = capped_sectors_of_a_large_book(positions={"move_together": "sector"})
    assert [limit.worth for limit in limits] == pytest.approx(np.arange(5, 0, -1) * saved)


def conflict_of(case, mandate):
    with pytest.raises(MandateConflictError) as caught:
        case.solve(mandate)
    return caught.value


def assert_nearest_values_work(case, mandate, error):
    for limit in error.limits:
        if limit.nearest is not None:
            changed = with_key(mandate, limit.key, limit.nearest)
            assert case.bind(changed).check(case.solve(changed).x, case.samples) == []
            shown = f'"{limit.nearest}"' if isinstance(limit.nearest, str) else f"{limit.nearest:.12g}"
            assert f"{limit.key} = {shown}" in str(error)


def test_a_cap_is_raised_for_every_group_at_once():
    case = plain_case([10] * 5, sector=list("vwxyz"))
    error = conflict_of(case, {"groups": [{"by": "sector", "max_weight": 0.15}], "min_return": "none"})
    assert {limit.key: limit.nearest for limit in error.limits} == {"budget": None, "groups[1].max_weight": 0.2}
    assert "each sector is at most 15% of the budget: v, w, x, y, z" in str(error)
    assert pickle.loads(pickle.dumps(error)).limits == error.limits


CONFLICTS = [
    ({"min_return": 0.2, "positions": {"max_multiple": 2}}, "min_return", 1),
    ({"positions": {"max_multiple": 0.7}}, "budget", 1),
    ({"positions": {"max_multiple": 0.7}}, "positions.max_multiple", -1),
    ({"positions": {"min_multiple": 1.2}}, "budget", -1),
    ({"positions": {"min_multiple": 0.9, "max_weight": 0.08}}, "positions.max_weight", -1),
    ({"positions": {"min_multiple": 0.9, "max_weight": 0.08}}, "positions.min_multiple", 1),
    ({"budget": 120e6, "trading": {"max_turnover": 0.1}}, "trading.max_turnover", -1),
    ({"averages": [{"of": "duration", "min": 15}]}, "averages[1].min", 1),
    ({"cvar_limits": [{"alpha": 0.9, "max": 1e6}]}, "cvar_limits[1].max", -1),
    ({"cvar_limits": [{"alpha": 0.9, "max": 1e6}]}, "min_return", 1),
    ({"objective": "max-return", "min_return": 0.064}, "cvar_limits.max", -1),
    (
        {"positions": {"frozen": ["B02"]}, "groups": [{"by": "obligor", "max_weight": 0.02}], "min_return": "none"},
        "groups[1].max_weight",
        -1,
    ),
]


@pytest.mark.parametrize(("mandate", "key", "tighter"), CONFLICTS)
@pytest.mark.slow
def test_the_nearest_value_works_and_a_nearer_one_does_not(mandate, key, tighter):
    case = mixed_case()
    error = conflict_of(case, mandate)
    assert_nearest_values_work(case, mandate, error)
    (nearest,) = (limit.nearest for limit in error.limits if limit.key == key)
    with pytest.raises(co.InfeasibleError):
        case.solve(with_key(mandate, key, nearest + tighter * 2e-3 * abs(nearest)))


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.slow
def test_nearest_values_work_in_random_mixtures(seed):
    case, mandate = mixed_case(seed), with_key(mixture(seed), "trading.max_turnover", 0.3) | {"min_return": 0.15}
    assert_nearest_values_work(case, mandate, conflict_of(case, mandate))


def test_bystanders_are_not_blamed():
    mandate = {"averages": [{"of": "duration", "max": 3}, {"of": "duration", "min": 4}]} | KINDS["issuers"]
    keys = {limit.key for limit in conflict_of(mixed_case(), mandate).limits}
    assert {"averages[1].max", "averages[2].min"} <= keys
    assert not keys & {"groups[1].max_weight", "min_return"}


def test_two_conflicts_promise_no_single_cure():
    twice = [{"where": {"id": [name]}, "min_weight": 0.6} for name in "AB"]
    twice += [{"where": {"id": [name]}, "max_weight": 0.1} for name in "AB"]
    error = conflict_of(plain_case([10] * 4), {"groups": twice, "min_return": "none"})
    assert all(limit.nearest is None for limit in error.limits)
    assert "ends this conflict" in str(error)


def test_a_column_of_limits_is_moved_as_a_whole():
    error = conflict_of(
        plain_case([10] * 4, most=[0.5, 0.5, 1, 1]), {"positions": {"max_multiple": "most"}, "min_return": "none"}
    )
    assert "add 0.25 throughout the column 'most'" in str(error)


def test_unbounded_names_the_positions():
    case = mixed_case()
    free = Case(case.book, case.scenarios, case.returns).bind({"positions": {"min_multiple": "none"}}).most_return()
    with pytest.raises(co.UnboundedError, match=r"return grows without end .* by buying \w+.* and selling B\d\d"):
        free.solve(case.scenarios)


def test_a_pilot_is_feasible_where_the_cvar_limit_is_not():
    case, mandate = mixed_case(), {"cvar_limits": [{"alpha": 0.9, "max": 1e6}]}
    assert case.solve(mandate, pilot=True).cvar == pytest.approx(case.solve({}).cvar)


def test_a_pilot_keeps_a_limit_that_is_within_reach():
    case, mandate = mixed_case(), KINDS["cvar limits"]
    assert case.solve(mandate, pilot=True).objective == pytest.approx(case.solve(mandate).objective)


def test_a_pilot_breaks_a_soft_limit_by_little_more_than_it_must():
    case = mixed_case()
    mandate = {"trading": {"max_turnover": 0.05}, "averages": [{"of": "duration", "max": 1.0, "soft": True}]}
    (rule,) = (rule for rule in case.bind(mandate).rules() if rule.is_soft)
    least, eased = (rule.excess(case.solve(mandate, pilot=pilot).x)[0] for pilot in (False, True))
    assert 0 < least <= eased < 1.03 * least


def test_a_solve_that_passes_its_bound_on_work_says_how_to_wait(monkeypatch):
    case = mixed_case()
    least = case.solve({}).cvar
    monkeypatch.setattr("cvar_opt.mandate.solving.bounded._SOLVING_WORK", 1e-6)
    with pytest.raises(co.LimitError, match=r"no optimum in .* an ordinary job .* Give \S*time.limit"):
        case.solve({})
    with within_seconds(600):
        assert case.solve({}).cvar == least


def test_an_explanation_that_passes_its_bound_on_work_says_so(monkeypatch):
    mandate = {"cvar_limits": [{"alpha": 0.9, "max": 1e6}]}
    with pytest.raises(MandateConflictError) as whole:
        mixed_case().solve(mandate)
    monkeypatch.setattr("cvar_opt.mandate.conflicts._EXPLAINING_WORK", 0)
    with pytest.raises(MandateConflictError, match="A bound on work ended the search") as cut:
        mixed_case().solve(mandate)
    assert "bound on work" not in str(whole.value)
    assert {limit.key for limit in cut.value.limits} >= {limit.key for limit in whole.value.limits}
