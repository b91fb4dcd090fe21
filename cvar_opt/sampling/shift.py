"""Where to shift the factors so that a loss of `target` becomes common.

Each rule scores a point z by an approximation to log P(L > target | z) − |z|²/2, and the shifts are the local
maxima of that score. There can be several: one for each sector, or one for credit and one for rates.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.caps import capped
from cvar_opt.sampling.directions import Sectors, in_chunks, unit_rows, unlike
from cvar_opt.sampling.twist import solve_twist, twist_at

ShiftRule = Literal["tail-bound", "normal", "constant"]

_FARTHEST = 8.0
_RADII = np.arange(0.25, _FARTHEST, 0.25)
_STEP = 1e-6
# What a direction can add to the loss is measured this far out, where even a PD of 1e-5 has come due.
_PROBED = (3.0, 6.0)
# A direction is no way into the tail if it can add less than this share of both the way to the target and the most
# that any direction can add.
_TOO_LITTLE = 0.1
_MOST_COMPARED = 3
_MOST_PAIRED = 8
# A point needs a shift of its own where the density wanted is this far above that drawn, in logarithms.
_UNCOVERED = 1.5
_LOG_IMPOSSIBLE = -700.0
# A maximum this far below the best, in logarithms, holds too little of the tail to deserve scenarios.
_NEGLIGIBLE = 6.0


class Shift(NamedTuple):
    """A point in factor space, (factors,), and its score."""

    point: Floats
    score: float


class ShiftSearch:
    """The search for shifts for given holdings. Only the factors numbered in `free` move; all do by default.

    Attributes:
        rays: unit vectors to search along, (rays, factors). That in which the book's mean loss grows comes first.
        cap: the most that one obligor counts for in a score, in money.
    """

    cap = np.inf

    def __init__(self, model: CreditModel, holdings: Floats, free: Integers | None = None) -> None:
        self.model = model
        self.holdings = holdings
        self.axes = np.eye(len(model.factor_names))[slice(None) if free is None else free]
        self.rays = self._rays()

    def with_cap(self, cap: float) -> "ShiftSearch":
        """The same search, with no obligor counting for more than `cap`."""
        search = copy.copy(self)
        search.cap = cap
        return search

    @cached_property
    def sectors(self) -> Sectors:
        """The model's sectors."""
        return Sectors(self.model, self.holdings)

    def laws(self, points: Floats) -> tuple[Floats, Floats]:
        """The obligors' chances and losses at `points`, (count, factors)."""
        losses = self.model.obligor_losses(points, self.holdings)
        return self.model.chances(points), losses if self.cap == np.inf else capped(self.model.law, losses, self.cap)

    def in_chunks(self, function: Callable[[Floats], Floats], points: Floats) -> Floats:
        """`function` of `points`, a few rows at a time."""
        return in_chunks(self.model, function, points)

    def mean_losses(self, points: Floats) -> Floats:
        """The book's mean loss at each of `points`, with no cap."""
        return self.in_chunks(lambda chunk: self._obligor_means(chunk).sum(axis=1), points)

    def _obligor_means(self, points: Floats) -> Floats:
        return np.sum(self.model.chances(points) * self.model.obligor_losses(points, self.holdings), axis=1)

    def _rays(self) -> Floats:
        """Every factor and every sector, both ways, since a short position loses where a long one gains."""
        if len(self.axes) <= 1:
            return np.vstack([self.axes, -self.axes])
        own = self.sectors.directions
        at_origin = self._obligor_means(0 * self.axes[:1])

        def gradients(points: Floats) -> Floats:
            return np.abs(self._obligor_means(points) - at_origin) * self._sides @ self.sectors.of_obligors

        slope = (self.mean_losses(0.1 * self.axes) - self.mean_losses(-0.1 * self.axes)) @ self.axes
        # Far along a sector other obligors move too. Their common direction finds a group whose loadings all differ.
        pulled = self.in_chunks(gradients, 4 * own) if len(own) else own
        main = np.eye(self.axes.shape[1])[self.sectors.main_factors]
        candidates = np.vstack([slope, own, -own, main, -main, pulled, self._sectors_apart()])
        candidates = unit_rows(candidates @ self.axes.T) @ self.axes
        return candidates[unlike(candidates)]

    def _sectors_apart(self) -> Floats:
        """For a book with two sides, directions that turn one sector bad, or two, or all, and leave the others be.

        A sector's own direction drags along those that are correlated with it, and what the book gains there can hide
        what it loses here.
        """
        if not self.has_two_sides:
            return self.axes[:0]
        alone = unit_rows(np.linalg.pinv(self.sectors.directions).T)
        pairs = [first + second for first, second in combinations(alone[:_MOST_PAIRED], 2)]
        return np.vstack([alone, *pairs, alone.sum(axis=0)])

    @cached_property
    def has_two_sides(self) -> bool:
        """Whether some defaults are losses and others gains, as in an active or a hedged book."""
        return bool(np.any(self._sides > 0) and np.any(self._sides < 0))

    @cached_property
    def _sides(self) -> Floats:
        """For each obligor 1 where its default is a loss, and −1 where it is a gain."""
        losses = self.model.obligor_losses(0 * self.axes[:1], self.holdings)[0]
        return np.sign(losses[-1] - (losses[0] if len(losses) > 1 else 0))

    @cached_property
    def _reaches(self) -> tuple[float, Floats]:
        """The mean loss at the origin, and how much each ray can add to it."""
        at_origin = float(self.mean_losses(0 * self.axes[:1])[0])
        return at_origin, np.max([self.mean_losses(radius * self.rays) for radius in _PROBED], axis=0) - at_origin

    def rays_toward(self, target: float) -> Floats:
        """The rays that can take the loss a fair part of the way to `target`. No count limits them."""
        if len(self.axes) <= 1:
            return self.rays
        at_origin, added = self._reaches
        is_kept = added > _TOO_LITTLE * max(min(target - at_origin, added.max()), 0)
        return self.rays[is_kept | (np.arange(len(added)) == 0)]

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
        best = self._best_along(self.rays_toward(target), _RADII, target, rule)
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
            nearest = sorted(found, key=lambda top: float(np.linalg.norm(top.point - start.point)))[:_MOST_COMPARED]
            if not any(self._leads_to(start, top, target, rule) for top in nearest):
                found.append(
                    self._climb(start.point, target, rule, precise) if precise or len(self.axes) > 1 else start
                )
        return distinct(found, distance=0.5, depth=_NEGLIGIBLE)

    def _leads_to(self, start: Shift, top: Shift, target: float, rule: ShiftRule) -> bool:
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
        between = self._best_along(rays / np.linalg.norm(rays, axis=1, keepdims=True), radii, target, rule)
        return all(point.score >= start.score for point in between)

    def _climb(self, start: Floats, target: float, rule: ShiftRule, precise: bool) -> Shift:
        """From `start` to a maximum, where z points along the gradient of the log tail.

        In a large book the score is a cliff, on which general-purpose steps stall. So the direction is turned toward
        that gradient, and the distance is found anew along each direction.
        """
        tolerance = 1e-4 if precise else 0.01
        distance = float(np.linalg.norm(start))
        direction = start / distance
        turn = 1.0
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
                direction = turned
                distance = new_distance
                score = new_score
            else:
                turn /= 3
        return Shift(distance * direction, score)

    def _peak(
        self, direction: Floats, near: float, target: float, rule: ShiftRule, tolerance: float
    ) -> tuple[float, float]:
        """The best distance along `direction` close to `near`, and its score, on ever finer grids."""
        spacing = 0.125
        score = -np.inf
        while 4 * spacing > tolerance:
            radii = np.clip(near + spacing * np.arange(-4, 5), 0, _FARTHEST)
            scores = self.scores(radii[:, None] * direction, target, rule)
            best = int(np.argmax(scores))
            still_rising = best in (0, 8) and scores[best] > score
            near = float(radii[best])
            score = float(scores[best])
            spacing = spacing if still_rising else spacing / 4
        return near, score

    def rough_var(self, alpha: float) -> float:
        """VaR to leading order, with no simulation: the loss whose best tail-bound score is −Φ⁻¹(alpha)²/2."""
        radius = max(float(ndtri(alpha)), 0.5)
        rays = self.rays if len(self.rays) else np.zeros((1, self.axes.shape[1]))
        rays = rays[np.argsort(-self.mean_losses(radius * rays), kind="stable")]
        points = (rays[:8, None, :] * np.linspace(0, 1, 9)[:, None] * radius).reshape(-1, rays.shape[1])
        plain = twist_at(self.model.law, *self.laws(points), 0.0)
        low = float(plain.mean.max())
        step = float(np.sqrt(plain.variance.max()))
        step = step or 1e-3 * abs(low)

        def is_below_var(loss: float) -> bool:
            return bool(self.scores(points, loss).max() > -0.5 * radius**2)

        while step and is_below_var(low + step):
            low = low + step
            step = 2 * step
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


def covering(found: list[Shift], points: Floats, scores: Floats, *, depth: float, most: int) -> list[Shift]:
    """`found`, and the best of `points` that normal distributions about the shifts so far leave uncovered.

    `scores` are logarithms of the density wanted. A point more than `depth` below the best needs no cover.
    """
    is_weighty = scores >= max([scores.max(), *(shift.score for shift in found)]) - depth
    points = points[is_weighty]
    scores = scores[is_weighty]
    found = list(found)
    covered = np.full(len(points), -np.inf)
    counted = 0
    while len(found) < most:
        for shift in found[counted:]:
            covered = np.logaddexp(covered, shift.score - np.sum((points - shift.point) ** 2, axis=1) / 2)
        missed = np.flatnonzero(scores > covered + _UNCOVERED)
        counted = len(found)
        if not len(missed):
            break
        best = missed[scores[missed].argmax()]
        found.append(Shift(points[best], float(scores[best])))
    return found
