"""Aiming the adaptive sampler at the optimum of a CVaR or of a shortfall risk.

A sample aimed at today's book leaves other books' tails unseen, and the optimizer moves into them. So the aim starts
from a broad book and follows each pilot's optimum until it settles. Today's book, the broad book and the model's own
distribution each keep a share throughout.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall, Shortfall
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
from cvar_opt.sampling.shortfall.aiming import exponential_components, polynomial_target
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Of the pilots' scenarios. The later rounds are better aimed, and so make more of theirs.
_ROUND_SHARES = (0.15, 0.2, 0.3, 0.35)
# Of the mixture, in proportion: the risk that is minimised, each other CVaR of the optimum, and each of the other two
# books, which need only be measured.
_OPTIMUM_SHARE = 0.76
_OTHER_LEVEL_SHARE = 0.25
_OTHER_BOOK_SHARE = 0.1
# The aim has settled when the books of two rounds differ in the tail by this little, against CVaR less VaR.
_SETTLED = 0.1


class Pilots(Aiming):
    """Pilots of at most `budget` scenarios in all."""

    def __init__(self, model: CreditModel, goal: SamplingGoal, budget: int, seed: np.random.SeedSequence) -> None:
        self._model = model
        self._goal = goal
        # Under shortfall risk a solve is costly and positions do not grow by degrees, so the small rounds are left out.
        self._sizes = [int(share * budget) for share in (_ROUND_SHARES[-2:] if goal.shortfall else _ROUND_SHARES)]
        self.rounds = len(self._sizes)
        self._seed = seed
        self._shortfall_seed = child_seed(seed, self.rounds)
        # The main one comes first.
        self._risks: list[Shortfall | float] = [goal.shortfall, *goal.levels] if goal.shortfall else list(goal.levels)
        self._today = ShiftSearch(model, model.portfolio.today - goal.benchmark)
        self._of_today = twisted_components(self._today, self._today.rough_var(goal.levels[0]), _OTHER_BOOK_SHARE)
        broad = ShiftSearch(model, goal.broad - goal.benchmark)
        self._of_broad, *others = (self._unpiloted(broad, risk, _OTHER_BOOK_SHARE) for risk in self._risks)
        self._components = list(chain(scaled(self._of_broad, 2), self._of_today, *others))
        self._books: list[Floats] = []

    def pilots(self) -> Iterator[ScenarioSet]:
        for number, size in enumerate(self._sizes):
            proposal = pilot_proposal(self._model, self._components)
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
        of_today = components_from_pilot(self._today, level, seen, _OTHER_BOOK_SHARE)
        return MixtureProposal(self._model, self._aimed + self._as_needed(of_today, today))

    def _as_needed(self, components: list[Component], holdings: Floats) -> list[Component]:
        """In a large book unguided, and with no tilt if the optimum's scenarios show the tail of `holdings` as well.

        Every scenario must be weighed under each tilt, and that is most of its cost.
        Needed by `sampler_heuristics`: 200 uneven bonds.
        """
        if len(self._model.portfolio.obligors) <= MOST_GUIDED or not self._is_aimed or self._goal.shortfall:
            return components
        weights = tail_weights(self._pilot.matrix.times(holdings), self._pilot.probabilities, self._goal.levels[0])
        is_covered = ENOUGH_IN_TAIL * len(weights) * (weights @ weights) < 1
        return [part._replace(tilt=None if is_covered else part.tilt, guided=False) for part in components]

    def _seen(self, holdings: Floats) -> Pilot:
        return Pilot(self._factors, self._pilot.matrix.times(holdings), self._pilot.probabilities)

    def _aim(self, holdings: Floats, previous: Floats, share: float) -> bool:
        """Aim at `holdings` for each risk, and say whether the aim has stopped moving since `previous`."""
        search = ShiftSearch(self._model, holdings)
        seen = self._seen(holdings)
        has_stopped = True
        moved = seen.losses - self._pilot.matrix.times(previous)
        for number, risk in enumerate(self._risks):
            alpha = self._goal.levels[0] if isinstance(risk, Shortfall) else risk
            var, cvar = tail(seen.losses, seen.probabilities, alpha)
            distance = tail_scatter(tail_weights(seen.losses, seen.probabilities, alpha), moved)
            if distance > _SETTLED * (cvar - var):
                has_stopped = False
            part = share * (_OTHER_LEVEL_SHARE if number else _OPTIMUM_SHARE)
            if isinstance(risk, ExponentialShortfall):
                self._aimed += self._unpiloted(search, risk, part)
                continue
            # The polynomial measure sees only losses beyond a level, as CVaR does, and so is aimed at in the same way.
            level = seen.level(Aim(holdings, alpha))
            if isinstance(risk, PolynomialShortfall):
                level = polynomial_target(search, risk, self._shortfall_seed)
            # The next optimum is expected to lie nearer to this one than the last did.
            self._aimed += components_from_pilot(search, level, seen, part, 0.6 * distance)
        return has_stopped

    def _unpiloted(self, search: ShiftSearch, risk: Shortfall | float, share: float) -> list[Component]:
        """Components for a shortfall risk, or for CVaR at a level, that need none of the optimizer's pilots."""
        if not isinstance(risk, Shortfall):
            return twisted_components(search, search.rough_var(risk), share)
        if isinstance(risk, ExponentialShortfall):
            return exponential_components(search, risk.beta, share, self._shortfall_seed)
        assert isinstance(risk, PolynomialShortfall)
        return twisted_components(search, polynomial_target(search, risk, self._shortfall_seed), share)
