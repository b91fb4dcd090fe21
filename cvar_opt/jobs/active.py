"""The risk of books less their benchmark, on scenarios that are aimed at it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.jobs.figures import Figures, simulated_figures
from cvar_opt.jobs.holdings import TradedBook
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.sources.base import Seed, Source
from cvar_opt.jobs.tracking import with_tracking_errors
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.terms import active_position
from cvar_opt.sampling.base import Aim
from cvar_opt.scenarios.scenario_set import ScenarioSet

BenchmarkFor = Callable[[Floats], Floats | None]
"""The benchmark at the size of some holdings, both in units of x."""


class ActiveRisk(NamedTuple):
    """For each book its figures and its active position in units of x, with their common scenarios."""

    figures: list[Figures]
    positions: list[Floats]
    scenarios: ScenarioSet
    notes: Notes


def active_risk(
    source: Source,
    books: Sequence[TradedBook],
    benchmark_for: BenchmarkFor,
    alpha: float,
    samples: int | None,
    seed: Seed,
) -> ActiveRisk:
    """Each of `books` against the benchmark at its own size."""
    benchmarks = [benchmark_for(book.holdings) for book in books]
    positions = [active_position(book.holdings, each) for book, each in zip(books, benchmarks, strict=True)]
    # A book that matches the benchmark has no tail to aim at.
    first, *beside = [position for position in positions if position.any()] or positions[:1]
    sample = source.settled(Aim(first, alpha), samples, seed, beside)
    measured = [
        simulated_figures(source, book.holdings, sample.scenarios, alpha, costs=book.costs, benchmark=benchmark)
        for book, benchmark in zip(books, benchmarks, strict=True)
    ]
    figures = with_tracking_errors(source, list(zip(measured, positions, strict=True)), samples, seed)
    return ActiveRisk(figures, positions, sample.scenarios, Notes(warnings=sample.doubts) + tracking_notes(figures[0]))


def tracked_optimum(
    job: Job, bound: BoundMandate, x: Floats, current: Figures, optimal: Figures, validated: Figures | None
) -> tuple[Figures, Figures, Figures | None]:
    """An optimizer's figures against the benchmark, with the tracking errors of today's book and of the answer x."""
    before, after = (active_position(each, bound.benchmark_for(each)) for each in (bound.portfolio.today, x))
    current, optimal = with_tracking_errors(job.source, [(current, before), (optimal, after)], job.samples, job.root)
    error, stderr = optimal.tracking_error_bp, optimal.tracking_error_bp_stderr
    return current, optimal, validated and replace(validated, tracking_error_bp=error, tracking_error_bp_stderr=stderr)


def tracking_notes(figures: Figures) -> Notes:
    """Why an active position's `figures` have no tracking error, if they have none."""
    if figures.tracking_error_bp is not None or not figures.exposure or figures.exposure < 0:
        return Notes()
    point = "There is no tracking error, since the weighted scenarios show too few ordinary periods."
    return Notes(warnings=(Note(point, Kind.PRECISION, detail="Import equally likely scenarios to get one."),))
