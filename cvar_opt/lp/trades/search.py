"""The best holdings under `TradeRules`: quick rounding for an incumbent, then HiGHS's branch and bound.

The MIP is built on groups of scenarios, so its bound holds for the whole problem. Its holdings count only after their
integer choices are fixed and the rest is solved again, exactly, on all scenarios.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.core.answer import AIMED_GAP, PROMISED_GAP, Answer, NoHoldings, NoOptimum, Point
from cvar_opt.lp.core.highs import Deadline, Highs, Status
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.core.relaxation import COST_FACTOR, relaxation
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.trades.model import DUST, TradeModel
from cvar_opt.lp.trades.thinning import chosen_positions

# The search ends at this gap. One over few positions goes on to the promised gap while that takes few nodes.
MIP_GAP = 1e-4
_FEW_POSITIONS, _FEW_NODES = 40, 2_000
_ROUNDING_NODES, _FIRST_NODES, _ALL_NODES = 50, 200, 2**31 - 1


class TradeSearch:
    """The search on one working set. `farthest` stands in for the limit of a trade that has none."""

    def __init__(
        self, working: WorkingSet, deadline: Deadline, least_turnover: Floats | None = None, farthest: float = np.inf
    ) -> None:
        self._working, self._program, self._deadline = working, working.program, deadline
        self._least_turnover, self._farthest = least_turnover, farthest
        self._best: Answer | None = None
        self._bound = -np.inf

    def solve(self, known: Floats | None = None) -> Answer:
        """The best holdings found, with the prices of the problem without rules. `known` is holdings to try first."""
        program, model = self._program, TradeModel.of(self._program)
        try:
            free = self._working.solve(self._deadline)
        except NoOptimum:
            # A ray of the relaxation counts only if some holdings obey the rules.
            aimless = self._working.with_cost(np.zeros_like(program.cost))
            TradeSearch(aimless, self._deadline, farthest=self._farthest).solve()
            raise
        model = model.bounded(self._working, self._deadline, self._farthest)
        relaxed = self._within(model)
        self._bound, timed_out = relaxed.bound, False
        try:
            for trades in [np.zeros(program.positions)] + ([] if known is None else [self._trades(known)]):
                if (model.least - DUST <= trades).all() and (trades <= model.most + DUST).all():
                    self._offer(model, model.integers(trades))
            offered = self._best
            with suppress(NoHoldings, SolverError):
                self._thin(model, relaxed)
            if self._best is offered:
                with suppress(NoHoldings):
                    self._round(*self._dive(model, relaxed))
            self._branch(model)
        except LimitError:
            if self._best is None:
                raise LimitError(
                    f"No holdings that obey the trade rules were found in {self._deadline.seconds:g} s, though some "
                    "may exist. Allow more time, smaller lots or more trades, or let cash take up what lots leave over."
                ) from None
            timed_out = self._gap() > MIP_GAP
        if self._best is None:
            raise NoHoldings
        bound = min(self._bound, self._best.point.objective)
        return replace(self._best, bound=bound, prices=free.prices, timed_out=timed_out)

    def _trades(self, x: Floats) -> Floats:
        return (x - self._program.statement.today) / self._program.units.holding

    def _gap(self) -> float:
        if self._best is None:
            return np.inf
        return self._best.point.gap(min(self._bound, self._best.point.objective))

    def _within(self, model: TradeModel, deadline: Deadline | None = None) -> Answer:
        self._working.program = model.relaxed
        return self._working.solve(deadline or self._deadline, self._least_turnover)

    def _offer(self, model: TradeModel, integers: Floats) -> bool:
        """Complete these integer choices, and keep the result if it is the best so far. Returns whether it exists."""
        decided = model.decided(integers)
        if (
            model.max_trades is not None
            and (((decided.least < 0) | (decided.most > 0)) & model.switched).sum() > model.max_trades
        ):
            return False
        try:
            # A moment's grace, so that what was found as time ran out is not lost.
            answer = self._within(decided, Deadline(self._deadline.remaining + 2))
        except NoHoldings:
            return False
        if self._best is None or answer.point.objective < self._best.point.objective - 1e-12:
            statement = self._program.statement
            trades = np.clip(self._trades(answer.x), decided.least, decided.most)
            is_moved = (trades != self._trades(answer.x)) | (decided.least == decided.most)
            x = np.where(is_moved, statement.today + trades * self._program.units.holding, answer.x)
            self._best = replace(answer, x=np.clip(x, *statement.position_bounds))
        return True

    def _thin(self, model: TradeModel, relaxed: Answer) -> None:
        """Where there are too many trades, choose the positions that keep theirs, and round among those."""
        if model.max_trades is None or (np.abs(self._trades(relaxed.x)) > DUST).sum() <= model.max_trades:
            return
        chosen = chosen_positions(model, self._working, relaxed, self._deadline)
        few = replace(
            model,
            least=np.where(chosen | ~model.switched, model.least, 0),
            most=np.where(chosen | ~model.switched, model.most, 0),
        )
        self._round(*self._dive(few, self._within(few)))

    def _dive(self, model: TradeModel, answer: Answer) -> tuple[TradeModel, Floats]:
        """Give up the trades that matter least, a few at a time, until the rest obey `min_trade` and `max_trades`."""
        importance, is_needed = self._importance(), np.zeros(self._program.positions, bool)
        while True:
            trades = self._trades(answer.x)
            is_traded = (np.abs(trades) > DUST) & model.switched
            is_small = is_traded & (np.abs(trades) < model.min_trade - DUST) & (model.min_trade > model.lot)
            excess = 0 if model.max_trades is None else int(is_traded.sum()) - model.max_trades
            if excess <= 0 and not is_small.any():
                return model, trades
            is_optional = (model.least <= 0) & (model.most >= 0)
            doubtful = np.flatnonzero(is_traded & is_optional & ~is_needed if excess > 0 else is_small)
            doubtful = doubtful[np.argsort((np.abs(trades) * importance)[doubtful], kind="stable")]
            chosen = doubtful[: -(-(excess if excess > 0 else len(doubtful)) // 4)]
            is_kept = (np.abs(trades) >= model.min_trade / 2) & (excess <= 0)
            attempts = [(chosen, is_kept)] + [(doubtful[k : k + 1], is_kept) for k in range(min(len(doubtful), 8))]
            if excess <= 0:
                attempts.insert(2, (doubtful[:1], ~is_kept))
            for positions, keeps in attempts if doubtful.size else []:
                least, most = model.least.copy(), model.most.copy()
                buys, sells = (keeps & (trades > 0))[positions], (keeps & (trades < 0))[positions]
                smallest = model.min_trade[positions]
                least[positions] = np.where(buys, smallest, np.where(sells, least[positions], 0))
                most[positions] = np.where(sells, -smallest, np.where(buys, most[positions], 0))
                with suppress(NoHoldings):
                    answer = self._within(replace(model, least=least, most=most))
                    model = replace(model, least=least, most=most)
                    break
                # The ranges only narrow, so a trade that cannot be given up now never can.
                is_needed[positions] |= excess > 0 and len(positions) == 1
            else:
                if excess <= 0 or not doubtful.size:
                    raise NoHoldings

    def _importance(self) -> Floats:
        """What a unit trade of each position is worth, roughly: its part in the cost and rows, and in the tails."""
        program = self._program
        parts = [np.abs(program.cost), program.magnitudes.sum(axis=0)]
        parts += [np.minimum(groups.masses, 1) @ abs(groups.means) for groups in self._working.groups]
        return sum((part[: program.positions] / (part.sum() or 1.0) for part in parts), np.zeros(program.positions))

    def _round(self, model: TradeModel, trades: Floats) -> None:
        """Find whole lots near trades that obey the other rules."""
        step = np.where(model.lot > 0, model.lot, 1.0)
        if np.abs(trades / step - np.round(trades / step))[model.lot > 0].max(initial=0) <= DUST:
            self._offer(model, model.integers(trades))
            return
        is_free = (model.lot == 0) & ~model.switched
        for reach in (1 - 1e-6, 2.0, 5.0):
            room = np.where(model.lot > 0, reach * model.lot, np.where(is_free | (np.abs(trades) > DUST), np.inf, 0))
            near = model.between(np.maximum(model.least, trades - room), np.minimum(model.most, trades + room))
            program = near.relaxed
            for _ in range(4):
                found = self._run(near, program, MIP_GAP, _ROUNDING_NODES)[2]
                if found is None:
                    break
                is_complete, point, _ = self._take(near, found)
                if is_complete:
                    return
                # Rounding tends to overshoot a CVaR limit that the groups only approximate, so aim inside it.
                terms = [
                    term if term.limit is None else term._replace(limit=term.limit - max(over, 0) * abs(term.limit))
                    for term, over in zip(program.terms, point.breaches, strict=True)
                ]
                program = replace(program, terms=tuple(terms))

    def _branch(self, model: TradeModel) -> None:
        """Branch and bound, begun again on finer groups whenever its holdings show them to be too coarse."""
        nodes, goal = _FIRST_NODES, PROMISED_GAP if self._program.positions <= _FEW_POSITIONS else MIP_GAP
        while self._gap() > goal:
            self._deadline.check()
            is_polishing = self._gap() <= MIP_GAP
            aim = AIMED_GAP if is_polishing else MIP_GAP / 2
            status, bound, found = self._run(model, model.relaxed, aim, _FEW_NODES if is_polishing else nodes)
            if status in (Status.kInfeasible, Status.kUnboundedOrInfeasible):
                if self._best is None:
                    raise NoHoldings
                raise SolverError("HiGHS found no holdings under trade rules that some obey. Try other lot sizes.")
            self._bound = max(self._bound, bound)
            is_refined = found is not None and self._take(model, found)[2]
            if status == Status.kTimeLimit:
                raise self._deadline.error()
            if status == Status.kSolutionLimit:
                if is_polishing:
                    return
                nodes = min(4 * nodes, _ALL_NODES) if is_refined else _ALL_NODES
            elif not is_refined and (is_polishing or self._gap() > MIP_GAP):
                if self._best is None:
                    raise SolverError("The trade rules can be met only to within rounding. Ease a limit a little.")
                return

    def _run(self, model: TradeModel, program: Program, gap: float, nodes: int) -> tuple[Status, float, Floats | None]:
        """One run of HiGHS: its status, its bound, and its best columns if it has any."""
        mip = model.added_to(relaxation(program, self._working.groups))
        highs = Highs(
            mip,
            mip_rel_gap=gap,
            mip_abs_gap=gap * GAP_FLOOR * COST_FACTOR,
            mip_max_nodes=nodes,
            mip_feasibility_tolerance=1e-8,
        )
        if self._best is not None:
            integers = model.integers(self._trades(self._best.x))
            first = len(mip.cost) - len(integers)
            if (mip.lower[first:] <= integers).all() and (integers <= mip.upper[first:]).all():
                highs.solver.setSolution(len(integers), np.arange(first, len(mip.cost), dtype=np.int32), integers)
        status, info = highs.run(self._deadline), highs.solver.getInfo()
        has_solution = info.primal_solution_status == 2
        bound = info.mip_dual_bound / COST_FACTOR
        return status, bound, np.array(highs.solver.getSolution().col_value) if has_solution else None

    def _take(self, model: TradeModel, values: Floats) -> tuple[bool, Point, bool]:
        """Judge a MIP's columns on all scenarios: whether they gave an incumbent, and whether groups were split."""
        point = Point.at(self._program, values[: len(self._program.cost)])
        is_refined = self._working.refine(point, values)
        count = len(model.integers(np.zeros(self._program.positions)))
        return self._offer(model, values[len(values) - count :]), point, is_refined
