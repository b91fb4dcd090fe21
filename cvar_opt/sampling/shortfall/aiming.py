"""Scenarios aimed at the losses that decide a shortfall risk, under any model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.errors import InputError
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
from cvar_opt.measures.shortfall_estimate import estimate_shortfall, penalty_shares
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import twisted_components
from cvar_opt.sampling.adaptive.pilot import pilot_proposal
from cvar_opt.sampling.base import Aim, child_seed
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.shift import Shift, ShiftSearch
from cvar_opt.sampling.shortfall.cumulant import Cumulant
from cvar_opt.sampling.shortfall.tilts import Tilt, TiltMixture
from cvar_opt.sampling.twist import twist_at

_DEFENSIVE_SHARE = 0.1
_PILOT_SAMPLES = 2000
_PILOT_ROUNDS = 16
_ENOUGH_IN_PILOT = 40
# exp(−745) is the least number there is.
_LEAST_LOG_RATIO = -600.0


class ShortfallAim(NamedTuple):
    """The losses of `holdings`, shape (positions,), that decide `measure`."""

    holdings: Floats
    measure: Shortfall


def shortfall_proposal(
    model: CreditModel, aims: Sequence[ShortfallAim | Aim], shares: Sequence[float], seed: np.random.SeedSequence
) -> TiltMixture:
    """A proposal that serves all `aims` in proportion to `shares`. A plain `Aim` stands for a CVaR.

    A tenth comes from the model's own law, so no likelihood ratio exceeds ten and other holdings are measured too.
    """
    tilts = [_tilt(model, aim, child_seed(seed, 0, number)) for number, aim in enumerate(aims)]
    return _defended(model, tilts, shares)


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
        if found.effective_scenarios >= _ENOUGH_IN_PILOT or abs(target - last) <= 1e-6 * abs(target):
            break
    return float(target)


def _tilt(model: CreditModel, aim: ShortfallAim | Aim, seed: np.random.SeedSequence) -> Tilt:
    search = ShiftSearch(model, aim.holdings)
    if isinstance(aim, Aim):
        return _toward(search, search.rough_var(aim.alpha) if aim.threshold is None else aim.threshold)
    if isinstance(aim.measure, PolynomialShortfall):
        return _toward(search, polynomial_target(model, aim.holdings, aim.measure, seed))
    assert isinstance(aim.measure, ExponentialShortfall)
    beta = aim.measure.beta
    tilt = Cumulant(model, aim.holdings, beta).tilt(seed)
    best = tilt.shifts[0]
    if best.score - beta * twist_at(model.law, *search.laws(best.point[None]), beta).mean[0] < _LEAST_LOG_RATIO:
        raise InputError(
            f"At beta = {beta:g} exponential shortfall risk rests on scenarios with a probability below 1e-260, which "
            "cannot be stored. Give a smaller beta."
        )
    return tilt


def _toward(search: ShiftSearch, target: float) -> Tilt:
    shares, lines, _, _ = zip(*twisted_components(search, target, 1.0), strict=True)
    return Tilt(search.holdings, no_shift(search.model), target=target, lines=(lines, np.array(shares)))


def _defended(model: CreditModel, tilts: list[Tilt], shares: Sequence[float]) -> TiltMixture:
    aimed = (1 - _DEFENSIVE_SHARE) * np.array(shares) / np.sum(shares)
    return TiltMixture(model, [*tilts, Tilt(tilts[0].holdings, no_shift(model))], [*aimed, _DEFENSIVE_SHARE])


def no_shift(model: CreditModel) -> list[Shift]:
    """The shifts of a `Tilt` that leaves the factors as they are."""
    return [Shift(np.zeros(len(model.factor_names)), 0.0)]
