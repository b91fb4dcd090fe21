"""Writes the worked import case, scenarios/imported/. Everything in it is generated.

The book holds much of one sector and little of another. The scenarios are importance-sampled for that book, as a
source system's would be, so they say little about the small sector. Run it as `python -m benchmarks.generated_import`.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import cvar_opt as co

SCENARIOS = 3000


def bonds() -> pd.DataFrame:
    """Twenty bonds in two independent sectors, with exposures in thousands."""
    rng = np.random.default_rng(0)
    sectors = ["Industrials"] * 14 + ["Shipping"] * 6
    chances = rng.choice([0.005, 0.01, 0.02], len(sectors))
    return pd.DataFrame(
        {
            "id": [f"{sector[:3].upper()}{number:02}" for number, sector in enumerate(sectors, 1)],
            "exposure": np.r_[rng.integers(8, 20, 14) * 50, rng.integers(4, 9, 6) * 10],
            "pd": chances,
            "lgd": 0.6,
            "yield": (0.04 + 1.5 * chances).round(4),
            "factor": sectors,
            "loading": 0.7,
        }
    )


def main() -> None:
    folder = Path(__file__).parents[1] / "scenarios" / "imported"
    folder.mkdir(exist_ok=True)
    table = bonds()
    draws = co.simulate(co.GaussianCopula(co.read_portfolio(table)), SCENARIOS, sampler=co.GlassermanLi(), seed=1)
    losses = draws.losses if isinstance(draws.losses, np.ndarray) else draws.losses.toarray()
    numbers = pd.RangeIndex(1, SCENARIOS + 1, name="Scenario")
    values = pd.DataFrame(table.exposure.to_numpy() - losses, numbers, table.id)
    values["Total"] = values.sum(axis=1)
    likelihoods = pd.DataFrame({"Likelihood Ratio": draws.likelihood_ratios}, numbers)
    options = {"float_format": "%.6g", "lineterminator": "\n"}
    comment = "# Generated for cvar-opt. Each position's value at the horizon, in thousands.\n"
    table.to_csv(folder / "bonds.csv", index=False, **options)
    (folder / "scenarios.csv").write_text(comment + values.to_csv(**options), newline="")
    likelihoods.to_csv(folder / "likelihoods.csv", **options)


if __name__ == "__main__":
    main()
