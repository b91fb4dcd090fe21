"""Holdings that match a benchmark so well that they lose against it in no scenario.

Nearly all scenarios then tie on VaR, and the optima form so wide a face that HiGHS would find risk hidden at corner
after corner. The matching holdings need no scenarios to be found, and only their proof is left to the exact method.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.core.answer import PROMISED_GAP, Answer, NoHoldings, Point, user_holdings
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.relaxation import scenario_duals
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.start.curvature import has_dense_losses


def matching_point(program: Program, weights: Floats | None, solve: Callable[[Program], Answer]) -> Point | None:
    """That of least turnover by `weights`. None if the limits allow none, or active CVaR is not all that is sought.

    `solve` gives the optimum of a program with no CVaR.
    """
    risks = program.statement.risks
    count = program.statement.positions.count
    # The part of a book that a search for trades leaves open has fewer positions than its benchmark.
    if not risks or not risks[0].benchmark.any() or len(risks[0].benchmark) != count or program.cost[:count].any():
        return None
    if len(program.statement.scenarios) == 1:
        return None  # A linear objective has no ties among scenarios.
    weights = program.statement.padded(np.ones(count)) if weights is None else weights
    with suppress(NoHoldings, LimitError, SolverError):
        for x in _candidates(program, weights, solve):
            columns = program.columns(program.statement.completed(x[:count]) / program.units.holding)
            if program.admits(columns) and (point := Point.at(program, columns)).error(0.0) <= PROMISED_GAP:
                return point
    return None


def _candidates(program: Program, weights: Floats, solve: Callable[[Program], Answer]) -> Iterator[Floats]:
    """Holdings with no more exposure than the benchmark to any outcome, then with the same, then the benchmark."""
    whole = program.statement
    # With several outcomes for each position these LPs are large, and leave little but the benchmark to find.
    if program.loss_map is not None and not has_dense_losses(program):
        exposures = program.loss_map
        first = len(whole.lower)
        for least in (-np.inf, 0.0):
            matched = replace(
                whole.aiming_at(costs=weights),
                lower=np.pad(whole.lower, (0, exposures.shape[0]), constant_values=least),
                upper=np.pad(whole.upper, (0, exposures.shape[0])),
                row_limits=np.concatenate([whole.row_limits, first + np.arange(exposures.shape[0])]),
                cvar_limits={},
                matrix=sparse.vstack([whole.matrix, exposures], format="csr"),
                per_trade=sparse.vstack([whole.per_trade, sparse.csr_array(exposures.shape)], format="csr"),
            )
            yield solve(scaled(matched, program.units)).x
    yield whole.risks[0].benchmark


def groups_proving_zero(program: Program) -> list[Partition] | None:
    """Each term's groups in a relaxation whose CVaR is not negative, if scenarios with no loss could fill the tail."""
    statement = program.statement
    holdings = statement.padded(np.random.default_rng(0).uniform(1, 2, statement.positions.count))
    is_quiet = statement.scenarios.matrix.times(holdings) == 0
    if program.terms[0].weights @ is_quiet < 1:
        return None
    groups = []
    for term in program.terms:
        is_mixed = term.weights[is_quiet].any() and term.weights[~is_quiet].any()
        groups.append(Partition(program, term.weights, (is_quiet & is_mixed).astype(int)))
    return groups


class UnprovedMatch(WorkingSet):
    """A match that is taken for the answer as it is. It has no bound and no prices."""

    def __init__(self, program: Program, match: Point) -> None:
        one_group = np.zeros(len(program.statement.scenarios), int)
        super().__init__(program, [Partition(program, term.weights, one_group) for term in program.terms])
        self._match = match

    def solve(self, deadline: Deadline, least_turnover: Floats | None = None, *, versus: float = np.nan) -> Answer:
        program = self.program
        x = user_holdings(program, self._match.columns)
        duals = scenario_duals(program, self.groups, [np.zeros(1) for _ in self.groups])
        return Answer(x, self._match, -np.inf, np.zeros(len(program.statement.lower)), scenario_duals=duals)
