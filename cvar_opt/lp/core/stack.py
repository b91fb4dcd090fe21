"""The one loss matrix on which the numerical core sees all the CVaRs of a problem.

The core knows only CVaRs of losses @ variables that differ in their weights. This file alone brings a term
CVaR(M·(x − benchmark) + offset) + correction·(x − benchmark) to that form:

- The terms' scenarios are stacked, and each term weighs its own rows alone.
- All that does not depend on x is the column of one more variable, the constant, whose bounds fix it.
- A loss that is the same in every scenario adds itself to the CVaR, which states the correction.
- The largest of several CVaRs is the least value of one more variable, the level, that each of them is below.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.lp.core.risk_terms import CheckedCVaR
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


class Stack(NamedTuple):
    """Terms on one matrix, whose columns are the problem's variables, then the constant and the level if needed.

    Attributes:
        scenarios: only their matrix counts, as each term has its own weights.
        constant: the fixed value of the constant, and 0 for every other variable.
        level: the money that one unit of the level takes off each CVaR of the objective, and 0 for the others.
    """

    scenarios: ScenarioSet
    terms: list[CheckedCVaR]
    constant: Floats
    level: Floats


def stacked(own: ScenarioSet, terms: Sequence[CheckedCVaR], minimised: int, variables: int) -> Stack:
    """The stack of these terms, of which the largest of the first `minimised` is the objective.

    `variables` counts the holdings and the auxiliary variables after them.
    """
    count = own.matrix.shape[1]
    size = max(_size_of_constant(term) for term in terms)
    has_level = minimised > 1
    width = variables + int(size > 0) + int(has_level)
    constant = np.zeros(width)
    level = np.zeros(width)
    if width == count and all(term.matrix is own.matrix and not term.correction.any() for term in terms):
        return Stack(own, list(terms), constant, level)
    one = np.zeros((1, width))
    if size > 0:
        constant[variables] = size
        one[0, variables] = 1 / size
    if has_level:
        level[-1] = max(term.typical_loss(np.ones(count)) for term in terms[:minimised]) or 1.0
    maps: list[sparse.csr_array] = []

    def place(loss_map: sparse.csr_array) -> int:
        """The first of these outcomes. Scenarios with the same map share them, which keeps the LP narrow."""
        same = (k for k, each in enumerate(maps) if each.shape == loss_map.shape and not (each != loss_map).nnz)
        if (number := next(same, len(maps))) == len(maps):
            maps.append(loss_map)
        return sum(each.shape[0] for each in maps[:number])

    parts: list[_Part] = []
    placed = []
    for number, term in enumerate(terms):
        short = sparse.csr_array(term.benchmark[:, np.newaxis]) @ sparse.csr_array(one)
        active = sparse.eye_array(count, width, format="csr") - short
        outcomes, loss_map = term.matrix.factored()
        part = _Part(outcomes, place(active if loss_map is None else loss_map @ active), {})
        sure = term.correction @ active
        if number < minimised:
            sure -= level
        if sure.any():
            part.added[place(sparse.csr_array([sure]))] = np.ones(outcomes.shape[0])
        if term.offset.any():
            part.added[place(sparse.csr_array(one))] = term.offset
        if (index := next((k for k, each in enumerate(parts) if each.equals(part)), len(parts))) == len(parts):
            parts.append(part)
        placed.append(replace(term, first=sum(each.outcomes.shape[0] for each in parts[:index])))
    loss_map = sparse.vstack(maps, format="csr")
    is_plain = len(parts) == len(maps) == 1
    outcomes = parts[0].outcomes if is_plain else _StackedOutcomes(parts, loss_map.shape[0])
    return Stack(ScenarioSet(FactoredMatrix(outcomes, loss_map)), placed, constant, level)


def plus_sure_losses(matrix: LossMatrix, sure: Floats) -> FactoredMatrix:
    """The matrix with `sure`, shape (positions,), added to every row: a correction that all risk measures see."""
    outcomes, loss_map = matrix.factored()
    scenarios, width = outcomes.shape
    loss_map = sparse.eye_array(width) if loss_map is None else loss_map
    wider = _StackedOutcomes([_Part(outcomes, 0, {width: np.ones(scenarios)})], width + 1)
    return FactoredMatrix(wider, sparse.vstack([loss_map, sparse.csr_array([sure])], format="csr"))


def _size_of_constant(term: CheckedCVaR) -> float:
    """The value at which the constant's cells are about as large as a holding's; 0 if the term needs none."""
    size = float(np.abs(term.benchmark).sum())
    if term.offset.any():
        count = len(term.benchmark)
        size += count * float(np.abs(term.offset).max()) / (term.typical_loss(np.ones(count)) or 1.0)
    return size


class _Part(NamedTuple):
    """Some rows of the stack: their outcomes, the column at which those begin, and `added` columns by their places."""

    outcomes: LossMatrix
    first: int
    added: dict[int, Floats]

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.outcomes.shape[1])

    def equals(self, other: "_Part") -> bool:
        if (self.outcomes, self.first, self.added.keys()) != (other.outcomes, other.first, other.added.keys()):
            return False
        return all(np.array_equal(cells, other.added[column]) for column, cells in self.added.items())

    def times(self, exposures: Floats) -> Floats:
        losses = self.outcomes.times(exposures[self.columns])
        return sum((exposures[column] * cells for column, cells in self.added.items()), losses)

    def rows(self, index: Integers, width: int) -> Block:
        shape = (len(index), width)
        rows = self.outcomes.rows(index)
        if isinstance(rows, np.ndarray):
            block = np.zeros(shape)
            block[:, self.columns] = rows
            for column, cells in self.added.items():
                block[:, column] = cells[index]
            return block
        rows = sparse.csr_array((rows.data, rows.indices + self.first, rows.indptr), shape)
        each = np.arange(len(index) + 1, dtype=rows.indices.dtype)
        for column, cells in self.added.items():
            rows = rows + sparse.csr_array((cells[index], np.full_like(each[1:], column), each), shape)
        return rows


class _StackedOutcomes(LossMatrix):
    def __init__(self, parts: list[_Part], width: int) -> None:
        self._parts = parts
        self._starts = np.cumsum([0] + [part.outcomes.shape[0] for part in parts])
        self.shape = (int(self._starts[-1]), width)

    def times(self, holdings: Floats) -> Floats:
        return np.concatenate([part.times(holdings) for part in self._parts])

    def weighted_sums(self, weights: Floats) -> Floats:
        sums = np.zeros(self.shape[1])
        for part, own in zip(self._parts, np.split(weights, self._starts[1:-1]), strict=True):
            if own.any():
                sums[part.columns] += part.outcomes.weighted_sums(own)
                for column, cells in part.added.items():
                    sums[column] += np.sum(own * cells)
        return sums

    def rows(self, index: Integers) -> Block:
        owners = np.searchsorted(self._starts, index, side="right") - 1
        width = self.shape[1]
        blocks = [self._parts[k].rows(index[owners == k] - self._starts[k], width) for k in np.unique(owners)]
        if len(blocks) == 1:
            return blocks[0]
        joined = sparse.vstack([sparse.csr_array((0, width)), *map(sparse.csr_array, blocks)], format="csr")
        return joined[np.argsort(np.argsort(owners, kind="stable"))]
