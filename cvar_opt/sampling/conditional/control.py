"""A control variate for the factors' noise, which is most of a gradient's noise where market values move.

It is the gradient of a rough model: the positions lose what the model's sketch says, and given the factors the book's
loss is normal. That is quick enough to work out at many more points than the exact gradient. What those say of it, less
what the exact gradient's own points say, is added. The mean of that difference is zero, however rough the model is.

Benchmark `stable_weights` measures the numbers here, on its funds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtr, ndtri

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log
from cvar_opt.common.sizes import BLOCK_CELLS
from cvar_opt.compute.threads import map_blocks
from cvar_opt.models.market_value.sketch import Sketch
from cvar_opt.sampling.adaptive.mixture import MixtureProposal
from cvar_opt.sampling.adaptive.sobol import MOST_DIMENSIONS, sobol_points
from cvar_opt.sampling.conditional.inversion import MOST_TERMS
from cvar_opt.sampling.lines import Lines

# The rough model's points for each of the exact one's.
CONTROL_DRAWS = 32
# Lines are fitted to so many of the mixture's points, and then twice to as many of their own.
_FITTING_DRAWS = 2048
# The two models differ at the tail's edge. So the exact one's lines have these multiples of the depth and the softness.
_EDGE_DEPTH = 0.5
_EDGE_SOFTNESS = 1.5
# For each of its points on lines, it has this many of the mixture's, which reach every part of the tail.
_DEFENSIVE = 1 / 4
# Where a point on lines would weigh so many times the mean, the rough model fades out, and leaves the tail to those.
_HEAVIEST = 30.0


class Scatter(NamedTuple):
    """At each of some `factors` (draws, factors): the book's `variances`, and the `largest` surprise of one obligor."""

    factors: Floats
    variances: Floats
    largest: Floats


class Control:
    """The rough model of `holdings`, whose tail beyond `level` has about this `probability`. `proposal` draws it.

    Attributes:
        lumps_left: the share that the factors leave of the lumps which the exact gradient's series cannot resolve.
    """

    def __init__(
        self,
        sketch: Sketch,
        proposal: MixtureProposal,
        holdings: Floats,
        level: float,
        probability: float,
        scatter: Scatter,
        rng: np.random.Generator,
    ) -> None:
        self._sketch = sketch
        self._proposal = proposal
        self._held = sketch.loss_map @ holdings
        self._level = level
        self._log_heaviest = np.log(_HEAVIEST * probability)
        self._rng = rng
        self._step = max(2 * BLOCK_CELLS // len(self._held), 8)
        self._dimensions = scatter.factors.shape[1]
        self._log_variance = _plane(scatter.factors, np.log(scatter.variances))
        self._largest = float(np.median(scatter.largest))
        self._lines = self._fitted_lines()
        # The mean loss slides the lumps about, and over the tail's depth that smooths them as an exponential law would.
        depth = 0.0 if self._lines is None else self._lines.depth * self._lines.slope
        frequency = MOST_TERMS / (self._largest + np.sqrt(np.median(scatter.variances)))
        self.lumps_left = 1 / float(np.hypot(1, frequency * depth))
        log.debug("The gradient's points lie %s", "as the sampler's do" if self._lines is None else "on lines")

    def nets(self, batches: int, size: int) -> tuple[Floats, Floats]:
        """About `size` factors in each batch for the exact gradient, (batches, draws, factors), and their ratios."""
        if self._lines is None:
            nets = self._of_mixture(batches, size)
            return nets, np.exp(-np.array([self._proposal.factor_density(net) for net in nets]))
        # A large default reaches the tail from as far before the edge as it costs.
        softness = max(_EDGE_SOFTNESS * self._lines.softness, self._largest / self._lines.slope / 2)
        lines = replace(self._lines, depth=_EDGE_DEPTH * self._lines.depth, softness=softness)

        def net(points: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
            uniforms, defensive = points
            placed, of_placed = lines.place(ndtri(uniforms[:, 1:]), uniforms[:, 0])
            factors = np.vstack([placed, defensive])
            of_lines = np.r_[of_placed, lines.log_density(defensive)]
            of_mixture = self._proposal.factor_density(factors) + np.log(_DEFENSIVE)
            return factors, (1 + _DEFENSIVE) * np.exp(-np.logaddexp(of_lines, of_mixture))

        points = zip(self._uniforms(batches, size), self._of_mixture(batches, int(_DEFENSIVE * size)), strict=True)
        nets, ratios = map(np.array, zip(*map_blocks(net, points), strict=True))
        return nets, ratios

    def shift(self, nets: Floats, ratios: Floats, size: int) -> Floats:
        """What to add to the means over each of `nets`, (batches, 2, positions + 1), by `size` further points each."""
        batches = len(nets)
        lines = self._lines
        points = self._of_mixture(batches, size) if lines is None else self._uniforms(batches, size)

        def of_net(net: int) -> Floats:
            on_lines = -np.inf if lines is None else -lines.log_density(nets[net])
            return self._sums(nets[net], np.log(ratios[net]), on_lines)

        def of_piece(piece: tuple[int, slice]) -> Floats:
            if lines is None:
                return self._sums(points[piece], -self._proposal.factor_density(points[piece]), -np.inf)
            factors, log_densities = lines.place(ndtri(points[piece][:, 1:]), points[piece][:, 0])
            return self._sums(factors, -log_densities, -log_densities)

        sums = -np.array(list(map_blocks(of_net, range(batches)))) / nets.shape[1]
        step = self._step
        pieces = [(net, slice(first, first + step)) for net in range(batches) for first in range(0, size, step)]
        for (net, _), part in zip(pieces, map_blocks(of_piece, pieces), strict=True):
            sums[net] += part / size
        of_positions = sums[..., :-1].reshape(2 * batches, -1) @ self._sketch.loss_map
        return np.concatenate([of_positions.reshape(batches, 2, -1), sums[..., -1:]], axis=2)

    def _of_mixture(self, batches: int, size: int) -> Floats:
        return np.array([self._proposal.factor_net(size, self._rng) for _ in range(batches)])

    def _uniforms(self, batches: int, size: int) -> Floats:
        """The parts of one net, (batches, size, factors). Their spread overstates the error of the whole."""
        edge = np.finfo(float).epsneg
        points = np.clip(sobol_points(batches * size, self._dimensions, self._rng), edge, 1 - edge)
        return points.reshape(batches, size, -1)

    def _excess(self, factors: Floats) -> Floats:
        pieces = np.split(factors, range(self._step, len(factors), self._step))
        return np.concatenate(list(map_blocks(lambda piece: self._sketch.at(piece) @ self._held, pieces))) - self._level

    def _deviations(self, factors: Floats) -> Floats:
        return np.exp((factors @ self._log_variance[:-1] + self._log_variance[-1]) / 2)

    def _log_tails(self, factors: Floats) -> Floats:
        return log_ndtr(self._excess(factors) / self._deviations(factors))

    def _log_kept(self, log_weights: Floats) -> Floats:
        """Of the share of the rough model that is left where a point on lines has these weights in the tail."""
        return log_expit(2 * (self._log_heaviest - log_weights))

    def _sums(self, factors: Floats, log_ratios: Floats, on_lines: Floats | float) -> Floats:
        """Of the sketch's columns and of 1, weighted by the tail's chance and by the density: (2, columns + 1).

        `on_lines` are the `log_ratios` that lines alone would give these factors.
        """
        columns = self._sketch.at(factors)
        deviations = self._deviations(factors)
        scores = (columns @ self._held - self._level) / deviations
        log_tails = log_ndtr(scores)
        log_densities = -(scores**2) / 2 - np.log(deviations * np.sqrt(2 * np.pi))
        weights = np.exp(log_ratios + self._log_kept(on_lines + log_tails) + np.array([log_tails, log_densities]))
        return np.column_stack([weights @ columns, weights.sum(axis=1)])

    def _fitted_lines(self) -> Lines | None:
        """None unless lines leave less variance than the mixture, judged on points that reach all parts of the tail."""
        factors = self._proposal.factor_net(_FITTING_DRAWS, self._rng)
        log_tails = self._log_tails(factors)
        weights = np.exp(log_tails - self._proposal.factor_density(factors))
        if not (weights.any() and 1 < self._dimensions <= MOST_DIMENSIONS):
            return None
        lines = self._toward(factors, weights)
        for _ in range(2):
            lines = lines and self._refitted(lines)
        if lines is None:
            return None
        on_lines = log_tails - lines.log_density(factors)
        log_kept = self._log_kept(on_lines)
        of_kept = weights @ np.exp(on_lines + 2 * log_kept)
        of_rest = np.sum((weights * np.expm1(log_kept)) ** 2) * CONTROL_DRAWS / _DEFENSIVE
        return lines if of_kept + of_rest < weights @ weights else None

    def _refitted(self, lines: Lines) -> Lines | None:
        # With their moments made exact, the points' covariance differs from the lines' only where the weights do.
        normals = ndtri(self._uniforms(1, _FITTING_DRAWS)[0])
        normals = normals @ np.linalg.inv(np.linalg.cholesky(np.cov(normals.T))).T
        factors, log_densities = lines.place(normals[:, 1:], ndtr(normals[:, 0]))
        log_weights = self._log_tails(factors) - log_densities
        log_weights += self._log_kept(log_weights)
        return self._toward(factors, np.exp(log_weights - log_weights.max()))

    def _toward(self, factors: Floats, weights: Floats) -> Lines | None:
        mean = np.average(factors, axis=0, weights=weights)
        return Lines.toward(self._excess, factors, weights, float(self._deviations(mean[None])[0]))


def _plane(factors: Floats, values: Floats) -> Floats:
    """The slopes and then the constant that fit `values`, under a ridge for models with as many factors as points."""
    centre = factors.mean(axis=0)
    centred = factors - centre
    slopes = np.linalg.solve(centred.T @ centred + len(centre) * np.eye(len(centre)), centred.T @ values)
    return np.r_[slopes, values.mean() - centre @ slopes]
