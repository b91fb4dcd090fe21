"""The adaptive sampler, for holdings that are known and for an optimum that is yet to be found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvar_opt.common.checks import check_count
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import PILOT_SAMPLES, aimed_proposal
from cvar_opt.sampling.adaptive.mixture import MixtureProposal
from cvar_opt.sampling.adaptive.optimum import Pilots
from cvar_opt.sampling.base import Aim, Aiming, Sampler, SamplingGoal, child_seed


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
        return aimed_proposal(model, aim, self.pilot_samples or PILOT_SAMPLES, seed)

    def common_proposal(self, model: CreditModel, aims: Sequence[Aim], seed: np.random.SeedSequence) -> MixtureProposal:
        if len(aims) == 1:
            return self.proposal(model, aims[0], seed)
        each = [self.proposal(model, aim, child_seed(seed, number)) for number, aim in enumerate(aims)]
        return MixtureProposal(model, [part for proposal in each for part in proposal.aimed])

    def aiming(self, model: CreditModel, goal: SamplingGoal, samples: int, seed: np.random.SeedSequence) -> Aiming:
        budget = self.pilot_samples or max(PILOT_SAMPLES, min(samples // 2, 50 * len(model.portfolio.obligors)))
        return Pilots(model, goal, budget, seed)


@dataclass(frozen=True, kw_only=True)
class PlainAdaptive(Adaptive):
    """The adaptive sampler, whose optimum is that of its scenarios alone, with no correction."""

    name: ClassVar[str] = "adaptive-plain"
    corrects_the_optimum: ClassVar[bool] = False
