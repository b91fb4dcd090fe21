"""The errors of the papers' estimates, and how much less an importance sampler's varies than plain simulation's."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.estimates import Estimate, estimate_mean, estimate_tail, interval_multiple
from cvar_opt.scenarios.scenario_set import ScenarioSet


def var_and_cvar(totals: ScenarioSet, alpha: float) -> tuple[Estimate, Estimate]:
    """Of a sample whose one column is the book's loss. VaR's standard error is read from its interval."""
    found = estimate_tail(totals, totals.matrix.times(np.ones(1)), alpha)
    var_stderr = float(np.ptp(found.var_interval)) / (2 * interval_multiple(totals))
    return Estimate(found.var, var_stderr), Estimate(found.cvar, found.cvar_stderr)


def variance_reduction(sample: ScenarioSet, values: Floats, ratios: Floats | None = None) -> Estimate:
    """Plain simulation's variance per draw in estimating the mean of `values` (scenarios,), over a sampler's.

    `ratios` are the likelihood ratios that the sampler would give these scenarios, by default their own. Its second
    moment is the model's mean of ratio·value², which any sample that covers the values can estimate. So one good
    sample also measures samplers that are too poor to measure themselves.
    """
    weighted = (sample.likelihood_ratios if ratios is None else ratios) * values**2
    mean, plain, sampled = (float(sample.probabilities @ terms) for terms in (values, values**2, weighted))
    plain = plain - mean**2
    sampled = sampled - mean**2
    # The first-order effect of each scenario on the logarithm of the quotient.
    effects = (values**2 - 2 * mean * values) / plain - (weighted - 2 * mean * values) / sampled
    return Estimate(plain / sampled, plain / sampled * estimate_mean(sample, effects).stderr)
