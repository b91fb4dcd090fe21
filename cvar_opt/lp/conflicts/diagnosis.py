"""Why a problem is infeasible: an irreducible set of limits that conflict, and the value at which each would work."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.deadline import Deadline, current_deadline
from cvar_opt.common.log import log, log_fallback
from cvar_opt.common.notes import listing
from cvar_opt.common.work import within_share
from cvar_opt.errors import LimitError, SolverError
from cvar_opt.lp.conflicts.linear_limits import LinearLimits
from cvar_opt.lp.core.answer import AIMED_GAP, Answer, NoHoldings, NoOptimum, if_feasible
from cvar_opt.lp.core.parts import Rules
from cvar_opt.lp.core.program import GAP_FLOOR, Program, scaled
from cvar_opt.lp.core.statement import Statement
from cvar_opt.lp.core.units import FAR
from cvar_opt.lp.optimum import optimum
from cvar_opt.lp.problem import ConflictError, Side
from cvar_opt.lp.start.first_set import first_working_set

# The work for trimming a conflict, and again for its nearest values, in `usual_work`. A large one takes a solve for
# each of its bounds.
EXPLAINING_WORK = 1.5
_RULE_NAMES = ("lot", "min_trade", "max_trades", "min_holding", "max_holdings")
_COUNTS = ("max_trades", "max_holdings")


class _Diagnosis:
    """Sides are numbered as in `LinearLimits`. The trade rules follow the statement's limits."""

    def __init__(self, program: Program) -> None:
        self.statement = statement = program.statement
        self.units = program.units
        self.linear = LinearLimits(program)
        self.risks = {2 * index + 1: risk for index, risk in statement.cvar_limits.items()}
        self.first_rule = 2 * len(statement.lower)
        self.limits = np.column_stack([statement.lower, statement.upper]).ravel()
        if (rules := statement.rules) is not None:
            self.limits = np.append(self.limits, [_rule_limit(rules, name) for name in _RULE_NAMES])
        self.sides = np.flatnonzero(np.isfinite(self.limits))
        self.is_bound = np.isin(np.arange(len(self.limits)) // 2, statement.bound_limits)
        self.found: Integers = self.sides
        self._start: Floats | None = None

    def find(self) -> bool:
        """Narrow `found`, which is a conflict at every moment, by prices. Returns whether it is then irreducible."""
        found = self.linear.conflict(self.sides)
        if found is None:
            self.found = self._priced_conflict(self.sides[self.sides < self.first_rule])
            return False
        self.found = found
        # A smaller conflict must lack some member of this one.
        members = found[np.argsort(self.is_bound[found], kind="stable")][:8]
        for dropped in [self.sides[self.is_bound[self.sides]], *members]:
            other = self.linear.conflict(np.setdiff1d(self.sides, dropped))
            if other is not None and len(other) < len(self.found):
                self.found = other
        traded = self.statement.row_limits[np.diff(self.statement.per_trade.indptr) > 0]
        return not np.isin(self.found // 2, traded).any()

    def trim(self) -> None:
        """The deletion filter: leave out of `found` each side without which the rest still conflict."""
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
            answer = self._least(int(side), kept)
            if answer is not None and answer.bound > self._highest(side):
                prices = np.column_stack([answer.prices, -answer.prices]).ravel()
                priced = kept[prices[kept] > 0]
                return np.append(priced[np.argsort(prices[priced], kind="stable")], side)
            kept = np.append(kept, side)
        return self.sides

    def _highest(self, side: int) -> float:
        """The highest scaled CVaR that meets this limit."""
        limit = float(self.limits[side]) / self.units.loss
        return limit + AIMED_GAP * max(abs(limit), GAP_FLOOR) / 10

    def _hold(self, sides: Integers) -> bool:
        if self.linear.conflict(sides) is not None:
            return False
        others = np.setdiff1d(sides, self.linear.sides)
        if not others.size:
            return True
        if others[-1] >= self.first_rule:
            return self._is_feasible(self._keeping(sides))
        side = int(others[-1])
        program = scaled(self._pushing(side, sides), self.units)
        try:
            working = first_working_set(program, self._start)
            return working.solve(versus=self._highest(side)).bound <= self._highest(side)
        except (NoHoldings, NoOptimum) as outcome:
            return isinstance(outcome, NoOptimum)

    def _keeping(self, sides: Integers) -> Statement:
        is_kept = np.isin(np.arange(self.first_rule + len(_RULE_NAMES)), sides)
        rules = self.statement.rules
        for name in np.array(_RULE_NAMES)[~is_kept[self.first_rule :]]:
            if rules is not None:
                rules = _eased(rules, name, None if name in _COUNTS else 0.0)
        return replace(
            self.statement,
            lower=np.where(is_kept[: self.first_rule : 2], self.statement.lower, -np.inf),
            upper=np.where(is_kept[1 : self.first_rule : 2], self.statement.upper, np.inf),
            rules=rules if rules and rules.restricts else None,
        )

    def _solved(self, statement: Statement) -> Answer:
        answer = optimum(scaled(statement, self.units), start=self._start, farthest=FAR)
        if answer.timed_out:
            raise current_deadline().error()
        self._start = answer.x
        return answer

    def _is_feasible(self, statement: Statement) -> bool:
        return if_feasible(self._solved, statement.aiming_at()) is not None

    def _least(self, side: int, kept: Integers) -> Answer | None:
        """The optimum, if any, of the side's quantity under the other `kept` sides."""
        try:
            return if_feasible(self._solved, self._pushing(side, kept))
        except NoOptimum:
            log.debug("The other limits leave side %d without a tightest value", side)
            return None

    def _pushing(self, side: int, kept: Integers) -> Statement:
        """The side's quantity as the objective, pushed the way the side limits it, under the other `kept` sides."""
        statement = self._keeping(np.setdiff1d(kept, side))
        sign = 1.0 if side % 2 else -1.0
        if side in self.risks:
            return statement.aiming_at(self.risks[side])
        if self.is_bound[side]:
            returns = np.zeros(len(statement.today))
            returns[np.nonzero(statement.bound_limits == side // 2)[1]] = -sign
            return statement.aiming_at(returns=returns)
        row = statement.row_limits == side // 2
        return statement.aiming_at(
            returns=-sign * statement.matrix[row].toarray()[0], costs=sign * statement.per_trade[row].toarray()[0]
        )

    def nearest(self, side: int) -> float | None:
        if side >= self.first_rule:
            return self._nearest_rule(side - self.first_rule)
        if len(self.linear.sides) == len(self.sides):
            return self.linear.nearest(side)
        if (answer := self._least(side, self.sides)) is None:
            return None
        if side in self.risks:
            return answer.point.objective * self.units.loss
        return self._pushing(side, self.sides).net_return(answer.x) * (-1 if side % 2 else 1) + 0.0

    def _nearest_rule(self, row: int) -> float | None:
        rules = self.statement.rules
        name = _RULE_NAMES[row]
        assert rules is not None

        def works(value: float) -> bool:
            return self._is_feasible(replace(self.statement, rules=_eased(rules, name, value)))

        limit = float(self.limits[self.first_rule + row])
        good, bad = (float(len(rules.lot)), limit) if name in _COUNTS else (0.0, 1.0)
        if not works(good):
            return None
        if name == "lot":
            return next((limit * share for share in 0.5 ** np.arange(1, 7) if works(share)), 0.0)
        while abs(good - bad) > (1 if name in _COUNTS else 1e-4):
            middle = (good + bad) // 2 if name in _COUNTS else (good + bad) / 2
            good, bad = (middle, bad) if works(middle) else (good, middle)
        return good if name in _COUNTS else good * limit

    def described(self, side: int, nearest: float | None) -> Side:
        statement = self.statement
        limit = float(self.limits[side])
        if side >= self.first_rule and statement.rules is not None:
            row = side - self.first_rule
            return Side(statement.rules.constraint, row, _RULE_NAMES[row] in _COUNTS, limit, nearest)
        constraint = int(np.searchsorted(statement.offsets, side // 2, side="right")) - 1
        return Side(constraint, side // 2 - int(statement.offsets[constraint]), bool(side % 2), limit, nearest)


def _rule_limit(rules: Rules, name: str) -> float:
    """The rule as one number, which is infinite where there is no such rule."""
    value = getattr(rules, name)
    if name in _COUNTS:
        return np.inf if value is None else value
    return value.max() or np.inf


def _eased(rules: Rules, name: str, value: float | None) -> Rules:
    """The rules with one count set to `value`, or one kind of size multiplied by it."""
    given: Any = None
    if value is not None:
        given = round(value) if name in _COUNTS else getattr(rules, name) * value
    return replace(rules, **{str(name): given})


class DiagnosedConflict(ConflictError):
    """The conflict of an infeasible program, worked out when it is first read.

    That takes many solves, and pilots, resamples and searches only ask whether there are holdings at all.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._seconds = current_deadline().remaining

    @property
    def usual_work(self) -> float:
        """That of the infeasible program."""
        return self._program.usual_work

    @contextmanager
    def _bounded(self) -> Iterator[None]:
        """By the time limit if there is one, and otherwise by work."""
        allowed = EXPLAINING_WORK * self.usual_work if np.isinf(self._deadline.end) else np.inf
        with self._deadline.enclosing(), within_share(allowed):
            yield

    @cached_property
    def _deadline(self) -> Deadline:
        """The time that the solve left over, from when the conflict is first read, or the enclosing deadline."""
        return min(current_deadline(), Deadline(self._seconds), key=lambda deadline: deadline.end)

    @cached_property
    def _trimmed(self) -> tuple[_Diagnosis, list[int], bool]:
        diagnosis = _Diagnosis(self._program)
        is_complete = True
        try:
            with self._bounded():
                if not diagnosis.find():
                    diagnosis.trim()
        except (LimitError, SolverError) as error:
            log_fallback("The conflict may list spare limits", error)
            is_complete = False
        found = np.sort(diagnosis.found)
        return diagnosis, found[np.argsort(diagnosis.is_bound[found], kind="stable")].tolist(), is_complete

    @property
    def members(self) -> list[Side]:
        """`sides` without their nearest values, which spares a solve for each."""
        diagnosis, found, _ = self._trimmed
        return [diagnosis.described(side, None) for side in found]

    @property
    def is_trimmed(self) -> bool:
        """Whether none of the `members` is spare."""
        return self._trimmed[2]

    @cached_property
    def _explained(self) -> ConflictError:
        diagnosis, found, is_complete = self._trimmed
        nearest = {}
        try:
            with self._bounded():
                for side in found:
                    nearest[side] = diagnosis.nearest(side)
        except (LimitError, SolverError) as error:
            log_fallback("Some limits of the conflict have no nearest value", error)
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


def _words(side: Side, is_rule: bool) -> str:
    what = _RULE_NAMES[side.row] if is_rule else f"row {side.row} {'≤' if side.is_upper else '≥'}"
    remedy = "" if side.nearest is None else f" ({side.nearest:.8g} would work)"
    return f"constraints[{side.constraint}] {what} {side.limit:.8g}{remedy}"
