"""Answers on imported scenarios, judged by the true model: the default one, and the plain optimum beside it.

`python -m benchmarks imported [BOOKS] [FIRST SEED]` runs generated books of 20 to 500 names. `imported time` sets the
whole command beside the last release's.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import cvar_opt as co
from benchmarks.commands import CHECKOUT, last_release, run
from benchmarks.fund_book import write_fund
from benchmarks.measure import print_table

BOOKS = 120
NAMES = (20, 50, 100, 200, 500)
SIZES = (3000, 10_000, 20_000, 100_000)
EVEN_EVERY = 7
KINDS = ("plain", "aimed")


class Case(NamedTuple):
    kind: str
    model: co.GaussianCopula
    scenarios: co.ScenarioSet


class Judged(NamedTuple):
    """True CVaRs: of today's book, the true optimum, the default answer and the plain optimum; and the quoted one."""

    kind: str
    names: int
    size: int
    today: float
    best: float
    answer: float
    plain: float
    quoted: float
    trades: bool
    is_even: bool


def even_book(names: int, rng: np.random.Generator) -> pd.DataFrame:
    """Equal holdings of like bonds, on which no other book improves."""
    ids = [f"N{number}" for number in range(names)]
    return pd.DataFrame({"id": ids, "exposure": 100.0, "pd": rng.uniform(0.003, 0.03), "lgd": 0.6, "correlation": 0.2})


def book(names: int, rng: np.random.Generator) -> pd.DataFrame:
    """Uneven holdings in two to six independent sectors, of which today's book favours some."""
    sectors = rng.integers(0, rng.integers(2, 7), names)
    favour = rng.lognormal(0, rng.uniform(0, 1.2), sectors.max() + 1)
    chances = np.exp(rng.uniform(np.log(rng.choice([3e-4, 3e-3])), np.log(0.03), names))
    return pd.DataFrame(
        {
            "id": [f"N{number}" for number in range(names)],
            "exposure": 100 * favour[sectors] * rng.lognormal(0, rng.uniform(0.1, 1), names),
            "pd": chances,
            "lgd": 0.6,
            "spread": (0.004 + 1.2 * chances) * rng.lognormal(0, 0.1, names),
            "factor": [f"S{sector}" for sector in sectors],
            "loading": rng.uniform(0.35, 0.7),
        }
    )


def case(seed: int) -> Case:
    """Consecutive seeds go through every kind, size and number of names."""
    kind = KINDS[seed % len(KINDS)]
    size = SIZES[seed // len(KINDS) % len(SIZES)]
    names = NAMES[seed // (len(KINDS) * len(SIZES)) % len(NAMES)]
    generate = even_book if seed % EVEN_EVERY == 0 else book
    model = co.GaussianCopula(co.read_portfolio(generate(names, np.random.default_rng(seed))))
    drawn = co.simulate(model, size, sampler="crude" if kind == "plain" else "glasserman-li", seed=seed)
    # Another system's file has the losses and the ratios, and nothing else.
    return Case(kind, model, co.ScenarioSet(drawn.matrix, likelihood_ratios=drawn.likelihood_ratios, ids=drawn.ids))


def true_cvar(model: co.GaussianCopula, x: np.ndarray) -> float:
    return co.risk(model, holdings=x, samples=5_000).cvar


def judged(seed: int) -> Judged:
    kind, model, scenarios = case(seed)
    held = model.portfolio
    answer = co.optimize(scenarios, portfolio=held, resamples=0)
    plain = co.optimize(scenarios, portfolio=held, mandate={"trust_scenarios": True}, resamples=0)
    best = co.optimize(model, resamples=0).validation.cvar
    today, of_answer, of_plain = (true_cvar(model, x) for x in (held.today, answer.x, plain.x))
    quoted = answer.validation.cvar
    figures = (today, best, of_answer, of_plain, quoted)
    return Judged(kind, len(held), len(scenarios), *figures, not answer.orders.empty, seed % EVEN_EVERY == 0)


def summary(label: str, runs: pd.DataFrame) -> list[object]:
    traded = runs[runs.trades]
    errors = traded.quoted / traded.answer - 1
    # A book that is the best already has no gain to share.
    gain = (runs.today - runs.best).where(~runs.is_even)
    return [
        label,
        len(runs),
        len(traded),
        f"{(runs.answer / runs.today).max() - 1:+.1%}",
        f"{(runs.plain / runs.today).max() - 1:+.1%}",
        f"{((runs.today - runs.answer) / gain).median():.0%}",
        f"{((runs.today - runs.plain) / gain).median():.0%}",
        f"{(errors.abs() <= 0.12).mean():.0%}" if len(traded) else "",
        f"{errors.min():+.1%}" if len(traded) else "",
    ]


def accuracy(count: int, first: int) -> None:
    runs = pd.DataFrame([judged(seed) for seed in range(first, first + count)])
    groups = [(f"{kind.capitalize()}, {size:,}", rows) for (kind, size), rows in runs.groupby(["kind", "size"])]
    groups += [("Aimed, all", runs[runs.kind == "aimed"]), ("All", runs)]
    headers = [
        "Files",
        "Books",
        "That trade",
        "Worst CVaR against today's",
        "Plain",
        "Median share of the gain",
        "Plain",
    ]
    headers += ["Quoted within 12%", "Lowest quote"]
    print_table("Imported scenarios", headers, (summary(label, rows) for label, rows in groups))


def _jobs(folder: Path) -> Iterator[tuple[str, list[str]]]:
    for seed in (6, 19, 30, 37, 38):
        kind, model, scenarios = case(seed)
        model.portfolio.table.to_csv(folder / "book.csv", index=False)
        co.write_scenarios(scenarios, folder / "drawn", format="parquet")
        yield f"{len(model.portfolio)} names, {len(scenarios):,} {kind}", ["book.csv"]
    write_fund(folder, 3000)
    fund = ["fund.csv", "--mandate", "mandate.toml"]
    drawing = ["--samples", "20000", "--sampler", "glasserman-li", "--format", "parquet"]
    run(["simulate", *fund, *drawing], folder, out=folder / "drawn")
    yield "A fund of 3,000 bonds with its mandate, 20,000 aimed", fund


def times() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        for label, arguments in _jobs(Path(name)):
            job = ["optimize", *arguments, "--scenarios", "drawn/scenarios.parquet"]
            before, now = (
                min(run(job, Path(name), package).seconds for _ in range(2)) for package in (last_release(), CHECKOUT)
            )
            yield [label, f"{before:.1f}", f"{now:.1f}", f"{now / before:.2f}"]


def main() -> None:
    if sys.argv[1:] == ["time"]:
        print_table("The whole command", ["Job", "Last release, seconds", "Now", "Ratio"], times())
        return
    numbers = [int(word) for word in sys.argv[1:]]
    accuracy(numbers[0] if numbers else BOOKS, numbers[1] if numbers[1:] else 0)
