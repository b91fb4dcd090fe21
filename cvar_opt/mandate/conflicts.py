"""Why a mandate has no optimum, in its own terms: the limits that conflict, or the positions that run away."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log_fallback
from cvar_opt.common.notes import MOST_LISTED, listing
from cvar_opt.common.work import within_share, within_work
from cvar_opt.errors import InfeasibleError, InputError, LimitError, SolverError, UnboundedError
from cvar_opt.lp.conflicts.diagnosis import DiagnosedConflict
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.credit import best_factor, rating_of_warf, worst_factor
from cvar_opt.mandate.findings import limit_prospects
from cvar_opt.mandate.keys.positions import NO_SHORTS
from cvar_opt.mandate.keys.trading import BoundTrading
from cvar_opt.mandate.rules import Holdings, Rule
from cvar_opt.mandate.solving.nearest import least_move, meets
from cvar_opt.mandate.solving.objectives import Goal
from cvar_opt.mandate.solving.stated_rules import StatedRules
from cvar_opt.mandate.terms import Risk
from cvar_opt.mandate.units import Unit, power_of_ten
from cvar_opt.portfolio.portfolio import Portfolio

Found = TypeVar("Found")
# The solver's diagnosis has a row for each bound, and takes minutes on a bank's book. Whole keys are tried there.
_MOST_DIAGNOSED = 10_000
# The work for a whole explanation, in `usual_work`. The job then has no answer to validate, resample or price.
_EXPLAINING_WORK = 3


@dataclass(frozen=True)
class ConflictingLimit:
    """One key of a mandate that is part of a conflict.

    Attributes:
        key: as "groups[2].max_weight".
        words: the limit as a clause, with the positions or groups at issue.
        nearest: the nearest value of this key, all others unchanged, at which the whole mandate can be met: a number,
            a rating, or None.
    """

    key: str
    words: str
    nearest: float | str | None = None


class MandateConflictError(InfeasibleError):
    """`limits` cannot hold together, and none of them can be left out of that set."""

    def __init__(self, message: str, limits: Sequence[ConflictingLimit] = ()) -> None:
        super().__init__(message)
        self.limits = tuple(limits)


def conflict(program: StatedRules, error: DiagnosedConflict) -> MandateConflictError:
    """The error for a program found infeasible."""
    with within_work(_EXPLAINING_WORK * error.usual_work):
        return _explained(program, error, _Questions())


def _explained(program: StatedRules, error: DiagnosedConflict, ask: "_Questions") -> MandateConflictError:
    trading = program.trading
    rules = program.rules
    members: dict[Rule, list[int]] = {}
    trade_keys: list[str] = []
    # The solver's diagnosis knows of no rule on trades, and sees segments where the rules name positions.
    is_plain = program.segments is None and len(trading.portfolio) <= _MOST_DIAGNOSED
    is_diagnosed = is_plain and not (trading.words and ask.is_met(rules, trading.without()))
    if is_diagnosed and (sides := error.members):
        ask.is_cut |= not error.is_trimmed
        for rule, row in filter(None, map(program.owner, sides)):
            members.setdefault(rule, []).append(row)
    else:
        needed, trade_keys = ask.irreducible(rules, trading)
        members = {rule: [] for rule in needed if not rule.is_budget or rule.is_upper}

    # The least risk within reach is an ordinary solve and tells most, so it is asked for while there is work left.
    found = {rule: ask.move(rule, rules, trading) for rule in members if isinstance(rule.quantity, Risk)}
    moves = {rule: found[rule] if rule in found else ask.move(rule, rules, trading) for rule in members}
    limits = [
        ConflictingLimit(rule.key, _words(rule, rows), _value(rule, moves[rule])) for rule, rows in members.items()
    ]
    remedies = [_remedy(rule, move) for rule, move in moves.items() if move is not None]
    for key in trade_keys:
        most = ask.fewest(key, rules, trading) if key in trading.counts else None
        limits.append(ConflictingLimit(key, trading.words[key], most))
        if most is not None:
            remedies.append(f"{key} = {most}")
        elif ask.is_met(rules, trading.without(key)):
            remedies.append(f"no {key}")

    lines = ["No holdings meet the mandate. These limits conflict:"]
    lines += [f"  - {limit.words} ({limit.key})" for limit in limits]
    if remedies:
        lines += ["Any one of these changes would work:", *(f"  - {remedy}" for remedy in remedies)]
    elif not ask.is_cut:
        alone = [rule for rule in rules if rule in members or rule.is_budget]
        moves = {rule: ask.move(rule, alone, trading.without()) for rule in members if not trade_keys}
        steps = [f"  - {_remedy(rule, move)}" for rule, move in moves.items() if move is not None]
        if steps:
            lines.append("No change to one figure alone is enough.")
            lines += ["Any one of these ends this conflict; run again to see the next:", *steps]
        else:
            lines.append("No change to one figure alone is enough. Remove one of these limits, and run again.")
    if ask.is_cut:
        cause = "A bound on work" if current_deadline().remaining else "The time limit"
        lines.append(f"{cause} ended the search for changes that would work, and some limits here may be spare.")
    lines += [f"It is then still to be seen whether {rule.words}." for rule in program.apart]
    return MandateConflictError("\n".join(lines), limits)


def out_of_reach(program: StatedRules, least: Solution) -> MandateConflictError:
    """The error for a limit on shortfall risk that lies below its `least` value under the other rules."""
    (rule,) = program.apart
    # With some room, since a cone program with a single feasible point cannot be solved.
    grain = power_of_ten(least.objective) * 1e-3
    nearest = float(f"{math.ceil(least.objective / grain + 0.1) * grain:.12g}")
    binding = limit_prospects(
        program.gains(least.prices, is_minimum=True), least, program.trading, "lower the shortfall risk"
    )
    others = [ConflictingLimit(each.limit.key, each.limit.sentence) for each in binding if each.estimate > 0]
    lines = ["No holdings meet the mandate. This limit is out of reach:", f"  - {rule.words} ({rule.key})"]
    lines += ["This change would work:", f"  - {rule.key} = {nearest:.12g} (it is {rule.setting:.10g})"]
    lines += ["Or ease what holds the shortfall risk up:"] if others else []
    lines += [f"  - {limit.words} ({limit.key})" for limit in others[:MOST_LISTED]]
    return MandateConflictError("\n".join(lines), [ConflictingLimit(rule.key, rule.words, nearest), *others])


class _Questions:
    """The trial solves that explain a conflict. `is_cut` tells whether one of them ran out of work or time."""

    def __init__(self) -> None:
        self.is_cut = False

    def _if_decided(self, solve: Callable[..., Found], *args: object) -> Found | None:
        """A trial that leaves out a cap may also leave a MIP's position unbounded."""
        try:
            with within_share():
                return solve(*args)
        except (LimitError, SolverError, InputError) as error:
            log_fallback("A question about the conflict stays open", error)
            self.is_cut |= isinstance(error, LimitError)
            return None

    def is_met(self, rules: Sequence[Rule], trading: BoundTrading) -> bool | None:
        return self._if_decided(meets, rules, trading)

    def irreducible(self, rules: Sequence[Rule], trading: BoundTrading) -> tuple[list[Rule], list[str]]:
        """Rules and keys on trades that conflict, found by leaving out each in turn.

        The budget and the ban on shorts always stay, since a MIP needs its positions bounded.
        """
        for key in list(trading.words):
            if self.is_met(rules, trading.without(key)) is False:
                trading = trading.without(key)
        needed = list(rules)
        for rule in rules:
            is_bounding = rule.is_budget or (trading.words and rule.key in (NO_SHORTS, "positions.min_multiple"))
            fewer = [other for other in needed if other is not rule]
            if not is_bounding and self.is_met(fewer, trading) is False:
                needed = fewer
        return needed, list(trading.words)

    def fewest(self, key: str, rules: Sequence[Rule], trading: BoundTrading) -> int | None:
        too_few = trading.counts[key]
        enough = len(trading.portfolio)
        if not self.is_met(rules, trading.with_count(key, enough)):
            return None
        while enough - too_few > 1:
            middle = min((too_few + enough) // 2, 2 * too_few + 1)
            if self.is_met(rules, trading.with_count(key, middle)):
                enough = middle
            else:
                too_few = middle
        return enough

    def move(self, rule: Rule, rules: Sequence[Rule], trading: BoundTrading) -> float | None:
        """The least change of the rule's setting that works, rounded away from the present setting."""
        # What lots leave unspent jumps with the budget, so under rules on trades no budget can be promised.
        if rule.setting is None or (trading.words and rule.is_budget):
            return None
        if not (move := self._if_decided(least_move, rule, rules, trading)):
            return None
        start = rule.setting if isinstance(rule.setting, float) else 0.0
        direction = math.copysign(1, move)
        exact = start + move
        if rule.quantity.unit is Unit.RATING:
            return (worst_factor if rule.is_upper else best_factor)(rating_of_warf(exact)) - start
        # The budgets that work may be a narrow range, which coarse rounding would step over.
        grain = power_of_ten(exact) * (1e-8 if rule.is_budget else 1e-3)
        rounded = direction * math.ceil((direction * exact - 1e-10 * abs(exact)) / grain) * grain
        if isinstance(rule.setting, float) and rule.reach is not None and direction * (rounded - rule.reach) > 1e-12:
            return None
        return rounded - start


def _value(rule: Rule, move: float | None) -> float | str | None:
    if move is not None and rule.quantity.unit is Unit.RATING:
        return rating_of_warf(rule.limits[0] + move)
    return float(f"{rule.setting + move:.12g}") if move is not None and isinstance(rule.setting, float) else None


def _remedy(rule: Rule, move: float) -> str:
    if rule.quantity.unit is Unit.RATING:
        return f'{rule.key} = "{_value(rule, move)}" (it is "{_value(rule, 0.0)}")'
    if isinstance(rule.setting, float):
        return f"{rule.key} = {_value(rule, move):.12g} (it is {rule.setting:.10g})"
    return f"{rule.key}: {'add' if move > 0 else 'take'} {abs(move):.6g} throughout the column {rule.setting!r}"


def _words(rule: Rule, rows: Sequence[int]) -> str:
    is_about_some = rows and (len(rule.limits) > 1 or isinstance(rule.quantity, Holdings))
    return f"{rule.words}: {listing(map(rule.quantity.label, rows))}" if is_about_some else rule.words


def runaway(book: Portfolio, ray: Floats | None, goal: Goal) -> UnboundedError:
    """The error for an objective that improves without end along `ray`."""
    trades = np.zeros(len(book)) if ray is None else ray * book.reference_exposure
    order = np.argsort(-np.abs(trades), kind="stable")
    order = order[np.abs(trades[order]) > 1e-6 * np.abs(trades).max()]
    moves = [
        f"{verb} {listing(book.ids[row] for row in rows)}"
        for verb, rows in (("buying", order[trades[order] > 0]), ("selling", order[trades[order] < 0]))
        if rows.size
    ]
    return UnboundedError(
        f"The {goal.figure} {'falls' if goal.is_minimum else 'grows'} without end on these scenarios"
        f"{' by ' if moves else ''}{' and '.join(moves)}. Limit these positions with min_multiple and max_multiple, "
        "or with max_cover for protection."
    )
