"""The t and skew-t tables of Chan and Kroese (2009)."""

import numpy as np
import pandas as pd
import pytest
from models.small_cases import grid, normal_nodes, small_case
from scipy import special, stats

from cvar_opt.errors import InputError, SolverError
from cvar_opt.estimates import estimate_tail_probability
from cvar_opt.models.quantiles import GammaQuantile, centred_half_normal, normal_grid
from cvar_opt.models.t_copula import TCopula
from cvar_opt.portfolio import Portfolio
from cvar_opt.reproduce import books
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.papers.chan_kroese import conditional_tail_probability
from cvar_opt.threads import use_threads

# What differs from the base case, the threshold, the exact probability, and CondMC's exact variance reduction.
TABLE = [
    ({}, 62.5, 1.07012e-5, 13_090),
    ({"dof": 4}, 62.5, 8.12492e-3, 273.5),
    ({"dof": 8}, 62.5, 2.42536e-4, 1948),
    ({"dof": 16}, 62.5, 6.16918e-7, 71_300),
    ({"dof": 20}, 62.5, 4.38183e-8, 3.125e5),
    ({"loading": 0.1}, 62.5, 8.58266e-6, 32_320),
    ({"loading": 0.2}, 62.5, 9.79264e-6, 18_540),
    ({"loading": 0.3}, 62.5, 1.18041e-5, 9051),
    ({"loading": 0.4}, 62.5, 1.45121e-5, 4275),
    ({"obligors": 100}, 25, 1.82416e-3, 72.07),
    ({"obligors": 500}, 125, 1.51066e-7, 1.13e6),
    ({"obligors": 1000}, 250, 2.27577e-9, 9.011e7),
    ({}, 25, 3.46642e-3, 233.9),
    ({}, 50, 7.37036e-5, 3538),
    ({}, 75, 1.12935e-6, 55_840),
    ({"skew": 0.5}, 62.5, 2.74664e-5, 1530),
    ({"skew": 1}, 62.5, 1.93440e-4, 83.91),
    ({"skew": 1.5}, 62.5, 1.02588e-3, 16.01),
]


def variance_reduction(found, exact, count):
    return exact * (1 - exact) / (count * found.stderr**2)


def book(pds, exposures=1.0):
    return Portfolio(pd.DataFrame({"id": range(len(pds)), "exposure": exposures, "pd": pds, "lgd": 1.0}))


@pytest.mark.parametrize(("change", "threshold", "exact", "_"), TABLE)
def test_the_model_gives_the_exact_tail_by_quadrature(change, threshold, exact, _):
    model = books.chan_kroese(**change)
    rules = [normal_nodes(16), normal_grid(0.08), normal_grid(0.25, reach=7)]
    factors, weights = grid(*rules[: len(model.factor_names)])
    chances = [model.chances(chunk)[:, 0, 0].copy() for chunk in np.array_split(np.column_stack(factors), 50)]
    tails = special.bdtrc(int(threshold), len(model.portfolio), np.concatenate(chances))
    assert weights @ tails == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(("change", "threshold", "exact", "reduction"), [TABLE[row] for row in (0, 1, 8, 9, 12, 17)])
def test_conditional_monte_carlo(change, threshold, exact, reduction):
    found = conditional_tail_probability(books.chan_kroese(**change), threshold, samples=25_000)
    assert abs(found.value - exact) < 4 * found.stderr
    assert reduction / 2 < variance_reduction(found, exact, 25_000) < 2 * reduction


@pytest.mark.parametrize(("skew", "exact", "printed"), [(0, 1.07012e-5, 2.08e5), (1, 1.93440e-4, 15_120)])
def test_cross_entropy_reaches_a_third_of_the_printed_reduction(skew, exact, printed):
    model = books.chan_kroese(skew=skew)
    runs = [conditional_tail_probability(model, 62.5, samples=5000, cross_entropy=True, seed=seed) for seed in range(7)]
    assert all(abs(run.value - exact) < 4 * run.stderr for run in runs)
    assert np.median([variance_reduction(run, exact, 5000) for run in runs]) > printed / 3


@pytest.mark.parametrize("cross_entropy", [False, True])
@pytest.mark.parametrize("threshold", [-20, 0, 150])
def test_conditional_monte_carlo_with_an_overhedged_name(threshold, cross_entropy):
    model, exact, _ = small_case("skew-t", hedged=True)
    holdings = np.where(model.portfolio.is_hedge, 5.0, 1.0)
    found = conditional_tail_probability(model, threshold, holdings=holdings, cross_entropy=cross_entropy)
    expected = exact.probabilities @ (exact.losses @ holdings > threshold)
    assert abs(found.value - expected) < 4 * found.stderr < 0.15 * expected


def test_conditional_monte_carlo_with_pds_of_a_half_and_more():
    pds = [0, 0.2, 0.5, 0.8, 1]
    model = TCopula(book(pds), dof=4, correlation=0.3)
    for alone, expected in zip(np.eye(5), pds, strict=True):
        found = conditional_tail_probability(model, 0.5, holdings=alone, samples=10_000)
        assert abs(found.value - expected) <= 4 * found.stderr < 0.03


def test_conditional_monte_carlo_does_not_depend_on_threads():
    runs = []
    for threads in (1, 2):
        with use_threads(threads):
            runs.append(conditional_tail_probability(books.chan_kroese(), 62.5, samples=3000, cross_entropy=True))
    assert runs[0] == runs[1]


def test_conditional_monte_carlo_says_what_it_cannot_do():
    with pytest.raises(InputError, match="t or skew-t"):
        conditional_tail_probability(books.tilke(), 800)
    with pytest.raises(SolverError, match="nothing to fit"):
        conditional_tail_probability(books.chan_kroese(), 250, cross_entropy=True)


def test_the_generic_shift_tilts_the_shock():
    model, seed, ones = books.chan_kroese(), np.random.SeedSequence(0), np.ones(250)
    proposal = GlassermanLi().proposal(model, Aim(ones, 0.999, 62.5), seed)
    drawn = draw_totals(proposal, 20_000, seed, ones[None])
    found = estimate_tail_probability(drawn, drawn.losses[:, 0], 62.5)
    assert abs(found.value - 1.07012e-5) < 4 * found.stderr
    assert variance_reduction(found, 1.07012e-5, 20_000) > 5000


def test_pds_follow_from_the_papers_thresholds_and_back():
    for skew, expected in ((0, 0.00944914), (1.5, 0.0122496)):
        assert books.chan_kroese(skew=skew).pd == pytest.approx(expected, rel=1e-5)
        derived = TCopula(book([expected]), dof=12, skew=skew, correlation=0.25**2, specific_sd=3)
        assert derived.thresholds == pytest.approx(0.5 * np.sqrt(250), rel=1e-5)


@pytest.mark.parametrize(("dof", "skew"), [(1, 0), (2.5, -1.5), (30, 2)])
def test_many_distinct_pds_are_all_met(dof, skew):
    pds = np.r_[0, np.geomspace(1e-6, 0.95, 350), 1]
    model = TCopula(book(pds), dof=dof, skew=skew, correlation=0)
    factors, weights = grid(*[(np.zeros(1), np.ones(1)), normal_grid(0.1), normal_grid(0.2)][: len(model.factor_names)])
    assert weights @ model.chances(np.column_stack(factors))[:, 0] == pytest.approx(pds, rel=1e-6)


@pytest.mark.parametrize("variance", [1e-4, 1 / 6, 2, 10])
def test_quantiles_are_accurate_far_into_both_tails(variance):
    z = np.linspace(-9.3, 9.3, 1001)
    law, tails = stats.gamma(1 / variance, scale=variance), stats.norm.sf(np.abs(z))
    assert GammaQuantile(variance)(z) == pytest.approx(np.where(z < 0, law.ppf(tails), law.isf(tails)), rel=1e-9, abs=0)
    folded = stats.norm.isf(stats.norm.sf(z) / 2)
    assert centred_half_normal(z) == pytest.approx(folded - np.sqrt(2 / np.pi), abs=1e-12)
