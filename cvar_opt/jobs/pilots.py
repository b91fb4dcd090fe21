"""Aiming a sampler for an optimizer.

A sample aimed at today's book leaves other books' tails unseen, and the optimizer moves into them. So the adaptive
sampler starts from a broad book, solves a small pilot, aims at that optimum, and repeats until it settles. Today's
book, the broad book and the model's own law each keep a share throughout.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import listening, task
from cvar_opt.errors import InfeasibleError, InputError, UnboundedError
from cvar_opt.lp.solve import solve
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.tail import tail, tail_weights
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.aiming import twisted_components
from cvar_opt.sampling.adaptive.mixture import Component, MixtureProposal
from cvar_opt.sampling.adaptive.sampler import Adaptive, Pilot, components_from_pilot, pilot_proposal
from cvar_opt.sampling.base import Aim, Proposal, Sampler, child_seed
from cvar_opt.sampling.generate import draw_scenarios
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.scenarios.scenario_set import ScenarioSet

_ROUND_SHARES = (0.15, 0.2, 0.3, 0.35)
_OPTIMUM_SHARE, _OTHER_LEVEL_SHARE, _TODAY_SHARE, _BROAD_SHARE = 0.76, 0.25, 0.09, 0.1
# The aim has settled when the books of two rounds differ in the tail by this little, against CVaR less VaR.
_SETTLED = 0.1


class Aimed(NamedTuple):
    """A proposal, and for each mandate the optimum of the last pilot (None without pilots), which is a good start."""

    proposal: Proposal
    starts: list[Floats | None]


def aim_for_optimizer(
    model: CreditModel, mandates: Sequence[BoundMandate], sampler: Sampler, samples: int, seed: np.random.SeedSequence
) -> Aimed:
    """The proposal whose scenarios serve the optimum of every one of `mandates`, which share their CVaR levels."""
    if isinstance(sampler, Adaptive):
        budget = sampler.pilot_samples or max(10_000, min(samples // 2, 50 * len(model.portfolio)))
        return _aim_by_pilots(model, mandates, budget, seed)
    if mandates[0].needs_mild_scenarios and not sampler.draws_mild_scenarios:
        raise InputError(
            f"The {sampler.name} sampler draws no mild scenarios, and the optimizer needs them for "
            f"{mandates[0].needs_mild_scenarios}. Use the adaptive sampler (--sampler adaptive)."
        )
    aim = Aim(model.portfolio.today, mandates[0].levels[0])
    return Aimed(sampler.proposal(model, aim, seed), [None] * len(mandates))


def _aim_by_pilots(
    model: CreditModel, mandates: Sequence[BoundMandate], budget: int, seed: np.random.SeedSequence
) -> Aimed:
    levels, alpha = mandates[0].levels, mandates[0].levels[0]
    today, broad = ShiftSearch(model, model.portfolio.today), ShiftSearch(model, mandates[0].broad_holdings())
    of_broad = twisted_components(broad, broad.rough_var(alpha), _BROAD_SHARE)
    of_today = twisted_components(today, today.rough_var(alpha), _TODAY_SHARE)
    components = [part._replace(share=2 * part.share) for part in of_broad] + of_today
    for level in levels[1:]:
        components += twisted_components(broad, broad.rough_var(level), _BROAD_SHARE)

    aims = [broad.holdings] * len(mandates)
    with task("Aiming at the optimum", len(_ROUND_SHARES)) as advance, listening(None):
        for round_number, share in enumerate(_ROUND_SHARES):
            proposal = pilot_proposal(model, components)
            drawing = int(share * budget), child_seed(seed, round_number)
            pilot, factors = draw_scenarios(proposal, *drawing, solves=True), proposal.factors(*drawing)
            previous, components, settled = aims, [], round_number > 0
            aims = [_pilot_optimum(mandate, pilot, aim) for mandate, aim in zip(mandates, previous, strict=True)]
            for before, now in zip(previous, aims, strict=True):
                aimed, has_settled = _components_at(model, pilot, factors, now, before, levels, 1 / len(mandates))
                components, settled = components + aimed, settled and has_settled
            if settled or round_number == len(_ROUND_SHARES) - 1:
                seen = Pilot(factors, pilot.matrix.times(today.holdings), pilot.probabilities)
                of_today = components_from_pilot(today, Aim(today.holdings, alpha), seen, _TODAY_SHARE)[0]
            components += of_broad + of_today
            advance(1)
            if settled:
                break
    return Aimed(MixtureProposal(model, components), list(aims))


def _pilot_optimum(mandate: BoundMandate, pilot: ScenarioSet, previous: Floats) -> Floats:
    """Noise in a small sample can make a sound mandate infeasible or unbounded, so only the final solve may say so."""
    for lenient in (False, True):
        try:
            return solve(mandate.problem(pilot, tradable=False, pilot=lenient), start=previous).x
        except (InfeasibleError, UnboundedError):
            continue
    return previous


def _components_at(
    model: CreditModel,
    pilot: ScenarioSet,
    factors: Floats,
    holdings: Floats,
    previous: Floats,
    levels: Sequence[float],
    share: float,
) -> tuple[list[Component], bool]:
    """Components aimed at `holdings` for each level, and whether the aim has stopped moving since `previous`."""
    search, components, settled = ShiftSearch(model, holdings), [], True
    losses, probabilities = pilot.matrix.times(holdings), pilot.probabilities
    seen, moved = Pilot(factors, losses, probabilities), losses - pilot.matrix.times(previous)
    for level in levels:
        weights, (var, cvar) = tail_weights(losses, probabilities, level), tail(losses, probabilities, level)
        distance = float(np.sqrt(weights @ (moved - weights @ moved) ** 2))
        part = share * (_OPTIMUM_SHARE if level == levels[0] else _OTHER_LEVEL_SHARE)
        # The next optimum is expected to lie nearer to this one than the last did.
        components += components_from_pilot(search, Aim(holdings, level), seen, part, 0.6 * distance)[0]
        settled = settled and distance <= _SETTLED * (cvar - var)
    return components, settled
