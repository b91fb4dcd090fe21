"""The exact law of a large book: convolution on a lattice at each value of the factor.

Where the sizes must be rounded, the lattice only decides which outcomes lie at VaR and beyond it. The figures are the
means of the true loss over those outcomes, which leaves an error of second order in the unit.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from cvar_opt.analytic.book import Book, distinct_rows
from cvar_opt.analytic.convolution_kernels import convolve, deconvolve
from cvar_opt.analytic.figures import MOST_CHANCES, TailFigures, impossible_level
from cvar_opt.analytic.loss_unit import Lattice, common_unit
from cvar_opt.analytic.normal import NormalApproximation
from cvar_opt.analytic.quadrature import FAR_TAIL, Grid
from cvar_opt.common.arrays import Flags, Floats, Integers, sums_by
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.notes import Notes
from cvar_opt.common.progress import task
from cvar_opt.compute.threads import map_blocks
from cvar_opt.errors import SolverError
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import TIE

Value = TypeVar("Value")

# The relative error in CVaR that rounding may cause, by an estimate that can be a few times off.
_ROUNDING_ERROR = 2e-5
# Groups times points: what a lattice may cost when rounding, and what is worth paying to avoid rounding.
_ROUNDED_WORK = 2**24
_EXACT_WORK = 2**27


class Convolution:
    """`least_loss` is the loss at level 0. It only sets the scale against which rounding is judged."""

    def __init__(self, grid: Grid, least_loss: float) -> None:
        self._grid = grid
        self._least_loss = least_loss
        self._normal = NormalApproximation(grid)

    def risk(self, alpha: float) -> TailFigures:
        book = self._grid.book
        tail = 1 - alpha
        ceiling = 1.25 * max(self._normal.tail(alpha)[0], book.smallest)
        for _ in range(200):
            lattice = self._lattice(ceiling, alpha)
            chances = lattice.law(lattice.top // 4, tail)
            point = len(chances) - 1 - int(np.searchsorted(np.cumsum(chances[::-1]), tail * (1 + TIE), "right"))
            if point > lattice.top:
                ceiling *= 2
            elif point < lattice.top // 4:
                ceiling = max(1.5 * point * lattice.unit, ceiling / 16)
            else:
                shares, above, beyond = lattice.shares(point, tail)
                return lattice.figures(point, book.amounts, shares, shares + (above - beyond * shares) / tail)
        raise SolverError("The exact method could not locate VaR for this book. Use the simulation method.")

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        lattice = self._lattice(level, DEFAULT_ALPHA)
        chances = lattice.law(lattice.top - 2, FAR_TAIL)
        return lattice.chance_above(chances, np.arange(len(chances), dtype=float), level)

    def shares_at(self, level: float) -> Floats:
        lattice = self._lattice(level, DEFAULT_ALPHA)
        return lattice.shares(round(level / lattice.unit), FAR_TAIL)[0]

    def shortfall(self, measure: Shortfall) -> tuple[float, Notes]:
        """The level that is the shortfall risk of a `measure` with no penalty below it."""
        grid = self._grid
        total = self._grid.book.total
        lattice = self._lattice(1.001 * total, DEFAULT_ALPHA)
        # By Jensen's inequality, the risk of the means given the factor is no higher. Half leaves room for rounding.
        lowest = min(measure.risk(grid.means, grid.weights), total) / 2
        least_tail = np.exp(
            np.clip(np.log(measure.level) - measure.log_penalty(np.array([total - lowest]))[0], -600, 0)
        )
        chances = lattice.law(int(lowest / lattice.unit), least_tail)
        level = measure.risk(lattice.unit * np.arange(len(chances)), chances)
        return level, lattice.notes("shortfall risk")

    def _lattice(self, ceiling: float, alpha: float) -> "_BookLattice":
        """A lattice for the levels up to `ceiling`, fine enough for CVaR at `alpha`."""
        grid = self._grid
        book = grid.book
        ceiling = max(ceiling, book.smallest) * (1 + TIE)
        var, cvar = self._normal.tail(alpha)
        chances = book.chances(grid.nodes[[self._normal.densities(min(ceiling, var)).argmax()]])[0]
        sizes = book.sizes[(book.sizes > 0) & (book.sizes <= ceiling)]
        # Rounding adds noise of variance unit²/6 an event, and noise moves CVaR by its variance/(2·(CVaR − VaR)).
        events = max(np.sum(book.counts * chances * (1 - chances), where=book.sizes > 0), 1.0)
        scale = max(abs(cvar + self._least_loss), cvar - var)
        accurate = np.sqrt(12 * _ROUNDING_ERROR * (cvar - var) * scale / events)
        most_points = MOST_CHANCES / 2  # Convolving holds the law twice.
        affordable = ceiling / np.clip(_ROUNDED_WORK / len(sizes), 2**12, 2**16)
        unit = max(min(accurate, affordable), ceiling / most_points)
        common = common_unit(sizes, min(unit, ceiling / min(_EXACT_WORK / len(sizes), most_points)))
        return _BookLattice(grid, common or unit, ceiling, None if common else chances)


class _BookLattice(Lattice):
    """The book in whole units, true to the levels up to the point `top`. All beyond count as the point after it.

    `typical_chances` weigh the errors of rounding so that they cancel, and are None where `unit` needs no rounding.
    """

    def __init__(self, grid: Grid, unit: float, ceiling: float, typical_chances: Floats | None) -> None:
        self.unit = unit
        self.rounded = typical_chances is not None
        self._book = book = grid.book
        self.top = int(ceiling / unit) + (1 if self.rounded else 0)
        multiples = np.minimum(book.sizes / unit, self.top + 1)
        if typical_chances is None:
            lower = np.where(book.sizes > ceiling, self.top + 1, multiples.round())
            raised: Floats = np.zeros(len(book))
        else:
            lower = np.floor(multiples)
            raised = _raised_counts(multiples - lower, book.counts, typical_chances)
        counts = np.r_[book.counts - raised, raised]
        self._origins = np.flatnonzero(counts) % len(book)
        self._counts = counts[counts > 0]
        columns = (np.r_[lower, lower + 1][counts > 0], book.intercepts[self._origins], book.slopes[self._origins])
        first, self._places = distinct_rows(*columns)
        steps, intercepts, slopes = (column[first] for column in columns)
        whole = Book(steps, sums_by(self._places, self._counts), intercepts, slopes, np.zeros(len(first), bool))
        self._grid = Grid(whole, grid.step)
        self._steps = steps.astype(np.int64)

    def law(self, lowest: int, tail: float) -> Floats:
        """The chances of the points 0 to top + 1, right from `lowest` on beside a probability `tail`."""
        grid = self._grid
        law = np.zeros(self.top + 2)
        above = grid.surely_above(self.top, tail)
        below = grid.surely_below(lowest, tail)
        law[0] = grid.weights @ below
        law[-1] = grid.weights @ above

        def cut(chances: Floats, first: int, conditional: Floats) -> tuple[int, Floats, float]:
            kept = max(self.top + 1 - first, 0)
            return first, conditional[:kept], conditional[kept:].sum()

        for weight, (first, kept, beyond) in self._each_node(cut, ~above & ~below, tail):
            law[first : first + len(kept)] += weight * kept
            law[-1] += weight * beyond
        return law

    def shares(self, point: int, tail: float) -> tuple[Floats, Floats, float]:
        """For the original groups, P(event | L = point) and P(event, L > point); then P(L > point)."""
        grid = self._grid
        above = grid.surely_above(point, tail)
        # The last column is a certain event of no size, whose joint chances are those of the level itself.
        steps = np.r_[self._steps, 0]

        def split(chances: Floats, first: int, conditional: Floats) -> Floats:
            joint = np.empty((2, len(steps)))
            tails = np.r_[np.cumsum(conditional[:0:-1])[::-1], 0.0]
            deconvolve(conditional, tails, point - first, steps, np.r_[chances, 1.0], joint)
            return joint

        sums = np.zeros((2, len(steps)))
        sums[1] = np.r_[grid.book.weighted_chances(grid.nodes, grid.weights * above), grid.weights @ above]
        for weight, joint in self._each_node(split, ~above & ~grid.surely_below(point, tail), tail):
            sums += weight * joint
        if not sums[0, -1]:
            raise impossible_level()
        at, beyond = (np.bincount(self._origins, self._counts * row[self._places]) / self._book.counts for row in sums)
        return at / sums[0, -1], beyond, sums[1, -1]

    def _each_node(
        self, use: Callable[[Floats, int, Floats], Value], active: Flags, tail: float
    ) -> Iterator[tuple[float, Value]]:
        """Each active node's weight, and `use` of its events' chances and of the first point and chances of its law."""
        grid = self._grid
        counts = self._grid.book.counts.astype(np.int64)

        def at_nodes(block: Integers) -> list[tuple[float, Value]]:
            return [
                (weight, use(chances, *convolve(self._steps, counts, chances, min(1e-15 * tail / weight, 1e-13))))
                for weight, chances in zip(grid.weights[block], grid.book.chances(grid.nodes[block]), strict=True)
            ]

        nodes = np.flatnonzero(active)
        blocks = [nodes[start : start + 4] for start in range(0, len(nodes), 4)]
        with task("Convolving losses", len(nodes)) as advance:
            for values in map_blocks(at_nodes, blocks):
                advance(len(values))
                yield from values


def _raised_counts(fractions: Floats, counts: Floats, chances: Floats) -> Floats:
    """How many obligors of each group to round up, so that the error in the mean never builds up."""
    raised = []
    owed = 0.0
    for fraction, count, chance in zip(fractions.tolist(), counts.tolist(), (chances + 1e-12).tolist(), strict=True):
        owed += count * fraction * chance
        number = min(max(round(owed / chance), 0), count) if fraction else 0
        owed -= number * chance
        raised.append(number)
    return np.array(raised, dtype=float)
