"""The best holdings under `TradeRules` that a bounded amount of work can find.

The relaxed optimum is rounded and repaired first, so that there is a list early. Exchanges of positions and HiGHS's
branch and bound on the positions in doubt then improve it. Every step is bounded by a count, never by the clock, so
the answer is the same on a busy machine. A list counts only once it is judged on all scenarios.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.core.answer import AIMED_GAP, PROMISED_GAP, Answer, NoHoldings, NoOptimum, Point
from cvar_opt.lp.core.highs import Deadline, Status
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.trades.counts import with_counts
from cvar_opt.lp.trades.dive import Dive
from cvar_opt.lp.trades.mip import Mip
from cvar_opt.lp.trades.model import DUST, TradeModel
from cvar_opt.lp.trades.part import Begin, Relaxed, relaxed_optimum

# The search ends at this gap. One over few positions goes on to the promised gap while that takes little work.
MIP_GAP = 1e-4
FEW_POSITIONS = 40
# Work as `Mip` counts it: for rounding to lots, for the positions in doubt, and for a whole book.
_ROUNDING_WORK = 1e8
_DOUBT_WORK = 6e7
_WHOLE_WORK = 1e9
_MOST_DESCENTS = 3
_MOST_IN_DOUBT = 30
# Exchanges end at this much `TradeModel.effort`, or after this many failures in a row.
_EXCHANGE_EFFORT = 10_000
_MOST_FAILURES = 4
# How many lots a trade may move in each attempt at rounding, and the attempts at each under a CVaR limit.
_REACHES = (1 - 1e-6, 2.0, 5.0, 6.0)
_AIMS = 4
_FEWEST_GROUPS = 20
_GROUPS_PER_POSITION = 3
_GROUPS = 200
_NO_LIST = (
    "No holdings that obey the trade rules were found {}, though some may exist. Allow {}smaller lots, more trades or "
    "more holdings, or let cash take up what lots leave over."
)


class TradeSearch:
    """The search on one program. `farthest` stands in for the limit of a trade that has none."""

    def __init__(
        self,
        program: Program,
        begin: Begin,
        deadline: Deadline,
        least_turnover: Floats | None = None,
        farthest: float = np.inf,
    ) -> None:
        self._program = program
        self._deadline = deadline
        self._begin = begin
        self._least_turnover = least_turnover
        self._farthest = farthest
        self._model = TradeModel.of(self._program)
        self._best: tuple[Floats, Point] | None = None
        self._sized: Relaxed | None = None
        self._bound = -np.inf
        self._effort = 0

    def solve(self, known: Floats | None = None, *, stop_at_list: bool = False) -> Answer:
        """The best holdings found, with the prices of the problem without rules. `known` is holdings to start from.

        If the clock ends even that problem's solve, today's holdings or the known ones stand, with no bound or price.
        """
        free = None
        timed_out = False
        for x in (self._program.statement.today, *([] if known is None else [known])):
            self._judge(self._model.trades(x))
        try:
            free = self._without_rules(known)
            self._search(free, stop_at_list)
        except LimitError:
            if free is None and self._deadline.remaining:
                raise
            if self._best is None:
                raise LimitError(_NO_LIST.format(f"in {self._deadline.seconds:g} s", "more time, ")) from None
            timed_out = self._gap() > MIP_GAP
        except (NoHoldings, SolverError):
            # With a list in hand these can only be numerical trouble, and the list stands.
            if free is None or self._best is None:
                raise
        if self._best is None:
            raise LimitError(_NO_LIST.format("within the search's bound on work", ""))
        x = self._model.holdings(self._best[0])
        point = self._best[1]
        prices = free.prices if free else np.zeros(len(self._program.statement.lower))
        is_proved = free is not None and np.isfinite(free.bound)
        bound = min(self._bound, point.objective) if is_proved else -np.inf
        answer = Answer(x, point, bound, prices, timed_out)
        answer = replace(answer, stopped_early=self._gap() > MIP_GAP, without_rules=free)
        with suppress(NoHoldings, LimitError, SolverError):
            sized = self._best_sizes().answer if self._model.switches else free or answer
            answer = replace(answer, list_prices=sized.prices, scenario_duals=sized.scenario_duals)
        return answer

    def _without_rules(self, start: Floats | None) -> Answer:
        self._working = self._begin(self._program, start, self._least_turnover)
        try:
            return self._working.solve(self._deadline, self._least_turnover)
        except NoOptimum:
            # A ray of the relaxation counts only if some holdings obey the rules.
            aimless = self._program.with_cost(np.zeros_like(self._program.cost))
            TradeSearch(aimless, self._begin, self._deadline, farthest=self._farthest).solve()
            raise

    def _search(self, free: Answer, stop_at_list: bool) -> None:
        # A match that is taken without proof is still what the search aims at.
        self._bound = free.bound if np.isfinite(free.bound) else free.point.objective
        self._judge(self._model.trades(free.x))
        model = self._model = self._model.bounded(self._working, self._deadline, self._farthest)
        if model.is_empty:
            raise NoHoldings
        if self._gap() <= AIMED_GAP:
            return
        relaxed = self._relaxed(free)
        is_small = model.is_open.sum() <= FEW_POSITIONS
        if is_small or not self._sell_off(relaxed):
            with suppress(NoHoldings, SolverError):
                self._first_descent(relaxed)
        if self._best is None:
            self._complete(np.zeros(len(model.lot)))
        if stop_at_list and self._best is not None:
            return
        if is_small:
            self._branch(model, relaxed.trades, _WHOLE_WORK)
        elif self._best is None:
            self._branch(model.without_fine_lots(), relaxed.trades, _WHOLE_WORK, until_found=True)
        # Against a benchmark that is all but matched, each further solve is dear and has next to nothing to gain.
        if not is_small and self._best and abs(self._best[1].objective) + abs(self._bound) < GAP_FLOOR:
            return
        self._exchange()
        if not is_small:
            self._branch_in_doubt(relaxed)

    def _gap(self) -> float:
        return np.inf if self._best is None else self._best[1].gap(min(self._bound, self._best[1].objective))

    def _solved(self, model: TradeModel, near: Floats) -> Relaxed:
        self._effort += model.effort
        return relaxed_optimum(model, near, self._begin, self._deadline, self._least_turnover)

    def _relaxed(self, free: Answer) -> Relaxed:
        """The optimum within the model's ranges and its relaxed counts, which is the search's bound."""
        model = self._model
        working = self._working
        working.program = model.relaxed
        if any(switch.excess(model.trades(free.x)) > 0 for switch in model.switches):
            working = self._begin(with_counts(model, np.zeros(len(free.x), bool)), free.x, None)
        found = self._optimum(working)
        self._bound = max(self._bound, found.answer.bound)
        return found

    def _optimum(self, working: WorkingSet) -> Relaxed:
        model = self._model
        answer = working.solve(self._deadline, self._least_turnover)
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
        model = self._model.switched_as(trades)
        is_list = self._judge(trades)
        if model.fixing(model.lot > 0, trades).is_open.any():
            with suppress(NoHoldings, SolverError):
                is_list |= self._judge(self._solved(model.fixing(model.lot > 0, trades), trades).trades)
        return is_list

    def _best_sizes(self) -> Relaxed:
        """The optimum with the best list's switches, and any sizes."""
        assert self._best is not None
        model = self._model.switched_as(self._best[0])
        known = self._sized and self._sized.model
        if not (known and np.array_equal(known.least, model.least) and np.array_equal(known.most, model.most)):
            self._sized = self._solved(model, self._best[0])
        assert self._sized is not None
        return self._sized

    def _sell_off(self, found: Relaxed) -> bool:
        """With too many holdings, descend from the MIP's relaxation. Returns whether that gave a better list.

        It charges for selling what is not kept, which the relaxed counts cannot, so it is also a far better bound.
        """
        model = self._model
        before = self._best
        for switch in (each for each in model.switches if each.anchor.any() and each.excess(found.trades) > 0):
            with suppress(SolverError):
                bound, trades = Mip(model.without_fine_lots(), found.trades, _FEWEST_GROUPS).root(self._deadline)
                self._bound = max(self._bound, bound)
                is_sold = switch.counted & (switch.sides(trades) == 0)
                with suppress(NoHoldings):
                    self._descend(self._solved(model.fixing(is_sold, switch.anchor), trades))
        return self._best is not before

    def _first_descent(self, found: Relaxed) -> None:
        """Descend, and after a dead end begin again with the small trades that cannot be avoided counted in full."""
        is_whole = np.zeros(len(found.trades), bool)
        # The prices under the relaxed counts know what each place on the list is worth, and later ones do not.
        if any(switch.excess(found.trades) > 0 for switch in found.model.switches):
            with suppress(NoHoldings):
                self._descend(Dive(self._solved, found, step=1.0).end())
        for _ in range(_MOST_DESCENTS):
            dive = Dive(self._solved, found)
            with suppress(NoHoldings):
                return self._descend(dive.end())
            if not (dive.undercounted() & ~is_whole).any():
                return None
            is_whole |= dive.undercounted()
            found = self._optimum(self._begin(with_counts(self._model, is_whole), found.answer.x, None))
        return None

    def _descend(self, found: Relaxed) -> None:
        """Make a list of a relaxed optimum."""
        found = Dive(self._solved, found).end()
        if self._best is None or found.objective < self._best[1].objective - PROMISED_GAP * abs(found.objective):
            self._round(found.trades)

    def _round(self, trades: Floats) -> None:
        """Find whole lots near trades that obey the other rules."""
        model = self._model.switched_as(trades)
        if self._judge(trades) or not model.lot.any():
            return
        for reach in _REACHES:
            # A desk wants no stub of a holding that was to be sold off, so only the last attempt may leave one.
            is_gone = model.is_exit(trades) & (reach < _REACHES[-1])
            room = np.where(model.lot > 0, reach * model.lot * ~is_gone, np.inf)
            near = model.between(np.maximum(model.least, trades - room), np.minimum(model.most, trades + room))
            with suppress(NoHoldings):
                mip = Mip(near, trades, _GROUPS)
                for _ in range(_AIMS):
                    if (found := mip.run(MIP_GAP / 2, _ROUNDING_WORK, self._deadline).trades) is None:
                        break
                    if self._complete(found):
                        return
                    mip.aim_inside()
            self._deadline.check()

    def _exchange(self) -> None:
        """Let in the positions that promise most and descend again. Those that did not help make way for the next."""
        model = self._model
        is_tried = np.zeros(len(self._model.lot), bool)
        last = self._effort + _EXCHANGE_EFFORT
        failures = 0
        if not model.switches:
            return
        while self._best and self._gap() > MIP_GAP and self._effort < last and failures < _MOST_FAILURES:
            before = self._best[1].objective
            sized = self._best_sizes()
            is_off = model.switched & ~sized.model.is_open
            count = max(int(np.sum(~is_off)) // (4 if failures == 0 else 8), 2)
            entering = _largest(np.where(is_off & ~is_tried, sized.best_moves(model), 0), count)
            if not entering.any():
                return
            with suppress(NoHoldings):
                self._descend(self._solved(model.fixing(is_off & ~entering, sized.trades), sized.trades))
            has_helped = self._best[1].gap(before) > MIP_GAP
            is_tried = (is_tried | entering) & (not has_helped)
            failures = 0 if has_helped else failures + 1

    def _branch_in_doubt(self, relaxed: Relaxed) -> None:
        """Let HiGHS decide anew the positions on which the best list and the relaxed optimum differ most."""
        if self._best is None or self._gap() <= MIP_GAP:
            return
        model = self._model
        trades = self._best[0]
        is_switched = np.any([s.sides(trades) != s.sides(relaxed.trades) for s in model.switches], axis=0)
        apart = np.abs(trades - relaxed.trades)
        doubtful = _largest(np.where(apart > DUST, apart + is_switched * apart.max(), 0), _MOST_IN_DOUBT)
        self._branch(model.fixing(~doubtful & ~model.is_continuous, trades).without_fine_lots(), trades, _DOUBT_WORK)
        if model.switches:
            self._descend(self._best_sizes())

    def _branch(self, model: TradeModel, near: Floats, work: float, *, until_found: bool = False) -> None:
        """Branch and bound, begun again on finer groups whenever its holdings show them to be too coarse."""
        # Any list will do at first, and a rough picture of the tail serves to find one.
        groups = _FEWEST_GROUPS + (0 if until_found else _GROUPS_PER_POSITION * int(model.is_open.sum()))
        is_whole = model is self._model
        mip = Mip(model, near, min(groups, _GROUPS))
        goal = PROMISED_GAP if is_whole else MIP_GAP
        allowance = work / 8
        while self._gap() > goal and work > 0 and not (until_found and self._best):
            self._deadline.check()
            is_polishing = self._gap() <= MIP_GAP
            aim = 1.0 if until_found else AIMED_GAP if is_polishing else MIP_GAP / 2
            run = mip.run(aim, min(allowance, work), self._deadline, self._best and self._best[0])
            work -= run.work
            if run.status == Status.kInfeasible:
                raise NoHoldings
            if run.status in (Status.kUnbounded, Status.kUnboundedOrInfeasible):
                return
            self._bound = max(self._bound, run.bound) if is_whole else self._bound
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


def _largest(values: Floats, count: int) -> Flags:
    """Up to `count` of the largest values above zero."""
    chosen = np.zeros(len(values), bool)
    chosen[np.argsort(-values, kind="stable")[:count]] = True
    return chosen & (values > 0)
