"""What each outcome costs each position: the half of a model that knows no copula.

Losses are kept in factored form: what happened (draws, columns), times a sparse map (columns, positions). An obligor's
positions lose together, so there are far fewer things that can happen than there are positions.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.compute.compile import kernel
from cvar_opt.portfolio.portfolio import Portfolio

MARKET_SOURCES = ("spread", "rates", "currency")
SOURCES = ("default", "migration", *MARKET_SOURCES)


class LossColumns(NamedTuple):
    """What some columns of factored losses stand for.

    Attributes:
        loss_map: each position's loss per unit of each column, (columns, positions).
        sources: each column's, one of `SOURCES`.
        is_full: whether it has a number in every draw, of which seven digits are enough.
    """

    loss_map: sparse.csr_array
    sources: np.ndarray
    is_full: Flags

    @classmethod
    def of(cls, source: str, loss_map: Floats | sparse.csr_array, *, is_full: bool = False) -> "LossColumns":
        """Columns that all have one source."""
        return cls(sparse.csr_array(loss_map), np.full(loss_map.shape[0], source), np.full(loss_map.shape[0], is_full))


def joined(parts: Sequence[LossColumns]) -> LossColumns:
    """Several sets of columns, one after the other."""
    maps, sources, is_full = zip(*parts, strict=True)
    loss_map = sparse.vstack(maps, format="csr")
    # scipy would otherwise sort it in place at some later use, under any thread that is reading it.
    loss_map.sum_duplicates()
    return LossColumns(loss_map, np.concatenate(sources), np.concatenate(is_full))


def grouped(losses: Floats, groups: Integers, count: int) -> sparse.csr_array:
    """The map (count, positions) with each position's loss in its group's row. A loss of 0 needs no group."""
    losing = np.flatnonzero(losses).astype(np.int32)
    return sparse.csr_array((losses[losing], (groups[losing].astype(np.int32), losing)), shape=(count, len(losses)))


def dense_values(cells: Floats) -> sparse.csr_array:
    """Columns (draws, columns) that have a number in every draw, without a search for zeros."""
    draws, columns = cells.shape
    places = np.tile(np.arange(columns, dtype=np.int32), draws)
    return sparse.csr_array((cells.ravel(), places, columns * np.arange(draws + 1, dtype=np.int32)), shape=cells.shape)


def side_by_side(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """The columns of several blocks of the same draws."""
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")


class Valuation(ABC):
    """The positions' mean losses in each outcome. The methods are those of `CreditModel`, which describes them.

    Attributes:
        claim_factor: the place of the factor that `claims` move with, if any.
    """

    portfolio: Portfolio
    claim_factor: int | None = None

    @abstractmethod
    def outcome_losses(self, factors: Floats) -> Floats: ...

    @abstractmethod
    def expected_losses(self) -> Floats: ...

    @abstractmethod
    def columns(self) -> LossColumns:
        """What the columns of `values` stand for."""

    @abstractmethod
    def values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        """The mean losses in factored form, (draws, columns)."""

    def claims(self, factors: Floats) -> Floats:
        return self.portfolio.claim[None]

    def obligor_losses(self, factors: Floats, holdings: Floats) -> Floats:
        return summed_by_obligor(self.portfolio, self.outcome_losses(factors), holdings)

    def residuals(self, scale: Floats) -> tuple["Residual", ...]:
        """The further losses that belong to this valuation, on `scale` (positions,) times each position's value."""
        return ()


class Residual(ABC):
    """A further loss, from draws that no sampler tilts, so that it needs no likelihood ratio.

    Unless a subclass says otherwise, it adds nothing to `outcome_losses` or to the expected loss.

    Attributes:
        is_additive: whether it is a sum of independent terms, each of which depends on one obligor's outcome alone.
        is_random: whether it adds to a scenario's loss anything but its means in `added_to_outcomes`.
    """

    notes = Notes()
    is_additive = True
    is_random = True

    @abstractmethod
    def columns(self) -> LossColumns:
        """What the columns of `values` stand for."""

    @abstractmethod
    def values(
        self, factors: Floats, outcomes: Integers, rng: np.random.Generator, earlier: Sequence[sparse.csr_array]
    ) -> sparse.csr_array:
        """The losses in factored form, (draws, columns), after those of the valuation and the `earlier` residuals."""

    def added_to_outcomes(self, losses: Floats, factors: Floats) -> Floats:
        """A valuation's `outcome_losses` with this residual's means."""
        return losses

    def added_to_obligors(self, losses: Floats, factors: Floats, holdings: Floats) -> Floats:
        """A valuation's `obligor_losses` with this residual's means."""
        return losses

    def expected_losses(self) -> Floats | float:
        return 0.0


class FixedValuation(Valuation):
    """Losses (planes, positions) that do not depend on the factors, with their `probabilities` (obligors, planes).

    With one plane, column i counts the defaults of obligor i. With several, a column is 1 where an obligor ends in a
    state, and there is none for a state in which its positions lose nothing. Only `alive` positions have a claim.
    """

    def __init__(self, portfolio: Portfolio, losses: Floats, probabilities: Floats, alive: Flags | bool = True) -> None:
        self.portfolio = portfolio
        self.losses = np.ascontiguousarray(losses)
        self._probabilities = probabilities
        self._alive = alive

    def claims(self, factors: Floats) -> Floats:
        return np.where(self._alive, super().claims(factors), 0.0)

    def outcome_losses(self, factors: Floats) -> Floats:
        return self.losses[None]

    def expected_losses(self) -> Floats:
        return np.sum(self._probabilities[self.portfolio.obligor_index].T * self.losses, axis=0)

    @cached_property
    def _numbers(self) -> Integers:
        """The column of each obligor and plane, (obligors, planes); -1 for none."""
        matters = np.column_stack([self.portfolio.obligors_of(plane != 0) for plane in self.losses])
        matters |= len(self.losses) == 1
        return np.where(matters, np.cumsum(matters).reshape(matters.shape) - 1, -1).astype(np.int32)

    def columns(self) -> LossColumns:
        planes = np.nonzero(self._numbers >= 0)[1]
        numbers = self._numbers[self.portfolio.obligor_index].T
        maps = (grouped(losses, places, len(planes)) for losses, places in zip(self.losses, numbers, strict=True))
        sources = np.where(planes == len(self.losses) - 1, "default", "migration")
        return LossColumns(sum(maps, next(maps)), sources, np.zeros(len(planes), bool))

    def values(self, factors: Floats, outcomes: Integers) -> sparse.csr_array:
        places = np.empty(outcomes.size + 1, np.int32)
        starts = np.zeros(len(outcomes) + 1, np.int32)
        if len(self.losses) == 1:
            cells = np.empty(outcomes.size)
            _counts(outcomes, cells, places, starts)
            cells = cells[: starts[-1]].copy()
        else:
            _states(outcomes, self._numbers, places, starts)
            cells = np.ones(starts[-1])
        shape = (len(outcomes), self._numbers.max() + 1)
        return sparse.csr_array((cells, places[: starts[-1]].copy(), starts), shape=shape)


def summed_by_obligor(portfolio: Portfolio, losses: Floats, holdings: Floats) -> Floats:
    """The losses (draws, planes, positions) of `holdings`, by obligor: (draws, planes, obligors)."""
    summed = np.zeros((*losses.shape[:2], len(portfolio.obligors)))
    _sum_by_obligor(losses, np.asarray(holdings, dtype=float), portfolio.obligor_index, summed)
    return summed


@kernel
def _sum_by_obligor(losses: Floats, holdings: Floats, obligor_index: Integers, summed: Floats) -> None:
    for draw in range(losses.shape[0]):
        for plane in range(losses.shape[1]):
            for position in range(losses.shape[2]):
                summed[draw, plane, obligor_index[position]] += holdings[position] * losses[draw, plane, position]


# In the next two kernels a place is always written, and kept only if it counts: a branch would cost more.
# Unsigned indices spare the test for negative ones.


@kernel
def _counts(outcomes: Integers, cells: Floats, places: Integers, starts: Integers) -> None:
    count = np.uint64(0)
    for draw in range(outcomes.shape[0]):
        drawn = outcomes[draw]
        first = count
        for obligor in range(drawn.shape[0]):
            places[count] = obligor
            count += np.uint64(drawn[obligor] != 0)
        for cell in range(first, count):
            cells[cell] = drawn[np.uint32(places[cell])]
        starts[draw + 1] = count


@kernel
def _states(outcomes: Integers, numbers: Integers, places: Integers, starts: Integers) -> None:
    count = np.uint64(0)
    for draw in range(outcomes.shape[0]):
        drawn = outcomes[draw]
        for obligor in range(drawn.shape[0]):
            number = numbers[obligor, np.uint16(drawn[obligor])]
            places[count] = number
            count += np.uint64(number >= 0)
        starts[draw + 1] = count


def plus_on_default(losses: Floats, extra: Floats) -> Floats:
    """`losses` (draws or 1, planes, n) with `extra` (draws or 1, n) added to the last plane."""
    total = np.array(np.broadcast_to(losses, (max(len(losses), len(extra)), *losses.shape[1:])), order="C")
    total[:, -1] += extra
    return total
