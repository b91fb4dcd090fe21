"""The work of each of the solver's steps, in the unit of `common/work.py`. Benchmark `mandates` shows if they fit.

They follow from shapes and values, and never from how losses are stored, which must not change an answer.
"""

from weakref import WeakKeyDictionary

import numpy as np

from cvar_opt.scenarios.loss_matrix import LossMatrix

# Touching one cell of a matrix, and of a product of dense ones.
_CELL = 1e-9
_DENSE_CELL = _CELL / 25
# What is done for each scenario or variable beside the cells: sorting, and whole arrays of arithmetic.
_ENTRY = 5e-8
# The interpreter's share of one step.
_STEP = 3e-4

_FILLED: WeakKeyDictionary[LossMatrix, float] = WeakKeyDictionary()


def _filled(losses: LossMatrix) -> float:
    """About what share of the cells is not zero."""
    if losses not in _FILLED:
        count, width = losses.shape
        rows = losses.rows(np.arange(0, count, count // 16 + 1))
        _FILLED[losses] = float((rows != 0).sum()) / rows.shape[0] / width
    return _FILLED[losses]


def pass_work(losses: LossMatrix) -> float:
    """Of the losses of some holdings in all scenarios, with the tail and the gradient that follow."""
    outcomes, _ = losses.factored()
    return _STEP + losses.shape[0] * (_ENTRY + _CELL * outcomes.shape[1] * _filled(outcomes))


def interior_work(losses: LossMatrix, positions: int, groups: int, border: int) -> float:
    """Of one interior-point step on so many working positions, groups of scenarios, and rows that are kept dense."""
    width = min(positions, losses.factored()[0].shape[1])
    squaring = groups * min(_CELL * _filled(losses) ** 2, _DENSE_CELL)
    products = width**2 * (squaring + _DENSE_CELL * width / 3) if groups else 0.0
    return _STEP + _ENTRY * (20 * positions + 2 * groups) + products + _DENSE_CELL * border**2 * positions


def conic_work(positions: int, cones: int) -> float:
    """Of one of Clarabel's steps."""
    return _STEP + _ENTRY * (2 * positions**2 + 200 * cones)


def pivot_work(rows: int, columns: int, cells: int) -> float:
    """Of one pivot of HiGHS on an LP."""
    return _CELL * (cells + 10 * (rows + columns))


def setup_work(cells: int) -> float:
    """Of stating an LP with so many cells to HiGHS, and reading its answer."""
    return 10 * _STEP + 4 * _ENTRY * cells


def usual_work(losses: LossMatrix, terms: int = 1) -> float:
    """About that of a plain job for each of the `terms` on these losses: the measure of what a refinement may take."""
    return terms * (1.7 + losses.shape[1] / 2_000) + 150 * pass_work(losses)
