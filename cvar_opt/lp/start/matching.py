"""Holdings that match a benchmark so well that they lose against it in no scenario.

Nearly all scenarios then tie on VaR, and the optima form so wide a face that HiGHS would find risk hidden at corner
after corner. The matching holdings need no scenarios to be found, and only their proof is left to the exact method
(benchmark: matched).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.answer import PROMISED_GAP, Answer, Point, trial, user_holdings
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.relaxation import scenario_duals
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.tie_break import Solve, point_of
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.scenarios.loss_matrix import LossMatrix

# With more outcomes than this for each position, matching them all is a large LP that leaves little but the benchmark.
_MANY_OUTCOMES = 3


def matching_point(program: Program, weights: Floats | None, solve: Solve | None = None) -> Point | None:
    """That of least turnover by `weights`. None if the limits allow none, or active CVaR is not all that is sought.

    `solve` gives the optimum of a program with no CVaR, where that is more than an LP.
    """
    statement = program.statement
    risks = statement.risks
    count = statement.positions.count
    # The part of a book that a search for trades leaves open has fewer positions than its benchmark.
    if not risks or not risks[0].benchmark.any() or len(risks[0].benchmark) != count or program.cost[:count].any():
        return None
    # One scenario is a linear objective, which has no ties among scenarios.
    if len(statement.scenarios) == 1 or any(risk.offset.any() for risk in risks):
        return None
    weights = statement.is_holding.astype(float) if weights is None else weights
    for holdings in _candidates(program, weights, solve or (lambda linear: WorkingSet(linear, []).solve().x)):
        point = point_of(program, statement.variables(holdings))
        if program.admits(point.columns) and point.error(0.0) <= PROMISED_GAP:
            return point
    return None


def few_exposures(losses: LossMatrix) -> sparse.csr_array | None:
    """The map from holdings to their exposure to each outcome, if those are few enough to be matched."""
    exposures = losses.factored()[1]
    return exposures if exposures is not None and exposures.nnz <= _MANY_OUTCOMES * losses.shape[1] else None


def _candidates(program: Program, weights: Floats, solve: Solve) -> Iterator[Floats]:
    """Holdings with no more exposure than the benchmark to any outcome, then with the same, then the benchmark."""
    statement = program.statement
    if (exposures := few_exposures(statement.scenarios.matrix)) is not None:
        for least in (-np.inf, 0.0):
            matches = replace(statement, cvar_limits={}).with_rows(exposures, least, 0.0)
            x = trial(solve, scaled(matches.aiming_at(costs=weights), program.units))
            if x is None:
                return
            yield x[statement.is_holding]
    yield statement.risks[0].benchmark


def groups_proving_zero(program: Program) -> list[Partition] | None:
    """Each term's groups in a relaxation whose CVaR is not negative, if scenarios with no loss could fill the tail."""
    statement = program.statement
    holdings = np.where(statement.is_holding, np.random.default_rng(0).uniform(1, 2, program.positions), 0.0)
    is_quiet = statement.scenarios.matrix.times(holdings) == 0
    if program.terms[0].weights @ is_quiet < 1:
        return None
    return [Partition(program, term.weights, is_quiet.astype(int)) for term in program.terms]


class UnprovedMatch(WorkingSet):
    """A match that is taken for the answer as it is. It has no bound and no prices."""

    def __init__(self, program: Program, match: Point) -> None:
        one_group = np.zeros(len(program.statement.scenarios), int)
        super().__init__(program, [Partition(program, term.weights, one_group) for term in program.terms])
        self._match = match

    def solve(self, least_turnover: Floats | None = None, *, versus: float = np.nan) -> Answer:
        program = self.program
        x = user_holdings(program, self._match.columns)
        duals = scenario_duals(program, self.groups, [np.zeros(1) for _ in self.groups])
        return Answer(x, self._match, -np.inf, np.zeros(len(program.statement.lower)), scenario_duals=duals)
