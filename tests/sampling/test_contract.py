"""What every sampler owes every model. The books hold a hedge, cash and two bonds of one obligor."""

import pickle
from functools import cache

import numpy as np
import pytest
from models.small_cases import NAMES, small_case
from scipy.special import ndtr, stdtrit

import cvar_opt as co
from benchmarks.model_accuracy import excess_cvar
from cvar_opt.compute.threads import use_threads
from cvar_opt.measures.estimates import batch_sizes, estimate_mean
from cvar_opt.models.base import Law
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.names import SAMPLERS

ALPHA = 0.99
# Samplers that differ only in what the optimizer does with their scenarios are checked once.
DISTINCT = {SAMPLERS[name].proposal: name for name in reversed(SAMPLERS)}.values()
every_pair = pytest.mark.parametrize(("name", "sampler"), [(name, sampler) for name in NAMES for sampler in DISTINCT])


@cache
def proposal(name, sampler, alpha=ALPHA):
    model = small_case(name, hedged=True).model
    return SAMPLERS[sampler]().proposal(model, Aim(model.portfolio.today, alpha), np.random.SeedSequence(0))


def assert_means(scenarios, values, exact, most_stderr):
    """Each column's mean is within what Student's t makes of four standard errors, and those are small."""
    found, stderr = np.array([estimate_mean(scenarios, column) for column in values.T]).T
    reach = stdtrit(len(batch_sizes(scenarios)) - 1, ndtr(4))
    assert np.all(np.abs(found - exact) <= reach * stderr + 1e-12)
    assert np.all(stderr <= most_stderr)


def dense(scenarios):
    return scenarios.losses if isinstance(scenarios.losses, np.ndarray) else scenarios.losses.toarray()


@every_pair
def test_the_tail_and_each_positions_part_in_it_are_unbiased(name, sampler):
    model, exact, _ = small_case(name, hedged=True)
    today = model.portfolio.today
    var = co.value_at_risk(exact.losses @ today, exact.probabilities, ALPHA)

    def figures(losses):
        # A ramp in place of a step, since the exact laws with continuous losses are cut into cells.
        beyond = np.clip((losses @ today / var - 0.9) / 0.3, 0, 1)
        return np.column_stack([beyond * var, np.maximum(losses @ today - var, 0), losses * beyond[:, None]])

    drawn = draw_scenarios(
        proposal(name, sampler), 100_000 if sampler == "crude" else 12_000, np.random.SeedSequence(1)
    )
    truth = exact.probabilities @ figures(exact.losses)
    assert_means(drawn, figures(dense(drawn)), truth, truth[0] * (0.03 if sampler == "adaptive" else 0.05))


@every_pair
def test_marginal_pds_are_as_given(name, sampler):
    model, _, pds = small_case(name, hedged=True)
    # Aimed at a mild level, since most defaults happen in scenarios that a sampler for the far tail leaves out.
    chosen, rng, size = proposal(name, sampler, 0.8), np.random.default_rng(2), 600
    _, outcomes, log_ratios = zip(*(chunk for _ in range(40) for chunk in chosen.draw(size, rng)), strict=True)
    outcomes = np.vstack(outcomes)
    defaults = outcomes == 3 if model.law is Law.CATEGORICAL else outcomes
    ratios = np.exp(np.concatenate(log_ratios))
    drawn = co.ScenarioSet(defaults, likelihood_ratios=ratios, batches=np.arange(len(ratios)) // size)
    assert_means(drawn, drawn.losses, pds, 0.02 * np.sqrt(pds))


@every_pair
def test_a_seed_repeats_on_any_number_of_threads_and_after_pickling(name, sampler):
    def drawn(chosen, seed, threads):
        with use_threads(threads):
            scenarios = draw_scenarios(chosen, 800 if sampler == "adaptive" else 9000, np.random.SeedSequence(seed))
        return np.column_stack([dense(scenarios), scenarios.likelihood_ratios])

    chosen = proposal(name, sampler)
    first = drawn(chosen, 3, 1)
    np.testing.assert_array_equal(drawn(pickle.loads(pickle.dumps(chosen)), 3, 3), first)
    assert not np.array_equal(drawn(chosen, 4, 1), first)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_threads_change_no_pilot(sampler):
    one, three = (co.simulate(small_case("t").model, 2000, sampler=sampler, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.likelihood_ratios, three.likelihood_ratios)
    np.testing.assert_array_equal(dense(one), dense(three))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_adaptive_lands_near_the_true_optimum(name):
    found = co.optimize(small_case(name).model, samples=20_000, resamples=0, threads=1)
    assert -1e-6 < excess_cvar(small_case(name), [found.x])[0] < 0.003
