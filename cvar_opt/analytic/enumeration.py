"""The exact law of a small book, from every combination of its groups' event counts. Nothing is rounded."""

import numpy as np
from scipy import special

from cvar_opt.analytic.book import Book
from cvar_opt.analytic.figures import MOST_CHANCES, TailFigures, impossible_level
from cvar_opt.analytic.quadrature import Grid
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import tail, tie_width

# The average over the factor takes a product for each state and node.
_MOST_PRODUCTS = 2**31


def is_enumerable(grid: Grid) -> bool:
    """Whether the book has few enough states: 21 different obligors, or more if some are equal."""
    states = grid.book.counts[grid.book.sizes > 0] + 1
    most = min(MOST_CHANCES, _MOST_PRODUCTS / len(grid.nodes))
    return bool(np.log(states).sum() <= np.log(most) + 1e-9 and states.max(initial=0) * len(grid.nodes) <= 2**18)


class _Half:
    """The states of some groups: their event counts (states, groups), and their chances (nodes, states)."""

    def __init__(self, book: Book, nodes: Floats) -> None:
        self.events = np.zeros((1, 0))
        self.chances = np.ones((len(nodes), 1))
        for count, intercept, slope in zip(book.counts, book.intercepts, book.slopes, strict=True):
            events = np.arange(count + 1)
            scores = intercept + slope * nodes[:, None]
            log_ways = -np.log1p(count) - special.betaln(events + 1, count - events + 1)
            binomial = np.exp(
                log_ways + events * special.log_ndtr(scores) + (count - events) * special.log_ndtr(-scores)
            )
            self.chances = (self.chances[:, :, None] * binomial[:, None, :]).reshape(len(nodes), -1)
            earlier = np.repeat(self.events, len(events), axis=0)
            self.events = np.column_stack([earlier, np.tile(events, len(self.events))])
        self.levels = self.events @ book.sizes


class Enumeration:
    """The groups are split in two halves, so that the average over the factor is one product of matrices."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        book = grid.book
        live = book.sizes > 0
        log_states = np.cumsum(np.log1p(book.counts) * live)
        first = log_states <= log_states.max(initial=0) / 2
        self._members = (live & first, live & ~first)
        self._halves = [_Half(book[members], grid.nodes) for members in self._members]
        rows, columns = self._halves
        self._levels = np.add.outer(rows.levels, columns.levels).ravel()
        self._chances = ((rows.chances.T * grid.weights) @ columns.chances).ravel()

    def risk(self, alpha: float) -> TailFigures:
        var, cvar = tail(self._levels, self._chances, alpha)
        shares = self.shares_at(var)
        above = self._levels > var + tie_width(self._levels)
        in_tail = shares + (self._joint(above * 1.0) - self._chances @ above * shares) / (1 - alpha)
        return TailFigures(var, cvar, shares, in_tail)

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        return float(self._chances[self._levels > level + tie_width(self._levels)].sum()), Notes()

    def shares_at(self, level: float) -> Floats:
        at_level = (np.abs(self._levels - level) <= tie_width(self._levels)) * 1.0
        if not self._chances @ at_level:
            raise impossible_level()
        return self._joint(at_level) / (self._chances @ at_level)

    def shortfall(self, measure: Shortfall) -> tuple[float, Notes]:
        return measure.risk(self._levels, self._chances), Notes()

    def _joint(self, chosen: Floats) -> Floats:
        """The chance of each adverse event together with one of the states that `chosen` marks with 1."""
        grid = self._grid
        book = grid.book
        first, second = self._halves
        chosen = chosen.reshape(len(first.levels), -1)
        chances = chosen * self._chances.reshape(chosen.shape)
        joint = np.empty(len(book))
        idle = book.sizes == 0
        for axis, half, members in zip((1, 0), self._halves, self._members, strict=True):
            joint[members] = chances.sum(axis=axis) @ half.events / book.counts[members]
        if idle.any():
            by_node = np.sum(first.chances @ chosen * second.chances, axis=1)
            joint[idle] = book[idle].weighted_chances(grid.nodes, grid.weights * by_node)
        return joint
