"""A small book whose loss distribution is enumerated, and whose optima cvxpy finds, with none of the package's code."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

import cvar_opt as co

ALPHA, CORRELATION = 0.99, 0.25
BONDS = pd.DataFrame(
    {
        "id": list("ABCDEFG"),
        "sector": ["Banking", "Banking", "Energy", "Energy", "Retail", "Retail", "Retail"],
        "exposure": [130.0, 60, 210, 85, 40, 170, 95],
        "pd": [0.004, 0.012, 0.009, 0.02, 0.05, 0.011, 0.027],
        "lgd": [0.6, 0.45, 0.7, 0.55, 0.8, 0.4, 0.65],
        "yield": [0.045, 0.051, 0.05, 0.061, 0.102, 0.047, 0.073],
        "duration": [4.0, 2, 7, 5, 3, 6, 1],
        "index": [0.05, 0.2, 0.1, 0.25, 0.15, 0.05, 0.2],
    }
)
SIZES, IS_BANK = BONDS["exposure"].to_numpy(), (BONDS["sector"] == "Banking").to_numpy()
RETURNS = SIZES * (BONDS["yield"] - BONDS["pd"] * BONDS["lgd"]).to_numpy()
BENCHMARK = BONDS["index"].to_numpy() * SIZES.sum() / SIZES
OUTCOMES = np.array(list(product((0, 1), repeat=len(BONDS))))


def model():
    return co.GaussianCopula(co.Portfolio(BONDS), correlation=CORRELATION)


def distribution(bonds=BONDS, correlation=CORRELATION, at_once=0.0):
    """Each position's loss in every combination of defaults, and their probabilities."""
    nodes, weights = special.roots_hermitenorm(120)
    shifted = stats.norm.ppf(bonds["pd"].to_numpy()) + np.sqrt(correlation) * nodes[:, None]
    given = stats.norm.cdf(shifted / np.sqrt(1 - correlation))[:, None]
    probabilities = weights @ np.where(OUTCOMES, given, 1 - given).prod(axis=2) / weights.sum()
    return OUTCOMES * (bonds["exposure"] * bonds["lgd"]).to_numpy() + at_once, probabilities


def cvar(exact, x):
    losses = exact[0] @ x
    return min(level + exact[1] @ np.maximum(losses - level, 0) / (1 - ALPHA) for level in losses)


def best(objectives, limits=(), benchmark=0.0, most=3.0):
    """The least, under the default mandate, of the largest CVaR over `objectives`, and its holdings."""
    import cvxpy as cp

    x = cp.Variable(len(BONDS))

    def term(exact):
        level = cp.Variable()
        return level + exact[1] @ cp.pos(exact[0] @ (x - benchmark) - level) / (1 - ALPHA)

    worst, rows = cp.Variable(), [x >= 0, x <= most, SIZES @ x == SIZES.sum(), RETURNS @ x >= RETURNS.sum()]
    rows += [term(exact) <= worst for exact in objectives] + [term(exact) <= limit for exact, limit in limits]
    return cp.Problem(cp.Minimize(worst), rows).solve(solver="CLARABEL"), x.value
