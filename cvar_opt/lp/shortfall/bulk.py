"""Shortfall risk to second order about given holdings.

Its gradient is a mean of the scenarios, by their shares of the penalty's slope, and its Hessian is a covariance, as
those of a smoothed CVaR are. A cone for each of 30,000 scenarios takes minutes, so all but a few stand in the cone
program as one. Solving again about each answer is Newton's method.
"""

from typing import Any

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.start.dense import add_gram
from cvar_opt.lp.start.interior import ROUGHLY
from cvar_opt.lp.start.smoothed_cvar import SmoothedTerm
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.scenarios.loss_matrix import LossMatrix, row_chunks


def slope_shares(measure: Shortfall, excess: Floats, probabilities: Floats) -> Floats:
    """Each scenario's share of the mean penalty's slope, where the losses are `excess` money above the measure."""
    logs = special.xlogy(1, probabilities) + measure.log_slope(excess)
    return special.softmax(logs) if np.isfinite(logs).any() else np.zeros(len(logs))


class SmoothShortfall(SmoothedTerm):
    """The measure in the place of the program's term `k`, for Newton steps. It needs no smoothing."""

    def __init__(self, program: Program, k: int, losses: Floats, measure: Shortfall, probabilities: Floats) -> None:
        super().__init__(program, program.terms[k].weights, losses)
        self._measure = measure
        self._probabilities = probabilities
        self._unit = program.units.loss

    def move_to(self, losses: Floats) -> None:
        self.level = self._measure.risk(losses * self._unit, self._probabilities) / self._unit
        self.shares = slope_shares(self._measure, (losses - self.level) * self._unit, self._probabilities)
        self.offset = float(self.shares @ losses) - self.level

    def _tolerances(self, losses: Floats) -> Floats:
        return self._measure.tolerance((losses - self.level) * self._unit) / self._unit

    def width_holding(self, losses: Floats, count: int) -> float:
        self.move_to(losses)
        return ROUGHLY * float(self.shares @ self._tolerances(losses))

    def band(self, losses: Floats) -> tuple[Integers, Floats]:
        inside = np.flatnonzero(self.shares)
        return inside, self.shares[inside] / self._tolerances(losses[inside])


class Bulk:
    """The scenarios at `index` as one with the same penalty, about holdings that give each this `excess`.

    All is in the user's units, and every scenario has some slope there.
    """

    def __init__(
        self, matrix: LossMatrix, index: Integers, probabilities: Floats, excess: Floats, measure: Shortfall
    ) -> None:
        shares = slope_shares(measure, excess, probabilities)
        self.excess = float(shares @ excess)
        penalty = special.logsumexp(np.log(probabilities) + measure.log_penalty(excess))
        self.log_probability = float(penalty - measure.log_penalty(np.array([self.excess]))[0])
        tolerances = measure.tolerance(excess)
        bends = shares / tolerances
        mean, bent = (matrix.weighted_sums(sums_by(index, each, matrix.shape[0])) for each in (shares, bends))
        # The last column is that of the level.
        self._mean = np.append(mean, -1.0)
        products = np.block([[mean_products(matrix, index, bends), -bent[:, None]], [-bent, bends.sum()]])
        self._root = matrix_root(products - np.outer(self._mean, self._mean) / (shares @ tolerances))

    def moved(self, step: Any, unit: float) -> Any:
        """Its excess in `unit`s after a `step` in the holdings and then the level, which is a cvxpy expression."""
        import cvxpy as cp

        linear = self.excess / unit + self._mean / unit @ step
        return linear + cp.sum_squares(self._root / np.sqrt(2 * unit) @ step) if len(self._root) else linear


def mean_products(matrix: LossMatrix, index: Integers, weights: Floats) -> Floats:
    """Lᵀ·diag(weights)·L over the scenarios at `index`, shape (positions, positions)."""
    products = np.zeros((matrix.shape[1], matrix.shape[1]))
    of_scenario = sums_by(index, weights, matrix.shape[0])
    for part, rows in row_chunks(matrix, index):
        cells = rows if isinstance(rows, np.ndarray) else rows.toarray()
        add_gram(products, cells * np.sqrt(of_scenario[part])[:, None])
    return np.tril(products) + np.tril(products, -1).T


def matrix_root(products: Floats) -> Floats:
    """R with RᵀR = `products`, of shape (rank, positions). The rank does not depend on the positions' sizes."""
    sizes = np.sqrt(np.maximum(np.diag(products), 0))
    scale = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    is_kept = values > 1e-11
    return np.sqrt(values[is_kept, np.newaxis]) * vectors.T[is_kept] * sizes
