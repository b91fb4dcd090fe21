"""Scenarios aimed at the losses that decide a shortfall risk, under any model."""

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.log import log_fallback
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import estimate_shortfall, penalty_shares
from cvar_opt.measures.shortfall import PolynomialShortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import pilot_proposal, twisted_components
from cvar_opt.sampling.adaptive.mixture import Component, components
from cvar_opt.sampling.adaptive.obligor_tilt import ObligorTilt
from cvar_opt.sampling.base import child_seed
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.cumulant import Cumulant
from cvar_opt.sampling.twist import twist_at

# The measure may lie far beyond the first target, and each pilot sees only a little further. So they are many.
_PILOT_SAMPLES = 2000
_PILOT_ROUNDS = 16
# A shortfall risk that rests on fewer effective scenarios is probably too low.
FEWEST_EFFECTIVE = 50
# exp(−745) is the least number there is.
_LEAST_LOG_RATIO = -600.0


def polynomial_target(
    model: CreditModel, holdings: Floats, measure: PolynomialShortfall, seed: np.random.SeedSequence
) -> float:
    """The loss to aim at, from pilot runs: the measure itself, or for a power above two somewhat more."""
    search = ShiftSearch(model, holdings)
    target = search.rough_var(DEFAULT_ALPHA)
    for round_number in range(_PILOT_ROUNDS):
        pilot = pilot_proposal(model, twisted_components(search, target, 1.0))
        sample = draw_totals(pilot, _PILOT_SAMPLES, child_seed(seed, round_number), holdings[None], label="Pilot run")
        losses = sample.matrix.times(np.ones(1))
        found = estimate_shortfall(sample, losses, measure)
        depth = float(penalty_shares(sample, losses, measure, found.value) @ losses) - found.value
        last = target
        target = found.value + depth * max(measure.gamma - 2, 0) / (2 * measure.gamma + 2)
        if found.effective_scenarios >= FEWEST_EFFECTIVE or abs(target - last) <= 1e-6 * abs(target):
            return float(target)
    log_fallback(
        f"Shortfall risk is aimed at the last pilot's loss of {target:.6g}", "no pilot showed the measure well"
    )
    return float(target)


def exponential_components(
    model: CreditModel, holdings: Floats, beta: float, share: float, seed: np.random.SeedSequence
) -> list[Component]:
    """Components that draw nearly in proportion to P·exp(βL). Their shares sum to `share`."""
    cumulant = Cumulant(model, holdings, beta)
    best = cumulant.shifts()[0]
    twist = twist_at(model.law, model.chances(best.point[None]), model.obligor_losses(best.point[None], holdings), beta)
    if best.score - beta * twist.mean[0] < _LEAST_LOG_RATIO:
        raise InputError(
            f"At beta = {beta:g} exponential shortfall risk rests on scenarios with a probability below 1e-260, which "
            "cannot be stored. Give a smaller beta."
        )
    return components(cumulant.factor_mixture(seed), ObligorTilt(holdings, theta=beta), share)
