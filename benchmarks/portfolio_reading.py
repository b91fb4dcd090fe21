"""The time to read and check 50,000 generated loans, each with a borrower's name of its own, and a fund's export."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.generated_export import write_case
from benchmarks.measure import print_table, seconds
from cvar_opt.readers.portfolio.read import read_portfolio


def generated_loans(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    syllables = np.array([consonant + vowel for consonant in "bcdfghklmnprstvz" for vowel in "aeiou"])
    names = [f"{''.join(parts[:4])} {''.join(parts[4:])} Ltd".title() for parts in rng.choice(syllables, (count, 7))]
    return pd.DataFrame(
        {
            "Loan ID": [f"L{number:06}" for number in range(count)],
            "Borrower": names,
            "Sector": rng.choice(["Banks", "Energy", "Retail"], count),
            "Rating": rng.choice(["BB", "B"], count),
            "EAD": rng.lognormal(12, 1, count).round(2),
            "PD": rng.uniform(0.001, 0.05, count).round(5),
            "LGD": rng.uniform(0.2, 0.7, count).round(3),
            "Yield": rng.uniform(0.03, 0.09, count).round(4),
            "Maturity": np.datetime64("2030-01-01") + rng.integers(0, 3000, count),
            "Loading": 0.4,
        }
    )


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for dialect, options in (("1234.5", {}), ("1234,5 with semicolons", {"sep": ";", "decimal": ","})):
            times = []
            for count in (5_000, 50_000):
                path = Path(folder) / f"{count}.csv"
                generated_loans(count).to_csv(path, index=False, **options)
                times.append(seconds(partial(read_portfolio, path), repeats=2)[0])
            rows.append([dialect, f"{times[0]:.2f}", f"{times[1]:.2f}", f"{times[1] / times[0]:.1f}", "near 10"])
    print_table("Reading a portfolio", ["Numbers", "5,000 loans, s", "50,000 loans, s", "Ratio", "Target"], rows)
    _export()


def _export() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bonds = len(write_case(folder, issuers=400))
        assume = {"assume": "corporate-bonds", "risk_free": 0.041, "average_rating": "A-"}
        jobs = {"as it is": {}, "--assume": assume, "and --benchmark": assume | {"benchmark": folder / "index.csv"}}
        times = {
            job: seconds(partial(read_portfolio, folder / "holdings.csv", **options), repeats=3)[0]
            for job, options in jobs.items()
        }
    rows = [[job, f"{time:.2f}", f"{time / times['as it is']:.1f}"] for job, time in times.items()]
    print_table(f"Reading a generated export of {bonds:,} bonds", ["Read", "Seconds", "Ratio"], rows)
