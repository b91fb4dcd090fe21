"""Aiming the adaptive sampler at the optimum of a CVaR.

A sample aimed at today's book leaves other books' tails unseen, and the optimizer moves into them. So the aim starts
from a broad book and follows each pilot's optimum until it settles. Today's book, the broad book and the model's own
distribution each keep a share throughout.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.tail import tail, tail_scatter, tail_weights
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import twisted_components
from cvar_opt.sampling.adaptive.guided import MOST_GUIDED
from cvar_opt.sampling.adaptive.mixture import Component, MixtureProposal
from cvar_opt.sampling.adaptive.pilot import Pilot, components_from_pilot, missed_components, pilot_proposal
from cvar_opt.sampling.base import Aim, Aiming, Goal, child_seed
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.scenarios.scenario_set import ScenarioSet

_ROUND_SHARES = (0.15, 0.2, 0.3, 0.35)
_OPTIMUM_SHARE = 0.76
_OTHER_LEVEL_SHARE = 0.25
_TODAY_SHARE = 0.09
_BROAD_SHARE = 0.1
# The aim has settled when the books of two rounds differ in the tail by this little, against CVaR less VaR.
_SETTLED = 0.1
# A tail that is worth this share of a pilot has more than a book's own components could give it.
_COVERED = 0.15


class CVaRPilots(Aiming):
    """Pilots of `budget` scenarios in all."""

    rounds = len(_ROUND_SHARES)

    def __init__(self, model: CreditModel, goal: Goal, budget: int, seed: np.random.SeedSequence) -> None:
        self._model = model
        self._goal = goal
        self._budget = budget
        self._seed = seed
        self._today = ShiftSearch(model, model.portfolio.today - goal.benchmark)
        broad = ShiftSearch(model, goal.broad - goal.benchmark)
        self._of_broad = twisted_components(broad, broad.rough_var(goal.levels[0]), _BROAD_SHARE)
        self._of_today = twisted_components(self._today, self._today.rough_var(goal.levels[0]), _TODAY_SHARE)
        self._components = [part._replace(share=2 * part.share) for part in self._of_broad] + self._of_today
        for level in goal.levels[1:]:
            self._components += twisted_components(broad, broad.rough_var(level), _BROAD_SHARE)
        self._books: list[Floats] = []

    def pilots(self) -> Iterator[ScenarioSet]:
        for number, share in enumerate(_ROUND_SHARES):
            proposal = pilot_proposal(self._model, self._components)
            drawing = int(share * self._budget), child_seed(self._seed, number)
            self._pilot = draw_scenarios(proposal, *drawing, solves=True)
            self._factors = proposal.factors(*drawing)
            yield self._pilot

    def aim_at(self, optima: Sequence[Floats]) -> bool:
        previous = self._books or [self._goal.broad - self._goal.benchmark] * len(optima)
        settled = self._is_aimed = bool(self._books)
        self._aimed: list[Component] = []
        self._levels: list[tuple[Floats, float]] = []
        self._books = [x - self._goal.benchmark for x in optima]
        for before, now in zip(previous, self._books, strict=True):
            settled &= self._add_components(now, before, 1 / len(optima))
        self._aimed += self._as_needed(self._of_broad, self._goal.broad - self._goal.benchmark)
        self._components = self._aimed + self._as_needed(self._of_today, self._today.holdings)
        return settled

    def _as_needed(self, components: list[Component], holdings: Floats) -> list[Component]:
        """In a large book unguided, and with no pull if the optimum's scenarios show the tail of `holdings` as well.

        Every scenario must be weighed under each pull, and that is most of its cost.
        """
        if len(self._model.portfolio.obligors) <= MOST_GUIDED or not self._is_aimed:
            return components
        weights = tail_weights(self._pilot.matrix.times(holdings), self._pilot.probabilities, self._goal.levels[0])
        is_covered = _COVERED * len(weights) * (weights @ weights) < 1
        return [part._replace(pull=None if is_covered else part.pull, guided=False) for part in components]

    def proposal(self) -> MixtureProposal:
        today = self._today.holdings
        aim = Aim(today, self._goal.levels[0])
        of_today, level = components_from_pilot(self._today, aim, self._seen(today), _TODAY_SHARE)
        components = self._aimed + self._as_needed(of_today, today)
        for holdings, var in [*self._levels, (today, level)]:
            components += missed_components(self._model, components, holdings, self._seen(holdings), var)
        return MixtureProposal(self._model, components)

    def _seen(self, holdings: Floats) -> Pilot:
        return Pilot(self._factors, self._pilot.matrix.times(holdings), self._pilot.probabilities)

    def _add_components(self, holdings: Floats, previous: Floats, share: float) -> bool:
        """Aim at `holdings` for each level, and say whether the aim has stopped moving since `previous`."""
        search = ShiftSearch(self._model, holdings)
        seen = self._seen(holdings)
        settled = True
        moved = seen.losses - self._pilot.matrix.times(previous)
        for level in self._goal.levels:
            weights = tail_weights(seen.losses, seen.probabilities, level)
            var, cvar = tail(seen.losses, seen.probabilities, level)
            distance = tail_scatter(weights, moved)
            part = share * (_OPTIMUM_SHARE if level == self._goal.levels[0] else _OTHER_LEVEL_SHARE)
            # The next optimum is expected to lie nearer to this one than the last did.
            self._aimed += components_from_pilot(search, Aim(holdings, level), seen, part, 0.6 * distance)[0]
            self._levels.append((holdings, var))
            settled = settled and distance <= _SETTLED * (cvar - var)
        return settled
