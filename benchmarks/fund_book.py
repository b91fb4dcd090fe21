"""A generated investment-grade fund with a mandate: about six bonds to an issuer, and a few very large ones."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.generated_books import RATINGS

_BONDS_PER_ISSUER, _SECTORS = 5.9, 19
_RATING_SHARES = {"AAA": 0.01, "AA": 0.08, "A": 0.42, "BBB": 0.47, "BB": 0.02}
_MIGRATION = Path(__file__).parents[1] / "scenarios" / "migration"
_MANDATE = """\
min_return = "current"
[positions]
max_multiple = 3.0
[[groups]]
by = "obligor"
max_weight = {issuer_cap}
[[groups]]
by = "sector"
relative_to = "current"
min_weight = -0.01
max_weight = 0.01
[[averages]]
of = "duration"
relative_to = "current"
min = -0.1
max = 0.1
[trading]
max_turnover = 0.15
cost = "cost"
"""
_LOTS = _MANDATE + "lot = 1000\nmin_trade = 250000\n"
_STRESSES = """
[[stress]]
name = "Largest sector"
where = { sector = "Sector 1" }
pd_multiple = 3

[[stress]]
name = "Fat tails"
model = "t"
dof = 5
"""
MANDATES = {"mandate.toml": _MANDATE, "lots.toml": _LOTS, "sixty_trades.toml": _LOTS + "max_trades = 60\n"}


def fund_book(bonds: int = 3000, seed: int = 0) -> pd.DataFrame:
    """`bonds` bonds of about ten million each. Rates are fractions, and `cost` is half the bid-ask spread."""
    rng, issuers = np.random.default_rng(seed), round(bonds / _BONDS_PER_ISSUER)
    sizes = np.minimum(rng.lognormal(0, 1.1, issuers), 25)
    owner = np.sort(np.concatenate([np.arange(issuers), rng.choice(issuers, bonds - issuers, p=sizes / sizes.sum())]))
    sector_shares = 1 / np.arange(2, _SECTORS + 2)
    sector = rng.choice(_SECTORS, issuers, p=sector_shares / sector_shares.sum())[owner]
    rating = rng.choice(list(_RATING_SHARES), issuers, p=list(_RATING_SHARES.values()))[owner]
    years = np.clip(rng.lognormal(2.3, 0.7, bonds), 3, 30).round(1)
    spread = RATINGS["spread"][rating].to_numpy() * rng.lognormal(0, 0.2, issuers)[owner] * (years / 5) ** 0.2
    rate = (0.045 - 0.01 * np.exp(-years / 6) + spread * rng.lognormal(0, 0.05, bonds)).round(5)
    coupon, discount = np.round((rate + rng.normal(-0.004, 0.008, bonds)) * 800) / 800, (1 + rate) ** -years
    price = coupon * (1 - discount) / rate + discount
    duration = (coupon * (1 - discount) / rate**2 + years * discount * (1 - coupon / rate) / (1 + rate)) / price
    par = np.round(9000 * rng.lognormal(0, 0.55, bonds)) * 1000
    return pd.DataFrame(
        {
            "id": [f"B{number:05d}" for number in range(1, bonds + 1)],
            "obligor": [f"Sample issuer {number + 1:04d}" for number in owner],
            "sector": [f"Sector {number + 1}" for number in sector],
            "rating": rating,
            "par": par,
            "price": (100 * price).round(3),
            "exposure": (par * price.round(5)).round(2),
            "pd": RATINGS["pd"][rating].to_numpy(),
            "lgd": 0.6,
            "coupon": coupon,
            "maturity": years,
            "yield": rate,
            "duration": duration.round(2),
            "cost": (0.0005 + 0.02 * spread * duration).round(5),
        }
    )


def issuer_cap(bonds: int) -> float:
    """3% of the book, or more in one too small to be spread so thinly."""
    return max(0.03, 60 / bonds)


def write_fund(folder: Path, bonds: int = 3000) -> None:
    """Write fund.csv, the three mandates, an index's weights, two stresses, transitions.csv and curves.csv."""
    book = fund_book(bonds)
    book.to_csv(folder / "fund.csv", index=False)
    # The index differs by issuer, and by more than the mandate's turnover can close.
    tilts = np.random.default_rng(1).lognormal(0, 0.4, bonds)[pd.factorize(book["obligor"])[0]] * book["exposure"]
    book[["id"]].assign(index_weight=tilts / tilts.sum()).to_csv(folder / "index.csv", index=False)
    (folder / "stresses.toml").write_text(_STRESSES)
    for name, text in MANDATES.items():
        (folder / name).write_text(text.format(issuer_cap=issuer_cap(bonds)))
    for name in ("transitions.csv", "curves.csv"):
        shutil.copy(_MIGRATION / name, folder)
