"""Distributions of the factors under which any few sectors turn bad together.

Sixty sectors have 34,220 triples, too many for a shift each. But given the common factors the sectors are independent,
so weighting the model by exp(θL) keeps them so: sector k's factor y gets the density φ(y)·exp(ψ_k(θ, y)), where ψ_k is
the cumulant generating function of its loss. A table for each sector then covers every combination. Where sectors
overlap this is an approximation, which costs efficiency and never bias.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.caps import capped
from cvar_opt.sampling.lines import Line, ProductOfLines, TabulatedLine
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.twist import twist_at

_NODES = np.linspace(-6, 6, 17)
_FINE_NODES = np.linspace(-6, 6, 129)
# θ times the cap on an obligor's loss. Tables for the twists between these are interpolated.
_TWISTS = np.r_[0, 4.5 * 2.0 ** np.arange(7)]
# Where the common factors make this share of the way into the tail, the sectors only nudge it and a shift does as well.
_MOSTLY_COMMON = 0.8
_SPREADS = (0.6, 1.2)


def tilted_together(search: ShiftSearch, target: float, points: Floats, weights: Floats, parts: int) -> list[Line]:
    """A distribution aimed at the loss `target` for each of `parts` ranges of the common factors; none if none helps.

    `points`, (count, factors), lie in the tail with these `weights`.
    """
    if len(search.axes) < 3 or search.cap == np.inf or np.sum(~search.sectors.is_common) < 2:
        return []
    is_common = search.sectors.is_common
    weights = weights / weights.sum()
    common = points * is_common
    stretched = weights @ points**2 - 1
    if stretched[is_common].sum() > _MOSTLY_COMMON * abs(stretched.sum()):
        return []
    centred = common - weights @ common
    parts = parts if is_common.any() else 1
    order = np.argsort(centred @ np.linalg.eigh(centred.T * weights @ centred)[1][:, -1], kind="stable")
    ranges = np.minimum((np.cumsum(weights[order]) - weights[order] / 2) * parts, parts - 1).astype(int)
    lines: list[Line] = []
    for rows in (order[ranges == part] for part in np.unique(ranges)):
        centre = np.average(common[rows], axis=0, weights=weights[rows])
        spreads = np.sqrt(np.average((common[rows] - centre) ** 2, axis=0, weights=weights[rows]))
        lines.append(_tilted_to(search, target, centre, np.clip(1.2 * spreads, *_SPREADS)))
    return lines


def _tilted_to(search: ShiftSearch, target: float, centre: Floats, spreads: Floats) -> ProductOfLines:
    """The common factors normal about `centre`, (factors,), and the sectors tilted until the mean loss is `target`.

    `search` has a finite cap. `spreads` has a standard deviation for each factor.
    """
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

    low = 0.0
    high = len(thetas) - 1.0
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle)[1] < target else (low, middle)
    own = [TabulatedLine(axis, _FINE_NODES, table) for axis, table in zip(axes, at(low)[0], strict=True)]
    return ProductOfLines([*_common_lines(search, centre, spreads), *own])


def _common_lines(search: ShiftSearch, centre: Floats, spreads: Floats) -> Sequence[TabulatedLine]:
    """A normal distribution for each common factor, with its mean in `centre` and its deviation in `spreads`."""
    axes = np.eye(len(centre))
    common = np.flatnonzero(search.sectors.is_common)
    return [TabulatedLine(axes[k], centre[k] + spreads[k] * _FINE_NODES, -(_FINE_NODES**2) / 2) for k in common]
