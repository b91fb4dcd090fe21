"""Factor points over which a tail is smooth, so that a Sobol net integrates it far better than random points would.

Where the factors decide the loss, the tail begins at a sharp, curved edge, and a net gains little across an edge. So
each point picks a line that runs toward the tail, finds where that line crosses the edge, and lies at a distance from
there. Sliding a line along itself keeps volumes, so a crossing that is found badly costs precision and adds no bias.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import log_expit

from cvar_opt.common.arrays import Floats

# A secant step is at most this long, in standard deviations, and its slope within this multiple of the main line's.
_LONGEST_STEP = 2.0
_SLOPE_RANGE = 3.0
# The logistic function of x over this is nearest to Φ(x).
_LOGISTIC_SCALE = 0.6


@dataclass(frozen=True, eq=False)
class Lines:
    """A proposal for the factors: parallel lines along the unit `direction`, through normal points at right angles.

    Attributes:
        excess: the mean loss less the level, at factors (draws, factors).
        axes, deviations: those of the normal points, the widest first: (factors − 1, factors) and (factors − 1,).
        start, slope: about where a line crosses the edge, and how fast the loss rises there.
        depth: the mean distance of the tail beyond the edge. That distance is exponential,
        softness: but for a logistic rise of this width at the edge.
    """

    excess: Callable[[Floats], Floats]
    direction: Floats
    axes: Floats
    deviations: Floats
    start: float
    slope: float
    depth: float
    softness: float

    @classmethod
    def toward(
        cls, excess: Callable[[Floats], Floats], factors: Floats, weights: Floats, blur: float
    ) -> "Lines | None":
        """For a tail that these weighted `factors` (draws, factors) show; None if the loss does not rise that way.

        `blur` is the loss's standard deviation given the factors.
        """
        distance, direction, axes, variances = _frame(factors, weights)
        # A normal tail with this mean begins about so far before it.
        depth = 1 / (distance + 1 / distance)
        before, after = excess(np.outer([distance - depth, distance], direction))
        slope = (after - before) / depth
        if not slope > 0:
            return None
        # Points that spread less than the model's own would have ratios without bound.
        deviations = np.sqrt(np.maximum(variances, 1))
        softness = _LOGISTIC_SCALE * blur / slope
        return cls(excess, direction, axes, deviations, distance - depth, slope, depth, softness)

    @classmethod
    def of_pilot(cls, factors: Floats, weights: Floats, excess: Floats, softness: float) -> "Lines | None":
        """With a polynomial for the edge, fitted to the `excess` that came with each of `factors`. None if too few.

        `softness` is the least width of the rise there, in money.
        """
        distance, direction, axes, _ = _frame(factors, weights)
        along = factors @ direction
        # Each point's place on its line is fitted to that line and to its loss. Those near the edge count most.
        unit = np.average(np.abs(excess), weights=weights)
        near = np.exp(-np.abs(excess) / unit)
        crowding = 3 * (len(direction) + 1) * (near @ near) / near.sum() ** 2
        if not crowding < 1 / 2:
            return None
        rise = np.arcsinh(excess / unit)
        bends = np.diag(np.arange(len(axes)))
        for _ in range(3):
            # The edge's own bend shows the axes far better than the weights do.
            axes = np.linalg.eigh(bends)[1].T @ axes
            aside = factors @ axes.T
            columns = np.column_stack([_terms(aside), rise * aside[:, 0], rise**2, rise])
            *edge, _, _, run = fit = np.linalg.lstsq(columns.T * near @ columns, near * along @ columns, rcond=None)[0]
            bends = np.diag(2 * fit[: len(axes)])
            bends[1:, 0] = fit[len(axes) : 2 * len(axes) - 1]
        if not run > 0:
            return None
        misfit = np.sqrt(np.average((columns @ fit - along) ** 2, weights=near)) / (1 - crowding)
        deviations = np.ones(len(axes))
        deviations[:2] = np.sqrt(np.maximum(np.average(aside[:, :2] ** 2, axis=0, weights=weights), 1))
        beyond = partial(_beyond, direction, axes, np.array(edge))
        depth = np.average(np.maximum(beyond(factors), 0), weights=weights)
        softness = np.hypot(softness * run / unit, _LOGISTIC_SCALE * misfit)
        return cls(beyond, direction, axes, deviations, distance - depth, 1.0, depth, softness)

    def widened(self) -> "Lines":
        """Cover for where these are fitted worst: far out along the first axes, and before the edge."""
        wider = 1 + 1 / np.arange(1, len(self.axes) + 1) / 2
        return replace(self, deviations=wider * self.deviations, softness=3 * self.softness)

    def sample(self, normals: Floats, uniforms: Floats) -> Floats:
        return self.place(normals[:, : len(self.axes)], uniforms)[0]

    def place(self, normals: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
        """The factors (draws, factors) for `normals` (draws, factors − 1) and `uniforms`, and their `log_density`."""
        aside = normals * self.deviations
        exponential = -self.depth * np.log1p(-uniforms)
        beyond = exponential + self.softness * np.log(-np.expm1(-exponential / self.softness))
        feet = aside @ self.axes
        along = self._crossings(feet) + beyond
        return feet + np.outer(along, self.direction), self._log_density(aside, along, beyond)

    def log_density(self, factors: Floats) -> Floats:
        aside = factors @ self.axes.T
        along = factors @ self.direction
        return self._log_density(aside, along, along - self._crossings(aside @ self.axes))

    def _log_density(self, aside: Floats, along: Floats, beyond: Floats) -> Floats:
        of_aside = aside**2 @ (1 - self.deviations**-2) / 2 - np.log(self.deviations).sum()
        rise = beyond / self.softness
        density = log_expit(rise) + self.softness / self.depth * log_expit(-rise) - np.log(self.depth)
        return of_aside + (along**2 + np.log(2 * np.pi)) / 2 + density

    def _crossings(self, feet: Floats) -> Floats:
        """Where the line from each of `feet` meets the edge: a step at the main line's slope, and one by the secant."""
        first = self.excess(feet + self.start * self.direction)
        step = np.clip(-first / self.slope, -_LONGEST_STEP, _LONGEST_STEP)
        second = self.excess(feet + np.outer(self.start + step, self.direction))
        slopes = np.divide(second - first, step, out=np.full(len(step), self.slope), where=step != 0)
        slopes = np.clip(slopes, self.slope / _SLOPE_RANGE, self.slope * _SLOPE_RANGE)
        return self.start + step + np.clip(-second / slopes, -_LONGEST_STEP, _LONGEST_STEP)


def _frame(factors: Floats, weights: Floats) -> tuple[float, Floats, Floats, Floats]:
    """The distance and direction of the mean, and the principal axes at right angles to it with their variances."""
    mean = np.average(factors, axis=0, weights=weights)
    distance = float(np.linalg.norm(mean))
    across = np.linalg.svd(mean[None])[2][1:]
    variances, turns = np.linalg.eigh(across @ np.cov(factors.T, aweights=weights, bias=True) @ across.T)
    return distance, mean / distance, turns.T[::-1] @ across, variances[::-1]


def _beyond(direction: Floats, axes: Floats, edge: Floats, factors: Floats) -> Floats:
    return factors @ direction - _terms(factors @ axes.T) @ edge


def _terms(aside: Floats) -> Floats:
    """Those of an edge's polynomial at places along the axes, (draws, terms). It bends most along the first."""
    first = aside[:, :1]
    return np.hstack([aside * aside, first * aside[:, 1:], first * first * first, aside, np.ones_like(first)])
