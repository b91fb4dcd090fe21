"""Fitting the law of several factors to the tail that a pilot run saw (the cross-entropy method, by EM).

The maxima of the tail bound mark the likeliest ways into the tail. In a book spread over sectors much of it lies
between them, where a few sectors turn bad together, and only a sample shows how much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.lines import Line, ShiftedLine, log_densities

_MOST_NEW_LINES = 8
# A mean fitted to n points in d dimensions multiplies the variance by about exp(d/n).
_POINTS_PER_FACTOR = 6
_MOST_POINTS = 1000
_ROUNDS = 12
_SPREADS = (0.5, 1.0)
# The part that keeps the shares given, against what the pilot missed.
_KEPT = 0.25


class Seen(NamedTuple):
    """A pilot's factors, (draws, factors), and weights, (draws,), under which they follow the law wanted."""

    factors: Floats
    weights: Floats


def fitted_lines(lines: Sequence[Line], shares: Floats, seen: Seen) -> tuple[list[Line], Floats]:
    """`lines` and as many new ones as the pilot can bear, with the shares that fit it best. Shares sum to one."""
    if not seen.weights.sum() > 0:
        return list(lines), shares
    points, counts = thinned(seen)
    if counts.sum() >= _POINTS_PER_FACTOR * points.shape[1]:
        # One law as wide as the whole tail covers the gaps between the others.
        lines = [*lines, _fitted(points, counts, counts)]
        shares = np.r_[shares, 1] / 2
    given = log_densities(lines, points)
    new = min(int(counts.sum() / (_POINTS_PER_FACTOR * points.shape[1])), _MOST_NEW_LINES)
    added = [_fitted(points, counts, part) for part in _clusters(points, counts, new)]
    fitted = np.r_[shares, np.full(len(added), 1 / max(len(added), 1))]
    for _ in range(_ROUNDS):
        densities = np.vstack([given, *(line.log_density(points) for line in added)])
        densities = np.maximum(densities, -600)
        parts = fitted[:, None] * np.exp(densities - densities.max(axis=0)) + 1e-300
        parts *= counts / parts.sum(axis=0)
        added = [_fitted(points, counts, part) for part in parts[len(lines) :]]
        fitted = parts.sum(axis=1) / counts.sum()
    return [*lines, *added], (1 - _KEPT) * fitted + _KEPT * np.r_[shares, np.zeros(len(added))]


def thinned(seen: Seen) -> tuple[Floats, Floats]:
    """The points that carry the weight, by systematic resampling, with counts that sum to their effective number."""
    weights = seen.weights / seen.weights.sum()
    # One stray weight would otherwise pass for the whole law (Ionides 2008).
    weights = np.minimum(weights, 1 / np.sqrt(len(weights)))
    weights /= weights.sum()
    counts = np.diff(np.floor(_MOST_POINTS * np.cumsum(weights) + 0.5), prepend=0)
    return seen.factors[counts > 0], counts[counts > 0] / (counts @ counts) * counts.sum()


def _clusters(points: Floats, counts: Floats, number: int) -> list[Floats]:
    """`counts` split among `number` clusters, around seeds that lie far apart (k-means++)."""
    rng = np.random.default_rng(0)
    distances = np.empty((0, len(points)))
    for _ in range(number):
        odds = counts * (distances.min(axis=0) if len(distances) else 1)
        seed = points[rng.choice(len(points), p=odds / odds.sum())]
        distances = np.vstack([distances, np.sum((points - seed) ** 2, axis=1)])
    return [counts * (distances.argmin(axis=0) == cluster) for cluster in range(number)]


def _fitted(points: Floats, counts: Floats, part: Floats) -> ShiftedLine:
    """The line through the mean of `part`. One that holds few points is drawn toward the mean of all."""
    part = part + 0.5 * points.shape[1] * counts / counts.sum()
    mean = part @ points / part.sum()
    distance = float(np.linalg.norm(mean))
    along = part @ (points @ mean / distance - distance) ** 2
    whole = part @ np.sum((points - mean) ** 2, axis=1)
    spread, sideways = np.sqrt(np.array([along, max(whole - along, 0) / (len(mean) - 1)]) / part.sum())
    # Too wide a law wastes a few draws; too narrow a one gives large ratios.
    return ShiftedLine(mean / distance, distance, float(np.clip(1.1 * spread, *_SPREADS)), max(float(sideways), 1.0))
