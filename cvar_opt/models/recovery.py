"""Random recovery: beta loss given default, from each position's `lgd` and `lgd_sd`.

A default draws one quantile for its obligor, and all its positions share it, so a hedge pays what its bond loses.
Recoveries are independent of the factors and between obligors.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.models.factored import Columns, grouped
from cvar_opt.portfolio.portfolio import Portfolio


class BetaRecovery:
    """The distributions of the random losses given default. An obligor's positions that share one form a class.

    Attributes:
        classes: each position's class, (positions,); -1 where its loss given default is fixed.
    """

    def __init__(self, portfolio: Portfolio, means: Floats, deviations: Floats) -> None:
        random, self.classes = np.flatnonzero(deviations > 0), np.full(len(portfolio), -1)
        terms = np.column_stack([portfolio.obligor_index, means, deviations])[random]
        distinct, self.classes[random] = np.unique(terms, axis=0, return_inverse=True)
        self._owners, self._means = distinct[:, 0].astype(np.intp), distinct[:, 1]
        self._obligors, self._starts, self._sizes = np.unique(self._owners, return_index=True, return_counts=True)
        concentration = self._means * (1 - self._means) / distinct[:, 2] ** 2 - 1
        self._shapes = np.array([self._means * concentration, (1 - self._means) * concentration])
        self.notes = Notes(
            assumptions=(
                f"Loss given default is beta-distributed for {len(random):,} of {len(portfolio):,} positions, "
                "independently of the factors; an obligor's positions share one quantile.",
            )
        )

    def columns(self, claims: Floats) -> Columns:
        """What the columns of `surprises` cost, where the loss given default is a share of `claims` (positions,)."""
        loss_map = grouped(np.where(self.classes < 0, 0.0, claims), self.classes, len(self._owners))
        return Columns.of("default", loss_map, self._owners)

    def surprises(self, defaults: Integers, rng: np.random.Generator) -> sparse.csr_array:
        """Drawn less mean loss given default (draws, classes), summed over `defaults`, counts (draws, obligors)."""
        counts = defaults[:, self._obligors]
        draws, obligors = np.nonzero(counts)
        repeats = counts[draws, obligors].astype(np.intp)
        draws, obligors = np.repeat(draws, repeats), np.repeat(obligors, repeats)

        # Inverting the beta law is slow, and needed only where an obligor's positions have different laws.
        direct = self._sizes[obligors] == 1
        drawn = np.empty(len(obligors))
        drawn[direct] = rng.beta(*self._shapes[:, self._starts[obligors[direct]]])
        drawn[~direct] = rng.random(np.count_nonzero(~direct))

        sizes = self._sizes[obligors]
        event = np.repeat(np.arange(len(obligors)), sizes)
        member = np.arange(len(event)) + (self._starts[obligors] - (np.cumsum(sizes) - sizes))[event]
        lgd, inverted = drawn[event], ~direct[event]
        lgd[inverted] = special.betaincinv(*self._shapes[:, member[inverted]], lgd[inverted])
        cells = (draws[event].astype(np.int32), member.astype(np.int32))
        return sparse.csr_array((lgd - self._means[member], cells), shape=(len(defaults), len(self._owners)))


def find_recovery(portfolio: Portfolio) -> BetaRecovery | None:
    """The portfolio's random recovery, or None if no position has an `lgd_sd` above zero."""
    if not portfolio.has("lgd_sd"):
        return None
    deviations = np.where(portfolio.is_cash, 0.0, np.nan_to_num(_with_hedges_filled(portfolio)))
    if not deviations.any():
        return None
    means = portfolio.require("lgd", "Its lgd_sd needs a mean: add an lgd or recovery column.", deviations != 0)
    widest = np.sqrt(np.maximum(means * (1 - means), 0))
    wrong = np.flatnonzero((deviations < 0) | ((deviations > 0) & (deviations >= widest)))
    if wrong.size:
        row = int(wrong[0])
        raise InputError(
            f"{portfolio.locate(row, 'lgd_sd')}: no beta law has mean {means[row]:g} and standard deviation "
            f"{deviations[row]:g}. Give a deviation below √(lgd·(1 − lgd)) = {widest[row]:.4g}, or 0 for a fixed lgd."
        )
    return BetaRecovery(portfolio, means, deviations)


def _with_hedges_filled(portfolio: Portfolio) -> Floats:
    """`lgd_sd`, where a hedge that has none takes that of its obligor's first bond with the same `lgd`."""
    deviations = portfolio.numbers("lgd_sd")
    of_bonds = pd.Series(np.where(portfolio.is_hedge, np.nan, deviations))
    alike = of_bonds.groupby([portfolio.obligor_index, portfolio.numbers("lgd").round(12)], dropna=False)
    return np.where(portfolio.is_hedge & np.isnan(deviations), alike.transform("first").to_numpy(), deviations)
