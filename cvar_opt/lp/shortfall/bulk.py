"""The many light scenarios of an exponential shortfall risk, as a single one.

A cone for each of 30,000 scenarios takes minutes. Together their penalty is that of one scenario whose loss is their
mean plus β/2 times their variance, to second order about given holdings. Solving again about each answer is Newton's
method.
"""

from typing import Any

import numpy as np
from scipy import sparse, special

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.lp.core.answer import PROMISED_GAP
from cvar_opt.scenarios.loss_matrix import LossMatrix, row_chunks


class Bulk:
    """The scenarios at `index`, expanded about the holdings `centre`. All is in the user's units."""

    def __init__(
        self, matrix: LossMatrix, index: Integers, log_probabilities: Floats, beta: float, centre: Floats
    ) -> None:
        self._matrix = matrix
        self._index = index
        self._logs = log_probabilities
        self._beta = beta
        self._centre = centre
        self._shares = self.shares(centre)
        self._mean = matrix.weighted_sums(sums_by(index, self._shares, matrix.shape[0]))
        self._root = matrix_root(mean_products(matrix, index, self._shares) - np.outer(self._mean, self._mean))
        self.log_probability = float(special.logsumexp(self._log_penalties(centre)) - beta * self._mean @ centre)

    def _log_penalties(self, x: Floats) -> Floats:
        return self._logs + self._beta * self._matrix.times(x)[self._index]

    def shares(self, x: Floats) -> Floats:
        """Each scenario's share of the bulk's penalty at x."""
        return special.softmax(self._log_penalties(x))

    def loss(self, x: Any, holding: float, unit: float) -> Any:
        """The one scenario's loss in `unit`s, as a cvxpy expression of x, which counts `holding`s."""
        import cvxpy as cp

        mean = self._mean * holding / unit @ x
        if not len(self._root):
            return mean
        return mean + cp.sum_squares(np.sqrt(self._beta / 2 / unit) * self._root @ (holding * x - self._centre))

    def is_near(self, x: Floats) -> bool:
        """Whether the expansion holds at x. Its slopes are off by about the mean square of β times the losses' move."""
        moves = self._beta * self._matrix.times(x - self._centre)[self._index]
        return bool((self._shares + self.shares(x)) @ moves**2 <= 2 * PROMISED_GAP)


def mean_products(matrix: LossMatrix, index: Integers, weights: Floats) -> Floats:
    """Lᵀ·diag(weights)·L over the scenarios at `index`, shape (positions, positions)."""
    products = np.zeros((matrix.shape[1], matrix.shape[1]))
    of_scenario = sums_by(index, weights, matrix.shape[0])
    for part, rows in row_chunks(matrix, index):
        block = rows.T @ (sparse.diags_array(of_scenario[part]) @ rows)
        products += block.toarray() if sparse.issparse(block) else block
    return products


def matrix_root(products: Floats) -> Floats:
    """R with RᵀR = `products`, of shape (rank, positions). The rank does not depend on the positions' sizes."""
    sizes = np.sqrt(np.maximum(np.diag(products), 0))
    scale = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    is_kept = values > 1e-11
    return np.sqrt(values[is_kept, np.newaxis]) * vectors.T[is_kept] * sizes
