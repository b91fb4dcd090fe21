"""The normal approximation: given the factor, the loss is normal with its true mean and variance."""

import numpy as np
import scipy
from scipy import special

from cvar_opt.analytic.figures import TailFigures, impossible_level
from cvar_opt.analytic.quadrature import Grid, normal_density
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes


class NormalApproximation:
    """Its contributions are the derivatives of its VaR and CVaR, so they add up."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._deviations = np.sqrt(grid.variances)

    def tail(self, alpha: float) -> tuple[float, float]:
        """VaR and CVaR."""
        grid = self._grid
        spread = 40 * self._deviations.max()
        var = scipy.optimize.brentq(
            lambda level: self.tail_probability(level)[0] - (1 - alpha),
            -spread,
            grid.book.total + spread,
            xtol=1e-15 * spread,
            maxiter=500,
        )
        scores = self._scores(var)
        excess = self._deviations * (normal_density(scores) + scores * special.ndtr(scores))
        return var, var + float(grid.weights @ excess) / (1 - alpha)

    def risk(self, alpha: float) -> TailFigures:
        var, cvar = self.tail(alpha)
        in_tail = self._shares(self._grid.weights * special.ndtr(self._scores(var)), self.densities(var))
        return TailFigures(var, cvar, self.shares_at(var), in_tail / (1 - alpha))

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        return float(self._grid.weights @ special.ndtr(self._scores(level))), Notes()

    def shares_at(self, level: float) -> Floats:
        densities = self.densities(level)
        if not densities.any():
            raise impossible_level()
        return self._shares(densities, -densities * self._scores(level) / self._deviations) / densities.sum()

    def densities(self, level: float) -> Floats:
        """Each node's part of the density at `level`."""
        return self._grid.weights * normal_density(self._scores(level)) / self._deviations

    def _scores(self, level: float) -> Floats:
        return (self._grid.means - level) / self._deviations

    def _shares(self, on_chances: Floats, on_variances: Floats) -> Floats:
        book = self._grid.book
        nodes = self._grid.nodes
        variances = book.weighted_chances(nodes, on_variances, variances=True)
        return book.weighted_chances(nodes, on_chances) + book.sizes * variances
