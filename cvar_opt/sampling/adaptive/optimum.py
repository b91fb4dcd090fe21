"""Aiming the adaptive sampler at the optimum of a CVaR.

A sample aimed at today's book leaves other books' tails unseen, and the optimizer moves into them. So the aim starts
from a broad book and follows each pilot's optimum until it settles. Today's book, the broad book and the model's own
distribution each keep a share throughout.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log
from cvar_opt.measures.tail import tail, tail_scatter, tail_weights
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import (
    ENOUGH_IN_TAIL,
    Pilot,
    components_from_pilot,
    pilot_proposal,
    twisted_components,
)
from cvar_opt.sampling.adaptive.guided import MOST_GUIDED
from cvar_opt.sampling.adaptive.mixture import Component, MixtureProposal, scaled
from cvar_opt.sampling.base import Aim, Aiming, SamplingGoal, child_seed
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Of the pilots' scenarios. The later rounds are better aimed, and so make more of theirs.
_ROUND_SHARES = (0.15, 0.2, 0.3, 0.35)
# Of the mixture, in proportion: the risk that is minimised, each other CVaR of the optimum, and each of the other two
# books, which need only be measured.
OPTIMUM_SHARE = 0.76
OTHER_LEVEL_SHARE = 0.25
OTHER_BOOK_SHARE = 0.1
# The aim has settled when the books of two rounds differ in the tail by this little, against CVaR less VaR.
_SETTLED = 0.1


class CVaRPilots(Aiming):
    """Pilots of `budget` scenarios in all."""

    rounds = len(_ROUND_SHARES)

    def __init__(self, model: CreditModel, goal: SamplingGoal, budget: int, seed: np.random.SeedSequence) -> None:
        self._model = model
        self._goal = goal
        self._budget = budget
        self._seed = seed
        self._today = ShiftSearch(model, model.portfolio.today - goal.benchmark)
        broad = ShiftSearch(model, goal.broad - goal.benchmark)
        self._of_broad = twisted_components(broad, broad.rough_var(goal.levels[0]), OTHER_BOOK_SHARE)
        self._of_today = twisted_components(self._today, self._today.rough_var(goal.levels[0]), OTHER_BOOK_SHARE)
        self._components = scaled(self._of_broad, 2) + self._of_today
        for level in goal.levels[1:]:
            self._components += twisted_components(broad, broad.rough_var(level), OTHER_BOOK_SHARE)
        self._books: list[Floats] = []

    def pilots(self) -> Iterator[ScenarioSet]:
        for number, share in enumerate(_ROUND_SHARES):
            proposal = pilot_proposal(self._model, self._components)
            size = int(share * self._budget)
            seed = child_seed(self._seed, number)
            self._pilot = draw_scenarios(proposal, size, seed, solves=True)
            self._factors = proposal.factors(size, seed)
            yield self._pilot

    def aim_at(self, optima: Sequence[Floats]) -> bool:
        broad = self._goal.broad - self._goal.benchmark
        self._is_aimed = bool(self._books)
        previous = self._books if self._is_aimed else [broad for _ in optima]
        self._books = [x - self._goal.benchmark for x in optima]
        self._aimed: list[Component] = []
        have_stopped = [
            self._aim(now, before, 1 / len(optima)) for now, before in zip(self._books, previous, strict=True)
        ]
        self._aimed += self._as_needed(self._of_broad, broad)
        self._components = self._aimed + self._as_needed(self._of_today, self._today.holdings)
        is_settled = self._is_aimed and all(have_stopped)
        state = "has settled" if is_settled else "still moves"
        log.info("Aimed at the optimum of a pilot of %d scenarios, which %s", len(self._pilot), state)
        return is_settled

    def proposal(self) -> MixtureProposal:
        today = self._today.holdings
        seen = self._seen(today)
        level = seen.level(Aim(today, self._goal.levels[0]))
        of_today = components_from_pilot(self._today, level, seen, OTHER_BOOK_SHARE)
        return MixtureProposal(self._model, self._aimed + self._as_needed(of_today, today))

    def _as_needed(self, components: list[Component], holdings: Floats) -> list[Component]:
        """In a large book unguided, and with no tilt if the optimum's scenarios show the tail of `holdings` as well.

        Every scenario must be weighed under each tilt, and that is most of its cost.
        Needed by `sampler_heuristics`: 200 uneven bonds.
        """
        if len(self._model.portfolio.obligors) <= MOST_GUIDED or not self._is_aimed:
            return components
        weights = tail_weights(self._pilot.matrix.times(holdings), self._pilot.probabilities, self._goal.levels[0])
        is_covered = ENOUGH_IN_TAIL * len(weights) * (weights @ weights) < 1
        return [part._replace(tilt=None if is_covered else part.tilt, guided=False) for part in components]

    def _seen(self, holdings: Floats) -> Pilot:
        return Pilot(self._factors, self._pilot.matrix.times(holdings), self._pilot.probabilities)

    def _aim(self, holdings: Floats, previous: Floats, share: float) -> bool:
        """Aim at `holdings` for each level, and say whether the aim has stopped moving since `previous`."""
        search = ShiftSearch(self._model, holdings)
        seen = self._seen(holdings)
        has_stopped = True
        moved = seen.losses - self._pilot.matrix.times(previous)
        for level in self._goal.levels:
            weights = tail_weights(seen.losses, seen.probabilities, level)
            var, cvar = tail(seen.losses, seen.probabilities, level)
            distance = tail_scatter(weights, moved)
            part = share * (OPTIMUM_SHARE if level == self._goal.levels[0] else OTHER_LEVEL_SHARE)
            # The next optimum is expected to lie nearer to this one than the last did.
            self._aimed += components_from_pilot(search, seen.level(Aim(holdings, level)), seen, part, 0.6 * distance)
            if distance > _SETTLED * (cvar - var):
                has_stopped = False
        return has_stopped
