"""A mandate bound to a book is a list of rules: each is one key of the mandate, limiting one quantity from one side.

A quantity is stated twice on purpose: `measure` works it out from holdings, and `rows` gives it to the LP. Final
holdings are rechecked with the first, so that a fault in the second cannot hide.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.mandate.units import Unit


class LimitRows(NamedTuple):
    """matrix @ x + per_trade @ |x − today|, to be held against `limits`. A unit of a row is a unit of its quantity."""

    matrix: Any
    limits: Floats
    per_trade: Any = None


class Hinges(NamedTuple):
    """effects @ max(matrix @ x, 0), which adds to the rows of an upper limit.

    The shapes are (hinges, positions) for `matrix`, whose rows are of order one, and (rows, hinges) for `effects`.
    """

    matrix: Any
    effects: Any


class Quantity(ABC):
    """One or more figures of the holdings x, in the user's units."""

    unit: Unit
    #: Whether the figures are shares of the budget, so that their limits in money move with it.
    follows_budget: bool = False
    #: What its figures belong to, where there are several.
    plural: ClassVar[str] = "limits"

    @abstractmethod
    def name(self, row: int) -> str:
        """What figure `row` is, as "the weight of sector Energy"."""

    def label(self, row: int) -> str:
        """Whose figure `row` is, as "Energy"."""
        return self.name(row)

    @abstractmethod
    def measure(self, x: Floats) -> Floats:
        """The figures, shape (rows,)."""

    def size(self, limits: Floats) -> float:
        """A typical figure, against which a difference is large or small."""
        return 1.0

    def hinges(self) -> Hinges | None:
        """What its figures have beyond their linear rows, if anything."""
        return None


class LinearQuantity(Quantity):
    """A quantity that the LP takes as rows."""

    @abstractmethod
    def rows(self, limits: Floats) -> LimitRows:
        """The rows that hold the figures against `limits`."""


@dataclass(frozen=True, eq=False)
class Holdings(LinearQuantity):
    """x[members] * scale: multiples, or weights. The LP takes these as bounds."""

    ids: Sequence[str]
    members: Integers
    scale: Floats
    unit: Unit
    follows_budget: bool = False
    plural = "positions"

    def name(self, row: int) -> str:
        return f"the {'weight' if self.unit is Unit.SHARE else 'multiple'} of {self.label(row)}"

    def label(self, row: int) -> str:
        return self.ids[self.members[row]]

    def measure(self, x: Floats) -> Floats:
        return x[self.members] * self.scale

    def rows(self, limits: Floats) -> LimitRows:
        shape = (len(self.members), len(self.ids))
        return LimitRows(sparse.csr_array((self.scale, (np.arange(shape[0]), self.members)), shape), limits)


@dataclass(frozen=True, eq=False)
class GroupSums(LinearQuantity):
    """For each group, the sum of weights * x over its members. `group` gives each member's place in `labels`."""

    title: str
    labels: Sequence[str]
    members: Integers
    group: Integers
    weights: Floats
    unit: Unit
    follows_budget: bool = False
    plural = "groups"

    def name(self, row: int) -> str:
        return f"{self.title} {self.label(row)}"

    def label(self, row: int) -> str:
        return self.labels[row]

    def measure(self, x: Floats) -> Floats:
        return np.bincount(self.group, (self.weights * x)[self.members], len(self.labels))  # type: ignore[return-value]

    def rows(self, limits: Floats) -> LimitRows:
        shape = (len(self.labels), len(self.weights))
        return LimitRows(sparse.csr_array((self.weights[self.members], (self.group, self.members)), shape), limits)


class ExcessCover(GroupSums):
    """For each obligor, protection less the exposure that it may cover, in money."""

    plural = "obligors"

    def protection(self, x: Floats) -> Floats:
        """Each obligor's protection alone, in money."""
        return self.measure(np.where(self.weights > 0, x, 0.0))

    def size(self, limits: Floats) -> float:
        return float(np.abs(self.weights[self.members]).mean())


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupTotals(GroupSums):
    """Each group's exposure times `column`, if any: in money, or over the budget. `typical` is that of a whole book."""

    column: str | None
    typical: float

    def size(self, limits: Floats) -> float:
        return 1.0 if self.unit is Unit.SHARE else float(np.abs(limits).max()) or self.typical


@dataclass(frozen=True, eq=False)
class Average(LinearQuantity):
    """The average of `values`, weighted by the shares `weights * x`. Futures add `overlay * x` times their values."""

    column: str
    values: Floats
    weights: Floats
    overlay: Floats
    unit: Unit

    def name(self, row: int) -> str:
        return f"the average {self.column}"

    def measure(self, x: Floats) -> Floats:
        held = float(np.sum(self.weights * x))
        return np.array([np.sum((self.weights + self.overlay) * x * self.values) / held if held else 0.0])

    def rows(self, limits: Floats) -> LimitRows:
        # Σ w·x·(value − limit) against 0 is right even where whole lots leave part of the budget unspent.
        row = self.weights * (self.values - limits[0]) + self.overlay * self.values
        return LimitRows(row[np.newaxis], np.zeros(1))

    def size(self, limits: Floats) -> float:
        return abs(float(limits[0])) or float(np.abs(self.values).mean()) or 1.0


@dataclass(frozen=True, eq=False)
class Total(LinearQuantity):
    """held @ x + traded @ |x − today| + offset: the total exposure, the net return or the turnover."""

    title: str
    held: Floats
    traded: Floats | None
    today: Floats
    unit: Unit
    follows_budget: bool = False
    offset: float = 0.0

    def name(self, row: int) -> str:
        return self.title

    def measure(self, x: Floats) -> Floats:
        trades = 0.0 if self.traded is None else np.sum(self.traded * np.abs(x - self.today))
        return np.array([np.sum(self.held * x) + trades + self.offset])

    def rows(self, limits: Floats) -> LimitRows:
        per_trade = None if self.traded is None else self.traded[np.newaxis]
        return LimitRows(self.held[np.newaxis], limits - self.offset, per_trade)

    def size(self, limits: Floats) -> float:
        return {Unit.MONEY: abs(float(limits[0])), Unit.RATE: 0.1}.get(self.unit, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule:
    """quantity ≤ limits, or ≥.

    Attributes:
        key: where the mandate sets it, as "groups[2].max_weight".
        words: the rule as a clause, as "each sector is at most 15% of the budget".
        setting: the number under `key`, which moves all the limits one for one; a column's name; or None if the rule
            has no figure to change.
        reach: the loosest number that `key` can be given with the same meaning.
        breach_unit: for a soft rule, the breach that counts as much as a breach of the whole budget in a weight.
    """

    key: str
    words: str
    quantity: Quantity
    is_upper: bool
    limits: Floats
    setting: float | str | None = None
    reach: float | None = None
    breach_unit: float = 0.0

    @property
    def is_soft(self) -> bool:
        return self.breach_unit > 0

    @property
    def is_budget(self) -> bool:
        """Whether it is one side of the total exposure."""
        return self.key in ("budget", "cash_flow")

    @property
    def sign(self) -> int:
        """The direction in which the limits are relaxed."""
        return 1 if self.is_upper else -1

    def excess(self, x: Floats) -> Floats:
        """How far each figure lies beyond its limit; negative inside it."""
        return self.sign * (self.quantity.measure(x) - self.limits)


def multiples_rules(
    key: str, words: str, ids: Sequence[str], rows: Flags, least: Floats | None = None, most: Floats | None = None
) -> list[Rule]:
    """least ≤ x ≤ most (positions,) on some rows: a rule for each side given, with no figure for the user to change."""
    members = np.flatnonzero(rows)
    quantity = Holdings(ids, members, np.ones(len(members)), Unit.MULTIPLE)
    sides = [(is_upper, limits) for is_upper, limits in ((False, least), (True, most)) if limits is not None]
    return [Rule(key=key, words=words, quantity=quantity, is_upper=up, limits=limits[members]) for up, limits in sides]


def cvar_name(alpha: float) -> str:
    """As "CVaR at 99.9%"."""
    return f"CVaR at {Unit.SHARE.show(alpha, 8)}"


def at_most_or_least(is_upper: bool) -> str:
    """The words for a side."""
    return "at most" if is_upper else "at least"
