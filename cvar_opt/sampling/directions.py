"""The sectors of a model, read from its conditional distribution alone, however its factors are named or rotated.

A sector is a direction in factor space along which some obligors' probability of default rises fastest.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.sizes import BLOCK_CELLS
from cvar_opt.compute.threads import map_blocks
from cvar_opt.models.base import CreditModel
from cvar_opt.models.sectors import MOST_SECTORS
from cvar_opt.sampling.base import chunk_rows, pass_rows

# In standard deviations. A factor goes further with a probability of 1e-15, and by here every sector has failed.
FARTHEST = 8.0
# For finite differences in the factors: far above rounding, and far below the scale on which a PD bends.
DIFFERENCE_STEP = 1e-3
# Directions with a cosine above this count as one.
_ALIKE = 0.95
# Each axis is a table, so this bounds the time of an aim.
_MOST_AXES = 128
# A factor is common where its mean over the sectors, squared, is this share of its mean square.
_COMMON = 0.4
# The rotation settles in far fewer steps, unless no rotation is best.
_MOST_ROTATIONS = 60


class Sectors:
    """The sectors of `model`. Where there are very many, those with the most of `holdings` at stake.

    Attributes:
        of_obligors: each obligor's unit vector, (obligors, factors); zero for one that no factor moves.
        leaders: for each sector the obligor whose direction stands for it, (sectors,).
        directions: unit vectors, (sectors, factors).
    """

    def __init__(self, model: CreditModel, holdings: Floats) -> None:
        self.of_obligors = _obligor_directions(model)
        losses = model.obligor_losses(np.zeros((1, len(model.factor_names))), holdings)[0]
        stakes = np.abs(losses).max(axis=0)
        # An order drawn in proportion to the stakes reaches a group by the sum of its names, however small each is,
        # and whatever its PD. Sorting would put a large group of small names last.
        race = (stakes + 1e-9 * (stakes.max() or 1)) / np.random.default_rng(0).exponential(size=len(stakes))
        order = np.argsort(-race, kind="stable")
        self.leaders = order[unlike(self.of_obligors[order], MOST_SECTORS)]
        self.directions = self.of_obligors[self.leaders]

    @cached_property
    def is_common(self) -> np.ndarray:
        """Which factors move all sectors alike, as a market or the shock of a t copula does, or move none."""
        return self.directions.sum(axis=0) ** 2 >= _COMMON * len(self.directions) * np.sum(self.directions**2, axis=0)

    @cached_property
    def main_factors(self) -> Integers:
        """All factors, or of very many the common ones and those on which the sectors load most."""
        strengths = np.where(self.is_common, np.inf, np.sum(self.directions**2, axis=0))
        return np.sort(np.argsort(-strengths, kind="stable")[:_MOST_AXES])

    @cached_property
    def own_axes(self) -> Floats:
        """Orthonormal axes, (axes, factors), among the factors that are not common, each as near a sector as can be."""
        own = self.main_factors[~self.is_common[self.main_factors]]
        parts = unit_rows(self.directions[:, own])
        rotation = np.eye(len(own))
        # The quartimax rotation of factor analysis. It leaves factors that are sectors as they are.
        # Needed by `sampler_heuristics`: forty correlated sectors.
        for _ in range(_MOST_ROTATIONS):
            left, _, right = np.linalg.svd(parts.T @ (parts @ rotation) ** 3 + 1e-9 * rotation)
            before = rotation
            rotation = left @ right
            if np.abs(rotation - before).max(initial=0) < 1e-3:
                break
        return rotation.T @ np.eye(len(self.is_common))[own]


def in_chunks(model: CreditModel, function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """`function` of `points`, a few rows at a time."""
    rows = pass_rows(model)
    return np.concatenate([function(points[start : start + rows]) for start in range(0, len(points), rows)])


def on_threads(model: CreditModel, function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """As `in_chunks` but side by side, so `function` must draw no random numbers."""
    chunks = np.array_split(points, -(-len(points) // chunk_rows(model)))
    return np.concatenate(list(map_blocks(function, chunks)))


def unit_rows(vectors: Floats) -> Floats:
    """Each row at length one, or zero if it is zero."""
    largest = np.abs(vectors).max(axis=1, keepdims=True, initial=0)
    scaled = vectors / np.where(largest > 0, largest, 1)  # The squares of a safe name's slopes would underflow.
    return scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1)


def unlike(directions: Floats, most: int | None = None) -> Integers:
    """The rows of unit vectors that are not zero and not alike an earlier one that is kept, up to `most` of them."""
    left = np.flatnonzero(directions.any(axis=1))
    kept = list[int]()
    while len(left) and (most is None or len(kept) < most):
        # One product settles a block of rows, since a pass over all that are left for each row would be slow.
        rows = max(BLOCK_CELLS // len(left), 1)
        is_alike = directions[left[:rows]] @ directions[left].T >= _ALIKE
        is_left = np.ones(len(left), bool)
        for row, alike in enumerate(is_alike):
            if is_left[row]:
                kept.append(left[row])
                is_left &= ~alike
        left = left[is_left]
    return np.array(kept[:most], int)


def _obligor_directions(model: CreditModel) -> Floats:
    axes = np.eye(len(model.factor_names))
    at_origin = model.chances(0 * axes[:1])[0]
    worst = len(at_origin) - 1 - np.argmax(at_origin[::-1] > 0, axis=0)

    def slopes(step: float) -> Floats:
        def of_worst(points: Floats) -> Floats:
            return model.chances(points)[:, worst, np.arange(len(worst))]

        return (in_chunks(model, of_worst, step * axes) - in_chunks(model, of_worst, -step * axes)).T

    near = slopes(DIFFERENCE_STEP)
    # With a correlation near one, a safe name's probability at the origin is zero to the last digit.
    is_flat = ~near.any(axis=1, keepdims=True)
    return unit_rows(np.where(is_flat, slopes(FARTHEST), near) if is_flat.any() else near)
