"""The bond and call tables of Grundke (2009). Our factors are the paper's −Z and X."""

import numpy as np
import pytest
from models.small_cases import small_case
from scipy.special import ndtri

from cvar_opt.errors import InputError
from cvar_opt.estimates import estimate_mean, estimate_tail_probability
from cvar_opt.models.vasicek import Vasicek
from cvar_opt.reproduce import books
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.papers.grundke import GrundkeThreeStep

SEED, ONES, DRAWS = np.random.SeedSequence(0), np.ones(500), 10_000
SHORT_RATE = Vasicek(speed=0.4, mean=0.06, volatility=0.01, initial=0.06, risk_price=0.5)


def sample(proposal, count=DRAWS):
    drawn = draw_totals(proposal, count, SEED, proposal.model.portfolio.today[None])
    return drawn, drawn.losses[:, 0]


def test_prices():
    strike = np.exp(SHORT_RATE.log_price(0.06, 3) - SHORT_RATE.log_price(0.06, 2))
    assert strike == pytest.approx(0.93449751, rel=1e-8)
    assert (SHORT_RATE.deviation(1), np.exp(SHORT_RATE.log_price(0.06, 2))) == pytest.approx((0.00829662, 0.8801040))
    rates = 0.06 + SHORT_RATE.deviation(1) * np.array([0, 3.5])
    assert SHORT_RATE.call(rates, 1, 2, strike) == pytest.approx([3.497256e-3, 4.659373e-5], rel=1e-6)


@pytest.mark.parametrize(
    ("calls", "credit_discount", "expected"),
    [
        (False, np.exp(-2 * 0.00356), [17.43815, 15.26113, 11.53865, 8.190142]),
        (True, 1 - 0.462 * 0.001, [1.726974, 1.701055, 1.595145, 1.379005]),
    ],
)
def test_quantiles_of_the_rate_loss_alone(calls, credit_discount, expected):
    factors = np.column_stack([np.zeros(4), ndtri([0.9998, 0.999, 0.99, 0.95])])
    unchanged = books.grundke("Aaa", calls=calls).outcome_losses(factors)[:, 0].sum(axis=1)
    assert unchanged / credit_discount == pytest.approx(expected, rel=1e-6)


def test_conditional_mean_and_maximum_of_the_calls():
    model, point = books.grundke("Aa", calls=True), np.array([[0, 3.5]])
    losses = model.outcome_losses(point)[0]
    assert np.sum(model.chances(point)[0] * losses) == pytest.approx(1.723806, abs=5e-6)
    assert losses.max(axis=0).sum() == pytest.approx(1.734545, abs=5e-6)


@pytest.mark.parametrize(
    ("rating", "correlation", "calls", "alpha", "var", "cvar", "printed_ratio", "shifts"),
    [
        ("Aa", 0.1, False, 0.9998, 17.5899, 18.793, 41.5, [(0.13, 3.55)]),
        ("B", 0.1, False, 0.9998, 70.3548, 76.171, 44.1, [(3.31, 1.13)]),
        # The paper's single shift misses one of these two maxima, and prints 4.3.
        ("Aa", 0.4, False, 0.9998, 18.9718, 23.358, 32, [(3.48, 1.17), (0.15, 3.87)]),
        ("Baa", 0.4, False, 0.99, 15.5616, 22.382, 1.5, None),
        ("B", 0.4, True, 0.999, 1.68039, None, 17.9, None),
    ],
)
def test_two_step_sampling(rating, correlation, calls, alpha, var, cvar, printed_ratio, shifts):
    model = books.grundke(rating, correlation=correlation, calls=calls)
    proposal = GlassermanLi().proposal(model, Aim(ONES, alpha, var), SEED)
    drawn, losses = sample(proposal)
    beyond = estimate_tail_probability(drawn, losses, var)
    assert abs(beyond.value - (1 - alpha)) < 4 * beyond.stderr
    assert np.sqrt(alpha * (1 - alpha) / DRAWS) / beyond.stderr > printed_ratio / 2
    if cvar:
        excess = estimate_mean(drawn, np.maximum(losses - var, 0) / (1 - alpha))
        assert abs(var + excess.value - cvar) < 4 * excess.stderr < 0.04 * cvar
    if shifts:
        assert proposal.shifts == pytest.approx(np.array(shifts), abs=0.05)


@pytest.mark.parametrize(("rating", "var", "shift"), [("Aa", 17.5899, (0.22, 3.55)), ("B", 70.3548, (2.49, 3.55))])
def test_three_step_shifts(rating, var, shift):
    proposal = GrundkeThreeStep().proposal(books.grundke(rating), Aim(ONES, 0.9998, var), SEED)
    assert proposal.shifts == pytest.approx(np.array([shift]), abs=0.05)


def test_three_step_sampling_where_rates_drive_the_loss():
    drawn, losses = sample(GrundkeThreeStep().proposal(books.grundke("Aa"), Aim(ONES, 0.9998, 17.5899), SEED))
    beyond = estimate_tail_probability(drawn, losses, 17.5899)
    assert abs(beyond.value - 2e-4) < 4 * beyond.stderr
    assert np.sqrt(2e-4 / DRAWS) / beyond.stderr > 36.6 / 2


@pytest.mark.parametrize("sign", [1, -1], ids=["long", "short"])
def test_three_step_sampling_is_unbiased_with_either_convexity(sign):
    model, exact, _ = small_case("rates")
    holdings = sign * model.portfolio.today
    drawn = draw_totals(GrundkeThreeStep().proposal(model, Aim(holdings, 0.95), SEED), 100_000, SEED, holdings[None])
    found = estimate_mean(drawn, np.maximum(drawn.losses[:, 0] - 20, 0))
    expected = exact.probabilities @ np.maximum(exact.losses @ holdings - 20, 0)
    assert abs(found.value - expected) < 4 * found.stderr < 0.1 * expected


def test_three_step_sampling_says_when_it_has_no_solution():
    with pytest.raises(InputError, match=r"never exceeds 1\.53"):
        GrundkeThreeStep().proposal(books.grundke("Aaa", calls=True), Aim(ONES, 0.99, 1.59), SEED)
    with pytest.raises(InputError, match="--rates"):
        GrundkeThreeStep().proposal(books.creditmetrics(), Aim(np.ones(2), 0.99), SEED)
