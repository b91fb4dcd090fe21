"""From scenarios and a mandate to holdings that pass the recheck."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log, log_fallback, stage
from cvar_opt.common.work import OutOfWork, current_work, within_work
from cvar_opt.errors import InfeasibleError, LimitError, SolverError, UnboundedError
from cvar_opt.jobs.optimum.correction import Corrected, Expansion, NotCorrected
from cvar_opt.jobs.optimum.trust_region import approach, zoom_for
from cvar_opt.jobs.sources.base import Drawn, ForOptimizer
from cvar_opt.jobs.sources.reach import MOST_TIGHTENINGS
from cvar_opt.lp.core.answer import PROMISED_GAP
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.sampling.conditional.gradient import Quadrature
from cvar_opt.scenarios.scenario_set import ScenarioSet

OUT_OF_TIME = "the time limit came first"
OUT_OF_WORK = "it would take several times as long as an ordinary job"
# What the correction may spend, in units of `BoundMandate.usual_work` (benchmark `mandates`).
CORRECTING_WORK = 3
# The correction and a search for trades can use any amount of time, so they leave some for validation.
_SHARE_OF_TIME = 2 / 3
# The last step must end on its program's optimum, so it cannot be cut to the radius. It may be so many radii long.
_LONGEST_LAST_STEP = 3


class CheckedOptimum(NamedTuple):
    """The optimal multiples `x`, and the optimum `without_rules` on trades.

    Attributes:
        samples: the scenarios that chose them.
        solution, program: the last LP's optimum, and what it was solved on.
        expansion: the precise gradients that corrected that LP. Without them, `not_corrected_because` says why.
        zoom: that of the LP which gave `without_rules`.
        work: what it took to find, with any earlier answers that did not bear out.
    """

    samples: Drawn
    solution: Solution
    x: Floats
    without_rules: Floats
    program: Corrected
    expansion: Expansion | None = None
    not_corrected_because: str | None = None
    zoom: float = 1.0
    work: float = 0.0

    @property
    def scenarios(self) -> ScenarioSet:
        """Those of the base model."""
        return self.samples[None]


def find_optimum(
    given: ForOptimizer,
    bound: BoundMandate,
    *,
    explain: bool = True,
    least_turnover: bool = True,
    may_settle: bool = False,
    stop_at_list: bool = False,
) -> CheckedOptimum:
    """Solve on the `given` scenarios, and check the holdings against the mandate apart from the solver.

    The options are as for `BoundMandate.solve`.
    """
    drawn, start, quadratures, because, _ = given
    deadline = current_deadline()
    early = deadline.early(_SHARE_OF_TIME)
    options = {"explain": explain, "least_turnover": least_turnover, "may_settle": may_settle}
    if bound.has_trade_rules:
        options["stop_at_list"] = stop_at_list

    @cache
    def plain() -> CheckedOptimum:
        with stage("Solving"), (early if bound.has_trade_rules else deadline).enclosing():
            answer = _solved(bound, drawn, Corrected(drawn), start=start, **options)
        if broken := bound.check(answer.x, drawn):
            raise SolverError(f"The solver's answer fails the recheck, so none is given. {broken[0].sentence}")
        return answer

    if because is None and _seems_slack(bound, drawn, start) and not any(t.multiplier for t in plain().solution.terms):
        because = "no limit on risk binds"
    if because is None:
        # Under a time limit the plain answer comes first, so that there is one to deliver if the correction is cut.
        if start is None or np.isfinite(deadline.remaining):
            first = plain().without_rules
            start = first if start is None else start
        try:
            allowed = CORRECTING_WORK * bound.usual_work(drawn)
            with stage("Correcting and solving"), early.enclosing(), within_work(allowed):
                return _corrected(bound, drawn, quadratures, start, least_turnover)
        except NotCorrected as error:
            because = str(error)
        except OutOfWork as error:
            log.debug("The correction is given up: %s", error)
            because = OUT_OF_WORK
        except LimitError:
            if early.remaining:
                raise
            because = OUT_OF_TIME
        except (InfeasibleError, UnboundedError, SolverError) as error:
            # If the mandate is at fault, the plain program finds that too, and explains it.
            log.debug("A corrected program failed: %s", error)
            because = "a corrected program had no optimum"
    log_fallback("The optimum is not corrected", because)
    return plain()._replace(not_corrected_because=because)


def _seems_slack(bound: BoundMandate, drawn: Drawn, start: Floats | None) -> bool:
    """Whether risk is only limited, and the pilots' optimum is within those limits. A plain solve then tells."""
    if start is None or bound.has_trade_rules:
        return False
    return all(
        term.max is not None and term.risk(start, drawn) < term.limit(bound.pro_rata, drawn) for term in bound.terms
    )


def _solved(bound: BoundMandate, drawn: Drawn, program: Corrected, **options: Any) -> CheckedOptimum:
    solution = program.solve(bound, **options)
    x = _without_dust(bound, solution.x, program)
    free = x if solution.without_rules is None else solution.without_rules.x
    return CheckedOptimum(drawn, solution, x, free, program)


def _without_dust(bound: BoundMandate, x: Floats, program: Corrected) -> Floats:
    """With no trade or holding that is below the solver's own precision, unless a limit needs it."""
    clean = x
    for exact in (np.zeros(len(x)), bound.portfolio.today):
        clean = np.where(np.abs(clean - exact) < PROMISED_GAP, exact, clean)
    if np.array_equal(clean, x) or bound.check(clean, program.samples, corrections=program.corrections):
        return x
    return clean


def _corrected(
    bound: BoundMandate, drawn: Drawn, quadratures: Mapping[str | None, Quadrature], start: Floats, least_turnover: bool
) -> CheckedOptimum:
    """Approach the true optimum, and solve the last step exactly. `NotCorrected` if that does not suit the book."""
    pinned = bound.pinned(drawn)
    expansion, radius = approach(pinned, drawn, quadratures, start)
    last_step = partial(_within_limits, drawn=drawn, expansion=expansion, least_turnover=least_turnover)
    # A limit on a count forces a step far longer than a zoomed sample describes, and so can large lots.
    has_count = bound.mandate.trading.max_trades is not None or bound.mandate.positions.max_holdings is not None
    near = last_step(pinned.without_trade_rules() if has_count else pinned, zoom_for(radius))
    if expansion.distance(near.without_rules, drawn) > _LONGEST_LAST_STEP * radius:
        raise NotCorrected("its steps did not settle, as happens with too few scenarios")
    forced = np.inf if has_count else expansion.distance(near.x, drawn)
    if forced <= _LONGEST_LAST_STEP * radius:
        return near
    return last_step(pinned, zoom_for(forced))._replace(without_rules=near.without_rules, zoom=near.zoom)


def _within_limits(
    bound: BoundMandate, zoom: float, *, drawn: Drawn, expansion: Expansion, least_turnover: bool
) -> CheckedOptimum:
    """The corrected optimum, its limits on risk tightened until it passes the recheck on the plain sample."""
    start = expansion.x
    for _ in range(MOST_TIGHTENINGS):
        answer = _solved(bound, drawn, expansion.program(drawn, zoom), start=start, least_turnover=least_turnover)
        if answer.solution.timed_out:
            current_work().check()
            raise NotCorrected(OUT_OF_TIME)
        if not bound.check(answer.x, drawn):
            return answer._replace(expansion=expansion, zoom=zoom)
        expansion = expansion.tightened(answer.x, drawn)
        start = answer.x
    raise NotCorrected("the corrected holdings broke a limit on the scenarios themselves")
