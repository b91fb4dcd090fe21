"""Fitting the law of several factors to the tail that a pilot run saw (the cross-entropy method, by EM).

The shifts mark the likeliest ways into the tail. In a book spread over sectors much of it lies
between them, where a few sectors turn bad together, and only a sample shows how much.

Needed by `sampler_heuristics`: a safe, large sector; a t copula.
"""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.factor_proposals import FactorMixture, ShiftedNormal, log_densities

# These three bound the time of a fit, which must stay below that of the pilot.
_MOST_CLUSTERS = 8
_MOST_POINTS = 1000
_ROUNDS = 12
# A mean fitted to n points in d dimensions multiplies the variance by about exp(d/n).
_POINTS_PER_FACTOR = 6
# Too wide a distribution wastes a few draws; too narrow a one gives large ratios.
_SPREADS = (0.5, 1.0)
# The part that keeps the shares given, against what the pilot missed.
_KEPT = 0.25


def fitted_mixture(given: FactorMixture, points: Floats, counts: Floats) -> FactorMixture:
    """`given` and as many new normal distributions as `points` can bear, with the shares that fit those best.

    `points`, (count, factors), and their `counts` are as `thinned` gives them.
    """
    affordable = int(counts.sum() / (_POINTS_PER_FACTOR * points.shape[1]))
    if affordable:
        # One distribution as wide as the whole tail covers the gaps between the others.
        given = given.beside(FactorMixture.of(_fitted(points, counts, counts)))
    of_given = log_densities(given.proposals, points)
    added = [_fitted(points, counts, part) for part in _clusters(points, counts, min(affordable, _MOST_CLUSTERS))]
    shares = np.r_[given.shares, [1 / len(added) for _ in added]]
    for _ in range(_ROUNDS):
        densities = np.maximum(np.vstack([of_given, *(normal.log_density(points) for normal in added)]), -600)
        parts = shares[:, None] * np.exp(densities - densities.max(axis=0)) + 1e-300
        parts *= counts / parts.sum(axis=0)
        added = [_fitted(points, counts, part) for part in parts[len(of_given) :]]
        shares = parts.sum(axis=1) / counts.sum()
    return FactorMixture(
        [*given.proposals, *added], (1 - _KEPT) * shares + _KEPT * np.pad(given.shares, (0, len(added)))
    )


def tamed(weights: Floats) -> Floats:
    """Shares that sum to one, and in which no stray weight passes for the whole law (Ionides 2008)."""
    weights = np.minimum(weights / weights.sum(), 1 / np.sqrt(len(weights)))
    return weights / weights.sum()


def thinned(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The points that carry the weight, by systematic resampling, with counts that sum to their effective number."""
    counts = np.diff(np.floor(_MOST_POINTS * np.cumsum(tamed(weights)) + 0.5), prepend=0)
    return points[counts > 0], counts[counts > 0] / (counts @ counts) * counts.sum()


def _clusters(points: Floats, counts: Floats, number: int) -> list[Floats]:
    """`counts` split among `number` clusters, around seeds that lie far apart (k-means++)."""
    rng = np.random.default_rng(0)
    distances = np.empty((0, len(points)))
    for _ in range(number):
        odds = counts * (distances.min(axis=0) if len(distances) else 1)
        seed = points[rng.choice(len(points), p=odds / odds.sum())]
        distances = np.vstack([distances, np.sum((points - seed) ** 2, axis=1)])
    return [counts * (distances.argmin(axis=0) == cluster) for cluster in range(number)]


def _fitted(points: Floats, counts: Floats, part: Floats) -> ShiftedNormal:
    """The normal distribution about the mean of `part`. One that holds few points is drawn toward the mean of all."""
    part = part + 0.5 * points.shape[1] * counts / counts.sum()
    mean = part @ points / part.sum()
    distance = float(np.linalg.norm(mean))
    along = part @ (points @ mean / distance - distance) ** 2
    whole = part @ np.sum((points - mean) ** 2, axis=1)
    spread, sideways = np.sqrt(np.array([along, max(whole - along, 0) / (len(mean) - 1)]) / part.sum())
    return ShiftedNormal(mean / distance, distance, float(np.clip(1.1 * spread, *_SPREADS)), max(float(sideways), 1.0))
