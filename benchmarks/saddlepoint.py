"""Saddlepoint VaR with every contribution, against simulating that VaR alone to a standard error of 0.1%.

The simulation has every advantage: the adaptive sampler with its smallest pilot, totals only, and no charge for the
runs that found how many scenarios are enough.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import cvar_opt as co
from benchmarks.measure import print_table, seconds
from cvar_opt.compute.threads import use_threads
from cvar_opt.measures.estimates import estimate_tail, interval_multiple
from cvar_opt.reproduce.books import huang_model, portfolio_a
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_totals

ALPHA, PRECISION = 0.999, 1e-3


def simulated_var(model: co.GaussianCopula, samples: int) -> tuple[float, float]:
    """VaR and its standard error."""
    holdings, (pilot_seed, seed) = model.portfolio.today, np.random.SeedSequence(0).spawn(2)
    proposal = co.Adaptive(pilot_samples=1000).proposal(model, Aim(holdings, ALPHA), pilot_seed)
    drawn = draw_totals(proposal, samples, seed, holdings[None])
    found = estimate_tail(drawn, drawn.matrix.times(np.ones(1)), ALPHA)
    return found.var, np.ptp(found.var_interval) / (2 * interval_multiple(drawn))


def rows() -> Iterator[list[str]]:
    equal = portfolio_a()
    spread = np.random.default_rng(0).uniform(0.5, 1.5, len(equal.portfolio))
    for name, model in ("A", equal), ("A, all exposures different", huang_model(equal.portfolio.exposure * spread)):
        fast, found = seconds(partial(co.risk, model, alpha=ALPHA, method="saddlepoint"), repeats=3)
        samples = 1000
        while True:
            slow, (var, stderr) = seconds(partial(simulated_var, model, samples))
            if stderr <= PRECISION * var:
                break
            samples = round(samples * max(1.3, (stderr / (PRECISION * var)) ** 2 / 1.5))
        figures = [f"{found.var:,.1f}", f"{fast:.3f}", f"{var:,.1f} ± {stderr:.1f}", f"{samples:,}", f"{slow:.2f}"]
        yield [name, *figures, f"{slow / fast:.1f}×", "1×"]


def main() -> None:
    headers = ["Book", "Saddlepoint VaR", "Seconds", "Simulated VaR", "Scenarios", "Seconds", "Ratio", "Target"]
    with use_threads(1):
        simulated_var(huang_model(np.arange(1, 101)), 1000)  # Loads the kernels.
        print_table("Saddlepoint against simulation: 11,325 obligors, 99.9%, one thread", headers, rows())
