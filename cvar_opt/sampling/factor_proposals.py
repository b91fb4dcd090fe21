"""Proposals for the factors, which are shaped along one or more directions and normal in all others.

Each has a `log_density` against the standard normal, at factors of shape (draws, factors). Its `sample` turns standard
normals of that shape into factors, and takes the place along its `direction` from uniforms, which can be stratified.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from cvar_opt.common.arrays import Floats
from cvar_opt.sampling.lines import Lines

# A table spans at most 16 standard deviations, so its density changes little within a cell.
_CELLS = 512


@dataclass(frozen=True, eq=False)
class ShiftedNormal:
    """N(distance, spread²) along the unit vector `direction`, and N(0, sideways²) at right angles to it."""

    direction: Floats
    distance: float
    spread: float = 1.0
    sideways: float = 1.0

    @classmethod
    def around(cls, point: Floats) -> "ShiftedNormal":
        """N(point, I)."""
        distance = float(np.linalg.norm(point))
        return cls(point / distance if distance > 1e-9 else np.eye(len(point))[0], distance)

    def sample(self, normals: Floats, uniforms: Floats) -> Floats:
        normals = normals * self.sideways
        places = self.distance + self.spread * ndtri(uniforms)
        return normals + np.outer(places - normals @ self.direction, self.direction)

    def log_density(self, factors: Floats) -> Floats:
        places = factors @ self.direction
        density = 0.5 * (places**2 - ((places - self.distance) / self.spread) ** 2) - np.log(self.spread)
        if self.sideways != 1:
            aside = np.einsum("ij,ij->i", factors, factors) - places**2
            density += 0.5 * (1 - self.sideways**-2) * aside - (len(self.direction) - 1) * np.log(self.sideways)
        return density


class Tabulated:
    """Independent along orthonormal `axes`, (axes, factors), with densities that are constant on equal cells.

    For each axis, `log_weights` are the logarithms of its density, up to a constant, at its rising `nodes`.
    """

    def __init__(self, axes: Floats, nodes: Sequence[Floats], log_weights: Sequence[Floats]) -> None:
        self.axes = axes
        self.direction = axes[0]
        self._edges = np.array([np.linspace(own[0], own[-1], _CELLS + 1) for own in nodes])
        self._widths = (self._edges[:, -1] - self._edges[:, 0]) / _CELLS
        middles = (self._edges[:, :-1] + self._edges[:, 1:]) / 2
        logs = np.array([np.interp(*table) for table in zip(middles, nodes, log_weights, strict=True)])
        # The floor keeps every cell's probability clear of the rounding in their running sum.
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -20))
        self._cumulative = np.pad(weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True), ((0, 0), (1, 0)))
        heights = np.diff(self._cumulative) / self._widths[:, None] * np.sqrt(2 * np.pi)
        self._log_heights = np.pad(np.log(heights), ((0, 0), (1, 1)), constant_values=-np.inf)

    def sample(self, normals: Floats, uniforms: Floats) -> Floats:
        before = normals @ self.axes.T
        levels = np.clip([uniforms, *ndtr(before.T[1:])], 1e-14, 1 - 1e-14)
        after = np.column_stack(
            [np.interp(*table) for table in zip(levels, self._cumulative, self._edges, strict=True)]
        )
        return normals + (after - before) @ self.axes

    def log_density(self, factors: Floats) -> Floats:
        places = factors @ self.axes.T
        cells = np.clip((places - self._edges[:, 0]) / self._widths + 1, 0, _CELLS + 1).astype(int)
        return np.sum(self._log_heights[np.arange(len(self.axes)), cells] + 0.5 * places**2, axis=1)


FactorProposal = ShiftedNormal | Tabulated | Lines


class FactorMixture(NamedTuple):
    """A mixture of `proposals`, whose `shares` sum to one."""

    proposals: Sequence[FactorProposal]
    shares: Floats

    @classmethod
    def of(cls, proposal: FactorProposal) -> "FactorMixture":
        """`proposal` alone."""
        return cls([proposal], np.ones(1))

    @classmethod
    def standard(cls, factors: int) -> "FactorMixture":
        """The model's own distribution of so many factors."""
        return cls.of(ShiftedNormal.around(np.zeros(factors)))

    def beside(self, other: "FactorMixture", share: float = 0.5) -> "FactorMixture":
        """That `share` of `other`, and the rest of this."""
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        return FactorMixture([*self.proposals, *other.proposals], shares)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent factors, (count, factors)."""
        factors = rng.standard_normal((count, len(self.proposals[0].direction)))
        owners = rng.choice(len(self.proposals), count, p=self.shares)
        uniforms = np.clip(rng.random(count), np.finfo(float).epsneg, None)
        for number in np.unique(owners):
            own = owners == number
            factors[own] = self.proposals[number].sample(factors[own], uniforms[own])
        return factors

    def log_density(self, factors: Floats) -> Floats:
        return logsumexp(log_densities(self.proposals, factors) + np.log(self.shares)[:, None], axis=0)


def log_densities(proposals: Sequence[FactorProposal], factors: Floats) -> Floats:
    """Each one's `log_density`, (proposals, draws). Plain shifts, of which there may be hundreds, take one product."""
    points = np.zeros((len(proposals), factors.shape[1]))
    others = dict[FactorProposal, list[int]]()
    for row, proposal in enumerate(proposals):
        if isinstance(proposal, ShiftedNormal) and proposal.spread == proposal.sideways == 1:
            points[row] = proposal.distance * proposal.direction
        else:
            others.setdefault(proposal, []).append(row)
    densities = points @ factors.T - 0.5 * np.sum(points**2, axis=1, keepdims=True)
    for proposal, rows in others.items():
        densities[rows] = proposal.log_density(factors)
    return densities
