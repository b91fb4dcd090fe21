"""Distributions of the factors that are shaped along one or more directions, and normal in all others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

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


class ProductOfLines:
    """Independent tables along directions at right angles to each other."""

    def __init__(self, lines: Sequence[TabulatedLine]) -> None:
        self.lines = lines
        self.axes = np.array([line.direction for line in lines])
        self._starts, self._widths = np.array([(line.edges[0], line.width) for line in lines]).T
        self._log_heights = np.pad([line.log_heights for line in lines], ((0, 0), (1, 1)), constant_values=-np.inf)

    def log_density(self, factors: Floats) -> Floats:
        """Against the standard normal, at `factors` (draws, factors)."""
        places = factors @ self.axes.T
        cells = np.clip((places - self._starts) / self._widths + 1, 0, _CELLS + 1).astype(int)
        return np.sum(self._log_heights[np.arange(len(self.axes)), cells] + 0.5 * places**2, axis=1)


Line = ShiftedLine | TabulatedLine | ProductOfLines


def shifted_to(point: Floats) -> ShiftedLine:
    """N(point, I)."""
    distance = float(np.linalg.norm(point))
    return ShiftedLine(point / distance if distance > 1e-9 else np.eye(len(point))[0], distance)


def placed(line: Line, normals: Floats, levels: Floats) -> Floats:
    """Factors that follow `line`, from standard `normals`, (draws, factors), and uniforms for its first direction."""
    if not isinstance(line, ProductOfLines):
        normals = normals * line.sideways
        return normals + np.outer(line.quantile(levels) - normals @ line.direction, line.direction)
    before = normals @ line.axes.T
    uniforms = np.clip([levels, *ndtr(before.T[1:])], 1e-14, 1 - 1e-14)
    after = np.column_stack([each.quantile(own) for each, own in zip(line.lines, uniforms, strict=True)])
    return normals + (after - before) @ line.axes


def log_densities(lines: Sequence[Line], factors: Floats) -> Floats:
    """Each line's `log_density`, (lines, draws). Plain shifts, of which there may be hundreds, take one product."""
    points = np.zeros((len(lines), factors.shape[1]))
    others = dict[Line, list[int]]()
    for row, line in enumerate(lines):
        if isinstance(line, ShiftedLine) and line.spread == line.sideways == 1:
            points[row] = line.distance * line.direction
        else:
            others.setdefault(line, []).append(row)
    densities = points @ factors.T - 0.5 * np.sum(points**2, axis=1, keepdims=True)
    for line, rows in others.items():
        densities[rows] = line.log_density(factors)
    return densities
