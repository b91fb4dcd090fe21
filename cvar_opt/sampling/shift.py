"""Where to shift the factors so that a loss of `target` becomes common.

A rule scores a point z by an approximation to log P(L > target | z) − |z|²/2. The score can be high in several places:
one for each sector, or one for credit and one for rates. It is searched along rays from the origin.
"""

import copy
from functools import cached_property
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, softmax

from cvar_opt.common.arrays import Floats
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.directions import FARTHEST, Sectors, on_threads, unit_rows, unlike
from cvar_opt.sampling.factor_proposals import FactorMixture, ShiftedNormal
from cvar_opt.sampling.twist import capped, loss_cap, solve_twist, twist_at

ShiftRule = Literal["tail-bound", "normal", "constant"]

_RADII = np.arange(0.5, FARTHEST, 0.5)
# What a direction can add to the loss is measured this far out, where even a PD of 1e-5 has come due.
_PROBED = (3.0, 6.0)
# A direction is no way into the tail if it can add less than this share of both the way to the target and the most
# that any direction can add.
_TOO_LITTLE = 0.1
# The pairs of so many sectors are 28 more rays to search.
_MOST_PAIRED = 8
# A point needs a shift of its own where the density wanted is this far above that drawn, in logarithms.
_UNCOVERED = 1.5
# A point this far below the best, in logarithms, needs no shift. So deep, since where gains offset losses the best way
# is often luck among the obligors, which ends just past VaR, while rarer ways through bad years lead far beyond.
_DEPTH = 13.0
# Every scenario is weighed under each shift.
_MOST_SHIFTS = 400


class Shift(NamedTuple):
    """A point in factor space, (factors,), and its score."""

    point: Floats
    score: float


class ShiftSearch:
    """The search for shifts for given holdings.

    Attributes:
        origin: the point at which all factors are zero, (1, factors).
        rays: unit vectors to search along, (rays, factors). That in which the book's mean loss grows comes first.
        cap: the most that one obligor counts for in a score, in money.
    """

    cap = np.inf

    def __init__(self, model: CreditModel, holdings: Floats) -> None:
        self.model = model
        self.holdings = holdings
        self.origin = np.zeros((1, len(model.factor_names)))
        self.rays = self._rays()

    def capped_for(self, target: float) -> "ShiftSearch":
        """The same search, with the cap that suits a twist to the loss `target`."""
        search = copy.copy(self)
        search.cap = loss_cap(target, self.expected_loss)
        return search

    @cached_property
    def expected_loss(self) -> float:
        """The book's."""
        return float(self.model.expected_losses() @ self.holdings)

    @cached_property
    def sectors(self) -> Sectors:
        """The model's sectors."""
        return Sectors(self.model, self.holdings)

    def laws(self, points: Floats) -> tuple[Floats, Floats]:
        """The obligors' chances and losses at `points`, (count, factors)."""
        losses = self.model.obligor_losses(points, self.holdings)
        return self.model.chances(points), losses if self.cap == np.inf else capped(self.model.law, losses, self.cap)

    def mean_losses(self, points: Floats) -> Floats:
        """The book's mean loss at each of `points`, with no cap."""
        model = self.model
        return on_threads(
            model, lambda z: np.sum(model.chances(z) * model.obligor_losses(z, self.holdings), (1, 2)), points
        )

    def _rays(self) -> Floats:
        """Every factor and every sector, both ways, since a short position loses where a long one gains."""
        axes = np.eye(self.origin.size)
        if len(axes) == 1:
            return np.vstack([axes, -axes])
        slope = self.mean_losses(0.1 * axes) - self.mean_losses(-0.1 * axes)
        own = self.sectors.directions
        main = axes[self.sectors.main_factors]
        candidates = unit_rows(np.vstack([slope, own, -own, main, -main, self._sectors_apart()]))
        return candidates[unlike(candidates)]

    def _sectors_apart(self) -> Floats:
        """For a book with two sides, directions that turn one sector bad, or two, or all, and leave the others be.

        A sector's own direction drags along those that are correlated with it, and what the book gains there can hide
        what it loses here. Needed by `sampler_heuristics`: two sides.
        """
        losses = self.model.obligor_losses(self.origin, self.holdings)[0]
        on_default = losses[-1] - (losses[0] if len(losses) > 1 else 0)
        if not on_default.min() < 0 < on_default.max():
            return self.origin[:0]
        alone = unit_rows(np.linalg.pinv(self.sectors.directions).T)
        pairs = [first + second for first, second in combinations(alone[:_MOST_PAIRED], 2)]
        return np.vstack([alone, *pairs, alone.sum(axis=0)])

    @cached_property
    def _reaches(self) -> tuple[float, Floats]:
        """The mean loss at the origin, and how much each ray can add to it."""
        at_origin = float(self.mean_losses(self.origin)[0])
        return at_origin, np.max([self.mean_losses(radius * self.rays) for radius in _PROBED], axis=0) - at_origin

    def rays_toward(self, target: float) -> Floats:
        """The rays that can take the loss a fair part of the way to `target`.

        Needed by `sampler_heuristics`: sixty sectors.
        """
        if self.origin.size == 1:
            return self.rays
        at_origin, added = self._reaches
        is_kept = added > _TOO_LITTLE * max(min(target - at_origin, added.max()), 0)
        is_kept[0] = True
        return self.rays[is_kept]

    def log_tails(self, points: Floats, target: float, rule: ShiftRule) -> Floats:
        """The rule's stand-in for log P(L > target | z) at each of `points`."""

        def log_tail(chunk: Floats) -> Floats:
            if rule == "tail-bound":
                return _tail_bounds(self.model.law, *self.laws(chunk), target)
            plain = twist_at(self.model.law, *self.laws(chunk), 0.0)
            if rule == "constant":
                return np.where(plain.mean >= target, 0.0, -np.inf)
            return log_ndtr((plain.mean - target) / np.maximum(np.sqrt(plain.variance), 1e-9 * abs(target) + 1e-100))

        return on_threads(self.model, log_tail, points)

    def scores(self, points: Floats, target: float, rule: ShiftRule = "tail-bound") -> Floats:
        """The rule's score at each of `points`."""
        return self.log_tails(points, target, rule) - 0.5 * np.sum(points**2, axis=1)

    def shifts(self, target: float, excess: float) -> list[Shift]:
        """Points on the rays, the best first, about which normal distributions cover every way to `target`.

        A way is scored by its probability and by how far beyond the target it leads, against the usual `excess`.
        Needed by `sampler_heuristics`: a far way.
        """
        points = np.vstack([self.origin, *(self.rays_toward(target)[:, None, :] * _RADII[:, None])])
        scores = self.scores(points, target)
        # Only where the mean loss is past the target is the bound on the probability one.
        is_past = scores + np.sum(points**2, axis=1) / 2 > -1
        if is_past.any():
            scores[is_past] += np.log1p(np.maximum(self.mean_losses(points[is_past]) - target, 0) / excess)
        return covering([], points, scores)

    def rough_var(self, alpha: float) -> float:
        """VaR to leading order, with no simulation: the loss whose best tail-bound score is −Φ⁻¹(alpha)²/2."""
        radius = max(float(ndtri(alpha)), 0.5)
        worst = self.rays[np.argsort(-self.mean_losses(radius * self.rays), kind="stable")[:8]]
        points = np.vstack([np.linspace(0, radius, 9)[:, None] * ray for ray in worst])
        laws = self.model.law, *self.laws(points)
        plain = twist_at(*laws, 0.0)
        low = float(plain.mean.max())
        step = float(np.sqrt(plain.variance.max())) or 1e-3 * abs(low)

        def is_below_var(loss: float) -> bool:
            return bool(np.max(_tail_bounds(*laws, loss) - 0.5 * np.sum(points**2, axis=1)) > -0.5 * radius**2)

        while step and is_below_var(low + step):
            low = low + step
            step = 2 * step
        for _ in range(5):
            step /= 2
            if is_below_var(low + step):
                low += step
        return low + step / 2


def _tail_bounds(law: Law, chances: Floats, losses: Floats, target: float) -> Floats:
    """Chernoff's bound on log P(L > target) in each draw."""
    twist = solve_twist(law, chances, losses, target, exact=True)
    # A loss that is certain, and short of the target, cannot be twisted at all.
    is_stuck = (twist.theta == 0) & (twist.mean < target - 1e-9 * abs(target))
    return np.where(is_stuck, np.log(np.finfo(float).tiny), twist.cumulant - twist.theta * target)


def covering(found: list[Shift], points: Floats, scores: Floats, depth: float = _DEPTH) -> list[Shift]:
    """`found`, and the best of `points` that normal distributions about the shifts so far leave uncovered.

    `scores` are logarithms of the density wanted. A point more than `depth` below the best needs no cover.
    Needed by `sampler_heuristics`: a safe, large sector.
    """
    is_weighty = scores >= max([scores.max(), *(shift.score for shift in found)]) - depth
    points = points[is_weighty]
    scores = scores[is_weighty]

    def cover(shift: Shift) -> Floats:
        return shift.score - np.sum((points - shift.point) ** 2, axis=1) / 2

    found = list(found)
    covered = np.logaddexp.reduce([np.full(len(points), -np.inf), *map(cover, found)])
    while len(found) < _MOST_SHIFTS:
        missed = np.flatnonzero(scores > covered + _UNCOVERED)
        if not len(missed):
            break
        best = missed[scores[missed].argmax()]
        found.append(Shift(points[best], float(scores[best])))
        covered = np.logaddexp(covered, cover(found[-1]))
    return found


def shifted_normals(shifts: list[Shift], power: float = 1.0) -> FactorMixture:
    """A normal distribution about each shift, its share growing as exp(power · score). A tenth is shared equally."""
    shares = 0.9 * softmax([power * shift.score for shift in shifts]) + 0.1 / len(shifts)
    return FactorMixture([ShiftedNormal.around(shift.point) for shift in shifts], shares)
