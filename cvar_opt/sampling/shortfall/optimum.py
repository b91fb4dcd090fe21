"""Aiming at the optimum under a mandate with shortfall risk.

As for CVaR, pilots move the aim from a broad book to the optimum, and that book and today's keep a share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import aimed_proposal, twisted_components
from cvar_opt.sampling.adaptive.mixture import Component, MixtureProposal, scaled
from cvar_opt.sampling.adaptive.optimum import OPTIMUM_SHARE, OTHER_BOOK_SHARE, OTHER_LEVEL_SHARE
from cvar_opt.sampling.base import Aim, Aiming, SamplingGoal, child_seed
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.aiming import exponential_components, polynomial_target
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Each round takes several aims, so their own pilots are smaller than those for holdings that are known.
_AIMING_SAMPLES = 6000


@dataclass(eq=False)
class ShortfallPilots(Aiming):
    """Pilots of `budget` scenarios in all."""

    model: CreditModel
    goal: SamplingGoal
    budget: int
    seed: np.random.SeedSequence
    rounds = 2

    def __post_init__(self) -> None:
        self._optimum = self.goal.broad
        self._round = 0

    def pilots(self) -> Iterator[ScenarioSet]:
        for number in range(self.rounds):
            seed = child_seed(self.seed, number, 2)
            yield draw_scenarios(self.proposal(), self.budget // self.rounds, seed, solves=True)

    def aim_at(self, optima: Sequence[Floats]) -> bool:
        (self._optimum,) = optima
        self._round += 1
        return False

    def proposal(self) -> MixtureProposal:
        model = self.model
        goal = self.goal
        measure = goal.shortfall
        seed = child_seed(self.seed, self._round)
        x = self._optimum - goal.benchmark
        broad = goal.broad - goal.benchmark
        alpha = goal.levels[0]
        if isinstance(measure, ExponentialShortfall):
            parts = exponential_components(model, x, measure.beta, OPTIMUM_SHARE, child_seed(seed, 0))
            parts += exponential_components(model, broad, measure.beta, OTHER_BOOK_SHARE, child_seed(seed, 1))
            for level in goal.levels:
                parts += self._twisted(Aim(x, level), OTHER_LEVEL_SHARE)
        else:
            # The polynomial measure sees only losses beyond a level, as CVaR does, and so is aimed at in the same way.
            assert isinstance(measure, PolynomialShortfall)
            own, wide = (Aim(z, alpha, polynomial_target(model, z, measure, child_seed(seed, 0))) for z in (x, broad))
            parts = self._twisted(wide, OTHER_BOOK_SHARE)
            for number, aim in enumerate([own, *(Aim(x, level) for level in goal.levels)]):
                aimed = aimed_proposal(model, aim, _AIMING_SAMPLES, child_seed(seed, 1, number)).aimed
                parts += scaled(aimed, OPTIMUM_SHARE if aim is own else OTHER_LEVEL_SHARE)
        today = Aim(model.portfolio.today - goal.benchmark, alpha)
        return MixtureProposal(model, parts + self._twisted(today, OTHER_BOOK_SHARE))

    def _twisted(self, aim: Aim, share: float) -> list[Component]:
        search = ShiftSearch(self.model, aim.holdings)
        return twisted_components(search, search.level(aim), share)
