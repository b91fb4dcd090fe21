"""The two-step importance sampler of Glasserman and Li (2005), as Tilke (2006) feeds it to the LP."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, get_args

import numpy as np

from cvar_opt.common.arrays import Integers
from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import FEWEST_TO_TELL
from cvar_opt.measures.tail import value_at_risk
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.base import Aim, Sampler, counting_holdings
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.maxima import local_maxima
from cvar_opt.sampling.shift import ShiftRule, ShiftSearch
from cvar_opt.sampling.two_step import Crude, TwoStepProposal

# The target need only be rough, and the pilot is crude, so it is as small as gives a quantile at all.
_PILOT_LIMITS = (10_000, 2_000_000)


@dataclass(frozen=True, kw_only=True)
class GlassermanLi(Sampler):
    """Shift the factors and twist the obligors toward one loss of today's book. It draws no mild scenarios.

    Where the shift rule has several local maxima, the factors come from an equal mixture of them.

    Attributes:
        shift: the rule that picks the shift: "tail-bound", "normal" or "constant"; None for no shift.
        unshifted: factors to leave unshifted, by name or by place from 0.
        twist: whether to twist the obligors.
        default_draws: scenarios per factor draw.
        target: the loss to aim at, in money. By default the VaR of a crude pilot run.
        pilot_samples: the pilot's size. By default 10,000, or enough for ten scenarios in the tail.
    """

    name: ClassVar[str] = "glasserman-li"
    draws_mild_scenarios: ClassVar[bool] = False
    shift: ShiftRule | None = "tail-bound"
    unshifted: Sequence[str | int] | str = ()
    twist: bool = True
    default_draws: int = 1
    target: float | None = None
    pilot_samples: int | None = None

    def __post_init__(self) -> None:
        check_count("default_draws", self.default_draws)
        if self.pilot_samples is not None:
            check_count("pilot_samples", self.pilot_samples)
        if self.shift is not None and self.shift not in get_args(ShiftRule):
            raise InputError(f"There is no shift rule {self.shift!r}. Choose {listing(get_args(ShiftRule))} or None.")
        if self.target is not None and not math.isfinite(self.target):
            raise InputError(f"target is {self.target}. Give a loss in money, or leave it to the pilot run.")

    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> TwoStepProposal:
        if self.target is not None:
            aim = replace(aim, threshold=self.target)
        target, var = pilot_target(model, aim, seed, self.pilot_samples, self.default_draws)
        unshifted = self._unshifted(model)
        maxima = local_maxima(ShiftSearch(model, aim.holdings), target, self.shift) if self.shift else []
        if self.shift and not maxima:
            raise InputError(
                f"No factor values make the mean loss reach {target:,.6g}, so the constant rule gives no shift. "
                "Use the tail-bound rule."
            )
        shifts = np.array([shift.point for shift in maxima]) if maxima else np.zeros((1, len(model.factor_names)))
        # Searching with these factors held at zero would push the others far out, to make up for them.
        shifts[:, unshifted] = 0
        notes = Notes(assumptions=(f"Sampling aims at a loss of {target:,.6g}.",))
        twisted = aim.holdings
        if var == 0 and model.law is not Law.CATEGORICAL:
            twisted = counting_holdings(model, aim.holdings)
            target = 1.0
        return TwoStepProposal(model, shifts, twisted, target if self.twist else None, self.default_draws, notes)

    def _unshifted(self, model: CreditModel) -> Integers:
        names = model.factor_names
        places = []
        for factor in [self.unshifted] if isinstance(self.unshifted, str) else self.unshifted:
            if factor not in names and factor not in range(len(names)):
                raise InputError(f"The model has no factor {factor!r} to leave unshifted. It has {listing(names, 12)}.")
            places.append(names.index(factor) if isinstance(factor, str) else factor)
        return np.array(places, int)


def pilot_target(
    model: CreditModel, aim: Aim, seed: np.random.SeedSequence, samples: int | None = None, default_draws: int = 1
) -> tuple[float, float | None]:
    """The loss to aim at, and the VaR of the crude pilot run that gave it; or the aim's threshold, and None.

    The loss is that VaR, or the mean loss given a loss where VaR is no more than the expected loss. In a small, safe
    book VaR can be 0, and aiming at it would be crude sampling.
    """
    if aim.threshold is not None:
        return aim.threshold, None
    samples = samples or int(np.clip(round(FEWEST_TO_TELL / (1 - aim.alpha)), *_PILOT_LIMITS))
    pilot = Crude(default_draws=default_draws).proposal(model, aim, seed)
    sample = draw_totals(pilot, samples, seed, aim.holdings[None], label="Pilot run")
    losses = sample.losses[:, 0]
    expected = float(model.expected_losses() @ aim.holdings)
    var = value_at_risk(losses, sample.probabilities, aim.alpha)
    if var > expected:
        return var, var
    if np.any(losses > expected):
        return float(losses[losses > expected].mean()), var
    # The pilot saw no loss at all: take the obligors' losses on default, weighted by how likely each is.
    origin = np.zeros((1, len(model.factor_names)))
    chances = model.chances(origin)[0, -1]
    on_default = model.obligor_losses(origin, aim.holdings)[0, -1]
    likely = chances * (on_default > 0)
    return float(likely @ on_default / likely.sum()) if likely.sum() > 0 else expected, var
