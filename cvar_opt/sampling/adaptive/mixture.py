"""The adaptive sampler's proposal: a mixture, drawn from scrambled Sobol points in independent batches.

Component k has a share π_k, a law for the factors and a law for the obligors given them. A scenario's likelihood
ratio is 1/Σ π_k·(density of k against the model), whichever component drew it. One component is the model's own
law, so no ratio exceeds one over its share.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.balanced import draw_balanced
from cvar_opt.sampling.adaptive.guided import fresh_strata, guide
from cvar_opt.sampling.adaptive.obligor_tilt import ObligorTilt
from cvar_opt.sampling.adaptive.sobol import MOST_DIMENSIONS, sobol_points
from cvar_opt.sampling.base import Draws, Proposal, child_seed, pass_rows
from cvar_opt.sampling.factor_proposals import FactorMixture, FactorProposal, ShiftedNormal, log_densities
from cvar_opt.sampling.lines import Lines
from cvar_opt.sampling.outcomes import total_losses
from cvar_opt.sampling.twist import Twist, as_states, capped, twist_at

# No likelihood ratio exceeds 20, for the price of a twentieth of the scenarios.
DEFENSIVE_SHARE = 0.05
# Error bars come from the spread between batches. More would weaken the strata within each.
BATCHES = 16
# A batch is one thread's task, and is held whole.
_LARGEST_BATCH = 4096
# Beyond these, a batch has too few points for Sobol's to be more even than random ones.
_MOST_SOBOL_FACTORS = MOST_DIMENSIONS - 1


class Component(NamedTuple):
    """One law of the mixture. With no `tilt`, obligors follow the model given the factors."""

    share: float
    factors: FactorProposal
    tilt: ObligorTilt | None = None
    guided: bool = False


def components(factors: FactorMixture, tilt: ObligorTilt | None, share: float, guided: bool = False) -> list[Component]:
    """A component for each proposal of `factors`. Their shares sum to `share`."""
    return [Component(share * part, proposal, tilt, guided) for proposal, part in zip(*factors, strict=True)]


def scaled(components: Sequence[Component], times: float) -> list[Component]:
    """`components` with so many `times` their shares."""
    return [component._replace(share=times * component.share) for component in components]


class MixtureProposal(Proposal):
    """`components`, their shares scaled to leave room for the defensive one. Each block is one batch.

    Sobol points place the factors and the guided total; the obligors are balanced along the rows.

    Attributes:
        aimed: the components without the defensive one.
    """

    def __init__(self, model: CreditModel, components: Sequence[Component], least_batches: int = BATCHES) -> None:
        self.model = model
        self.least_batches = least_batches
        self.is_on_lines = isinstance(components[0].factors, Lines)
        self.tilts = list(dict.fromkeys(component.tilt for component in components if component.tilt))
        self.aimed = scaled(components, (1 - DEFENSIVE_SHARE) / sum(component.share for component in components))
        # Its strata lie along the main way into the tail.
        defensive = Component(DEFENSIVE_SHARE, ShiftedNormal(components[0].factors.direction, 0.0))
        order = [*self.tilts, None]
        self.components = sorted([*self.aimed, defensive], key=lambda part: (order.index(part.tilt), not part.guided))
        self.edges = np.r_[0, np.cumsum([component.share for component in self.components])[:-1], 1]

    def block_sizes(self, count: int) -> list[int]:
        batches = min(max(self.least_batches, math.ceil(count / _LARGEST_BATCH)), count)
        return [count // batches + (batch < count % batches) for batch in range(batches)]

    def batches(self, count: int) -> Integers:
        sizes = self.block_sizes(count)
        return np.repeat(np.arange(len(sizes)), sizes)

    def factors(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """The factors, (count, factors), behind the scenarios that `seed` gives. Drawing them again costs little."""
        sizes = enumerate(self.block_sizes(count))
        return np.vstack([self.factor_net(size, np.random.default_rng(child_seed(seed, n, 0))) for n, size in sizes])

    def factor_net(self, size: int, rng: np.random.Generator) -> Floats:
        """One batch of factors, (size, factors), as `draw` would place them."""
        return self._start(size, rng)[0]

    def factor_density(self, factors: Floats) -> Floats:
        return logsumexp(self._factor_densities(factors), axis=0)

    def _factor_densities(self, factors: Floats) -> Floats:
        """The logarithm of each component's share times its density, (components, draws)."""
        shares, proposals, _, _ = zip(*self.components, strict=True)
        return np.log(shares)[:, None] + log_densities(proposals, factors)

    def _start(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats, Integers]:
        """A batch's factors, a uniform for each row's guided total, and the first row of each component."""
        # A single factor needs no coordinate of its own: its place comes from `strata`.
        factor_count = len(self.model.factor_names)
        sobol_factors = min(factor_count, _MOST_SOBOL_FACTORS) if factor_count > 1 else 0
        points = _inside_unit(sobol_points(size, 1 + sobol_factors, rng))
        normals = rng.standard_normal((size, factor_count))
        normals[:, :sobol_factors] = ndtri(points[:, 1:])

        # One point in each of `size` equal strata picks both the component and the place along its direction.
        strata = (np.arange(size) + rng.random(size)) / size
        starts = np.r_[np.searchsorted(strata, self.edges[:-1]), size]
        for number, component in enumerate(self.components):
            rows = slice(starts[number], starts[number + 1])
            if rows.stop > rows.start:
                uniforms = _inside_unit((strata[rows] - self.edges[number]) / component.share)
                normals[rows] = component.factors.sample(normals[rows], uniforms)
        return normals, points[:, 0], starts

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        normals, total_uniforms, starts = self._start(size, rng)
        factor_densities = self._factor_densities(normals)

        step = pass_rows(self.model)
        owed: dict[ObligorTilt | None, Floats] = {}
        for start in range(0, size, step):
            rows = slice(start, start + step)
            factors = normals[rows]
            chunk = _Chunk(self.model, factors, rng, total_uniforms[rows], self.tilts, owed)
            owners = self._owners(np.clip(starts - start, 0, len(factors)))
            for tilt, guided, _, own in owners:
                chunk.draw(tilt, guided, own)
            densities = factor_densities[:, rows].copy()
            for tilt, guided, numbers, own in owners:
                if tilt:
                    densities[numbers] += chunk.guided_density(tilt, own) if guided else chunk.twisted_density(tilt)
            peak = densities.max(axis=0)
            yield Draws(factors, chunk.outcomes, -peak - np.log(np.exp(densities - peak).sum(axis=0)))

    def _owners(self, starts: Integers) -> list[tuple[ObligorTilt | None, bool, slice, slice]]:
        """For each way of drawing the obligors, the components that use it and the rows they draw."""
        owners = []
        first = 0
        for (tilt, guided), members in groupby(self.components, key=lambda part: (part.tilt, part.guided)):
            last = first + len(list(members))
            owners.append((tilt, guided, slice(first, last), slice(starts[first], starts[last])))
            first = last
        return owners


def _inside_unit(uniforms: Floats) -> Floats:
    """Clear of 0 and 1, whose normal quantiles are infinite."""
    return np.clip(uniforms, np.finfo(float).epsneg, 1 - np.finfo(float).epsneg)


class _Chunk:
    """The obligors' outcomes for a few factor draws, and their densities under each way of drawing them."""

    def __init__(
        self,
        model: CreditModel,
        factors: Floats,
        rng: np.random.Generator,
        total_uniforms: Floats,
        tilts: list[ObligorTilt],
        owed: dict[ObligorTilt | None, Floats],
    ) -> None:
        self.law = model.law
        self.rng = rng
        self.total_uniforms = total_uniforms
        self.chances = model.chances(factors)
        self.owed = owed
        self.whole_losses = {tilt: model.obligor_losses(factors, tilt.holdings) for tilt in tilts}
        self.losses = {tilt: capped(self.law, self.whole_losses[tilt], tilt.cap) for tilt in tilts}
        self.twists = {tilt: tilt.twist(self.law, self.chances, self.losses[tilt]) for tilt in tilts}
        self.outcomes = np.empty((len(factors), self.chances.shape[2]), np.int16)
        self.own_densities: dict[ObligorTilt, Floats] = {}

    def draw(self, tilt: ObligorTilt | None, guided: bool, rows: slice) -> None:
        chances = self.chances[rows]
        if len(chances):
            losses = _at(self.losses[tilt], rows) if tilt else np.zeros_like(chances[:1])
            theta = self.twists[tilt].theta[rows] if tilt else np.zeros(len(chances))
            owed = self.owed.setdefault(None, np.zeros(chances.shape[1:]))
            self.outcomes[rows] = draw_balanced(self.law, chances, losses, theta, self.rng, owed)
        if tilt and guided:
            self.own_densities[tilt] = self._guided(tilt, rows, redraw=True)

    def twisted_density(self, tilt: ObligorTilt) -> Floats:
        twist = self.twists[tilt]
        return twist.theta * total_losses(self.law, self.losses[tilt], self.outcomes) - twist.cumulant

    def guided_density(self, tilt: ObligorTilt, own: slice) -> Floats:
        before = slice(0, own.start)
        after = slice(own.stop, len(self.outcomes))
        return np.concatenate([self._guided(tilt, before), self.own_densities[tilt], self._guided(tilt, after)])

    def _guided(self, tilt: ObligorTilt, rows: slice, *, redraw: bool = False) -> Floats:
        """The log density of these rows when the leading obligors are guided and all others twisted."""
        if rows.start == rows.stop or tilt.focus is None:
            return np.empty(0)
        twist = Twist(*(values[rows] for values in self.twists[tilt]))
        losses = _at(self.losses[tilt], rows)
        leading_chances = np.take(self.chances[rows], tilt.leading, axis=2)
        leading_losses = np.take(losses, tilt.leading, axis=2)
        outcomes = np.take(self.outcomes[rows], tilt.leading, axis=1)
        rest = self._loss_of_others(losses, tilt, rows)
        rest_cumulant = twist.cumulant - twist_at(self.law, leading_chances, leading_losses, twist.theta).cumulant

        # The guide sees true losses. Under the cap, a large loss beside a smaller gain would pass for no loss at all.
        whole_losses = _at(self.whole_losses[tilt], rows)
        is_whole = self.losses[tilt] is self.whole_losses[tilt]
        whole_rest = rest if is_whole else self._loss_of_others(whole_losses, tilt, rows)
        states = as_states(self.law, leading_chances, np.take(whole_losses, tilt.leading, axis=2))
        drawing = None
        if redraw:
            drawing = (
                self.total_uniforms[rows],
                self.rng,
                self.owed.setdefault(tilt, fresh_strata(*states[0].shape[1:])),
            )
        density = guide(*states, whole_rest, tilt.focus, outcomes, drawing)
        self.outcomes[rows, tilt.leading] = outcomes
        return density + twist.theta * rest - rest_cumulant

    def _loss_of_others(self, losses: Floats, tilt: ObligorTilt, rows: slice) -> Floats:
        outcomes = self.outcomes[rows]
        of_leading = total_losses(self.law, losses.take(tilt.leading, axis=2), outcomes.take(tilt.leading, axis=1))
        return total_losses(self.law, losses, outcomes) - of_leading


def _at(losses: Floats, rows: slice) -> Floats:
    return losses if len(losses) == 1 else losses[rows]
