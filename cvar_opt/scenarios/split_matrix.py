"""A loss matrix in parts of whole rows. The arithmetic is the same wherever the parts are, and so is every result."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix, MemoryMatrix, checked_operand, stack

Operand = TypeVar("Operand")
Value = TypeVar("Value")


class SplitMatrix(LossMatrix):
    """Parts of `sizes` rows each, which take `nbytes` together."""

    def __init__(self, sizes: Sequence[int], positions: int, nbytes: int) -> None:
        self._edges = np.cumsum([0, *sizes])
        self.shape = (int(self._edges[-1]), positions)
        self.nbytes = nbytes

    @abstractmethod
    def _on_parts(
        self, operation: Callable[[MemoryMatrix, Operand], Value], operands: dict[int, Operand]
    ) -> Iterator[Value]:
        """`operation` on each part that `operands` numbers, in order."""

    def times(self, holdings: Floats) -> Floats:
        operands = dict.fromkeys(range(len(self._edges) - 1), checked_operand(holdings, self.shape[1]))
        return np.concatenate(list(self._on_parts(MemoryMatrix.times, operands)))

    def weighted_sums(self, weights: Floats) -> Floats:
        pieces = np.split(checked_operand(weights, self.shape[0]), self._edges[1:-1])
        operands = {part: piece for part, piece in enumerate(pieces) if piece.any()}
        return sum(self._on_parts(MemoryMatrix.weighted_sums, operands), np.zeros(self.shape[1]))

    def rows(self, index: Integers) -> Block:
        order = np.argsort(index, kind="stable")
        ascending = np.asarray(index, np.intp)[order]
        if len(ascending) and not 0 <= ascending[0] <= ascending[-1] < self.shape[0]:
            raise IndexError(f"Scenarios are numbered from 0 to {self.shape[0] - 1}.")
        operands = {
            part: ascending[first:end] - self._edges[part]
            for part, (first, end) in enumerate(pairwise(np.searchsorted(ascending, self._edges)))
            if end > first
        }
        found = stack(list(self._on_parts(MemoryMatrix.rows, operands or {0: ascending})))
        return found if np.array_equal(ascending, index) else found[np.argsort(order)]

    def whole(self) -> Block:
        self._require_whole(self.nbytes)
        return super().whole()
