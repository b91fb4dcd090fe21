"""Gamma, Student and half-normal variables as increasing functions of a standard normal factor."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Floats

HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))

# No sampler draws a normal variable this far out, nor an event as rare as that.
NORMAL_REACH = 16
# The step of the quantiles' tables, which gives the accuracy stated below.
_STEP = 1 / 128
_NODES = np.arange(-NORMAL_REACH, NORMAL_REACH + 1.5 * _STEP, _STEP)


class _Cubics:
    """A function of z from its `values` and `slopes` at the nodes, to about 1e-10. It is constant beyond |z| = 16.

    Inverting a distribution function would take a microsecond a draw.
    """

    def __init__(self, values: Floats, slopes: Floats) -> None:
        rise = np.diff(values)
        left = _STEP * slopes[:-1]
        right = _STEP * slopes[1:]
        self._cubics = np.array([values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])

    def __call__(self, z: Floats) -> Floats:
        place = (np.clip(z, -NORMAL_REACH, NORMAL_REACH) + NORMAL_REACH) / _STEP
        cell = place.astype(np.intp)
        within = place - cell
        constant, linear, square, cube = np.take(self._cubics, cell, axis=1)
        return constant + within * (linear + within * (square + within * cube))


class StudentQuantile(_Cubics):
    """z ↦ the quantile at Φ(z) of Student's law with `dof` degrees of freedom, above 2, scaled to variance one."""

    def __init__(self, dof: float) -> None:
        z = _NODES
        quantile = np.copysign(special.stdtrit(dof, special.ndtr(-np.abs(z))), z)
        log_density = -(dof + 1) / 2 * np.log1p(quantile**2 / dof) - special.betaln(dof / 2, 0.5) - np.log(dof) / 2
        scale = np.sqrt((dof - 2) / dof)
        super().__init__(scale * quantile, scale * np.exp(-(z**2) / 2 - log_density) / np.sqrt(2 * np.pi))


class GammaQuantile:
    """z ↦ the quantile at Φ(z) of the gamma law with mean one and the given variance."""

    def __init__(self, variance: float) -> None:
        self.shape = shape = 1 / variance
        z = _NODES
        tail = special.ndtr(-np.abs(z))
        quantile = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        # Near zero P(G < g) = g^shape / Γ(shape + 1), which still holds where the quantile itself underflows.
        near_zero = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape
        logs = np.where(near_zero < -40, near_zero, np.log(np.maximum(quantile, 1e-300)))
        log_density = shape * logs - np.exp(logs) - special.gammaln(shape)
        self._logs = _Cubics(logs - np.log(shape), np.exp(-(z**2) / 2 - log_density) / np.sqrt(2 * np.pi))

    def __call__(self, z: Floats) -> Floats:
        return np.exp(self._logs(z))

    def factor(self, values: Floats) -> Floats:
        """The z that gives each of `values`."""
        below, above = (tail(self.shape, self.shape * values) for tail in (special.gammainc, special.gammaincc))
        z = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return np.clip(z, -NORMAL_REACH, NORMAL_REACH)


def centred_half_normal(z: Floats) -> Floats:
    """The quantile at Φ(z) of |N(0, 1)| less its mean."""
    return -special.ndtri_exp(special.log_ndtr(-z) - np.log(2)) - HALF_NORMAL_MEAN


def normal_grid(step: float, reach: float = 9.0) -> tuple[Floats, Floats]:
    """Nodes and weights for an expectation over a standard normal, by the trapezoid rule."""
    nodes = np.arange(-reach, reach + step / 2, step)
    return nodes, step * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)


def product_rule(rules: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Nodes (nodes, variables) and weights for independent variables, from each one's own."""
    nodes, weights = zip(*rules, strict=True)
    grid = np.column_stack([axis.ravel() for axis in np.meshgrid(*nodes, indexing="ij")])
    return grid, np.ravel(reduce(np.multiply.outer, weights))
