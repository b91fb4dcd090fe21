"""Prices against finite differences, and conflicts against the values that they offer."""

import json
import pickle

import numpy as np
import pytest
from mandate.books import Case, mixed_case, plain_case, with_key
from mandate.test_against_cvxpy import KINDS, mixture

import cvar_opt as co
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
    bound = case.bind(mandate)
    solution = bound.solve(case.samples)
    limits = [limit for limit in bound.limits(solution, case.samples) if limit.key == key]
    small = 1e-3
    relaxed = case.solve(with_key(mandate, key, value + direction * small * limits[0].step))
    gained = abs(relaxed.objective - solution.objective) / small
    assert gained > 0
    assert sum(limit.worth for limit in limits) == pytest.approx(gained, rel=2e-3)
    assert all(limit.value == pytest.approx(limit.limit, rel=1e-6) for limit in limits)
    json.dumps([limit.to_dict() for limit in limits], allow_nan=False)


@pytest.mark.parametrize("other", [{}, {"budget": 95e6}, {"objective": "max-return"}], ids=str)
@pytest.mark.parametrize(("kind", "key", "value", "direction"), PRICED)
def test_worth_is_the_finite_difference(kind, key, value, direction, other):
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
def test_the_nearest_value_works_and_a_nearer_one_does_not(mandate, key, tighter):
    case = mixed_case()
    error = conflict_of(case, mandate)
    assert_nearest_values_work(case, mandate, error)
    (nearest,) = (limit.nearest for limit in error.limits if limit.key == key)
    with pytest.raises(co.InfeasibleError):
        case.solve(with_key(mandate, key, nearest + tighter * 2e-3 * abs(nearest)))


@pytest.mark.parametrize("seed", range(15))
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
