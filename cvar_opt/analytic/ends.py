"""The lowest and the highest level, where a book's law has atoms that need no approximation."""

import numpy as np

from cvar_opt.analytic.figures import TailFigures
from cvar_opt.analytic.quadrature import Grid
from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.measures.tail import TIE


def risk_at_an_end(grid: Grid, alpha: float) -> TailFigures | None:
    """The exact figures if VaR is the lowest level or the highest; otherwise None."""
    book = grid.book
    tail = (1 - alpha) * (1 + TIE)
    if grid.weights @ -np.expm1(grid.log_none) <= tail:
        shares = _shares(grid, highest=False)
        in_tail = shares + (book.mean_chances - shares) / (1 - alpha)
        return TailFigures(0.0, float(book.amounts @ in_tail), shares, in_tail, _note("least"))
    if grid.weights @ np.exp(grid.log_all) > tail:
        shares = _shares(grid, highest=True)
        return TailFigures(book.total, book.total, shares, shares, _note("greatest"))
    return None


def tail_near_an_end(grid: Grid, level: float) -> float | None:
    """P(L > level) beyond the ends and within the smallest size of them; otherwise None."""
    book = grid.book
    nudged = level + TIE * abs(level)
    if not 0 <= nudged < book.total:
        return float(nudged < 0)
    if nudged < book.smallest:
        return float(grid.weights @ -np.expm1(grid.log_none))
    if nudged >= book.total - book.smallest:
        return float(grid.weights @ np.exp(grid.log_all))
    return None


def _shares(grid: Grid, *, highest: bool) -> Floats:
    idle = grid.book.sizes == 0
    log_chances = grid.log_all if highest else grid.log_none
    weights = grid.weights * np.exp(log_chances - log_chances.max())
    shares = np.full(len(idle), float(highest))
    shares[idle] = grid.book[idle].weighted_chances(grid.nodes, weights / weights.sum())
    return shares


def _note(end: str) -> Notes:
    return Notes(assumptions=(f"VaR is the {end} possible loss, where the figures need no approximation.",))
