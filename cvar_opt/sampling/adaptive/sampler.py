"""The adaptive sampler, for holdings that are known and for an optimum that is yet to be found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvar_opt.common.checks import check_count
from cvar_opt.common.log import log, log_fallback
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import (
    ENOUGH_IN_TAIL,
    Pilot,
    components_from_pilot,
    pilot_proposal,
    twisted_components,
)
from cvar_opt.sampling.adaptive.mixture import MixtureProposal
from cvar_opt.sampling.adaptive.optimum import CVaRPilots
from cvar_opt.sampling.base import Aim, Aiming, Sampler, SamplingGoal, child_seed
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.optimum import ShortfallPilots

# The pilots of an aim cost half of the smallest default sample, and most books need only the first.
_PILOT_SAMPLES = 10_000
_PILOT_ROUNDS = 3
# A mandate on shortfall risk takes several aims in each round, so their pilots are smaller.
_SHORTFALL_AIMING = 6000


@dataclass(frozen=True, kw_only=True)
class Adaptive(Sampler):
    """A mixture aimed by pilot runs, drawn from scrambled Sobol points, with bounded likelihood ratios.

    Attributes:
        pilot_samples: the most scenarios that all pilot runs together may draw. By default 10,000, and for an
            optimizer up to half its scenarios where the book is large.
    """

    name: ClassVar[str] = "adaptive"
    follows_the_optimum: ClassVar[bool] = True
    corrects_the_optimum: ClassVar[bool] = True
    pilot_samples: int | None = None

    def __post_init__(self) -> None:
        if self.pilot_samples is not None:
            check_count("pilot_samples", self.pilot_samples, 1000)

    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> MixtureProposal:
        search = ShiftSearch(model, aim.holdings)
        size = (self.pilot_samples or _PILOT_SAMPLES) // _PILOT_ROUNDS
        components = twisted_components(search, search.level(aim), 1)
        for number in range(_PILOT_ROUNDS):
            proposal = pilot_proposal(model, components)
            stream = child_seed(seed, number)
            sample = draw_totals(proposal, size, stream, aim.holdings[None], label="Pilot run")
            pilot = Pilot(proposal.factors(size, stream), sample.losses[:, 0], sample.probabilities)
            level = pilot.level(aim)
            components = components_from_pilot(search, level, pilot, 1.0)
            in_tail = pilot.probabilities[pilot.losses >= level]
            if in_tail.sum() ** 2 > ENOUGH_IN_TAIL * size * np.sum(in_tail**2):
                log.info(
                    "Aimed beyond a loss of %.6g, by pilot %d, with %d components", level, number + 1, len(components)
                )
                break
        else:
            log_fallback(f"Aimed beyond a loss of {level:.6g} by the last pilot", "no pilot showed that tail well")
        return MixtureProposal(model, components)

    def common_proposal(self, model: CreditModel, aims: Sequence[Aim], seed: np.random.SeedSequence) -> MixtureProposal:
        if len(aims) == 1:
            return self.proposal(model, aims[0], seed)
        each = [self.proposal(model, aim, child_seed(seed, number)) for number, aim in enumerate(aims)]
        return MixtureProposal(model, [part for proposal in each for part in proposal.aimed])

    def aiming(self, model: CreditModel, goal: SamplingGoal, samples: int, seed: np.random.SeedSequence) -> Aiming:
        if goal.shortfall is not None:
            budget = self.pilot_samples or max(_PILOT_SAMPLES, samples // 2)
            return ShortfallPilots(model, goal, budget, seed, Adaptive(pilot_samples=_SHORTFALL_AIMING).proposal)
        budget = self.pilot_samples or max(_PILOT_SAMPLES, min(samples // 2, 50 * len(model.portfolio.obligors)))
        return CVaRPilots(model, goal, budget, seed)


@dataclass(frozen=True, kw_only=True)
class PlainAdaptive(Adaptive):
    """The adaptive sampler, whose optimum is that of its scenarios alone, with no correction."""

    name: ClassVar[str] = "adaptive-plain"
    corrects_the_optimum: ClassVar[bool] = False
