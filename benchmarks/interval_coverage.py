"""How often 95% intervals cover the exact VaR and CVaR of holdings fixed before the draw, on a generated book."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

import cvar_opt as co
from benchmarks.measure import print_table
from benchmarks.small_books import small_book
from cvar_opt.compute.processes import process_map
from cvar_opt.measures.estimates import estimate_tail
from cvar_opt.measures.tail import tail

RUNS = 1000
# Sampler, scenarios and level. Each has few more than 100 effective scenarios in the tail, where coverage is hardest.
CASES = {
    "crude": (co.Crude(), 12_000, 0.99),
    "crude, nested": (co.Crude(default_draws=10), 12_000, 0.99),
    "glasserman-li": (co.GlassermanLi(), 1000, 0.999),
    "glasserman-li, nested": (co.GlassermanLi(default_draws=10), 2000, 0.999),
    "adaptive": (co.Adaptive(pilot_samples=1500), 800, 0.999),
}


@cache
def exact_case(alpha: float) -> tuple[co.GaussianCopula, float, float]:
    model, law = small_book("one factor", 0)
    return model, *tail(law.losses @ model.portfolio.today, law.probabilities, alpha)


def run(case: str, seed: int) -> tuple[bool, bool, float]:
    """Whether the intervals cover CVaR and VaR, and the effective tail scenarios. Each run has a pilot of its own."""
    sampler, samples, alpha = CASES[case]
    model, var, cvar = exact_case(alpha)
    today = model.portfolio.today
    scenarios = co.simulate(model, samples, sampler=sampler, alpha=alpha, seed=seed, holdings=today, threads=1)
    found = estimate_tail(scenarios, scenarios.matrix.times(today), alpha)
    return (
        found.cvar_interval[0] <= cvar <= found.cvar_interval[1],
        found.var_interval[0] - 1e-9 <= var <= found.var_interval[1] + 1e-9,
        found.effective_tail_scenarios,
    )


def rows() -> Iterator[list[str]]:
    with process_map(RUNS) as spread:
        for case, (_, samples, alpha) in CASES.items():
            cvar, var, effective = np.mean(list(spread(partial(run, case), range(RUNS))), axis=0)
            yield [case, f"{samples:,}", f"{alpha:.1%}", f"{effective:.0f}", f"{cvar:.1%}", f"{var:.1%}"]


def main() -> None:
    print_table(
        f"Coverage of 95% intervals in {RUNS:,} runs",
        ["Sampler", "Scenarios", "Level", "Effective in the tail", "CVaR (target 92–98%)", "VaR (at least 92%)"],
        rows(),
    )
