"""From what a pilot sample shows of a book's tail to the components that aim at it."""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.measures.tail import upper_quantiles
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.adaptive.aiming import focused_components, twisted_components
from cvar_opt.sampling.adaptive.fitting import Seen
from cvar_opt.sampling.adaptive.focus import fit_focus
from cvar_opt.sampling.adaptive.mixture import BATCHES, Component, MixtureProposal, Pull
from cvar_opt.sampling.audit import missed_ways
from cvar_opt.sampling.base import Aim, counting_holdings
from cvar_opt.sampling.caps import loss_cap
from cvar_opt.sampling.lines import shifted_to
from cvar_opt.sampling.shift import ShiftSearch
from cvar_opt.sampling.twist import total_losses

# The aim is widened where this many scenarios would miss this share of the loss beyond VaR.
_AUDITED = 10_000
_WORTH_AIMING = 0.005


class Pilot(NamedTuple):
    """A pilot run's factors, (draws, factors), with one book's losses and their probabilities, (draws,)."""

    factors: Floats
    losses: Floats
    probabilities: Floats


def pilot_proposal(model: CreditModel, components: list[Component]) -> MixtureProposal:
    """A pilot needs no error bars, so it has few batches, unless the book is large enough to keep threads busy."""
    return MixtureProposal(model, components, int(np.clip(len(model.portfolio.obligors) // 250, 2, BATCHES)))


def components_from_pilot(
    search: ShiftSearch, aim: Aim, pilot: Pilot, share: float, blur: float = 0.0
) -> tuple[list[Component], float]:
    """Components for `aim`, given its losses in a pilot sample, and the level aimed at. `blur` is as in `fit_focus`."""
    (factors, losses, probabilities) = pilot
    level = aim.threshold
    if level is None:
        level = float(upper_quantiles(losses, probabilities, np.array([1 - aim.alpha]))[0])
    if search.model.has_random_recovery:
        blur = float(np.hypot(blur, _recovery_blur(search, level)))
    focus = fit_focus(losses, probabilities, level, blur)
    counting = []
    if level == 0 and search.model.law is not Law.CATEGORICAL:
        share /= 2
        defaults = ShiftSearch(search.model, counting_holdings(search.model, search.holdings))
        counting = twisted_components(defaults, 1.0, share)
    if focus is None:
        return twisted_components(search, level, share) + counting, level
    seen = Seen(factors, probabilities * np.exp(focus.log_weight(losses)))
    return focused_components(search, focus, share, seen) + counting, level


def missed_components(
    model: CreditModel, components: list[Component], holdings: Floats, pilot: Pilot, level: float
) -> list[Component]:
    """Further components, for the ways beyond `level` that the audit finds `components` to miss."""
    if len(model.factor_names) == 1:
        return []  # A table spans the whole of a single factor.
    ways = missed_ways(MixtureProposal(model, components), holdings, level, _AUDITED, np.random.default_rng(0))
    missed = sum(way.amount for way in ways)
    seen = pilot.probabilities @ np.maximum(pilot.losses - level, 0)
    if missed <= _WORTH_AIMING * seen:
        return []
    share = sum(part.share for part in components) * float(np.clip(np.sqrt(missed / (missed + seen)), 0.1, 0.5))
    pull = Pull(holdings, level, loss_cap(level, float(model.expected_losses() @ holdings)))
    return [Component(share * way.amount / missed, shifted_to(way.point), pull) for way in ways]


def _recovery_blur(search: ShiftSearch, level: float) -> float:
    """The standard deviation that random recovery adds to a loss near `level`; aiming sees mean recovery only."""
    model = search.model
    rng = np.random.default_rng(0)
    noise = []
    for draws in MixtureProposal(model, twisted_components(search, level, 1)).draw(256, rng):
        mean = total_losses(model.law, model.obligor_losses(draws.factors, search.holdings), draws.outcomes)
        noise.append(
            model.factored_losses(draws.factors, draws.outcomes, rng) @ (model.loss_map @ search.holdings) - mean
        )
    return float(np.std(np.concatenate(noise)))
