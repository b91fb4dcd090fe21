"""The shifts of Glasserman and Li (2005): the local maxima of a rule's score, found by climbing from the best rays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.directions import FARTHEST
from cvar_opt.sampling.shift import Shift, ShiftRule, ShiftSearch

_RADII = np.arange(0.25, FARTHEST, 0.25)
# In standard deviations. The papers print their shifts to four decimals.
TOLERANCE = 1e-4
# A maximum this far below the best, in logarithms, holds too little of the tail to deserve an equal share.
_NEGLIGIBLE = 6.0
# Comparing each start with every maximum would cost the square of the number of sectors.
# Needed by `sampler_heuristics`: ten sectors.
_MOST_COMPARED = 3


def local_maxima(search: ShiftSearch, target: float, rule: ShiftRule = "tail-bound") -> list[Shift]:
    """The maxima that matter for a loss of `target`, the best first."""
    score = _Score(search, target, rule)
    on_rays = score.best_along(search.rays_toward(target), _RADII)
    starts = sorted((start for start in on_rays if np.isfinite(start.score)), key=lambda start: -start.score)
    found: list[Shift] = []
    for start in starts:
        # A start may lie far below the maximum it leads to, so more are climbed than will be kept.
        if start.score < starts[0].score - 3 * _NEGLIGIBLE:
            break
        nearest = sorted(found, key=lambda top: float(np.linalg.norm(top.point - start.point)))
        if not any(score.leads_to(start, top) for top in nearest[:_MOST_COMPARED]):
            found.append(score.climb(start.point))
    return distinct(found, distance=0.5, depth=_NEGLIGIBLE)


def distinct(shifts: list[Shift], *, distance: float, depth: float) -> list[Shift]:
    """The shifts, best first, less those within `distance` of a better one or more than `depth` below the best."""
    kept: list[Shift] = []
    for shift in sorted(shifts, key=lambda shift: -shift.score):
        is_new = all(np.linalg.norm(shift.point - better.point) > distance for better in kept)
        if is_new and (not kept or shift.score >= kept[0].score - depth):
            kept.append(shift)
    return kept


def value_and_slope(function: Callable[[Floats], Floats], point: Floats) -> tuple[float, Floats]:
    """`function` of many points at one `point`, and its gradient there, good enough for a climb to `TOLERANCE`."""
    step = TOLERANCE / 100
    values = function(np.vstack([point, point + step * np.eye(len(point))]))
    return values[0], (values[1:] - values[0]) / step


class _Score(NamedTuple):
    search: ShiftSearch
    target: float
    rule: ShiftRule

    def best_along(self, rays: Floats, radii: Floats) -> list[Shift]:
        points = rays[:, None, :] * radii[:, None]
        scores = self.search.scores(np.vstack(list(points)), self.target, self.rule).reshape(points.shape[:2])
        return [Shift(ray[np.argmax(along)], float(along.max())) for ray, along in zip(points, scores, strict=True)]

    def leads_to(self, start: Shift, top: Shift) -> bool:
        """Whether no valley parts `start` from the maximum `top`, which saves climbing from it."""
        near = float(np.linalg.norm(start.point))
        far = float(np.linalg.norm(top.point))
        if near <= _RADII[0] or far == 0:
            return True
        if start.point @ top.point < -0.9 * near * far:
            return False
        steps = np.array([[0.15], [0.35], [0.6]])
        rays = (1 - steps) * start.point / near + steps * top.point / far
        radii = np.linspace(0.85 * min(near, far), 1.15 * max(near, far), 12)
        between = self.best_along(rays / np.linalg.norm(rays, axis=1, keepdims=True), radii)
        return all(point.score >= start.score for point in between)

    def climb(self, start: Floats) -> Shift:
        """From `start` to a maximum, where z points along the gradient of the log tail.

        In a large book the score is a cliff, on which general-purpose steps stall. So the direction is turned toward
        that gradient, and the distance is found anew along each direction.
        """
        direction = start / np.linalg.norm(start)
        distance, score = self._peak(direction, float(np.linalg.norm(start)))
        turn = 1.0
        for _ in range(60):
            # Just short of the peak, since beyond it the tail may be flat at one.
            _, slope = value_and_slope(self._height, (distance - TOLERANCE) * direction)
            if len(start) == 1 or not slope.any():
                break
            step = turn * (slope / np.linalg.norm(slope) - direction)
            if np.linalg.norm(step) < TOLERANCE:
                break
            turned = (direction + step) / np.linalg.norm(direction + step)
            new_distance, new_score = self._peak(turned, distance)
            if new_score > score:
                direction = turned
                distance = new_distance
                score = new_score
            else:
                turn /= 3
        return Shift(distance * direction, score)

    def _height(self, points: Floats) -> Floats:
        if self.rule == "constant":  # Its tail is a step, which has no slope.
            return self.search.mean_losses(points)
        return self.search.log_tails(points, self.target, self.rule)

    def _peak(self, direction: Floats, near: float) -> tuple[float, float]:
        """The best distance along `direction` close to `near`, and its score, on ever finer grids."""
        spacing = 0.125
        score = -np.inf
        while spacing > TOLERANCE / 20:
            radii = np.clip(near + spacing * np.arange(-4, 5), 0, FARTHEST)
            scores = self.search.scores(radii[:, None] * direction, self.target, self.rule)
            best = int(np.argmax(scores))
            is_still_rising = best in (0, len(radii) - 1) and scores[best] > score
            near = float(radii[best])
            score = float(scores[best])
            if not is_still_rising:
                spacing /= 4
        return near, score
