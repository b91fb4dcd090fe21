"""Factor points over which a tail is smooth, so that a Sobol net integrates it far better than random points would.

Where the factors decide the loss, the tail begins at a sharp, curved edge, and a net gains little across an edge. So
each point picks a line that runs toward the tail, finds where that line crosses the edge, and lies at a distance from
there. Sliding a line along itself keeps volumes, so a crossing that is found badly costs precision and adds no bias.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, ndtri

from cvar_opt.common.arrays import Floats

# A secant step is at most this long, in standard deviations, and its slope within this multiple of the main line's.
_LONGEST_STEP = 2.0
_SLOPE_RANGE = 3.0
# The logistic function of x over this is nearest to Φ(x).
_LOGISTIC_SCALE = 0.6


@dataclass(frozen=True, eq=False)
class Lines:
    """Parallel lines along the unit vector `direction`, through normal points at right angles to it.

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
        cls, excess: Callable[[Floats], Floats], mean: Floats, covariance: Floats, blur: float
    ) -> "Lines | None":
        """For a tail whose factors have this mean and covariance; None if the loss does not rise that way.

        `blur` is the loss's standard deviation given the factors.
        """
        distance = float(np.linalg.norm(mean))
        direction = mean / distance
        # A normal tail with this mean begins about so far before it.
        depth = 1 / (distance + 1 / distance)
        before, after = excess(np.outer([distance - depth, distance], direction))
        slope = (after - before) / depth
        if not slope > 0:
            return None
        across = np.linalg.svd(direction[None])[2][1:]
        variances, turns = np.linalg.eigh(across @ covariance @ across.T)
        # Points that spread less than the model's own would have ratios without bound.
        deviations = np.sqrt(np.maximum(variances[::-1], 1))
        softness = _LOGISTIC_SCALE * blur / slope
        return cls(excess, direction, turns.T[::-1] @ across, deviations, distance - depth, slope, depth, softness)

    def place(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """The factors (draws, factors) for `uniforms` of that shape, and their `log_ratios`."""
        aside = ndtri(uniforms[:, 1:]) * self.deviations
        exponential = -self.depth * np.log1p(-uniforms[:, 0])
        beyond = exponential + self.softness * np.log(-np.expm1(-exponential / self.softness))
        feet = aside @ self.axes
        along = self._crossings(feet) + beyond
        return feet + np.outer(along, self.direction), self._log_ratios(aside, along, beyond)

    def log_ratios(self, factors: Floats) -> Floats:
        """The logarithm of the likelihood ratio that `place` would give each of `factors`."""
        aside = factors @ self.axes.T
        along = factors @ self.direction
        return self._log_ratios(aside, along, along - self._crossings(aside @ self.axes))

    def _log_ratios(self, aside: Floats, along: Floats, beyond: Floats) -> Floats:
        of_aside = aside**2 @ (self.deviations**-2 - 1) / 2 + np.log(self.deviations).sum()
        rise = beyond / self.softness
        density = log_expit(rise) + self.softness / self.depth * log_expit(-rise) - np.log(self.depth)
        return of_aside - (along**2 + np.log(2 * np.pi)) / 2 - density

    def _crossings(self, feet: Floats) -> Floats:
        """Where the line from each of `feet` meets the edge: a step at the main line's slope, and one by the secant."""
        first = self.excess(feet + self.start * self.direction)
        step = np.clip(-first / self.slope, -_LONGEST_STEP, _LONGEST_STEP)
        second = self.excess(feet + np.outer(self.start + step, self.direction))
        slopes = np.divide(second - first, step, out=np.full(len(step), self.slope), where=step != 0)
        slopes = np.clip(slopes, self.slope / _SLOPE_RANGE, self.slope * _SLOPE_RANGE)
        return self.start + step + np.clip(-second / slopes, -_LONGEST_STEP, _LONGEST_STEP)
