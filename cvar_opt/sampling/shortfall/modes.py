"""Where in the factors E[exp(βL)] lies: the density φ(z)·exp(ψ(β, z)), which can have a mode for every set of sectors.

Given the common factors the sectors are independent, under that density too. So at each level of the common factors a
table for each sector covers every set of them, as in `together`.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.adaptive.aiming import PILOT_ROUNDS, PILOT_SAMPLES
from cvar_opt.sampling.adaptive.fitting import fitted_mixture, thinned
from cvar_opt.sampling.base import child_seed
from cvar_opt.sampling.directions import unit_rows, unlike
from cvar_opt.sampling.factor_proposals import FactorMixture, Tabulated
from cvar_opt.sampling.maxima import TOLERANCE, distinct, value_and_slope
from cvar_opt.sampling.shift import Shift, ShiftSearch, covering, shifted_normals
from cvar_opt.sampling.shortfall.cumulant import Cumulant

# In standard deviations. A little further out the normal density underflows.
_REACH = 36.0
_RADII = np.r_[np.arange(0, 12, 0.5), np.arange(12, _REACH, 1.5)]
# Each step of a climb evaluates the book once for each factor. Lesser peaks are covered where the rays met them.
_MOST_CLIMBS = 6
# A point this far below the best, in logarithms, holds too little of the mean to deserve draws.
_NEGLIGIBLE = 8.0
# A pilot that is worth this share of its draws needs no better aim.
_ENOUGH = 0.3
_NORMAL_NODES = np.linspace(-6, 6, 49)


class _Level(NamedTuple):
    """The log density of one level of the common factors, and each sector's there at its nodes."""

    log_density: float
    nodes: list[Floats]
    tables: list[Floats]


class Modes:
    """The modes of that density.

    Attributes:
        shifts: the local maxima, best first, and points where the density is too flat for those to cover.
    """

    def __init__(self, cumulant: Cumulant) -> None:
        self._search = ShiftSearch(cumulant.model, cumulant.holdings)
        self._cumulant = cumulant.given
        rays = self._rays()
        points = np.vstack(rays[:, None, :] * _RADII[:, None])
        scores = self._scores(points)
        along = np.pad(scores.reshape(len(rays), -1), ((0, 0), (1, 1)), constant_values=-np.inf)
        peaks = np.flatnonzero((along[:, 1:-1] >= along[:, :-2]) & (along[:, 1:-1] > along[:, 2:]))
        starts = distinct([Shift(points[peak], scores[peak]) for peak in peaks], distance=1.0, depth=np.inf)
        self._tops = distinct([self._climb(start.point) for start in starts[:_MOST_CLIMBS]], distance=0.5, depth=np.inf)
        self.shifts = covering(distinct(self._tops, distance=0.5, depth=_NEGLIGIBLE), points, scores, _NEGLIGIBLE)

    def mixture(self, seed: np.random.SeedSequence) -> FactorMixture:
        """Factors nearly in proportion to the density. `seed` is for the pilot runs to which they are fitted.

        Needed by `sampler_heuristics`: a poor first aim.
        """
        mixture = shifted_normals(self.shifts)
        if self._search.origin.size == 1:
            return mixture
        if tables := self.tables():
            mixture = mixture.beside(tables)
        for number in range(PILOT_ROUNDS):
            factors = mixture.draw(PILOT_SAMPLES // PILOT_ROUNDS, np.random.default_rng(child_seed(seed, number)))
            weights = special.softmax(self._cumulant(factors) - mixture.log_density(factors))
            if 1 / np.sum(weights**2) > _ENOUGH * len(factors):
                break
            mixture = fitted_mixture(mixture, *thinned(factors, weights))
        return mixture

    def _rays(self) -> Floats:
        """Those of the search, and the diagonals between a sector's own factors and the common ones.

        Under a t copula a safe name's risk starts to rise along the shock, but it fails only if its sector turns too.
        Needed by `sampler_heuristics`: a safe sector under a t copula.
        """
        search = self._search
        if search.origin.size == 1:
            return search.rays
        directions = search.sectors.directions
        is_common = search.sectors.is_common
        diagonals = unit_rows(directions * is_common) + unit_rows(directions * ~is_common)
        # With one or two sectors, their own factors count as common.
        rays = unit_rows(np.vstack([search.rays, diagonals, np.sign(directions.round(3)) * is_common]))
        return rays[unlike(rays)]

    def _scores(self, points: Floats) -> Floats:
        return self._cumulant(points) - np.sum(points**2, axis=1) / 2

    def _climb(self, start: Floats) -> Shift:
        def downhill(point: Floats) -> tuple[float, Floats]:
            score, slope = value_and_slope(self._scores, point)
            return -score, -slope

        options = {"maxfun": 60, "gtol": TOLERANCE}
        top = scipy.optimize.minimize(downhill, start, jac=True, method="L-BFGS-B", options=options)
        return Shift(top.x, -float(top.fun))

    def tables(self) -> FactorMixture | None:
        """Distributions under which any set of sectors fails, a standard deviation apart in the common factors.

        None where there are no two sectors. Needed by `sampler_heuristics`: sectors that fail together.
        """
        sectors = self._search.sectors
        if np.sum(~sectors.is_common) < 2:
            return None
        points = np.array([top.point for top in self._tops])
        common = points * sectors.is_common
        lengths = np.linalg.norm(common, axis=1)
        along = unit_rows(common)[0 if lengths[0] > 1 else lengths.argmax()]
        if not along.any():
            return FactorMixture.of(Tabulated(sectors.own_axes, *self._level(points[0])[1:]))
        reached = common @ along
        axes = np.vstack([along, sectors.own_axes])
        proposals = []
        log_densities = []
        for place in np.arange(min(reached.min(), 0) - 3, reached.max() + 3.5):
            level = self._level(place * along + (points - common)[np.abs(reached - place).argmin()])
            nodes = [place + 0.6 * _NORMAL_NODES, *level.nodes]
            proposals.append(Tabulated(axes, nodes, [-(_NORMAL_NODES**2) / 2, *level.tables]))
            log_densities.append(level.log_density)
        weighty = np.flatnonzero(np.array(log_densities) > max(log_densities) - _NEGLIGIBLE)
        return FactorMixture(
            [proposals[number] for number in weighty], special.softmax(np.take(log_densities, weighty))
        )

    def _level(self, centre: Floats) -> _Level:
        """Each sector's table, with all other factors at `centre`."""
        from scipy.interpolate import PchipInterpolator

        axes = self._search.sectors.own_axes
        at_centre = float(self._cumulant(centre[None])[0])
        starts = centre - (axes @ centre)[:, None] * axes
        ends = starts[:, None] + np.array([-_REACH, -9, 0, 9, _REACH])[:, None] * axes[:, None]
        far = self._cumulant(np.vstack(ends)).reshape(len(axes), -1)
        # Beyond this the normal density falls by more than the sector can ever add.
        gains = np.column_stack([far[:, :3].max(axis=1), far[:, 2:].max(axis=1)]) - far[:, 2:3]
        reaches = np.minimum(np.sqrt(2 * (gains + 2 * _NEGLIGIBLE)), _REACH)
        common = centre - (axes @ centre) @ axes
        log_density = at_centre - common @ common / 2
        nodes = []
        tables = []
        for axis, start, (low, high) in zip(axes, starts, reaches, strict=True):
            coarse = np.arange(-low, high + 0.5, 0.5)
            fine = np.arange(coarse[0], coarse[-1], 0.05)
            nodes.append(fine)
            tables.append(PchipInterpolator(coarse, self._cumulant(start + coarse[:, None] * axis))(fine) - fine**2 / 2)
            log_density += special.logsumexp(tables[-1]) + np.log(0.05 / np.sqrt(2 * np.pi)) - at_centre
        return _Level(float(log_density), nodes, tables)
