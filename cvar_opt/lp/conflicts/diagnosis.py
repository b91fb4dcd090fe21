"""Why a problem is infeasible: an irreducible set of limits that conflict, and the value at which each would work."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import listing
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.conflicts.linear_limits import LinearLimits
from cvar_opt.lp.core.answer import AIMED_GAP, Answer, NoHoldings, NoOptimum
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.core.program import GAP_FLOOR, Program, scaled
from cvar_opt.lp.core.statement import Statement
from cvar_opt.lp.optimum import optimum
from cvar_opt.lp.problem import ConflictError, Side

# The time for trimming a conflict, and again for its nearest values. A large one takes a solve for each of its bounds.
EXPLAINING_SECONDS = 5.0
# With bounds left out, a trade under TradeRules is still at most this many typical holdings.
_FARTHEST = 1e3
_RULE_NAMES = ("lot", "min_trade", "max_trades")


class _Diagnosis:
    """Sides are numbered as in `LinearLimits`. The three trade rules follow the statement's limits."""

    def __init__(self, program: Program, deadline: Deadline) -> None:
        self.statement = statement = program.statement
        self.units, self.linear, self.deadline = program.units, LinearLimits(program), deadline
        self.levels = {2 * index + 1: alpha for index, alpha in statement.cvar_limits}
        self.first_rule = 2 * len(statement.lower)
        self.limits = np.column_stack([statement.lower, statement.upper]).ravel()
        if (rules := statement.rules) is not None:
            most = np.inf if rules.max_trades is None else rules.max_trades
            self.limits = np.append(self.limits, [rules.lot.max() or np.inf, rules.min_trade.max() or np.inf, most])
        self.sides = np.flatnonzero(np.isfinite(self.limits))
        self.is_bound = np.isin(np.arange(len(self.limits)) // 2, statement.bound_limits)
        self.found: Integers = self.sides
        self._start: Floats | None = None

    def search(self, allowance: float) -> None:
        """Narrow `found`, which is a conflict at every moment, until it is irreducible."""
        found = self.linear.conflict(self.sides, self.deadline)
        if found is None:
            self.found = self._priced_conflict(self.sides[self.sides < self.first_rule])
        else:
            self.found = found
            # A smaller conflict must lack some member of this one.
            members = found[np.argsort(self.is_bound[found], kind="stable")][:8]
            for dropped in [self.sides[self.is_bound[self.sides]], *members]:
                other = self.linear.conflict(np.setdiff1d(self.sides, dropped), self.deadline)
                self.found = other if other is not None and len(other) < len(self.found) else self.found
            traded = self.statement.row_limits[np.diff(self.statement.per_trade.indptr) > 0]
            if not np.isin(self.found // 2, traded).any():
                return
        self.deadline = Deadline(allowance)
        # The few limits that users write come first; bounds, of which there may be thousands, go in halves.
        bounds = self.found[self.is_bound[self.found]]
        trials = [bounds, *self.found[~self.is_bound[self.found], None]]
        while trials:
            dropped = trials.pop()
            if dropped.size and not self._hold(rest := np.setdiff1d(self.found, dropped)):
                self.found = rest
            elif len(dropped) > 1:
                trials += np.array_split(dropped, 2)[::-1]

    def _priced_conflict(self, sides: Integers) -> Integers:
        """The first CVaR limit that cannot be met, with what holds that CVaR up, the least costly first."""
        kept = np.intersect1d(sides, self.linear.sides)
        for side in np.setdiff1d(sides, kept):
            with suppress(NoOptimum):
                answer = self._least(int(side), self._keeping(kept))
                if self._exceeds(answer, int(side)):
                    prices = np.column_stack([answer.prices, -answer.prices]).ravel()
                    priced = kept[prices[kept] > 0]
                    return np.append(priced[np.argsort(prices[priced], kind="stable")], side)
            kept = np.append(kept, side)
        return self.sides

    def _exceeds(self, answer: Answer, side: int) -> bool:
        limit = self.limits[side] / self.units.loss
        return bool(answer.bound > limit + AIMED_GAP * max(abs(limit), GAP_FLOOR) / 10)

    def _hold(self, sides: Integers) -> bool:
        if self.linear.conflict(sides, self.deadline) is not None:
            return False
        others = np.setdiff1d(sides, self.linear.sides)
        if not others.size:
            return True
        if others[-1] >= self.first_rule:
            return self._is_feasible(self._keeping(sides))
        try:
            return not self._exceeds(self._least(int(others[-1]), self._keeping(sides)), int(others[-1]))
        except (NoHoldings, NoOptimum) as outcome:
            return isinstance(outcome, NoOptimum)

    def _keeping(self, sides: Integers) -> Statement:
        is_kept, rules = np.isin(np.arange(self.first_rule + 3), sides), self.statement.rules
        lot, min_trade, max_trades = is_kept[self.first_rule :]
        if rules is not None:
            most = rules.max_trades if max_trades else None
            rules = replace(rules, lot=rules.lot * lot, min_trade=rules.min_trade * min_trade, max_trades=most)
        return replace(
            self.statement,
            lower=np.where(is_kept[: self.first_rule : 2], self.statement.lower, -np.inf),
            upper=np.where(is_kept[1 : self.first_rule : 2], self.statement.upper, np.inf),
            rules=rules if lot or min_trade or max_trades else None,
        )

    def _solved(self, statement: Statement) -> Answer:
        answer = optimum(scaled(statement, self.units), self.deadline, start=self._start, farthest=_FARTHEST)
        if answer.timed_out:
            raise self.deadline.error()
        self._start = answer.x
        return answer

    def _is_feasible(self, statement: Statement) -> bool:
        nothing = np.zeros(len(statement.today))
        try:
            self._solved(replace(statement, returns=nothing, costs=nothing))
        except NoHoldings:
            return False
        return True

    def _least(self, side: int, statement: Statement) -> Answer:
        """The optimum of the side's own quantity, pushed the way the side limits it, with the side left out."""
        limit, sign = side // 2, 1.0 if side % 2 else -1.0
        lower, upper, costs = statement.lower.copy(), statement.upper.copy(), np.zeros(len(statement.today))
        (upper if side % 2 else lower)[limit] = sign * np.inf
        statement = replace(statement, lower=lower, upper=upper, costs=costs)
        if side in self.levels:
            return self._solved(replace(statement, returns=None, alpha=self.levels[side]))
        return self._solved(replace(statement, **self._objective_of(side)))

    def _objective_of(self, side: int) -> dict[str, Any]:
        statement, sign = self.statement, 1.0 if side % 2 else -1.0
        if self.is_bound[side]:
            return {"returns": -sign * (statement.bound_limits == side // 2).any(axis=0)}
        row = statement.row_limits == side // 2
        return {
            "returns": -sign * statement.matrix[row].toarray()[0],
            "costs": sign * statement.per_trade[row].toarray()[0],
        }

    def nearest(self, side: int) -> float | None:
        if side >= self.first_rule:
            return self._nearest_rule(side - self.first_rule)
        if side not in self.levels:
            value = self.linear.nearest(side, self.deadline)
            if len(self.linear.sides) == len(self.sides):
                return value
        try:
            answer = self._least(side, self.statement)
        except (NoHoldings, NoOptimum):
            return None
        if side in self.levels:
            return answer.point.objective * self.units.loss
        return replace(self.statement, **self._objective_of(side)).net_return(answer.x) * (-1 if side % 2 else 1) + 0.0

    def _nearest_rule(self, row: int) -> float | None:
        rules, name = self.statement.rules, _RULE_NAMES[row]
        assert rules is not None

        def works(value: float) -> bool:
            given: Any = round(value) if name == "max_trades" else getattr(rules, name) * value
            return self._is_feasible(replace(self.statement, rules=replace(rules, **{name: given})))

        limit = float(self.limits[self.first_rule + row])
        good, bad = (float(len(rules.lot)), limit) if name == "max_trades" else (0.0, 1.0)
        if not works(good):
            return None
        if name == "lot":
            return next((limit * share for share in 0.5 ** np.arange(1, 7) if works(share)), 0.0)
        while abs(good - bad) > (1 if name == "max_trades" else 1e-4):
            middle = (good + bad) // 2 if name == "max_trades" else (good + bad) / 2
            good, bad = (middle, bad) if works(middle) else (good, middle)
        return good if name == "max_trades" else good * limit

    def described(self, side: int, nearest: float | None) -> Side:
        statement, limit = self.statement, float(self.limits[side])
        if side >= self.first_rule and statement.rules is not None:
            row = side - self.first_rule
            return Side(statement.rules.constraint, row, _RULE_NAMES[row] == "max_trades", limit, nearest)
        constraint = int(np.searchsorted(statement.offsets, side // 2, side="right")) - 1
        return Side(constraint, side // 2 - int(statement.offsets[constraint]), bool(side % 2), limit, nearest)


class DiagnosedConflict(ConflictError):
    """The conflict of an infeasible program, worked out when it is first read.

    That takes many solves, and pilots, resamples and searches only ask whether there are holdings at all.
    """

    def __init__(self, program: Program, time_limit: float | None) -> None:
        self._program, self._time_limit = program, time_limit
        self._allowance = EXPLAINING_SECONDS if time_limit is None else time_limit

    @cached_property
    def _trimmed(self) -> tuple[_Diagnosis, list[int], bool]:
        diagnosis, is_complete = _Diagnosis(self._program, Deadline(self._time_limit)), True
        try:
            diagnosis.search(self._allowance)
        except (LimitError, SolverError, NoHoldings):
            is_complete = False
        found = np.sort(diagnosis.found)
        return diagnosis, found[np.argsort(diagnosis.is_bound[found], kind="stable")].tolist(), is_complete

    @property
    def members(self) -> list[Side]:
        """`sides` without their nearest values, which spares a solve for each."""
        diagnosis, found, _ = self._trimmed
        return [diagnosis.described(side, None) for side in found]

    @cached_property
    def _explained(self) -> ConflictError:
        diagnosis, found, is_complete = self._trimmed
        diagnosis.deadline, nearest = Deadline(self._allowance), {}
        try:
            for side in found:
                nearest[side] = diagnosis.nearest(side)
        except (LimitError, SolverError):
            is_complete = False
        sides = [diagnosis.described(side, nearest.get(side)) for side in found]
        rules = self._program.statement.rules
        words = [_words(side, rules is not None and side.constraint == rules.constraint) for side in sides]
        message = f"No holdings meet all the limits. These cannot hold together: {listing(words)}. Ease one of them."
        if not is_complete:
            message += " Time ran out before the list was trimmed and every workable value found."
        return ConflictError(message, sides, is_complete=is_complete)

    @property
    def sides(self) -> tuple[Side, ...]:  # type: ignore[override]
        return self._explained.sides

    @property
    def is_complete(self) -> bool:  # type: ignore[override]
        return self._explained.is_complete

    def __str__(self) -> str:
        return str(self._explained)

    def __repr__(self) -> str:
        return repr(self._explained)

    def __reduce__(self) -> str | tuple[object, ...]:
        return self._explained.__reduce__()


def conflict_error(program: Program, time_limit: float | None) -> ConflictError:
    """The explanation of an infeasible program."""
    return DiagnosedConflict(program, time_limit)


def _words(side: Side, is_rule: bool) -> str:
    what = _RULE_NAMES[side.row] if is_rule else f"row {side.row} {'≤' if side.is_upper else '≥'}"
    remedy = "" if side.nearest is None else f" ({side.nearest:.8g} would work)"
    return f"constraints[{side.constraint}] {what} {side.limit:.8g}{remedy}"
