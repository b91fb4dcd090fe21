"""Tilke (2006): how far the CVaR optimum of twenty bonds scatters, with and without importance sampling."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvar_opt.jobs.risk import risk
from cvar_opt.jobs.study.repeat import SamplerScatter, StudyResult, study
from cvar_opt.jobs.study.tilke import PRINTED_VARIANCES, tilke_model
from cvar_opt.measures.estimates import Estimate
from cvar_opt.measures.tail import Tail
from cvar_opt.reproduce.rows import PaperTable, Row, Runs, computed, ratio, simulated
from cvar_opt.sampling.glasserman_li import GlassermanLi

# By quadrature over the counts of defaults among the bonds of each PD.
EXPECTED_LOSS = 101.0
TODAY = Tail(var=800.0, cvar=869.490)
OPTIMUM = Tail(var=767.586, cvar=857.345)
OPTIMAL_MULTIPLES = {0.01: 1.31034, 0.05: 0.65517, 0.1: 1.24828}
# Over 200 repetitions of the experiment, made without the library.
LONG_RUN_VARIANCES = {
    "crude": {"cvar": 2575, "var": 1931, "weights": 6.82},
    "glasserman-li": {"cvar": 6.18, "var": 1.5, "weights": 0.00884},
}

_PAPER = Runs(draws=10_000, repetitions=50)
_QUICK_ADAPTIVE_REPETITIONS = 10
# The quotient of two variances from 50 repetitions each has a standard error of 0.27 in its logarithm. Four of those:
_NOISE = 3.0
_FIGURES = {"cvar": "CVaR", "var": "VaR", "weights": "the multiples"}
_FEW_REPETITIONS = "A variance from 50 repetitions is rough, in the paper as here."
_UNPRINTED_MANDATE = (
    "The paper does not print its constraints. Ours keep the total exposure and the expected return, with no short "
    "positions, and under them VaR and the multiples scatter less than printed."
)


def tables(*, full: bool, seed: int) -> Iterator[PaperTable]:
    """The paper's samplers always run its 50 repetitions; without `full` the adaptive sampler runs 10."""
    yield PaperTable("today's book", list(_today(seed)), "Twenty bonds of 100, asset correlation 0.15, level 99.9%.")
    papers = study(samplers=["crude", "glasserman-li"], repetitions=_PAPER.repetitions, seed=seed)
    yield PaperTable("the exact optimum", list(_optimum(papers)), "The program on every pattern of defaults.")
    crude = papers.samplers["crude"]
    two_step = papers.samplers["glasserman-li"]
    caption = (
        f"{_PAPER.repetitions} repetitions of 1,000 factor draws × 10 default draws. The multiples' variances are "
        "summed. The column Exact is itself an estimate here, from 200 repetitions made without the library."
    )
    yield PaperTable("variance of the optimum", list(_variances(crude, two_step)), caption)
    repetitions = _PAPER.repetitions if full else _QUICK_ADAPTIVE_REPETITIONS
    adaptive = study(samplers=["adaptive"], repetitions=repetitions, seed=seed).samplers["adaptive"]
    caption = f"The mean of {repetitions} repetitions of 10,000 scenarios. The paper has no such table."
    yield PaperTable("the optimum by the adaptive sampler", list(_adaptive(adaptive)), caption)


def _today(seed: int) -> Iterator[Row]:
    model = tilke_model()
    exact = risk(model, method="exact")
    assert exact.expected_loss is not None
    yield computed("Expected loss", exact.expected_loss, exact=EXPECTED_LOSS, relative=1e-12)
    yield computed("VaR", exact.var, exact=TODAY.var, relative=1e-12)
    yield computed("CVaR", exact.cvar, exact=TODAY.cvar, relative=1e-5)
    for rule in ("tail-bound", "normal", "constant"):
        found = risk(model, sampler=GlassermanLi(shift=rule, default_draws=10), samples=_PAPER.draws, seed=seed)
        estimate = found.cvar, found.cvar_stderr or np.nan
        yield simulated(f"CVaR, two-step, {rule} shift", estimate, exact=TODAY.cvar, largest_stderr=0.02)


def _optimum(result: StudyResult) -> Iterator[Row]:
    assert result.exact is not None
    yield computed("VaR", result.exact.var, exact=OPTIMUM.var, relative=1e-5)
    yield computed("CVaR", result.exact.cvar, exact=OPTIMUM.cvar, relative=1e-5)
    for pd, multiple in OPTIMAL_MULTIPLES.items():
        held = result.exact.x[np.isclose(result.portfolio.numbers("pd"), pd)].mean()
        yield computed(f"Multiple of each bond with a PD of {pd:.0%}", held, exact=multiple, absolute=1e-5)


def _variance(scatter: SamplerScatter, key: str) -> Estimate:
    runs = {"cvar": scatter.cvar[:, None], "var": scatter.var[:, None], "weights": scatter.x}[key]
    squares = np.sum((runs - runs.mean(axis=0)) ** 2, axis=1)
    return Estimate(scatter.variance[key], float(squares.std(ddof=1) / np.sqrt(len(squares))))


def _variances(crude: SamplerScatter, two_step: SamplerScatter) -> Iterator[Row]:
    for key, figure in _FIGURES.items():
        above = _variance(crude, key)
        below = _variance(two_step, key)
        quotient = above.value / below.value
        error = float(quotient * np.hypot(above.stderr / above.value, below.stderr / below.value))
        printed, exact = ([each[key] for each in table.values()] for table in (PRINTED_VARIANCES, LONG_RUN_VARIANCES))
        row = partial(ratio, factor=_NOISE, reason=_FEW_REPETITIONS if key == "cvar" else _UNPRINTED_MANDATE)
        yield row(f"Crude: variance of {figure}", *above, printed=printed[0], exact=exact[0], reason=_FEW_REPETITIONS)
        yield row(f"Two-step: variance of {figure}", *below, printed=printed[1], exact=exact[1])
        shown = round(printed[0] / printed[1])
        long_run = round(exact[0] / exact[1])
        yield row(f"Crude over two-step: {figure}", quotient, error, printed=shown, exact=long_run)


def _adaptive(found: SamplerScatter) -> Iterator[Row]:
    safest = found.x[:, tilke_model().pd.argmin()]
    cases = ("CVaR", found.cvar, OPTIMUM.cvar), ("VaR", found.var, OPTIMUM.var)
    for figure, runs, exact in (*cases, ("Multiple of a bond with a PD of 1%", safest, OPTIMAL_MULTIPLES[0.01])):
        estimate = runs.mean(), runs.std(ddof=1) / np.sqrt(len(runs))
        yield simulated(figure, estimate, exact=exact, largest_stderr=0.005, rounding=1e-5 * exact)
