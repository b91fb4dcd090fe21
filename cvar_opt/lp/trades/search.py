"""The best holdings under `TradeRules` that a bounded amount of work can find.

The relaxed optimum is rounded and repaired first, so that there is a list early. Exchanges of positions and HiGHS's
branch and bound on the positions in doubt then improve it. Every step is bounded by a count, never by the clock, so
the answer is the same on a busy machine. A list counts only once it is judged on all scenarios.

The benchmark trade_heuristics switches off each step, on these books. Without the relaxed counts, "twenty trades" ends
with a worse list and a far wider gap, as does "fewer holdings" without the sell-off. "many over their caps" needs the
second descent for an early list, and "under a limit" needs the rounding to aim inside. Exchanges show on "coarse
holdings", and the branching on "coarse lots".
"""

from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Flags, Floats, largest
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log, log_fallback
from cvar_opt.common.work import OutOfWork, current_work, within_share, within_work
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.core.answer import AIMED_GAP, PROMISED_GAP, Answer, NoHoldings, NoOptimum, Point, trial
from cvar_opt.lp.core.highs import Status
from cvar_opt.lp.core.program import GAP_FLOOR, Program, scaled
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.trades.counts import with_counts
from cvar_opt.lp.trades.dive import ATTEMPTS, SPARE_EFFORT, Dive
from cvar_opt.lp.trades.mip import MIP_GAP, MOST_GROUPS, RUN_WORK, Mip
from cvar_opt.lp.trades.model import DUST, TradeModel
from cvar_opt.lp.trades.part import Begin, Relaxed, relaxed_optimum
from cvar_opt.lp.trades.rounding import round_to_lots

# HiGHS can search so many positions: all those of a small book, or those in doubt in a large one.
FEW_POSITIONS = 40
# In `usual_work`: for a first list, without which there is no answer, and for better ones (benchmark `mandates`).
_FINDING_WORK = 8.0
_IMPROVING_WORK = 1.0
# The groups of scenarios in a MIP: a rough picture of the tail, and what each open position adds to that.
_FEWEST_GROUPS = 20
_GROUPS_PER_POSITION = 3
_NO_LIST = (
    "No holdings that obey the trade rules were found {}, though some may exist. {} smaller lots, more trades or "
    "more holdings, or let cash take up what lots leave over."
)


class TradeSearch:
    """The search on one program. `farthest` stands in for the limit of a trade that has none.

    It ends early at a list whose scaled objective is low `enough`.
    """

    def __init__(
        self,
        program: Program,
        begin: Begin,
        least_turnover: Floats | None = None,
        farthest: float = np.inf,
        enough: float = -np.inf,
    ) -> None:
        self._program = program
        self._deadline = current_deadline()
        self._begin = begin
        self._least_turnover = least_turnover
        # Among tied optima of the whole book, a list is best sought from one with few trades.
        self._sparing: Floats | None = (
            program.statement.is_holding.astype(float) if least_turnover is None else least_turnover
        )
        self._farthest = farthest
        self._model = TradeModel.of(self._program)
        self._best: tuple[Floats, Point] | None = None
        self._sized: Relaxed | None = None
        self._bound = -np.inf
        self._enough = enough
        self._effort = 0
        self._work_of_a_solve = 0.0
        self._remedy = "Allow"
        self._rounded: list[Floats] = []

    def solve(self, known: Floats | None = None, *, stop_at_list: bool = False) -> Answer:
        """The best holdings found, with the prices of the problem without rules. `known` is holdings to start from.

        If the clock ends even that problem's solve, today's holdings or the known ones stand, with no bound or price.
        """
        free = None
        timed_out = False
        self._judge(np.zeros(len(self._model.lot)))
        if known is not None:
            self._judge(self._model.trades(known))
        try:
            with within_work() as work:
                free = self._without_rules(known)
            if work.spent > self._program.usual_work:
                log_fallback("The search for trades breaks no ties", "one solve takes as long as an ordinary job")
                self._least_turnover = self._sparing = None
            self._search(free, known, stop_at_list)
        except OutOfWork as error:
            if free is None:
                raise
            log_fallback("The search for trades ends at its best list so far", error)
        except LimitError:
            if free is None and self._deadline.remaining:
                raise
            if self._best is None:
                raise LimitError(_NO_LIST.format(f"in {self._deadline.seconds:g} s", "Allow more time,")) from None
            timed_out = self._gap() > MIP_GAP
        except (NoHoldings, SolverError) as error:
            # With a list in hand these can only be numerical trouble, and the list stands.
            if free is None or self._best is None:
                raise
            log_fallback("The search for trades ends at its best list so far", repr(error))
        if self._best is None:
            raise OutOfWork(_NO_LIST.format("within the search's bound on work", self._remedy))
        trades, point = self._best
        log.debug("The search for trades ended at a gap of %.2g, after an effort of %d", self._gap(), self._effort)
        prices = np.zeros(len(self._program.statement.lower)) if free is None else free.prices
        is_proved = free is not None and np.isfinite(free.bound)
        bound = min(self._bound, point.objective) if is_proved else -np.inf
        answer = Answer(self._model.holdings(trades), point, bound, prices, timed_out)
        answer = replace(answer, stopped_early=self._gap() > MIP_GAP, without_rules=free)
        if (priced := self._priced_list() if self._model.switches else free or answer) is None:
            return answer
        return replace(answer, list_prices=priced.prices, scenario_duals=priced.scenario_duals)

    def _priced_list(self) -> Answer | None:
        try:
            sized = self._best_sizes()
        except LimitError as error:
            log_fallback("The list has no prices of its own", error)
            return None
        return None if sized is None else sized.answer

    def _without_rules(self, start: Floats | None) -> Answer:
        self._working = self._begin(self._program, start, self._sparing)
        try:
            return self._working.solve(self._least_turnover)
        except NoOptimum:
            # A ray of the relaxation counts only if some holdings obey the rules.
            aimless = self._program.with_cost(np.zeros_like(self._program.cost))
            TradeSearch(aimless, self._begin, farthest=self._farthest).solve()
            raise

    def _search(self, free: Answer, known: Floats | None, stop_at_list: bool) -> None:
        # A match that is taken without proof is still what the search aims at.
        self._bound = free.bound if np.isfinite(free.bound) else free.point.objective
        self._judge(self._model.trades(free.x))
        model = self._model = self._model.bounded(self._working, self._farthest)
        if model.is_empty:
            raise NoHoldings
        if self._gap() <= AIMED_GAP or (stop_at_list and known is not None and self._resized(model.trades(known))):
            return
        is_small = model.is_open.sum() <= FEW_POSITIONS
        relaxed = self._relaxed(free)
        with within_work(_FINDING_WORK * self._program.usual_work):
            self._find(relaxed, is_small)
        if stop_at_list or self._best is None:
            return
        # Against a benchmark that is all but matched, each further solve is dear and has next to nothing to gain.
        if not is_small and abs(self._best[1].objective) + abs(self._bound) < GAP_FLOOR:
            return
        with within_share(_IMPROVING_WORK * self._program.usual_work) as work:
            if not is_small and ATTEMPTS * self._work_of_a_solve > work.remaining:
                raise OutOfWork("What is left would not pay for a few more solves.")
            if is_small:
                self._branch(model, relaxed.trades, current_work().remaining)
            self._exchange()
            if not is_small:
                self._branch_in_doubt(relaxed)

    def _resized(self, trades: Floats) -> bool:
        """Seek a list in which the same positions trade and are held. Returns whether there is one."""
        model = self._model
        if not (model.switches and trades.any() and model.is_switched_rightly(trades)):
            return False
        self._sized = self._solved(model.switched_as(trades), trades)
        self._descend(self._sized)
        return self._sized is not None and self._best is not None

    def _find(self, relaxed: Relaxed, is_small: bool) -> None:
        """Seek a first list, by ever dearer means."""
        model = self._model
        if is_small or not self._sell_off(relaxed):
            self._first_descent(relaxed)
        if self._best is None:
            self._complete(np.zeros(len(model.lot)))
        if self._best is None and not is_small and self._program.statement.cvar_limits:
            self._from_safest(relaxed)
        elif self._best is None:
            whole = model if is_small else model.without_fine_lots()
            self._branch(whole, relaxed.trades, current_work().remaining, until_found=True)

    def _from_safest(self, relaxed: Relaxed) -> None:
        """Begin at the list of least CVaR, for the dearest limit on one. Its descent cannot founder on that limit."""
        statement = self._program.statement
        # Where the linear limits alone allow no list, that is far sooner shown.
        linear = scaled(replace(statement, cvar_limits={}).aiming_at(), self._program.units)
        TradeSearch(linear, self._begin, farthest=self._farthest).solve(stop_at_list=True)
        limits = dict(statement.cvar_limits)
        index = max(limits, key=lambda index: abs(relaxed.answer.prices[index]))
        risk = limits.pop(index)
        safest = scaled(replace(statement, cvar_limits=limits).aiming_at(risk), self._program.units)
        limit = statement.upper[index] / safest.objective_unit
        try:
            found = TradeSearch(safest, self._begin, farthest=self._farthest, enough=limit).solve(relaxed.answer.x)
        except NoOptimum:
            log_fallback("No list of least CVaR is sought", "that CVaR falls without end")
            return
        if found.bound > limit + PROMISED_GAP * max(abs(limit), GAP_FLOOR):
            raise NoHoldings
        if self._judge(self._model.trades(statement.variables(found.x[statement.is_holding]))):
            self._descend(self._best_sizes())
        elif found.point.objective > limit:
            excess = float(f"{(found.point.objective - limit) * safest.objective_unit:.2g}")
            self._remedy = (
                f"The safest list that was found is about {excess:,.15g} above the limit on the CVaR at "
                f"{100 * risk.alpha:g}%. Ease that limit, or allow"
            )

    def _gap(self) -> float:
        if self._best is None:
            return np.inf
        point = self._best[1]
        return point.gap(min(max(self._bound, self._enough), point.objective))

    def _solved(self, model: TradeModel, near: Floats) -> Relaxed | None:
        self._effort += model.effort
        with within_work() as work:
            found = trial(relaxed_optimum, model, near, self._begin, self._least_turnover)
        self._work_of_a_solve = work.spent
        return found

    def _relaxed(self, free: Answer) -> Relaxed:
        """The optimum within the model's ranges and its relaxed counts, which is the search's bound."""
        model = self._model
        trades = model.trades(free.x)
        if any(switch.excess(trades) > 0 for switch in model.switches):
            found = self._counted(np.zeros(len(free.x), bool), free.x)
        elif ((trades < model.least - DUST) | (trades > model.most + DUST)).any():
            found = self._optimum(self._begin(model.relaxed, free.x, self._sparing))
        else:
            found = Relaxed(model, np.clip(trades, model.least, model.most), free, self._program)
        self._bound = max(self._bound, found.answer.bound)
        return found

    def _counted(self, is_whole: Flags, start: Floats) -> Relaxed:
        return self._optimum(self._begin(with_counts(self._model, is_whole), start, self._sparing))

    def _optimum(self, working: WorkingSet) -> Relaxed:
        model = self._model
        answer = working.solve(self._least_turnover)
        return Relaxed(model, np.clip(model.trades(answer.x), model.least, model.most), answer, working.program)

    def _judge(self, trades: Floats) -> bool:
        """Keep these trades if they are the best list so far. Returns whether they are a list at all."""
        if (point := self._model.judged(trades)) is None:
            return False
        if self._best is None or point.objective < self._best[1].objective - 1e-12:
            self._best = trades, point
        return True

    def _complete(self, trades: Floats) -> bool:
        """Keep the lots and switches of these trades and make the rest optimal. Returns whether that gives a list."""
        is_list = self._judge(trades)
        has_lots = self._model.lot > 0
        rest = self._model.switched_as(trades).fixing(has_lots, trades)
        if rest.is_open.any() and (found := self._solved(rest, trades)) is not None:
            is_list |= self._judge(found.trades)
        return is_list

    def _best_sizes(self) -> Relaxed | None:
        """The optimum with the best list's switches, and any sizes. Only numerical trouble gives None."""
        assert self._best is not None
        model = self._model.switched_as(self._best[0])
        last = None if self._sized is None else self._sized.model
        if last is None or not np.array_equal([last.least, last.most], [model.least, model.most]):
            self._sized = self._solved(model, self._best[0])
        return self._sized

    def _sell_off(self, found: Relaxed) -> bool:
        """With too many holdings, descend from the MIP's relaxation. Returns whether that gave a better list.

        It charges for selling what is not kept, which the relaxed counts cannot, so it is also a far better bound.
        """
        model = self._model
        before = self._best
        for switch in (each for each in model.switches if each.anchor.any() and each.excess(found.trades) > 0):
            # Where even this relaxation has no holdings, no list exists.
            if (root := Mip(model.without_fine_lots(), found.trades, _FEWEST_GROUPS).root()) is not None:
                bound, trades = root
                self._bound = max(self._bound, bound)
                is_sold = switch.counted & (switch.sides(trades) == 0)
                self._descend(self._solved(model.fixing(is_sold, switch.anchor), trades))
        return self._best is not before

    def _first_descent(self, found: Relaxed) -> None:
        """Descend, and after a dead end begin again with the trades that could not be avoided counted in full."""
        is_whole = np.zeros(len(found.trades), bool)
        for _ in range(ATTEMPTS):
            is_needed = self._descend(found)
            if is_needed is None or not (is_needed & ~is_whole).any():
                return
            is_whole |= is_needed
            if (again := trial(self._counted, is_whole, found.answer.x)) is None:
                return
            found = again

    def _descend(self, found: Relaxed | None) -> Flags | None:
        """Make a list of a relaxed optimum, if there is one. A dead end gives the positions that had to stay on."""
        if found is None:
            return None
        dive = Dive(self._solved, found)
        if (end := dive.end()) is None:
            return dive.is_needed
        if self._best is None or end.objective < self._best[1].objective - PROMISED_GAP * abs(end.objective):
            self._round(end.trades)
        return None

    def _round(self, trades: Floats) -> None:
        """Find whole lots near trades that obey the other rules."""
        model = self._model.switched_as(trades)
        if self._judge(trades) or not model.lot.any() or any(np.allclose(trades, old) for old in self._rounded):
            return
        self._rounded.append(trades)
        round_to_lots(model, trades, self._complete)

    def _exchange(self) -> None:
        """Let in the positions that promise most and descend again. Those that did not help make way for the next."""
        model = self._model
        is_tried = np.zeros(len(model.lot), bool)
        last = self._effort + SPARE_EFFORT
        failures = 0
        while self._best and self._gap() > MIP_GAP and self._effort < last and failures < ATTEMPTS:
            before = self._best[1].objective
            if not model.switches or (sized := self._best_sizes()) is None:
                return
            is_off = model.switched & ~sized.model.is_open
            count = max(int(np.sum(~is_off)) // 4, 2)
            entering = largest(np.where(is_off & ~is_tried, sized.best_moves(model), 0), count)
            if not entering.any():
                return
            self._descend(self._solved(model.fixing(is_off & ~entering, sized.trades), sized.trades))
            is_tried |= entering
            failures += 1
            if self._best[1].gap(before) > MIP_GAP:
                is_tried[:] = False
                failures = 0

    def _branch_in_doubt(self, relaxed: Relaxed) -> None:
        """Let HiGHS decide anew the positions on which the best list and the relaxed optimum differ most."""
        if self._best is None or self._gap() <= MIP_GAP:
            return
        model = self._model
        trades = self._best[0]
        is_switched = np.any([s.sides(trades) != s.sides(relaxed.trades) for s in model.switches], axis=0)
        apart = np.abs(trades - relaxed.trades)
        doubtful = largest(np.where(apart > DUST, apart + apart.max() * is_switched, 0), FEW_POSITIONS)
        self._branch(model.fixing(~doubtful & ~model.is_continuous, trades).without_fine_lots(), trades, RUN_WORK)
        if model.switches:
            self._descend(self._best_sizes())

    def _branch(self, model: TradeModel, near: Floats, work: float, *, until_found: bool = False) -> None:
        """Branch and bound, begun again on finer groups whenever its holdings show them to be too coarse."""
        # Any list will do at first, and a rough picture of the tail serves to find one.
        groups = _FEWEST_GROUPS + (0 if until_found else _GROUPS_PER_POSITION * int(model.is_open.sum()))
        is_whole = model is self._model
        mip = Mip(model, near, min(groups, MOST_GROUPS))
        goal = PROMISED_GAP if is_whole else MIP_GAP
        allowance = RUN_WORK
        while self._gap() > goal and work > 0 and not (until_found and self._best):
            self._deadline.check()
            is_polishing = self._gap() <= MIP_GAP
            aim = AIMED_GAP if is_polishing else MIP_GAP / 2
            run = mip.run(
                1.0 if until_found else aim, min(allowance, work), None if self._best is None else self._best[0]
            )
            work -= run.work
            if run.status == Status.kInfeasible:
                raise NoHoldings
            if run.status in (Status.kUnbounded, Status.kUnboundedOrInfeasible):
                return
            if is_whole:
                self._bound = max(self._bound, run.bound)
            if run.trades is not None and not self._complete(run.trades) and self._model.is_odd(run.trades).any():
                self._round(run.trades)
            if run.status == Status.kTimeLimit:
                raise self._deadline.error()
            if run.status == Status.kSolutionLimit:
                if is_polishing or (allowance >= work and not run.is_refined):
                    return
                allowance = allowance if run.is_refined else work
            elif not run.is_refined and (is_polishing or self._gap() > MIP_GAP):
                if self._best is None:
                    raise SolverError("The trade rules can be met only to within rounding. Ease a limit a little.")
                return
