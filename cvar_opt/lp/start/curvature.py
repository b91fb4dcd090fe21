"""The Hessian of a smoothed CVaR: the covariance of the outcomes near VaR, as a few factors plus a diagonal.

Given the economy, obligors are independent, so little is lost by that form, and a small sample estimates it well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.start.smoothed_cvar import SmoothedTerm, band_size
from cvar_opt.scenarios.loss_matrix import Block

# Enough for the economy and the larger sectors (benchmark: market).
_FACTORS = 12
# The share of any curvature that is kept on the diagonal whatever the sample shows, so that no direction is flat.
RIDGE = 1e-3


class Curvature(NamedTuple):
    """diag(diagonal) + mapᵀ·diag(specific)·map + factorsᵀ·factors, over all positions, with the program's loss map."""

    diagonal: Floats
    specific: Floats
    factors: Floats


def position_map(program: Program) -> sparse.csr_array:
    """The program's map from outcomes to positions, also where each position is its own outcome."""
    return sparse.eye_array(program.positions, format="csr") if program.loss_map is None else program.loss_map


class BandSample:
    """The outcomes of the scenarios at `index`, which stand for `density` of probability per unit of loss each."""

    def __init__(self, program: Program, index: Integers, density: Floats) -> None:
        self.density = density
        self._index = index
        self._rows = program.outcomes.rows(index)
        self._roots = np.sqrt(density) * program.loss_factor
        weights = self._roots**2
        across = self._rows.T
        sums = across @ weights
        squares = _squared(across) @ weights
        self._mean = sums / (weights.sum() or 1.0)
        self.variances = np.maximum(squares - sums * self._mean, RIDGE * squares)

    def spread(self, values: Floats) -> float:
        """The standard deviation over the band of one value per scenario."""
        shares = self.density / (self.density.sum() or 1.0)
        values = values[self._index]
        return float(np.sqrt(shares @ (values - shares @ values) ** 2))

    def factors(self, matters: Flags) -> Floats:
        """The leading principal components of the outcomes that matter, as covariances (factors, outcomes).

        Those with the other outcomes are left at 0. Most cells are often theirs, as the riskiest names are sold out.
        """
        kept = np.flatnonzero(matters & (self.variances > 0))
        count = min(_FACTORS, len(kept), len(self._roots))
        factors = np.zeros((count, len(matters)))
        if not count:
            return factors
        rows = self._rows if len(kept) == len(matters) else self._rows[:, kept]
        across = rows.T
        mean = self._mean[kept]
        variances = self.variances[kept]

        def covariances(scores: Floats) -> Floats:
            weighted = self._roots[:, None] * scores
            return across @ weighted - np.outer(mean, weighted.sum(axis=0))

        # In standard units alone, one scenario with several rare outcomes would pass for a factor.
        scales = 1 / (variances + np.median(variances))[:, None]
        probes = np.random.default_rng(0).random((len(self._roots), count)) - 0.5
        loadings = scales * covariances(probes)
        scores = _orthonormal(self._roots[:, None] * (rows @ loadings - mean @ loadings))
        factors[:, kept] = covariances(scores).T
        return factors


def _orthonormal(columns: Floats) -> Floats:
    """Columns that span the same space, or 0 where that has fewer dimensions. It is far quicker than a QR."""
    sizes, turn = np.linalg.eigh(np.nan_to_num(columns.T @ columns))
    return columns @ (turn / np.sqrt(np.where(sizes > 1e-10 * sizes[-1], sizes, np.inf)))


def _squared(rows: Block) -> Block:
    if isinstance(rows, np.ndarray):
        return rows * rows
    return type(rows)((rows.data**2, rows.indices, rows.indptr), rows.shape)


def hessian_diagonal(loss_map: sparse.csr_array, samples: Sequence[BandSample], multipliers: Floats) -> Floats:
    """Of the terms together, for each position, as if its outcomes were uncorrelated."""
    return _squared(loss_map).T @ (multipliers @ np.array([sample.variances for sample in samples]))


def position_curvatures(program: Program, weights: Floats, losses: Floats) -> Floats:
    """The second derivative of one term's scaled CVaR in each scaled holding, at holdings with these `losses`."""
    term = SmoothedTerm(program, weights, losses)
    term.width = term.width_holding(losses, band_size(program, 0))
    return hessian_diagonal(position_map(program), [BandSample(program, *term.sample_band(losses))], np.ones(1))


def hessian(
    loss_map: sparse.csr_array, samples: Sequence[BandSample], multipliers: Floats, working: Flags, diagonal: Floats
) -> Curvature:
    """Of the terms together, fitted to the `working` positions, with `diagonal` added."""
    matters = _squared(loss_map) @ working.astype(float) > 0
    specific = np.zeros(loss_map.shape[0])
    factors = []
    for sample, multiplier in zip(samples, multipliers, strict=True):
        common = sample.factors(matters)
        specific += multiplier * np.maximum(sample.variances - np.sum(common**2, axis=0), RIDGE * sample.variances)
        factors.append(np.sqrt(multiplier) * common @ loss_map)
    return Curvature(diagonal, specific, np.vstack(factors))
