"""Generated books of about 16 bonds whose every default pattern can be listed, with their exact law and optimum.

The law is computed here by quadrature, with none of the package's model code.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import cvar_opt as co

KINDS = ("one factor", "concentrated", "candidates")


class SmallBook(NamedTuple):
    """A model, and every pattern of its defaults as weighted scenarios."""

    model: co.GaussianCopula
    law: co.ScenarioSet

    def true_cvar(self, x: np.ndarray, alpha: float = 0.999) -> float:
        return co.conditional_value_at_risk(self.law.losses @ x, self.law.probabilities, alpha)

    def least_cvar(self, alpha: float = 0.999) -> float:
        """The optimum under the default mandate."""
        book = self.model.portfolio
        size = book.reference_exposure
        rows = np.array([size, size * (book.numbers("yield") - book.numbers("pd") * book.numbers("lgd"))])
        today = rows @ book.today
        limits = [co.Bounds(0), co.Linear(rows, today, [today[0], np.inf])]
        return co.solve(co.Problem(self.law, co.MinCVaR(alpha), limits)).cvar


def uneven_table(bonds: int, seed: int) -> pd.DataFrame:
    """Bonds that differ in size, PD, LGD, yield and correlation."""
    rng = np.random.default_rng(seed)
    chance, lgd = np.exp(rng.uniform(np.log(0.002), np.log(0.08), bonds)), rng.uniform(0.3, 0.9, bonds)
    return pd.DataFrame(
        {
            "id": [f"B{number + 1}" for number in range(bonds)],
            "exposure": 100 * rng.lognormal(0, 0.7, bonds),
            "pd": chance,
            "lgd": lgd,
            "yield": 0.02 + chance * lgd + 0.3 * np.sqrt(chance) * lgd * rng.lognormal(0, 0.25, bonds),
            "correlation": rng.uniform(0.1, 0.35, bonds),
        }
    )


def small_book(kind: str, seed: int, bonds: int = 16) -> SmallBook:
    """`concentrated` holds nearly all in one of several independent sectors; `candidates` holds half its bonds."""
    table = uneven_table(bonds, seed)
    sectors = 1 if kind == "one factor" else 2 + seed % 3
    sector = np.arange(bonds) * sectors // bonds
    loading = np.sqrt(table.pop("correlation").to_numpy() + (0 if kind == "one factor" else 0.2))
    table = table.assign(factor=[f"sector {number + 1}" for number in sector], loading=loading)
    if kind == "concentrated":
        table["exposure"] *= np.where(sector == 0, 1, 0.01)
    if kind == "candidates":
        table["exposure"] *= (sector == 0) | (np.arange(bonds) % 4 == 0)
    book = co.Portfolio(table)

    probabilities = np.ones(1)
    for number in range(sectors):
        inside = sector == number
        probabilities = np.kron(probabilities, pattern_probabilities(table["pd"].to_numpy()[inside], loading[inside]))
    losses = default_patterns(bonds) * book.reference_exposure * table["lgd"].to_numpy()
    law = co.ScenarioSet(losses, likelihood_ratios=probabilities * len(probabilities), ids=book.ids)
    return SmallBook(co.GaussianCopula(book), law)


def default_patterns(bonds: int) -> np.ndarray:
    """Every pattern as a row of 0 and 1, the last bond varying fastest."""
    return (np.arange(2**bonds)[:, None] >> np.arange(bonds)[::-1]) & 1


def pattern_probabilities(chances: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The probability of each of `default_patterns` under one Gaussian factor."""
    nodes, total = np.arange(-8, 8.01, 0.05), np.zeros(2 ** len(chances))
    weights = np.exp(-0.5 * nodes**2)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        law = np.array([weight])
        for chance in ndtr((ndtri(chances) + loadings * node) / np.sqrt(1 - loadings**2)):
            law = np.outer(law, [1 - chance, chance]).ravel()
        total += law
    return total
