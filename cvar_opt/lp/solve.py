"""Solving a `Problem`."""

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from cvar_opt.lp.answer import NoHoldings, NoOptimum, solution
from cvar_opt.lp.highs import Deadline
from cvar_opt.lp.partition import Partition
from cvar_opt.lp.problem import ConflictError, Problem, RayError, Solution
from cvar_opt.lp.program import scaled
from cvar_opt.lp.relaxation import every_scenario
from cvar_opt.lp.statement import checked, sizes, vector
from cvar_opt.lp.working_set import WorkingSet
from cvar_opt.threads import use_threads


def solve(
    problem: Problem,
    *,
    method: Literal["working-set", "whole", "cvxpy"] = "working-set",
    start: ArrayLike | None = None,
    time_limit: float | None = None,
    least_turnover: ArrayLike | None = None,
) -> Solution:
    """The optimal holdings."""
    statement = checked(problem)
    if statement.rules is not None:
        raise NotImplementedError("TradeRules")
    count = len(statement.today)
    weights = None if least_turnover is None else sizes("least_turnover", least_turnover, count)
    with use_threads(None):
        program = scaled(statement)
        if method == "working-set":
            x = np.ones(count) if start is None else vector("start", start, count) / program.units.holding
            losses = program.losses(program.columns(x))
            working = WorkingSet(
                program, [Partition.around(program, term.weights, losses, 4 * count + 200) for term in program.terms]
            )
        else:
            working = WorkingSet(program, every_scenario(program))
        try:
            return solution(program, working.solve(Deadline(time_limit), weights))
        except NoHoldings:
            raise ConflictError("No holdings meet all the limits.") from None
        except NoOptimum as error:
            raise RayError("The objective improves without end.", error.ray) from None


def solve_path(problems: Iterable[Problem]) -> Iterator[Solution]:
    """The solution of each problem, started from the one before."""
    start = None
    for problem in problems:
        found = solve(problem, start=start)
        start = found.x
        yield found
