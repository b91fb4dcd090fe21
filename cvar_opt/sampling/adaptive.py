"""The adaptive sampler for holdings that are known. `jobs.aimed_scenarios` aims it at an optimum yet to be found."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvar_opt.arrays import Floats
from cvar_opt.checks import check_count
from cvar_opt.measures import upper_quantiles
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.aiming import focused_components, twisted_components
from cvar_opt.sampling.base import Aim, Sampler, child_seed
from cvar_opt.sampling.focus import fit_focus
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.mixture import Component, MixtureProposal
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.twist import total_losses

PILOT_BATCHES = 2
_PILOT_ROUNDS = 3
_ENOUGH_IN_TAIL = 0.03


@dataclass(frozen=True, kw_only=True)
class Adaptive(Sampler):
    """A mixture aimed by pilot runs, drawn from scrambled Sobol points, with bounded likelihood ratios.

    Attributes:
        pilot_samples: the most scenarios that all pilot runs together may draw. By default 10,000, and for an
            optimizer up to half its scenarios where the book is large.
    """

    name: ClassVar[str] = "adaptive"
    pilot_samples: int | None = None

    def __post_init__(self) -> None:
        if self.pilot_samples is not None:
            check_count("pilot_samples", self.pilot_samples, 1000)

    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> MixtureProposal:
        search, size = ShiftSearch(model, aim.holdings), (self.pilot_samples or 10_000) // _PILOT_ROUNDS
        components = twisted_components(
            search, search.rough_var(aim.alpha) if aim.threshold is None else aim.threshold, 1
        )
        for round_number in range(_PILOT_ROUNDS):
            pilot = MixtureProposal(model, components, PILOT_BATCHES)
            sample = draw_totals(pilot, size, child_seed(seed, round_number), aim.holdings[None], label="Pilot run")
            losses = sample.losses[:, 0]
            components, level = components_from_pilot(search, aim, losses, sample.probabilities, 1.0)
            in_tail = sample.probabilities[losses >= level]
            if in_tail.sum() ** 2 > _ENOUGH_IN_TAIL * size * np.sum(in_tail**2):
                break
        return MixtureProposal(model, components)


def components_from_pilot(
    search: ShiftSearch, aim: Aim, losses: Floats, probabilities: Floats, share: float, blur: float = 0.0
) -> tuple[list[Component], float]:
    """Components for `aim`, given its losses in a pilot sample, and the level aimed at. `blur` is as in `fit_focus`."""
    level = aim.threshold
    if level is None:
        level = float(upper_quantiles(losses, probabilities, np.array([1 - aim.alpha]))[0])
    if search.model.has_random_recovery:
        blur = float(np.hypot(blur, _recovery_blur(search, level)))
    focus = fit_focus(losses, probabilities, level, blur)
    return (focused_components(search, focus, share) if focus else twisted_components(search, level, share)), level


def _recovery_blur(search: ShiftSearch, level: float) -> float:
    """The standard deviation that random recovery adds to a loss near `level`; aiming sees mean recovery only."""
    model, rng, noise = search.model, np.random.default_rng(0), []
    for draws in MixtureProposal(model, twisted_components(search, level, 1)).draw(256, rng):
        mean = total_losses(model.law, model.obligor_losses(draws.factors, search.holdings), draws.outcomes)
        noise.append(model.position_losses(draws.factors, draws.outcomes, rng) @ search.holdings - mean)
    return float(np.std(np.concatenate(noise)))
