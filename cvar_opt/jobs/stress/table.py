"""The figures of today's book and of a proposed one under each stress."""

import math
from dataclasses import dataclass, replace
from functools import partial

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import quoted
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Note, Notes
from cvar_opt.common.progress import listening, task
from cvar_opt.compute.threads import map_blocks
from cvar_opt.jobs.active import BenchmarkFor, active_risk
from cvar_opt.jobs.figures import Figures, simulated_figures
from cvar_opt.jobs.holdings import TradedBook
from cvar_opt.jobs.job import Job, at_once
from cvar_opt.jobs.refinements import Lack, refined
from cvar_opt.jobs.streams import stress_stream
from cvar_opt.jobs.tolerance import require_a_tail, thin_tail
from cvar_opt.sampling.base import Aim


@dataclass(frozen=True, kw_only=True)
class StressedFigures(Figures):
    """`Figures` under a stress. Losses are measured from today's value, so they include `immediate_loss`.

    Attributes:
        immediate_loss: what the stress's shifts, downgrades and defaults cost today, in money.
    """

    immediate_loss: float


@dataclass(frozen=True)
class ActiveUnderStress:
    """Today's book less its benchmark as `current`, and the `proposed` one if there is one."""

    current: StressedFigures
    proposed: StressedFigures | None = None


@dataclass(frozen=True)
class StressRow:
    """One stress: its `name`, today's book as `current`, the `proposed` one if any, and both less any benchmark."""

    name: str
    current: StressedFigures
    proposed: StressedFigures | None
    active: ActiveUnderStress | None = None

    @property
    def against_benchmark(self) -> "StressRow | None":
        """The `active` figures as a row of their own."""
        name = f"{self.name}, against the benchmark"
        return StressRow(name, self.active.current, self.active.proposed) if self.active else None


def stress_row(
    job: Job, name: str | None, proposed: TradedBook | None, benchmark_for: BenchmarkFor | None = None
) -> tuple[StressRow, Notes]:
    """Both books under a stress, or under none, on common scenarios that are aimed at both."""
    source = job.source.under(name)
    today = job.source.portfolio.today
    seed = job.root if name is None else stress_stream(job.root, name)
    sample = source.settled(Aim(today, job.alpha), job.samples, seed, [proposed.holdings] if proposed else [])
    warnings = list(sample.notes.warnings)

    def measured(holdings: Floats, costs: float = 0.0) -> StressedFigures:
        found = simulated_figures(source, holdings, sample.scenarios, job.alpha, costs=costs)
        require_a_tail(found.effective_tail_scenarios, source.remedy)
        warnings.extend(thin_tail(found.effective_tail_scenarios, source.remedy))
        return StressedFigures(**vars(found), immediate_loss=float(source.immediate @ holdings))

    row = StressRow(name or "No stress", measured(today), measured(*proposed) if proposed else None)
    if benchmark_for is not None and benchmark_for(today) is not None:
        books = [TradedBook(today), proposed] if proposed else [TradedBook(today)]
        active = active_risk(source, books, benchmark_for, job.alpha, job.samples, stress_stream(job.root, name, 2))
        stressed = (
            StressedFigures(**vars(figures), immediate_loss=float(source.immediate @ position))
            for figures, position in zip(active.figures, active.positions, strict=True)
        )
        row = replace(row, active=ActiveUnderStress(*stressed))
        warnings += active.notes.warnings
    return row, Notes(warnings=tuple(warnings))


def stress_rows(
    job: Job, proposed: TradedBook | None, benchmark_for: BenchmarkFor | None = None, allowed: float = math.inf
) -> tuple[tuple[StressRow, ...], Notes, list[Lack]]:
    """The row of each stress that can be had in the time, and in the work that is `allowed` for each.

    A warning that several share is given once, under all names.
    """

    def in_time(name: str) -> tuple[tuple[StressRow, Notes] | None, list[Lack]]:
        return refined(f"the stress {quoted(name)}", partial(stress_row, job, name, proposed, benchmark_for), allowed)

    rows = []
    lacks = []
    doubted = dict[Note, list[str]]()
    if stresses := job.source.stresses:
        with stage("Stressing the book"), task("Stressing the book", len(stresses)) as advance, listening(None):
            for found, lack in map_blocks(in_time, stresses, at_once(job, job.samples)):
                advance(1)
                lacks += lack
                if found is not None:
                    row, notes = found
                    rows.append(row)
                    for warning in notes.warnings:
                        doubted.setdefault(warning, []).append(row.name)
    warnings = (said.under(_heading(names)) for said, names in doubted.items())
    return tuple(rows), Notes(warnings=tuple(warnings)), lacks


def _heading(names: list[str]) -> str:
    return f"Stresses {', '.join(names)}" if len(names) > 1 else f"Stress {names[0]}"
