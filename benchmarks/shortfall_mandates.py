"""Random mandates of least shortfall risk on small generated books, none of which may end in a solver error.

`python -m benchmarks shortfall_mandates [COUNT] [FIRST_SEED]` runs 200 from seed 0 by default.
"""

import sys
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import cvar_opt as co
from benchmarks.measure import print_table
from cvar_opt.jobs.sources.simulated import Simulated
from cvar_opt.sampling.base import SamplingGoal
from cvar_opt.sampling.generate import draw_scenarios

SAMPLES = 3_000


def random_book(rng: np.random.Generator) -> pd.DataFrame:
    """Bonds with shared issuers, a few shorts and sometimes protection, in a random unit of money."""
    count = int(rng.integers(6, 30))
    obligors = rng.integers(0, max(int(0.7 * count), 2), count)
    exposures = np.ceil(rng.lognormal(4.5, 1, count)) * np.where(rng.random(count) < 0.05, -0.2, 1)
    pds = np.exp(rng.uniform(np.log(5e-4), np.log(0.05), count))[obligors]
    book = pd.DataFrame(
        {
            "id": [f"B{i}" for i in range(count)],
            "obligor": [f"O{k}" for k in obligors],
            "kind": "bond",
            "exposure": exposures * 10.0 ** rng.choice([0, 3, 2]),
            "pd": pds,
            "lgd": rng.uniform(0.3, 0.8, count),
            "expected_return": rng.uniform(0.01, 0.02, count) + 0.4 * pds,
            "duration": rng.uniform(1, 9, count),
            "sector": [f"s{k % 4}" for k in obligors],
        }
    )
    if rng.random() < 0.5:
        book["lgd_sd"] = 0.2
    if rng.random() < 0.3:
        hedged = book.drop_duplicates("obligor").head(3)
        hedges = hedged[["obligor", "sector"]].assign(id="H" + hedged["obligor"], kind="cds", exposure=0.0)
        book = pd.concat([book, hedges.assign(premium=rng.uniform(0.003, 0.03, len(hedged)))], ignore_index=True)
    return book


def random_mandate(rng: np.random.Generator, book: pd.DataFrame) -> dict[str, Any]:
    size = float(book["exposure"].abs().sum())
    shortfall: dict[str, Any] = {"kind": "exponential", "level": 1.1, "beta": rng.uniform(5, 60) / size}
    if rng.random() < 0.5:
        gamma = float(rng.choice([2, 2, 1.2, 1.5, 3]))
        shortfall = {"kind": "polynomial", "gamma": gamma, "level": (size * 10 ** rng.uniform(-3, -2)) ** gamma}
    positions = {"min_multiple": -1.0, "max_multiple": float(rng.choice([2, 5])), "frozen": ["B1", "B3"]}
    optional = {
        "min_return": "current",
        "budget": float(book["exposure"].sum() * rng.uniform(0.85, 1.1)),
        "groups": [{"by": "sector", "relative_to": "current", "min_weight": -0.1, "max_weight": 0.1}],
        "averages": [{"of": "duration", "relative_to": "current", "min": -1.0, "max": 1.0}],
        "trading": {"max_turnover": float(rng.choice([0.4, 1.2]))},
        "cvar_limits": [{"alpha": 0.99, "max": size * rng.uniform(0.1, 0.4)}],
    }
    return {
        "objective": "min-shortfall",
        "shortfall": shortfall,
        "positions": {key: value for key, value in positions.items() if rng.random() < 0.5},
    } | {key: value for key, value in optional.items() if rng.random() < 0.4}


def outcome(seed: int) -> str:
    """How the solve of this seed ends, on scenarios from the default sampler."""
    rng = np.random.default_rng(seed)
    book = random_book(rng)
    portfolio = co.read_portfolio(book)
    model = co.TCopula(portfolio, dof=4) if rng.random() < 0.4 else co.GaussianCopula(portfolio)
    bound, root = Simulated(model).bind(random_mandate(rng, book), 0.99), np.random.SeedSequence(seed)
    goal = SamplingGoal(
        levels=bound.levels,
        shortfall=bound.mandate.shortfall,
        broad=bound.broad_holdings(),
        benchmark=np.zeros(len(book)),
        needs_mild_scenarios=bound.needs_mild_scenarios,
    )
    aiming = co.Adaptive().aiming(model, goal, SAMPLES, root)
    next(aiming.pilots())
    aiming.aim_at([goal.broad])
    scenarios = draw_scenarios(aiming.proposal(), SAMPLES, root)
    try:
        bound.solve(scenarios, least_turnover=True, explain=False)
    except (co.InfeasibleError, co.UnboundedError, co.SolverError) as error:
        kinds = {co.InfeasibleError: "infeasible", co.UnboundedError: "unbounded", co.SolverError: "solver error"}
        return next(words for kind, words in kinds.items() if isinstance(error, kind))
    return "optimum"


def main() -> None:
    count, first = (int(word) for word in [*sys.argv[1:], *("200", "0")[len(sys.argv) - 1 :]])
    outcomes = {seed: outcome(seed) for seed in range(first, first + count)}
    print_table("Random mandates of least shortfall risk", ["Outcome", "Mandates"], Counter(outcomes.values()).items())
    if failed := [seed for seed, words in outcomes.items() if words == "solver error"]:
        sys.exit(f"The seeds {failed} ended in a solver error.")


if __name__ == "__main__":
    main()
