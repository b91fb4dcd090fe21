"""The saddlepoint methods of Huang, Oosterlee and Mesters (2007), averaged over the factor."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from cvar_opt.analytic.figures import TailFigures, broken_down, impossible_level
from cvar_opt.analytic.normal import NormalApproximation
from cvar_opt.analytic.quadrature import FAR_TAIL, Grid
from cvar_opt.analytic.saddlepoint_kernels import approximate_nodes
from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.compute.threads import map_blocks

# Halving the step about squares the error, so this agreement between two steps leaves far less in the finer.
_AGREEMENT = 3e-4
_MOST_HALVINGS = 4


class _Sums(NamedTuple):
    """Averages over the factor at one level. `error` is how much, relatively, every other node would change them."""

    tail: float
    density: float
    excess: float
    at_level: Floats
    above_level: Floats
    error: float


class Saddlepoint:
    """The saddlepoint method of this `name`.

    The simplified one takes all contributions from the whole book's saddlepoint, not each from its own. The adaptive
    one treats exactly the obligors whose size alone exceeds the level.
    """

    def __init__(self, grid: Grid, name: str) -> None:
        self._book = grid.book
        self._adaptive = name == "adaptive-saddlepoint"
        self._simplified = name == "simplified-saddlepoint"
        self._use(grid)

    def risk(self, alpha: float) -> TailFigures:
        tail = 1 - alpha
        var = NormalApproximation(self._grid).tail(alpha)[0]
        width = 0.03
        for halvings in range(_MOST_HALVINGS + 1):
            var = self._quantile(tail, var, width)
            sums = self._sums(var, tail, with_shares=True)
            if sums.error < _AGREEMENT or halvings == _MOST_HALVINGS:
                break
            self._use(Grid(self._book, self._grid.step / 2))
            width = 1e-3
        if not (sums.density > 0 and 0.5 < self._book.amounts @ sums.at_level / (sums.density * var) < 2):
            raise broken_down("The saddlepoint method's density breaks down at this VaR")
        shares = sums.at_level / sums.density
        in_tail = shares + (sums.above_level - sums.tail * shares) / tail
        return TailFigures(var, var + sums.excess / tail, shares, in_tail)

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        return min(max(self._settled_sums(level, with_shares=False).tail, 0.0), 1.0), Notes()

    def shares_at(self, level: float) -> Floats:
        sums = self._settled_sums(level, with_shares=True)
        if sums.density <= 0:
            raise impossible_level()
        return sums.at_level / sums.density

    def _use(self, grid: Grid) -> None:
        self._grid = grid
        self._parts = {len(self._book): grid}
        self._guesses = np.zeros(len(grid.nodes))

    def _settled_sums(self, level: float, *, with_shares: bool) -> _Sums:
        sums = self._sums(level, FAR_TAIL, with_shares=with_shares)
        for _ in range(_MOST_HALVINGS):
            if sums.error < _AGREEMENT:
                break
            self._use(Grid(self._book, self._grid.step / 2))
            sums = self._sums(level, FAR_TAIL, with_shares=with_shares)
        return sums

    def _quantile(self, tail: float, guess: float, width: float) -> float:
        """The level with this tail, bracketed outward from `guess` in steps that start at the fraction `width`."""
        book = self._book
        least = book.smallest
        most = max(book.total - book.smallest, book.smallest)

        @cache
        def surplus(level: float) -> float:
            return float(np.log(max(self._sums(level, tail, with_shares=False).tail / tail, 1e-30)))

        near = far = min(max(guess, least), most)
        upward = surplus(near) > 0
        while (surplus(far) > 0) == upward:
            if far == (most if upward else least):
                return far
            near = far
            far = min(far * (1 + width), most) if upward else max(far / (1 + width), least)
            width *= 3
        root = scipy.optimize.brentq(surplus, near, far, xtol=1e-12 * least, rtol=1e-9)
        # The adaptive tail jumps at each size, and takes its lower value there.
        nearest = float(book.sizes[np.abs(book.sizes - root).argmin()])
        return nearest if abs(nearest - root) <= 1e-8 * root else root

    def _sums(self, level: float, tail: float, *, with_shares: bool) -> _Sums:
        """`tail` is a probability beside which nodes may be neglected."""
        book = self._book
        grid = self._grid
        kept = int(np.searchsorted(book.sizes, level * (1 + 1e-12), side="right")) if self._adaptive else len(book)
        if kept not in self._parts:
            self._parts[kept] = Grid(book[:kept], grid.step)
        part = self._parts[kept]
        shares = np.zeros((2, 2, len(book)))
        if not part.book.total:
            raise impossible_level()

        # An event among the obligors set aside, like a node far above the level, puts the loss above it for sure.
        log_spared = np.minimum(grid.log_none - part.log_none, 0)
        spared = np.exp(log_spared)
        above = part.surely_above(level, tail)
        sure = np.where(above, 1, -np.expm1(log_spared))
        values = np.array([sure, np.zeros_like(sure), grid.means - part.means + sure * (part.means - level)])

        scale = part.book.largest
        weights = grid.weights * spared
        nodes = np.column_stack([grid.nodes, weights, part.means / scale, part.log_none, part.log_all])
        # Obligors that lose nothing are no part of `log_none`, and so must be no part of K.
        counts = part.book.counts * (part.book.sizes > 0)
        arrays = (part.book.sizes / scale, counts, part.book.intercepts, part.book.slopes, part.book.gains)
        settings = (part.book.smallest / scale, with_shares, self._simplified)

        def approximate(block: Integers) -> tuple[Floats, Floats]:
            results = np.zeros((len(block), 4))
            sums = np.zeros((2, kept))
            results[:, 0] = self._guesses[block] * scale
            approximate_nodes(level / scale, *arrays, *settings, nodes[block], results, sums)
            return results * [1 / scale, 1, 1 / scale, scale], sums * [[1 / scale], [1]]

        active = np.flatnonzero(~above & ~part.surely_below(level, tail))
        blocks = [block for odd in (0, 1) for block in book.blocks(active[active % 2 == odd])]
        for block, (results, sums) in zip(blocks, map_blocks(approximate, blocks), strict=True):
            self._guesses[block] = results[:, 0]
            values[:, block] += spared[block] * results[:, 1:].T
            shares[block[0] % 2, :, :kept] += sums

        totals = values @ grid.weights
        alternating = values[:, ::2] @ grid.weights[::2] * 2
        error = abs(alternating[0] - totals[0]) / max(totals[0], 1e-300)
        at_level, above_level = shares.sum(axis=0)
        if with_shares:
            above_level[:kept] += part.book.weighted_chances(grid.nodes, grid.weights * sure)
            above_level[kept:] = book.mean_chances[kept:]
            moved = max(abs(alternating[1] - totals[1]), np.abs(shares[0, 0] - shares[1, 0]).max())
            error = max(error, moved / max(abs(totals[1]), 1e-300))
        return _Sums(float(totals[0]), float(totals[1]), float(totals[2]), at_level, above_level, error)
