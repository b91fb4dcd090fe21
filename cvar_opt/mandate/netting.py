"""What protection takes off the figures of the loans that it covers. It earns nothing beyond them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.mandate.risk_weights import Covered
from cvar_opt.mandate.rules import GroupTotals, Hinges, LimitRows
from cvar_opt.portfolio.portfolio import Portfolio


class Allowed(NamedTuple):
    """What the limits on positions allow: `lower` ≤ x ≤ `upper`, and where protection `is_within` the debt."""

    lower: Floats
    upper: Floats
    is_within: Flags


class _Layer(NamedTuple):
    """The `share` of some `hedges` that covers some `loans`, and takes `saving` off each unit of money of them."""

    loans: Integers
    hedges: Integers
    share: float
    saving: float
    may_exceed: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class NetTotals(GroupTotals):
    """The gross figures less savings @ min(protection @ x, debt @ x).

    Attributes:
        protection, debt: money at x = 1, shape (layers, positions).
        savings: shape (groups, layers).
        may_exceed: the layers whose protection the other limits do not keep within their debt.
    """

    protection: Any
    debt: Any
    savings: Any
    may_exceed: Flags

    def name(self, row: int) -> str:
        return f"{super().name(row)} net of hedges"

    def measure(self, x: Floats) -> Floats:
        return super().measure(x) - self.savings @ np.minimum(self.protection @ x, self.debt @ x)

    def rows(self, limits: Floats) -> LimitRows:
        return LimitRows(super().rows(limits).matrix - self.savings @ self.protection, limits)

    def hinges(self) -> Hinges | None:
        layers = np.flatnonzero(self.may_exceed)
        if not layers.size:
            return None
        excess = (self.protection - self.debt)[layers]
        sizes = abs(excess).max(axis=1).toarray().ravel()
        return Hinges(sparse.diags_array(1 / sizes) @ excess, self.savings[:, layers] @ sparse.diags_array(sizes))

    def for_a_floor(self) -> Self:
        """With all protection counted, which is the cautious side under a floor and keeps it convex."""
        return replace(self, debt=self.protection, may_exceed=np.zeros_like(self.may_exceed))


def netted(
    gross: GroupTotals, book: Portfolio, values: Floats, covered: Covered, scale: float, room: Allowed
) -> NetTotals:
    """`gross` net of the book's protection. A unit of money counts as `scale` times its `values`, or `covered`."""
    group = np.full(len(book), -1)
    group[gross.members] = gross.group
    layers = list(_layers(book, group, values, covered, room))

    def matrix(rows: list[Integers], sizes: Floats) -> Any:
        starts = np.cumsum([0, *map(len, rows)])
        places = np.concatenate([np.zeros(0, int), *rows])
        return sparse.csr_array((sizes[places], places, starts), shape=(len(rows), len(book)))

    shares = np.array([layer.share for layer in layers], float)
    owners = np.array([group[layer.loans[0]] for layer in layers], int)
    savings = scale * np.array([layer.saving for layer in layers], float)
    return NetTotals(
        **vars(gross),
        protection=sparse.diags_array(shares) @ matrix([layer.hedges for layer in layers], book.reference_exposure),
        debt=matrix([layer.loans for layer in layers], book.credit_exposure),
        savings=sparse.csr_array((savings, (owners, np.arange(len(layers)))), shape=(len(gross.labels), len(layers))),
        may_exceed=np.array([layer.may_exceed for layer in layers], bool),
    )


def is_sold_protection(book: Portfolio) -> Flags:
    """Protection that the book has sold, which is exposure to its obligor as a loan is."""
    return book.is_hedge & (book.today < 0)


def _layers(book: Portfolio, group: Integers, values: Floats, covered: Covered, room: Allowed) -> Iterator[_Layer]:
    """Loans that gain alike from each hedge share their protection, and the hedges that save most come first."""
    is_sold = is_sold_protection(book)
    for row in np.flatnonzero(is_sold & (group >= 0) & (values > 0)):
        # Bought back beyond zero, it covers nothing.
        yield _Layer(np.array([row]), np.zeros(0, int), 0.0, float(values[row]), True)
    is_bought = book.is_hedge & ~is_sold
    is_plain = room.is_within & ~book.of_same_obligor(book.has_credit & (room.lower < 0))
    is_fixed = ~book.of_same_obligor(book.is_debt & ((room.lower < book.today) | (room.upper > book.today)))
    related = np.flatnonzero(book.of_same_obligor(is_bought) & (book.is_debt | is_bought))
    for places in pd.Series(related).groupby(book.obligor_index[related]).indices.values():
        rows = related[places]
        hedges = rows[is_bought[rows]]
        debts = rows[book.is_debt[rows]]
        held = np.maximum(book.exposure[debts], 0)
        sizes = held if held.any() else book.reference_exposure[debts]
        savings = np.maximum(values[debts, np.newaxis] - covered(debts, hedges), 0)
        _, alike = np.unique(np.column_stack([group[debts], savings]), axis=0, return_inverse=True)
        for members in pd.Series(debts).groupby(alike.ravel()).indices.values():
            first = members[0]
            share = float(sizes[members].sum() / sizes.sum())
            if group[debts[first]] < 0 or not share:
                continue
            is_safe = is_plain[debts[first]] and (len(members) == len(debts) or is_fixed[debts[first]])
            levels = np.unique(savings[first][savings[first] > 0])
            for level, step in zip(levels, np.diff(levels, prepend=0), strict=True):
                yield _Layer(debts[members], hedges[savings[first] >= level], share, float(step), not is_safe)
