"""What a stress costs today, added to every scenario, so that its losses are measured from today's value."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import Block, LossMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


class _WithOnes(LossMatrix):
    """`matrix`, and after its columns one of ones."""

    def __init__(self, matrix: LossMatrix) -> None:
        self._matrix, self.shape = matrix, (matrix.shape[0], matrix.shape[1] + 1)

    def times(self, holdings: Floats) -> Floats:
        return self._matrix.times(holdings[:-1]) + holdings[-1]

    def weighted_sums(self, weights: Floats) -> Floats:
        return np.append(self._matrix.weighted_sums(weights), weights.sum())

    def rows(self, index: Integers) -> Block:
        rows, ones = self._matrix.rows(index), np.ones((len(index), 1))
        if isinstance(rows, np.ndarray):
            return np.hstack([rows, ones])
        return sparse.hstack([rows, sparse.csr_array(ones)], format="csr")


def with_immediate_losses(scenarios: ScenarioSet, immediate: Floats) -> ScenarioSet:
    """`scenarios` in which each position also loses `immediate`: money at x = 1, shape (positions,)."""
    if not immediate.any():
        return scenarios
    outcomes, loss_map = scenarios.matrix.factored()
    loss_map = sparse.eye_array(len(immediate), format="csr") if loss_map is None else loss_map
    matrix = FactoredMatrix(_WithOnes(outcomes), sparse.vstack([loss_map, sparse.csr_array(immediate[None])], "csr"))
    return ScenarioSet(
        matrix,
        likelihood_ratios=scenarios.likelihood_ratios,
        ids=scenarios.ids,
        batches=scenarios.batches,
        notes=scenarios.notes,
    )
