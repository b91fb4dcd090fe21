"""The adaptive sampler's proposal: a mixture, drawn from scrambled Sobol points in independent batches.

Component k has a share π_k, a law for the factors and a law for the obligors given them. A scenario's likelihood
ratio is 1/Σ π_k·(density of k against the model), whichever component drew it. One component is the model's own
law, so no ratio exceeds one over its share.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.uniforms import bulk_uniforms
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.balanced import draw_balanced
from cvar_opt.sampling.adaptive.focus import Focus
from cvar_opt.sampling.adaptive.guided import fresh_strata, guide
from cvar_opt.sampling.base import Draws, Proposal, child_seed, chunk_rows
from cvar_opt.sampling.caps import capped
from cvar_opt.sampling.lines import Line, ShiftedLine, log_densities, placed
from cvar_opt.sampling.twist import Twist, as_states, solve_twist, total_losses, twist_at

DEFENSIVE_SHARE = 0.05
BATCHES = 16
_LARGEST_BATCH = 4096
_MOST_SOBOL_FACTORS = 64
_SOBOL_SPACING = 2.0**-30
_BELOW_ONE = 1 - 2.0**-53


@dataclass(frozen=True, eq=False)
class Pull:
    """How obligors are drawn toward the tail of `holdings`: twisted to the loss `target`.

    `leading` numbers the obligors that matter most to that loss, the weightiest first. A `focus` guides them.
    In the twist no obligor counts for more than `cap`.
    """

    holdings: Floats
    target: float
    cap: float
    leading: Integers = field(default_factory=lambda: np.empty(0, int))
    focus: Focus | None = None


class Component(NamedTuple):
    """One law of the mixture. With no `pull`, obligors follow the model given the factors."""

    share: float
    line: Line
    pull: Pull | None = None
    guided: bool = False


class MixtureProposal(Proposal):
    """`components`, their shares scaled to leave room for the defensive one. Each block is one batch.

    Sobol points place the factors and the guided total; the obligors are balanced along the rows.

    Attributes:
        aimed: the components without the defensive one.
    """

    def __init__(self, model: CreditModel, components: Sequence[Component], least_batches: int = BATCHES) -> None:
        self.model = model
        self.least_batches = least_batches
        self.pulls = list(dict.fromkeys(component.pull for component in components if component.pull))
        # Its strata lie along the main way into the tail.
        direction = getattr(components[0].line if components else None, "direction", np.eye(len(model.factor_names))[0])
        total = sum(component.share for component in components) / (1 - DEFENSIVE_SHARE)
        self.aimed = [component._replace(share=component.share / total) for component in components]
        scaled = [*self.aimed, Component(DEFENSIVE_SHARE if components else 1.0, ShiftedLine(direction, 0.0))]
        order = [*self.pulls, None]
        self.components = sorted(scaled, key=lambda component: (order.index(component.pull), not component.guided))
        self.edges = np.r_[0, np.cumsum([component.share for component in self.components])[:-1], 1]

    def block_sizes(self, count: int) -> list[int]:
        batches = min(max(self.least_batches, math.ceil(count / _LARGEST_BATCH)), count)
        return [count // batches + (batch < count % batches) for batch in range(batches)]

    def batches(self, count: int) -> Integers:
        sizes = self.block_sizes(count)
        return np.repeat(np.arange(len(sizes)), sizes)

    def factors(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """The factors, (count, factors), behind the scenarios that `seed` gives. Drawing them again costs little."""
        streams = (np.random.default_rng(child_seed(seed, block, 0)) for block in range(count))
        return np.vstack(
            [self.factor_net(size, rng) for size, rng in zip(self.block_sizes(count), streams, strict=False)]
        )

    def factor_net(self, size: int, rng: np.random.Generator) -> Floats:
        """One batch of factors, (size, factors), as `draw` would place them."""
        return self._start(size, rng)[0]

    def factor_density(self, factors: Floats) -> Floats:
        return logsumexp(self._factor_densities(factors), axis=0)

    def _factor_densities(self, factors: Floats) -> Floats:
        """The logarithm of each component's share times its density, (components, draws)."""
        shares, lines, _, _ = zip(*self.components, strict=True)
        return np.log(shares)[:, None] + log_densities(lines, factors)

    def _start(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats, Integers]:
        """A batch's factors, a uniform for each row's guided total, and the first row of each component."""
        # A single factor needs no coordinate of its own: its place on the line comes from `strata`.
        factor_count = len(self.model.factor_names)
        sobol_factors = min(factor_count, _MOST_SOBOL_FACTORS) if factor_count > 1 else 0
        points = _sobol_points(size, 1 + sobol_factors, rng)
        normals = rng.standard_normal((size, factor_count))
        normals[:, :sobol_factors] = ndtri(points[:, 1:])

        # One point in each of `size` equal strata picks both the component and the place along its line.
        strata = (np.arange(size) + rng.random(size)) / size
        starts = np.r_[np.searchsorted(strata, self.edges[:-1]), size]
        for number, component in enumerate(self.components):
            rows = slice(starts[number], starts[number + 1])
            if rows.stop > rows.start:
                levels = np.clip((strata[rows] - self.edges[number]) / component.share, 1 - _BELOW_ONE, _BELOW_ONE)
                normals[rows] = placed(component.line, normals[rows], levels)
        return normals, points[:, 0], starts

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        normals, total_uniforms, starts = self._start(size, rng)
        factor_densities = self._factor_densities(normals)

        step = chunk_rows(self.model)
        owed: dict[Pull | None, Floats] = {}
        for start in range(0, size, step):
            rows = slice(start, start + step)
            factors = normals[rows]
            chunk = _Chunk(self.model, factors, rng, total_uniforms[rows], self.pulls, owed)
            owners = self._owners(np.clip(starts - start, 0, len(factors)))
            for pull, guided, _, own in owners:
                chunk.draw(pull, guided, own)
            densities = factor_densities[:, rows].copy()
            for pull, guided, numbers, own in owners:
                if pull:
                    densities[numbers] += chunk.guided_density(pull, own) if guided else chunk.twisted_density(pull)
            peak = densities.max(axis=0)
            yield Draws(factors, chunk.outcomes, -peak - np.log(np.exp(densities - peak).sum(axis=0)))

    def _owners(self, starts: Integers) -> list[tuple[Pull | None, bool, slice, slice]]:
        """For each way of drawing the obligors, the components that use it and the rows they draw."""
        owners = []
        first = 0
        for (pull, guided), members in groupby(self.components, key=lambda part: (part.pull, part.guided)):
            last = first + len(list(members))
            owners.append((pull, guided, slice(first, last), slice(starts[first], starts[last])))
            first = last
        return owners


def _sobol_points(size: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Scrambled Sobol points, (size, dimensions), each exactly uniform."""
    digits = max(size - 1, 1).bit_length()
    if dimensions == 1:
        # Owen's scrambling of the first coordinate takes three lines, and spares one-factor jobs loading scipy.stats.
        cells = np.zeros(1, int)
        flips = rng.integers(2, size=2**digits)
        for _ in range(digits):
            halves = 2 * cells + flips[len(cells) : 2 * len(cells)]
            cells = np.concatenate([halves, halves ^ 1])
        points = cells[:size, None] / len(cells)
        spacing = 1 / len(cells)
    else:
        from scipy.stats import qmc

        points = qmc.Sobol(dimensions, rng=rng).random_base2(digits)[:size]
        spacing = _SOBOL_SPACING
    # The points lie on a grid, so each is spread over its cell.
    return np.clip(points + spacing * rng.random(points.shape), 1 - _BELOW_ONE, _BELOW_ONE)


class _Chunk:
    """The obligors' outcomes for a few factor draws, and their densities under each way of drawing them."""

    def __init__(
        self,
        model: CreditModel,
        factors: Floats,
        rng: np.random.Generator,
        total_uniforms: Floats,
        pulls: list[Pull],
        owed: dict[Pull | None, Floats],
    ) -> None:
        self.law = model.law
        self.rng = rng
        self.total_uniforms = total_uniforms
        self.chances = model.chances(factors)
        self.owed = owed
        self.whole_losses = {pull: model.obligor_losses(factors, pull.holdings) for pull in pulls}
        self.losses = {pull: capped(self.law, self.whole_losses[pull], pull.cap) for pull in pulls}
        self.twists = {pull: solve_twist(self.law, self.chances, self.losses[pull], pull.target) for pull in pulls}
        self.outcomes = np.empty((len(factors), self.chances.shape[2]), np.int16)
        self.own_densities: dict[Pull, Floats] = {}

    def draw(self, pull: Pull | None, guided: bool, rows: slice) -> None:
        chances = self.chances[rows]
        if len(chances):
            losses = _at(self.losses[pull], rows) if pull else np.zeros_like(chances[:1])
            theta = self.twists[pull].theta[rows] if pull else np.zeros(len(chances))
            owed = self.owed.setdefault(None, np.zeros(chances.shape[1:]))
            uniforms = bulk_uniforms(self.rng, (len(chances), chances.shape[2]))
            self.outcomes[rows] = draw_balanced(self.law, chances, losses, theta, uniforms, owed)
        if pull and guided:
            self.own_densities[pull] = self._guided(pull, rows, redraw=True)

    def twisted_density(self, pull: Pull) -> Floats:
        twist = self.twists[pull]
        return twist.theta * total_losses(self.law, self.losses[pull], self.outcomes) - twist.cumulant

    def guided_density(self, pull: Pull, own: slice) -> Floats:
        before = slice(0, own.start)
        after = slice(own.stop, len(self.outcomes))
        return np.concatenate([self._guided(pull, before), self.own_densities[pull], self._guided(pull, after)])

    def _guided(self, pull: Pull, rows: slice, *, redraw: bool = False) -> Floats:
        """The log density of these rows when the leading obligors are guided and all others twisted."""
        if rows.start == rows.stop or pull.focus is None:
            return np.empty(0)
        twist = Twist(*(values[rows] for values in self.twists[pull]))
        losses = _at(self.losses[pull], rows)
        leading_chances = np.take(self.chances[rows], pull.leading, axis=2)
        leading_losses = np.take(losses, pull.leading, axis=2)
        outcomes = np.take(self.outcomes[rows], pull.leading, axis=1)
        others = losses.copy()
        others[:, :, pull.leading] = 0
        rest = total_losses(self.law, others, self.outcomes[rows])
        rest_cumulant = twist.cumulant - twist_at(self.law, leading_chances, leading_losses, twist.theta).cumulant

        whole_losses = np.take(_at(self.whole_losses[pull], rows), pull.leading, axis=2)
        states = as_states(self.law, leading_chances, whole_losses)
        drawing = None
        if redraw:
            uniforms = np.column_stack([self.total_uniforms[rows], bulk_uniforms(self.rng, outcomes.shape)])
            drawing = uniforms, self.owed.setdefault(pull, fresh_strata(*states[0].shape[1:]))
        density = guide(*states, rest, pull.focus, outcomes, drawing)
        self.outcomes[rows, pull.leading] = outcomes
        return density + twist.theta * rest - rest_cumulant


def _at(losses: Floats, rows: slice) -> Floats:
    return losses if len(losses) == 1 else losses[rows]
