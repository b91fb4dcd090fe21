"""Holdings that match a benchmark so well that they lose against it in no scenario.

Nearly all scenarios then tie on VaR, and the optima form so wide a face that HiGHS would find risk hidden at corner
after corner. The matching holdings need no scenarios to be found, and only their proof is left to the exact method.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.answer import PROMISED_GAP, Point
from cvar_opt.lp.core.highs import TOLERANCE, Deadline, Highs, LinearProgram, Status
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.exact.tie_break import minimise_turnover
from cvar_opt.lp.start.curvature import has_dense_losses


def matching_point(program: Program, weights: Floats | None, deadline: Deadline) -> Point | None:
    """That of least turnover by `weights`. None if the limits allow none, or active CVaR is not all that is sought."""
    risks, count = program.statement.risks, program.statement.positions.count
    # The part of a book that a search for trades leaves open has fewer positions than its benchmark.
    if not risks or not risks[0].benchmark.any() or len(risks[0].benchmark) != count or program.cost[:count].any():
        return None
    for x in _candidates(program, np.ones(program.positions) if weights is None else weights, deadline):
        columns = program.columns(program.statement.completed(x) / program.units.holding)
        if _is_within_limits(program, columns) and (point := Point.at(program, columns)).error(0.0) <= PROMISED_GAP:
            return point
    return None


def _candidates(program: Program, weights: Floats, deadline: Deadline) -> Iterator[Floats]:
    """Holdings with no more exposure than the benchmark to any outcome, then with the same, then the benchmark."""
    benchmark = program.statement.risks[0].benchmark
    if program.loss_map is not None and not has_dense_losses(program):
        sizes = abs(program.loss_map[:, : len(benchmark)]).max(axis=1).toarray().ravel()
        exposures = sparse.diags_array(1 / sizes[sizes > 0]) @ program.loss_map[sizes > 0]
        matrix = sparse.vstack([program.matrix, exposures @ program.holdings_matrix(len(program.cost))], format="csr")
        for least in (-np.inf, 0.0):
            sides = (program.row_lower, least), (program.row_upper, 0.0)
            limits = (np.pad(side, (0, exposures.shape[0]), constant_values=value) for side, value in sides)
            highs = Highs(LinearProgram(0 * program.cost, 0.0, program.lower, program.upper, matrix, *limits))
            if highs.run(deadline) != Status.kOptimal:
                return
            columns = minimise_turnover(program, highs, weights > 0, weights, deadline)
            columns = highs.vertex().values if columns is None else columns
            yield program.holdings(columns[: len(program.cost)])[: len(benchmark)] * program.units.holding
    yield benchmark


def _is_within_limits(program: Program, columns: Floats) -> bool:
    values = np.concatenate([columns, program.matrix @ columns])
    lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    return bool(np.all((lower - TOLERANCE <= values) & (values <= upper + TOLERANCE)))
