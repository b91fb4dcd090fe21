"""How often an obligor's outcomes come together with the default of another obligor, by quadrature.

`pairs` are the two obligors' numbers, (2, pairs).
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.latent import Bands, Latent
from cvar_opt.models.quantiles import NORMAL_REACH, normal_grid


def of_states(bands: Bands, pairs: Integers, drops: Floats | float = 0.0) -> Floats:
    """The chance that the first obligor ends in each plane and the second defaults, (planes, pairs).

    `drops` (pairs,) lower the first one's conditional scores Φ⁻¹(chance), as Frye and Jacobs's k does.
    """
    kinds = bands.kinds[pairs]
    whole = bands.latent
    first, second = (Latent(whole.loadings[side], whole.specific[side], whole.dof, whole.skew) for side in kinds)
    correlations = np.sum(first.loadings * second.loadings, axis=1) / (first.deviations * second.deviations)
    # Given the shock and the skew, the two latent variables are jointly normal.
    factors, weights = _further_factors(whole)
    defaults = second.margins(factors, bands.thresholds[-1, kinds[1]]) * second.specific / second.deviations
    tails = []
    for levels in bands.thresholds[:, kinds[0]]:
        scores = (first.margins(factors, levels) - drops) * first.specific / first.deviations
        tails.append(weights @ _both_below(scores, defaults, correlations))
    if bands.probabilities.shape[1] == 1:
        return np.array(tails)
    return -np.diff([weights @ special.ndtr(defaults), *tails], axis=0, append=0)


def _further_factors(latent: Latent) -> tuple[Floats, Floats]:
    """A grid over the shock and the skew with the other factors at 0, (nodes, factors), and its weights."""
    grids = [zip(*normal_grid(step, reach=8), strict=True) for step in (1 / 8, 1 / 2)[: len(latent.further_factors)]]
    points = np.array(list(product(*grids))).reshape(-1 if grids else 1, len(grids), 2)
    return np.pad(points[:, :, 0], ((0, 0), (latent.loadings.shape[1], 0))), points[:, :, 1].prod(axis=1)


def _both_below(one: Floats, other: Floats, correlations: Floats) -> Floats:
    """The bivariate normal distribution function, as Sheppard's integral over the angle of the correlation."""
    one, other = (np.clip(scores, -NORMAL_REACH, NORMAL_REACH) for scores in (one, other))
    widest = np.arcsin(np.clip(correlations, -1, 1))
    chances = special.ndtr(one) * special.ndtr(other)
    for node, weight in zip(*special.roots_sh_legendre(20), strict=True):
        sines = np.sin(node * widest)
        exponents = (sines * one * other - (one**2 + other**2) / 2) / (1 - sines**2)
        chances += weight * widest / (2 * np.pi) * np.exp(exponents)
    return chances


def of_counts(means: Callable[[Floats], Floats], origin: Floats, pairs: Integers) -> Floats:
    """The first obligor's mean number of defaults, counted where the second defaults at all: (1, pairs).

    `means` gives the Poisson means (draws, 1, obligors) at some factors, and is a sum of one term for each factor.
    """
    nodes, weights = normal_grid(1 / 16, reach=8)
    own, others = means(origin)[0, 0, pairs]
    # The first one's mean over all years and over those that the second survives, and the chance that it does.
    always, if_standing, standing = own, own, np.exp(-others)
    for factor in np.eye(origin.shape[1]):
        along = means(nodes[:, None] * factor)[:, 0]
        rise = along[:, pairs[0]] - own
        survival = np.exp(others - along[:, pairs[1]])
        always = always + weights @ rise
        if_standing = if_standing + weights @ (rise * survival) / (weights @ survival)
        standing = standing * (weights @ survival)
    return (always - standing * if_standing)[None]
