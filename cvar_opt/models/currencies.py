"""Factors of which each currency has its own, and the losses of foreign positions that are not hedged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.models.valuation import LossColumns, dense_values, joined, side_by_side
from cvar_opt.portfolio.portfolio import Portfolio


def currencies_by_size(portfolio: Portfolio, rows: Flags) -> list[str]:
    """The currencies of `rows` (positions,), from the largest share of the book down."""
    names, index = np.unique(portfolio.currencies, return_inverse=True)
    sizes = np.bincount(index, np.abs(portfolio.budget_used * portfolio.today))
    return [str(names[number]) for number in np.argsort(-sizes, kind="stable") if rows[index == number].any()]


def numbered(portfolio: Portfolio, currencies: list[str], otherwise: int) -> Integers:
    """The place of each position's currency among `currencies`, (positions,)."""
    numbers = pd.Index(currencies, dtype=object).get_indexer(portfolio.currencies)
    return np.where(numbers < 0, otherwise, numbers)


class CurrencyFactors(NamedTuple):
    """Standard normal variables, of which those of one kind have the same `correlation` between any two currencies.

    `places` (currencies, kinds) are those of the model's factors that they are made of. The first currency's variables
    are its factors themselves.
    """

    places: Integers
    correlation: float

    def at(self, factors: Floats) -> Floats:
        """Shape (draws, currencies, kinds). It is Cholesky's factor in closed form, which holds at 1 too."""
        variables = np.take(np.asarray(factors, float), self.places, axis=1)
        common = np.zeros_like(variables[:, 0])
        explained = 0.0
        for own in np.moveaxis(variables, 1, 0):
            deviation = np.sqrt(max(1 - explained, 0))
            passed_on = (self.correlation - explained) / deviation if deviation else 0.0
            own[:], common = common + deviation * own, common + passed_on * own
            explained += passed_on**2
        return variables


class Exchange:
    """Converts losses that were measured at today's exchange rates.

    A foreign currency is worth f = exp(−σ·F − σ²/2) of what it is today, which is 1 on average. A position with a
    market value V that loses L in its own currency loses V·(1 − f) + f·L in the base currency.

    Args:
        currencies: each position's place among the currencies of `factors`, (positions,); −1 for the base currency.
        values: each position's V, in money at x = 1. It is 0 for one that is not paid for, such as a hedge.
        obligors: each position's.
        local: what the columns of the losses stand for before they are converted.

    Attributes:
        columns: what they stand for afterwards. Each is split by currency, and the currencies' own come last.
    """

    def __init__(
        self,
        factors: CurrencyFactors,
        volatility: float,
        currencies: Integers,
        values: Floats,
        obligors: Integers,
        local: LossColumns,
    ) -> None:
        self._factors = factors
        self._volatility = volatility
        self._obligors = obligors
        count = len(factors.places) + 1
        self._currencies = currencies % count
        self._members = self._currencies == np.arange(count)[:, None]
        self._values = self._members * values
        cells = local.loss_map.tocoo()
        pairs, rows = np.unique(cells.row * np.int64(count) + self._currencies[cells.col], return_inverse=True)
        origins, self._of_columns = np.divmod(pairs, count)
        split = sparse.csr_array((cells.data, (rows.astype(np.int32), cells.col)), (len(pairs), len(values)))
        copies = (origins.astype(np.int32), np.arange(len(pairs), dtype=np.int32))
        self._copies = sparse.csr_array((np.ones(len(pairs)), copies), (cells.shape[0], len(pairs)))
        own = LossColumns.of("currency", self._values[:-1], is_full=True)
        self.columns = joined([LossColumns(split, local.sources[origins], local.is_full[origins]), own])

    def worth(self, factors: Floats) -> Floats:
        """f, shape (draws, currencies). The base currency comes last."""
        falls = self._volatility * (self._factors.at(factors)[:, :, 0] + self._volatility / 2)
        return np.pad(np.exp(-falls), ((0, 0), (0, 1)), constant_values=1)

    def values(self, local: sparse.csr_array, factors: Floats) -> sparse.csr_array:
        """The factored losses (draws, columns), from the `local` ones."""
        worth = self.worth(factors)
        split = local @ self._copies
        split.sort_indices()
        draws = np.repeat(np.arange(len(worth)), np.diff(split.indptr))
        split.data *= worth[draws, self._of_columns[split.indices]]
        return side_by_side([split, dense_values(1 - worth[:, :-1])])

    def outcome_losses(self, local: Floats, factors: Floats) -> Floats:
        """Each position's losses (draws, planes, positions), from the `local` ones."""
        worth = self.worth(factors)
        return np.take(worth, self._currencies, axis=1)[:, None] * local + ((1 - worth) @ self._values)[:, None]

    def obligor_losses(self, local: Callable[[Floats, Floats], Floats], factors: Floats, holdings: Floats) -> Floats:
        """The losses of `holdings` (draws, planes, obligors). `local` gives those of any factors and holdings."""
        worth = self.worth(factors)
        held = np.array([np.bincount(self._obligors, holdings * values) for values in self._values])
        losses = ((1 - worth) @ held)[:, None]
        for currency, members in enumerate(self._members):
            losses = losses + worth[:, currency, None, None] * local(factors, holdings * members)
        return losses
