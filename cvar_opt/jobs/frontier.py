"""The efficient frontier: least CVaR at each expected return, from one set of scenarios that the points share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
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
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InfeasibleError, SolverError
from cvar_opt.jobs.figures import Figures, simulated_figures, widened
from cvar_opt.jobs.optimum import validation as checks
from cvar_opt.jobs.optimum.answer import find_optimum
from cvar_opt.jobs.optimum.result import proved_gap
from cvar_opt.jobs.parts import MOST_SOLVES
from cvar_opt.jobs.record import Result, check_tail_level, sampler_record
from cvar_opt.jobs.sources.base import Candidate, Drawn, Seed, Source
from cvar_opt.jobs.sources.choice import as_source
from cvar_opt.jobs.sources.simulated import FEWEST_DEFAULT_SAMPLES
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.lp.core.answer import AIMED_GAP
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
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

    def _content(self) -> dict[str, Any]:
        names = [name for name in FrontierResult.__annotations__ if name not in ("portfolio", "mandate", "sampler")]
        head = sampler_record(self.sampler) | {"mandate": self.mandate.to_dict()}
        return head | {name: getattr(self, name) for name in names}


def frontier(
    source: CreditModel | ScenarioSet,
    *,
    points: int = 20,
    portfolio: Portfolio | None = None,
    mandate: Any = None,
    stresses: Any = None,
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
        source, portfolio, mandate, alpha, seed, sampler, samples, threads, confirm: as for `optimize`.
        time_limit: in seconds, for the whole job. A frontier that is not done by then is a `LimitError`.
        stresses: as for `stress`; only the mandate's limits use them here.
    """
    with confirming(confirm):
        drawn = as_source(source, portfolio, sampler=sampler, stresses=stresses, samples=samples)
        drawn.notes += check_tail_level(alpha)
        stated = drawn.bind(mandate, alpha, needs_returns=True)
    root = root_seed(seed)
    count = check_count("points", points, 2, MOST_SOLVES)
    book = drawn.portfolio
    bound = stated.without_trade_rules()
    bound.most_return()  # Refuses a book with no return data before any work is done.
    with use_threads(threads), within_seconds(time_limit):
        of_models, start = scenarios_for_frontier(drawn, bound, samples, root)
        with stage("Finding the two ends"):
            steps, safest = _vouched_floors(drawn, bound, of_models, count, start, root)
        scenarios = of_models[None]
        points_found = []
        with stage("Tracing the frontier"), task("Tracing the frontier", count) as advance, listening(None):
            for number, (candidate, solution) in enumerate(_trace(drawn, steps, of_models, safest, root)):
                if broken := candidate.bound.check(solution.x, of_models):
                    raise SolverError(f"Point {number + 1} fails the recheck, so none is given. {broken[0].sentence}")
                points_found.append(_point(drawn, candidate, solution, scenarios, root, number))
                advance(1)
        today = book.today
        of_today = drawn.for_today(bound, scenarios, stream(root, Stream.AUDIT))
        current = simulated_figures(drawn, today, of_today, alpha, benchmark=bound.benchmark_for(today))
        books = [point.x for point in points_found]
        notes = _notes(stated, drawn, len(scenarios), points_found) + _cautions(drawn, bound, books)

    columns = {f"point_{number}": x * book.reference_exposure for number, x in enumerate(books, start=1)}
    return FrontierResult(
        alpha=alpha,
        seed=seed,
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


def _floors(bound: BoundMandate, safest: Floats, richest: Floats, places: Floats) -> list[BoundMandate]:
    """The mandate with its floor at each place from the safest book's return (0) to the highest (1)."""
    low, high = ((bound.net_return(x) or 0.0) / bound.budget for x in (safest, richest))
    # Each is eased a little, so that rounding cannot make the richest infeasible.
    return [bound.with_floor(float(rate - AIMED_GAP * abs(rate))) for rate in low + places * (high - low)]


def _vouched_floors(
    source: Source, bound: BoundMandate, scenarios: Drawn, count: int, start: Floats | None, root: Seed
) -> tuple[list[BoundMandate], Floats]:
    """`count` evenly spaced floors between the ends that the scenarios vouch for, and the safest book."""
    safest = _optimum(source, bound.with_floor(None), scenarios, root, None, start=start)[1].x
    richest = _optimum(source, bound.most_return(), scenarios, root, None)[1].x
    return _floors(bound, safest, richest, np.linspace(0, 1, count)), safest


def _optimum(
    source: Source, step: BoundMandate, scenarios: Drawn, root: Seed, near: float | None, **options: Any
) -> tuple[Candidate, Solution]:
    """The best of the source's candidates that has an optimum on all the scenarios."""
    failure = None
    # Every point holds out the same scenarios as `optimize` does, so that chance does not set them apart.
    for candidate in source.candidates(step, stream(root, Stream.VALIDATION), near):
        try:
            return candidate, candidate.bound.solve(scenarios, **options)
        except InfeasibleError as error:
            failure = error
    assert failure is not None
    raise failure


def _trace(
    source: Source, steps: Iterable[BoundMandate], scenarios: Drawn, start: Floats, root: Seed
) -> Iterator[tuple[Candidate, Solution]]:
    """The optimum at each of evenly spaced floors, started from where the two before it point."""
    last = start
    reach = None
    for step in steps:
        candidate, solution = _optimum(source, step, scenarios, root, reach, start=start, least_turnover=True)
        start = 2 * solution.x - last
        last = solution.x
        reach = candidate.bound.reach
        yield candidate, solution


def _point(
    source: Source, candidate: Candidate, solution: Solution, scenarios: ScenarioSet, root: Seed, number: int
) -> _FrontierPoint:
    step = candidate.bound
    x = solution.x
    unseen, doubts = _validation(source, candidate, x, stream(root, Stream.VALIDATION, number))
    if _follows(source) and _disagrees(_figures(source, step, x, scenarios), unseen):
        # The shared scenarios served this point badly, so it gets some of its own.
        own = find_optimum(source, step, len(scenarios), stream(root, Stream.REPETITION, number))
        x = own.x
        scenarios = own.samples[None]
        unseen, doubts = _validation(source, candidate, x, stream(root, Stream.VALIDATION, number, 1))
    return _FrontierPoint(
        x, solution.gap, step.reach, widened(_figures(source, step, x, scenarios), unseen), unseen, doubts
    )


def scenarios_for_frontier(
    source: Source, bound: BoundMandate, samples: int | None, seed: Seed
) -> tuple[Drawn, Floats | None]:
    """Scenarios for the whole frontier, and holdings near its safest point where pilots found them."""
    aims = [bound.with_floor(None)]
    if _follows(source):
        Footprint(samples or FEWEST_DEFAULT_SAMPLES, len(source.portfolio), solves=True).require()
        scout, starts, *_ = source.for_optimizer(aims, _SCOUT_SAMPLES, stream(seed, Stream.RESAMPLING))
        safest = aims[0].solve(scout, pilot=True, start=starts[0]).x
        richest = bound.most_return().solve(scout, pilot=True).x
        aims = _floors(bound, safest, richest, np.array(_AIMED_AT))
    scenarios, starts, *_ = source.for_optimizer(aims, samples, seed)
    return scenarios, starts[0]


def _follows(source: Source) -> bool:
    return source.sampler is not None and source.sampler.follows_the_optimum


def _disagrees(optimal: Figures, validation: Figures | None) -> bool:
    return validation is None or checks.is_apart(optimal.cvar, validation.cvar, validation.cvar_stderr)


def _validation(source: Source, candidate: Candidate, x: Floats, seed: Seed) -> tuple[Figures | None, Sequence[Note]]:
    step = candidate.bound
    if (validator := source.unseen(candidate, x, x, seed)) is None:
        return None, ()
    unseen = validator.settled(Aim(step.reported.position(x), step.alpha), None, seed)
    return _figures(source, step, x, unseen.scenarios, unseen.losses), unseen.doubts


def _figures(
    source: Source, step: BoundMandate, x: Floats, scenarios: ScenarioSet, losses: Floats | None = None
) -> Figures:
    costs = step.costs(x)
    return simulated_figures(source, x, scenarios, step.alpha, losses=losses, costs=costs, benchmark=step.benchmark)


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
    apart = [number for number, point in numbered if point.reach is None and _disagrees(point.inside, point.unseen)]
    if apart:
        said_of_them = "Validation disagrees with the in-sample CVaR at points"
        warnings.append(Note(said_of_them, Kind.PRECISION, items=apart, detail=source.remedy))
    limits = bound.without_trade_rules().with_floor(None).limit_notes()
    return Notes(assumptions=tuple(said), warnings=tuple(warnings)) + limits


def _cautions(source: Source, bound: BoundMandate, books: list[Floats]) -> Notes:
    """The risks that neither the mandate nor the scenarios cover, at the two ends, where they are largest."""
    ends = {number: source.cautions(bound, books[number - 1]).warnings for number in (1, len(books))}
    return Notes(warnings=tuple(note.under(f"Point {number}") for number, found in ends.items() for note in found))
