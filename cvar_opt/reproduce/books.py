"""The papers' books, each as a model with its published parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvar_opt.models.build import GaussianCopula, Migration, TCopula
from cvar_opt.models.migration.short_rate import Vasicek
from cvar_opt.portfolio.portfolio import Portfolio

_STATES = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D")

# Grundke cites his matrix, spreads and risk-neutral PDs without printing them, so these define the case here. The rows
# Aaa to Ba follow a second-hand quotation of Moody's averages for 1970–2001; the rows B and Caa and the spreads are
# not verified against their sources. The risk-neutral PDs of Aa, Baa and B are fitted to the paper's option tables.
_GRUNDKE_RATINGS = pd.DataFrame(
    [
        ("Aaa", 89.09, 7.15, 0.79, 0, 0.02, 0, 0, 0, 35.6, 0.001),
        ("Aa", 1.17, 88.00, 7.44, 0.27, 0.08, 0.01, 0, 0.02, 41.0, 0.001917),
        ("A", 0.05, 2.41, 89.01, 4.68, 0.49, 0.12, 0.01, 0.01, 58.2, 0.002),
        ("Baa", 0.05, 0.25, 5.20, 84.55, 4.51, 0.69, 0.09, 0.15, 86.0, 0.008),
        ("Ba", 0.02, 0.04, 0.47, 5.17, 79.35, 6.23, 0.42, 1.19, 189.6, 0.02),
        ("B", 0.01, 0.02, 0.13, 0.38, 6.24, 77.82, 2.40, 6.34, 331.2, 0.0293),
        ("Caa", 0, 0, 0, 0.57, 1.47, 3.81, 62.90, 23.69, 1320, 0.25),
    ],
    columns=["rating", *_STATES, "spread (bp)", "risk-neutral pd"],
)
GRUNDKE_RATES = {"speed": 0.4, "mean": 0.06, "volatility": 0.01, "initial": 0.06, "risk_price": 0.5}
# Rating: how many positions, and the face of each.
GRUNDKE_MIXED = {
    "Aaa": (15, 1), "Aa": (25, 1), "A": (65, 5), "Baa": (155, 10), "Ba": (165, 10), "B": (55, 5), "Caa": (20, 1),
}  # fmt: skip


def numbered_book(exposures: Any, **columns: Any) -> Portfolio:
    """Positions numbered from 1 that lose their whole exposure, unless `columns` give an lgd."""
    ids = [str(number + 1) for number in range(len(exposures))]
    return Portfolio(pd.DataFrame({"id": ids, "exposure": np.asarray(exposures, dtype=float), "lgd": 1.0} | columns))


def glasserman_li() -> GaussianCopula:
    """Glasserman and Li (2005): 1,000 obligors on a market factor, ten industries and ten regions."""
    number = np.arange(1000)
    loadings = {f"loading_industry {block + 1}": 0.4 * (number // 100 == block) for block in range(10)}
    loadings |= {f"loading_region {block + 1}": 0.4 * (number // 10 % 10 == block) for block in range(10)}
    pds = 0.01 * (1 + np.sin(16 * np.pi * (number + 1) / 1000))
    return GaussianCopula(numbered_book(np.linspace(1, 100, 1000), pd=pds, loading_market=0.8, **loadings))


def huang_model(exposures: ArrayLike) -> GaussianCopula:
    """Huang, Oosterlee and Mesters (2007). The paper states a PD of 0.33%, but its tables follow from 0.332%."""
    return GaussianCopula(numbered_book(exposures, pd=0.00332), correlation=0.2)


def portfolio_a() -> GaussianCopula:
    """That paper's 11,325 obligors in six sizes."""
    return huang_model(np.repeat((1, 10, 50, 100, 500, 800), (10_000, 1000, 200, 100, 20, 5)))


def chan_kroese(*, obligors: int = 250, dof: float = 12, loading: float = 0.25, skew: float = 0.0) -> TCopula:
    """Chan and Kroese (2009): unit losses with thresholds 0.5·√obligors. The defaults are their base case."""
    book = numbered_book(np.ones(obligors))
    thresholds = 0.5 * np.sqrt(obligors)
    return TCopula(book, dof=dof, skew=skew, correlation=loading**2, thresholds=thresholds, specific_sd=3)


def grundke(
    ratings: str | Mapping[str, tuple[int, float]],
    *,
    correlation: float = 0.1,
    calls: bool = False,
    obligors: int = 500,
    spreads: bool = True,
    volatility: float = 0.01,
    rate_correlation: float = -0.05,
) -> Migration:
    """Grundke (2009): three-year zeros, or two-year calls on them struck at the forward price.

    `ratings` is one rating, for `obligors` positions of face 1, or counts and faces by rating like `GRUNDKE_MIXED`.
    Without `spreads`, every rating but default is valued as default-free. The factors are the paper's −Z and X.
    """
    groups = {ratings: (obligors, 1.0)} if isinstance(ratings, str) else ratings
    counts, sizes = np.transpose(list(groups.values()))
    faces = np.repeat(sizes, counts.astype(int))
    labels = np.repeat(list(groups), counts.astype(int))
    columns = {"par": faces, "rating": labels, "lgd": 1 - 0.538, "maturity": 3.0, "coupon": 0.0}
    rates = GRUNDKE_RATES | {"volatility": volatility}
    if calls:
        log_prices = Vasicek(**rates).log_price(rates["initial"], np.array([2.0, 3.0]))
        columns |= {"expiry": 2.0, "strike": np.exp(log_prices[1] - log_prices[0])}
    # The rows fall short of 100 by the withdrawn ratings.
    transitions = _GRUNDKE_RATINGS[["rating", *_STATES]]
    curves = _GRUNDKE_RATINGS.drop(columns=list(_STATES))
    return Migration(
        numbered_book(faces, **columns),
        transitions=transitions.assign(WR=(100 - transitions[list(_STATES)].sum(axis=1)).round(2)),
        curves=curves if spreads else curves[["rating"]].assign(spread=0.0),
        rates=rates | {"asset_correlation": rate_correlation},
        correlation=correlation,
    )
