"""A control variate for the factors' noise, which is most of a gradient's noise where market values move.

It is the gradient of a rough model: the positions lose what the model's sketch says, and given the factors the book's
loss is normal. That is quick enough to work out at many more points than the exact gradient. What those say of it, less
what the exact gradient's own points say, is added. The mean of that difference is zero, however rough the model is.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log
from cvar_opt.common.sizes import BLOCK_CELLS
from cvar_opt.compute.threads import map_blocks
from cvar_opt.models.market_value.sketch import Sketch
from cvar_opt.sampling.adaptive.mixture import MixtureProposal
from cvar_opt.sampling.adaptive.sobol import MOST_DIMENSIONS, sobol_points
from cvar_opt.sampling.conditional.lines import Lines

# Lines are fitted to so many of the mixture's points, and then so many times to as many of their own.
_FITTING_DRAWS = 2048
_REFITS = 2
# The two models differ at the tail's edge. So the exact one's lines have these multiples of the depth and the softness.
_EDGE_DEPTH = 0.5
_EDGE_SOFTNESS = 1.5
# For each of its points on lines, it has this many of the mixture's, which also reach the tails of single defaults.
_DEFENSIVE = 1 / 4


class Control:
    """The rough model of `holdings`, whose tail lies beyond `level` and within the reach of `proposal`.

    Args:
        trials, variances: some factors (draws, factors), and the variance of the book's loss given each.
    """

    def __init__(
        self,
        sketch: Sketch,
        proposal: MixtureProposal,
        holdings: Floats,
        level: float,
        trials: Floats,
        variances: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._sketch = sketch
        self._proposal = proposal
        self._held = sketch.loss_map @ holdings
        self._level = level
        self._rng = rng
        self._dimensions = trials.shape[1]
        self._log_variance = np.linalg.lstsq(_with_ones(trials), np.log(variances))[0]
        self._lines = self._fitted_lines()
        log.debug("The gradient's points lie %s", "as the sampler's do" if self._lines is None else "on lines")

    def nets(self, batches: int, size: int) -> tuple[Floats, Floats]:
        """About `size` factors in each batch for the exact gradient, (batches, draws, factors), and their ratios."""
        if self._lines is None:
            nets = self._of_mixture(batches, size)
            return nets, np.exp(-np.array([self._proposal.factor_density(net) for net in nets]))
        lines = self._lines
        lines = replace(lines, depth=_EDGE_DEPTH * lines.depth, softness=_EDGE_SOFTNESS * lines.softness)

        def net(points: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
            uniforms, defensive = points
            placed, ratios = lines.place(uniforms)
            factors = np.vstack([placed, defensive])
            of_lines = -np.r_[ratios, lines.log_ratios(defensive)]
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

        def summed(piece: tuple[int, slice]) -> Floats:
            if lines is None:
                return self._sums(points[piece], np.exp(-self._proposal.factor_density(points[piece])))
            factors, log_ratios = lines.place(points[piece])
            return self._sums(factors, np.exp(log_ratios))

        sums = -np.array([self._sums(*net) for net in zip(nets, ratios, strict=True)]) / nets.shape[1]
        step = max(2 * BLOCK_CELLS // len(self._held), 8)
        pieces = [(net, slice(first, first + step)) for net in range(batches) for first in range(0, size, step)]
        for (net, _), part in zip(pieces, map_blocks(summed, pieces), strict=True):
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
        return self._sketch.at(factors) @ self._held - self._level

    def _deviations(self, factors: Floats) -> Floats:
        return np.exp(_with_ones(factors) @ self._log_variance / 2)

    def _tails(self, factors: Floats) -> Floats:
        return ndtr(self._excess(factors) / self._deviations(factors))

    def _sums(self, factors: Floats, ratios: Floats) -> Floats:
        """Of the sketch's columns and of 1, weighted by the tail's chance and by the density: (2, columns + 1)."""
        columns = self._sketch.at(factors)
        deviations = self._deviations(factors)
        scores = (columns @ self._held - self._level) / deviations
        weights = ratios * np.array([ndtr(scores), np.exp(-(scores**2) / 2) / deviations / np.sqrt(2 * np.pi)])
        return np.column_stack([weights @ columns, weights.sum(axis=1)])

    def _fitted_lines(self) -> Lines | None:
        """None unless lines cover the tail better than the mixture does, judged on points that reach all its parts."""
        factors = self._proposal.factor_net(_FITTING_DRAWS, self._rng)
        tails = self._tails(factors)
        weights = np.exp(-self._proposal.factor_density(factors)) * tails
        if not (weights.any() and 1 < self._dimensions <= MOST_DIMENSIONS):
            return None
        lines = self._toward(factors, weights)
        for _ in range(_REFITS):
            if lines is not None:
                lines = self._refitted(lines)
        if lines is None:
            return None
        seen = weights > 0
        of_lines = logsumexp(np.log(weights[seen]) + np.log(tails[seen]) + lines.log_ratios(factors[seen]))
        log.debug(
            "second moments %s %s",
            np.exp(of_lines) * len(weights) / weights.sum() ** 2,
            weights @ weights * len(weights) / weights.sum() ** 2,
        )
        return lines if of_lines < np.log(weights @ weights) else None

    def _refitted(self, lines: Lines) -> Lines | None:
        # With their moments made exact, the points' covariance differs from the lines' only where the weights do.
        normals = ndtri(self._uniforms(1, _FITTING_DRAWS)[0])
        normals = normals @ np.linalg.inv(np.linalg.cholesky(np.cov(normals.T))).T
        factors, log_ratios = lines.place(ndtr(normals))
        return self._toward(factors, np.exp(log_ratios) * self._tails(factors))

    def _toward(self, factors: Floats, weights: Floats) -> Lines | None:
        mean = np.average(factors, axis=0, weights=weights)
        covariance = np.cov(factors.T, aweights=weights, bias=True)
        return Lines.toward(self._excess, mean, covariance, float(self._deviations(mean[None])[0]))


def _with_ones(factors: Floats) -> Floats:
    return np.column_stack([factors, np.ones(len(factors))])
