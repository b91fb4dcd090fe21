"""Answers on imported scenarios, judged by the exact distribution of independent bonds."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from benchmarks import imported

ALPHA = 0.99
EVEN = [100.0] * 10
UNEVEN = [400.0, 200.0] + [50.0] * 8
OUTCOMES = np.array(list(product([0.0, 1.0], repeat=10)))


def book(exposures, chances=0.02, **columns):
    table = {"id": [f"B{number}" for number in range(len(exposures))], "exposure": exposures, "pd": chances, "lgd": 1.0}
    return co.Portfolio(pd.DataFrame(table | columns))


def true_cvar(held, x):
    chances = held.numbers("pd")
    probabilities = np.where(OUTCOMES, chances, 1 - chances).prod(axis=1)
    return co.conditional_value_at_risk(OUTCOMES @ (x * held.reference_exposure), probabilities, ALPHA)


def drawn(held, count, seed=0, tilted=None, **more):
    """Plain scenarios, or ones in which the bonds default with the chances `tilted`."""
    chances = held.numbers("pd")
    tilted = chances if tilted is None else np.asarray(tilted)
    defaults = np.random.default_rng(seed).random((count, len(held))) < tilted
    ratios = np.where(defaults, chances / tilted, (1 - chances) / (1 - tilted)).prod(axis=1)
    return co.ScenarioSet(defaults * held.reference_exposure, likelihood_ratios=ratios, ids=held.ids, **more)


def optimum(held, scenarios, **mandate):
    return co.optimize(scenarios, portfolio=held, mandate=mandate, alpha=ALPHA, resamples=0)


@pytest.mark.slow
def test_a_book_that_is_the_best_already_is_left_alone_where_the_plain_optimum_harms_it():
    held = book(EVEN)
    default, plain = [], []
    for seed in range(8):
        scenarios = drawn(held, 1500, seed)
        default.append(true_cvar(held, optimum(held, scenarios).x))
        plain.append(true_cvar(held, optimum(held, scenarios, trust_scenarios=True).x))
    today = true_cvar(held, held.today)
    assert max(default) <= 1.02 * today < max(plain)


@pytest.mark.parametrize("seed", range(3))
def test_a_real_gain_is_taken_and_quoted_truly(seed):
    held = book(UNEVEN)
    result = optimum(held, drawn(held, 20_000, seed))
    today, best = true_cvar(held, held.today), true_cvar(held, 100 / held.exposure)
    assert today - true_cvar(held, result.x) > 0.9 * (today - best)
    assert result.validation.cvar == pytest.approx(true_cvar(held, result.x), rel=0.12)


def test_with_under_ten_scenarios_in_the_tail_there_are_no_orders_and_the_run_says_how_many_it_needs():
    held = book(UNEVEN)
    result = optimum(held, drawn(held, 900))
    assert result.orders.empty
    assert (result.reach.limit, result.reach.enough_scenarios) == (0, 10_000)
    assert result.validation.cvar == result.current.cvar


@pytest.mark.parametrize("job", [co.optimize, co.frontier])
@pytest.mark.parametrize("is_trusted", [False, True])
def test_a_tail_of_less_than_one_scenario_is_refused(job, is_trusted):
    held = book(UNEVEN, spread=0.03)
    with pytest.raises(co.InputError, match=r"only 0\.5 of one scenario"):
        job(drawn(held, 50), portfolio=held, mandate={"trust_scenarios": is_trusted}, alpha=ALPHA)


def test_trusted_scenarios_give_the_plain_linear_program():
    held = book(UNEVEN)
    scenarios = drawn(held, 900)
    limits = [co.Bounds(0, np.inf), co.Linear(held.exposure, 1000, 1000)]
    plain = co.solve(co.Problem(scenarios, co.MinCVaR(ALPHA), limits), method="cvxpy")
    result = optimum(held, scenarios, trust_scenarios=True)
    assert result.optimal.cvar == pytest.approx(plain.objective, rel=1e-6)
    assert result.reach is None


SMALL = [600.0, 320.0] + [10.0] * 8
AIMED = [0.3, 0.3] + [0.02] * 8


def test_weighted_scenarios_reach_no_further_than_one_unless_caps_or_their_purpose_say_so():
    held = book(SMALL)
    scenarios = drawn(held, 20_000, tilted=AIMED)
    result = optimum(held, scenarios)
    assert (result.reach.limit, result.x.max()) == (1, pytest.approx(2))
    (row,) = [limit for limit in result.limits if limit.key == "reach"]
    assert (row.limit, row.before, row.after, row.is_binding) == (1, 0, pytest.approx(1), True)
    assert optimum(held, scenarios, positions={"max_multiple": 4}).x.max() == pytest.approx(4)
    assert optimum(held, drawn(held, 20_000, tilted=AIMED, is_for_optimizer=True)).x.max() > 4


def test_a_bond_whose_losses_the_file_does_not_measure_is_not_bought():
    held = book(SMALL)
    scenarios = drawn(held, 20_000, tilted=[*AIMED[:-1], 1e-4])
    result = optimum(held, scenarios)
    assert list(result.doubted) == ["B9"]
    assert result.x[9] <= 1 < result.x[8]
    assert optimum(held, scenarios, positions={"buy_doubted": True}).doubted == {}


def test_an_omitted_candidate_is_never_riskless():
    held = book([*UNEVEN[:-1], 0.0], index=0.1)
    losses = drawn(held, 5000).losses * (np.arange(10) < 9)
    scenarios = co.ScenarioSet(losses, ids=held.ids, omitted=["B9"])
    for mandate in ({}, {"trust_scenarios": True}, {"positions": {"buy_doubted": True}}):
        assert optimum(held, scenarios, **mandate).x[9] == 0
    with pytest.raises(co.InputError, match=r"B9.*riskless"):
        co.risk(scenarios, portfolio=held, trades={"B9": 50, "B0": -50}, alpha=ALPHA)
    with pytest.raises(co.InputError, match=r"benchmark.*B9.*riskless"):
        optimum(held, scenarios, risk_relative_to="index")


def test_only_reaches_that_mend_todays_breach_count():
    held = book(UNEVEN)
    for count in (900, 5000):
        result = optimum(held, drawn(held, count), positions={"max_weight": 0.22})
        assert result.reach.limit >= 0.5
        assert all(limit.is_met for limit in result.limits)
    soft = optimum(held, drawn(held, 900), groups=[{"by": "id", "max_weight": 0.22, "soft": True}])
    assert soft.reach.limit == 0.5
    assert optimum(held, drawn(held, 900), positions={"max_holdings": 9}).optimal.names_held <= 9


def test_a_mandate_that_no_reach_can_meet_is_explained():
    held = book(SMALL)
    with pytest.raises(co.InfeasibleError, match="trust_scenarios"):
        optimum(held, drawn(held, 5000, tilted=AIMED), groups=[{"where": {"id": ["B5"]}, "min_weight": 0.05}])
    with pytest.raises(co.InfeasibleError, match=r"positions\.max_weight = 0\.1 "):
        optimum(held, drawn(held, 5000), positions={"max_weight": 0.05})


def test_a_flow_that_thin_scenarios_cannot_place_goes_pro_rata():
    held = book(UNEVEN)
    assert optimum(held, drawn(held, 900), cash_flow=-300).x == pytest.approx(np.full(10, 0.7))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_limit_on_cvar_holds_on_held_out_scenarios(seed):
    chances = np.linspace(0.005, 0.05, 10)
    held = book(EVEN, chances, spread=3 * chances)
    mandate = {"objective": "max-return", "cvar_limits": [{"alpha": ALPHA, "max": 280}]}
    result = optimum(held, drawn(held, 4000, seed), **mandate)
    (limit,) = result.cvar_limits
    assert limit.max == 280
    assert limit.cvar <= 280 + limit.cvar_stderr
    assert true_cvar(held, result.x) <= 280 + 3 * limit.cvar_stderr
    assert result.optimal.expected_return > result.current.expected_return


def test_a_limit_that_holds_only_in_the_sample_is_refused():
    held = book(EVEN, spread=0.05)
    scenarios = drawn(held, 500)
    least = optimum(held, scenarios, trust_scenarios=True)
    assert least.validation.cvar > 1.15 * least.optimal.cvar
    with pytest.raises(co.InfeasibleError, match="held-out"):
        optimum(held, scenarios, cvar_limits=[{"alpha": ALPHA, "max": 1.01 * least.optimal.cvar}])


@pytest.mark.parametrize(
    "mandate",
    [
        {"objective": "max-return"},
        {"objective": "max-return-on-cvar"},
        {"objective": "min-shortfall", "shortfall": {"kind": "polynomial", "level": 50}},
        {"objective": "min-worst-cvar"},
        {"risk_relative_to": "index"},
        {"trading": {"lot": 10, "max_trades": 5}},
    ],
    ids=["return", "ratio", "shortfall", "worst", "benchmark", "lots"],
)
@pytest.mark.slow
def test_every_kind_of_mandate_gains_on_a_rich_file_and_stays_on_a_thin_one(mandate):
    held = book(UNEVEN, spread=[0.03] * 2 + [0.04] * 8, index=0.1)
    found = {}
    for count in (300, 10_000):
        stresses = [{"name": "again", "scenarios": drawn(held, count, 1)}]
        scenarios = drawn(held, count)
        found[count] = co.optimize(scenarios, portfolio=held, mandate=mandate, stresses=stresses, alpha=ALPHA)
    assert found[300].orders.empty
    assert found[10_000].x[0] < 1
    assert true_cvar(held, found[10_000].x) <= true_cvar(held, held.today)


@pytest.mark.slow
def test_the_frontier_goes_as_far_as_optimize_does():
    held = book(SMALL, spread=np.linspace(0.03, 0.06, 10))
    curve = co.frontier(drawn(held, 10_000, tilted=AIMED), portfolio=held, points=4, alpha=ALPHA)
    multiples = curve.exposures.filter(like="point_").div(held.exposure, axis=0)
    assert np.all(np.abs(multiples - 1).max() <= np.array(curve.reaches) + 1e-9)
    assert max(curve.reaches) == 1
    assert true_cvar(held, multiples["point_1"].to_numpy()) < true_cvar(held, held.today)
    thin = co.frontier(drawn(held, 500), portfolio=held, points=3, alpha=ALPHA)
    assert thin.reaches == (0, 0, 0)


@pytest.mark.slow
def test_the_answer_is_the_same_on_any_number_of_threads():
    held = book(UNEVEN)
    one, two = (co.optimize(drawn(held, 5000), portfolio=held, alpha=ALPHA, threads=count) for count in (1, 2))
    assert np.array_equal(one.x, two.x)
    assert one.validation == two.validation


@pytest.mark.parametrize("small", [50.0, 1000.0])
def test_names_that_the_file_misses_do_not_pass_for_the_usual_ones_by_their_number_or_their_money(small):
    held = book([1000.0] * 3 + [small] * 7)
    defaults = np.random.default_rng(0).random((20_000, 10)) < [0.02] * 3 + [0.002] * 7
    # The ordinary years, which have most of the probability, were not drawn.
    ratios = np.resize([0.2, 0.4], 20_000)
    result = optimum(held, co.ScenarioSet(defaults * held.exposure, likelihood_ratios=ratios, ids=held.ids))
    assert set(result.doubted) == set(held.ids[3:])
    assert np.all(result.x[3:] <= 1 + 1e-9)


def test_small_sectors_are_bought_where_the_file_shows_most_of_the_expected_loss():
    _, model, scenarios = imported.case(123)
    result = co.optimize(scenarios, portfolio=model.portfolio, resamples=0)
    assert not any("far less" in reason for reason in result.doubted.values())
    assert result.validation.cvar == pytest.approx(imported.true_cvar(model, result.x), rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [169, 239])
def test_a_tail_that_leaves_what_the_file_was_aimed_at_is_not_vouched_for(seed):
    _, model, scenarios = imported.case(seed)
    result = co.optimize(scenarios, portfolio=model.portfolio, resamples=0)
    assert not result.orders.empty
    assert result.validation.effective_tail_scenarios >= 10
    assert result.validation.cvar == pytest.approx(imported.true_cvar(model, result.x), rel=0.12)
