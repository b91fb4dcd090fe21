"""A book under the one-factor Gaussian model, in the form that all its methods work on.

Equal obligors form a group. Each has one adverse event, which adds a size ≥ 0 to the least possible loss: its
default, or its survival where the book gains from the default. A *level* is a loss less that least loss.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.shares import ROUNDING
from cvar_opt.common.sizes import BLOCK_CELLS
from cvar_opt.compute.compile import vector_kernel
from cvar_opt.compute.elementary import normal_cdf


@dataclass(frozen=True, eq=False)
class Book:
    """Groups in rising order of size. Given the factor z, an adverse event has chance Φ(intercept + slope·z).

    `gains` marks the groups whose adverse event is survival. Groups of size 0 stay: their positions may offset each
    other, and still have contributions.
    """

    sizes: Floats
    counts: Floats
    intercepts: Floats
    slopes: Floats
    gains: Flags

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, groups: slice | Flags) -> "Book":
        return Book(
            self.sizes[groups], self.counts[groups], self.intercepts[groups], self.slopes[groups], self.gains[groups]
        )

    @cached_property
    def amounts(self) -> Floats:
        """Each group's size times its count."""
        return self.sizes * self.counts

    @cached_property
    def total(self) -> float:
        """The highest level."""
        return float(self.amounts.sum())

    @cached_property
    def smallest(self) -> float:
        """The least size above 0."""
        return float(self.sizes[self.sizes > 0].min(initial=np.inf))

    @cached_property
    def largest(self) -> float:
        """The greatest size."""
        return float(self.sizes.max(initial=0))

    @cached_property
    def steepest(self) -> float:
        """The greatest slope, of either sign."""
        return float(np.abs(self.slopes).max(initial=0))

    @cached_property
    def mean_chances(self) -> Floats:
        """The chance of each adverse event over all values of the factor."""
        return special.ndtr(self.intercepts / np.hypot(1, self.slopes))

    def chances(self, nodes: Floats) -> Floats:
        """The chances of the adverse events at these values of the factor, shape (nodes, groups)."""
        chances = np.empty((len(nodes), len(self)))
        _fill_chances(np.ascontiguousarray(nodes), self.intercepts, self.slopes, chances)
        return chances

    def blocks(self, nodes: Integers) -> list[Integers]:
        """Node numbers in blocks, of one node at least."""
        length = max(BLOCK_CELLS // max(len(self), 1), 1)
        return [nodes[start : start + length] for start in range(0, len(nodes), length)]

    def weighted_chances(self, nodes: Floats, weights: Floats, *, variances: bool = False) -> Floats:
        """Σ weights·p over the nodes for each group, or Σ weights·p(1 − p)."""
        sums = np.zeros(len(self))
        for block in self.blocks(np.flatnonzero(weights)):
            chances = self.chances(nodes[block])
            sums += weights[block] @ (chances * (1 - chances) if variances else chances)
        return sums


def is_uncertain(pd: Floats) -> Flags:
    """The obligors that may default and may survive."""
    return (pd > 0) & (pd < 1)


def single_factor_loadings(loadings: Floats, losses: Floats, pd: Floats) -> Floats | None:
    """Each obligor's loading on the one direction of the factors that moves this book; None if there are more."""
    at_risk = (losses != 0) & is_uncertain(pd)
    rows = loadings[at_risk]
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.zeros(len(losses))
    direction = rows[lengths.argmax()] / lengths.max()
    along = rows @ direction
    # Loadings may be the root of a matrix, which keeps half of its digits.
    if np.abs(rows - np.outer(along, direction)).max() > np.sqrt(ROUNDING):
        return None
    return loadings @ direction * (1 if losses[at_risk] @ along >= 0 else -1)


def group_obligors(losses: Floats, pd: Floats, loadings: Floats) -> tuple[Book, Integers]:
    """The book of these uncertain obligors, and the group of each."""
    sign = np.where(losses < 0, -1.0, 1.0)
    specific = np.sqrt(1 - loadings**2)
    intercepts = sign * special.ndtri(pd) / specific
    slopes = sign * loadings / specific
    # An optimizer's equal holdings differ in their last digits.
    mantissas, exponents = np.frexp(np.abs(losses))
    first, group = distinct_rows(np.ldexp(mantissas.round(13), exponents), intercepts, slopes, sign)
    counts = np.bincount(group).astype(float)
    return Book(np.abs(losses)[first], counts, intercepts[first], slopes[first], sign[first] < 0), group


def distinct_rows(*columns: Floats) -> tuple[Integers, Integers]:
    """One row number for each distinct row, in rising order of the columns, and each row's place among those."""
    order = np.lexsort(columns[::-1])
    starts = np.ones(len(order), bool)
    starts[1:] = np.diff(np.array(columns)[:, order]).any(axis=0)
    places = np.empty(len(order), np.intp)
    places[order] = np.cumsum(starts) - 1
    return order[starts], places


@vector_kernel
def _fill_chances(nodes: Floats, intercepts: Floats, slopes: Floats, chances: Floats) -> None:
    for node in range(nodes.shape[0]):
        row = chances[node]
        factor = nodes[node]
        for group in range(row.shape[0]):
            row[group] = normal_cdf(intercepts[group] + slopes[group] * factor)
