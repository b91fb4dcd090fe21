"""The benchmarks of Dunkel and Weber (2007), whose exact values come from quadrature and convolution."""

import numpy as np
import pytest
from models.small_cases import grid, normal_nodes, small_case
from scipy import stats

import cvar_opt as co
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.measures.tail import tail
from cvar_opt.models.base import Law
from cvar_opt.reproduce import dunkel_weber
from cvar_opt.reproduce.dunkel_weber import mixed_poisson, normal_copula
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.papers.dunkel_weber import DunkelWeber

SEED, ONES, LEVELS, LOSSES = np.random.SeedSequence(0), np.ones(10), (16.5, 27.5, 38.5), np.arange(128.0)
COPULA = {"square": (0.1268072, 2.070170e-3, 1.059278e-5), "tail": (1.495528e-2, 3.055279e-4, 3.229679e-6)}
POISSON = {"square": (1.353466, 9.758859e-2, 5.436436e-3), "tail": (6.691193e-2, 5.969599e-3, 3.893844e-4)}


def loss_law(model):
    """P(L = 0), P(L = 1), … from the model's conditional chances, by Fourier inversion."""
    factors, weights = grid(*[normal_nodes(16)] * 3)
    chances = model.chances(np.column_stack(factors))[:, 0, :, None]
    steps = np.exp(-2j * np.pi * np.outer(np.arange(1, 11), np.arange(65)) / 128) - 1
    transforms = np.exp(chances * steps) if model.law is Law.POISSON else 1 + chances * steps
    return np.fft.irfft(weights @ transforms.prod(axis=1)).clip(0)


def half_square(losses, level):
    return np.maximum(losses - level, 0) ** 2 / 2


@pytest.mark.parametrize(
    ("build", "expected", "var_and_cvar"),
    [(normal_copula, COPULA, (18, 20.56494)), (mixed_poisson, POISSON, (25, 29.48333))],
)
def test_the_laws_give_the_exact_values(build, expected, var_and_cvar):
    law = loss_law(build())
    assert [law @ half_square(LOSSES, level) for level in LEVELS] == pytest.approx(expected["square"], rel=1e-5)
    assert [law[level < LOSSES].sum() for level in LEVELS] == pytest.approx(expected["tail"], rel=1e-5)
    assert tuple(tail(LOSSES, law, 0.99)) == pytest.approx(var_and_cvar, rel=1e-5)


@pytest.mark.slow
def test_every_reference_figure():
    rows = [row for table in dunkel_weber.tables(full=False, seed=0) for row in table.rows]
    assert len(rows) == 77
    assert [row for row in rows if not row.passed] == []


def test_no_twist_toward_a_loss_below_the_mean():
    assert DunkelWeber().proposal(mixed_poisson(), Aim(ONES, 0.99, 5.0), SEED).theta == 0


def test_the_twist_is_unbiased_with_a_hedge_and_a_pilot_run():
    model, exact, _ = small_case("creditrisk-plus", hedged=True)
    holdings = model.portfolio.today * np.where(model.portfolio.is_hedge, 4, 1)
    drawn = draw_totals(DunkelWeber().proposal(model, Aim(holdings, 0.999), SEED), 20_000, SEED, holdings[None])
    expected = exact.probabilities @ (exact.losses @ holdings > 170)
    found = estimate_mean(drawn, drawn.losses[:, 0] > 170)
    assert abs(found.value - expected) < 4 * found.stderr < 0.1 * expected


def test_untwisted_sectors_are_reported_as_standard_normal_factors():
    proposal = DunkelWeber().proposal(mixed_poisson(), Aim(ONES, 0.99, 0.0), SEED)
    factors = np.vstack([draws.factors for draws in proposal.draw(3000, np.random.default_rng(0))])
    assert stats.kstest(factors.ravel(), "norm").pvalue > 1e-3


def test_the_twist_refuses_a_copula():
    with pytest.raises(co.InputError, match="CreditRisk"):
        DunkelWeber().proposal(normal_copula(), Aim(ONES, 0.99), SEED)
