"""From a source and a mandate to holdings that pass the recheck."""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import SolverError
from cvar_opt.jobs.sources.base import Drawn, Seed, Source
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate

_DUST = 1e-10


class Answer(NamedTuple):
    """The optimal multiples `x`, the scenarios that chose them, and the optimum `without_rules` on trades."""

    samples: Drawn
    solution: Solution
    x: Floats
    without_rules: Floats


def find_optimum(
    source: Source, bound: BoundMandate, samples: int | None, seed: Seed, time_limit: float | None = None
) -> Answer:
    """Draw or take the scenarios, solve, and check the holdings against the mandate apart from the solver."""
    drawn, (start,) = source.for_optimizer([bound], samples, seed)
    solution = bound.solve(drawn, start=start, least_turnover=True, time_limit=time_limit)
    x = solution.x.copy()
    for exact in (np.zeros(len(x)), source.portfolio.today):
        x = np.where(np.abs(x - exact) < _DUST, exact, x)
    if broken := bound.check(x, drawn):
        raise SolverError(f"The solver's answer fails the recheck, so none is given. {broken[0].sentence}")
    return Answer(drawn, solution, x, x if solution.without_rules is None else solution.without_rules.x)
