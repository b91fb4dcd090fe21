"""Chan and Kroese (2009): tail probabilities under the t and skew-t copulas, by CondMC and CondMC-CE."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvar_opt.common.progress import task
from cvar_opt.measures.estimates import Estimate
from cvar_opt.models.build import TCopula
from cvar_opt.reproduce import books
from cvar_opt.reproduce.rows import PaperTable, Row, Runs, computed, ratio, simulated
from cvar_opt.sampling.papers.chan_kroese import conditional_tail_probability


class Case(NamedTuple):
    """One change to the base case, P(L > share·obligors), and the variance reductions of the two methods."""

    label: str
    change: dict[str, Any]
    printed: float
    exact: float
    printed_reduction: float
    exact_reduction: float
    printed_fitted_reduction: float
    share: float = 0.25


CASES = (
    Case("base", {}, 1.07e-5, 1.07012e-5, 12_980, 13_090, 2.08e5),
    Case("ν = 4", {"dof": 4}, 8.13e-3, 8.12492e-3, 271, 273.5, 2440),
    Case("ν = 8", {"dof": 8}, 2.42e-4, 2.42536e-4, 1690, 1948, 20_656),
    Case("ν = 16", {"dof": 16}, 6.16e-7, 6.16918e-7, 81_170, 71_300, 1.30e6),
    Case("ν = 20", {"dof": 20}, 4.38e-8, 4.38183e-8, 4.19e5, 3.125e5, 1.27e7),
    Case("ρ = 0.1", {"loading": 0.1}, 8.58e-6, 8.58266e-6, 32_520, 32_320, 1.77e5),
    Case("ρ = 0.2", {"loading": 0.2}, 9.83e-6, 9.79264e-6, 18_370, 18_540, 1.34e5),
    Case("ρ = 0.3", {"loading": 0.3}, 1.19e-5, 1.18041e-5, 9112, 9051, 1.68e5),
    Case("ρ = 0.4", {"loading": 0.4}, 1.46e-5, 1.45121e-5, 4472, 4275, 1.56e5),
    Case("n = 100", {"obligors": 100}, 1.83e-3, 1.82416e-3, 73, 72.07, 550),
    Case("n = 500", {"obligors": 500}, 1.51e-7, 1.51066e-7, 1.07e6, 1.13e6, 1.93e7),
    Case("n = 1000", {"obligors": 1000}, 2.28e-9, 2.27577e-9, 8.98e7, 9.011e7, 2.72e9),
    Case("b = 0.1", {}, 3.47e-3, 3.46642e-3, 232, 233.9, 1107, share=0.1),
    Case("b = 0.2", {}, 7.37e-5, 7.37036e-5, 3553, 3538, 32_950, share=0.2),
    Case("b = 0.3", {}, 1.12e-6, 1.12935e-6, 59_980, 55_840, 9.15e5, share=0.3),
    Case("δ = 0.5", {"skew": 0.5}, 2.74e-5, 2.74664e-5, 1509, 1530, 80_200),
    Case("δ = 1", {"skew": 1}, 1.93e-4, 1.93440e-4, 88, 83.91, 15_120),
    Case("δ = 1.5", {"skew": 1.5}, 1.03e-3, 1.02588e-3, 16, 16.01, 2542),
)
PD_BY_SKEW = {0: 0.00944914, 1.5: 0.0122496}

_CONDMC = Runs(draws=50_000)
_CONDMC_CE = Runs(draws=49_000)
# The quick form's draws, and the runs of which the median is taken.
_QUICK_FITTED_DRAWS = 2000
_FITTED_RUNS = 5
_PILOT_DECIDES = (
    "The reduction depends on the pilot run, so ours is the median of five. For the base case the paper itself prints "
    "2.08e5, 20,660 and 70,630."
)


def tables(*, full: bool, seed: int) -> Iterator[PaperTable]:
    """Without `full`, CondMC makes only the draws that its variance calls for, and CondMC-CE 2,000 a run."""
    setting = "n = 250 unit losses, ν = 12, loading ρ = 0.25, δ = 0, σ_η = 3, thresholds 0.5·√n, γ = b·n with b = 0.25"
    pds = [
        computed(f"δ = {skew:g}", books.chan_kroese(skew=skew).pd[0], exact=exact, relative=1e-5)
        for skew, exact in PD_BY_SKEW.items()
    ]
    yield PaperTable("the PD that the thresholds imply", pds, f"The base case: {setting}.")

    draws = _CONDMC_CE.draws if full else _QUICK_FITTED_DRAWS
    rows = []
    with task("Chan and Kroese's cases", len(CASES)) as advance:
        for number, case in enumerate(CASES):
            model = books.chan_kroese(**case.change)
            first_seed = (seed * len(CASES) + number) * (_FITTED_RUNS + 1)
            rows.append((*_plain(model, case, full, first_seed), *_fitted(model, case, draws, first_seed + 1)))
            advance(1)
    plain, reductions, fitted, fitted_reductions = zip(*rows, strict=True)
    yield PaperTable("P(L > γ) by CondMC", plain, f"{'' if full else 'Up to '}{_CONDMC.draws:,} draws.")
    yield PaperTable("variance reduction of CondMC", reductions)
    caption = f"{_FITTED_RUNS} runs of {draws:,} draws, each after its own pilot."
    yield PaperTable("P(L > γ) by CondMC-CE", fitted, caption)
    yield PaperTable("variance reduction of CondMC-CE", fitted_reductions)


def _reduction(case: Case, found: Estimate, draws: int) -> float:
    return case.exact * (1 - case.exact) / (draws * found.stderr**2)


def _probability(case: Case, found: tuple[float, float], largest_stderr: float) -> Row:
    known = partial(simulated, printed=case.printed, exact=case.exact, print_error=case.exact / 100)
    return known(case.label, found, largest_stderr=largest_stderr)


def _plain(model: TCopula, case: Case, full: bool, seed: int) -> tuple[Row, Row]:
    # Enough for a standard error near 2.5%: with fewer, the variance of so skewed an estimate cannot be measured.
    draws = _CONDMC.draws if full else int(np.clip(1500 / (case.exact * case.exact_reduction), 4000, _CONDMC.draws))
    found = conditional_tail_probability(model, case.share * len(model.portfolio), samples=draws, seed=seed)
    reduction = _reduction(case, found, draws)
    row = ratio(case.label, reduction, printed=case.printed_reduction, exact=case.exact_reduction)
    return _probability(case, found, largest_stderr=0.06), row


def _fitted(model: TCopula, case: Case, draws: int, seed: int) -> tuple[Row, Row]:
    threshold = case.share * len(model.portfolio)
    runs = [
        conditional_tail_probability(model, threshold, samples=draws, cross_entropy=True, seed=seed + run)
        for run in range(_FITTED_RUNS)
    ]
    values, stderrs = np.transpose(runs)
    pooled = float(values.mean()), float(np.linalg.norm(stderrs)) / len(runs)
    reduction = float(np.median([_reduction(case, run, draws) for run in runs]))
    row = ratio(case.label, reduction, printed=case.printed_fitted_reduction, factor=3, reason=_PILOT_DECIDES)
    return _probability(case, pooled, largest_stderr=0.04), row
