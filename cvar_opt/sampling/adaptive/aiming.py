"""One aim: the mixture components that draw one book's tail.

`aimed_proposal` is the whole of it. Before any pilot, `twisted_components` shifts the factors toward every way into the
tail and twists the obligors. After each pilot, `components_from_pilot` takes these steps:

1. The pilot's losses give VaR, and the `Focus`: how much each loss is wanted.
2. The search gives a shift for every way to VaR. Where sectors can fail together, tables for them join the shifts.
3. That mixture is fitted to the pilot's tail, with a table along the tail's mean if step 2 gave none. A single factor
   needs only that table. Where market values move, lines across the tail's edge take its place if they fit.
4. Given the factors, the obligors are tilted, and the weightiest of them guided by the focus.
5. A small part stays as in step 2, and only twisted, as cover for what the pilot and the focus misjudge.
"""

from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import log, log_fallback
from cvar_opt.measures.tail import upper_quantiles
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.adaptive.balanced import draw_balanced
from cvar_opt.sampling.adaptive.fitting import fitted_mixture, tamed, thinned
from cvar_opt.sampling.adaptive.focus import Focus, fit_focus
from cvar_opt.sampling.adaptive.mixture import BATCHES, Component, MixtureProposal, components
from cvar_opt.sampling.adaptive.obligor_tilt import obligor_tilt
from cvar_opt.sampling.adaptive.sobol import MOST_DIMENSIONS
from cvar_opt.sampling.adaptive.table import table_along
from cvar_opt.sampling.base import Aim, child_seed, counting_holdings
from cvar_opt.sampling.directions import in_chunks
from cvar_opt.sampling.factor_proposals import FactorMixture, ShiftedNormal
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.lines import Lines
from cvar_opt.sampling.outcomes import total_losses
from cvar_opt.sampling.shift import ShiftSearch, shifted_normals
from cvar_opt.sampling.together import tilted_together
from cvar_opt.sampling.twist import capped, solve_twist

# The pilots of an aim cost at most half of the smallest default sample, and most books need only the first.
PILOT_SAMPLES = 10_000
PILOT_ROUNDS = 3
# The share of step 5. It alone draws the totals that lie beyond the guide's lattice.
_COVER_SHARE = 0.12
# A shift's share grows as this power of its probability, since the rarer ways tend to lead further.
# Needed by `exact_books`: without it the worst book has a third of the effective scenarios.
_FLATTENING = 0.5
# A pilot whose tail is worth this share of its scenarios shows that tail well.
ENOUGH_IN_TAIL = 0.15
# They give a standard deviation to about a tenth.
_BLUR_DRAWS = 128


class Pilot(NamedTuple):
    """A pilot run's factors, (draws, factors), with one book's losses and their probabilities, (draws,)."""

    factors: Floats
    losses: Floats
    probabilities: Floats

    def level(self, aim: Aim) -> float:
        """The loss beyond which `aim` lies: its threshold, or else VaR."""
        if aim.threshold is not None:
            return aim.threshold
        return float(upper_quantiles(self.losses, self.probabilities, np.array([1 - aim.alpha]))[0])


def aimed_proposal(model: CreditModel, aim: Aim, budget: int, seed: np.random.SeedSequence) -> MixtureProposal:
    """The proposal for holdings that are known, from pilots of at most `budget` scenarios in all."""
    search = ShiftSearch(model, aim.holdings)
    size = budget // PILOT_ROUNDS
    aimed = twisted_components(search, search.rough_var(aim.alpha) if aim.threshold is None else aim.threshold, 1.0)
    for number in range(PILOT_ROUNDS):
        proposal = pilot_proposal(model, aimed)
        stream = child_seed(seed, number)
        sample = draw_totals(proposal, size, stream, aim.holdings[None], label="Pilot run")
        pilot = Pilot(proposal.factors(size, stream), sample.losses[:, 0], sample.probabilities)
        level = pilot.level(aim)
        aimed = components_from_pilot(search, level, pilot, 1.0)
        in_tail = pilot.probabilities[pilot.losses >= level]
        if in_tail.sum() ** 2 > ENOUGH_IN_TAIL * size * np.sum(in_tail**2):
            log.info("Aimed beyond a loss of %.6g, by pilot %d, with %d components", level, number + 1, len(aimed))
            break
    else:
        log_fallback(f"Aimed beyond a loss of {level:.6g} by the last pilot", "no pilot showed that tail well")
    return MixtureProposal(model, aimed)


def pilot_proposal(model: CreditModel, components: list[Component]) -> MixtureProposal:
    """A pilot needs no error bars, so it has few batches, unless the book is large enough to keep threads busy."""
    return MixtureProposal(model, components, int(np.clip(len(model.portfolio.obligors) // 250, 2, BATCHES)))


def twisted_components(search: ShiftSearch, target: float, share: float) -> list[Component]:
    """Shift and twist toward the loss `target`, a component for each way to reach it; shares sum to `share`."""
    search = search.capped_for(target)
    shifts = search.shifts(target, excess=search.cap / 20)  # A guess: about a tenth of the target.
    return components(shifted_normals(shifts, _FLATTENING), obligor_tilt(search, shifts, target), share)


def components_from_pilot(
    search: ShiftSearch, level: float, pilot: Pilot, share: float, blur: float = 0.0
) -> list[Component]:
    """Components for the losses beyond `level`, whose shares sum to `share`. `blur` is as in `fit_focus`."""
    model = search.model
    counting = []
    if level == 0 and model.law is not Law.CATEGORICAL:
        share /= 2
        counting = twisted_components(ShiftSearch(model, counting_holdings(model, search.holdings)), 1.0, share)
    if model.has_residual_losses:
        blur = float(np.hypot(blur, _residual_blur(search, level, pilot)))
    focus = fit_focus(pilot.losses, pilot.probabilities, level, blur)
    if focus is None:
        log_fallback("The sampler aims by its search alone", "the pilot's losses never vary")
        return twisted_components(search, level, share) + counting
    return _focused_components(search, focus, pilot, share) + counting


def _focused_components(search: ShiftSearch, focus: Focus, pilot: Pilot, share: float) -> list[Component]:
    """Steps 2 to 5: components that together draw nearly in proportion to P·g(L)."""
    target = focus.level
    if target <= search.expected_loss:  # Aiming at VaR would be crude sampling.
        target += focus.excess
    within_cap = search.capped_for(target)
    shifts = within_cap.shifts(target, focus.excess)
    cover = shifted_normals(shifts, _FLATTENING)

    weights = pilot.probabilities * np.exp(focus.log_weight(pilot.losses))
    if len(search.model.factor_names) == 1:
        fitted = FactorMixture.of(table_along(search, np.ones(1), target, focus))
    elif search.model.has_market_moves and (lines := _lines(pilot, focus, cover)):
        fitted = lines
    elif weights.sum() > 0:
        points, counts = thinned(pilot.factors, weights)
        if together := tilted_together(within_cap, target, points, counts):
            cover = given = cover.beside(FactorMixture.of(together))
        else:
            mean = ShiftedNormal.around(np.average(points, axis=0, weights=counts))
            given = cover.beside(FactorMixture.of(table_along(search, mean.direction, target, focus)))
        fitted = fitted_mixture(given, points, counts)
    else:
        log_fallback("The factors are aimed by the search alone", f"the pilot saw no loss near {target:.6g}")
        fitted = cover

    tilt = obligor_tilt(within_cap, shifts, target, focus)
    guided = 0 if tilt is None else len(tilt.leading)
    counted = target, len(shifts), len(fitted.shares), "left alone" if tilt is None else f"tilted, {guided} guided"
    log.debug("Aim at a loss of %.6g: %d shifts, %d factor proposals, obligors %s", *counted)
    focused = components(fitted, tilt, share * (1 - _COVER_SHARE), guided=guided > 0)
    return focused + components(cover, tilt, share * _COVER_SHARE)


def _lines(pilot: Pilot, focus: Focus, cover: FactorMixture) -> FactorMixture | None:
    """Lines across the tail's edge, if by the pilot two thirds of their draws count (benchmark `stable_weights`)."""
    wanted = np.exp(focus.log_weight(pilot.losses))
    weights = pilot.probabilities * wanted
    if not weights.sum() > 0 or pilot.factors.shape[1] > MOST_DIMENSIONS:
        return None
    lines = Lines.of_pilot(pilot.factors, tamed(weights), pilot.losses - focus.edge, focus.softness)
    if lines is None:
        return None
    fitted = FactorMixture.of(lines).beside(FactorMixture.of(lines.widened()), _COVER_SHARE)
    squares = weights * wanted @ np.exp(-fitted.beside(cover, _COVER_SHARE).log_density(pilot.factors))
    return fitted if weights.sum() ** 2 > 2 / 3 * squares else None


def _residual_blur(search: ShiftSearch, level: float, pilot: Pilot) -> float:
    """The standard deviation that residuals, such as random recovery, add to a loss near `level`; aiming sees none.

    Needed by `sampler_heuristics`: random recovery.
    """
    model = search.model
    rng = np.random.default_rng(0)
    of_outcomes = model.loss_map @ search.holdings
    cap = search.capped_for(level).cap

    def noise(factors: Floats) -> Floats:
        chances = model.chances(factors)
        losses = model.obligor_losses(factors, search.holdings)
        twisted = capped(model.law, losses, cap)
        theta = solve_twist(model.law, chances, twisted, level).theta
        outcomes = draw_balanced(model.law, chances, twisted, theta, rng, np.zeros(chances.shape[1:]))
        return model.factored_losses(factors, outcomes, rng) @ of_outcomes - total_losses(model.law, losses, outcomes)

    nearest = np.argsort(np.abs(pilot.losses - level), kind="stable")[:_BLUR_DRAWS]
    return float(np.std(in_chunks(model, noise, pilot.factors[nearest])))
