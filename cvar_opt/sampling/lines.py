"""Laws for the factors that differ from the standard normal along one direction only."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cvar_opt.arrays import Floats

_CELLS = 512


@dataclass(frozen=True, eq=False)
class ShiftedLine:
    """N(distance, spread²) along the unit vector `direction`."""

    direction: Floats
    distance: float
    spread: float = 1.0

    def quantile(self, levels: Floats) -> Floats:
        """The place along the line at each level in (0, 1)."""
        return self.distance + self.spread * ndtri(levels)

    def log_density(self, places: Floats) -> Floats:
        """Against the standard normal."""
        return 0.5 * (places**2 - ((places - self.distance) / self.spread) ** 2) - np.log(self.spread)


class TabulatedLine:
    """A density along `direction` that is constant on equal cells, from its logarithm, up to a constant, at `nodes`."""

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

    def log_density(self, places: Floats) -> Floats:
        """Against the standard normal."""
        cells = np.clip((places - self.edges[0]) / self.width, 0, _CELLS - 1).astype(int)
        inside = (places >= self.edges[0]) & (places <= self.edges[-1])
        return np.where(inside, self.log_heights[cells] + 0.5 * places**2, -np.inf)


Line = ShiftedLine | TabulatedLine
