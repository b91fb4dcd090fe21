"""From a source and a mandate to holdings that pass the recheck."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import listening, task
from cvar_opt.errors import InfeasibleError, LimitError, SolverError, UnboundedError
from cvar_opt.jobs.optimum.correction import Corrected, Expansion, expand, near_optimum
from cvar_opt.jobs.sources.base import Drawn, Seed, Source
from cvar_opt.lp.core.answer import PROMISED_GAP
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.sampling.conditional.gradient import Quadrature

# The shares of the gradient's draws for the first step and for those before the last, which takes them all.
_FIRST_EFFORT = 1 / 8
_LATER_EFFORT = 1 / 4
# A zoomed step must stay well inside the tail. So the zoom is this over the distance of the step before it.
# In a small sample that distance is mostly the vertices' spacing, which only zooming cures, so each step has a least.
_ZOOMED_DISTANCE = 0.5
_LEAST_ZOOMS = (1.5, 3.0, 6.0, 10.0)
_MOST_ZOOM = 12.0
# The last step follows one of this distance. It must itself be no longer, or else at most this share of the first.
_NEAR = 0.05
_SETTLED = 0.5
_LONGEST_ZOOMED_STEP = 1.5
# Steps halve as a rule. One above this share of the last is taken only half way.
_SWINGING = 0.65
_USUAL_STEPS = 3
_MOST_TIGHTENINGS = 3


class Answer(NamedTuple):
    """The optimal multiples `x`, and the optimum `without_rules` on trades.

    Attributes:
        samples: the scenarios that chose them.
        solution, program: the last LP's optimum, and what it was solved on.
        expansion: the precise gradients that corrected that LP, if any did.
        zoom: that of the LP which gave `without_rules`.
    """

    samples: Drawn
    solution: Solution
    x: Floats
    without_rules: Floats
    program: Corrected
    expansion: Expansion | None
    zoom: float = 1.0


def find_optimum(source: Source, bound: BoundMandate, samples: int | None, seed: Seed, **options: Any) -> Answer:
    """Draw or take the scenarios, solve, and check the holdings against the mandate apart from the solver.

    `options` are those of `BoundMandate.solve`.
    """
    drawn, (start,), quadratures = source.for_optimizer([bound], samples, seed)
    options = {"least_turnover": True} | options
    if quadratures and start is not None:
        # Whatever goes wrong is the plain LP's to find and to explain.
        # Under trade rules that goes for the time limit too, since today's book may still be a list.
        passed_on: tuple[type[Exception], ...] = (InfeasibleError, UnboundedError, SolverError)
        if bound.has_trade_rules:
            passed_on += (LimitError,)
        with suppress(*passed_on):
            if (answer := _corrected(bound, drawn, quadratures, start, options)) is not None:
                return answer
    answer = _solved(bound, drawn, Corrected(drawn), None, start=start, **options)
    if broken := bound.check(answer.x, drawn):
        raise SolverError(f"The solver's answer fails the recheck, so none is given. {broken[0].sentence}")
    return answer


def _solved(
    bound: BoundMandate, drawn: Drawn, program: Corrected, expansion: Expansion | None, **options: Any
) -> Answer:
    solution = bound.solve(program.samples, corrections=program.corrections, **options)
    x = _without_dust(bound, solution.x, program)
    free = x if solution.without_rules is None else solution.without_rules.x
    return Answer(drawn, solution, x, free, program, expansion)


def _without_dust(bound: BoundMandate, x: Floats, program: Corrected) -> Floats:
    """With no trade or holding that is below the solver's own precision, unless a limit needs it."""
    clean = x
    for exact in (np.zeros(len(x)), bound.portfolio.today):
        clean = np.where(np.abs(clean - exact) < PROMISED_GAP, exact, clean)
    if np.array_equal(clean, x) or bound.check(clean, program.samples, corrections=program.corrections):
        return x
    return clean


def _corrected(
    bound: BoundMandate, drawn: Drawn, quadratures: Mapping[str | None, Quadrature], x: Floats, options: dict[str, Any]
) -> Answer | None:
    """None where the correction does not suit the book, or does not settle."""
    pinned = bound.pinned(drawn)
    distances = [np.inf]
    with task("Correcting the optimum", _USUAL_STEPS) as advance, listening(None):
        while True:
            is_last = distances[-1] <= _NEAR or len(distances) == len(_LEAST_ZOOMS)
            zoom = _zoom(distances)
            effort = 1.0 if is_last else _LATER_EFFORT if distances[1:] else _FIRST_EFFORT
            if (expansion := expand(pinned, drawn, quadratures, x, effort)) is None:
                return None
            advance(len(distances) <= _USUAL_STEPS)
            if is_last:
                break
            x = near_optimum(pinned.without_trade_rules(), expansion.program(drawn, zoom), x)
            distances.append(expansion.distance(x, drawn))
            if distances[-1] > max(_NEAR, distances[1]):
                return None
            # Where the sample shows too little of a name's curvature, whole steps swing to and fro across its optimum.
            if distances[-1] > _SWINGING * distances[-2]:
                x = (x + expansion.x) / 2
    # A limit on a count forces a step far longer than a zoomed sample describes, and so can large lots.
    has_count = bound.mandate.trading.max_trades is not None or bound.mandate.positions.max_holdings is not None
    solved = partial(_within_limits, bound, drawn, expansion, options)
    near = solved(pinned.without_trade_rules() if has_count else pinned, zoom)
    if near is None or expansion.distance(near.without_rules, drawn) > max(_NEAR, _SETTLED * distances[1]):
        return None
    forced = expansion.distance(near.x, drawn) if bound.has_trade_rules else 0.0
    if has_count or forced * zoom > _LONGEST_ZOOMED_STEP:
        listed = solved(pinned, 1.0 if has_count else max(_ZOOMED_DISTANCE / forced, 1.0))
        return listed and listed._replace(without_rules=near.without_rules, zoom=zoom)
    return near


def _zoom(distances: list[float]) -> float:
    return float(np.clip(_ZOOMED_DISTANCE / max(distances[-1], 1e-9), _LEAST_ZOOMS[len(distances) - 1], _MOST_ZOOM))


def _within_limits(
    bound: BoundMandate, drawn: Drawn, expansion: Expansion, options: dict[str, Any], pinned: BoundMandate, zoom: float
) -> Answer | None:
    """The optimum of `pinned`, its limits on risk tightened until it passes the recheck on the plain sample."""
    start = expansion.x
    checked = bound if pinned.has_trade_rules else bound.without_trade_rules()
    for _ in range(_MOST_TIGHTENINGS):
        program = expansion.program(drawn, zoom)
        answer = _solved(pinned, drawn, program, expansion, start=start, explain=False, **options)
        if not checked.check(answer.x, drawn):
            return answer._replace(zoom=zoom)
        expansion = expansion.tightened(answer.x, drawn)
        start = answer.x
    return None
