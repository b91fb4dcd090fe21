"""Two-step scenarios against numpy's plain ones on Glasserman and Li's book, and the time of Tilke's study."""

import subprocess
import sys

import numpy as np
from scipy import sparse

import cvar_opt as co
from benchmarks.measure import print_table, seconds
from cvar_opt.compute.threads import use_threads
from cvar_opt.measures.estimates import estimate_tail_probability
from cvar_opt.reproduce.books import glasserman_li
from cvar_opt.sampling.base import chunk_rows
from cvar_opt.sampling.twist import solve_twist

SAMPLES = 100_000
PRINTED_REDUCTIONS = {10_000: 33, 14_000: 53, 18_000: 83, 22_000: 125, 30_000: 278, 40_000: 977}
# Floating-point operations in `normal_cdf`, a multiply-add counting two.
_NORMAL_CDF_OPERATIONS = 85


def plain_scenarios(model: co.GaussianCopula, samples: int) -> sparse.csr_array:
    """Latent variables against their thresholds, in place and in blocks that stay in cache: numpy at its best."""
    rng, specific = np.random.default_rng(0), np.sqrt(1 - np.sum(model.loadings**2, axis=1))
    slopes, levels, cells = model.loadings.T / specific, model.thresholds / specific, []
    for start in range(0, samples, 100):
        latent = rng.standard_normal((100, len(levels)))
        latent += rng.standard_normal((100, len(slopes))) @ slopes
        cells.append(start * len(levels) + np.flatnonzero(latent > levels))
    rows, columns = np.divmod(np.concatenate(cells), len(levels))
    return sparse.csr_array((model.portfolio.exposure[columns], (rows, columns)), shape=(samples, len(levels)))


def variance_reduction(scenarios: co.ScenarioSet, threshold: float) -> float:
    """Plain simulation's variance of P(L > threshold) over that of as many of these scenarios."""
    losses = scenarios.matrix.times(np.ones(scenarios.matrix.shape[1]))
    chance, stderr = estimate_tail_probability(scenarios, losses, threshold)
    return chance * (1 - chance) / len(scenarios) / stderr**2


def scenario_speed() -> None:
    model = glasserman_li()

    def two_step(samples: int = SAMPLES) -> co.ScenarioSet:
        # VaR at 99% is about the paper's aim of 10,000.
        return co.simulate(model, samples, sampler="glasserman-li", alpha=0.99, threads=1)

    two_step(100)
    with use_threads(1):
        plain = seconds(lambda: plain_scenarios(model, SAMPLES), 3)[0]
    # A virtual machine can take longer to hand out the 435 MB of losses for the first time than it takes to draw them.
    first = seconds(two_step)[0]
    ours, scenarios = seconds(two_step, 3)
    print_table(
        f"{SAMPLES:,} scenarios of 1,000 obligors on 21 factors, one thread",
        ["numpy, plain", "Two-step, pilot included", "Ratio", "Target", "Two-step, first call"],
        [[f"{plain:.2f} s", f"{ours:.2f} s", f"{ours / plain:.2f}", "at most 1", f"{first:.2f} s"]],
    )
    print_table(
        "Variance reduction of P(L > y) in those scenarios",
        ["y", "Measured", "Printed"],
        ([f"{y:,}", f"{variance_reduction(scenarios, y):.0f}", printed] for y, printed in PRINTED_REDUCTIONS.items()),
    )


def hot_loops() -> None:
    model, rng = glasserman_li(), np.random.default_rng(0)
    factors = rng.standard_normal((chunk_rows(model), 21)) + np.where(
        np.array(model.factor_names) == "market", 2.46, 0.2
    )
    chances, losses = model.chances(factors), model.obligor_losses(factors, model.portfolio.today)
    square = rng.random((600, 600))
    with use_threads(1):
        blas = 2 * len(square) ** 3 / seconds(lambda: square @ square, 10)[0]
        per_chance = seconds(lambda: model.chances(factors), 50)[0] / chances.size
        per_twist = seconds(lambda: solve_twist(model.law, chances, losses, 10_000), 50)[0] / chances.size
    rate = (_NORMAL_CDF_OPERATIONS + 2 * factors.shape[1]) / per_chance
    print_table(
        f"Hot loops; BLAS multiplies matrices at {blas / 1e9:.1f} GFLOP/s",
        ["Loop", "ns per obligor and scenario", "Share of the BLAS rate"],
        [["Conditional PDs", f"{1e9 * per_chance:.1f}", f"{rate / blas:.0%}"], ["Twist", f"{1e9 * per_twist:.1f}", ""]],
    )


def study_speed() -> None:
    def command(*flags: str) -> None:
        subprocess.run([sys.executable, "-m", "cvar_opt", "study", "--json", *flags], check=True, capture_output=True)

    command("--repetitions", "3")
    print_table(
        "`cvar-opt study`: 50 repetitions of three samplers, start-up included",
        ["Seconds", "Target"],
        [[f"{seconds(lambda: command('--threads', '2'))[0]:.1f}", "about 10 on two cores"]],
    )


def main() -> None:
    scenario_speed()
    hot_loops()
    study_speed()
