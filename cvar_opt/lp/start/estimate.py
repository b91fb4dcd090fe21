"""Nearly optimal holdings without HiGHS, for pilots and resamples, which need no proof and no prices."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.threads import use_threads
from cvar_opt.lp.core.answer import user_holdings
from cvar_opt.lp.core.highs import Deadline
from cvar_opt.lp.core.program import Program, scaled
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.core.units import better_units
from cvar_opt.lp.exact.working_set import WorkingSet
from cvar_opt.lp.problem import Problem
from cvar_opt.lp.start.approach import approach, breached_rows
from cvar_opt.lp.start.matching import matching_point
from cvar_opt.lp.start.sharpen import is_dear, sharpened

# With no more positions than this, the exact optimum costs no more.
_FEW_POSITIONS = 50
# The share of the objective that may be left. Where CVaR is rough, so is the sample, and its own error is larger.
_SMOOTH_TOLERANCE, _ROUGH_TOLERANCE = 1e-5, 2e-3


def estimate_optimum(problem: Problem, *, start: Floats | None = None) -> Floats | None:
    """Holdings (positions,) that are, as a rule, much nearer to the optimum than another sample's optimum would be.

    They meet the bounds, and the other limits to about a thousandth. None means that only `solve` can tell: the problem
    is small, has rules on trades, or may be infeasible or unbounded. `start` is as for `solve`.

    Where very many positions are free and the losses are dense, as for market values against a benchmark, the holdings
    are only those that the smooth steps reached: good enough to aim a sampler at, but not to measure errors by.
    """
    statement = checked(problem)
    count = statement.positions.count
    if count <= _FEW_POSITIONS or statement.rules is not None:
        return None
    with use_threads(None), np.errstate(all="ignore"):
        program = scaled(statement)
        columns = _columns(program, None if start is None else statement.completed(start))
        if columns is None:
            return None
        x = user_holdings(program, columns)
        # Holdings far from the program's units are either on their way to infinity or beyond its tolerances.
        return x[:count] if better_units(statement, program.units, x, program.losses(columns)) is None else None


def _columns(program: Program, start: Floats | None) -> Floats | None:
    if program.is_contradictory or not program.terms:
        return None
    if (matching := matching_point(program, None, lambda linear: WorkingSet(linear, []).solve(Deadline()))) is not None:
        return matching.columns
    if (near := approach(program, start, Deadline())) is None:
        return None
    if (near.is_smooth or is_dear(program, near)) and not breached_rows(program, near.guess.columns).any():
        return near.guess.columns
    found = sharpened(program, near, Deadline(), _SMOOTH_TOLERANCE if near.is_smooth else _ROUGH_TOLERANCE)
    return found.guess.columns if found is not None and found.is_last else None
