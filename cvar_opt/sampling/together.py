"""Distributions of the factors under which any few sectors turn bad together.

Sixty sectors have 34,220 triples, too many for a shift each. But given the common factors the sectors are independent,
so weighting the model by exp(θL) keeps them so: sector k's factor y gets the density φ(y)·exp(ψ_k(θ, y)), where ψ_k is
the cumulant generating function of its loss. A table for each sector then covers every combination. Where sectors
overlap this is an approximation, which costs efficiency and never bias.

Needed by `sampler_heuristics`: sixty sectors.
"""

from bisect import bisect

import numpy as np
from scipy.special import softmax

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.factor_proposals import Tabulated
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.twist import capped, twist_at

_NODES = np.linspace(-6, 6, 17)
_FINE_NODES = np.linspace(-6, 6, 129)
# θ times the cap on an obligor's loss. Tables for the twists between these are interpolated.
_TWISTS = np.r_[0, 4.5 * 2.0 ** np.arange(7)]
# Where the common factors make this share of the way into the tail, the sectors only nudge it and a shift does as well.
# Needed by `sampler_heuristics`: ten sectors.
_MOSTLY_COMMON = 0.8
# The limits on a common factor's deviation. Too wide a one wastes draws, and too narrow a one gives large ratios.
_SPREADS = (0.6, 1.2)


def tilted_together(search: ShiftSearch, target: float, points: Floats, weights: Floats) -> Tabulated | None:
    """The common factors normal, and the sectors tilted until the mean loss is `target`; None if that cannot help.

    The common factors are fitted to `points`, (count, factors), which lie in the tail with these `weights`.
    """
    if points.shape[1] < 3 or search.cap == np.inf or np.sum(~search.sectors.is_common) < 2:
        return None
    is_common = search.sectors.is_common
    stretched = np.average(points**2, axis=0, weights=weights) - 1
    if stretched[is_common].sum() > _MOSTLY_COMMON * abs(stretched.sum()):
        return None
    centre = np.average(points, axis=0, weights=weights) * is_common
    spreads = np.clip(1.2 * np.sqrt(np.average((points - centre) ** 2, axis=0, weights=weights)), *_SPREADS)
    tables = _sector_tables(search, target, centre)
    common = np.flatnonzero(is_common)
    return Tabulated(
        np.vstack([np.eye(len(centre))[common], search.sectors.own_axes]),
        [centre[factor] + spreads[factor] * _FINE_NODES for factor in common] + [_FINE_NODES for _ in tables],
        [-(_FINE_NODES**2) / 2 for _ in common] + list(tables),
    )


def _sector_tables(search: ShiftSearch, target: float, centre: Floats) -> Floats:
    """The log densities along the sectors' own axes, (axes, fine nodes), with the common factors at `centre`."""
    from scipy.interpolate import PchipInterpolator

    law = search.model.law
    axes = search.sectors.own_axes
    thetas = _TWISTS / search.cap

    def twisted(chances: Floats, losses: Floats) -> Floats:
        """The cumulant and the twisted mean, (2, twists, points)."""
        losses = -capped(law, -losses, search.cap)
        return np.stack([twist_at(law, chances, losses, theta)[1:3] for theta in thetas], axis=1)

    def changes(axis: Floats) -> Floats:
        chances, losses = search.laws(centre + _NODES[:, None] * axis)
        moves = np.any(chances[0] != chances[-1], axis=0) | np.any(losses[0] != losses[-1], axis=0)
        along = twisted(np.compress(moves, chances, axis=2), np.compress(moves, losses, axis=2))
        return along - along[:, :, len(_NODES) // 2, None]

    base = twisted(*search.laws(centre[None]))[1, :, 0]
    tilts, means = np.stack([changes(axis) for axis in axes], axis=2)
    # A sector that reaches the target alone needs no further tilt, which would go to the very worst case.
    gap = max(target - base[0], 0.0)
    tilts = np.minimum(tilts, thetas[:, None, None] * gap)
    means = np.minimum(means, gap)
    tilts, means = PchipInterpolator(_NODES, np.stack([tilts, means]), axis=3)(_FINE_NODES)

    def at(place: float) -> tuple[Floats, float]:
        """The log densities, (axes, nodes), and the mean loss, at a place between two of the twists."""
        weights = np.maximum(1 - np.abs(np.arange(len(thetas)) - place), 0)
        log_densities = np.tensordot(weights, tilts, 1) - _FINE_NODES**2 / 2
        return log_densities, weights @ base + np.sum(softmax(log_densities, axis=1) * np.tensordot(weights, means, 1))

    places = np.linspace(0, len(thetas) - 1, 1024)
    short_of_target = bisect(places, target, lo=1, key=lambda place: at(place)[1]) - 1
    return at(places[short_of_target])[0]
