"""What the precise gradient gains on generated books with a market factor and ten sectors.

    python -m benchmarks stable_weights [NAMES ...] [models] [variance] [funds] [HOLDINGS.csv]

A number gives that size against the true optimum, `models` the other models, and `variance` the gain on crude sampling.
`funds` gives the trades that two seeds share under market values, on the generated fund or on an export that you name.
"""

import sys
import time
import tomllib
from itertools import combinations
from pathlib import Path

import numpy as np

import cvar_opt as co
from benchmarks.assumed_figures import FUND, shared_volume
from benchmarks.measure import print_table
from benchmarks.sector_books import MANDATE, Truth, sector_correlations, sector_model, sector_table
from benchmarks.small_books import uneven_table

SAMPLERS = ("adaptive-plain", "adaptive")
_GRADES = {"AA": 0.0005, "A": 0.0012, "BBB": 0.004, "BB": 0.015, "B": 1.0}


def runs(model, sampler: str, seeds: int, mandate=MANDATE) -> tuple[list[co.OptimizeResult], float]:
    """Whole jobs with their default settings, and the seconds that one takes."""
    started = time.perf_counter()
    results = [co.optimize(model, mandate=mandate, sampler=sampler, seed=seed) for seed in range(seeds)]
    return results, (time.perf_counter() - started) / seeds


def steadiness(results: list[co.OptimizeResult]) -> list[str]:
    """The budget that moves between two seeds, and the stated errors over the spread that is seen."""
    exposures = np.array([result.positions["new_exposure"] for result in results])
    moved = np.mean([np.abs(a - b).sum() / 2 / a.sum() for a, b in combinations(exposures, 2)])
    stated = np.mean([np.sum(result.positions["new_exposure_stderr"] ** 2) for result in results])
    if moved < 1e-9:
        return ["0%", "no scatter left"]
    return [f"{moved:.2%}", f"{np.sqrt(stated / exposures.var(axis=0, ddof=1).sum()):.2f}"]


def against_the_truth(names: int):
    table = sector_table(names)
    model, truth = sector_model(table), Truth(table)
    found = {sampler: runs(model, sampler, 6 if names <= 1000 else 3) for sampler in SAMPLERS}
    first = found["adaptive"][0][0]
    _, least, gap = truth.optimum(first.x, first.validation.var)
    for sampler, (results, seconds) in found.items():
        excess = np.array([truth.evaluate(result.x, first.validation.var)[1] / least - 1 for result in results])
        bounds = np.array([result.optimality.within for result in results])
        covered = f"{bounds.mean():.3%}, holding in {np.sum(excess <= bounds)} of {len(bounds)}"
        ratio = seconds / found[SAMPLERS[0]][1]
        yield [f"{names:,}", sampler, *steadiness(results), f"{excess.mean():.5%} ± {gap:.4%}", covered, f"{ratio:.2f}"]


def other_models(names: int = 500) -> dict:
    table, sectors = sector_table(names), {"factor_correlation": sector_correlations()}
    grades = np.array(list(_GRADES))[np.searchsorted(list(_GRADES.values()), table["pd"])]
    years = np.random.default_rng(0).uniform(2, 9, names).round(1)
    rated = table.assign(rating=grades, duration=0.88 * years, maturity=years, coupon=0.04 + table["spread"])
    bonds = co.read_portfolio(rated.drop(columns="pd"), assume="corporate-bonds")
    return {
        "t, 6 degrees": co.TCopula(co.Portfolio(table), dof=6, **sectors),
        "Random recovery": sector_model(table.assign(lgd_sd=0.25)),
        "Migration": co.Migration(bonds, **sectors),
        "Market values": co.MarkToMarket(bonds, **sectors),
    }


def by_model():
    for name, model in other_models().items():
        found = {sampler: runs(model, sampler, 3) for sampler in SAMPLERS}
        for sampler, (results, seconds) in found.items():
            corrected = sum(result.is_corrected for result in results)
            yield [name, sampler, f"{corrected} of 3", *steadiness(results), f"{seconds / found[SAMPLERS[0]][1]:.2f}"]


def fund_cases(holdings: Path):
    """The README's mandate and curve, then a flat rate and limits on multiples and turnover alone."""
    held = tomllib.loads((FUND / "mandate.toml").read_text())
    free = {"positions": held["positions"], "trading": {"max_turnover": held["trading"]["max_turnover"]}}
    cases = {"Duration and rating held": (FUND / "risk_free.csv", held, {}), "Turnover alone": (0.041, free, {})}
    if holdings.parent == FUND:
        cases["Held, t copula"] = (FUND / "risk_free.csv", held, {"dof": 5})
        cases["Held, one month"] = (FUND / "risk_free.csv", held, {"horizon": "1m"})
    for name, (risk_free, mandate, figures) in cases.items():
        book = co.read_portfolio(holdings, assume="corporate-bonds", risk_free=risk_free, average_rating="A-")
        yield name, co.MarkToMarket(book, **figures), mandate


def shared_trades(holdings: Path):
    for name, model, mandate in fund_cases(holdings):
        found = {sampler: runs(model, sampler, 6, mandate) for sampler in SAMPLERS}
        book = model.portfolio
        for sampler, (results, seconds) in found.items():
            trades = [(result.x - book.today) * book.exposure for result in results]
            shared = [shared_volume(*pair) for pair in combinations(trades, 2)]
            common = f"{np.mean(shared):.1%} ({min(shared):.1%} to {max(shared):.1%})"
            corrected = f"{sum(result.is_corrected for result in results)} of {len(results)}"
            yield [name, sampler, corrected, common, *steadiness(results), f"{seconds / found[SAMPLERS[0]][1]:.2f}"]


def variance_gains():
    for book, model, settings in (
        ("500 names", sector_model(sector_table(500)), {"mandate": MANDATE, "samples": 50_000, "repetitions": 8}),
        ("200 uneven bonds", co.GaussianCopula(co.Portfolio(uneven_table(200, 0))), {"repetitions": 20}),
    ):
        found = co.study(model, samplers=["crude", *SAMPLERS], **settings).samplers
        for sampler in SAMPLERS:
            low, high = found[sampler].ratio_interval["weights"]
            yield [book, sampler, f"{found[sampler].ratio['weights']:,.0f} ({low:,.0f} to {high:,.0f})"]


def main() -> None:
    wanted = sys.argv[1:] or ["500", "3000", "models", "variance", "funds"]
    co.optimize(sector_model(sector_table(200)), mandate=MANDATE, samples=4000)  # Loads the kernels.
    steady = ["Moved between seeds", "Stated error over spread"]
    if sizes := [int(word) for word in wanted if word.isdigit()]:
        header = ["Names", "Sampler", *steady, "True CVaR above the optimum", "Stated bound", "Time"]
        print_table("Against the true optimum", header, (row for names in sizes for row in against_the_truth(names)))
    if "models" in wanted:
        print_table("Other models, 500 names", ["Model", "Sampler", "Corrected", *steady, "Time"], by_model())
    for holdings in [FUND / "holdings.csv"] * ("funds" in wanted) + [Path(word) for word in wanted if "." in word]:
        header = ["Mandate", "Sampler", "Corrected", "Trades that two seeds share", *steady, "Time"]
        print_table(f"Under market values, {holdings.name}", header, shared_trades(holdings))
    if "variance" in wanted:
        print_table("The weights' variance below crude sampling's", ["Book", "Sampler", "Times"], variance_gains())
