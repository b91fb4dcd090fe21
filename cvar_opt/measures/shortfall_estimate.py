"""Shortfall risk on weighted scenarios, with its standard error."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import stderr_of_sum
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet

# The share of the mean penalty that the scenarios missing from a tail-only set may hold at most.
_NEGLIGIBLE = 1e-6


class ShortfallEstimate(NamedTuple):
    """The measure and its standard error in money, and how many equally weighted scenarios it rests on."""

    value: float
    stderr: float
    effective_scenarios: float


def estimate_shortfall(scenarios: ScenarioSet, losses: Floats, measure: Shortfall) -> ShortfallEstimate:
    """`measure` from the book's `losses` in each scenario.

    The error is that of the mean penalty at the root, taken between batches, over the mean slope there.
    """
    value = measure.risk(losses, scenarios.probabilities)
    if not scenarios.is_complete and measure.log_penalty(losses.min() - value) > np.log(_NEGLIGIBLE * measure.level):
        raise InputError(
            f"The scenarios are only the tail, from a loss of {losses.min():,.6g} up, and this shortfall risk "
            f"({measure}) depends on milder ones too. Export every scenario."
        )
    shares = penalty_shares(scenarios, losses, measure, value)
    log_slope = special.logsumexp(_logs(scenarios) + measure.log_slope(_excess(scenarios, losses, value)))
    stderr = stderr_of_sum(scenarios, shares) * np.exp(np.log(measure.level) - log_slope)
    return ShortfallEstimate(value, float(stderr), float(1 / np.sum(shares**2)))


def penalty_shares(scenarios: ScenarioSet, losses: Floats, measure: Shortfall, value: float) -> Floats:
    """Each scenario's share of the mean penalty on losses beyond `value`, shape (scenarios,). They sum to one."""
    return special.softmax(_logs(scenarios) + measure.log_penalty(_excess(scenarios, losses, value)))


def _logs(scenarios: ScenarioSet) -> Floats:
    return special.xlogy(1, scenarios.probabilities)


def _excess(scenarios: ScenarioSet, losses: Floats, value: float) -> Floats:
    # A root within rounding of the largest loss must leave that loss some excess.
    is_largest = value == losses[scenarios.probabilities > 0].max()
    return losses - (np.nextafter(value, -np.inf) if is_largest else value)
