"""Dunkel and Weber (2007): shortfall risk of ten positions under a normal copula and under CreditRisk+.

The paper shows its results as plots. The exact values here come from quadrature and convolution.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvar_opt.analytic.methods import analytic_risk, exact_shortfall, prepared
from cvar_opt.measures.estimates import estimate_mean, estimate_tail_probability
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.models.build import CreditRiskPlus, GaussianCopula
from cvar_opt.reproduce.books import numbered_book
from cvar_opt.reproduce.rows import PaperTable, Row, computed, ratio, simulated
from cvar_opt.sampling.base import Aim, Sampler, child_seed
from cvar_opt.sampling.factor_proposals import FactorMixture
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.papers.dunkel_weber import DunkelWeber
from cvar_opt.sampling.shift import shifted_normals
from cvar_opt.sampling.shortfall.cumulant import Cumulant, largest_beta
from cvar_opt.sampling.shortfall.modes import Modes
from cvar_opt.sampling.shortfall.simulation import log_penalties, simulate_shortfall

_HOLDINGS = np.ones(10)
_LOSSES = np.arange(1.0, 11)
_LOADINGS = {f"loading_{factor}": 0.1 for factor in "123"}
_THRESHOLDS = (16.5, 27.5, 38.5)
# The exact values are stored to about seven digits. An exact variance allows a closer test than a printed one.
_EXACTLY = 1e-5
_VARIANCE_FACTOR = 1.5
# E[exp(L)], and a draw's deviation over it under each estimator.
EXPONENTIAL = {"mean": 1.146098e14, "plain": 33_484, "conditional": 13.49, "shifted": 0.0810}


class _PublishedEstimator(NamedTuple):
    """`ratios` are the exact variance of its E[((L − c)⁺)²/2] over that of plain simulation, at each threshold."""

    name: str
    sampler: Sampler
    ratios: tuple[float, ...]
    printed: tuple[float | None, ...] = (None, None, None)


class _ExactCase(NamedTuple):
    """Exact values: E[((L − c)⁺)²/2] and P(L > c) at each threshold c, and VaR and CVaR at 99%.

    `tilts` are the shift or the twist for each threshold, then the shift for E[exp(L)] or the limit of all twists.
    """

    name: str
    model: CreditModel
    half_squares: tuple[float, ...]
    tails: tuple[float, ...]
    var_and_cvar: tuple[float, float]
    tilts: tuple[float, ...]
    shortfalls: dict[Shortfall, float]
    estimators: tuple[_PublishedEstimator, ...]


def normal_copula() -> GaussianCopula:
    """Losses 1 to 10, PDs of 5%, and loadings of 0.1 on each of three factors."""
    return GaussianCopula(numbered_book(_LOSSES, pd=0.05, **_LOADINGS))


def mixed_poisson() -> CreditRiskPlus:
    """Losses 1 to 10, with Poisson means of 0.07 plus 0.01 for each of three gamma sectors of variance 1."""
    return CreditRiskPlus(numbered_book(_LOSSES, pd=0.1, **_LOADINGS), sector_variances=dict.fromkeys("123", 1.0))


def _cases() -> tuple[_ExactCase, _ExactCase]:
    measures: list[Shortfall] = [PolynomialShortfall(level=level) for level in (0.05, 0.01)]
    measures += [ExponentialShortfall(level=level, beta=beta) for beta in (0.1, 1) for level in (0.05, 0.01)]
    return _ExactCase(
        "Normal copula",
        normal_copula(),
        (0.1268072, 2.070170e-3, 1.059278e-5),
        (1.495528e-2, 3.055279e-4, 3.229679e-6),
        (18, 20.56494),
        (0.3764, 0.6621, 0.9600, 1.398),
        dict(zip(measures, (19.23718, 23.56946, 33.96168, 50.05606, 35.36829, 36.97772), strict=True)),
        (
            _PublishedEstimator(
                "one-step", GlassermanLi(shift=None), (0.01757, 1.087e-3, 3.635e-5), (0.02, 0.01, None)
            ),
            _PublishedEstimator("two-step", GlassermanLi(), (5.671e-3, 1.198e-4, 9.341e-7)),
        ),
    ), _ExactCase(
        "Mixed Poisson",
        mixed_poisson(),
        (1.353466, 9.758859e-2, 5.436436e-3),
        (6.691193e-2, 5.969599e-3, 3.893844e-4),
        (25, 29.48333),
        (0.142226, 0.200551, 0.235345, 0.351440),
        dict(zip(measures[:4], (30.13565, 36.24079, 38.11652, 54.21090), strict=True)),
        (_PublishedEstimator("twisted", DunkelWeber(), (0.02656, 2.284e-3, 1.735e-4)),),
    )


def tables(*, full: bool, seed: int) -> Iterator[PaperTable]:
    """Both models without simulation, then by the paper's estimators."""
    samples = 1_000_000 if full else 50_000
    root = np.random.SeedSequence(seed)
    caption = f"{samples:,} draws for each figure."
    for number, case in enumerate(_cases()):
        yield PaperTable(f"{case.name}: without simulation", [*_exact_rows(case), *_tilt_rows(case.model, case.tilts)])
        moments = list(_moment_rows(case, samples, child_seed(root, number, 0)))
        yield PaperTable(f"{case.name}: E[((L − c)⁺)²/2] and P(L > c) by importance sampling", moments, caption)
        shortfalls = list(_shortfall_rows(case, samples, child_seed(root, number, 1)))
        yield PaperTable(f"{case.name}: shortfall risk by importance sampling", shortfalls, caption)
    yield PaperTable("Normal copula: E[exp(L)]", list(_exponential_rows(samples, child_seed(root, 2))), caption)


def _exact_rows(case: _ExactCase) -> Iterator[Row]:
    for threshold, tail in zip(_THRESHOLDS, case.tails, strict=True):
        found = analytic_risk(case.model, _HOLDINGS, method="exact", alpha=0.99, threshold=threshold)
        yield computed(f"P(L > {threshold})", found.tail_probability or 0.0, exact=tail, relative=_EXACTLY)
    yield computed("VaR 99%", found.var, exact=case.var_and_cvar[0])
    yield computed("CVaR 99%", found.cvar, exact=case.var_and_cvar[1], relative=_EXACTLY)
    for measure, exact in case.shortfalls.items():
        value = exact_shortfall(case.model, _HOLDINGS, measure)[0]
        yield computed(f"Shortfall risk, {measure}", value, exact=exact, relative=_EXACTLY)


def _tilt_rows(model: CreditModel, tilts: tuple[float, ...]) -> Iterator[Row]:
    aims = [Aim(_HOLDINGS, 0.99, threshold) for threshold in _THRESHOLDS]
    seed = np.random.SeedSequence(0)
    if isinstance(model, CreditRiskPlus):
        for aim, theta in zip(aims, tilts[:3], strict=True):
            found = DunkelWeber().proposal(model, aim, seed).theta
            yield computed(f"θ for c = {aim.threshold}", found, exact=theta, relative=_EXACTLY)
        limit = largest_beta(model, _LOSSES)
        yield computed("β from which the exponential measure is infinite", limit, exact=tilts[3], relative=_EXACTLY)
        return
    for aim, shift in zip(aims, tilts[:3], strict=True):
        found = GlassermanLi().proposal(model, aim, seed).shifts.mean()
        yield computed(f"Shift of each factor for c = {aim.threshold}", found, exact=shift, absolute=1e-3)
    found = Modes(Cumulant(model, _HOLDINGS, 1.0)).shifts[0].point.mean()
    yield computed("Shift of each factor for E[exp(L)]", found, exact=tilts[3], absolute=1e-3)


def _moment_rows(case: _ExactCase, samples: int, seed: np.random.SeedSequence) -> Iterator[Row]:
    # The plain variance comes from the exact distribution: a plain sample would hold only a handful of such losses.
    losses = np.arange(150.0)
    law = prepared(case.model, _HOLDINGS, "exact")
    chances = -np.diff([law.tail_probability(loss)[0] for loss in losses], prepend=1)
    for place, threshold in enumerate(_THRESHOLDS):
        mean = case.half_squares[place]
        penalties = np.maximum(losses - threshold, 0) ** 2 / 2
        yield computed(f"c = {threshold}: mean, exact distribution", chances @ penalties, exact=mean, relative=_EXACTLY)
        for number, estimator in enumerate(case.estimators):
            own = child_seed(seed, place, number)
            label = f"c = {threshold}, {estimator.name}"
            proposal = estimator.sampler.proposal(case.model, Aim(_HOLDINGS, 0.99, threshold), own)
            drawn = draw_totals(proposal, samples, own, _HOLDINGS[None])
            totals = drawn.matrix.times(np.ones(1))
            found = estimate_mean(drawn, np.maximum(totals - threshold, 0) ** 2 / 2)
            yield simulated(f"{label}: mean", found, exact=mean, largest_stderr=0.06)
            chance = estimate_tail_probability(drawn, totals, threshold)
            yield simulated(f"{label}: P(L > c)", chance, exact=case.tails[place], largest_stderr=0.06)
            exact = estimator.ratios[place]
            printed = estimator.printed[place]
            variance = samples * found.stderr**2
            if estimator.name == "one-step":
                variance = _one_step_second_moment(case.model, threshold, samples, own) - mean**2
            yield ratio(
                f"{label}: variance over plain simulation's",
                variance / (chances @ penalties**2 - mean**2),
                exact=exact,
                printed=printed,
                factor=_VARIANCE_FACTOR,
                reason="The printed ratio divides by a plain variance that rests on three to ten losses beyond c.",
            )


def _one_step_second_moment(model: CreditModel, threshold: float, samples: int, seed: np.random.SeedSequence) -> float:
    """It comes from factors that the one-step estimator rarely draws, so it is measured on the two-step one's draws."""
    proposal = GlassermanLi().proposal(model, Aim(_HOLDINGS, 0.99, threshold), seed)
    total = 0.0
    (shift,) = proposal.shifts
    for draws in proposal.draw(samples, np.random.default_rng(seed)):
        of_shift = shift @ shift / 2 - draws.factors @ shift
        penalties = np.maximum(draws.outcomes @ _LOSSES - threshold, 0) ** 2 / 2
        total += penalties**2 @ np.exp(2 * draws.log_ratios - of_shift)
    return total / samples


def _shortfall_rows(case: _ExactCase, samples: int, seed: np.random.SeedSequence) -> Iterator[Row]:
    for place, (measure, exact) in enumerate(case.shortfalls.items()):
        # The exponential measure has a closed form under CreditRisk+, and its own table under the copula.
        if isinstance(measure, PolynomialShortfall):
            for number, estimator in enumerate(case.estimators):
                own = child_seed(seed, place, number)
                found = simulate_shortfall(case.model, _HOLDINGS, measure, estimator.sampler, samples, own)
                yield simulated(f"{measure}: {estimator.name}", found[:2], exact=exact, largest_stderr=0.005)
        elif isinstance(case.model, GaussianCopula):
            found = simulate_shortfall(case.model, _HOLDINGS, measure, GlassermanLi(), samples, child_seed(seed, place))
            yield simulated(f"{measure}: conditional, shifted", found[:2], exact=exact, largest_stderr=1e-4)


def _exponential_rows(samples: int, seed: np.random.SeedSequence) -> Iterator[Row]:
    model = normal_copula()
    exact, plain, conditional, shifted = EXPONENTIAL.values()
    cumulant = Cumulant(model, _HOLDINGS, 1.0)
    first, second = (
        np.exp(beta * exact_shortfall(model, _HOLDINGS, ExponentialShortfall(level=1, beta=beta))[0]) for beta in (1, 2)
    )
    yield computed("By quadrature", first, exact=exact, relative=_EXACTLY)
    yield computed("Plain: deviation of a draw over the mean", np.sqrt(second / first**2 - 1), exact=plain, absolute=1)

    shifts = Modes(cumulant).shifts
    terms = np.exp(log_penalties(cumulant, shifted_normals(shifts), samples, child_seed(seed, 0)))
    yield simulated("Conditional, shifted", _mean(terms), exact=exact, largest_stderr=1e-3)
    spread = terms.std() / terms.mean()
    yield computed("Conditional, shifted: deviation over the mean", spread, exact=shifted, absolute=0.002)

    unshifted = FactorMixture.standard(len(model.factor_names))
    terms = np.exp(log_penalties(cumulant, unshifted, samples, child_seed(seed, 1)))
    yield simulated("Conditional", _mean(terms), exact=exact, largest_stderr=0.3)
    # Its second moment lies far out in the factors, and so is taken under twice the shift.
    far = shifted_normals([shift._replace(point=2 * shift.point) for shift in shifts])
    factors = far.draw(samples, np.random.default_rng(child_seed(seed, 2)))
    squares = np.exp(2 * cumulant.given(factors) - far.log_density(factors)) / first**2
    spread = np.sqrt(squares.mean() - 1)
    found = spread, _mean(squares)[1] / (2 * spread)
    label = "Conditional: deviation over the mean"
    yield simulated(label, found, exact=conditional, largest_stderr=0.01, rounding=0.005)


def _mean(terms: np.ndarray) -> tuple[float, float]:
    return terms.mean(), terms.std() / len(terms) ** 0.5
