"""No way into the tail goes unseen, on books whose exact distribution is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvar_opt as co
from benchmarks import exact_books
from benchmarks.exact_books_distributions import Book, Names, distribution, log_mean_exponential, var_and_cvar
from benchmarks.exact_books_generated import as_model, generated_book
from benchmarks.small_books import small_book
from cvar_opt.measures.estimates import estimate_tail
from cvar_opt.sampling.adaptive.aiming import twisted_components
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.directions import Sectors
from cvar_opt.sampling.factor_proposals import Tabulated
from cvar_opt.sampling.generate import draw_totals

ORDINARY, SAFE_AND_LARGE = (Names(40, 1, 0.02, 0.05),), (Names(30, 20, 1e-5, 0.9),)
# It loses in good years, when what it is short of survives, and in the very worst.
UNDER_AND_OVERWEIGHT = (Names(40, 1, 0.2, 0.03), Names(40, -1, 0.2, 0.6), Names(20, 4, 0.001, 0.7))
HIDDEN = Book((ORDINARY,) * 5 + (SAFE_AND_LARGE,))
LIKE_SECTORS = Book(((Names(10, 1, 0.002, 0.5),),) * 30)
TOGETHER = Book(((Names(300, 1, 0.005, 0.15),),) * 3)


def assert_right(outcome, effective=1000):
    assert outcome.error < 4 * outcome.stderr + 1e-6 * abs(outcome.exact) < 0.02 * abs(outcome.exact)
    assert outcome.effective > effective
    assert not outcome.warned


@pytest.mark.parametrize("model", ["gaussian", "t", "creditrisk+"])
def test_the_exact_distributions_have_the_mean_that_their_pds_give(model):
    for seed in range(3):
        book, _ = generated_book(model, seed, most_names=80)
        losses, probabilities = distribution(book)
        mean = sum(names.count * names.loss * names.pd for sector in book.sectors for names in sector)
        assert probabilities.sum() == pytest.approx(1)
        assert probabilities @ losses == pytest.approx(mean, rel=1e-5)


def test_the_exact_figures_agree_with_those_derived_apart():
    large = Book(((Names(500, 1, 0.02, 0.05),),) * 5 + ((Names(150, 20, 1e-5, 0.9),),))
    assert var_and_cvar(*distribution(large), 0.999)[1] == pytest.approx(138.735, abs=5e-4)
    assert var_and_cvar(*distribution(LIKE_SECTORS), 0.9997)[1] == pytest.approx(9.289, abs=5e-4)
    assert (log_mean_exponential(TOGETHER, 0.15) - np.log(0.05)) / 0.15 == pytest.approx(51.937, abs=5e-4)


@pytest.mark.parametrize(
    ("book", "alpha", "rotated"),
    [
        (HIDDEN, 0.999, False),
        (HIDDEN._replace(market=0.2), 0.999, True),
        (Book((ORDINARY,) * 5 + ((Names(30, 20, 1e-5, 0.995),),)), 0.999, False),
        (LIKE_SECTORS, 0.9997, False),
        (Book((UNDER_AND_OVERWEIGHT,) * 3, market=0.5), 0.999, False),
    ],
    ids=["safe sector", "safe sector, rotated", "correlation near one", "like sectors", "both sides"],
)
def test_cvar_is_right(book, alpha, rotated):
    assert_right(exact_books.measured_cvar(book, alpha, 0, rotated=rotated))


@pytest.mark.slow
@pytest.mark.parametrize(("sectors", "rotated"), [(3, False), (3, True), (5, False)])
def test_an_active_book_is_aimed_at_its_bad_years_on_every_seed(sectors, rotated):
    book = Book((UNDER_AND_OVERWEIGHT,) * sectors, market=0.5)
    model, holdings = as_model(book, rotated=rotated)
    exact = var_and_cvar(*distribution(book), 0.999)[1]
    for seed in range(6):
        found = co.risk(model, holdings=holdings, seed=seed, samples=20_000)
        assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.008 * exact
        assert not found.warnings


@pytest.mark.parametrize(
    ("book", "beta"),
    [
        (TOGETHER, 0.15),
        (Book(((Names(100, 1, 2e-5, 0.6),),), dof=7), 0.18),
        (Book(((Names(30, 1, 2e-5, 0.6),),) * 4, dof=7), 0.3),
    ],
    ids=["sectors together", "a sector with the shock", "sectors with the shock"],
)
def test_exponential_shortfall_finds_the_modes_that_lie_on_no_sector(book, beta):
    assert_right(exact_books.measured_shortfall(book, co.ExponentialShortfall(beta=beta, level=0.05), 1))


@pytest.mark.parametrize(
    ("figure", "model"),
    [("cvar", "t"), ("cvar", "creditrisk+"), ("exponential", "gaussian"), ("polynomial", "gaussian")],
)
@pytest.mark.slow
def test_a_slice_of_the_benchmark(figure, model):
    for seed in (100, 101):
        outcome = getattr(exact_books, figure)(model, seed, 100)
        assert not outcome.is_confidently_wrong
        assert not outcome.warned


def test_a_large_default_is_drawn_together_with_the_smaller_gain_that_offsets_it():
    """Its safe sector has names that lose 916 and names that gain 367, against a VaR of 100."""
    outcome = exact_books.measured_cvar(*generated_book("gaussian", 1007, most_names=600), 0)
    assert_right(outcome)
    assert outcome.stderr < 0.005 * outcome.exact


def test_a_group_of_small_safe_names_is_found_among_thousands_of_larger_ones():
    rng, group = np.random.default_rng(0), np.arange(3000) < 300
    loadings = np.where(group[:, None], 0.9 * np.eye(12)[0], 0.1 * rng.standard_normal((3000, 12)))
    table = {"id": range(3000), "exposure": np.where(group, 1.0, 5), "pd": np.where(group, 1e-5, 0.01), "lgd": 1.0}
    table |= {f"loading_{factor}": column for factor, column in enumerate(loadings.T)}
    sectors = Sectors(co.GaussianCopula(co.Portfolio(pd.DataFrame(table))), np.ones(3000))
    assert len(sectors.directions) < 3000 - 300
    assert sectors.directions[:, 0].max() > 0.95


@pytest.fixture
def blind_search(monkeypatch):
    """A search that knows only the direction in which the mean loss grows, and learns no other from a pilot."""
    monkeypatch.setattr("cvar_opt.sampling.shift.ShiftSearch.rays_toward", lambda search, _: search.rays[:1])
    monkeypatch.setattr(
        "cvar_opt.sampling.adaptive.aiming.components_from_pilot",
        lambda search, level, _, share: twisted_components(search, level, share),
    )


def test_a_missed_sector_is_named_and_never_accepted(blind_search, monkeypatch):
    monkeypatch.setattr("cvar_opt.jobs.tolerance.MOST_SAMPLES", 4000)
    model, _ = as_model(HIDDEN)
    found = co.risk(model, samples=4000)
    # A stray scenario may land in the missed sector, and is then warned of as well.
    (warning,) = (warning for warning in found.warnings if "too uneven" not in warning)
    assert "miss a way into the tail, through the factor 's5'" in warning
    missing = var_and_cvar(*distribution(HIDDEN), 0.999)[1] - found.cvar
    assert 0.3 < float(warning.split("roughly ")[1].split(",")[0]) / missing < 3
    with pytest.raises(co.LimitError, match="miss a way"):
        co.risk(model, samples=4000, tolerance=0.2)


def test_a_default_run_that_stays_in_doubt_is_refused(blind_search, monkeypatch):
    monkeypatch.setattr("cvar_opt.jobs.tolerance.FEWEST_DEFAULT_SAMPLES", 500)
    # A stray scenario in the missed sector turns the one doubt into the other.
    with pytest.raises(co.LimitError, match=r"Even 8,000 scenarios .* (miss a way|too uneven)"):
        co.risk(as_model(HIDDEN)[0])


def test_a_default_run_draws_more_until_it_has_no_doubt(monkeypatch):
    monkeypatch.setattr("cvar_opt.jobs.tolerance.FEWEST_DEFAULT_SAMPLES", 90)
    book = Book((ORDINARY,))
    found = co.risk(as_model(book)[0])
    assert found.samples > 90
    assert not found.warnings
    assert abs(found.cvar - var_and_cvar(*distribution(book), 0.999)[1]) < 4 * found.cvar_stderr


def test_one_sample_serves_two_books_in_different_sectors():
    book = Book(((Names(20, 1, 0.01, 0.4),),) * 2)
    model, seed = as_model(book)[0], np.random.SeedSequence(0)
    books = np.repeat(np.eye(2), 20, axis=1)
    proposal = co.Adaptive(pilot_samples=1500).common_proposal(model, [Aim(x, 0.999) for x in books], seed)
    drawn, exact = draw_totals(proposal, 4000, seed, books), var_and_cvar(*distribution(Book(book.sectors[:1])), 0.999)
    for losses in drawn.losses.T:
        found = estimate_tail(drawn, losses, 0.999)
        assert abs(found.cvar - exact[1]) < 4 * found.cvar_stderr < 0.03 * exact[1]


def test_obligors_are_not_steered_where_the_factors_fix_the_loss():
    def tilts(names):
        model, holdings = as_model(Book(((Names(names, 1, 0.05, 0.3),),)))
        return co.Adaptive(pilot_samples=1500).proposal(model, Aim(holdings, 0.999), np.random.SeedSequence(0)).tilts

    assert tilts(20)
    assert not tilts(1000)
    assert_right(exact_books.measured_cvar(Book(((Names(1000, 1, 0.05, 0.3),),)), 0.999, 0))


def test_a_product_of_tables_draws_what_its_density_says():
    rng, nodes = np.random.default_rng(0), np.linspace(-6, 7, 200)
    axes = stats.ortho_group.rvs(3, random_state=0)
    product = Tabulated(axes[:2], [nodes] * 2, [-((nodes - 1) ** 2) / 2.5] * 2)
    factors = product.sample(rng.standard_normal((40_000, 3)), rng.random(40_000))
    ratios = np.exp(-product.log_density(factors))
    np.testing.assert_allclose(factors.mean(axis=0) @ axes.T, [1, 1, 0], atol=0.02)
    np.testing.assert_allclose(factors.T * ratios @ factors / len(ratios), np.eye(3), atol=0.06)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_today_is_not_measured_on_scenarios_that_are_aimed_at_an_unlike_answer(seed):
    book = small_book("concentrated", 7)
    today = co.optimize(book.model, samples=20_000, seed=seed, resamples=0).current
    assert abs(today.cvar - book.true_cvar(book.model.portfolio.today)) < 4 * today.cvar_stderr


@pytest.mark.slow
def test_polynomial_shortfall_near_zero_is_aimed_at_the_long_tail_that_decides_it():
    outcome = exact_books.polynomial("t", 1008)
    assert outcome.error < 4 * outcome.stderr
    assert outcome.effective > 5000
