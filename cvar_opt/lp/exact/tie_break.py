"""Ties between optima, which are all broken in one way: by solving again under a slight cost of turnover, a tilt.

A tilted optimum that still attains the untilted bound is the optimum that trades least, whatever the size of the tilt.
So the tilt shrinks until that bound proves the answer. The caller says by which method a tilted program is solved.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.log import log_fallback
from cvar_opt.common.work import OutOfWork, within_share
from cvar_opt.lp.core.answer import AIMED_GAP, PROMISED_GAP, Answer, Point, trial
from cvar_opt.lp.core.program import Program

# What trading the whole book costs, as a share of a typical objective. A larger tilt tells smaller positions apart.
_TILTS = (1e-4, 1e-6, 1e-8)
# The work for all of them, in `usual_work` (benchmark `mandates`).
_TILTING_WORK = 2.0

Solve = Callable[[Program], Floats | None]
"""Gives a program's optimal x in the user's units, or None if it fails."""


def least_turnover(program: Program, weights: Floats, solve: Solve, bound: float, gap: float) -> Floats | None:
    """The x of least weights @ |x − today| among those within this `gap` of the `bound`. None if none is found."""
    shares = weights / weights.sum()
    even = (weights > 0) / np.count_nonzero(weights)
    try:
        with within_share(_TILTING_WORK * program.usual_work):
            for size in _TILTS:
                # Where the turnover ties too, the second order prefers large positions, which takes fewer orders.
                x = trial(solve, _tilted(program, size * shares + size**2 * even))
                if x is not None and point_of(program, x).error(bound) <= gap:
                    return x
    except OutOfWork as error:
        log_fallback("Another optimum may trade less", error)
    return None


def with_ties_broken(program: Program, answer: Answer, weights: Floats | None, solve: Solve) -> Answer:
    """The `answer` with the holdings that trade least. One that is short of its optimum has no ties."""
    error = answer.point.error(answer.bound)
    if weights is None or not weights.any() or error > PROMISED_GAP:
        return answer
    x = least_turnover(program, weights, solve, answer.bound, min(error + AIMED_GAP, PROMISED_GAP))
    return answer if x is None else replace(answer, x=x, point=point_of(program, x))


def point_of(program: Program, x: Floats) -> Point:
    """Of x in the user's units."""
    return Point.at(program, program.columns(x / program.units.holding))


def newly_split(program: Program, weights: Floats) -> Integers:
    """The positions that a tilt gives a column for sales. Those columns follow the program's own."""
    return np.setdiff1d(np.flatnonzero(weights), program.split)


def _tilted(program: Program, costs: Floats) -> Program:
    """The program with costs @ |x − today| added to its objective, in its own units."""
    count = program.positions
    statement = program.statement
    added = newly_split(program, costs)
    split = np.append(program.split, added)
    low = program.holdings(np.append(program.lower[:count], program.upper[count:]))
    high = program.holdings(np.append(program.upper[:count], program.lower[count:]))
    in_money = costs * abs(program.objective_unit) / program.units.holding
    return replace(
        program,
        statement=replace(statement, costs=statement.costs + in_money),
        split=split,
        cost=np.append(program.cost, -program.cost[added]) + np.append(costs, costs[split]),
        offset=program.offset - float(costs @ program.today),
        matrix=sparse.hstack([program.matrix, -program.matrix[:, added]], format="csr"),
    ).within(low, high)
