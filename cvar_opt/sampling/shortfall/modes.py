"""Where in the factors E[exp(βL)] lies: the density φ(z)·exp(ψ(β, z)), which can have a mode for every set of sectors.

Given the common factors the sectors are independent, under that density too. So at each level of the common factors a
table for each sector covers every set of them, as in `together`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.directions import unit_rows, unlike
from cvar_opt.sampling.lines import ProductOfLines, TabulatedLine
from cvar_opt.sampling.shift import Shift, ShiftSearch, covering, distinct

_FARTHEST = 36.0
_RADII = np.r_[np.arange(0, 12, 0.5), np.arange(12, _FARTHEST, 1.5)]
_MOST_CLIMBS = 6
_MOST_SHIFTS = 200
_MOST_LEVELS = 40
# A point this far below the best, in logarithms, holds too little of the mean to deserve draws.
_NEGLIGIBLE = 8.0
_STEP = 1e-5
# Every sector has failed this far out.
_FAILED = 8.0
_WEIGHTS = (8.0, 3.0, 1.5, 1.0)
# Levels of the common factors are added until the sectors' means at neighbouring ones are no further apart than this.
_APART = 1.2
_NORMAL_NODES = np.linspace(-6, 6, 49)


class Level(NamedTuple):
    """The sectors' tables at one level of the common factors, the log density of that level, and its mean and mode."""

    lines: list[TabulatedLine]
    log_density: float
    mean: Floats
    mode: Floats


class Modes:
    """The modes of exp(`cumulant`(z))·φ(z), for the holdings of `search`.

    Attributes:
        shifts: the local maxima, best first, and points where the density is too flat for those to cover.
        products: distributions under which any set of sectors fails, each with the logarithm of the mass it covers.
    """

    def __init__(self, search: ShiftSearch, cumulant: Callable[[Floats], Floats]) -> None:
        self._search = search
        self._cumulant = cumulant
        points = self._rays()[:, None, :] * _RADII[:, None]
        flat = points.reshape(-1, points.shape[2])
        scores = self._scores(flat)
        along = np.pad(scores.reshape(points.shape[:2]), ((0, 0), (1, 1)), constant_values=-np.inf)
        peaks = np.flatnonzero((along[:, 1:-1] >= along[:, :-2]) & (along[:, 1:-1] > along[:, 2:]))
        starts = distinct([Shift(flat[peak], scores[peak]) for peak in peaks], distance=1.0, depth=np.inf)
        tops = [self._climb(start.point) for start in starts[:_MOST_CLIMBS]]
        self.products: list[tuple[ProductOfLines, float]] = []
        if len(search.axes) > 1 and len(search.sectors.directions):
            # The mode at which most has failed can be shallow, and a long step would leap over it. So it is followed
            # from where the losses count several times as much.
            followed = [Shift(self._all_failed(), 0.0)]
            for weight in _WEIGHTS:
                followed.append(self._climb(followed[-1].point, weight))
            tops.append(followed[-1])
            if np.sum(~search.sectors.is_common) > 1:
                tops += self._scan_levels([*tops, followed[1]._replace(score=-np.inf)])
        found = distinct(tops, distance=0.5, depth=_NEGLIGIBLE)
        self.shifts = covering(found, flat, scores, depth=_NEGLIGIBLE, most=_MOST_SHIFTS)

    def _rays(self) -> Floats:
        """Those of the search, and the diagonals between a sector's own factors and the common ones.

        Under a t copula a safe name's risk starts to rise along the shock, but it fails only if its sector turns too.
        """
        search = self._search
        if len(search.axes) == 1:
            return search.rays
        directions = search.sectors.directions
        is_common = search.sectors.is_common
        diagonals = unit_rows(directions * is_common) + unit_rows(directions * ~is_common)
        # With one or two sectors, their own factors count as common.
        rays = unit_rows(np.vstack([search.rays, diagonals, np.sign(directions.round(3)) * is_common]))
        return rays[unlike(rays)]

    def _scores(self, points: Floats, weight: float = 1.0) -> Floats:
        return weight * self._cumulant(points) - np.sum(points**2, axis=1) / 2

    def _climb(self, start: Floats, weight: float = 1.0) -> Shift:
        stencil = np.vstack([np.zeros(len(start)), _STEP * np.eye(len(start))])

        def downhill(point: Floats) -> tuple[float, Floats]:
            scores = self._scores(point + stencil, weight)
            return -scores[0], (scores[0] - scores[1:]) / _STEP

        top = scipy.optimize.minimize(
            downhill, start, jac=True, method="L-BFGS-B", options={"maxfun": 60, "gtol": 1e-4}
        )
        return Shift(top.x, -float(top.fun))

    def _all_failed(self) -> Floats:
        """The nearest point at which every sector is as bad for the book as it gets. No single ray leads there."""
        directions = self._search.sectors.directions
        is_loss = self._cumulant(_FAILED * directions) > self._cumulant(0 * directions[:1])
        return np.linalg.lstsq(directions, _FAILED * is_loss, rcond=0.05)[0]

    def _scan_levels(self, tops: list[Shift]) -> list[Shift]:
        """Fill `products`, along the line that the common factors take to `tops`. Returns the modes met on the way."""
        points = np.array([top.point for top in sorted(tops, key=lambda top: -top.score)])
        common = points * self._search.sectors.is_common
        lengths = np.linalg.norm(common, axis=1)
        along = unit_rows(common)[0 if lengths[0] > 1 else lengths.argmax()]
        reached = common @ along

        def level(place: float) -> Level:
            return self._level(place * along + (points - common)[np.abs(reached - place).argmin()])

        first = np.arange(min(reached.min(), 0) - 3, reached.max() + 3.5) if along.any() else np.zeros(1)
        levels = {place: level(place) for place in first}
        while True:
            places = np.array(sorted(levels))
            densities = np.array([levels[place].log_density for place in places])
            means = np.array([levels[place].mean - place * along for place in places])
            weighty = np.maximum(densities[1:], densities[:-1]) - densities.max()
            is_wide = (np.linalg.norm(np.diff(means, axis=0), axis=1) > _APART) | (np.abs(np.diff(densities)) > 4)
            gaps = np.flatnonzero(is_wide & (weighty > -_NEGLIGIBLE / 2) & (np.diff(places) > 0.1))
            if not len(gaps) or len(levels) >= len(first) + _MOST_LEVELS:
                break
            middle = places[gaps[weighty[gaps].argmax()] :][:2].mean()
            levels[middle] = level(middle)

        widths = np.gradient(places) if len(places) > 1 else np.ones(1)
        for place, width, density in zip(places, widths, densities, strict=True):
            if density > densities.max() - _NEGLIGIBLE:
                normal = TabulatedLine(along, place + 0.6 * width * _NORMAL_NODES, -(_NORMAL_NODES**2) / 2)
                lines = [normal] * bool(along.any()) + levels[place].lines
                self.products.append((ProductOfLines(lines), density + np.log(width)))
        padded = np.pad(densities, 1, constant_values=-np.inf)
        is_peak = (densities >= padded[:-2]) & (densities > padded[2:])
        is_peak &= densities > densities.max() - 3 * _NEGLIGIBLE
        return [self._climb(levels[place].mode) for place in places[is_peak][:_MOST_CLIMBS]]

    def _level(self, centre: Floats) -> Level:
        """Each sector's table, with all other factors at `centre`."""
        from scipy.interpolate import PchipInterpolator

        axes = self._search.sectors.own_axes
        at_centre = float(self._cumulant(centre[None])[0])
        starts = centre - (axes @ centre)[:, None] * axes
        ends = starts[:, None] + np.array([-_FARTHEST, -9, 0, 9, _FARTHEST])[:, None] * axes[:, None]
        far = self._cumulant(ends.reshape(-1, len(centre))).reshape(len(axes), -1)
        # Beyond this the normal density falls by more than the sector can ever add.
        gains = np.column_stack([far[:, :3].max(axis=1), far[:, 2:].max(axis=1)]) - far[:, 2:3]
        reaches = np.minimum(np.sqrt(2 * (gains + 2 * _NEGLIGIBLE)), _FARTHEST)
        common = centre - (axes @ centre) @ axes
        lines = []
        log_density = at_centre - common @ common / 2
        mean = common
        mode = common
        for axis, start, (low, high) in zip(axes, starts, reaches, strict=True):
            nodes = np.arange(-low, high + 0.5, 0.5)
            fine = np.arange(nodes[0], nodes[-1], 0.05)
            table = PchipInterpolator(nodes, self._cumulant(start + nodes[:, None] * axis))(fine) - fine**2 / 2
            lines.append(TabulatedLine(axis, fine, table))
            log_density += special.logsumexp(table) + np.log(0.05 / np.sqrt(2 * np.pi)) - at_centre
            mean = mean + special.softmax(table) @ fine * axis
            mode = mode + fine[table.argmax()] * axis
        return Level(lines, float(log_density), mean, mode)
