"""A mixture of shifts and twists, in which a twist may be by a fixed θ, as the exponential measure needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.base import Draws, Proposal, chunk_rows, split
from cvar_opt.sampling.shift import Shift
from cvar_opt.sampling.twist import Twist, draw_outcomes, solve_twist, total_losses, twist_at

# Outcomes are 16-bit counts.
_MOST_DEFAULTS = 20_000


@dataclass(frozen=True, eq=False)
class Tilt:
    """Factors around `shifts`, then a twist on the loss of `holdings`: to `target` if given, else by `theta`."""

    holdings: Floats
    shifts: Sequence[Shift]
    theta: float = 0.0
    target: float | None = None

    def draw_factors(self, count: int, rng: np.random.Generator) -> Floats:
        """Shape (count, factors)."""
        points, shares = self._mixture()
        return rng.standard_normal((count, points.shape[1])) + points[rng.choice(len(points), count, p=shares)]

    def factor_density(self, factors: Floats) -> Floats:
        """The logarithm of the density of `draw_factors` against the standard normal."""
        points, shares = self._mixture()
        return special.logsumexp(factors @ points.T - np.sum(points**2, axis=1) / 2 + np.log(shares), axis=1)

    def twist(self, law: Law, chances: Floats, losses: Floats) -> Twist:
        """The twist at each factor draw."""
        if self.target is None:
            return twist_at(law, chances, losses, self.theta)
        return solve_twist(law, chances, losses, self.target)

    def _mixture(self) -> tuple[Floats, Floats]:
        shares = 0.9 * special.softmax([shift.score for shift in self.shifts]) + 0.1 / len(self.shifts)
        return np.array([shift.point for shift in self.shifts]), shares


class TiltMixture(Proposal):
    """Each scenario comes from one of `tilts`, chosen by `shares`. Its ratio is against all of them together."""

    def __init__(self, model: CreditModel, tilts: Sequence[Tilt], shares: Sequence[float]) -> None:
        self.model, self.tilts, self.shares = model, tilts, np.array(shares) / np.sum(shares)

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        for rows in split(size, chunk_rows(self.model)):
            yield self._draw_chunk(rng.choice(len(self.tilts), rows, p=self.shares), rng)

    def _draw_chunk(self, owners: Integers, rng: np.random.Generator) -> Draws:
        model, law = self.model, self.model.law
        factors = np.empty((len(owners), len(model.factor_names)))
        for number, tilt in enumerate(self.tilts):
            factors[owners == number] = tilt.draw_factors(int(np.sum(owners == number)), rng)
        chances = model.chances(factors)
        losses = [model.obligor_losses(factors, tilt.holdings) for tilt in self.tilts]
        twists = [tilt.twist(law, chances, loss) for tilt, loss in zip(self.tilts, losses, strict=True)]

        outcomes = np.empty((len(owners), chances.shape[2]), np.int16)
        for number in np.unique(owners):
            own, loss = owners == number, losses[number]
            theta, loss = twists[number].theta[own], loss if len(loss) == 1 else loss[own]
            if law is Law.POISSON and np.max(chances[own] * np.exp(theta[:, None, None] * loss)) > _MOST_DEFAULTS:
                raise InputError(
                    "This shortfall risk rests on scenarios in which one obligor defaults thousands of times, which "
                    "cannot be drawn. Give a smaller beta, or a higher level."
                )
            outcomes[own] = draw_outcomes(law, chances[own], loss, theta, rng.random((len(theta), chances.shape[2])))
        densities = [
            np.log(share)
            + tilt.factor_density(factors)
            + twist.theta * total_losses(law, loss, outcomes)
            - twist.cumulant
            for share, tilt, twist, loss in zip(self.shares, self.tilts, twists, losses, strict=True)
        ]
        return Draws(factors, outcomes, -special.logsumexp(densities, axis=0))
