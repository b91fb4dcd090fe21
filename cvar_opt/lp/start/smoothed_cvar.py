"""CVaR with its kink smoothed over a band around VaR.

Smoothed so, CVaR has a gradient, which is one pass over the scenarios, and a Hessian, which is the covariance of the
scenarios in the band.
"""

import numpy as np

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.compute.compile import vector_kernel
from cvar_opt.lp.core.program import GAP_FLOOR, Program
from cvar_opt.lp.core.tails import weighted_tail

# Near VaR lie so many scenarios for each free position and so many more: a vertex has one for each on it.
_BAND_PER_POSITION = 4
_LEAST_BAND = 200
# A band also has this share of all scenarios, which costs little beside a pass over them (benchmark: few names).
_BAND_SHARE = 0.02
# As a share of VaR or CVaR. Where few scenarios are near VaR, a wider band would smooth CVaR into another measure
# (benchmark: thin tail).
_WIDEST = 0.03
# The scenarios of the band from which the Hessian is estimated. Its few factors need no more (benchmark: market).
_MOST_SAMPLED = 2000


def groups_on_var(program: Program, positions: int) -> int:
    """How many scenarios near VaR are likely to include those that end on it, while so many positions move."""
    return _BAND_PER_POSITION * min(positions, program.outcomes.shape[1]) + _LEAST_BAND


def band_size(program: Program, positions: int) -> int:
    """As `groups_on_var`, for a method to which a scenario costs far less than to HiGHS."""
    return groups_on_var(program, positions) + int(_BAND_SHARE * len(program.statement.scenarios) / len(program.terms))


@vector_kernel
def _tail_shares(losses: Floats, weights: Floats, level: float, width: float, shares: Floats) -> float:
    """Fills `shares` with weights × a ramp over level ± width, moving the level until they sum to 1."""
    low = -np.inf
    high = np.inf
    slope = 0.5 / width
    stride = width
    for _ in range(60):
        total = 0.0
        density = 0.0
        for j in range(len(losses)):
            ramp = 0.5 + (losses[j] - level) * slope
            ramp = ramp if ramp > 0.0 else 0.0
            ramp = ramp if ramp < 1.0 else 1.0
            shares[j] = weights[j] * ramp
            total += weights[j] * ramp
            density += weights[j] if ramp * (1.0 - ramp) > 0.0 else 0.0
        if abs(total - 1) < 1e-8:
            break
        if total > 1:
            low = level
        else:
            high = level
        stride *= 2
        level += min(max((total - 1) / (density * slope + 1e-300), -stride), stride)
        if not low < level < high:
            level = (low + high) / 2
    return level


class SmoothedTerm:
    """One term's CVaR smoothed over `level` ± `width`, at the losses last given to `move_to`.

    Its tangent there is shares @ losses − `offset`.
    """

    offset = 0.0

    def __init__(self, program: Program, weights: Floats, losses: Floats) -> None:
        self._matrix = program.statement.scenarios.matrix
        self._factor = program.loss_factor
        self.weights = weights
        self.level, cvar = weighted_tail(losses, weights)
        self.width = max(cvar - self.level, GAP_FLOOR) / 2
        self.shares: Floats = np.zeros(len(weights))
        self._summed: Floats = np.zeros(len(weights))
        self._gradient = np.zeros(program.positions)

    def move_to(self, losses: Floats) -> None:
        self.level = _tail_shares(losses, self.weights, self.level, self.width, self.shares)

    def width_holding(self, losses: Floats, count: int) -> float:
        """The width at which `count` scenarios are in the band, or a third of all, or the widest that is useful."""
        var, cvar = weighted_tail(losses, self.weights)
        distances = np.abs(losses - var)[self.weights > 0]
        rank = min(count, len(distances) // 3)
        width = float(np.partition(distances, rank)[rank])
        return max(min(width, _WIDEST * max(abs(var), abs(cvar))), 1e-6)

    def gradient(self) -> Floats:
        # Only scenarios in or across the band have changed their share, and the product skips the rest.
        self._gradient = self._gradient + self._matrix.weighted_sums(self.shares - self._summed) * self._factor
        self._summed = self.shares.copy()
        return self._gradient

    def band(self, losses: Floats) -> tuple[Integers, Floats]:
        """The scenarios that give the term its curvature, and each one's part of their density."""
        inside = np.flatnonzero(np.abs(losses - self.level) <= self.width)
        return inside, self.weights[inside] / (2 * self.width)

    def sample_band(self, losses: Floats) -> tuple[Integers, Floats]:
        """Some scenarios to stand for the `band`."""
        inside, density = self.band(losses)
        if len(inside) > _MOST_SAMPLED and density.any():
            spacing = density.sum() / _MOST_SAMPLED
            drawn = np.diff(np.floor(np.cumsum(density) / spacing + 0.5), prepend=0) * spacing
            density = np.where(drawn > 0, np.maximum(density, spacing), 0)
        return inside[density > 0], density[density > 0]


def step_length(terms: list[SmoothedTerm], multipliers: Floats, losses: Floats, change: Floats, slope: float) -> float:
    """A length of at most 1 at which the Lagrangian has about stopped falling. `slope` is that of its linear part."""

    def derivative() -> float:
        return slope + float(multipliers @ [term.shares @ change for term in terms])

    def value(length: float) -> float:
        moved = losses + length * change
        return slope * length + float(multipliers @ [term.shares @ moved - term.offset for term in terms])

    # Smoothing lifts a CVaR by less than the band's width, so a greater rise is real.
    first = derivative()
    highest = value(0) + multipliers @ [term.width for term in terms]
    length = 1.0
    for _ in range(4):
        for term in terms:
            term.move_to(losses + length * change)
        last = derivative()
        if value(length) > highest:
            length *= 0.2
        elif first < 0 and last > -0.4 * first:
            length *= max(first / (first - last), 0.2)
        else:
            break
    return length
