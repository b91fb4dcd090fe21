import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvar_opt as co
from benchmarks.interval_coverage import CASES, exact_case
from cvar_opt.jobs.study.tilke import tilke_model
from cvar_opt.measures.estimates import estimate_mean, estimate_tail, heaviest_scenario
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_totals


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_intervals_cover_the_exact_figures(case):
    sampler, samples, alpha = CASES[case]
    model, var, cvar = exact_case(alpha)
    today, (pilot, *seeds) = model.portfolio.today, np.random.SeedSequence(0).spawn(81)
    proposal = sampler.proposal(model, Aim(today, alpha), pilot)
    runs = [draw_totals(proposal, samples, seed, today[None]) for seed in seeds]
    found = [estimate_tail(run, run.losses[:, 0], alpha) for run in runs]
    fewest = stats.binom.ppf(0.001, len(seeds), 0.95)
    assert sum(each.cvar_interval[0] <= cvar <= each.cvar_interval[1] for each in found) >= fewest
    assert sum(each.var_interval[0] - 1e-9 <= var <= each.var_interval[1] + 1e-9 for each in found) >= fewest
    assert 0.7 < np.std([(each.cvar - cvar) / each.cvar_stderr for each in found]) < 1.4


def test_copies_within_a_batch_do_not_shrink_the_error():
    values = np.random.default_rng(0).standard_normal(50)
    copies = co.ScenarioSet(np.repeat(values, 10)[:, None], batches=np.repeat(np.arange(50), 10))
    assert estimate_mean(copies, copies.losses[:, 0]) == pytest.approx((values.mean(), stats.sem(values)))


def test_a_tail_only_set_has_the_error_of_the_whole_sample():
    values = np.maximum(np.random.default_rng(1).standard_normal(1000) - 1, 0)
    tail = co.ScenarioSet(values[values > 0, None], total_scenarios=1000)
    assert estimate_mean(tail, tail.losses[:, 0]) == pytest.approx((values.mean(), stats.sem(values)))


def test_one_batch_gives_no_error_bar():
    drawn = co.ScenarioSet(np.arange(100.0)[:, None], batches=np.zeros(100))
    found = estimate_tail(drawn, drawn.losses[:, 0], 0.9)
    assert np.isnan([found.cvar_stderr, *found.var_interval]).all()


def test_errors_of_zero_on_tilkes_book_go_with_the_exact_answer():
    """The optimum is a corner of the exact problem, and VaR an atom: a good sample finds both to the last digit."""
    model = tilke_model()
    found = co.optimize(model)
    exact = np.select([model.pd == 0.01, model.pd == 0.05], [38 / 29, 19 / 29], 181 / 145)
    assert np.all(np.abs(found.x - exact) <= 4 * found.positions["new_exposure_stderr"] / 100 + 1e-7)
    low, high = found.validation.var_interval
    assert low - 1e-3 <= 767.586 <= high + 1e-3


def test_scenarios_that_the_optimizer_leaves_on_var_do_not_narrow_its_interval():
    losses = np.random.default_rng(0).standard_normal((4_000, 60))
    book = co.Portfolio(pd.DataFrame({"id": range(60), "exposure": 1.0}))
    result = co.optimize(co.ScenarioSet(losses, ids=book.ids), portfolio=book, alpha=0.97, resamples=0)
    # The sample quantile's standard error under the normal law of these holdings.
    stderr = np.linalg.norm(result.x) * np.sqrt(0.97 * 0.03 / 4_000) / 0.068042
    assert np.ptp(result.optimal.var_interval) == pytest.approx(2 * 1.96 * stderr, rel=0.5)


def test_a_tail_of_a_quarter_of_a_scenario_is_refused():
    scenarios = co.ScenarioSet(np.random.default_rng(0).standard_normal((250, 2)))
    with pytest.raises(co.InputError, match=r"only 0\.25 of one scenario.* lower `alpha`"):
        co.risk(scenarios, alpha=0.999)
    assert np.isnan(estimate_tail(scenarios, scenarios.losses.sum(axis=1), 0.999).cvar_stderr)


def test_a_hundred_scenarios_in_the_tail_are_enough():
    found = co.risk(co.ScenarioSet(np.random.default_rng(0).standard_normal((1000, 2))), alpha=0.9)
    assert found.effective_tail_scenarios == 100
    assert not found.warnings


@pytest.mark.parametrize(("ratio", "is_uneven"), [(0.01, False), (0.5, True)])
def test_one_heavy_scenario_undoes_the_error_bar(ratio, is_uneven):
    losses = np.r_[np.linspace(0, 20, 4000), 30.0]
    drawn = co.ScenarioSet(losses[:, None], likelihood_ratios=np.r_[np.full(4000, 0.01), ratio])
    added = heaviest_scenario(drawn, losses, found := estimate_tail(drawn, losses, 0.999), 0.999)
    assert added == pytest.approx(is_uneven * ratio / 4001 * (30 - found.var) / 0.001)
