"""Scenarios with one more source of loss, kept in factored form so that it costs a single column."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


class _Widened(LossMatrix):
    """`matrix`, and after its columns `column`."""

    def __init__(self, matrix: LossMatrix, column: Floats) -> None:
        self._matrix = matrix
        self._column = column
        self.shape = (matrix.shape[0], matrix.shape[1] + 1)

    def times(self, holdings: Floats) -> Floats:
        return self._matrix.times(holdings[:-1]) + holdings[-1] * self._column

    def weighted_sums(self, weights: Floats) -> Floats:
        return np.append(self._matrix.weighted_sums(weights), np.sum(weights * self._column))

    def rows(self, index: Integers) -> Block:
        rows = self._matrix.rows(index)
        last = self._column[index, None]
        if isinstance(rows, np.ndarray):
            return np.hstack([rows, last])
        return sparse.hstack([rows, sparse.csr_array(last)], format="csr")


def with_column(
    scenarios: ScenarioSet, column: Floats, exposures: Floats, *, scale: Floats | float = 1.0
) -> ScenarioSet:
    """The losses times `scale`, plus the outer product of `column` (scenarios,) and `exposures` (positions,).

    `scale` is one number, or one for each position.
    """
    if np.all(scale == 1) and not exposures.any():
        return scenarios
    outcomes, loss_map = scenarios.matrix.factored()
    loss_map = sparse.eye_array(len(exposures), format="csr") if loss_map is None else loss_map
    scaled = sparse.csr_array(loss_map.multiply(scale))
    return ScenarioSet(
        FactoredMatrix(_Widened(outcomes, column), sparse.vstack([scaled, sparse.csr_array(exposures[None])])),
        likelihood_ratios=scenarios.likelihood_ratios,
        ids=scenarios.ids,
        batches=scenarios.batches,
        omitted=scenarios.omitted,
        is_for_optimizer=scenarios.is_for_optimizer,
        notes=scenarios.notes,
    )


def with_immediate_losses(scenarios: ScenarioSet, immediate: Floats) -> ScenarioSet:
    """`scenarios` in which each position also loses what a stress costs it today: money at x = 1, (positions,)."""
    return with_column(scenarios, np.ones(len(scenarios)), immediate)
