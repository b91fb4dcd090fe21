"""Figures from weighted scenarios with their errors.

Scenarios within a batch may depend on each other in any way (nested draws, strata, Sobol points), so every error comes
from the spread between batches, with Student's t. CVaR is linearised at the pooled VaR.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import MATERIAL_SHARE, SMALL_SHARE
from cvar_opt.errors import InputError
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import cvar_influence, tail, tail_weights, tie_width, upper_quantiles
from cvar_opt.scenarios.scenario_set import ScenarioSet

CONFIDENCE = 0.95
# Two figures so many standard errors apart likely differ, clearly differ, and differ beyond chance.
LIKELY_ERRORS = 2
CLEAR_ERRORS = 3
STANDARD_ERRORS = 4
# No figure rests on fewer scenarios than this: it and its error would both be guesses (benchmark `imported`).
FEWEST_TO_TELL = 10
# One scenario can undo an error bar of which it makes this share. tests/sampling/test_error_bars.py has such a sample.
_HEAVY_SHARE_OF_ERROR = 0.6
# The share of the mean penalty that the scenarios missing from a tail-only set may hold at most.
_NEGLIGIBLE = 1e-6


class Estimate(NamedTuple):
    """A simulated value and its standard error."""

    value: float
    stderr: float


class TailEstimate(NamedTuple):
    """VaR and CVaR in money, with 95% intervals, and how many equally likely scenarios the tail is worth."""

    var: float
    var_interval: tuple[float, float]
    cvar: float
    cvar_stderr: float
    cvar_interval: tuple[float, float]
    effective_tail_scenarios: float


class ShortfallEstimate(NamedTuple):
    """The measure and its standard error in money, and how many equally weighted scenarios it rests on."""

    value: float
    stderr: float
    effective_scenarios: float


def batch_sizes(scenarios: ScenarioSet) -> Floats:
    """The draws in each independent batch. Those left out of a tail-only set follow, in batches of the mean size."""
    sizes = np.bincount(scenarios.batch_index).astype(float)
    missing = scenarios.total_scenarios - len(scenarios)
    if not missing:
        return sizes
    extra = max(round(missing / sizes.mean()), 1)
    return np.r_[sizes, np.full(extra, missing / extra)]


def stderr_of_sum(scenarios: ScenarioSet, terms: Floats) -> float:
    """The standard error of Σ terms, shape (scenarios,), each already multiplied by its scenario's probability.

    NaN where there is a single batch.
    """
    sizes = batch_sizes(scenarios)
    if len(sizes) < 2:
        return float("nan")
    sums = np.bincount(scenarios.batch_index, terms, len(sizes))
    deviations = sums - sums.sum() * sizes / sizes.sum()
    return float(np.sqrt(np.sum(deviations**2) * len(sizes) / (len(sizes) - 1)))


def interval_multiple(scenarios: ScenarioSet) -> float:
    """How many standard errors reach to either end of a 95% interval."""
    return float(special.stdtrit(max(len(batch_sizes(scenarios)) - 1, 1), (1 + CONFIDENCE) / 2))


def estimate_mean(scenarios: ScenarioSet, values: Floats) -> Estimate:
    """The expectation of `values`, one for each scenario."""
    terms = scenarios.probabilities * values
    return Estimate(float(terms.sum()), stderr_of_sum(scenarios, terms))


def estimate_deviation(scenarios: ScenarioSet, losses: Floats, squares: Floats) -> Estimate:
    """The standard deviation of a loss, from terms (scenarios,) whose expectations are its mean and its mean square."""
    probabilities = scenarios.probabilities
    mean = probabilities @ losses / probabilities.sum()
    variance = estimate_mean(scenarios, squares - 2 * mean * losses + mean**2)
    if variance.value <= 0:
        return Estimate(0.0, 0.0)
    return Estimate(variance.value**0.5, variance.stderr / (2 * variance.value**0.5))


def estimate_tail_probability(scenarios: ScenarioSet, losses: Floats, threshold: float) -> Estimate:
    """P(L > threshold), strictly, from the book's `losses` in each scenario."""
    return estimate_mean(scenarios, (losses > threshold + tie_width(losses)).astype(float))


def estimate_tail(scenarios: ScenarioSet, losses: Floats, alpha: float) -> TailEstimate:
    """VaR and CVaR at `alpha` from the book's `losses` in each scenario.

    Where the tail is less than one scenario, both are the largest loss, and their errors are NaN.
    """
    probabilities = scenarios.probabilities
    multiple = interval_multiple(scenarios)
    var, cvar = tail(losses, probabilities, alpha)
    shares = tail_weights(losses, probabilities, alpha, var)
    # Rounded, since 1 − α is not exact in binary and a hundred scenarios must count as a hundred.
    effective = round(float(shares.sum() ** 2 / np.sum(shares**2)), 6)
    worst = float(probabilities[shares > 0].min())
    # Enough scenarios with the same largest loss show that it is an atom, and no accident of the sample.
    if worst > (1 - alpha) * (1 + 1e-9) and cvar == var and effective < FEWEST_TO_TELL:
        return TailEstimate(var, (np.nan, np.nan), cvar, np.nan, (np.nan, np.nan), round((1 - alpha) / worst, 6))
    cvar_stderr = stderr_of_sum(scenarios, cvar_influence(losses, probabilities, alpha, var))

    # VaR's interval inverts that of the tail probability (Woodruff 1952), taken on each side of an atom at VaR.
    width = tie_width(losses)
    beyond, reaching = (estimate_mean(scenarios, (losses > var + side) * 1.0).stderr for side in (width, -2 * width))
    masses = 1 - alpha + multiple * np.array([max(reaching, beyond), -beyond])
    low, high = upper_quantiles(losses, probabilities, masses) if np.isfinite(masses).all() else (np.nan, np.nan)
    reach = multiple * cvar_stderr
    return TailEstimate(var, (float(low), float(high)), cvar, cvar_stderr, (cvar - reach, cvar + reach), effective)


def heaviest_scenario(scenarios: ScenarioSet, losses: Floats, found: TailEstimate, alpha: float) -> float:
    """What one scenario adds to the CVaR `found`, in money, where its weight undoes the error bar; otherwise 0.

    An error that comes from a single scenario of outlying weight says nothing of the next such scenario.
    """
    probabilities = scenarios.probabilities
    terms = cvar_influence(losses, probabilities, alpha, found.var)
    row = int(terms.argmax())
    added = float(terms[row])
    is_ruling = added > MATERIAL_SHARE * abs(found.cvar) and added > _HEAVY_SHARE_OF_ERROR * found.cvar_stderr
    return added if is_ruling and np.median(probabilities[terms > 0]) < SMALL_SHARE * probabilities[row] else 0.0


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
    log_slope = special.logsumexp(_log_terms(scenarios, losses, value, measure.log_slope))
    stderr = stderr_of_sum(scenarios, shares) * np.exp(np.log(measure.level) - log_slope)
    return ShortfallEstimate(value, float(stderr), float(1 / np.sum(shares**2)))


def penalty_shares(scenarios: ScenarioSet, losses: Floats, measure: Shortfall, value: float) -> Floats:
    """Each scenario's share of the mean penalty on losses beyond `value`, shape (scenarios,). They sum to one."""
    return special.softmax(_log_terms(scenarios, losses, value, measure.log_penalty))


def _log_terms(scenarios: ScenarioSet, losses: Floats, value: float, log_of: Callable[[Floats], Floats]) -> Floats:
    """The logarithm of each scenario's probability times a function of its loss beyond `value`."""
    # A root within rounding of the largest loss must leave that loss some excess.
    is_largest = value == losses[scenarios.probabilities > 0].max()
    excess = losses - (np.nextafter(value, -np.inf) if is_largest else value)
    return special.xlogy(1, scenarios.probabilities) + log_of(excess)
