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
_ENTRY = 1e-7
# The interpreter's share of one step.
_STEP = 5e-4

_FILLED: WeakKeyDictionary[LossMatrix, float] = WeakKeyDictionary()


def _filled(losses: LossMatrix) -> float:
    """About how many outcomes of a scenario are not zero."""
    outcomes, _ = losses.factored()
    if outcomes not in _FILLED:
        rows = outcomes.rows(np.arange(min(outcomes.shape[0], 64)))
        _FILLED[outcomes] = float((rows != 0).sum()) / rows.shape[0]
    return _FILLED[outcomes]


def pass_work(losses: LossMatrix) -> float:
    """Of the losses of some holdings in all scenarios, with the tail and the gradient that follow."""
    return _STEP + losses.shape[0] * (_ENTRY + _CELL * _filled(losses))


def interior_work(losses: LossMatrix, positions: int, groups: int) -> float:
    """Of one interior-point step on so many working positions and groups of scenarios."""
    width = min(positions, losses.factored()[0].shape[1])
    products = width * (groups * min(_filled(losses), width) + width**2 / 3) if groups else 0.0
    return _STEP + _ENTRY * (20 * positions + 2 * groups) + _DENSE_CELL * products


def pivot_work(rows: int, columns: int, cells: int) -> float:
    """Of one pivot of HiGHS on an LP."""
    return _CELL * (cells + 10 * (rows + columns))


def setup_work(cells: int) -> float:
    """Of stating an LP with so many cells to HiGHS, and reading its answer."""
    return 8 * _STEP + 2 * _ENTRY * cells


def usual_work(losses: LossMatrix, terms: int = 1) -> float:
    """About that of a plain job for each of the `terms` on these losses: the measure of what a refinement may take."""
    return terms * (1.5 + losses.shape[1] / 2_000) + 150 * pass_work(losses)
