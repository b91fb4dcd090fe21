"""Seeded books for `exact_books`, and the package's models of them."""

from collections import Counter

import numpy as np
import pandas as pd

import cvar_opt as co
from benchmarks.exact_books_distributions import Book, Names, Sector
from cvar_opt.common.arrays import Floats
from cvar_opt.models.base import CreditModel

ALPHAS = (0.99, 0.995, 0.999, 0.9997, 0.9999)
# The sum of all losses on default, which is the length of the exact distribution's lattice.
_MOST_CELLS = 40_000


def generated_book(model: str, seed: int, *, most_names: int = 5000, long_only: bool = False) -> tuple[Book, float]:
    """A book under "gaussian", "t" or "creditrisk+", and a level alpha.

    It has 1 to 60 sectors of up to five kinds, and from 50 names. PDs run from 1e-5 to 0.2, correlations to 0.9 and
    sizes from 1 to 1,000. Three books in ten have a safe, large, highly correlated sector, and as many have shorts.
    """
    rng = np.random.default_rng([seed, len(model)])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    sectors, short_share = round(between(1, 60.4)), rng.choice([0, 0.2, 0.5], p=[0.7, 0.2, 0.1]) * (not long_only)
    per_sector = max(between(50, most_names), sectors) / sectors

    def kind_of_sector(*, hidden: bool) -> Sector:
        sizes = np.array([round(between(20 if hidden else 1, 1000)) for _ in range(rng.integers(1, 4))])
        sizes = sizes[: int(per_sector)]
        counts = 1 + rng.multinomial(int(np.ceil(per_sector)) - len(sizes), sizes**-0.7 / np.sum(sizes**-0.7))
        risks = [
            (between(1e-5, 1e-4), rng.uniform(0.6, 0.9)) if hidden else (between(1e-5, 0.2), rng.uniform(0.03, 0.9))
            for _ in sizes
        ]
        return tuple(
            Names(int(count), int(-size if rng.random() < short_share else size), *(risks[0] if model == "t" else risk))
            for count, size, risk in zip(counts, sizes, risks, strict=True)
        )

    has_hidden = sectors > 1 and rng.random() < 0.3
    kinds = [kind_of_sector(hidden=False) for _ in range(rng.integers(1, 5))]
    chosen = [kinds[kind] for kind in rng.integers(len(kinds), size=sectors - has_hidden)]
    chosen += [kind_of_sector(hidden=True)] * has_hidden
    book = Book(
        _on_a_short_lattice(chosen),
        market=rng.uniform(0.03, 0.7) if model == "gaussian" and sectors > 1 and rng.random() < 0.5 else 0.0,
        dof=float(rng.integers(4, 16)) if model == "t" else None,
        sector_variance=between(0.25, 4) if model == "creditrisk+" else None,
    )
    return book, float(rng.choice(ALPHAS))


def _on_a_short_lattice(sectors: list[Sector]) -> tuple[Sector, ...]:
    """The sizes of the kinds of names that weigh most are halved, until the lattice is short enough."""
    while True:
        gross: Counter[Names] = Counter()
        for names in (names for sector in sectors for names in sector):
            gross[names] += names.count * abs(names.loss)
        if gross.total() <= _MOST_CELLS:
            return tuple(sectors)
        largest = gross.most_common(1)[0][0]
        halved = largest._replace(loss=largest.loss // 2)
        sectors = [tuple(halved if names == largest else names for names in sector) for sector in sectors]


def as_model(book: Book, *, rotated: bool = False, hedges: bool = False) -> tuple[CreditModel, Floats]:
    """The model, and the holdings that make up `book`.

    With `rotated` the market is given as a correlation between sectors, so that no factor is a sector. With `hedges`
    the names that gain on default are credit default swaps, and otherwise short positions.
    """
    kinds = pd.DataFrame([(number, *names) for number, sector in enumerate(book.sectors) for names in sector])
    kinds.columns = pd.Index(["sector", "number", "loss", "pd", "share"])
    rows, names = kinds.loc[kinds.index.repeat(kinds["number"])], [f"s{number}" for number in range(len(book.sectors))]
    loss, share, in_sector = rows["loss"].to_numpy(), rows["share"].to_numpy(), np.eye(len(names))[rows["sector"]]
    table = {"id": np.arange(len(rows)), "exposure": np.abs(loss), "pd": rows["pd"].to_numpy(), "lgd": 1.0}
    hedges = hedges and bool(np.any(loss > 0))
    if hedges:
        table |= {"kind": np.where(loss < 0, "cds", "bond"), "obligor": table["id"]}
    market = 0.0 if rotated else book.market
    loadings = share if book.sector_variance else np.sqrt(share * (1 - market))
    table |= {f"loading_{name}": loadings * column for name, column in zip(names, in_sector.T, strict=True)}
    if market:
        table["loading_market"] = np.sqrt(share * market)
    portfolio, holdings = co.Portfolio(pd.DataFrame(table)), np.where(hedges, 1.0, np.sign(loss))
    if book.sector_variance:
        return co.CreditRiskPlus(portfolio, sector_variances=dict.fromkeys(names, book.sector_variance)), holdings
    if book.dof:
        return co.TCopula(portfolio, dof=book.dof), holdings
    between = pd.DataFrame(book.market + (1 - book.market) * np.eye(len(names)), names, names)
    return co.GaussianCopula(portfolio, factor_correlation=between if book.market != market else None), holdings
