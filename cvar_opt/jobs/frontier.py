"""The efficient frontier: least CVaR at each expected return, from one set of scenarios that the points share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA, check_count
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.common.deadline import within_seconds
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.common.progress import listening, task
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.threads import Errands, thread_count, use_threads
from cvar_opt.errors import SolverError
from cvar_opt.jobs.figures import Figures, optimum_figures, simulated_figures
from cvar_opt.jobs.job import Job, at_once, new_job
from cvar_opt.jobs.optimum.answer import find_optimum
from cvar_opt.jobs.optimum.result import proved_gap
from cvar_opt.jobs.optimum.validation import is_apart
from cvar_opt.jobs.parts import MOST_SOLVES
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.sources.base import Candidate, Drawn, ForOptimizer, Seed, Source
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.stress.file import StressesLike
from cvar_opt.jobs.tolerance import FEWEST_DEFAULT_SAMPLES
from cvar_opt.lp.core.answer import AIMED_GAP
from cvar_opt.lp.problem import Linear, Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.file import MandateLike
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Where the sampler aims, from the safest point to the richest. The book changes fastest near the ends.
_AIMED_AT = (0.0, 0.25, 0.55, 0.85, 1.0)
# Enough to find the two ends roughly, which is all that aiming needs.
_SCOUT_SAMPLES = 5000


@dataclass(frozen=True, kw_only=True, eq=False)
class FrontierResult(Result):
    """The frontier from the safest book to the one that earns most.

    Attributes:
        portfolio, mandate, sampler, samples, risks, current: as in `OptimizeResult`.
        gap: the largest of the points' relative distances from their proven bounds; NaN if one has none.
        relative_to: the benchmark's column, where the mandate has one. Every figure is then the active position's.
        points: each optimum on the scenarios that chose it, so biased low.
        validation: each optimum on unseen scenarios; None where it could not be validated.
        reaches: for imported scenarios, how far each point's multiples may move from today's; otherwise None.
        doubted: by id, why a position could not be bought.
        exposures: `id`, today's `exposure`, and the new exposures in a column `point_<n>` for each point, from 1.
    """

    portfolio: Portfolio
    mandate: Mandate
    sampler: Sampler | None
    samples: int
    risks: str
    relative_to: str | None
    gap: float
    current: Figures
    points: tuple[Figures, ...]
    validation: tuple[Figures | None, ...]
    reaches: tuple[float | None, ...]
    doubted: dict[str, str]
    exposures: pd.DataFrame

    @property
    def proposed(self) -> tuple[Figures, ...]:
        """Each point's figures to quote: the validated ones wherever there are any."""
        return tuple(unseen or seen for unseen, seen in zip(self.validation, self.points, strict=True))

    @property
    def holdings(self) -> pd.DataFrame:
        """Money by id, in a column `point_<n>` for each point."""
        return self.exposures.set_index("id").drop(columns="exposure")


def frontier(
    source: CreditModel | ScenarioSet,
    *,
    points: int = 20,
    portfolio: Portfolio | None = None,
    mandate: MandateLike | None = None,
    constraints: Sequence[Linear] | None = None,
    stresses: StressesLike | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    confirm: Readings = (),
) -> FrontierResult:
    """Least CVaR at evenly spaced returns.

    The mandate's limits hold throughout, but for its objective, its floor on the return and its rules on trades.

    Args:
        points: how many returns, from 2 to 1,000.
        source, portfolio, mandate, constraints, alpha, seed, sampler, samples, threads, confirm: as for `optimize`.
        time_limit: in seconds, for the whole job. A frontier that is not done by then is a `LimitError`.
        stresses: as for `stress`; only the mandate's limits use them here.
    """
    count = check_count("points", points, 2, MOST_SOLVES)
    with within_seconds(time_limit), use_threads(threads), confirming(confirm):
        job = new_job(source, portfolio, stresses, alpha, seed, sampler, samples, constraints=constraints)
        drawn = job.source
        book = drawn.portfolio
        stated = job.bind(mandate, needs_returns=True)
        bound = stated.without_trade_rules()
        bound.most_return()  # Refuses a book with no return data before any work is done.
        of_models, start, *_, audit = _shared_scenarios(job, bound)
        scenarios = of_models[None]
        points_found = _trace(job, bound, of_models, count, start)
        today = book.today
        of_today = drawn.for_today(bound, scenarios, audit, stream(job.root, Stream.AUDIT))
        current = simulated_figures(drawn, today, of_today, alpha, benchmark=bound.benchmark_for(today))
        books = [point.x for point in points_found]
        notes = _notes(stated, drawn, len(scenarios), points_found) + _cautions(drawn, bound, books)

    columns = {f"point_{number}": x * book.reference_exposure for number, x in enumerate(books, start=1)}
    return FrontierResult(
        alpha=alpha,
        seed=seed,
        horizon=drawn.horizon,
        notes=drawn.notes + of_today.notes + notes,
        portfolio=book,
        mandate=stated.mandate,
        sampler=drawn.sampler,
        samples=len(scenarios),
        risks=drawn.risks,
        relative_to=stated.mandate.risk_relative_to,
        gap=proved_gap(max(point.gap for point in points_found)),
        current=current,
        points=tuple(point.inside for point in points_found),
        validation=tuple(point.unseen for point in points_found),
        reaches=tuple(point.reach for point in points_found),
        doubted=bound.doubted,
        exposures=pd.DataFrame({"id": book.ids, "exposure": book.exposure} | columns),
    )


class _FrontierPoint(NamedTuple):
    x: Floats
    gap: float
    reach: float | None
    inside: Figures
    unseen: Figures | None
    doubts: Sequence[Note]

    @property
    def disagrees(self) -> bool:
        return self.unseen is None or is_apart(self.inside.cvar, self.unseen.cvar, self.unseen.cvar_stderr)


def _floors(bound: BoundMandate, safest: Floats, richest: Floats, places: Floats) -> list[BoundMandate]:
    """The mandate with its floor at each place from the safest book's return (0) to the highest (1)."""
    low, high = ((bound.net_return(x) or 0.0) / bound.budget for x in (safest, richest))
    # Each is eased a little, so that rounding cannot make the richest infeasible.
    return [bound.with_floor(float(rate - AIMED_GAP * abs(rate))) for rate in low + places * (high - low)]


def _shared_scenarios(job: Job, bound: BoundMandate) -> ForOptimizer:
    """Scenarios for the whole frontier, and holdings near its safest point where pilots found them."""
    source = job.source
    aims = [bound.with_floor(None)]
    if source.follows_the_optimum:
        Footprint(job.samples or FEWEST_DEFAULT_SAMPLES, len(source.portfolio), solves=True).require()
        scout, start, *_ = source.for_optimizer(aims, _SCOUT_SAMPLES, stream(job.root, Stream.RESAMPLING))
        safest = aims[0].solve(scout, pilot=True, start=start).x
        richest = bound.most_return().solve(scout, pilot=True).x
        aims = _floors(bound, safest, richest, np.array(_AIMED_AT))
    # These points are not corrected, so they need the scenarios of the whole book.
    return source.for_optimizer(aims, source.sample_count(job.samples), job.root)


def _trace(job: Job, bound: BoundMandate, scenarios: Drawn, count: int, start: Floats | None) -> list[_FrontierPoint]:
    """The optima at `count` evenly spaced floors, between the ends that the scenarios vouch for."""

    def optimum(step: BoundMandate, near: float | None = None, **options: Any) -> tuple[Candidate, Solution]:
        # Every point holds out the same scenarios as `optimize` does, so that chance does not set them apart.
        seed = stream(job.root, Stream.VALIDATION)
        return job.source.vouched(step, seed, lambda each: (each, each.bound.solve(scenarios, **options)), near)

    with stage("Finding the two ends"):
        safest = optimum(bound.with_floor(None), start=start)[1].x
        richest = optimum(bound.most_return())[1].x
    points = []
    reach = None
    start = last = safest
    # Each solve needs the one before, and the other threads validate the points meanwhile.
    errands = Errands(side_by_side=at_once(job, job.samples, solves=True) == thread_count())
    with stage("Tracing the frontier"), task("Tracing the frontier", 2 * count) as advance, listening(None), errands:
        for number, step in enumerate(_floors(bound, safest, richest, np.linspace(0, 1, count))):
            candidate, solution = optimum(step, reach, start=start, least_turnover=True)
            if broken := candidate.bound.check(solution.x, scenarios):
                raise SolverError(f"Point {number + 1} fails the recheck, so none is given. {broken[0].sentence}")
            points.append(errands.start(partial(_point, job, candidate, solution, scenarios[None], number)))
            reach = candidate.bound.reach
            # The next solve starts where the two before it point.
            start = 2 * solution.x - last
            last = solution.x
            advance(1)
        validated = []
        for point in points:
            validated.append(point())
            advance(1)
    return validated


def _point(job: Job, candidate: Candidate, solution: Solution, shared: ScenarioSet, number: int) -> _FrontierPoint:
    step = candidate.bound

    def validated(x: Floats, seen: ScenarioSet, seed: Seed) -> _FrontierPoint:
        validator = job.source.unseen(candidate, x, x, seed)
        unseen = validator.settled(Aim(step.reported.position(x), job.alpha), None, seed) if validator else None
        figures = optimum_figures(job, x, seen, unseen, step.costs(x), step.benchmark)
        return _FrontierPoint(x, solution.gap, step.reach, *figures, unseen.doubts if unseen else ())

    point = validated(solution.x, shared, stream(job.root, Stream.VALIDATION, number))
    if not (job.source.follows_the_optimum and point.disagrees):
        return point
    # The shared scenarios served this point badly, so it gets some of its own.
    own = find_optimum(job.source.for_optimizer([step], len(shared), stream(job.root, Stream.REPETITION, number)), step)
    return validated(own.x, own.scenarios, stream(job.root, Stream.VALIDATION, number, 1))


def _notes(bound: BoundMandate, source: Source, samples: int, points: list[_FrontierPoint]) -> Notes:
    said = ["Each point has the least CVaR at its own floor on the return."]
    if bound.has_trade_rules:
        said.append("The frontier leaves out lots, least sizes and the limits on the numbers of trades and holdings.")
    if bound.benchmark is not None:
        said.append("Losses and returns are those of the book less its benchmark.")
    said.append(source.validation_words(samples))
    if points[0].reach is not None:
        said.append("Each point goes only as far from today's book as held-out scenarios vouch for.")
    numbered = list(enumerate(points, start=1))
    warnings = [doubt.under(f"Point {number}") for number, point in numbered for doubt in point.doubts]
    apart = [number for number, point in numbered if point.reach is None and point.disagrees]
    if apart:
        said_of_them = "Validation disagrees with the in-sample CVaR at points"
        warnings.append(Note(said_of_them, Kind.PRECISION, items=apart, detail=source.remedy))
    limits = bound.without_trade_rules().with_floor(None).limit_notes()
    return Notes(assumptions=tuple(said), warnings=tuple(warnings)) + limits


def _cautions(source: Source, bound: BoundMandate, books: list[Floats]) -> Notes:
    """The risks that neither the mandate nor the scenarios cover, at the two ends, where they are largest."""
    ends = {number: source.cautions(bound, books[number - 1]).warnings for number in (1, len(books))}
    return Notes(warnings=tuple(note.under(f"Point {number}") for number, found in ends.items() for note in found))
