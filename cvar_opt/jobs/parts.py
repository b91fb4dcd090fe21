"""Solving on a part of the scenarios, as resamples and held-out folds do."""

from cvar_opt.common.arrays import Flags
from cvar_opt.errors import InfeasibleError, InputError, SolverError, UnboundedError
from cvar_opt.scenarios.scenario_set import ScenarioSet

# The ways in which a part can fail to give an optimum where the whole gave one.
NO_OPTIMUM = (InfeasibleError, UnboundedError, InputError, SolverError)


def part_of(scenarios: ScenarioSet, kept: Flags) -> ScenarioSet:
    """The scenarios flagged `kept`, standing in for all of them. `InputError` if none of any weight is."""
    return scenarios.reweighted(scenarios.likelihood_ratios * kept / (kept.mean() or 1.0))
