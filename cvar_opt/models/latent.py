"""The latent variables of the Gaussian, t and skew-t copulas. An obligor fares the worse, the higher its own is.

    X_i = (Σ_j loadings[i, j]·Z_j + skew·W + specific_i·ε_i) / Λ

Λ² is χ² with `dof` degrees of freedom over `dof`, and W a centred half-normal (Chan and Kroese, 2009). The Gaussian
copula has Λ = 1 and no W. Λ and W come from further standard normal factors, whose high values are adverse too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.shares import ROUNDING
from cvar_opt.compute.compile import kernel, wide_vectors
from cvar_opt.compute.elementary import normal_cdf
from cvar_opt.models.quantiles import HALF_NORMAL_MEAN, GammaQuantile, centred_half_normal, normal_grid

# Keeps an obligor with no specific risk from dividing by zero. Its square vanishes beside a variance of one.
_LEAST_SPECIFIC = float(np.sqrt(np.finfo(float).epsneg))
# Each skew-t threshold is a root of a quadrature, so more of them than this are interpolated between so many.
_MOST_ROOTS = 300


class Latent:
    """The obligors' latent variables. The factors are the columns of `loadings`, then `shock`, then `skew`."""

    def __init__(self, loadings: Floats, specific: Floats, dof: float | None = None, skew: float = 0.0) -> None:
        self.loadings = loadings
        self.specific = np.maximum(specific, _LEAST_SPECIFIC)
        self.dof = dof
        self.skew = skew
        self.further_factors = tuple(name for name, figure in (("shock", dof), ("skew", skew)) if figure)
        self._squared_shock = None if dof is None else GammaQuantile(2 / dof)
        self._inverse_specific = 1 / self.specific
        # The obligors of a sector load in one direction, however strongly, and its product with the factors is shared.
        slopes = np.column_stack([loadings, np.ones(len(loadings))]) if skew else loadings
        lengths = np.linalg.norm(slopes, axis=1)
        units = slopes / np.where(lengths > 0, lengths, 1)[:, None]
        firsts, self._sectors = distinct_rows(np.round(units / ROUNDING))
        self._directions = np.ascontiguousarray(units[firsts].T)
        self._steepness = lengths / self.specific
        self.deviations = np.sqrt(np.sum(loadings**2, axis=1) + self.specific**2)

    def chances(self, factors: Floats, thresholds: Floats, kinds: Integers, planes: int) -> Floats:
        """The chances, given `factors`, of the last `planes` bands between rising `thresholds` (bands − 1, obligors).

        The shape is (draws, planes, len(kinds)), for `kinds` that number the X_i as `distinct_rows` does.
        """
        along, shocks = self._along(factors)
        chances = np.empty((len(along), planes, len(kinds)))
        levels = np.ascontiguousarray(thresholds * self._inverse_specific)
        _bands(along, self._sectors, self._steepness, shocks, levels, kinds, chances)
        return chances

    def margins(self, factors: Floats, thresholds: Floats) -> Floats:
        """Φ⁻¹ of P(X_i > thresholds[i]) given `factors`, shape (draws, obligors)."""
        scores, shocks = self._scores(factors)
        return scores - shocks[:, None] * (thresholds * self._inverse_specific)

    def systematic(self, factors: Floats) -> Floats:
        """Each X_i without its own ε_i, shape (draws, obligors)."""
        scores, shocks = self._scores(factors)
        return scores * self.specific / shocks[:, None]

    def _scores(self, factors: Floats) -> tuple[Floats, Floats]:
        """The systematic part of each numerator in specific deviations (draws, obligors), and Λ (draws,)."""
        along, shocks = self._along(factors)
        return np.take(along, self._sectors, axis=1) * self._steepness, shocks

    def _along(self, factors: Floats) -> tuple[Floats, Floats]:
        """How far the factors lie along each sector's direction (draws, sectors), and Λ (draws,)."""
        count = self.loadings.shape[1]
        factors = np.asarray(factors, dtype=float)
        normal = factors[:, :count]
        if self.skew:
            skewed = self.skew * centred_half_normal(np.sign(self.skew) * factors[:, count + 1])
            normal = np.column_stack([normal, skewed])
        return normal @ self._directions, np.ones(len(factors)) if self.dof is None else self._shocks(factors[:, count])

    def _shocks(self, z: Floats) -> Floats:
        assert self._squared_shock is not None
        return np.sqrt(self._squared_shock(-z))

    def probabilities(self, thresholds: Floats) -> Floats:
        """P(X_i > thresholds[i]) under a t or skew-t copula, over all values of the factors."""
        pairs, index = np.unique(np.column_stack([thresholds, self.deviations]), axis=0, return_inverse=True)
        if not self.skew:
            return special.stdtr(self.dof, -pairs[:, 0] / pairs[:, 1])[index]
        return self.tail(pairs[:, 0], pairs[:, 1])[index]

    def thresholds(self, probabilities: Floats) -> Floats:
        """The levels that the latent variables exceed with `probabilities` (…, obligors); infinite for 0 and 1."""
        levels = np.where(probabilities <= 0, np.inf, -np.inf)
        inside = (probabilities > 0) & (probabilities < 1)
        deviations = np.broadcast_to(self.deviations, probabilities.shape)
        if self.skew:
            deviations = deviations.round(12)
            for deviation in np.unique(deviations[inside]):
                chosen = inside & (deviations == deviation)
                levels[chosen] = self._skewed_thresholds(probabilities[chosen], deviation)
        else:
            distinct, index = np.unique(probabilities[inside], return_inverse=True)
            quantiles = special.ndtri(distinct) if self.dof is None else special.stdtrit(self.dof, distinct)
            levels[inside] = -quantiles[index] * deviations[inside]
        return levels

    def tail(self, levels: Floats, deviations: Floats, offsets: Floats | float = 0.0) -> Floats:
        """P((N + skew·W − offsets)/Λ > levels), for a centred normal N with these `deviations`.

        The numerator is skew-normal, whose tail Owen's T gives. Λ is integrated out.
        """
        if self.dof is None:
            return special.ndtr(-(levels + offsets) / deviations)
        nodes, weights = normal_grid(1 / 16, reach=12)
        shifts = np.asarray(offsets + self.skew * HALF_NORMAL_MEAN)[..., None]
        standard = (levels[..., None] * self._shocks(nodes) + shifts) / np.hypot(deviations, self.skew)[..., None]
        tails = special.ndtr(-standard) + 2 * special.owens_t(standard, (self.skew / deviations)[..., None])
        return np.clip(tails @ weights, 0, 1)

    def _skewed_thresholds(self, probabilities: Floats, deviation: float) -> Floats:
        from scipy.interpolate import CubicSpline
        from scipy.optimize.elementwise import find_root

        def excess(stretched: Floats, score: Floats) -> Floats:
            tail = self.tail(np.sinh(stretched), np.asarray(deviation))
            return special.ndtri(np.clip(tail, 1e-30, 1 - 1e-15)) - score

        scores = special.ndtri(np.clip(probabilities, 1e-20, 1 - 1e-14))
        knots = np.unique(scores)
        many = len(knots) > _MOST_ROOTS
        if many:
            knots = np.linspace(knots[0] - 0.01, knots[-1] + 0.01, _MOST_ROOTS)
        roots = find_root(excess, (-60.0, 60.0), args=(knots,), tolerances={"xatol": 1e-12, "xrtol": 0}).x
        return np.sinh(CubicSpline(knots, roots)(scores) if many else roots[np.searchsorted(knots, scores)])


class Bands(NamedTuple):
    """The bands of the latent variables that put obligors in each state.

    Obligors of one kind share a row of `latent` and their thresholds.

    Attributes:
        thresholds: the rising levels between the states, (states − 1, kinds). The last is that of default.
        kinds: each obligor's kind, (obligors,).
        probabilities: of each plane of outcomes, (obligors, planes).
    """

    latent: Latent
    thresholds: Floats
    kinds: Integers
    probabilities: Floats


def distinct_rows(rows: Floats) -> tuple[Integers, Integers]:
    """Where each distinct row first appears, in order, and each row's number among those."""
    numbers: dict[bytes, int] = {}
    # Adding zero makes −0 into 0.
    index = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows + 0.0], int)
    return np.unique(index, return_index=True)[1], index


@kernel
def _bands(
    along: Floats,
    sectors: Integers,
    steepness: Floats,
    shocks: Floats,
    thresholds: Floats,
    kinds: Integers,
    chances: Floats,
) -> None:
    wide_vectors()
    planes = chances.shape[1]
    scores = np.empty(len(sectors))
    worse = np.empty(len(sectors))
    shared = np.empty(len(sectors))
    for draw in range(len(along)):
        of_sectors = along[draw]
        shock = shocks[draw]
        for kind in range(len(sectors)):
            scores[kind] = of_sectors[np.uint64(sectors[kind])]
            worse[kind] = 0.0
        for step in range(1, planes + 1):
            # From the worst state up. Under a falling range, LLVM would not vectorise the inner loop.
            plane = chances[draw, -step % planes]
            band = plane if len(kinds) == len(sectors) else shared
            if step <= len(thresholds):
                levels = thresholds[-step % len(thresholds)]
                for kind in range(len(sectors)):
                    # Rounding must not make a band negative.
                    tail = max(normal_cdf(steepness[kind] * scores[kind] - shock * levels[kind]), worse[kind])
                    band[kind] = tail - worse[kind]
                    worse[kind] = tail
            else:
                for kind in range(len(sectors)):
                    band[kind] = 1.0 - worse[kind]
            if len(kinds) > len(sectors):
                for obligor in range(len(kinds)):
                    plane[obligor] = shared[np.uint64(kinds[obligor])]
