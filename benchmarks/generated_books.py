"""Generated corporate bond books of any size. Every issuer and figure is fictitious.

`python -m benchmarks.generated_books` writes the book and the correlations of scenarios/corporate.
"""

from pathlib import Path

import numpy as np
import pandas as pd

# Share of issuers, one-year PD and the spread of a five-year senior bond.
RATINGS = pd.DataFrame(
    {
        "share": [0.03, 0.10, 0.28, 0.37, 0.14, 0.06, 0.02],
        "pd": [0.0001, 0.0003, 0.0007, 0.002, 0.008, 0.035, 0.15],
        "spread": [0.004, 0.006, 0.009, 0.0145, 0.026, 0.044, 0.115],
    },
    index=["AAA", "AA", "A", "BBB", "BB", "B", "CCC"],
)
# Share of issuers, their loading on the sector's factor, that factor's loading on the economy, and the senior LGD.
SECTORS = pd.DataFrame(
    {
        "share": [0.22, 0.15, 0.14, 0.11, 0.10, 0.10, 0.10, 0.08],
        "loading": [0.58, 0.47, 0.43, 0.55, 0.46, 0.38, 0.36, 0.54],
        "cyclicality": [0.88, 0.88, 0.82, 0.68, 0.76, 0.66, 0.62, 0.80],
        "lgd": [0.60, 0.60, 0.62, 0.55, 0.66, 0.58, 0.42, 0.52],
    },
    index=["Financials", "Industrials", "Consumer", "Energy", "Technology", "Health", "Utilities", "Property"],
)
_BONDS_PER_ISSUER = 2.7
_CANDIDATE_SHARE = 0.1
_LOT = 100_000


def sector_correlations() -> pd.DataFrame:
    """The correlations between the sectors' factors, which share one economy."""
    matrix = np.outer(SECTORS["cyclicality"], SECTORS["cyclicality"]).round(2)
    np.fill_diagonal(matrix, 1)
    return pd.DataFrame(matrix, index=SECTORS.index, columns=SECTORS.index)


def corporate_book(bonds: int, seed: int = 0) -> pd.DataFrame:
    """`bonds` bonds under the portfolio's canonical fields, and after them one `cds` row for every 50.

    About a tenth of the bonds are candidates. Rates are fractions, `price` is per 100 of `par`, `benchmark` holds the
    weights of an index of all the bonds, and `cost` is half the bid-ask spread.
    """
    rng = np.random.default_rng(seed)
    issuers = _issuers(max(1, round(bonds / _BONDS_PER_ISSUER)), rng)
    size = rng.lognormal(0, 0.7, len(issuers))
    owners = np.concatenate([issuers.index, rng.choice(len(issuers), bonds - len(issuers), p=size / size.sum())])
    book = _bonds(issuers.loc[np.sort(owners)].reset_index(drop=True), rng)
    hedges = _hedges(book, bonds // 50)
    columns = "id obligor kind sector rating par price exposure pd lgd yield spread premium maturity duration"
    whole = pd.concat([book, hedges], ignore_index=True) if len(hedges) else book
    return whole.reindex(columns=[*columns.split(), "factor", "loading", "benchmark", "cost"])


def _issuers(count: int, rng: np.random.Generator) -> pd.DataFrame:
    sector = rng.choice(SECTORS.index, count, p=SECTORS["share"])
    rating = rng.choice(RATINGS.index, count, p=RATINGS["share"])
    return pd.DataFrame(
        {
            "obligor": [f"Sample {name} {number:03d}" for number, name in enumerate(sector, start=1)],
            "sector": sector,
            "rating": rating,
            "pd": RATINGS["pd"][rating].to_numpy(),
            "factor": sector,
            "loading": (SECTORS["loading"][sector].to_numpy() + rng.uniform(-0.05, 0.05, count)).round(2),
            "five_year_spread": RATINGS["spread"][rating].to_numpy() * rng.lognormal(0, 0.15, count),
        }
    )


def _bonds(book: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    count = len(book)
    is_high_yield = (book["pd"] > RATINGS["pd"]["BBB"]).to_numpy()
    is_subordinated = rng.random(count) < np.where(book["sector"] == "Financials", 0.25, 0.04)
    years = np.clip(rng.lognormal(1.8, 0.65, count), 1.5, np.where(is_high_yield, 10, 30)).round(1)
    spread = book["five_year_spread"].to_numpy() * (years / 5) ** np.where(is_high_yield, 0.05, 0.22)
    spread = (spread * np.where(is_subordinated, 1.4, 1) * rng.lognormal(0, 0.04, count)).round(5)
    rate = (0.042 - 0.01 * np.exp(-years / 6) + spread).round(5)
    coupon = np.round((rate + rng.normal(-0.002, 0.006, count)) * 800) / 800

    def price(at: np.ndarray) -> np.ndarray:
        discount = (1 + at) ** -years
        return 100 * (coupon * (1 - discount) / at + discount)

    outstanding = rng.lognormal(0, 0.5, count) * np.where(is_high_yield, 0.6, 1)
    par = np.maximum(np.round(15 * outstanding * rng.lognormal(0, 0.5, count)), 3) * _LOT
    par[1:][rng.random(count - 1) < _CANDIDATE_SHARE] = 0
    quoted = price(rate).round(3)
    duration = ((price(rate - 1e-4) - price(rate + 1e-4)) / (2e-4 * price(rate))).round(2)
    return book.assign(
        id=[f"B{number:03d}" for number in range(1, count + 1)],
        kind="bond",
        par=par,
        price=quoted,
        exposure=(par * quoted / 100).round(2),
        lgd=(SECTORS["lgd"][book["sector"]].to_numpy() + 0.2 * is_subordinated).round(2),
        spread=spread,
        maturity=years,
        duration=duration,
        benchmark=(outstanding * quoted / (outstanding @ quoted)).round(10),
        cost=(0.0002 + 0.008 * spread * duration).round(5),
        **{"yield": rate},
    )


def _hedges(book: pd.DataFrame, count: int) -> pd.DataFrame:
    """Protection on the issuers with most at risk. Every other one is held today, on a third of the bonds."""
    held = book.groupby("obligor", sort=False)["exposure"].sum()
    issuers = book.drop_duplicates("obligor").set_index("obligor")
    names = (held * np.sqrt(issuers["pd"])).nlargest(count).index
    hedges = issuers.loc[names, ["sector", "rating", "pd", "factor", "loading"]].reset_index()
    bought = np.floor(held[names].to_numpy() / 3 / _LOT) * _LOT * (np.arange(len(names)) % 2 == 0)
    return hedges.assign(
        id=[f"CDS{number}" for number in range(1, len(names) + 1)],
        kind="cds",
        exposure=bought,
        premium=(0.95 * issuers["five_year_spread"][names].to_numpy()).round(5),
        maturity=5.0,
        cost=0.0005,
    )


if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "scenarios" / "corporate"
    corporate_book(300).to_csv(folder / "bonds.csv", index=False, float_format="%.12g")
    sector_correlations().to_csv(folder / "sector_correlations.csv", index_label="sector")
