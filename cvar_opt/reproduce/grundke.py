"""Grundke (2009): VaR of bonds and calls under rating migration and Vasicek rates, and what importance sampling gains.

The model's factors are the paper's −Z and X.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from cvar_opt.common.arrays import Floats
from cvar_opt.common.progress import task
from cvar_opt.compute.threads import map_blocks
from cvar_opt.measures.estimates import Estimate
from cvar_opt.models.build import Migration
from cvar_opt.models.migration.short_rate import Vasicek
from cvar_opt.reproduce import books
from cvar_opt.reproduce import grundke_figures as paper
from cvar_opt.reproduce.grundke_runs import TwoStepRun, two_step_run
from cvar_opt.reproduce.rows import PaperTable, Row, Runs, computed, ratio, simulated
from cvar_opt.sampling.base import Aim, child_seed
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.papers.grundke import GrundkeThreeStep
from cvar_opt.sampling.shift import ShiftSearch

BookKey = tuple[str, float]
# Makes a two-step run of a model and an aim, on a new random stream each time.
Runner = Callable[..., TwoStepRun]
TitledRows = Iterator[tuple[str, Row]]

_PAPER = Runs(draws=10_000, repetitions=350)
_QUICK_DRAWS = 1000
# The books whose tail has a part driven by credit and a part driven by rates.
_TWO_CAUSES = {("Aa", 0.4), ("Baa", 0.1), ("Baa", 0.4)}
_VARIANTS = ("two-step", "Z not shifted", "X not shifted", "three-step")
_CHANGES: dict[str, dict[str, Any]] = {
    "σ = 0": {"volatility": 0.0},
    "σ = 0.005": {"volatility": 0.005},
    "σ = 0.02": {"volatility": 0.02},
    "ρ_X = −0.25": {"rate_correlation": -0.25},
    "ρ_X = 0.25": {"rate_correlation": 0.25},
    "50 obligors": {"obligors": 50},
}

_TWO_MAXIMA = (
    "The tail bound has two maxima here, one driven by credit and one by rates. The paper shifts to one and misses "
    "the other's part of the tail. We draw from both."
)
_ROUGH_SHIFT = "The printed shifts lie up to 0.4 from the maximum of the tail bound."
_HEAVY_WEIGHTS = (
    "This shift misses a part of the tail, so a few draws carry huge weights. Our ratio is the long-run one, which "
    "counts them in full. The paper's is the scatter of quantiles from 10,000 draws, which most of them escape."
)
_FEW_EXCEEDANCES = (
    "The printed ratio is not reached. Of 10,000 plain draws two exceed this VaR on average, and in one run of seven "
    "none does, so it cannot be a long-run ratio as ours is."
)


def tables(*, full: bool, seed: int) -> Iterator[PaperTable]:
    """`full` makes the paper's 350 repetitions of 10,000 draws for each figure, which takes hours."""
    yield PaperTable("prices and rate risk alone", list(price_rows()), "Per unit of face; the strike is not rounded.")
    yield PaperTable("shifts at 99.98%", list(shift_rows()), "Of the credit factor Z and the rate factor X.")

    draws, repetitions = _PAPER if full else Runs(_QUICK_DRAWS)
    jobs: list[Callable[..., TitledRows]] = [
        *(partial(bond_rows, book) for book in paper.BONDS),
        *(partial(call_rows, book) for book in paper.CALLS),
        _mixed_rows,
        *(partial(_changed_rows, rating) for rating in ("Aa", "Baa", "B")),
    ]

    def work(number: int) -> list[tuple[str, Row]]:
        own_seed = child_seed(np.random.SeedSequence(seed), number)

        def run(model: Migration, aim: Aim, **wider: Any) -> TwoStepRun:
            count = max(draws, 3 * _QUICK_DRAWS) if wider else draws
            return two_step_run(model, aim, count, repetitions, own_seed.spawn(1)[0], **wider)

        return list(jobs[number](run))

    by_title: dict[str, list[Row]] = defaultdict(list)
    with task("Grundke's books", len(jobs)) as advance:
        for rows in map_blocks(work, range(len(jobs))):
            for title, row in rows:
                by_title[title].append(row)
            advance(1)
    size = f"{repetitions} repetitions of {draws:,} draws" if full else f"{draws:,} or {3 * draws:,} draws"
    for title, found in by_title.items():
        yield PaperTable(title, found, f"By rating, asset correlation and level, each from {size}.")


def price_rows() -> Iterator[Row]:
    """The figures that need no simulation."""
    rates = Vasicek(**books.GRUNDKE_RATES)
    exactly = partial(computed, relative=1e-6)
    strike = np.exp(rates.log_price(0.06, 3) - rates.log_price(0.06, 2)).item()
    deviation = rates.deviation(1).item()
    yield exactly("Forward price, the strike", strike, printed=0.934498, exact=0.93449751, print_error=5e-7)
    yield exactly("Deviation of the short rate at the horizon", deviation, exact=0.00829662)
    yield exactly("Bond at X = 0", np.exp(rates.log_price(0.06, 2)).item(), exact=0.8801040)
    for x, exact in ((0, 3.497256e-3), (3.5, 4.659373e-5)):
        yield exactly(f"Call at X = {x:g}", rates.call(0.06 + x * deviation, 1, 2, strike).item(), exact=exact)

    # With no credit risk the loss rises with X, so its quantiles are those of X.
    quantiles = np.column_stack([np.zeros(len(paper.LEVELS)), ndtri(paper.LEVELS)])
    for kind, exact_vars in paper.RISKLESS_VAR.items():
        losses = books.grundke("Aaa", calls=kind == "calls", spreads=False).outcome_losses(quantiles)[:, 0].sum(axis=1)
        for alpha, ours, exact in zip(paper.LEVELS, losses, exact_vars, strict=True):
            yield exactly(f"VaR {100 * alpha:g}%, {kind} with no credit risk", ours, exact=exact)

    model = books.grundke("Aa", calls=True)
    point = np.array([[0, 3.5]])
    losses = model.outcome_losses(point)[0]
    label = "Aa calls at Z = 0, X = 3.5"
    mean = float(np.sum(model.chances(point)[0] * losses))
    largest = losses.max(axis=0).sum()
    yield computed(f"{label}: mean loss", mean, printed=1.723804, exact=1.723806, absolute=5e-6, print_error=5e-6)
    yield computed(f"{label}: largest loss", largest, printed=1.734545, exact=1.734545, absolute=5e-6, print_error=5e-6)


def shift_rows() -> Iterator[Row]:
    """Each sampler's shift, aimed at the exact VaR."""

    def shifts(sampler: GlassermanLi | GrundkeThreeStep, book: BookKey) -> Floats:
        model = books.grundke(book[0], correlation=book[1])
        aim = Aim(model.portfolio.today, paper.LEVELS[0], paper.BONDS[book].exact_var[0])
        return sampler.proposal(model, aim, np.random.SeedSequence(0)).shifts * [-1, 1]

    row = partial(computed, absolute=0.05, print_error=0.1, reason=_ROUGH_SHIFT)
    for (name, rating), (printed, exact) in paper.SHIFTS.items():
        ours = shifts(GlassermanLi() if name == "two-step" else GrundkeThreeStep(), (rating, 0.1))[0]
        for axis, factor in enumerate("ZX"):
            yield row(f"{rating} 0.1, {name}: {factor}", ours[axis], printed=printed[axis], exact=exact[axis])
    maxima = shifts(GlassermanLi(), ("Aa", 0.4))
    for (cause, exact), ours in zip(paper.TWO_MAXIMA.items(), maxima[maxima[:, 0].argsort()[[0, -1]]], strict=True):
        for axis, factor in enumerate("ZX"):
            yield row(f"Aa 0.4, maximum for {cause}: {factor}", ours[axis], exact=exact[axis])


def bond_rows(book: BookKey, run: Runner) -> TitledRows:
    """VaR, CVaR and every ratio of one book of bonds, aimed at the printed VaR as at a pilot's."""
    model = books.grundke(book[0], correlation=book[1])
    figures = paper.BONDS[book]
    for level, alpha in enumerate(paper.LEVELS):
        aim = Aim(model.portfolio.today, alpha, figures.printed_var[level])
        label = _label(book, alpha)
        three_step = GrundkeThreeStep().proposal(model, aim, np.random.SeedSequence(0))
        exact = figures.exact_cvar[level]
        found = run(model, aim, widened=book in _TWO_CAUSES, judged=three_step.shifts[0])
        yield "VaR of bonds", _var_row(label, found, figures, level, 0.005 * figures.exact_var[level])
        yield "CVaR of bonds", simulated(label, found.cvar, exact=exact, rounding=1e-4 * exact, largest_stderr=0.02)
        ratios = [found.var_ratio(found.shifts * kept) for kept in ([1, 1], [0, 1], [1, 0])]
        ratios.append(found.var_ratio(three_step.shifts, three_step.deviations))
        *exact_ratios, of_shortfall = (each[level] for each in paper.EXACT_RATIOS[book])
        printed_ratios = (each[level] for each in (figures.ratios, *paper.VARIANT_RATIOS[book]))
        for name, ours, printed, exact in zip(_VARIANTS, ratios, printed_ratios, exact_ratios, strict=True):
            reason = _HEAVY_WEIGHTS if exact < printed / 1.5 else _maxima(found)
            row = ratio(label, *ours, printed=printed, exact=exact, reason=reason)
            yield f"s.e. ratio for VaR of bonds, {name}", row
        if book not in _TWO_CAUSES:
            printed = paper.SHORTFALL_RATIOS[book][level]
            reason = _FEW_EXCEEDANCES if level == 0 else ""
            row = ratio(label, *found.shortfall_ratio(), printed=printed, exact=of_shortfall, reason=reason)
            yield "s.e. ratio for expected shortfall, two-step", row


def call_rows(book: BookKey, run: Runner) -> TitledRows:
    """VaR and the two-step ratio of one book of calls."""
    model = books.grundke(book[0], correlation=book[1], calls=True)
    figures = paper.CALLS[book]
    for level, alpha in enumerate(paper.LEVELS):
        found = run(model, Aim(model.portfolio.today, alpha, figures.printed_var[level]))
        label = _label(book, alpha)
        yield "VaR of calls", _var_row(label, found, figures, level, 0.001)
        yield "s.e. ratio for VaR of calls, two-step", ratio(label, *found.var_ratio(), printed=figures.ratios[level])


def _mixed_rows(run: Runner) -> TitledRows:
    model = books.grundke(books.GRUNDKE_MIXED)
    for alpha, printed in zip(paper.LEVELS, paper.MIXED_RATIOS, strict=True):
        row = ratio(_label(("Mixed", 0.1), alpha), *_ratio(model, alpha, run), printed=printed)
        yield "s.e. ratio for VaR of a mixed book", row


def _changed_rows(rating: str, run: Runner) -> TitledRows:
    alpha = paper.LEVELS[0]
    least, most = paper.CHANGED_RATIOS
    for name, change in _CHANGES.items():
        found = _ratio(books.grundke(rating, **change), alpha, run)
        label = f"{_label((rating, 0.1), alpha)}, {name}"
        row = ratio(label, *found, printed=least if found.value < (least + most) / 2 else most)
        yield f"s.e. ratio for VaR of changed books, beside the nearer end of {least} to {most}", row


def _ratio(model: Migration, alpha: float, run: Runner) -> Estimate:
    """For a book with no printed VaR to aim at."""
    today = model.portfolio.today
    return run(model, Aim(today, alpha, ShiftSearch(model, today).rough_var(alpha))).var_ratio()


def _maxima(found: TwoStepRun) -> str:
    return _TWO_MAXIMA if len(found.shifts) > 1 else ""


def _label(book: BookKey, alpha: float) -> str:
    return f"{book[0]}, {book[1]:g}, {100 * alpha:g}%"


def _var_row(label: str, found: TwoStepRun, figures: paper.Quantiles, level: int, print_error: float) -> Row:
    printed = figures.printed_var[level]
    exact = figures.exact_var[level]
    row = partial(simulated, rounding=1e-4 * exact, largest_stderr=0.03, reason=_maxima(found))
    return row(label, found.var, printed=printed, exact=exact, print_error=print_error)
