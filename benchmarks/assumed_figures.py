"""How far the generated fund's CVaR and its optimal trades move when one assumed figure changes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cvar_opt as co
from benchmarks.measure import print_table
from cvar_opt.market.assumptions import read_assumptions

FUND = Path(__file__).parents[1] / "scenarios" / "fund"
SAMPLES, MANDATE = 8_000, {"positions": {"max_multiple": 2}, "trading": {"max_turnover": 0.1}}
SET = read_assumptions()
DOUBLED_DOWNGRADES = {
    grade: {end: share * (2 if SET.pd[end] > SET.pd[grade] else 1) for end, share in moves.items()}
    for grade, moves in SET.moves.items()
}
NO_MOVES = {"spread_volatility": 0.0, "issuer_spread_volatility": 0.0, "rate_volatility": 0.0}
# What each row gives to the reader, to the model and to the optimizer.
CHANGES: dict[str, tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "Another seed": ({}, {}, {"seed": 1}),
    "Rate volatility 0 in place of 0.011": ({}, {"rate_volatility": 0.0}, {}),
    "Rate volatility 0.014": ({}, {"rate_volatility": 0.014}, {}),
    "Rate-credit correlation 0.1 in place of 0": ({}, {"rate_credit_correlation": 0.1}, {}),
    "Spread volatility 0.6 in place of 0.47": ({}, {"spread_volatility": 0.6}, {}),
    "Normal moves of spreads in place of fat-tailed ones": ({"assume": {"market": {"spread_dof": 1e6}}}, {}, {}),
    "Spreads that move alike at all terms": ({"assume": {"market": {"spread_duration_power": 0}}}, {}, {}),
    "Issuers' own volatility 0.4 in place of 0.2": ({}, {"issuer_spread_volatility": 0.4}, {}),
    "Spread-credit correlation 0.5 in place of 0.8": ({}, {"spread_credit_correlation": 0.5}, {}),
    "Asset correlations 0.35, 0.24 in place of 0.25, 0.14": ({}, {"sector_correlation": (0.35, 0.24)}, {}),
    "Average rating BBB+ in place of A-": ({"average_rating": "BBB+"}, {}, {}),
    "PDs doubled": ({"assume": {"pd": {notch: min(2 * pd, 0.7) for notch, pd in SET.pd.items()}}}, {}, {}),
    "Downgrades twice as likely": ({"assume": {"transitions": DOUBLED_DOWNGRADES}}, {}, {}),
    "LGD 0.75 in place of 0.62": ({"assume": {"lgd": {"senior_unsecured": 0.75}}}, {}, {}),
    "Downturn LGD": ({}, {"downturn_lgd": True}, {}),
    "t copula with 6 degrees of freedom": ({}, {"model": "t", "dof": 6}, {}),
    "Defaults and migration only": ({}, NO_MOVES, {}),
    "Defaults only": ({}, {"mark_to_market": False}, {}),
}


def answer(reading: dict[str, Any], flags: dict[str, Any], options: dict[str, Any]) -> tuple[float, np.ndarray]:
    """Today's CVaR as a share of the fund, and the optimal trades in money."""
    usual = {"assume": "corporate-bonds", "risk_free": FUND / "risk_free.csv", "average_rating": "A-"}
    book = co.read_portfolio(FUND / "holdings.csv", **usual | reading)
    model = co.build_model(book, **{"mark_to_market": True} | flags)
    found = co.optimize(model, mandate=MANDATE, samples=SAMPLES, resamples=0, **options)
    return found.current.cvar / book.total_exposure, (found.x - book.today) * book.reference_exposure


def shared_volume(first: np.ndarray, second: np.ndarray) -> float:
    """The traded volume that two lists have in common, as a share of their mean volume."""
    common = np.minimum(np.abs(first), np.abs(second)) @ (first * second > 0)
    return float(2 * common / (np.abs(first).sum() + np.abs(second).sum()))


def rows() -> Iterator[list[str]]:
    base, trades = answer({}, {}, {})
    yield ["None", f"{base:.1%}", "", ""]
    for name, change in CHANGES.items():
        cvar, other = answer(*change)
        yield [name, f"{cvar:.1%}", f"{cvar / base - 1:+z.0%}", f"{shared_volume(trades, other):.0%}"]


def main() -> None:
    print_table(
        f"The generated fund under --mark-to-market, {SAMPLES:,} scenarios",
        ["Change", "Today's CVaR 99.9%, of the fund", "Moved by", "Traded volume in common"],
        rows(),
    )
