"""Solving a tilted program where the optima form a wide face, as when active risk is next to nothing.

Few scenarios prove such an optimum, and a great many bound the face, so HiGHS would find risk hidden at corner after
corner. The interior point stays clear of the corners (benchmark: nearly matched).
"""

from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.lp.core.answer import PROMISED_GAP, Point, user_holdings
from cvar_opt.lp.core.program import Program
from cvar_opt.lp.exact.tie_break import least_turnover, point_of
from cvar_opt.lp.start.interior_rounds import Round, growing_rounds
from cvar_opt.lp.start.pricing import free_positions, movable_positions
from cvar_opt.lp.start.smoothed_newton import WarmStart

# A face is wide from so many dimensions on.
_WIDE = 100
# What the interior point leaves of a trade or a holding that a tilt takes to zero, in typical holdings.
_DUST = 1e-4


@np.errstate(all="ignore")
def optimum_inside(program: Program, found: Round, near: WarmStart, weights: Floats | None) -> Point | None:
    """The optimum that trades least by `weights`, or with none the interior point's own. None if that fails."""
    interior = found.interior
    iterate = interior.iterate()
    if weights is None or not weights.any():
        points = (program.columns(program.holdings(each.columns)) for each in (interior.snapped(), iterate))
        return next((Point.at(program, columns) for columns in points if program.admits(columns)), None)
    if not found.partitions:
        iterate = near.iterate._replace(columns=iterate.columns)
    start = near._replace(iterate=iterate, losses=found.losses, working=movable_positions(program), is_converged=False)
    least = interior.objective
    x = least_turnover(
        program, weights, lambda tilted: _without_dust(program, tilted, start, least), least, PROMISED_GAP
    )
    return None if x is None else point_of(program, x)


def is_on_wide_face(found: Round) -> bool:
    """Whether far more variables are off their bounds than a vertex has."""
    interior = found.interior
    sub = interior.sub
    is_free = np.abs(interior.tightness) < 1
    dimensions = is_free.sum() - len(interior.duals)
    for k, band in enumerate(sub.bands):
        if interior.is_slack(k):
            dimensions -= is_free[sub.excesses][band.groups].sum() + is_free[sub.slacks][band.groups].sum()
            dimensions += len(band.masses)
    return bool(min(dimensions, free_positions(sub.program, interior.snapped().columns).sum()) >= _WIDE)


def _without_dust(program: Program, tilted: Program, start: WarmStart, least: float) -> Floats | None:
    """The tilted optimum if it attains the `least` objective, solved again with its dust fixed at zero.

    Under so slight a tilt the interior point stops short of the bounds, which would leave orders too small to deal.
    """
    best = None
    columns = start.iterate.columns
    if len(tilted.split) > len(program.split):
        start = start._replace(iterate=start.iterate._replace(columns=tilted.columns(program.holdings(columns))))
    while start.working.any() and (found := growing_rounds(tilted, start)) is not None:
        iterate = found.interior.iterate()
        point = Point.at(program, program.columns(tilted.holdings(iterate.columns)))
        if not program.admits(point.columns) or point.error(least) > PROMISED_GAP:
            break
        best = user_holdings(program, point.columns)
        is_low = iterate.columns < tilted.lower + _DUST
        is_high = iterate.columns > tilted.upper - _DUST
        columns = np.select([is_low, is_high], [tilted.lower, tilted.upper], iterate.columns)
        if np.allclose(columns, iterate.columns, rtol=0, atol=1e-15):
            break
        lower = np.where(is_low | is_high, columns, tilted.lower)
        tilted = replace(tilted, lower=lower, upper=np.where(is_low | is_high, columns, tilted.upper))
        iterate = iterate._replace(columns=columns)
        start = start._replace(iterate=iterate, losses=tilted.losses(columns), working=movable_positions(tilted))
    return best
