"""The lowest and the highest level, where a book's law has atoms that need no approximation."""

import numpy as np

from cvar_opt.analytic.figures import Method, TailFigures, impossible_level
from cvar_opt.analytic.quadrature import Grid
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.measures.tail import MASS_SLACK, TIE


class WithExactEnds:
    """`method` between the ends, and the exact figures at them."""

    def __init__(self, method: Method, grid: Grid) -> None:
        self._method = method
        self._grid = grid
        self._book = grid.book
        self._above_lowest = float(grid.weights @ -np.expm1(grid.log_none))
        self._at_highest = float(grid.weights @ np.exp(grid.log_all))

    def risk(self, alpha: float) -> TailFigures:
        book = self._book
        tail = (1 - alpha) * (1 + MASS_SLACK)
        if self._above_lowest <= tail:
            shares = self._end_shares(highest=False)
            in_tail = shares + (book.mean_chances - shares) / (1 - alpha)
            return TailFigures(0.0, float(book.amounts @ in_tail), shares, in_tail, _end_note("least"))
        if self._at_highest > tail:
            shares = self._end_shares(highest=True)
            return TailFigures(book.total, book.total, shares, shares, _end_note("greatest"))
        return self._method.risk(alpha)

    def tail_probability(self, level: float) -> tuple[float, Notes]:
        book = self._book
        nudged = level + TIE * abs(level)
        if not 0 <= nudged < book.total:
            return float(nudged < 0), Notes()
        if nudged < book.smallest:
            return self._above_lowest, Notes()
        if nudged >= book.total - book.smallest:
            return self._at_highest, Notes()
        return self._method.tail_probability(level)

    def shares_at(self, level: float) -> Floats:
        total = self._book.total
        if level == 0 or abs(level - total) <= TIE * total:
            return self._end_shares(highest=level > 0)
        if not 0 < level < total:
            raise impossible_level()
        return self._method.shares_at(level)

    def _end_shares(self, *, highest: bool) -> Floats:
        grid = self._grid
        idle = self._book.sizes == 0
        log_chances = grid.log_all if highest else grid.log_none
        weights = grid.weights * np.exp(log_chances - log_chances.max())
        shares = np.full(len(idle), float(highest))
        shares[idle] = self._book[idle].weighted_chances(grid.nodes, weights / weights.sum())
        return shares


def _end_note(end: str) -> Notes:
    return Notes(assumptions=(f"VaR is the {end} possible loss, where the figures need no approximation.",))
