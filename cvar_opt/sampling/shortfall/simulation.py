"""The shortfall risk of given holdings under a model, by the estimators of Dunkel and Weber (2007)."""

from functools import partial

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.deadline import current_deadline
from cvar_opt.compute.threads import map_blocks
from cvar_opt.measures.estimates import ShortfallEstimate, estimate_shortfall
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.obligor_tilt import ObligorTilt
from cvar_opt.sampling.base import Aim, Sampler, block_rows, child_seed, split
from cvar_opt.sampling.directions import in_chunks
from cvar_opt.sampling.factor_proposals import FactorMixture
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.outcomes import draw_outcomes, total_losses
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.aiming import polynomial_target
from cvar_opt.sampling.shortfall.cumulant import Cumulant
from cvar_opt.sampling.shortfall.modes import Modes
from cvar_opt.sampling.two_step import Crude
from cvar_opt.scenarios.scenario_set import ScenarioSet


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
            if isinstance(sampler, GlassermanLi) and sampler.shift is None:
                mixture = FactorMixture.standard(len(model.factor_names))
            else:
                mixture = Modes(cumulant).mixture(child_seed(seed, 0))
            equivalents = log_penalties(cumulant, mixture, samples, seed) / measure.beta
            return estimate_shortfall(ScenarioSet(equivalents[:, None]), equivalents, measure)
    elif isinstance(measure, PolynomialShortfall) and not isinstance(sampler, Crude):
        target = polynomial_target(ShiftSearch(model, holdings), measure, child_seed(seed, 0))
        aim = Aim(holdings, DEFAULT_ALPHA, target)
    proposal = sampler.proposal(model, aim, child_seed(seed, 1))
    scenarios = draw_totals(proposal, samples, child_seed(seed, 2), holdings[None], label="Shortfall risk")
    return estimate_shortfall(scenarios, scenarios.losses[:, 0], measure)


def log_penalties(cumulant: Cumulant, mixture: FactorMixture, samples: int, seed: np.random.SeedSequence) -> Floats:
    """The logarithms of independent, unbiased estimates of E[exp(βL)], shape (samples,).

    They stay in logarithms because the likelihood ratios alone can underflow.
    """
    model = cumulant.model
    sizes = split(samples, block_rows(model))
    of_columns = model.loss_map @ cumulant.holdings

    def with_recoveries(factors: Floats, rng: np.random.Generator) -> Floats:
        """ψ(β, z), and β times what random recovery adds to the loss of outcomes that are twisted by β."""
        chances = model.chances(factors)
        losses = model.obligor_losses(factors, cumulant.holdings)
        twist = ObligorTilt(cumulant.holdings, theta=cumulant.beta).twist(model.law, chances, losses)
        outcomes = draw_outcomes(model.law, chances, losses, twist.theta, rng.random((len(factors), chances.shape[2])))
        added = model.factored_losses(factors, outcomes, rng) @ of_columns - total_losses(model.law, losses, outcomes)
        return twist.cumulant + cumulant.beta * added

    def block(number: int) -> Floats:
        current_deadline().check()
        rng = np.random.default_rng(child_seed(seed, number))
        factors = mixture.draw(sizes[number], rng)
        if model.has_residual_losses:
            given = in_chunks(model, partial(with_recoveries, rng=rng), factors)
        else:
            given = cumulant.given(factors)
        return given - mixture.log_density(factors)

    return np.concatenate(list(map_blocks(block, range(len(sizes)))))
