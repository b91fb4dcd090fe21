"""The Vasicek limit: the loss is its mean given the factor, as in a book of very many small obligors."""

from functools import cached_property

import numpy as np
import scipy
from scipy import special

from cvar_opt.analytic.book import Book
from cvar_opt.analytic.figures import TailFigures, impossible_level
from cvar_opt.analytic.quadrature import REACH, Grid, normal_density
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes


class VasicekLimit:
    """Under hedges the mean may rise and fall, so the tail is in general several intervals of the factor."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self._scale = max(1, book.steepest)

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self._book, 0.02 / self._scale)

    def risk(self, alpha: float) -> TailFigures:
        book = self._book
        if (book.amounts * book.slopes >= 0).all() or (np.diff(self._grid.means) >= 0).all():
            edges = np.array([special.ndtri(alpha), REACH])
            shares = book.chances(edges[:1])[0]
        else:
            means = self._grid.means
            var = scipy.optimize.brentq(
                lambda level: _mass(self._edges(level)) - (1 - alpha),
                means.min() - 1e-9 * book.total,
                means.max(),
                xtol=1e-15 * book.total,
            )
            edges = self._edges(var)
            shares = self.shares_at(var)
        in_tail = shares + (self._chances_within(edges) - _mass(edges) * shares) / (1 - alpha)
        return TailFigures(float(book.amounts @ shares), float(book.amounts @ in_tail), shares, in_tail)

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        return _mass(self._edges(level)), Notes()

    def shares_at(self, level: float) -> Floats:
        book = self._book
        grid = self._grid
        edges = self._edges(level)
        crossings = edges[np.abs(edges) < REACH]
        if not crossings.size:
            distances = np.abs(grid.means - level)
            if distances.min() > 1e-8 * book.total:
                raise impossible_level()
            return book.chances(grid.nodes[[distances.argmin()]])[0]
        speeds = normal_density(book.intercepts + np.outer(crossings, book.slopes)) @ (book.amounts * book.slopes)
        weights = normal_density(crossings) / np.maximum(np.abs(speeds), 1e-100 * book.total)
        return book.weighted_chances(crossings, weights / weights.sum())

    def _edges(self, level: float) -> Floats:
        """The start and end of each interval of the factor in which the mean exceeds `level`, in one row."""
        nodes = self._grid.nodes
        above = self._grid.means > level

        def excess(factor: float) -> float:
            return float(self._book.chances(np.array([factor]))[0] @ self._book.amounts) - level

        def crossing(left: float, right: float) -> float:
            # The table and a fresh sum may round to different sides of a level that lies on a node.
            if np.sign(excess(left)) == np.sign(excess(right)):
                return min(left, right, key=lambda factor: abs(excess(factor)))
            return scipy.optimize.brentq(excess, left, right, xtol=1e-14)

        inner = [crossing(nodes[cell], nodes[cell + 1]) for cell in np.flatnonzero(np.diff(above))]
        start = [-REACH] if above[0] else []
        end = [REACH] if above[-1] else []
        return np.array(start + inner + end)

    def _chances_within(self, edges: Floats) -> Floats:
        """The chance that each adverse event occurs with the factor in these intervals."""
        points, weights = np.polynomial.legendre.leggauss(12)
        sums = np.zeros(len(self._book))
        for start, end in edges.reshape(-1, 2):
            cuts, width = np.linspace(start, end, int((end - start) * self._scale) + 2, retstep=True)
            nodes = cuts[:-1, None] + width * (points + 1) / 2
            sums += self._book.weighted_chances(nodes.ravel(), (width / 2 * weights * normal_density(nodes)).ravel())
        return sums


def _mass(edges: Floats) -> float:
    return float(np.sum(special.ndtr(-edges[::2]) - special.ndtr(-edges[1::2])))
