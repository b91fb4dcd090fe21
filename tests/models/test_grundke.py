"""Migration with rates under the samplers of Grundke (2009). `cvar-opt reproduce grundke` runs all of his tables."""

import numpy as np
import pytest
from models.creditmetrics import creditmetrics
from models.small_cases import small_case

import cvar_opt as co
from cvar_opt.measures.estimates import estimate_mean, estimate_tail_probability
from cvar_opt.reproduce import books, grundke
from cvar_opt.reproduce.grundke_figures import BONDS, CALLS
from cvar_opt.reproduce.grundke_runs import two_step_run
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_totals

SEED, ONES = np.random.SeedSequence(0), np.ones(500)


@pytest.mark.parametrize("rows", [grundke.price_rows, grundke.shift_rows])
def test_the_figures_that_need_no_simulation(rows):
    found = list(rows())
    assert found and [row for row in found if not row.passed] == []


@pytest.mark.parametrize(
    "sampler", [co.GlassermanLi(target=BONDS["Aa", 0.4].exact_var[0]), co.Adaptive()], ids=lambda s: s.name
)
def test_a_tail_with_two_maxima_is_found_whole(sampler):
    figures, model = BONDS["Aa", 0.4], books.grundke("Aa", correlation=0.4)
    found = co.risk(model, alpha=0.9998, sampler=sampler, samples=2000)
    assert abs(found.cvar - figures.exact_cvar[0]) < 4 * found.cvar_stderr < 0.08 * found.cvar


def test_the_guard_on_the_twist_keeps_a_quantile_of_calls_below_its_target():
    exact = CALLS["Aa", 0.1].exact_var[1]
    found = co.risk(books.grundke("Aa", calls=True), sampler=co.GlassermanLi(target=exact + 0.01), samples=2000)
    assert abs(found.var - exact) < np.ptp(found.var_interval) < 0.01


@pytest.mark.parametrize(
    "sampler", [co.GlassermanLi(unshifted=["market"]), co.GrundkeThreeStep()], ids=lambda s: s.name
)
def test_a_ratio_judged_from_the_two_step_sample_is_the_samplers_own(sampler):
    model = books.grundke("Baa", obligors=50)
    aim, count = Aim(model.portfolio.today, 0.95, 1.0), 10_000
    run, proposal = two_step_run(model, aim, count // 20, 20, SEED, widened=True), sampler.proposal(model, aim, SEED)
    judged = run.var_ratio(proposal.shifts, proposal.deviations)
    drawn = draw_totals(proposal, count, SEED, aim.holdings[None])
    beyond = estimate_tail_probability(drawn, drawn.losses[:, 0], run.var.value)
    assert np.sqrt(0.05 * 0.95 / count) / beyond.stderr == pytest.approx(judged.value, rel=0.15)
    assert judged.value > 1.5


@pytest.mark.parametrize("sign", [1, -1], ids=["long", "short"])
def test_three_step_sampling_is_unbiased_with_either_convexity(sign):
    model, exact, _ = small_case("rates")
    holdings = sign * model.portfolio.today
    drawn = draw_totals(co.GrundkeThreeStep().proposal(model, Aim(holdings, 0.95), SEED), 100_000, SEED, holdings[None])
    found = estimate_mean(drawn, np.maximum(drawn.losses[:, 0] - 20, 0))
    expected = exact.probabilities @ np.maximum(exact.losses @ holdings - 20, 0)
    assert abs(found.value - expected) < 4 * found.stderr < 0.1 * expected


def test_three_step_sampling_says_when_it_has_no_solution():
    with pytest.raises(co.InputError, match=r"never exceeds 1\.53"):
        co.GrundkeThreeStep().proposal(books.grundke("Aaa", calls=True), Aim(ONES, 0.99, 1.59), SEED)
    with pytest.raises(co.InputError, match="`rates`"):
        co.GrundkeThreeStep().proposal(creditmetrics(), Aim(np.ones(2), 0.99), SEED)
