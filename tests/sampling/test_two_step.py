"""The sampler of Glasserman and Li with each of its options, against Tilke's exact figures and the 21-factor table."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import cvar_opt as co
from benchmarks.sampler_speed import PRINTED_REDUCTIONS, variance_reduction
from cvar_opt.jobs.study.tilke import tilke_model
from cvar_opt.measures.estimates import estimate_tail, estimate_tail_probability
from cvar_opt.reproduce.books import glasserman_li
from cvar_opt.sampling.base import Aim

TILKE, SEED = tilke_model(), np.random.SeedSequence(0)


def shifts(model, **options):
    return co.GlassermanLi(**options).proposal(model, Aim(model.portfolio.today, 0.999), SEED).shifts


@pytest.mark.parametrize(
    ("sampler", "most_stderr"),
    [
        (co.GlassermanLi(), 1.5),
        (co.GlassermanLi(shift="normal"), 1.5),
        (co.GlassermanLi(shift="constant"), 4),
        (co.GlassermanLi(shift=None), 20),
        (co.GlassermanLi(twist=False), 5),
        (co.GlassermanLi(default_draws=10), 2),
        (co.Crude(default_draws=10), 40),
        (co.Adaptive(), 0.2),
    ],
    ids=repr,
)
def test_todays_cvar_on_tilkes_book(sampler, most_stderr):
    drawn = co.simulate(TILKE, 40_000, sampler=sampler, holdings=np.ones(20))
    found = estimate_tail(drawn, drawn.matrix.times(np.ones(20)), 0.999)
    assert abs(found.cvar - 869.490) < 4 * found.cvar_stderr < 4 * most_stderr
    assert found.var_interval[0] <= 800 <= found.var_interval[1]


def test_the_optimum_on_tilkes_book():
    found = co.optimize(TILKE, sampler="glasserman-li", samples=40_000, resamples=0)
    assert abs(found.optimal.cvar - 857.345) < 4 * found.optimal.cvar_stderr < 6
    exact = pd.Series(TILKE.pd).map({0.01: 1.31034, 0.05: 0.65517, 0.1: 1.24828})
    np.testing.assert_allclose(found.x, exact, atol=0.05)


def test_each_shift_rule_solves_its_own_definition():
    def chances(z):
        return special.ndtr((special.ndtri(TILKE.pd) + np.sqrt(0.15) * z) / np.sqrt(0.85))

    def tail_bound(z):
        p = chances(z)
        return optimize.minimize_scalar(lambda t: np.log1p(p * np.expm1(t)).sum() - 8 * t, bounds=(0, 9)).fun

    def normal(z):
        p = chances(z)
        return special.log_ndtr((p.sum() - 8) / np.sqrt(p @ (1 - p)))

    for rule, log_tail in {"tail-bound": tail_bound, "normal": normal}.items():
        best = optimize.minimize_scalar(lambda z, f=log_tail: z * z / 2 - f(z), bounds=(0, 5)).x
        assert shifts(TILKE, shift=rule, target=800).item() == pytest.approx(best, abs=1e-3)
    reached = optimize.brentq(lambda z: chances(z).sum() - 8, 0, 8)
    assert shifts(TILKE, shift="constant", target=800).item() == pytest.approx(reached, abs=1e-3)


def test_without_the_twist_nested_draws_share_their_ratio_and_their_batch():
    drawn = co.simulate(TILKE, 10_005, sampler=co.GlassermanLi(twist=False, default_draws=10))
    ratios = pd.Series(drawn.likelihood_ratios).groupby(drawn.batches)
    assert ratios.size().tolist() == [10] * 1000 + [5]
    assert (ratios.nunique() == 1).all()
    assert ratios.first().nunique() == 1001


def test_two_independent_sectors_get_a_shift_each_and_either_can_be_turned_off():
    table = {"id": range(200), "exposure": 1.0, "pd": 0.01, "lgd": 1.0, "factor": ["a", "b"] * 100, "loading": 0.7}
    model = co.GaussianCopula(co.Portfolio(pd.DataFrame(table)))
    both = shifts(model, target=40)
    assert sorted(both.argmax(axis=1)) == [0, 1]
    np.testing.assert_array_equal(shifts(model, target=40, unshifted=["b"]), both * [1, 0])


def test_the_21_factor_table():
    model = glasserman_li()
    (shift,), is_market = shifts(model, target=10_000), np.array(model.factor_names) == "market"
    assert shift[is_market].item() == pytest.approx(2.46, abs=0.01)
    # Each obligor loads as much on its industry and region together as on the market, so their shifts add up to its.
    assert shift[~is_market].sum() == pytest.approx(shift[is_market].item(), rel=0.01)
    assert shift[~is_market].max() == pytest.approx(0.2, abs=0.05)
    drawn = co.simulate(model, 10_000, sampler=co.GlassermanLi(target=10_000))
    losses = drawn.matrix.times(np.ones(1000))
    for (level, reduction), printed in zip(PRINTED_REDUCTIONS.items(), [114, 65, 37, 21, 6, 1], strict=True):
        chance, stderr = estimate_tail_probability(drawn, losses, level)
        # The printed figures are rounded to 0.0001, and come from a simulation of this size.
        assert abs(chance - printed / 1e4) < 0.5e-4 + 4 * np.sqrt(2) * stderr
        assert stderr < 0.06 * chance
        assert 0.65 < variance_reduction(drawn, level) / reduction < 1.5


@pytest.mark.parametrize("sampler", ["glasserman-li", "adaptive"])
@pytest.mark.parametrize("scale", [1, 1e-4])
def test_a_book_that_rarely_loses_anything_has_cvar_equal_to_expected_loss_over_the_tail(sampler, scale):
    exposure, pds = np.array([100.0, 250, 40, 75]), scale * np.array([1e-4, 5e-5, 2e-4, 1e-4])
    book = co.Portfolio(pd.DataFrame({"id": list("abcd"), "exposure": exposure, "pd": pds, "lgd": 0.6}))
    drawn = co.simulate(co.GaussianCopula(book, correlation=0.2), 10_000, sampler=sampler, holdings=np.ones(4))
    found, exact = estimate_tail(drawn, drawn.matrix.times(np.ones(4)), 0.999), 0.6 * exposure @ pds / 0.001
    assert found.var == 0
    assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.2 * exact


@pytest.mark.parametrize("sampler", ["glasserman-li", "adaptive"])
@pytest.mark.parametrize("unit", [1e-7, 1e11])
def test_independent_obligors_in_any_money_unit_give_the_binomial_tail(sampler, unit):
    book = co.Portfolio(pd.DataFrame({"id": range(100), "exposure": unit, "pd": 0.02, "lgd": 1.0}))
    drawn = co.simulate(co.GaussianCopula(book, correlation=0), 4000, sampler=sampler, holdings=np.ones(100))
    chance, stderr = estimate_tail_probability(drawn, drawn.matrix.times(np.ones(100)), 8 * unit)
    assert abs(chance - stats.binom.sf(8, 100, 0.02)) < 4 * stderr < 0.25 * chance


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"shift": "best"}, "shift .*'best'"),
        ({"default_draws": 0}, "default_draws"),
        ({"target": np.nan}, "target is nan"),
        ({"unshifted": ["oil"]}, "no factor 'oil'"),
        ({"shift": "constant", "target": 2500}, "tail-bound rule"),
    ],
)
def test_bad_options_are_named(options, said):
    with pytest.raises(co.InputError, match=said):
        shifts(TILKE, **options)


def test_short_positions_are_refused_with_the_sampler_that_can_serve_them():
    with pytest.raises(co.InputError, match='sampler="adaptive"'):
        co.optimize(TILKE, sampler="glasserman-li", mandate={"positions": {"min_multiple": -1}})
