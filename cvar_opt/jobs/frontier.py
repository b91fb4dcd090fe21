"""The efficient frontier: least CVaR at each expected return, from one set of scenarios that the points share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA, check_count
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.progress import listening, task
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import SolverError
from cvar_opt.jobs.figures import Figures, simulated_figures, widened
from cvar_opt.jobs.optimum import validation as checks
from cvar_opt.jobs.optimum.answer import find_optimum
from cvar_opt.jobs.record import Result, sampler_record
from cvar_opt.jobs.sources.base import Drawn, Seed, Source
from cvar_opt.jobs.sources.choice import as_source
from cvar_opt.jobs.sources.simulated import FEWEST_DEFAULT_SAMPLES
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Where the sampler aims, from the safest point to the richest. The book changes fastest near the ends.
_AIMED_AT = (0.0, 0.25, 0.55, 0.85, 1.0)
_SCOUT_SAMPLES, _MOST_POINTS = 5000, 1000
# The richest floor is eased by this share of the return, so that rounding cannot make it infeasible.
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class FrontierResult(Result):
    """The frontier from the safest book to the one that earns most.

    Attributes:
        portfolio, mandate, sampler, samples, risks, current: as in `OptimizeResult`.
        gap: the largest of the points' relative distances from their proven bounds.
        relative_to: the benchmark's column, where the mandate has one. Every figure is then the active position's.
        points: each optimum on the scenarios that chose it, so biased low.
        validation: each optimum on unseen scenarios; None where it could not be validated.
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
    exposures: pd.DataFrame

    def _content(self) -> dict[str, Any]:
        names = ("samples", "risks", "relative_to", "gap", "current", "points", "validation", "exposures")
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
    threads: int | None = None,
) -> FrontierResult:
    """Least CVaR at evenly spaced returns.

    The mandate's limits hold throughout, but for its objective, its floor on the return and its rules on trades.

    Args:
        points: how many returns, from 2 to 1,000.
        source, portfolio, mandate, alpha, seed, sampler, samples, threads: as for `optimize`.
        stresses: as for `stress`; only the mandate's limits use them here.
    """
    drawn, root = as_source(source, portfolio, sampler=sampler, stresses=stresses, samples=samples), root_seed(seed)
    count, book = check_count("points", points, 2, _MOST_POINTS), drawn.portfolio
    stated = drawn.bind(mandate, alpha, needs_returns=True)
    bound = stated.without_trade_rules()
    bound.most_return()  # Refuses a book with no return data before any work is done.
    with use_threads(threads):
        of_models, start = scenarios_for_frontier(drawn, bound, samples, root)
        steps, safest = floors(bound, of_models, np.linspace(0, 1, count), start)
        books, gap, found, validated, scenarios = [], 0.0, [], [], of_models[None]
        doubts: list[str] = []
        with task("Tracing the frontier", count) as advance, listening(None):
            for number, (step, solution) in enumerate(zip(steps, trace(steps, of_models, safest), strict=True)):
                if broken := step.check(solution.x, of_models):
                    raise SolverError(f"Point {number + 1} fails the recheck, so none is given. {broken[0].sentence}")
                gap, seeds = max(gap, solution.gap), stream(root, Stream.VALIDATION, number)
                x, seen = solution.x, scenarios
                figures, doubted = _validation(drawn, step, x, seeds)
                if _follows(drawn) and _disagrees(_figures(drawn, step, x, seen), figures):
                    # The shared scenarios served this point badly, so it gets some of its own.
                    own = find_optimum(drawn, step, len(scenarios), stream(root, Stream.REPETITION, number))
                    x, seen = own.x, own.samples[None]
                    figures, doubted = _validation(drawn, step, x, stream(root, Stream.VALIDATION, number, 1))
                books.append(x)
                inside = _figures(drawn, step, x, seen)
                validated.append(figures)
                doubts += (f"Point {number + 1}: {doubt}" for doubt in doubted)
                found.append(widened(inside, validated[-1]))
                advance(1)
        current = _figures(drawn, bound, book.today, scenarios)
        notes = _notes(stated, drawn, len(scenarios), found, validated) + _cautions(drawn, bound, books)

    columns = {f"point_{number}": x * book.reference_exposure for number, x in enumerate(books, start=1)}
    return FrontierResult(
        alpha=alpha,
        seed=seed,
        notes=drawn.notes + scenarios.notes + notes + Notes(warnings=tuple(doubts)),
        portfolio=book,
        mandate=stated.mandate,
        sampler=drawn.sampler,
        samples=len(scenarios),
        risks=drawn.risks,
        relative_to=stated.mandate.risk_relative_to,
        gap=gap,
        current=current,
        points=tuple(found),
        validation=tuple(validated),
        exposures=pd.DataFrame({"id": book.ids, "exposure": book.exposure} | columns),
    )


def floors(
    bound: BoundMandate, scenarios: Drawn, places: Floats, start: Floats | None, *, pilot: bool = False
) -> tuple[list[BoundMandate], Floats]:
    """The mandate with its floor at each place from the safest book's return (0) to the highest (1), and that book."""
    safest = bound.with_floor(None).solve(scenarios, pilot=pilot, start=start).x
    richest = bound.most_return().solve(scenarios, pilot=pilot).x
    low, high = ((bound.net_return(x) or 0.0) / bound.budget for x in (safest, richest))
    return [bound.with_floor(float(rate - _ROUNDING * abs(rate))) for rate in low + places * (high - low)], safest


def trace(steps: Iterable[BoundMandate], scenarios: Drawn, start: Floats) -> Iterator[Solution]:
    """The optimum at each of evenly spaced floors, started from where the two before it point."""
    last = start
    for step in steps:
        solution = step.solve(scenarios, start=start, least_turnover=True)
        start, last = 2 * solution.x - last, solution.x
        yield solution


def scenarios_for_frontier(
    source: Source, bound: BoundMandate, samples: int | None, seed: Seed
) -> tuple[Drawn, Floats | None]:
    """Scenarios for the whole frontier, and holdings near its safest point where pilots found them."""
    aims = [bound.with_floor(None)]
    if _follows(source):
        Footprint(samples or FEWEST_DEFAULT_SAMPLES, len(source.portfolio), solves=True).require()
        scout, starts, _ = source.for_optimizer(aims, _SCOUT_SAMPLES, stream(seed, Stream.RESAMPLING))
        aims = floors(bound, scout, np.array(_AIMED_AT), starts[0], pilot=True)[0]
    scenarios, starts, _ = source.for_optimizer(aims, samples, seed)
    return scenarios, starts[0]


def _follows(source: Source) -> bool:
    return source.sampler is not None and source.sampler.follows_the_optimum


def _disagrees(optimal: Figures, validation: Figures | None) -> bool:
    return validation is None or checks.is_apart(optimal.cvar, validation.cvar, validation.cvar_stderr)


def _validation(source: Source, step: BoundMandate, x: Floats, seed: Seed) -> tuple[Figures | None, Sequence[str]]:
    if (validator := source.unseen(step, x, seed)) is None:
        return None, ()
    unseen = validator.for_holdings(Aim(x if step.benchmark is None else x - step.benchmark, step.alpha), None, seed)
    return _figures(source, step, x, unseen.scenarios, unseen.losses), unseen.doubts


def _figures(
    source: Source, step: BoundMandate, x: Floats, scenarios: ScenarioSet, losses: Floats | None = None
) -> Figures:
    costs, benchmark = step.costs(x), step.benchmark
    return simulated_figures(source, x, scenarios, step.alpha, losses=losses, costs=costs, benchmark=benchmark)


def _notes(
    bound: BoundMandate, source: Source, samples: int, found: list[Figures], validated: list[Figures | None]
) -> Notes:
    said = ["Each point has the least CVaR at its own floor on the return."]
    if bound.has_trade_rules:
        said.append("The frontier leaves out lots, the least trade and the limit on the number of trades.")
    if bound.benchmark is not None:
        said.append("Losses and returns are those of the book less its benchmark.")
    said.append(source.validation_words(samples))
    doubtful = [
        number
        for number, (optimal, validation) in enumerate(zip(found, validated, strict=True), start=1)
        if _disagrees(optimal, validation)
    ]
    warnings = []
    if doubtful:
        warnings.append(
            f"Validation disagrees with the in-sample CVaR at points {listing(doubtful, 20)}. {source.remedy}"
        )
    limits = bound.without_trade_rules().with_floor(None).limit_notes()
    return Notes(assumptions=tuple(said), warnings=tuple(warnings)) + limits


def _cautions(source: Source, bound: BoundMandate, books: list[Floats]) -> Notes:
    """The risks that neither the mandate nor the scenarios cover, at the two ends, where they are largest."""
    ends = {number: source.cautions(bound, books[number - 1]).warnings for number in (1, len(books))}
    return Notes(warnings=tuple(f"Point {number}: {words}" for number, found in ends.items() for words in found))
