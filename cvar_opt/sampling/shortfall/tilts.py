"""A mixture of shifts and twists, in which a twist may be by a fixed θ, as the exponential measure needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.errors import InputError
from cvar_opt.models.base import CreditModel, Law
from cvar_opt.sampling.base import Draws, Proposal, chunk_rows
from cvar_opt.sampling.lines import Line, log_densities, placed, shifted_to
from cvar_opt.sampling.shift import Shift
from cvar_opt.sampling.twist import Twist, draw_outcomes, solve_twist, total_losses, twist_at

# Outcomes are 16-bit counts.
_MOST_DEFAULTS = 20_000


@dataclass(frozen=True, eq=False)
class Tilt:
    """Factors around `shifts`, then a twist on the loss of `holdings`: to `target` if given, else by `theta`.

    `lines`, distributions of the factors and their shares, take the place of the shifts.
    """

    holdings: Floats
    shifts: Sequence[Shift]
    theta: float = 0.0
    target: float | None = None
    lines: tuple[Sequence[Line], Floats] | None = None

    def mixture(self) -> tuple[Sequence[Line], Floats]:
        """The distributions that the factors come from, and their shares."""
        if self.lines:
            return self.lines
        shares = 0.9 * special.softmax([shift.score for shift in self.shifts]) + 0.1 / len(self.shifts)
        return [shifted_to(shift.point) for shift in self.shifts], shares

    def draw_factors(self, count: int, rng: np.random.Generator) -> Floats:
        """Shape (count, factors)."""
        (lines, shares) = self.mixture()
        factors = rng.standard_normal((count, len(self.shifts[0].point)))
        owners = rng.choice(len(lines), count, p=shares)
        levels = np.clip(rng.random(count), 2.0**-53, None)
        for number in np.unique(owners):
            factors[owners == number] = placed(lines[number], factors[owners == number], levels[owners == number])
        return factors

    def factor_density(self, factors: Floats) -> Floats:
        """The logarithm of the density of `draw_factors` against the standard normal."""
        lines, shares = self.mixture()
        return special.logsumexp(log_densities(lines, factors) + np.log(shares)[:, None], axis=0)

    def twist(self, law: Law, chances: Floats, losses: Floats) -> Twist:
        """The twist at each factor draw."""
        if self.target is None:
            return twist_at(law, chances, losses, self.theta)
        return solve_twist(law, chances, losses, self.target)


class TiltMixture(Proposal):
    """Each scenario comes from one of `tilts`, chosen by `shares`. Its ratio is against all of them together."""

    def __init__(self, model: CreditModel, tilts: Sequence[Tilt], shares: Sequence[float]) -> None:
        self.model = model
        self.tilts = tilts
        self.shares = np.array(shares) / np.sum(shares)

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Draws]:
        owners = rng.choice(len(self.tilts), size, p=self.shares)
        factors = np.empty((size, len(self.model.factor_names)))
        for number, tilt in enumerate(self.tilts):
            factors[owners == number] = tilt.draw_factors(int(np.sum(owners == number)), rng)
        densities = self._factor_densities(factors)
        step = chunk_rows(self.model)
        for rows in (slice(start, start + step) for start in range(0, size, step)):
            yield self._draw_chunk(owners[rows], factors[rows], densities[:, rows], rng)

    def factor_density(self, factors: Floats) -> Floats:
        return special.logsumexp(self._factor_densities(factors), axis=0)

    def _factor_densities(self, factors: Floats) -> Floats:
        return np.log(self.shares)[:, None] + np.array([tilt.factor_density(factors) for tilt in self.tilts])

    def _draw_chunk(self, owners: Integers, factors: Floats, of_factors: Floats, rng: np.random.Generator) -> Draws:
        model = self.model
        law = self.model.law
        chances = model.chances(factors)
        losses = [model.obligor_losses(factors, tilt.holdings) for tilt in self.tilts]
        twists = [tilt.twist(law, chances, loss) for tilt, loss in zip(self.tilts, losses, strict=True)]

        outcomes = np.empty((len(owners), chances.shape[2]), np.int16)
        for number in np.unique(owners):
            own = owners == number
            loss = losses[number]
            theta = twists[number].theta[own]
            loss = loss if len(loss) == 1 else loss[own]
            if law is Law.POISSON and np.max(chances[own] * np.exp(theta[:, None, None] * loss)) > _MOST_DEFAULTS:
                raise InputError(
                    "This shortfall risk rests on scenarios in which one obligor defaults thousands of times, which "
                    "cannot be drawn. Give a smaller beta, or a higher level."
                )
            outcomes[own] = draw_outcomes(law, chances[own], loss, theta, rng.random((len(theta), chances.shape[2])))
        of_outcomes = [
            twist.theta * total_losses(law, loss, outcomes) - twist.cumulant
            for twist, loss in zip(twists, losses, strict=True)
        ]
        return Draws(factors, outcomes, -special.logsumexp(of_factors + of_outcomes, axis=0))
