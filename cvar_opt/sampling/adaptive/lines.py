"""Laws for the factors that are shaped along one direction, and normal in all others."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cvar_opt.common.arrays import Floats

_CELLS = 512


@dataclass(frozen=True, eq=False)
class ShiftedLine:
    """N(distance, spread²) along the unit vector `direction`, and N(0, sideways²) at right angles to it."""

    direction: Floats
    distance: float
    spread: float = 1.0
    sideways: float = 1.0

    def quantile(self, levels: Floats) -> Floats:
        """The place along the line at each level in (0, 1)."""
        return self.distance + self.spread * ndtri(levels)

    def log_density(self, factors: Floats) -> Floats:
        """Against the standard normal, at `factors` (draws, factors)."""
        places = factors @ self.direction
        density = 0.5 * (places**2 - ((places - self.distance) / self.spread) ** 2) - np.log(self.spread)
        if self.sideways != 1:
            aside = np.einsum("ij,ij->i", factors, factors) - places**2
            density += 0.5 * (1 - self.sideways**-2) * aside - (len(self.direction) - 1) * np.log(self.sideways)
        return density


class TabulatedLine:
    """A density along `direction` that is constant on equal cells, from its logarithm, up to a constant, at `nodes`."""

    sideways = 1.0

    def __init__(self, direction: Floats, nodes: Floats, log_weights: Floats) -> None:
        self.direction = direction
        self.edges = np.linspace(nodes[0], nodes[-1], _CELLS + 1)
        self.width = (nodes[-1] - nodes[0]) / _CELLS
        weights = np.exp(
            np.maximum(np.interp(self.edges[:-1] + self.width / 2, nodes, log_weights - log_weights.max()), -20)
        )
        self.cumulative = np.r_[0, np.cumsum(weights)] / weights.sum()
        self.log_heights = np.log(np.diff(self.cumulative) / self.width * np.sqrt(2 * np.pi))

    def quantile(self, levels: Floats) -> Floats:
        """The place along the line at each level in (0, 1)."""
        return np.interp(levels, self.cumulative, self.edges)

    def log_density(self, factors: Floats) -> Floats:
        """Against the standard normal, at `factors` (draws, factors)."""
        places = factors @ self.direction
        cells = np.clip((places - self.edges[0]) / self.width, 0, _CELLS - 1).astype(int)
        inside = (places >= self.edges[0]) & (places <= self.edges[-1])
        return np.where(inside, self.log_heights[cells] + 0.5 * places**2, -np.inf)


Line = ShiftedLine | TabulatedLine
