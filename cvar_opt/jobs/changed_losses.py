"""The same scenarios with changed losses, kept in factored form so that none is copied."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.stack import plus_sure_losses
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import LossMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


def rescaled(scenarios: ScenarioSet, scale: Floats | float) -> ScenarioSet:
    """With the losses times `scale`: one number, or one for each position."""
    if np.all(scale == 1):
        return scenarios
    scales = sparse.diags_array(np.full(scenarios.matrix.shape[1], scale, float), format="csr")
    return _with_losses(scenarios, FactoredMatrix(scenarios.matrix, scales))


def with_immediate_losses(scenarios: ScenarioSet, immediate: Floats) -> ScenarioSet:
    """With each position also losing what a stress costs it today: money at x = 1, shape (positions,)."""
    return _with_losses(scenarios, plus_sure_losses(scenarios.matrix, immediate)) if immediate.any() else scenarios


def _with_losses(scenarios: ScenarioSet, losses: LossMatrix) -> ScenarioSet:
    return scenarios.with_losses(losses, total_scenarios=None, expected_losses=None)
