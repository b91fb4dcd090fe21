"""Tilke's twenty bonds by quadrature over the counts of defaults, and his experiment repeated without the library."""

import itertools

import numpy as np
from scipy.optimize import linprog, minimize_scalar
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import binom, norm

from cvar_opt.reproduce import tilke

PDS, YIELDS, COUNTS = np.array([0.01, 0.05, 0.1]), np.array([0.06, 0.12, 0.2]), np.array([6, 9, 5])
TAIL, REPETITIONS = 0.001, 200


def given(z, pds):
    return ndtr((ndtri(pds) + np.sqrt(0.15) * np.asarray(z)[..., None]) / np.sqrt(0.85))


def var_and_cvar(losses, probabilities):
    order = np.argsort(-losses)
    var = losses[order][np.searchsorted(np.cumsum(probabilities[order]), TAIL)]
    return var, var + probabilities @ np.maximum(losses - var, 0) / TAIL


def optimum(losses, probabilities, sizes, returns):
    """The multiples that keep today's size and return: the prices of the dual of Rockafellar and Uryasev's program."""
    found = linprog(
        np.r_[np.zeros(len(losses)), -sizes.sum(), -sizes @ returns],
        A_ub=np.column_stack([-losses.T, sizes, sizes * returns]),
        b_ub=np.zeros(len(sizes)),
        A_eq=[np.r_[np.ones(len(losses)), 0, 0]],
        b_eq=[1],
        bounds=[*((0, most) for most in probabilities / TAIL), (None, None), (0, None)],
        options={"presolve": False},
    )
    return -found.ineqlin.marginals


def twist(pds, target):
    """θ for unit losses, by bisection, and the cumulant there."""
    low, high = np.zeros(len(pds)), np.full(len(pds), 30.0)
    for _ in range(25):
        theta = (low + high) / 2
        is_short = expit(logit(pds) + theta[:, None]).sum(axis=1) < target
        low, high = np.where(is_short, theta, low), np.where(is_short, high, theta)
    return low, np.log1p(pds * np.expm1(low[:, None])).sum(axis=1)


def experiment(rng):
    """CVaR, VaR and the multiples of one crude optimum, and of one two-step optimum aimed at the crude VaR."""
    pds, returns, even = np.repeat(PDS, COUNTS), np.repeat(YIELDS - PDS, COUNTS), np.full(10_000, 1e-4)
    crude = rng.random((10_000, 20)) < np.repeat(given(rng.standard_normal(1000), pds), 10, axis=0)
    target = var_and_cvar(crude.sum(axis=1), even)[0]

    def bound(z):
        theta, cumulant = twist(given([z], pds), target)
        return z**2 / 2 + target * theta[0] - cumulant[0]

    shift = minimize_scalar(bound, bounds=(0, 5), options={"xatol": 0.01}).x
    z = shift + rng.standard_normal(1000)
    theta, cumulant = twist(given(z, pds), target)
    twisted = rng.random((10_000, 20)) < np.repeat(expit(logit(given(z, pds)) + theta[:, None]), 10, axis=0)
    logs = np.repeat(shift**2 / 2 - shift * z + cumulant, 10) - np.repeat(theta, 10) * twisted.sum(axis=1)
    for defaults, probabilities in ((crude, even), (twisted, even * np.exp(logs))):
        # A scenario of few defaults is outside the tail unless the multiples are extreme, and then all are used.
        kept = defaults.sum(axis=1) >= 3
        x = optimum(100.0 * defaults[kept], probabilities[kept], np.ones(20), returns)
        var, cvar = var_and_cvar(100.0 * defaults @ x, probabilities)
        if np.max(100.0 * defaults[~kept] @ x, initial=0) > var:
            x = optimum(100.0 * defaults, probabilities, np.ones(20), returns)
            var, cvar = var_and_cvar(100.0 * defaults @ x, probabilities)
        yield [cvar, var, *x]


def figures():
    z, patterns = np.arange(-9, 9, 0.05), np.array(list(itertools.product(*(range(n + 1) for n in COUNTS))))
    probabilities = binom.pmf(patterns[:, None], COUNTS, given(z, PDS)).prod(axis=2) @ norm.pdf(z) * 0.05
    losses, today = 100.0 * patterns, 100.0 * patterns.sum(axis=1)
    stored = tilke.EXPECTED_LOSS, *tilke.TODAY
    yield "Today's book", [probabilities @ today, *var_and_cvar(today, probabilities)], stored, 1e-6
    x = optimum(losses, probabilities, COUNTS, YIELDS - PDS)
    stored = *tilke.OPTIMUM, *tilke.OPTIMAL_MULTIPLES.values()
    yield "The optimum", [*var_and_cvar(losses @ x, probabilities), *x], stored, 1e-5
    rng = np.random.default_rng(0)
    variances = np.var([list(experiment(rng)) for _ in range(REPETITIONS)], axis=0, ddof=1)
    for (name, stored), found in zip(tilke.LONG_RUN_VARIANCES.items(), variances, strict=True):
        yield f"Variances, {name}", [*found[:2], found[2:].sum()], list(stored.values()), 0.01
