"""Losses as outcomes times a map to positions. An issuer's bonds share one outcome, so there is less to keep and do."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.shares import ROUNDING
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix, checked_operand, row_chunks, sparse_bytes

# Columns are proportional if this many random sums of their cells are, but for rounding. A difference a hundred times
# the tolerance passes all of them once in 10¹⁰.
_PROBES = 6
# With more than this share of the columns distinct, a copy of them costs more than it saves.
_MOST_DISTINCT = 0.8


class FactoredMatrix(LossMatrix):
    """`inner` (scenarios × outcomes) @ `loss_map` (outcomes × positions)."""

    def __init__(self, inner: LossMatrix, loss_map: sparse.csr_array) -> None:
        if inner.shape[1] != loss_map.shape[0]:
            raise ValueError(f"Outcomes of shape {inner.shape} do not fit a map of shape {loss_map.shape}.")
        self.inner, deeper = inner.factored()
        self.loss_map = sparse.csr_array(loss_map if deeper is None else deeper @ loss_map, dtype=float)
        self.loss_map.sum_duplicates()  # Now, and not later in place while threads read it.
        self._transposed = self.loss_map.T
        self.shape = (inner.shape[0], loss_map.shape[1])

    def times(self, holdings: Floats) -> Floats:
        return self.inner.times(self.loss_map @ checked_operand(holdings, self.shape[1]))

    def weighted_sums(self, weights: Floats) -> Floats:
        return self._transposed @ self.inner.weighted_sums(weights)

    def rows(self, index: Integers) -> Block:
        return self._mapped(self.inner.rows(index))

    def whole(self) -> Block:
        outcomes = self.inner.whole()
        cells = self.shape[0] * self.shape[1]
        if not isinstance(outcomes, np.ndarray):
            uses = np.bincount(outcomes.indices, minlength=outcomes.shape[1])
            cells = min(cells, int(uses @ np.diff(self.loss_map.indptr)))
        self._require_whole(sparse_bytes(cells))
        return self._mapped(outcomes)

    def factored(self) -> tuple[LossMatrix, sparse.csr_array | None]:
        return self.inner, self.loss_map

    def _mapped(self, outcomes: Block) -> Block:
        """The positions' losses in some rows of outcomes, dense or sparse as those are."""
        losses = outcomes @ self.loss_map
        if isinstance(outcomes, np.ndarray):
            return np.ascontiguousarray(losses)
        losses.sort_indices()
        return losses


def proportional_columns(weighted_sums: Callable[[Floats], Floats], rows: int) -> tuple[Integers, Floats]:
    """For each column of a matrix, the first that is proportional to it, and the multiple of that one which it is.

    A column of zeros is 0 times itself. The matrix is given by its number of `rows` and by Lᵀ·w.
    """
    rng = np.random.default_rng(0)
    sums = np.column_stack([weighted_sums(rng.standard_normal(rows)) for _ in range(_PROBES)])
    sizes = np.copysign(np.abs(sums).max(axis=1), sums[:, 0])
    firsts = np.arange(len(sums))
    multiples = np.zeros(len(sums))
    losing = np.flatnonzero(sizes)
    directions = sums[losing] / sizes[losing, None]
    order = np.argsort(directions @ rng.standard_normal(_PROBES), kind="stable")
    is_new = np.abs(np.diff(directions[order], axis=0, prepend=np.inf)).max(axis=1) > ROUNDING
    firsts[losing[order]] = np.minimum.reduceat(losing[order], np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
    multiples[losing] = sizes[losing] / sizes[firsts[losing]]
    return firsts, multiples


def merge_proportional_columns(matrix: LossMatrix) -> LossMatrix:
    """The same losses, to twelve digits, with each set of proportional columns kept once.

    A matrix that is factored already, or has few such columns, is returned as it is.
    """
    if matrix.factored()[1] is not None:
        return matrix
    firsts, multiples = proportional_columns(matrix.weighted_sums, matrix.shape[0])
    losing = np.flatnonzero(multiples)
    kept, outcome = np.unique(firsts[losing], return_inverse=True)
    if not 0 < len(kept) <= _MOST_DISTINCT * matrix.shape[1]:
        return matrix
    store = BlockStore(
        rows.take(kept, axis=1) if isinstance(rows, np.ndarray) else rows[:, kept]
        for _, rows in row_chunks(matrix, np.arange(matrix.shape[0]))
    )
    loss_map = sparse.csr_array((multiples[losing], (outcome, losing)), (len(kept), matrix.shape[1]))
    return FactoredMatrix(store.matrix(), loss_map)
