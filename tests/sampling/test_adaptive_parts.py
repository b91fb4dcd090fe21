"""The pieces of the adaptive sampler, each against a law that is listed in full."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import cvar_opt as co
from benchmarks.small_books import small_book
from cvar_opt.compute.threads import use_threads
from cvar_opt.models.base import Law
from cvar_opt.sampling.adaptive.balanced import draw_balanced
from cvar_opt.sampling.adaptive.fitting import fitted_mixture, thinned
from cvar_opt.sampling.adaptive.focus import Focus
from cvar_opt.sampling.adaptive.guided import fresh_strata, guide
from cvar_opt.sampling.adaptive.mixture import DEFENSIVE_SHARE
from cvar_opt.sampling.adaptive.sobol import MOST_DIMENSIONS, sobol_points
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.factor_proposals import FactorMixture, ShiftedNormal, Tabulated
from cvar_opt.sampling.generate import draw_scenarios

ROWS, RUNS = 6, 4000


def assert_follows(codes, law):
    counts, is_common = np.bincount(codes, minlength=len(law)), law * len(codes) > 5
    expected = np.r_[law[is_common], max(1 - law[is_common].sum(), 1e-12)] * len(codes)
    assert stats.chisquare(np.r_[counts[is_common], counts[~is_common].sum()], expected).pvalue > 1e-4


@pytest.mark.parametrize("law", Law)
def test_every_row_of_a_balanced_batch_has_the_joint_twisted_law(law):
    rng, planes, theta = np.random.default_rng(0), 3 if law is Law.CATEGORICAL else 1, np.full(ROWS, 0.4)
    chances, losses = rng.uniform(0.05, 0.9, (ROWS, planes, 2)), rng.uniform(-1, 2, (1, planes, 2))
    runs = np.array([draw_balanced(law, chances, losses, theta, rng, np.zeros((planes, 2))) for _ in range(RUNS)])
    for row, chance in enumerate(chances):
        raised = chance * np.exp(0.4 * losses[0])
        masses = {
            Law.BERNOULLI: np.vstack([1 - chance, raised]),
            Law.POISSON: stats.poisson.pmf(np.arange(20)[:, None], raised[0]),
            Law.CATEGORICAL: raised,
        }[law]
        assert_follows(runs[:, row] @ [len(masses), 1], np.outer(*(masses / masses.sum(axis=0)).T).ravel())


def test_balanced_defaults_stay_within_one_of_their_expected_count():
    rng = np.random.default_rng(1)
    chances = rng.uniform(0, 1, (2000, 1, 5)) ** [1, 2, 5, 20, 0]
    outcomes = draw_balanced(Law.BERNOULLI, chances, np.ones((1, 1, 5)), np.zeros(2000), rng, np.zeros((1, 5)))
    assert np.abs(np.cumsum(outcomes - chances[:, 0], axis=0)).max() < 1


@pytest.mark.parametrize("states", [2, 3])
def test_every_guided_row_follows_the_density_that_its_ratio_uses(states):
    rng, focus = np.random.default_rng(2), Focus(level=3.0, excess=1.0, edge=2.5, softness=0.7)
    chances = np.ascontiguousarray(rng.dirichlet(np.ones(states), (ROWS, 4)).transpose(0, 2, 1))
    losses, rest = rng.uniform(-0.5, 2, (1, states, 4)), rng.uniform(0, 1, ROWS)
    runs = np.zeros((RUNS, ROWS, 4), np.int16)
    for outcomes in runs:
        guide(chances, losses, rest, focus, outcomes, (rng.random(ROWS), rng, fresh_strata(states, 4)))
    patterns = np.array(list(product(range(states), repeat=4)), np.int16)
    for row in range(ROWS):
        alike = np.full(len(patterns), row)
        density = np.exp(guide(chances[alike], losses, rest[alike], focus, patterns))
        law = chances[row][patterns, np.arange(4)].prod(axis=1) * density
        assert law.sum() == pytest.approx(1, abs=1e-12)
        assert_follows(runs[:, row] @ states ** np.arange(4)[::-1], law)


@pytest.mark.parametrize(
    "proposal",
    [ShiftedNormal(np.ones(1), 2.5, 0.6), Tabulated(np.eye(1), [np.array([-1.0, 2, 4])], [np.array([-6.0, 0, -3])])],
)
def test_a_factor_proposals_quantiles_match_its_density(proposal):
    places = np.linspace(-3, 7, 200_001)
    reached = np.cumsum(np.exp(proposal.log_density(places[:, None])) * stats.norm.pdf(places)) * (
        places[1] - places[0]
    )
    levels = np.linspace(0.01, 0.99, 25)
    quantiles = proposal.sample(np.zeros((25, 1)), levels)[:, 0]
    np.testing.assert_allclose(np.interp(quantiles, places, reached), levels, atol=1e-4)


def test_any_two_coordinates_fill_boxes_as_those_of_scipys_sobol_points_do():
    def counts(points, bits):
        boxes = (points[:, :, None] * 2**bits).astype(int) + 2**bits * (points[:, None] * 2 ** (10 - bits)).astype(int)
        return np.count_nonzero(np.diff(np.sort(boxes, axis=0), axis=0), axis=0)

    ours = sobol_points(1024, MOST_DIMENSIONS, np.random.default_rng(0))
    theirs = stats.qmc.Sobol(MOST_DIMENSIONS, scramble=False).random(1024)
    for bits in (0, 3, 5):
        np.testing.assert_array_equal(counts(ours, bits), counts(theirs, bits))


def test_each_scrambled_point_is_uniform_over_the_cube():
    rng = np.random.default_rng(0)
    cells = (4 * np.array([sobol_points(5, 3, rng) for _ in range(1000)])).astype(int) @ [16, 4, 1]
    for point in cells.T:
        assert_follows(point, np.full(64, 1 / 64))


def test_a_widened_shift_has_the_density_of_its_normal_law():
    direction, points = np.array([0.6, 0, 0.8]), np.random.default_rng(0).normal(1, 2, (9, 3))
    law = stats.multivariate_normal(
        2 * direction, 1.5**2 * np.eye(3) + (0.7**2 - 1.5**2) * np.outer(direction, direction)
    )
    expected = law.logpdf(points) - stats.norm.logpdf(points).sum(axis=1)
    np.testing.assert_allclose(ShiftedNormal(direction, 2, 0.7, 1.5).log_density(points), expected)


def test_fitting_finds_the_part_of_the_tail_that_no_given_shift_covers():
    rng, axes = np.random.default_rng(3), np.eye(2)
    factors = rng.standard_normal((900, 2)) + 3 * axes[(np.arange(900) % 3 > 0) * 1]
    normals, shares = fitted_mixture(FactorMixture.of(ShiftedNormal(axes[0], 3.0)), *thinned(factors, np.ones(900)))
    assert shares.sum() == pytest.approx(1)
    assert 0.45 < shares[[normal.direction[1] > 0.7 for normal in normals]].sum() < 0.8


@pytest.mark.parametrize("kind", ["one factor", "candidates"])
def test_the_whole_mixture_gives_each_default_pattern_its_probability(kind):
    model, law = small_book(kind, 1, bonds=8)
    seed = np.random.SeedSequence(4)
    proposal = co.Adaptive().proposal(model, Aim(model.portfolio.today, 0.999), seed)
    proposal.least_batches = 100
    drawn = draw_scenarios(proposal, 50_000, seed)
    sums = np.zeros((100, 256))
    np.add.at(sums, (drawn.batches, (drawn.losses > 0) @ 2 ** np.arange(8)[::-1]), 100 * drawn.probabilities)
    is_common = np.mean(sums > 0, axis=0) > 0.9
    misses = (sums.mean(axis=0) - law.probabilities)[is_common] / stats.sem(sums[:, is_common])
    assert len(misses) > 10
    assert np.abs(misses).max() < 4.5
    assert stats.chi2.sf(misses @ misses, len(misses)) > 1e-4
    assert drawn.likelihood_ratios.max() <= 1 / DEFENSIVE_SHARE * (1 + 1e-12)


def test_a_pilots_factors_are_those_behind_its_scenarios():
    model, seed = small_book("concentrated", 1, bonds=8).model, np.random.SeedSequence(5)
    proposal, seen = co.Adaptive().proposal(model, Aim(model.portfolio.today, 0.999), seed), []
    factored_losses = model.factored_losses
    model.factored_losses = lambda factors, *rest: seen.append(factors) or factored_losses(factors, *rest)
    with use_threads(1):
        draw_scenarios(proposal, 500, seed)
    np.testing.assert_array_equal(proposal.factors(500, seed), np.vstack(seen))
