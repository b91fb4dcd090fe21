"""HiGHS's branch and bound on the open positions of a model.

The MIP is built on groups of scenarios, so its bound holds on all of them, and its holdings are only a proposal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.work import OutOfWork, current_work
from cvar_opt.lp.core.answer import NoHoldings, Point
from cvar_opt.lp.core.highs import Highs, Status
from cvar_opt.lp.core.program import GAP_FLOOR
from cvar_opt.lp.core.relaxation import COST_FACTOR, relaxation
from cvar_opt.lp.exact.partition import Partition
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.trades.integers import decided, integers_of, with_integers
from cvar_opt.lp.trades.model import ROW_TOLERANCE, TradeModel
from cvar_opt.lp.trades.part import Part

# A search ends at this gap. One over few positions goes on to the promised gap while that takes little work.
MIP_GAP = 1e-4
# The work for one run of HiGHS near a list.
RUN_WORK = 1.0
# A MIP starts on at most so many groups of scenarios.
MOST_GROUPS = 200
# The work of a pivot for each cell of the MIP, or for a tenth of a row or column where those are more. A node is
# taken to cost so many pivots, and the root so many.
_CELL_WORK = 1e-8
_NODE_PIVOTS = 40
_ROOT_PIVOTS = 2_000
# The root's probing, cuts and searches cannot be limited, and take about this for each pair of positions under a rule
# (benchmark `mandates`).
_PAIR_WORK = 1e-6
# Below this size, a pivot's time no longer falls with the cells.
_FEWEST_CELLS = 5_000
# With a good list in hand, plain nodes find a better one sooner than searches of their own.
# Shows on the book "least trade" of the benchmark trade_heuristics.
_LEAN = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}


class Outcome(NamedTuple):
    """Of one run. `bound` is in the unit of the whole program, and `trades` are the whole book's, if it found any."""

    status: Status
    bound: float
    trades: Floats | None
    is_refined: bool
    work: float


class Mip:
    """The MIP of `whole`, on about `groups` groups of the scenarios that lie near VaR at the trades `near`.

    Raises `NoHoldings` if the fixed positions break a limit.
    """

    def __init__(self, whole: TradeModel, near: Floats, groups: int) -> None:
        self._part = Part(whole)
        self._model = self._part.model
        program = self._true = self._model.relaxed
        losses = program.losses(program.columns(self._part.start(near) / program.units.holding))
        self._working = WorkingSet(
            program, [Partition.around(program, t.weights, losses, groups) for t in program.terms]
        )
        self._breaches: Floats = np.zeros(len(program.terms))

    def aim_inside(self) -> None:
        """Lower each CVaR limit by what the last holdings exceeded it by, since the groups understate risk."""
        program = self._working.program
        terms = [
            term if term.limit is None else term._replace(limit=term.limit - max(over, 0) * abs(term.limit))
            for term, over in zip(program.terms, self._breaches, strict=True)
        ]
        self._working.program = replace(program, terms=tuple(terms))

    def root(self) -> tuple[float, Floats] | None:
        """The bound and the trades of the MIP without integers; None if unbounded. Raises `NoHoldings`."""
        program = self._working.program
        highs = Highs(replace(with_integers(self._model, relaxation(program, self._working.groups)), is_integer=None))
        highs.set(presolve="on")
        if (status := highs.run()) == Status.kInfeasible:
            raise NoHoldings
        if status != Status.kOptimal:
            return None
        vertex = highs.vertex()
        trades = program.holdings(vertex.values[: len(program.cost)]) - program.today
        return self._in_whole_unit(vertex.objective), self._part.lifted(trades)

    def _in_whole_unit(self, objective: float) -> float:
        return objective / COST_FACTOR * self._true.objective_unit / self._part.whole.program.objective_unit

    def run(self, gap: float, work: float, known: Floats | None = None) -> Outcome:
        """Search to a relative gap, or for about `work`. Groups that hid risk in its holdings are then split."""
        model = self._model
        program = self._working.program
        of_root = _PAIR_WORK * np.count_nonzero(~model.is_continuous) ** 2
        if of_root > current_work().remaining:
            raise OutOfWork
        # Under market values a few positions have far more exposures, which HiGHS's presolve does not remove.
        forms = (relaxation(program, self._working.groups, on_exposures=each) for each in (True, False))
        mip = with_integers(model, min(forms, key=lambda lp: lp.matrix.nnz))
        pivot = _CELL_WORK * max(mip.matrix.nnz, 10 * sum(mip.matrix.shape), _FEWEST_CELLS)
        pivots = min(work, current_work().remaining) / pivot - _ROOT_PIVOTS
        highs = Highs(
            mip,
            mip_rel_gap=gap,
            mip_abs_gap=gap * GAP_FLOOR * COST_FACTOR,
            mip_max_nodes=int(np.clip(pivots / _NODE_PIVOTS, 1, 2**31 - 1)),
            # Strong branching takes hundreds of pivots a node, which no limit on nodes bounds.
            mip_pscost_minreliable=0,
            mip_feasibility_tolerance=ROW_TOLERANCE,
            **({} if known is None else _LEAN),
        )
        first = len(mip.cost) - len(integers_of(model, np.zeros(program.positions)))
        if known is not None:
            integers = integers_of(model, self._part.of(known))
            if (mip.lower[first:] <= integers).all() and (integers <= mip.upper[first:]).all():
                highs.solver.setSolution(len(integers), np.arange(first, len(mip.cost), dtype=np.int32), integers)
        status = highs.run()
        info = highs.solver.getInfo()
        bound = self._in_whole_unit(info.mip_dual_bound)
        spent = max(pivot * float(info.simplex_iteration_count + _ROOT_PIVOTS), of_root)
        current_work().spend(spent)
        if info.primal_solution_status != 2:
            return Outcome(status, bound, None, False, spent)
        values = np.array(highs.solver.getSolution().col_value)
        point = Point.at(self._true, values[: len(program.cost)])
        self._breaches = point.breaches
        trades = decided(model, program.holdings(point.columns) - program.today, np.round(values[first:]))
        return Outcome(status, bound, self._part.lifted(trades), self._working.refine(point, values), spent)
