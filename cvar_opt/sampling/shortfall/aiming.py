"""Scenarios aimed at the losses that decide a shortfall risk, under any model."""

import numpy as np

from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.log import log_fallback
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import estimate_shortfall, penalty_shares
from cvar_opt.measures.shortfall import PolynomialShortfall
from cvar_opt.sampling.adaptive.aiming import PILOT_ROUNDS, PILOT_SAMPLES, pilot_proposal, twisted_components
from cvar_opt.sampling.adaptive.mixture import Component, components
from cvar_opt.sampling.adaptive.obligor_tilt import ObligorTilt
from cvar_opt.sampling.base import child_seed
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.cumulant import Cumulant
from cvar_opt.sampling.shortfall.modes import Modes
from cvar_opt.sampling.twist import LARGEST_EXPONENT, twist_at

# The measure may lie far beyond the first target, and each pilot sees only a little further. So they are many.
_MOST_PILOTS = 16
# A shortfall risk that rests on fewer effective scenarios is probably too low.
FEWEST_EFFECTIVE = 50


def polynomial_target(search: ShiftSearch, measure: PolynomialShortfall, seed: np.random.SeedSequence) -> float:
    """The loss to aim at, from pilot runs: beyond the measure, since the penalty weighs deep losses most.

    Aimed at the measure itself, a book with a long tail and a measure near zero gets almost plain scenarios.
    """
    target = search.rough_var(DEFAULT_ALPHA)
    size = PILOT_SAMPLES // PILOT_ROUNDS
    for number in range(_MOST_PILOTS):
        pilot = pilot_proposal(search.model, twisted_components(search, target, 1.0))
        sample = draw_totals(pilot, size, child_seed(seed, number), search.holdings[None], label="Pilot run")
        losses = sample.losses[:, 0]
        found = estimate_shortfall(sample, losses, measure)
        depth = float(penalty_shares(sample, losses, measure, found.value) @ losses) - found.value
        last = target
        target = found.value + depth * (measure.gamma - 1) / (2 * measure.gamma + 2)
        if found.effective_scenarios >= FEWEST_EFFECTIVE or abs(target - last) <= 1e-6 * abs(target):
            return float(target)
    log_fallback(
        f"Shortfall risk is aimed at the last pilot's loss of {target:.6g}", "no pilot showed the measure well"
    )
    return float(target)


def exponential_components(
    search: ShiftSearch, beta: float, share: float, seed: np.random.SeedSequence
) -> list[Component]:
    """Components that draw nearly in proportion to P·exp(βL). Their shares sum to `share`."""
    modes = Modes(Cumulant(search.model, search.holdings, beta))
    best = modes.shifts[0]
    twist = twist_at(search.model.law, *search.laws(best.point[None]), beta)
    if best.score - beta * twist.mean[0] < -2 * LARGEST_EXPONENT:
        raise InputError(
            f"At beta = {beta:g} exponential shortfall risk rests on scenarios with a probability below 1e-260, which "
            "cannot be stored. Give a smaller beta."
        )
    return components(modes.mixture(seed), ObligorTilt(search.holdings, theta=beta), share)
