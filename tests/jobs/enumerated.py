"""A small book's exact law of losses under one Gaussian factor, by enumeration and quadrature alone."""

import itertools

import numpy as np
from scipy import stats


def default_patterns(pds, correlation):
    """Every set of defaults, (patterns, obligors), and its probability."""
    nodes = np.linspace(-9, 9, 721)
    weights = stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()
    given = stats.norm.cdf((stats.norm.ppf(pds) + np.sqrt(correlation) * nodes[:, None]) / np.sqrt(1 - correlation))
    patterns = np.array(list(itertools.product((0.0, 1.0), repeat=len(pds))))
    return patterns, weights @ np.exp(np.log(given) @ patterns.T + np.log1p(-given) @ (1 - patterns.T))


def var_and_cvar(losses, probabilities, alpha):
    order = np.argsort(losses)
    var = losses[order][np.searchsorted(np.cumsum(probabilities[order]), alpha)]
    return var, var + probabilities @ np.maximum(losses - var, 0) / (1 - alpha)


def deviation(losses, probabilities):
    return np.sqrt(probabilities @ (losses - probabilities @ losses) ** 2)
