"""Shortfall risk under each model, against its exact law."""

import numpy as np
import pandas as pd
import pytest
from analytic.reference import of_scenarios, one_factor
from models.small_cases import NAMES, small_case
from scipy import special

import cvar_opt as co
from cvar_opt.analytic.methods import exact_shortfall
from cvar_opt.measures.estimates import estimate_shortfall
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall
from cvar_opt.reproduce.dunkel_weber import mixed_poisson
from cvar_opt.sampling.base import SamplingGoal, child_seed
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.shortfall.figure import model_shortfall

SEED = np.random.SeedSequence(0)
POLYNOMIAL, EXPONENTIAL = PolynomialShortfall(level=0.5), ExponentialShortfall(level=0.05, beta=0.012)


def figure(model, measure, sampler=None, samples=4000):
    return model_shortfall(model, model.portfolio.today, measure, sampler or co.Adaptive(), samples, SEED)


def for_an_optimizer(model, measure):
    """The proposal after one pilot, if today's book is both the broad one and the optimum."""
    today = model.portfolio.today
    goal = SamplingGoal(levels=[0.999], shortfall=measure, broad=today, benchmark=0 * today, needs_mild_scenarios=None)
    aiming = co.Adaptive().aiming(model, goal, 8000, SEED)
    next(aiming.pilots())
    aiming.aim_at([today])
    return aiming.proposal()


@pytest.mark.parametrize(
    "name", ["gaussian", *(pytest.param(n, marks=pytest.mark.slow) for n in NAMES if n != "gaussian")]
)
def test_every_model(name):
    model, exact, _ = small_case(name, hedged=True)
    today = model.portfolio.today
    other = today * np.resize([0.5, 1.5, 1], len(today))
    for measure in POLYNOMIAL, EXPONENTIAL:
        expected = [measure.risk(exact.losses @ holdings, exact.probabilities) for holdings in (today, other)]
        own, notes = figure(model, measure)
        assert abs(own.value - expected[0]) < 4 * (own.stderr or 0) + 1e-4 * own.value < 0.03 * own.value
        assert not notes.warnings
        aimed = draw_scenarios(for_an_optimizer(model, measure), 8000, child_seed(SEED, 1))
        assert aimed.likelihood_ratios.max() <= 20 + 1e-9
        for holdings, value in zip((today, other), expected, strict=True):
            found = estimate_shortfall(aimed, aimed.matrix.times(holdings), measure)
            assert abs(found.value - value) < 4 * found.stderr < 0.05 * value


def test_closed_forms():
    sizes, pds = np.array([3.0, 8, 20]), np.array([0.1, 0.02, 0.001])
    found, _ = figure(one_factor(sizes, pds, 0.0), ExponentialShortfall(level=0.05, beta=0.5))
    assert found.value == pytest.approx(2 * np.log(np.prod(1 - pds + pds * np.exp(sizes / 2)) / 0.05))
    assert (found.method, found.stderr) == ("closed-form", None)
    model, exact, _ = small_case("creditrisk-plus", hedged=True)
    expected = of_scenarios(exact, model.portfolio.today).exponential_shortfall(0.004, 0.1)
    assert figure(model, ExponentialShortfall(level=0.1, beta=0.004))[0].value == pytest.approx(expected)


@pytest.mark.parametrize("beta", [0.02, 0.033, 0.04, 2.0])
def test_the_exponential_measure_of_a_large_book_moves_far_out_in_the_factor(beta):
    model, measure = one_factor(np.ones(1000), 0.003, 0.45), ExponentialShortfall(level=0.05, beta=beta)
    nodes = np.arange(-10, 40, 0.01)
    chances = special.ndtr((special.ndtri(0.003) + 0.45 * nodes) / np.sqrt(1 - 0.45**2))
    terms = 1000 * np.log1p(chances * np.expm1(beta)) - nodes**2 / 2
    expected = (special.logsumexp(terms) + np.log(0.01 / np.sqrt(2 * np.pi) / 0.05)) / beta
    assert exact_shortfall(model, np.ones(1000), measure)[0] == pytest.approx(expected)
    found, _ = figure(model, measure, samples=2000)
    assert abs(found.value - expected) < 4 * found.stderr
    # At a large beta the tilted factor's law is narrow. This is what the best unit normal is worth against it.
    proposal = np.logaddexp(np.log(0.9) - (nodes - nodes[terms.argmax()]) ** 2 / 2, np.log(0.1) - nodes**2 / 2)
    share = 0.01 / np.sqrt(2 * np.pi) / np.exp(2 * special.log_softmax(terms) - proposal).sum()
    assert found.effective_scenarios > (0.9 * share * 2000 if beta > 1 else 800)


@pytest.mark.parametrize(
    ("gamma", "level"), [pytest.param(2, 1e-9, marks=pytest.mark.slow), (2, 1e6), (8, 100), (1.1, 0.001)]
)
def test_pilots_find_the_polynomial_measure_wherever_it_lies(gamma, level):
    model, measure = one_factor(np.arange(1, 31), 0.02, 0.45), PolynomialShortfall(level=level, gamma=gamma)
    found, notes = figure(model, measure)
    assert abs(found.value - exact_shortfall(model, np.ones(30), measure)[0]) < 4 * found.stderr
    assert not notes.warnings


def test_crude_sampling_warns_where_it_cannot_see_the_measure():
    _, notes = figure(one_factor(np.arange(1, 11), 0.05, 0.17), ExponentialShortfall(level=0.05, beta=1), co.Crude())
    assert "probably too low" in notes.warnings[0]


def test_an_infinite_measure_is_refused_with_the_limit():
    measure = ExponentialShortfall(level=0.05, beta=1)
    with pytest.raises(co.InputError, match=r"infinite .* from 0\.35144 on"):
        figure(mixed_poisson(), measure)
    with pytest.raises(co.InputError, match="infinite"):
        for_an_optimizer(mixed_poisson(), measure)


def test_random_recovery_under_creditrisk_plus_may_be_infinite():
    table = {"id": ["a", "b"], "exposure": [10.0, 8], "pd": 0.05, "lgd": 0.4, "lgd_sd": 0.3}
    model = co.CreditRiskPlus(co.Portfolio(pd.DataFrame(table)), sector_variances={"all": 1})
    assert not figure(model, ExponentialShortfall(level=1, beta=0.1))[1].warnings
    with pytest.raises(co.InputError, match="may be infinite"):
        figure(model, ExponentialShortfall(level=1, beta=0.4))


def test_a_beta_in_the_wrong_unit_is_refused():
    with pytest.raises(co.InputError, match="as 5e-07"):
        figure(one_factor([1e6, 2e6], 0.01, 0.4), ExponentialShortfall(level=0.05, beta=1))
