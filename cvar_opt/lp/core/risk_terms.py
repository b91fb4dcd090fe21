"""The CVaRs of a problem, checked, each on its own scenarios."""

from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import check_alpha
from cvar_opt.errors import InputError
from cvar_opt.lp.core.inputs import Axis
from cvar_opt.lp.core.tails import weighted_tail
from cvar_opt.lp.problem import CVaRLimit, MinCVaR
from cvar_opt.measures.tail import Tail, check_tail_mass, tail
from cvar_opt.scenarios.loss_matrix import LossMatrix, ReorderedMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True, eq=False)
class CheckedCVaR:
    """CVaR_alpha(matrix @ a + offset) + correction @ a for a = x − benchmark, in the user's units and positions.

    `first` is the row of the stack at which its scenarios begin.
    """

    matrix: LossMatrix
    probabilities: Floats
    alpha: float
    benchmark: Floats
    offset: Floats
    correction: Floats
    first: int = 0

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.probabilities))

    @property
    def weights(self) -> Floats:
        """The largest share of the tail that each scenario can take: its probability over 1 − alpha."""
        # None can take more than the whole tail, so a cap above one changes no CVaR and keeps the numbers tame.
        weights = np.minimum(self.probabilities / (1 - self.alpha), 2.0)
        # Probabilities that add up to the tail but for rounding must not leave the program unbounded.
        weights *= max(1.0, (1 + 1e-14) / weights.sum())
        return weights

    def losses(self, x: Floats) -> Floats:
        return self.matrix.times(x - self.benchmark) + self.offset

    def tail(self, x: Floats) -> Tail:
        """VaR and CVaR, without the correction."""
        return tail(self.losses(x), self.probabilities, self.alpha)

    def value(self, x: Floats) -> float:
        return weighted_tail(self.losses(x), self.weights).cvar + float(self.correction @ (x - self.benchmark))

    def typical_loss(self, amounts: Floats) -> float:
        """The size of the tail loss of holdings that are about as large as `amounts`."""
        # Uneven amounts, so that a hedge does not cancel its bond and make the losses look tiny.
        uneven = 0.5 + (np.arange(1, len(amounts) + 1) * 0.6180339887) % 1
        return weighted_tail(np.abs(self.matrix.times(amounts * uneven)), self.weights).cvar


def checked_cvar(name: str, given: MinCVaR | CVaRLimit, own: ScenarioSet, positions: Axis) -> CheckedCVaR:
    """The term that an objective or a limit states, in a problem whose scenarios are `own`."""
    scenarios = own if given.scenarios is None else checked_scenarios(given.scenarios)
    check_tail_mass(float(scenarios.probabilities.sum()), check_alpha(given.alpha))
    matrix = scenarios.matrix
    order = positions.order(f"{name}.scenarios", scenarios.ids)
    if matrix.shape[1] != positions.count:
        raise InputError(
            f"{name}.scenarios has {matrix.shape[1]:,} positions. Give it the problem's {positions.count:,}."
        )
    return CheckedCVaR(
        matrix if order is None else ReorderedMatrix(matrix, order),
        scenarios.probabilities,
        float(given.alpha),
        positions.vector(f"{name}.benchmark", 0.0 if given.benchmark is None else given.benchmark),
        Axis(len(scenarios)).vector(f"{name}.offset", 0.0 if given.offset is None else given.offset),
        positions.vector(f"{name}.correction", 0.0 if given.correction is None else given.correction),
    )


def checked_scenarios(scenarios: ScenarioSet) -> ScenarioSet:
    """The scenarios, if they can tell the CVaR of any holdings."""
    if not scenarios.is_complete:
        raise InputError(
            f"These {len(scenarios):,} scenarios are only the tail of {scenarios.total_scenarios:,}. They can measure "
            "today's holdings, but other holdings lose most in scenarios that were left out. Optimize on all of them."
        )
    return scenarios
