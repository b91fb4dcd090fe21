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
from cvar_opt.lp.core.answer import PROMISED_GAP, Answer, NoHoldings, Point
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.relaxation import Groups, Scenarios
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.start.curvature import has_dense_losses

_MANY_MARKET_VALUES = 500


def matching_point(program: Program, weights: Floats | None, solve: Callable[[Program], Answer]) -> Point | None:
    """That of least turnover by `weights`. None if the limits allow none, or active CVaR is not all that is sought.

    `solve` gives the optimum of a program with no CVaR.
    """
    risks, count = program.statement.risks, program.statement.positions.count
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
    if program.loss_map is not None and not has_dense_losses(program):
        exposures, first = program.loss_map, len(whole.lower)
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


def groups_proving_zero(program: Program) -> list[Groups] | None:
    """Each term's groups in a relaxation whose CVaR is not negative, if there is one short of the whole search.

    Scenarios in which nothing happens prove that, if they could fill the tail. For a large book of market values it is
    assumed: there a sample shows sure gains against the benchmark that are only its own noise, and takes minutes to.
    """
    statement, terms, loss_map = program.statement, program.terms, program.loss_map
    holdings = statement.padded(np.random.default_rng(0).uniform(1, 2, statement.positions.count))
    is_quiet = statement.scenarios.matrix.times(holdings) == 0
    if terms[0].weights @ is_quiet >= 1:
        is_mixed = [(term.weights * is_quiet).any() and (term.weights * ~is_quiet).any() for term in terms]
        return [Partition(program, t.weights, is_quiet * int(mixed)) for t, mixed in zip(terms, is_mixed, strict=True)]
    if loss_map is None or not has_dense_losses(program) or statement.positions.count <= _MANY_MARKET_VALUES:
        return None
    if any(term.limit is not None and term.limit < 0 for term in terms):
        return None
    # Where the largest of several terms is minimised, each keeps the outcome that is the sure gain.
    sure = program.loss_factor * (loss_map[:, [-1]].T.toarray() != 0) * bool(statement.sure_gain)
    return [Scenarios(sure * (t.limit_index < 0), np.ones(1), np.zeros(len(t.weights), int), loss_map) for t in terms]
