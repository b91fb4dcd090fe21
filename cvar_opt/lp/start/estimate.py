"""Nearly optimal holdings, for pilots and first corrections, which need no proof and no prices."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.compute.threads import use_threads
from cvar_opt.lp.core.answer import user_holdings
from cvar_opt.lp.core.program import scaled
from cvar_opt.lp.core.statement import checked
from cvar_opt.lp.core.units import better_units
from cvar_opt.lp.problem import Problem
from cvar_opt.lp.start.matching import matching_point
from cvar_opt.lp.start.smoothed_newton import smoothed_newton

# With no more positions than this, the exact optimum costs no more.
_FEW_POSITIONS = 50


def estimate_optimum(problem: Problem, *, start: Floats | None = None) -> Floats | None:
    """Holdings (positions,) near the optimum of the smoothed CVaR: good enough to aim at, but not to measure errors by.

    They meet the bounds, and the other limits roughly. None means that only `solve` can tell: the problem
    is small, has rules on trades, or may be infeasible or unbounded. `start` is as for `solve`.
    """
    statement = checked(problem)
    if statement.positions.count <= _FEW_POSITIONS or statement.rules is not None:
        return None
    with use_threads(None), np.errstate(all="ignore"):
        program = scaled(statement)
        if program.is_contradictory or not program.terms:
            return None
        if (match := matching_point(program, None)) is not None:
            columns = match.columns
        elif (near := smoothed_newton(program, None if start is None else statement.variables(start))) is not None:
            columns = near.iterate.columns
        else:
            return None
        x = user_holdings(program, columns)
        # Holdings far from the program's units are either on their way to infinity or beyond its tolerances.
        is_in_units = better_units(statement, program.units, x, program.losses(columns)) is None
        return x[statement.is_holding] if is_in_units else None
