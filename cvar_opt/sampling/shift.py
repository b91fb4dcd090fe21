"""Where to shift the factors so that a loss of `target` becomes common.

Each rule scores a point z by an approximation to log P(L > target | z) − |z|²/2, and the shifts are the local
maxima of that score. There can be several: one for each sector, or one for credit and one for rates.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import chunk_rows
from cvar_opt.sampling.twist import as_states, solve_twist, twist_at

ShiftRule = Literal["tail-bound", "normal", "constant"]

_FARTHEST = 8.0
_RADII = np.arange(0.25, _FARTHEST, 0.25)
_STEP = 1e-6
_MOST_RAYS = 24
_LOG_IMPOSSIBLE = -700.0
# A maximum this far below the best, in logarithms, holds too little of the tail to deserve scenarios.
_NEGLIGIBLE = 6.0


class Shift(NamedTuple):
    """A point in factor space, (factors,), and its score."""

    point: Floats
    score: float


class ShiftSearch:
    """The search for shifts for given holdings. Only the factors numbered in `free` move; all do by default."""

    def __init__(self, model: CreditModel, holdings: Floats, free: Integers | None = None) -> None:
        self.model, self.holdings = model, holdings
        self.axes = np.eye(len(model.factor_names))[slice(None) if free is None else free]
        self.rays = self._rays()

    def laws(self, points: Floats) -> tuple[Floats, Floats]:
        """The obligors' chances and losses at `points`, (count, factors)."""
        return self.model.chances(points), self.model.obligor_losses(points, self.holdings)

    def in_chunks(self, function: Callable[[Floats], Floats], points: Floats) -> Floats:
        """`function` of `points`, a few rows at a time."""
        rows = 4 * chunk_rows(self.model)
        return np.concatenate([function(points[start : start + rows]) for start in range(0, len(points), rows)])

    def _rays(self) -> Floats:
        """Distinct unit vectors to search along: those in which the book's, or one obligor's, mean loss grows."""
        if len(self.axes) <= 1:
            return np.vstack([self.axes, -self.axes])

        def mean_losses(points: Floats) -> Floats:
            chances, losses = as_states(self.model.law, *self.laws(points))
            return np.sum(chances * losses, axis=1)

        slopes = (self.in_chunks(mean_losses, 0.1 * self.axes) - self.in_chunks(mean_losses, -0.1 * self.axes)).T
        largest = np.argsort(-np.linalg.norm(slopes, axis=1), kind="stable")[:2000]
        candidates = np.vstack([slopes.sum(axis=0), slopes[largest]]) @ self.axes
        if len(self.axes) <= 4:
            candidates = np.vstack([candidates[:1], self.axes, -self.axes, candidates[1:]])
        lengths = np.linalg.norm(candidates, axis=1)
        candidates = candidates[lengths > 0] / lengths[lengths > 0, None]
        rays: list[Floats] = []
        while len(candidates) and len(rays) < _MOST_RAYS:
            rays.append(candidates[0])
            candidates = candidates[candidates @ candidates[0] < 0.95]
        return np.array(rays) if rays else self.axes[:1]

    def _log_tails(self, points: Floats, target: float, rule: ShiftRule, *, for_slope: bool = False) -> Floats:
        """The rule's stand-in for log P(L > target | z). The constant rule's is a step, so its slope is the mean's."""

        def log_tail(chunk: Floats) -> Floats:
            if rule == "tail-bound":
                twist = solve_twist(self.model.law, *self.laws(chunk), target, exact=True)
                # A loss that is certain, and short of the target, cannot be twisted at all.
                is_stuck = (twist.theta == 0) & (twist.mean < target - 1e-9 * abs(target))
                return np.where(is_stuck, _LOG_IMPOSSIBLE, twist.cumulant - twist.theta * target)
            plain = twist_at(self.model.law, *self.laws(chunk), 0.0)
            if rule == "constant":
                return plain.mean if for_slope else np.where(plain.mean >= target, 0.0, -np.inf)
            return log_ndtr((plain.mean - target) / np.maximum(np.sqrt(plain.variance), 1e-9 * abs(target) + 1e-100))

        return self.in_chunks(log_tail, points)

    def scores(self, points: Floats, target: float, rule: ShiftRule = "tail-bound") -> Floats:
        """The rule's score at each of `points`."""
        return self._log_tails(points, target, rule) - 0.5 * np.sum(points**2, axis=1)

    def _best_along(self, rays: Floats, radii: Floats, target: float, rule: ShiftRule) -> list[Shift]:
        if not len(rays):
            return []
        points = rays[:, None, :] * radii[:, None]
        scores = self.scores(points.reshape(-1, points.shape[2]), target, rule).reshape(points.shape[:2])
        return [Shift(ray[np.argmax(along)], float(along.max())) for ray, along in zip(points, scores, strict=True)]

    def on_rays(self, target: float, rule: ShiftRule = "tail-bound") -> list[Shift]:
        """The best point along each ray, roughly, the best first."""
        best = self._best_along(self.rays, _RADII, target, rule)
        return sorted((shift for shift in best if np.isfinite(shift.score)), key=lambda shift: -shift.score)

    def maxima(
        self, starts: list[Shift], target: float, rule: ShiftRule = "tail-bound", *, precise: bool = True
    ) -> list[Shift]:
        """The local maxima that matter, the best first, climbing from the points that `on_rays` gave."""
        found: list[Shift] = []
        for start in starts:
            # A start may lie far below the maximum it leads to, so more are climbed than will be kept.
            if start.score < starts[0].score - 3 * _NEGLIGIBLE:
                break
            if not any(self._leads_to(start, top, target, rule) for top in found):
                found.append(
                    self._climb(start.point, target, rule, precise) if precise or len(self.axes) > 1 else start
                )
        return distinct(found, distance=0.5, depth=_NEGLIGIBLE)

    def _leads_to(self, start: Shift, top: Shift, target: float, rule: ShiftRule) -> bool:
        """Whether no valley parts `start` from the maximum `top`, which saves climbing from it."""
        near, far = float(np.linalg.norm(start.point)), float(np.linalg.norm(top.point))
        if near <= _RADII[0] or far == 0:
            return True
        if start.point @ top.point < -0.9 * near * far:
            return False
        steps = np.array([[0.15], [0.35], [0.6]])
        rays = (1 - steps) * start.point / near + steps * top.point / far
        radii = np.linspace(0.85 * min(near, far), 1.15 * max(near, far), 12)
        between = self._best_along(rays / np.linalg.norm(rays, axis=1, keepdims=True), radii, target, rule)
        return all(point.score >= start.score for point in between)

    def _climb(self, start: Floats, target: float, rule: ShiftRule, precise: bool) -> Shift:
        """From `start` to a maximum, where z points along the gradient of the log tail.

        In a large book the score is a cliff, on which general-purpose steps stall. So the direction is turned toward
        that gradient, and the distance is found anew along each direction.
        """
        tolerance, distance = 1e-4 if precise else 0.01, float(np.linalg.norm(start))
        direction, turn = start / distance, 1.0
        distance, score = self._peak(direction, distance, target, rule, tolerance / 5)
        stencil = np.vstack([np.zeros(len(start)), _STEP * self.axes])
        for _ in range(60 if len(self.axes) > 1 else 0):
            # Just short of the peak, since beyond it the tail may be flat at one.
            values = self._log_tails((distance - tolerance) * direction + stencil, target, rule, for_slope=True)
            slope = (values[1:] - values[0]) @ self.axes
            towards = slope / (np.linalg.norm(slope) or np.inf) - direction
            if not slope.any() or turn * np.linalg.norm(towards) < tolerance:
                break
            turned = (direction + turn * towards) / np.linalg.norm(direction + turn * towards)
            new_distance, new_score = self._peak(turned, distance, target, rule, tolerance / 5)
            if new_score > score:
                direction, distance, score = turned, new_distance, new_score
            else:
                turn /= 3
        return Shift(distance * direction, score)

    def _peak(
        self, direction: Floats, near: float, target: float, rule: ShiftRule, tolerance: float
    ) -> tuple[float, float]:
        """The best distance along `direction` close to `near`, and its score, on ever finer grids."""
        spacing, score = 0.125, -np.inf
        while 4 * spacing > tolerance:
            radii = np.clip(near + spacing * np.arange(-4, 5), 0, _FARTHEST)
            scores = self.scores(radii[:, None] * direction, target, rule)
            best = int(np.argmax(scores))
            still_rising = best in (0, 8) and scores[best] > score
            near, score, spacing = float(radii[best]), float(scores[best]), spacing if still_rising else spacing / 4
        return near, score

    def rough_var(self, alpha: float) -> float:
        """VaR to leading order, with no simulation: the loss whose best tail-bound score is −Φ⁻¹(alpha)²/2."""
        radius = max(float(ndtri(alpha)), 0.5)
        rays = self.rays if len(self.rays) else np.zeros((1, self.axes.shape[1]))
        points = (rays[:8, None, :] * np.linspace(0, 1, 9)[:, None] * radius).reshape(-1, rays.shape[1])
        plain = twist_at(self.model.law, *self.laws(points), 0.0)
        low, step = float(plain.mean.max()), float(np.sqrt(plain.variance.max()))
        step = step or 1e-3 * abs(low)

        def is_below_var(loss: float) -> bool:
            return bool(self.scores(points, loss).max() > -0.5 * radius**2)

        while step and is_below_var(low + step):
            low, step = low + step, 2 * step
        for _ in range(5):
            step /= 2
            low += step if is_below_var(low + step) else 0
        return low + step / 2


def distinct(shifts: list[Shift], *, distance: float, depth: float) -> list[Shift]:
    """The shifts, best first, less those within `distance` of a better one or more than `depth` below the best."""
    kept: list[Shift] = []
    for shift in sorted(shifts, key=lambda shift: -shift.score):
        is_new = all(np.linalg.norm(shift.point - better.point) > distance for better in kept)
        if is_new and (not kept or shift.score >= kept[0].score - depth):
            kept.append(shift)
    return kept
