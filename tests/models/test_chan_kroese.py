"""The t and skew-t copulas, and CondMC. `cvar-opt reproduce chan-kroese` holds its estimates to the paper's."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from models.creditmetrics import creditmetrics
from models.small_cases import grid, normal_nodes, small_case
from scipy import special, stats

import cvar_opt as co
from cvar_opt.measures.estimates import estimate_tail_probability
from cvar_opt.models.quantiles import GammaQuantile, centred_half_normal, normal_grid
from cvar_opt.reproduce import books
from cvar_opt.reproduce.chan_kroese import CASES, PD_BY_SKEW
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_totals


def variance_reduction(found, exact, count):
    return exact * (1 - exact) / (count * found.stderr**2)


def book(pds, exposures=1.0):
    return co.Portfolio(pd.DataFrame({"id": range(len(pds)), "exposure": exposures, "pd": pds, "lgd": 1.0}))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.label)
def test_the_model_gives_the_exact_tail_by_quadrature(case):
    model = books.chan_kroese(**case.change)
    count, latent = len(model.portfolio), model.latent
    # The obligors are alike, so one stands for all.
    one = co.TCopula(
        book([None]),
        dof=latent.dof,
        skew=latent.skew,
        correlation=model.loadings[0, 0] ** 2,
        thresholds=model.thresholds[0],
        specific_sd=3,
    )
    factors, weights = grid(*[normal_nodes(16), normal_grid(0.08), normal_grid(0.25, reach=7)][: len(one.factor_names)])
    tails = special.bdtrc(int(case.share * count), count, one.chances(np.column_stack(factors))[:, 0, 0])
    assert weights @ tails == pytest.approx(case.exact, rel=1e-4)


@pytest.mark.parametrize("threshold", [-1, 0, 0.3, 0.35, 0.9, 1])
def test_the_shortcut_for_equal_losses_is_strict_and_agrees_with_sorting(threshold):
    model, nudged = co.TCopula(book(np.linspace(0.05, 0.4, 10), 0.1), dof=4), 1 - 1e-14 * np.arange(10)
    equal, unequal = (
        co.conditional_tail_probability(model, threshold, samples=300, holdings=x) for x in (None, nudged)
    )
    assert equal == pytest.approx(unequal)
    assert equal == co.conditional_tail_probability(model, threshold + 0.01, samples=300)


@pytest.mark.parametrize("cross_entropy", [False, True])
@pytest.mark.parametrize("threshold", [-20, 0, 150])
def test_conditional_monte_carlo_with_an_overhedged_name(threshold, cross_entropy):
    model, exact, _ = small_case("skew-t", hedged=True)
    holdings = np.where(model.portfolio.is_hedge, 5.0, 1.0)
    found = co.conditional_tail_probability(model, threshold, holdings=holdings, cross_entropy=cross_entropy, threads=1)
    expected = exact.probabilities @ (exact.losses @ holdings > threshold)
    assert abs(found.value - expected) < 4 * found.stderr < 0.15 * expected


def test_conditional_monte_carlo_with_pds_of_a_half_and_more():
    pds = [0, 0.2, 0.5, 0.8, 1]
    model = co.TCopula(book(pds), dof=4, correlation=0.3)
    for alone, expected in zip(np.eye(5), pds, strict=True):
        found = co.conditional_tail_probability(model, 0.5, holdings=alone, samples=10_000)
        assert abs(found.value - expected) <= 4 * found.stderr < 0.03


def test_conditional_monte_carlo_does_not_depend_on_threads():
    run = partial(co.conditional_tail_probability, books.chan_kroese(), 62.5, samples=3000, cross_entropy=True)
    assert run(threads=1) == run(threads=2)


def test_conditional_monte_carlo_says_what_it_cannot_do():
    with pytest.raises(co.InputError, match="Give a TCopula"):
        co.conditional_tail_probability(creditmetrics(), 800)
    with pytest.raises(co.SolverError, match="nothing to fit"):
        co.conditional_tail_probability(books.chan_kroese(), 250, cross_entropy=True)


def test_the_generic_shift_tilts_the_shock():
    model, seed, ones = books.chan_kroese(), np.random.SeedSequence(0), np.ones(250)
    proposal = co.GlassermanLi().proposal(model, Aim(ones, 0.999, 62.5), seed)
    drawn = draw_totals(proposal, 20_000, seed, ones[None])
    found = estimate_tail_probability(drawn, drawn.losses[:, 0], 62.5)
    assert abs(found.value - CASES[0].exact) < 4 * found.stderr
    assert variance_reduction(found, CASES[0].exact, 20_000) > 5000


def test_pds_follow_from_the_papers_thresholds_and_back():
    for skew, expected in PD_BY_SKEW.items():
        assert books.chan_kroese(skew=skew).pd == pytest.approx(expected, rel=1e-5)
        derived = co.TCopula(book([expected]), dof=12, skew=skew, correlation=0.25**2, specific_sd=3)
        assert derived.thresholds == pytest.approx(0.5 * np.sqrt(250), rel=1e-5)


@pytest.mark.parametrize(("dof", "skew"), [(1, 0), (2.5, -1.5), (30, 2)])
def test_many_distinct_pds_are_all_met(dof, skew):
    pds = np.r_[0, np.geomspace(1e-6, 0.95, 350), 1]
    model = co.TCopula(book(pds), dof=dof, skew=skew, correlation=0)
    factors, weights = grid(
        *[(np.zeros(1), np.ones(1)), normal_grid(0.1 if skew else 0.02), normal_grid(0.2)][: len(model.factor_names)]
    )
    assert weights @ model.chances(np.column_stack(factors))[:, 0] == pytest.approx(pds, rel=1e-6)


@pytest.mark.parametrize("variance", [1e-4, 1 / 6, 2, 10])
def test_quantiles_are_accurate_far_into_both_tails(variance):
    z = np.linspace(-9.3, 9.3, 1001)
    law, tails = stats.gamma(1 / variance, scale=variance), stats.norm.sf(np.abs(z))
    assert GammaQuantile(variance)(z) == pytest.approx(np.where(z < 0, law.ppf(tails), law.isf(tails)), rel=1e-9, abs=0)
    folded = stats.norm.isf(stats.norm.sf(z) / 2)
    assert centred_half_normal(z) == pytest.approx(folded - np.sqrt(2 / np.pi), abs=1e-12)
