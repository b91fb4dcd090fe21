"""How obligors move together under a copula: every accepted input, reduced to loadings on independent factors.

Obligor i has the asset variable Σ_j loadings[i, j]·Z_j + specific[i]·ε_i, of variance one.
"""

from dataclasses import dataclass

import numpy as np

from cvar_opt.arrays import Floats
from cvar_opt.notes import Notes
from cvar_opt.portfolio import Portfolio


@dataclass(frozen=True, eq=False)
class Dependence:
    """Loadings (obligors, factors) on independent standard normal factors, and specific deviations (obligors,)."""

    factor_names: tuple[str, ...]
    loadings: Floats
    specific: Floats
    notes: Notes


def basel_correlation(pd: Floats) -> Floats:
    """The asset correlation of the Basel corporate formula: 24% for the safest names, falling to 12%."""
    weight = np.expm1(-50 * pd) / np.expm1(-50)
    return 0.12 * weight + 0.24 * (1 - weight)


def find_dependence(portfolio: Portfolio, pd: Floats, correlation: float | None) -> Dependence:
    """One factor."""
    shares = basel_correlation(pd) if correlation is None else np.full(len(pd), correlation)
    loadings, specific = np.sqrt(shares)[:, None], np.sqrt(1 - shares)
    names = portfolio.suffixes("loading_")
    if names:
        columns = [portfolio.per_obligor(portfolio.numbers(f"loading_{name}"), name) for name in names]
        loadings = np.nan_to_num(np.column_stack(columns))
        specific = np.sqrt(1 - (loadings**2).sum(axis=1))
    return Dependence(names or ("market",), loadings, specific, Notes())
