"""The steps of the correction: a trust region (Nocedal and Wright, Numerical Optimization, chapter 4).

The model is the zoomed program of correction.py, which holds within a radius that falls as the zoom rises. A step is
cut to that radius, and kept if the precise objective fell. The next radius is the step's length times its actual over
its predicted gain. Lengths are those of `Expansion.distance`. Benchmark `stable_weights` needs each number here.
"""

import math
from collections.abc import Mapping

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import log
from cvar_opt.common.progress import listening, task
from cvar_opt.jobs.optimum.correction import Expansion, expand
from cvar_opt.jobs.sources.base import Drawn
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.sampling.conditional.gradient import Quadrature

# The radius with no zoom. A longer step leaves the tail, and the curvature that is measured there no longer holds.
_WIDEST = 0.6
# Steps as short as this are down to the gradient's own noise, so they end the search.
_NARROWEST = 0.05
# However badly a step was predicted, the next radius is at least this share of it: the textbook's value.
_LEAST_SHRINK = 1 / 4
# Each step is under half of the one before, so this many lead from the first radius to the narrowest.
_MOST_STEPS = math.ceil(math.log2(_WIDEST / 2 / _NARROWEST))
# The share of the gradient's draws that is enough to steer by. The long first step needs half of that.
_ROUGH_EFFORT = 1 / 4


def zoom_for(radius: float) -> float:
    """The most zoom at which the program still describes steps of this length."""
    return _WIDEST / min(radius, _WIDEST)


def approach(
    bound: BoundMandate, drawn: Drawn, quadratures: Mapping[str | None, Quadrature], start: Floats
) -> tuple[Expansion, float]:
    """The most precise gradients at holdings near the true optimum, and the radius for a last step from there."""

    def expand_at(x: Floats, effort: float) -> Expansion:
        current_deadline().check()
        return expand(bound, drawn, quadratures, x, effort)

    free = bound.without_trade_rules()
    # An estimate of a step's end is quicker than a solve, and lies on no vertex. But only a solve prices the limits.
    limits = sum(term.max is not None for term in bound.terms)
    prices = np.zeros(0)
    radius = _WIDEST / 2
    with task("Correcting the optimum", _MOST_STEPS) as advance, listening(None):
        here = expand_at(start, _ROUGH_EFFORT / 2)
        # Under market values the gradient has less noise, so shorter steps count, and the last gains from more zoom.
        short = _NARROWEST / 2 if here.is_of_market else _NARROWEST
        for number in range(1, _MOST_STEPS + 1):
            program = here.program(drawn, zoom_for(radius))
            x = None
            if len(prices) == limits:
                x = free.estimate(program.samples, start=here.x, corrections=program.corrections)
            if x is None:
                solution = program.solve(free, start=here.x)
                x = solution.x
                prices = np.array([term.multiplier for term in solution.terms[len(solution.terms) - limits :]])
            length = here.distance(x, drawn)
            is_last = number == _MOST_STEPS or length <= short
            if length > radius:
                x = here.x + (x - here.x) * radius / length
                length = radius
            there = expand_at(x, 1.0 if is_last else _ROUGH_EFFORT)
            predicted = _gain(here, x, program.risks(bound, x), prices)
            actual = _gain(here, x, here.risks_at(there), prices)
            log.debug("A step of %.3f within %.3f gained %.3g of a predicted %.3g", length, radius, actual, predicted)
            shrink = np.clip(actual / predicted, _LEAST_SHRINK, 1) if predicted > 0 else _LEAST_SHRINK
            radius = max(length * float(shrink), _NARROWEST)
            advance(1)
            if is_last:
                # Its end has the gradient of all the draws. If it went too far, the step from there comes back.
                break
            if actual > 0:
                here = there
    return there, short if length <= short else radius


def _gain(here: Expansion, x: Floats, risks: Floats, prices: Floats) -> float:
    """The fall in the Lagrangian from `here` to x, where the terms have these `risks`: the limited ones at `prices`."""
    aims = len(risks) - len(prices)

    def lagrangian(x: Floats, risks: Floats) -> float:
        return here.bound.demerit(x, list(risks[:aims])) + float(prices @ risks[aims:])

    return lagrangian(here.x, here.cvars) - lagrangian(x, risks)
