"""Soft limits whose breach is held up by a limit on CVaR, which leaves the objective only ties to choose from."""

import numpy as np
import pytest
from mandate.books import ALPHA, mixed_case
from mandate.reference import optimum

import cvar_opt as co
from cvar_opt.common.deadline import within_seconds


@pytest.fixture
def as_if_hard_to_solve(monkeypatch):
    monkeypatch.setattr("cvar_opt.mandate.solving.soft.usual_work", lambda _: 0.0)


def torn(case, objective="max-return", **more):
    """A mandate that wants more of one sector than its limit on CVaR allows."""
    return {
        "objective": objective,
        "min_return": "none",
        "positions": {"frozen": ["H0", "H1"]},
        "groups": [{"where": {"sector": ["Energy"]}, "min_weight": 0.95, "soft": True}],
        "cvar_limits": [{"alpha": ALPHA, "max": 0.5 * case.todays_cvar(ALPHA)}],
    } | more


def with_twins(case):
    """B10 loses in proportion to B03, its issuer's other bond, and so on for every issuer. They earn differently."""
    losses = case.scenarios.losses.copy()
    sizes = case.book.reference_exposure
    losses[:, 7:14] = losses[:, :7] * sizes[7:14] / sizes[:7]
    return case._replace(scenarios=co.ScenarioSet(losses, likelihood_ratios=case.scenarios.likelihood_ratios))


@pytest.mark.usefixtures("as_if_hard_to_solve")
@pytest.mark.parametrize("objective", ["max-return", "min-cvar", "min-cost", "max-return-on-cvar"])
def test_the_only_holdings_of_least_breach_are_the_optimum(objective):
    case = mixed_case()
    mandate = torn(case, objective, trading={"cost": "fee", "max_turnover": 2.0})
    found = case.solve(mandate)
    assert found.objective == pytest.approx(optimum(case, mandate), rel=1e-6)
    assert found.gap <= 1e-7
    assert np.isnan(found.terms[-1].multiplier)


@pytest.mark.usefixtures("as_if_hard_to_solve")
def test_ties_that_take_too_long_to_break_leave_no_claim_of_an_optimum():
    case = with_twins(mixed_case())
    mandate = torn(case)
    bound = case.bind(mandate)
    hurried = case.solve(mandate)
    with within_seconds(600):
        patient = case.solve(mandate)
    assert patient.objective == pytest.approx(optimum(case, mandate), rel=1e-6)
    assert hurried.stopped_early
    assert hurried.gap == np.inf
    assert bound.check(hurried.x, case.samples) == []
    (rule,) = (rule for rule in bound.rules() if rule.is_soft)
    assert rule.excess(hurried.x) == pytest.approx(rule.excess(patient.x))


def test_a_list_is_set_against_the_optimum_of_least_breach_without_rules():
    case = mixed_case()
    found = case.solve(torn(case, trading={"min_trade": 3e6}))
    assert found.without_rules.objective == pytest.approx(optimum(case, torn(case)), rel=1e-6)


@pytest.mark.parametrize("money", [1.0, 1e6, 1e9])
def test_the_limit_on_cvar_is_said_to_hold_up_the_breach_in_any_unit_of_money(money):
    case = mixed_case(money=money)
    limits = case.bind(torn(case)).limits(case.solve(torn(case)), case.samples)
    (of_risk,) = (limit for limit in limits if limit.key.startswith("cvar_limits"))
    assert of_risk.sentence.endswith("would lessen the breach of the soft limits.")
