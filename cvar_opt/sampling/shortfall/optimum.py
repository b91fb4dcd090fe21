"""Aiming at the optimum under a mandate with shortfall risk.

As for CVaR, pilots move the aim from a broad book to the optimum, and that book and today's keep a share.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.shortfall import PolynomialShortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import twisted_components
from cvar_opt.sampling.adaptive.mixture import Component, MixtureProposal
from cvar_opt.sampling.base import Aim, Aiming, Goal, Proposal, child_seed
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.shortfall.aiming import ShortfallAim, polynomial_target, shortfall_proposal
from cvar_opt.scenarios.scenario_set import ScenarioSet

_OPTIMUM_SHARE = 0.55
_CVAR_SHARE = 0.2
_BROAD_SHARE = 0.15
_TODAY_SHARE = 0.1


@dataclass(eq=False)
class ShortfallPilots(Aiming):
    """Pilots of `budget` scenarios in all. `adapted` is the adaptive sampler's proposal for holdings that are known."""

    model: CreditModel
    goal: Goal
    budget: int
    seed: np.random.SeedSequence
    adapted: Callable[[CreditModel, Aim, np.random.SeedSequence], MixtureProposal]
    rounds = 2

    def __post_init__(self) -> None:
        self._optimum = self.goal.broad
        self._round = 0

    def pilots(self) -> Iterator[ScenarioSet]:
        for number in range(self.rounds):
            seed = child_seed(self.seed, number, 2)
            yield draw_scenarios(self.proposal(), self.budget // self.rounds, seed, solves=True)

    def aim_at(self, optima: Sequence[Floats]) -> bool:
        (self._optimum,), self._round = optima, self._round + 1
        return False

    def proposal(self) -> Proposal:
        model = self.model
        goal = self.goal
        seed = child_seed(self.seed, self._round)
        x = self._optimum - goal.benchmark
        measure = goal.shortfall
        alpha = goal.levels[0]
        assert measure is not None
        broad = goal.broad - goal.benchmark
        today = Aim(model.portfolio.today - goal.benchmark, alpha)
        cvars = [Aim(x, level) for level in goal.levels]
        shares = [_OPTIMUM_SHARE, *[_CVAR_SHARE] * len(goal.levels)]
        if not isinstance(measure, PolynomialShortfall):
            aims: list[ShortfallAim | Aim] = [ShortfallAim(x, measure), *cvars, ShortfallAim(broad, measure), today]
            return shortfall_proposal(model, aims, [*shares, _BROAD_SHARE, _TODAY_SHARE], seed)
        # The polynomial measure sees only losses beyond a level, as CVaR does, and the adaptive sampler does better.
        own, wide = (Aim(z, alpha, polynomial_target(model, z, measure, child_seed(seed, 0))) for z in (x, broad))
        components: list[Component] = []
        for number, (aim, share) in enumerate(zip([own, *cvars], shares, strict=True)):
            adapted = self.adapted(model, aim, child_seed(seed, 1, number))
            components += [part._replace(share=share * part.share) for part in adapted.aimed]
        for aim, share in ((wide, _BROAD_SHARE), (today, _TODAY_SHARE)):
            search = ShiftSearch(model, aim.holdings)
            level = search.rough_var(aim.alpha) if aim.threshold is None else aim.threshold
            components += twisted_components(search, level, share)
        return MixtureProposal(model, components)
