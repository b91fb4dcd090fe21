"""Grundke's (2009) three-step sampler for migration with interest rates.

It twists the rate factor by a quadratic approximation of the loss with ratings frozen, shifts the credit factors with
the rate factor held at its new mean, and twists the migrations. It is usually worse than the two steps of
`GlassermanLi`, which shifts all factors together.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.measures.tail import value_at_risk
from cvar_opt.models.base import CreditModel
from cvar_opt.models.build import Migration
from cvar_opt.models.quantiles import normal_grid
from cvar_opt.sampling.base import Aim, Sampler, chunk_rows
from cvar_opt.sampling.directions import DIFFERENCE_STEP
from cvar_opt.sampling.glasserman_li import pilot_target
from cvar_opt.sampling.maxima import local_maxima
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.two_step import TwoStepProposal
from cvar_opt.spelling import flag


@dataclass(frozen=True, kw_only=True)
class GrundkeThreeStep(Sampler):
    """For a `Migration` model with rates. The aim's level sets the rate factor's law, and its loss the rest."""

    name: ClassVar[str] = "grundke-three-step"
    draws_mild_scenarios: ClassVar[bool] = False

    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> TwoStepProposal:
        if not isinstance(model, Migration) or model.rate_factor is None:
            raise InputError(f"The three-step sampler twists interest rates. Give {flag('rates')}, or use adaptive.")
        target = pilot_target(model, aim, seed)[0]
        mean, deviation = _rate_law(model, aim)
        is_rate = np.arange(len(model.factor_names)) == model.rate_factor
        maxima = local_maxima(ShiftSearch(_HeldFactor(model, is_rate, mean), aim.holdings), target)
        shifts = np.where(is_rate, mean, [shift.point for shift in maxima])
        deviations = np.where(is_rate, deviation, 1.0)
        notes = Notes(assumptions=(f"Sampling twists the rates, and aims at a loss of {target:,.6g}.",))
        return TwoStepProposal(model, shifts, aim.holdings, target, notes=notes, deviations=deviations)


class _HeldFactor(CreditModel):
    """As much of `original` as a search needs, with the factor that `is_held` at `value` wherever it is asked."""

    def __init__(self, original: Migration, is_held: Flags, value: float) -> None:
        self._original = original
        self._is_held = is_held
        self._value = value
        self.portfolio = original.portfolio
        self.factor_names = original.factor_names
        self.law = original.law

    def chances(self, factors: Floats) -> Floats:
        return self._original.chances(np.where(self._is_held, self._value, factors))

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        return self._original.obligor_losses(np.where(self._is_held, self._value, factors), holdings)


def _frozen_losses(model: Migration, holdings: Floats, rates: Floats) -> Floats:
    """The book's loss at each value of the rate factor, if no rating changes."""
    factors = np.zeros((len(rates), len(model.factor_names)))
    factors[:, model.rate_factor] = rates
    today = np.maximum(model.today, 0)
    obligors = np.arange(len(model.today))
    chunks = np.array_split(factors, -(-len(factors) // chunk_rows(model)))
    return np.concatenate([model.obligor_losses(chunk, holdings)[:, today, obligors].sum(axis=1) for chunk in chunks])


def _rate_law(model: Migration, aim: Aim) -> tuple[float, float]:
    """The mean and deviation of X, twisted until b·X + e·X² has the frozen loss's quantile as its mean."""
    below, centre, above = _frozen_losses(model, aim.holdings, DIFFERENCE_STEP * np.array([-1, 0, 1]))
    slope = (above - below) / (2 * DIFFERENCE_STEP)
    curvature = (above - 2 * centre + below) / (2 * DIFFERENCE_STEP**2)
    knots, _ = normal_grid(1 / 8, reach=7)
    nodes, weights = normal_grid(1 / 256, reach=7)
    frozen = scipy.interpolate.CubicSpline(knots, _frozen_losses(model, aim.holdings, knots))(nodes)
    quantile = value_at_risk(frozen, weights, aim.alpha)
    if quantile <= curvature or np.ptp(frozen) == 0:
        return 0.0, 1.0
    if curvature < 0 and quantile >= -(slope**2) / (4 * curvature):
        raise InputError(
            f"The quadratic approximation of the rate loss never exceeds {-(slope**2) / (4 * curvature):.4g}, so it "
            f"cannot be twisted to the quantile {quantile:.4g}. Use the glasserman-li or adaptive sampler."
        )

    def law(stretch: float) -> tuple[float, float]:
        # The twist is t = stretch/(1 + 2·stretch·e) where e > 0, so that every stretch ≥ 0 gives a valid one.
        twist = stretch / (1 + 2 * stretch * max(curvature, 0))
        variance = 1 / (1 - 2 * twist * curvature)
        return twist * slope * variance, variance

    def shortfall(stretch: float) -> float:
        mean, variance = law(stretch)
        return quantile - slope * mean - curvature * (mean**2 + variance)

    high = 1 / np.ptp(frozen)
    while shortfall(high) > 0:
        high *= 2
    mean, variance = law(scipy.optimize.brentq(shortfall, 0, high, xtol=1e-12 * high))
    return mean, float(np.sqrt(variance))
