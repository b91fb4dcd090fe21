"""The precise gradient and the optimum that it corrects, against exact distributions."""

from itertools import combinations

import numpy as np
import pytest
from jobs import lumpy
from scipy import stats
from threadpoolctl import threadpool_limits

import cvar_opt as co
from benchmarks import generated_books
from benchmarks.generated_books import corporate_book
from benchmarks.sector_books import ALPHA, MANDATE, Truth, sector_correlations, sector_model, sector_table
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.conditional.gradient import Quadrature
from cvar_opt.sampling.conditional.inversion import invert

TABLE, SEEDS, SAMPLES = sector_table(150), range(5), 15_000


def convolved(chances, losses):
    """The distribution of a sum of whole losses, from each obligor's (planes,) chances; what is left loses nothing."""
    total = np.ones(1)
    for chance, loss in zip(chances, losses, strict=True):
        own = np.bincount(loss, chance)
        own[0] += 1 - chance.sum()
        total = np.convolve(total, own)
    return total


@pytest.mark.parametrize("planes", [1, 3])
@pytest.mark.parametrize("deviations", [-9, -2, 0.3, 2, 6])
def test_inversion_agrees_with_convolution_on_either_side_of_the_mean(planes, deviations):
    rng = np.random.default_rng(planes)
    chances, losses = rng.uniform(0.02, 0.3, (planes, 200)), rng.integers(1, 60, (planes, 200))
    whole = convolved(chances.T, losses.T)
    spread = stats.rv_discrete(values=(np.arange(len(whole)), whole / whole.sum()))
    level = max(int(spread.mean() + deviations * spread.std()), 70)
    found, totals = np.empty((2, 1, planes, 200), np.float32), np.empty((1, 3))
    invert(chances[None], losses[None] * 1.0, np.array([level + 0.5]), np.array([1e-14]), False, *found, totals)
    assert totals[0, 0] == pytest.approx(whole[level + 1 :].sum(), rel=1e-3)
    for obligor in (0, 77):
        rest = convolved(np.delete(chances.T, obligor, 0), np.delete(losses.T, obligor, 0))
        exact = [
            p * rest[level + 1 - loss :].sum() for p, loss in zip(chances[:, obligor], losses[:, obligor], strict=True)
        ]
        assert found[0, 0, :, obligor] == pytest.approx(exact, rel=1e-3)


def test_inversion_counts_every_default_of_a_poisson_obligor():
    means, losses = np.full((1, 1, 90), 0.4), np.ones((1, 1, 90))
    found, totals = np.empty((2, 1, 1, 90), np.float32), np.empty((1, 3))
    invert(means, losses, np.array([55.5]), np.array([1e-14]), True, *found, totals)
    # Counts lie on a lattice, which a short series smooths.
    assert totals[0, 0] == pytest.approx(stats.poisson.sf(55, 36), rel=0.015)
    assert found[0, 0, 0] == pytest.approx(0.4 * stats.poisson.sf(54, 36), rel=0.015)


def gradient_of(model, x, level):
    seed = np.random.SeedSequence(0)
    quadrature = Quadrature(co.Adaptive().proposal(model, Aim(x, ALPHA), seed), 8192, seed, np.zeros(len(x)))
    return quadrature.gradient(x, ALPHA, level).of()


@pytest.fixture(scope="module")
def runs():
    settings = {"mandate": MANDATE, "samples": SAMPLES}
    corrected = [co.optimize(sector_model(TABLE), seed=seed, **settings) for seed in SEEDS]
    plain = [co.optimize(sector_model(TABLE), seed=s, sampler="adaptive-plain", resamples=0, **settings) for s in SEEDS]
    truth, near = Truth(TABLE), corrected[0].validation.var
    with threadpool_limits(1):  # Other tests run beside this one.
        _, least, gap = truth.optimum(corrected[0].x, near)
        assert gap < 1e-5
        excess = [np.array([truth.evaluate(r.x, near)[1] / least - 1 for r in some]) for some in (corrected, plain)]
    return corrected, plain, *excess


@pytest.mark.slow
def test_the_gradient_is_the_true_one_from_a_level_that_is_only_near_var(runs):
    x = runs[0][0].x
    var, _, exact = Truth(TABLE).evaluate(x, runs[0][0].validation.var, gradient=True)
    assert gradient_of(sector_model(TABLE), x, 1.005 * var) == pytest.approx(exact, rel=0.01)


def moved(results):
    exposures = [result.positions["new_exposure"] for result in results]
    return np.mean([np.abs(a - b).sum() / 2 / a.sum() for a, b in combinations(exposures, 2)])


@pytest.mark.slow
def test_corrected_weights_repeat_and_are_nearer_the_true_optimum(runs):
    corrected, plain, excess, plain_excess = runs
    assert all(result.is_corrected for result in corrected)
    assert not any(result.not_corrected_because for result in corrected)
    assert not any(result.is_corrected for result in plain)
    assert moved(corrected) < min(0.007, moved(plain) / 3)
    assert excess.mean() < min(3e-5, plain_excess.mean() / 5)


@pytest.mark.slow
def test_the_stated_bounds_cover_and_are_of_use(runs):
    for results, excess in ((runs[0], runs[2]), (runs[1], runs[3])):
        bounds = np.array([result.optimality.within for result in results])
        assert np.all(excess <= bounds)
        assert bounds.mean() < 0.01


@pytest.mark.slow
def test_holdings_errors_match_the_spread_over_seeds(runs):
    exposures = np.array([result.positions["new_exposure"] for result in runs[0]])
    stated = np.mean([np.sum(result.positions["new_exposure_stderr"] ** 2) for result in runs[0]])
    assert np.sqrt(stated / exposures.var(axis=0, ddof=1).sum()) == pytest.approx(1, abs=1 / 3)


@pytest.mark.slow
def test_reported_figures_and_prices_are_free_of_the_correction(runs):
    result = runs[0][0]
    scenarios = co.simulate(sector_model(TABLE), SAMPLES, mandate=MANDATE)
    own = co.conditional_value_at_risk(scenarios.matrix.times(result.x), scenarios.probabilities, ALPHA)
    assert result.optimal.cvar == pytest.approx(own, rel=1e-12)
    corrected, plain = ({limit.key: limit.worth / limit.step for limit in some[0].binding_limits} for some in runs[:2])
    assert corrected["min_return"] == pytest.approx(plain["min_return"], rel=0.05)


@pytest.mark.parametrize(
    "mandate",
    [
        {"objective": "max-return"},
        {"objective": "max-return-on-cvar"},
        {"trading": {"lot": 0.05}},
        {"objective": "min-worst-cvar"},
    ],
    ids=["under a limit", "ratio", "lots", "worst"],
)
@pytest.mark.slow
def test_other_mandates_are_corrected_and_met(mandate):
    stresses = [{"name": "S0", "where": {"factor": "S0"}, "pd_multiple": 2}] if "worst" in str(mandate) else None
    settings = {"mandate": MANDATE | mandate, "stresses": stresses, "samples": 8000, "resamples": 0}
    first, second = (co.optimize(sector_model(TABLE), seed=seed, **settings) for seed in (0, 1))
    assert first.is_corrected
    assert second.is_corrected
    assert all(limit.is_met for limit in first.limits)
    assert moved([first, second]) < 0.02
    assert 0 < first.optimality.within < 0.02


@pytest.mark.slow
def test_a_corrected_limit_on_active_risk_is_the_limit_asked_for():
    table = TABLE.assign(index=TABLE["exposure"] * np.random.default_rng(0).lognormal(0, 0.3, len(TABLE)))
    limits = {"objective": "max-return", "risk_relative_to": "index", "cvar_limits": [{"alpha": ALPHA, "max": 6.0}]}
    result = co.optimize(sector_model(table), mandate=MANDATE | limits, samples=8000, resamples=0)
    assert result.is_corrected
    assert result.active.optimal.cvar == pytest.approx(6.0, rel=0.002)
    assert result.optimality.within < 0.02


@pytest.mark.slow
def test_pilots_do_not_pile_into_names_that_they_have_not_seen_default():
    table = corporate_book(1000).query("kind == 'bond'")
    model = co.GaussianCopula(co.Portfolio(table), factor_correlation=generated_books.sector_correlations())
    result = co.optimize(model, samples=20_000, resamples=0, sampler="adaptive-plain")
    assert result.validation.cvar == pytest.approx(result.optimal.cvar, rel=0.02)


@pytest.mark.parametrize("kind", ["t", "recovery", "creditrisk", "downturn"])
@pytest.mark.slow
def test_every_models_gradient_agrees_with_its_scenarios(kind):
    book, sectors = co.Portfolio(TABLE), {"factor_correlation": sector_correlations()}
    model = {
        "t": lambda: co.TCopula(book, dof=5, **sectors),
        "recovery": lambda: sector_model(TABLE.assign(lgd_sd=0.25)),
        "creditrisk": lambda: co.CreditRiskPlus(co.Portfolio(TABLE.iloc[:, :4]), sector_variances={"market": 1.5}),
        "downturn": lambda: co.GaussianCopula(book, downturn_lgd=True, **sectors),
    }[kind]()
    found = co.risk(model, samples=30_000)
    gradient = gradient_of(model, np.ones(len(TABLE)), found.var)
    assert gradient.sum() == pytest.approx(found.cvar, rel=0.005)
    surprises = (found.positions["cvar_contribution"] - gradient) / found.positions["cvar_contribution_stderr"]
    assert np.sqrt(np.mean(surprises**2)) < 1.4


@pytest.mark.slow
def test_lumpy_books_keep_the_plain_optimum():
    safe = TABLE.assign(pd=TABLE["pd"] / 30)
    for model in (lumpy.model(), sector_model(safe)):
        settings = {"mandate": MANDATE, "samples": 5000, "resamples": 0}
        default, plain = (co.optimize(model, sampler=name, **settings) for name in ("adaptive", "adaptive-plain"))
        assert not default.is_corrected
        assert any(default.not_corrected_because in line for line in default.assumptions)
        assert np.array_equal(default.x, plain.x)


SLACK = {"objective": "max-return", "cvar_limits": [{"alpha": 0.999, "max": TABLE["exposure"].sum()}]}


def not_additive():
    model = sector_model(TABLE)
    model.is_additive = False
    return model


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (lambda: sector_model(TABLE[:20]), {}, "fewer than 50 obligors"),
        (lambda: sector_model(TABLE.assign(pd=TABLE["pd"] / 30)), {}, "too few defaults"),
        (lambda: sector_model(TABLE), {"sampler": "adaptive-plain"}, "adaptive-plain sampler"),
        (not_additive, {}, "not a sum over single obligors"),
        (lambda: sector_model(TABLE), {"mandate": MANDATE | SLACK}, "no limit on risk binds"),
    ],
)
@pytest.mark.slow
def test_a_result_says_why_it_is_not_corrected(model, settings, reason):
    found = co.optimize(model(), samples=3000, resamples=0, **({"mandate": MANDATE} | settings)).to_dict()
    assert not found["is_corrected"]
    assert reason in found["not_corrected_because"]
    assert any(reason in line for line in found["assumptions"])


@pytest.mark.slow
def test_obligors_that_cannot_trade_need_no_scenarios_for_a_corrected_optimum():
    table = sector_table(400)
    frozen = {"positions": MANDATE["positions"] | {"frozen": list(table["id"][60:])}}
    corrected, plain = (
        co.optimize(sector_model(table), mandate=frozen, sampler=name, resamples=0)
        for name in ("adaptive", "adaptive-plain")
    )
    limited = co.optimize(sector_model(table), mandate=frozen | {"objective": "max-return"}, resamples=0)
    assert (corrected.samples, plain.samples, limited.samples) == (20_000, 40_000, 40_000)
    exported = co.simulate(sector_model(table), mandate=frozen)
    in_sample = co.conditional_value_at_risk(exported.matrix.times(corrected.x), exported.probabilities, 0.999)
    assert in_sample == pytest.approx(corrected.optimal.cvar, rel=1e-12)
    for result in (corrected, plain):
        assert any("80,000 fresh ones validate" in line for line in result.to_dict()["assumptions"])
    ours, theirs = (Truth(table).evaluate(result.x, result.validation.var)[1] for result in (corrected, plain))
    assert ours <= theirs


@pytest.mark.slow
def test_the_correction_is_the_same_on_any_number_of_threads():
    one, three = (
        co.optimize(sector_model(TABLE), mandate=MANDATE, samples=8000, resamples=0, threads=n) for n in (1, 3)
    )
    assert np.array_equal(one.x, three.x)


@pytest.mark.slow
def test_a_study_shows_the_gain_as_one_more_row():
    found = co.study(sector_model(TABLE), mandate=MANDATE, repetitions=3, threads=1).samplers
    assert list(found) == ["crude", "glasserman-li", "adaptive-plain", "adaptive"]
    assert found["adaptive"].variance["weights"] < found["adaptive-plain"].variance["weights"] / 4


@pytest.mark.slow
def test_a_corrected_optimum_states_what_a_step_gains_in_a_second_run():
    def run(turnover):
        mandate = {"trading": {"max_turnover": turnover}}
        return co.optimize(sector_model(TABLE), mandate=mandate, alpha=ALPHA, samples=SAMPLES, resamples=0)

    first = run(0.2)
    (limit,) = (limit for limit in first.binding_limits if limit.key == "trading.max_turnover")
    before, after = (Truth(TABLE).evaluate(each.x, first.validation.var)[1] for each in (first, run(0.2 + limit.step)))
    assert first.is_corrected
    assert limit.worth == pytest.approx(before - after, rel=0.05)


@pytest.mark.slow
def test_scenarios_of_almost_no_probability_far_from_var_start_no_search_among_ties(monkeypatch):
    monkeypatch.setattr("cvar_opt.lp.exact.working_set.with_ties_broken", lambda *_: pytest.fail("There is no tie."))
    assert co.optimize(sector_model(sector_table(500)), mandate=MANDATE, seed=1, resamples=0).is_corrected
