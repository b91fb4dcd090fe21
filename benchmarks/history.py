"""`history FILE`: how often a fixed generated fund would have lost more than its VaR under past moves of the market.

The file has a row for each month in turn: `month`, the government yields `2Y`, `5Y`, `10Y` and `30Y` in percent, and
a credit `spread`. Losses come from discounting each bond's payments here, and share no code with the product.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import cvar_opt as co
from benchmarks.measure import print_table

TERMS = {"2Y": 2, "5Y": 5, "10Y": 10, "30Y": 30}
LEVELS = (0.95, 0.99, 0.999)
MOST_BEYOND_99 = 0.015
RISK_FREE = 0.04
SPREADS = {"AA": 0.006, "A": 0.009, "BBB": 0.0145}


class Case(NamedTuple):
    """A horizon in months, whether rates are hedged, the first year that counts, and whether the limit applies."""

    months: int
    is_hedged: bool
    first_year: int = 0
    is_judged: bool = True


CASES = (
    *(Case(months, True) for months in (1, 12)),
    *(Case(months, False, 1990) for months in (1, 12)),
    *(Case(months, False, is_judged=False) for months in (1, 12)),
)


def generated_fund(issuers: int = 200) -> pd.DataFrame:
    """Two par bonds with yearly coupons for each issuer, in ten sectors, with an investment-grade index's mix."""
    rng = np.random.default_rng(0)
    owners = np.repeat(np.arange(issuers), 2)
    ratings = rng.choice(list(SPREADS), issuers, p=[0.1, 0.45, 0.45])[owners]
    spreads = np.array([SPREADS[rating] for rating in ratings])
    yields = RISK_FREE + spreads
    years = rng.choice([2, 3, 5, 7, 10, 20, 30], len(owners))
    columns = {
        "id": [f"B{number}" for number in range(len(owners))],
        "obligor": [f"Issuer {owner}" for owner in owners],
        "sector": [f"Sector {owner % 10}" for owner in owners],
        "rating": ratings,
        "exposure": 1e6,
        "spread": spreads,
        "yield": yields,
        "maturity": years,
        "duration": (1 - (1 + yields) ** -years) / yields,
    }
    return pd.DataFrame(columns)


def replayed_losses(fund: pd.DataFrame, history: pd.DataFrame, case: Case) -> np.ndarray:
    """The share of the fund that each window's moves cost at once, (windows,). All start from the same fund."""
    history = history[history["month"].str[:4].astype(int) >= case.first_year]
    rises = history[list(TERMS)].diff(case.months).to_numpy()[case.months :] / 100
    multiples = (history["spread"] / history["spread"].shift(case.months)).to_numpy()[case.months :]
    coupons, years, spreads = (fund[name].to_numpy() for name in ("yield", "maturity", "spread"))
    yields = coupons + np.outer(multiples - 1, spreads)
    if not case.is_hedged:
        yields += np.array([np.interp(years, list(TERMS.values()), rise) for rise in rises])
    prices = sum(coupons * (year <= years) / (1 + yields) ** year for year in range(1, years.max() + 1))
    prices += (1 + yields) ** -years
    return np.average(1 - prices, axis=1, weights=fund["exposure"])


def product_vars(fund: pd.DataFrame, months: int, is_hedged: bool, samples: int = 20_000) -> np.ndarray:
    """The VaR at each of `LEVELS` as a share of the fund, under the assumption set as it ships."""
    book = co.read_portfolio(fund, assume="corporate-bonds", units={"maturity": "years"})
    model = co.MarkToMarket(book, horizon=f"{months}m", rate_volatility=0 if is_hedged else None)
    return np.array([co.risk(model, alpha=alpha, samples=samples).var for alpha in LEVELS]) / book.total_exposure


def read_history(path: str) -> pd.DataFrame:
    """The file's rows, from the first month to the last."""
    history = pd.read_csv(path, dtype={"month": str})
    if lacking := [name for name in ("month", *TERMS, "spread") if name not in history]:
        sys.exit(f"{path} has no column {', '.join(lacking)}.")
    history = history.sort_values("month")
    steps = np.diff(pd.PeriodIndex(history["month"], freq="M").asi8)
    if (steps != 1).any() or history.isna().any(axis=None) or (history["spread"] <= 0).any():
        sys.exit(f"{path} needs one full row for each month, with a spread above 0.")
    return history


def main() -> None:
    if len(sys.argv) != 2:
        print("history replays a file of past rates and spreads: python -m benchmarks history FILE")
        return
    history = read_history(sys.argv[1])
    fund = generated_fund()
    limits = {key: product_vars(fund, *key) for key in dict.fromkeys(case[:2] for case in CASES)}
    rows = []
    failed = []
    for case in CASES:
        losses = replayed_losses(fund, history, case)
        limit = limits[case[:2]]
        beyond = (losses[:, None] > limit).sum(axis=0)
        first = max(case.first_year, int(history["month"].iloc[0][:4]))
        name = f"{'Hedged' if case.is_hedged else 'Open'}, from {first}", "month" if case.months == 1 else "year"
        counts = [f"{count} ({count / len(losses):.1%})" for count in beyond]
        rows.append([*name, len(losses), f"{limit[1]:.1%}", f"{losses.max():.1%}", *counts])
        if case.is_judged and beyond[1] > MOST_BEYOND_99 * len(losses):
            failed.append(", a ".join(name))
    headers = ["Rates", "Horizon", "Windows", "VaR 99%", "Worst loss", *(f"Beyond {100 * a:g}%" for a in LEVELS)]
    print_table("Losses beyond VaR in history", headers, rows)
    if failed:
        sys.exit(f"More than {MOST_BEYOND_99:.1%} of losses passed the 99% VaR: {'; '.join(failed)}.")
