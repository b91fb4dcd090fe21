"""The adaptive sampler under each model, on a small uneven book with an exact law: accuracy and weight variance."""

import numpy as np

import cvar_opt as co
from benchmarks.measure import print_table
from cvar_opt.jobs.sources.simulated import Simulated
from tests.models.small_cases import NAMES, SmallCase, small_case

ALPHA, SAMPLES, SEEDS = 0.999, 20_000, 20


def excess_cvar(case: SmallCase, answers: np.ndarray) -> np.ndarray:
    """How far the true CVaR of each row of `answers` is above the true optimum, as a share of it."""
    least, law = Simulated(case.model).bind(None, ALPHA).solve(case.exact).cvar, case.exact
    return (
        np.array([co.conditional_value_at_risk(law.losses @ x, law.probabilities, ALPHA) for x in answers]) / least - 1
    )


def row(name: str) -> list[str]:
    case = small_case(name)
    found = co.study(case.model, samplers=["crude", "adaptive"], repetitions=SEEDS, samples=SAMPLES).samplers
    crude, adaptive = (excess_cvar(case, scatter.x) for scatter in found.values())
    gain, (low, high) = found["adaptive"].ratio["weights"], found["adaptive"].ratio_interval["weights"]
    reduction = f"{gain:,.0f} ({low:,.0f} to {high:,.0f})" if np.isfinite(gain) else "no scatter left"
    return [name, *(f"{share:z.4%}" for share in (np.median(crude), np.median(adaptive), adaptive.max())), reduction]


def main() -> None:
    print_table(
        f"True CVaR above the optimum, {SEEDS} seeds of {SAMPLES:,} scenarios",
        ["Model", "crude, median", "adaptive, median (target 0.3%)", "Worst", "Gain in weight variance (target 100)"],
        map(row, NAMES),
    )
