"""Dunkel and Weber's ten positions by convolution. The copula's three like factors act as one, of loading √0.03."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from cvar_opt.reproduce import dunkel_weber as paper

SIZES, LOSSES, THRESHOLDS = np.arange(1, 11), np.arange(256), (16.5, 27.5, 38.5)
Z = np.arange(-9, 12, 0.05)
WEIGHTS = norm.pdf(Z) * 0.05


def given(z):
    """The distribution of the loss given the factor."""
    pd, masses = ndtr((ndtri(0.05) + np.sqrt(0.03) * z) / np.sqrt(0.97)), 1.0 * (LOSSES == 0)
    for size in SIZES:
        masses = (1 - pd) * masses + pd * np.roll(masses, size)
    return masses


def twist(masses, target, most):
    """θ, and each loss's likelihood ratio under it."""

    def gap(theta):
        return masses @ ((LOSSES - target) * np.exp(theta * (LOSSES - target)))

    theta = brentq(gap, 0, most) if gap(0) < 0 else 0.0
    return theta, np.exp(np.log(masses @ np.exp(theta * LOSSES)) - theta * LOSSES)


def poisson_cumulant(theta):
    growth = np.expm1(np.multiply.outer(theta, SIZES)).sum(axis=-1)
    return 0.07 * growth - 3 * np.log(1 - 0.01 * growth)


def penalties(threshold):
    return np.maximum(LOSSES - threshold, 0) ** 2 / 2


def variance_ratio(masses, weighted, threshold):
    """`weighted` is each loss's probability times its mean likelihood ratio."""
    squares, mean = penalties(threshold) ** 2, masses @ penalties(threshold)
    return (weighted @ squares - mean**2) / (masses @ squares - mean**2)


def risk_figures(case, masses):
    yield f"{case.name}: half squares", [masses @ penalties(c) for c in THRESHOLDS], case.half_squares, 1e-6
    yield f"{case.name}: tails", [masses @ (c < LOSSES) for c in THRESHOLDS], case.tails, 1e-6
    var = np.searchsorted(np.cumsum(masses), 0.99)
    yield f"{case.name}: VaR, CVaR", [var, var + masses @ np.maximum(LOSSES - var, 0) / 0.01], case.var_and_cvar, 1e-6
    for measure, stored in case.shortfalls.items():
        if hasattr(measure, "beta"):
            found = np.log(masses @ np.exp(measure.beta * LOSSES) / measure.level) / measure.beta
        else:
            found = brentq(lambda cash, level: masses @ penalties(cash) - level, 0, 55, args=measure.level)
        yield f"{case.name}: {measure}", found, stored, 1e-6


def copula_figures(case):
    each = np.array([given(z) for z in Z])
    masses, shifts = WEIGHTS @ each, []
    yield from risk_figures(case, masses)
    for place, threshold in enumerate(THRESHOLDS):

        def bound(z, threshold=threshold):
            theta, ratios = twist(given(z), threshold, 2)
            return z**2 / 2 + theta * threshold - np.log(ratios[0])

        shifts.append(minimize_scalar(bound, bounds=(0, 5)).x)
        twisted = each * [twist(row, threshold, 2)[1] for row in each]
        weights = WEIGHTS, WEIGHTS * np.exp(shifts[-1] ** 2 / 2 - shifts[-1] * Z)
        found = [variance_ratio(masses, weight @ twisted, threshold) for weight in weights]
        yield f"Variance ratios at {threshold}", found, [estimator.ratios[place] for estimator in case.estimators], 1e-3
    shifts.append(minimize_scalar(lambda z: z**2 / 2 - np.log(given(z) @ np.exp(LOSSES)), bounds=(0, 5)).x)
    yield "Shifts", np.array(shifts) / np.sqrt(3), case.tilts, 1e-3
    conditional, of_shift = each @ np.exp(LOSSES), np.exp(shifts[-1] ** 2 / 2 - shifts[-1] * Z)
    mean = WEIGHTS @ conditional
    seconds = np.array([masses @ np.exp(2 * LOSSES), WEIGHTS @ conditional**2, WEIGHTS * of_shift @ conditional**2])
    yield "E[exp(L)]", mean, paper.EXPONENTIAL["mean"], 1e-6
    yield (
        "Its estimators' deviations",
        np.sqrt(seconds / mean**2 - 1),
        [paper.EXPONENTIAL[name] for name in ("plain", "conditional", "shifted")],
        1e-3,
    )


def poisson_figures(case):
    # Inverting on a circle of radius above one keeps the far tail's digits.
    points = 0.2 - 2j * np.pi * LOSSES / len(LOSSES)
    masses = np.fft.ifft(np.exp(poisson_cumulant(points))).real * np.exp(-0.2 * LOSSES)
    yield from risk_figures(case, masses)
    twists = [twist(masses, threshold, 0.3) for threshold in THRESHOLDS]
    limit = brentq(lambda theta: 0.01 * np.expm1(theta * SIZES).sum() - 1, 0, 1)
    yield "Twists, and their limit", [*(theta for theta, _ in twists), limit], case.tilts, 1e-5
    found = [variance_ratio(masses, masses * ratios, c) for (_, ratios), c in zip(twists, THRESHOLDS, strict=True)]
    yield "Variance ratios", found, case.estimators[0].ratios, 1e-3


def figures():
    copula, poisson = paper._cases()
    yield from copula_figures(copula)
    yield from poisson_figures(poisson)
