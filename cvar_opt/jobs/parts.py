"""Solving on a part of the scenarios, as pilots, resamples and held-out folds do. A part may have no optimum."""

from collections.abc import Callable
from typing import TypeVar

from cvar_opt.common.arrays import Flags
from cvar_opt.common.log import log_fallback
from cvar_opt.errors import InfeasibleError, InputError, SolverError, UnboundedError
from cvar_opt.scenarios.scenario_set import ScenarioSet

Solved = TypeVar("Solved")
# The most points of a frontier, or resamples, that a user may ask for. More is surely a slip.
MOST_SOLVES = 1000


def part_of(scenarios: ScenarioSet, kept: Flags) -> ScenarioSet:
    """The scenarios flagged `kept`, standing in for all of them. `InputError` if none of any weight is."""
    return scenarios.reweighted(scenarios.likelihood_ratios * kept / (kept.mean() or 1.0))


def if_solvable(solve: Callable[[], Solved], instead: str, *also: type[Exception]) -> Solved | None:
    """What `solve` gives, or None where it finds no optimum or raises one of `also`. The log then says `instead`."""
    expected: tuple[type[Exception], ...] = (InfeasibleError, UnboundedError, InputError, SolverError, *also)
    try:
        return solve()
    except expected as error:
        log_fallback(instead, error)
        return None
