"""One two-step run on a book of Grundke (2009), kept with its factors so that other shifts can be judged from it."""

from dataclasses import dataclass, replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.estimates import Estimate
from cvar_opt.models.build import Migration
from cvar_opt.reproduce.variances import var_and_cvar, variance_reduction
from cvar_opt.sampling.base import Aim, child_seed
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Where credit and where rates drive a loss, in the plane of the two factors.
_CAUSES = np.array([[0.96, 0.28], [0.04, 1.0]])


@dataclass(frozen=True, eq=False)
class TwoStepRun:
    """A book's total losses with their factors (scenarios, 2), its VaR and CVaR, and the sampler's own `shifts`."""

    sample: ScenarioSet
    factors: Floats
    shifts: Floats
    drawn_shifts: Floats
    var: Estimate
    cvar: Estimate

    def var_ratio(self, shifts: Floats | None = None, deviations: Floats | float = 1.0) -> Estimate:
        """Plain simulation's standard error of VaR over that with these shifts, by default the two-step sampler's.

        A quantile's error is that of its tail probability over the density, which cancels.
        """
        beyond = 1.0 * (self.sample.losses[:, 0] > self.var.value)
        return self._stderr_ratio(beyond, self.shifts if shifts is None else shifts, deviations)

    def shortfall_ratio(self) -> Estimate:
        """The same for CVaR under the two-step sampler: its error is that of the mean excess over VaR."""
        excess = np.maximum(self.sample.losses[:, 0] - self.var.value, 0)
        return self._stderr_ratio(excess, self.shifts, 1.0)

    def _stderr_ratio(self, values: Floats, shifts: Floats, deviations: Floats | float) -> Estimate:
        """Every variant twists the migrations alike given the factors, so only the factors' density differs."""
        change = _log_density(self.factors, self.drawn_shifts, 1.0) - _log_density(self.factors, shifts, deviations)
        reduction, stderr = variance_reduction(self.sample, values, self.sample.likelihood_ratios * np.exp(change))
        return Estimate(float(np.sqrt(reduction)), float(stderr / (2 * np.sqrt(reduction))))


def two_step_run(
    model: Migration,
    aim: Aim,
    draws: int,
    repetitions: int,
    seed: np.random.SeedSequence,
    *,
    widened: bool = False,
    judged: Floats | None = None,
) -> TwoStepRun:
    """`repetitions` of `draws` scenarios, pooled. With several, errors come from the spread between them.

    `widened` also draws where credit alone, and where rates alone, would cause the loss. Where both matter but the tail
    bound has one maximum, the two-step sampler's own draws miss a part of the tail and understate their error.
    `judged` is another sampler's shift. Its variance comes from the side of the tail opposite it, which is drawn too.
    """
    own = GlassermanLi().proposal(model, aim, seed)
    shifts = np.vstack([own.shifts, np.linalg.norm(own.shifts[0]) * _CAUSES]) if widened else own.shifts
    if judged is not None:
        along = shifts * (shifts @ judged / np.sum(shifts**2, axis=1))[:, None]
        shifts = np.vstack([shifts, shifts - (judged - along)])
    proposal = replace(own, shifts=shifts)
    parts = []
    for repetition in range(repetitions):
        rng = np.random.default_rng(child_seed(seed, repetition))
        for factors, outcomes, log_ratios in proposal.draw(draws, rng):
            losses = model.position_losses(factors, outcomes, rng) @ aim.holdings
            parts.append(np.column_stack([losses, log_ratios, factors]))
    columns = np.vstack(parts)
    batches = np.repeat(np.arange(repetitions), draws) if repetitions > 1 else None
    sample = ScenarioSet(columns[:, :1], likelihood_ratios=np.exp(columns[:, 1]), batches=batches)
    return TwoStepRun(sample, columns[:, 2:], own.shifts, proposal.shifts, *var_and_cvar(sample, aim.alpha))


def _log_density(factors: Floats, shifts: Floats, deviations: Floats | float) -> Floats:
    """Of an equal mixture of normal distributions, but for a constant."""
    exponents = -np.sum(((factors[:, None] - shifts) / deviations) ** 2, axis=2) / 2
    return np.logaddexp.reduce(exponents, axis=1) - np.log(len(shifts)) - np.sum(np.log(deviations))
