"""Plain Monte Carlo."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvar_opt.common.checks import check_count
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim, Proposal, Sampler
from cvar_opt.sampling.two_step import TwoStepProposal


@dataclass(frozen=True, kw_only=True)
class Crude(Sampler):
    """The model's own law: every likelihood ratio is one. `default_draws` scenarios share each factor draw."""

    name: ClassVar[str] = "crude"
    default_draws: int = 1

    def __post_init__(self) -> None:
        check_count("default_draws", self.default_draws)

    def proposal(self, model: CreditModel, aim: Aim, seed: np.random.SeedSequence) -> Proposal:
        no_shift = np.zeros((1, len(model.factor_names)))
        return TwoStepProposal(model, no_shift, aim.holdings, default_draws=self.default_draws)
