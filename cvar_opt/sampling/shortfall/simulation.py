"""The shortfall risk of given holdings under a model, by the estimators of Dunkel and Weber (2007)."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.compute.threads import map_blocks
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
from cvar_opt.measures.shortfall_estimate import ShortfallEstimate, estimate_shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim, Sampler, child_seed, split
from cvar_opt.sampling.crude import Crude
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.shortfall.aiming import no_shift, polynomial_target
from cvar_opt.sampling.shortfall.cumulant import Cumulant
from cvar_opt.sampling.shortfall.tilts import Tilt, TiltMixture
from cvar_opt.scenarios.scenario_set import ScenarioSet

_BLOCK = 2048


def simulate_shortfall(
    model: CreditModel,
    holdings: Floats,
    measure: Shortfall,
    sampler: Sampler,
    samples: int,
    seed: np.random.SeedSequence,
) -> ShortfallEstimate:
    """`measure` from one sample, which stays fixed while the root is found.

    `GlassermanLi()` gives the two-step estimator and `GlassermanLi(shift=None)` the one-step one. For the exponential
    measure every sampler but `Crude` averages exp ψ(β, z) over the factors.
    """
    aim = Aim(holdings, DEFAULT_ALPHA)
    if isinstance(measure, ExponentialShortfall):
        cumulant = Cumulant(model, holdings, measure.beta)
        if not isinstance(sampler, Crude):
            is_shifted = not (isinstance(sampler, GlassermanLi) and sampler.shift is None)
            unshifted = Tilt(holdings, no_shift(model), theta=measure.beta)
            tilt = cumulant.tilt(child_seed(seed, 0)) if is_shifted else unshifted
            equivalents = log_penalties(cumulant, tilt, samples, seed) / measure.beta
            return estimate_shortfall(ScenarioSet(equivalents[:, None]), equivalents, measure)
    elif isinstance(measure, PolynomialShortfall) and not isinstance(sampler, Crude):
        aim = Aim(holdings, DEFAULT_ALPHA, polynomial_target(model, holdings, measure, child_seed(seed, 0)))
    proposal = sampler.proposal(model, aim, child_seed(seed, 1))
    scenarios = draw_totals(proposal, samples, child_seed(seed, 2), holdings[None], label="Shortfall risk")
    return estimate_shortfall(scenarios, scenarios.matrix.times(np.ones(1)), measure)


def log_penalties(cumulant: Cumulant, tilt: Tilt, samples: int, seed: np.random.SeedSequence) -> Floats:
    """The logarithms of independent, unbiased estimates of E[exp(βL)], shape (samples,).

    They stay in logarithms because the likelihood ratios alone can underflow.
    """
    model = cumulant.model
    sizes = split(samples, _BLOCK)
    of_columns = model.loss_map @ cumulant.holdings

    def block(number: int) -> Floats:
        rng = np.random.default_rng(child_seed(seed, number))
        if not model.has_random_recovery:
            factors = tilt.draw_factors(sizes[number], rng)
            return cumulant.given(factors) - tilt.factor_density(factors)
        return np.concatenate(
            [
                draws.log_ratios + cumulant.beta * (model.factored_losses(*draws[:2], rng) @ of_columns)
                for draws in TiltMixture(model, [tilt], [1.0]).draw(sizes[number], rng)
            ]
        )

    return np.concatenate(list(map_blocks(block, range(len(sizes)))))
