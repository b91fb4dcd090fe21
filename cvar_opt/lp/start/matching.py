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
from cvar_opt.lp.start.curvature import has_dense_losses


def matching_point(program: Program, weights: Floats | None, solve: Callable[[Program], Answer]) -> Point | None:
    """That of least turnover by `weights`. None if the limits allow none, or active CVaR is not all that is sought.

    `solve` gives the optimum of a program with no CVaR.
    """
    risks, count = program.statement.risks, program.statement.positions.count
    # The part of a book that a search for trades leaves open has fewer positions than its benchmark.
    if not risks or not risks[0].benchmark.any() or len(risks[0].benchmark) != count or program.cost[:count].any():
        return None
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
