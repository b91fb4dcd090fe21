"""The bound on the work of a solve. A time limit takes its place, so that one may choose to wait."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log_fallback
from cvar_opt.common.work import OutOfWork, within_work
from cvar_opt.lp.core.answer import trial
from cvar_opt.lp.problem import Solution
from cvar_opt.lp.start.interior import ROUGHLY
from cvar_opt.mandate.rules import multiples_rules
from cvar_opt.mandate.solving.program import MandateProgram
from cvar_opt.mandate.solving.stated_rules import StatedRules
from cvar_opt.mandate.terms import CVaRTerm
from cvar_opt.spelling import flag

# In `usual_work`: for a proof, where an estimate can stand in, and for a solve without which there is no answer.
_PROVING_WORK = 4
_SOLVING_WORK = 100


def bounded_solve(program: MandateProgram, usual: float, *, may_settle: bool = False, **options: Any) -> Solution:
    """`program.solve`. With `may_settle`, a long proof gives way to an estimate, which `stopped_early`."""
    has_estimate = all(isinstance(risk.term, CVaRTerm) for risk in program.risks)
    if may_settle and has_estimate and not program.stated.trading.words:
        found = _within(program, _PROVING_WORK * usual, options) or _settled(program, options.get("start"))
        if found is not None:
            return found
    if (found := _within(program, _SOLVING_WORK * usual, options)) is None:
        raise OutOfWork(
            f"The solver found no optimum in {_SOLVING_WORK} times the work of an ordinary job on this book. Give "
            f"{flag('time-limit')} to wait that long for one, or use fewer scenarios ({flag('samples')})."
        )
    return found


def _within(program: MandateProgram, allowed: float, options: dict[str, Any]) -> Solution | None:
    allowed = allowed if np.isinf(current_deadline().end) else np.inf
    with within_work(allowed) as work:
        try:
            return program.solve(**options)
        except OutOfWork as error:
            if work.spent < allowed:
                raise
            log_fallback("No optimum is proved", error)
            return None


def _settled(program: MandateProgram, start: Floats | None) -> Solution | None:
    """The estimate, moved onto the linear limits exactly; None if it then breaks one on risk.

    It has no bound, and its prices mean nothing.
    """
    stated = program.stated
    book = stated.trading.portfolio

    def between(lower: Floats, upper: Floats) -> StatedRules:
        rules = multiples_rules("estimate", "", book.ids, np.ones(len(book), bool), lower, upper)
        return StatedRules([*stated.given, *rules], stated.trading)

    if (x := program.estimate(start, None)) is None:
        return None
    # An estimate is one step of a ratio's iteration, which converges in about five.
    for _ in range(4 if program.goal.is_iterative else 0):
        if (nearer := program.estimate(x, None)) is None:
            break
        x = nearer
    is_free = ~np.isclose(x, [stated.lower, stated.upper, book.today]).any(axis=0)
    # The estimate meets the rows roughly, so each free holding gets the least room that mends them.
    for room in np.geomspace(ROUGHLY**3, ROUGHLY, 7):
        near = between(x - room * is_free, x + room * is_free).linear()
        if (moved := trial(near.solve, near.aimless())) is not None:
            fixed = replace(program, stated=between(moved.x, moved.x))
            found = trial(fixed.solve, start=moved.x, explain=False)
            bound = -np.inf if program.goal.is_minimum else np.inf
            return found and replace(found, bound=bound, gap=np.inf, stopped_early=True)
    return None
