"""The efficient frontier: least CVaR at each expected return, from one set of scenarios that serves every point."""

from collections.abc import Iterable, Iterator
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
from cvar_opt.jobs import validation as checks
from cvar_opt.jobs.figures import Figures, simulated_figures, widened
from cvar_opt.jobs.import_gaps import import_warnings
from cvar_opt.jobs.record import Result, sampler_record
from cvar_opt.jobs.simulate import FEWEST_DEFAULT_SAMPLES, draw_for_optimizer, refuse_sampling_options, sample_count
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.subject import Subject
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.names import as_sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Where the sampler aims, from the safest point to the richest. The book changes fastest near the ends.
_AIMED_AT = (0.0, 0.25, 0.55, 0.85, 1.0)
_SCOUT_SAMPLES = 5000
# The richest floor is eased by this share of the return, so that rounding cannot make it infeasible.
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class FrontierResult(Result):
    """The frontier from the safest book to the one that earns most.

    Attributes:
        points: each optimum on the scenarios that chose it, so biased low.
        validation: each optimum on unseen scenarios; None where it could not be validated.
        exposures: `id`, today's `exposure`, and the new exposures in a column `point_<n>` for each point, from 1.
    """

    portfolio: Portfolio
    mandate: Mandate
    sampler: Sampler | None
    samples: int
    gap: float
    current: Figures
    points: tuple[Figures, ...]
    validation: tuple[Figures | None, ...]
    exposures: pd.DataFrame

    def _content(self) -> dict[str, Any]:
        names = ("samples", "gap", "current", "points", "validation", "exposures")
        head = sampler_record(self.sampler) | {"mandate": self.mandate.to_dict()}
        return head | {name: getattr(self, name) for name in names}


def frontier(
    source: CreditModel | ScenarioSet,
    *,
    points: int = 20,
    portfolio: Portfolio | None = None,
    mandate: Any = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    threads: int | None = None,
) -> FrontierResult:
    """Least CVaR at `points` evenly spaced returns. The other arguments are those of `optimize`.

    The mandate's limits hold throughout, but for its objective, its floor on the return and its rules on trades.
    """
    subject, root, count = Subject(source, portfolio), root_seed(seed), check_count("points", points, 2)
    bound, model, book = subject.bind(mandate, alpha, needs_returns=True), subject.model, subject.portfolio
    bound.most_return()  # Refuses a book with no return data before any work is done.
    with use_threads(threads):
        if model is None:
            refuse_sampling_options(sampler=sampler, samples=samples)
            assert subject.scenarios is not None
            Footprint(*subject.scenarios.matrix.shape, solves=True).require()
            chosen, scenarios, start = None, subject.scenarios, None
        else:
            chosen = as_sampler(sampler)
            scenarios, start = draw_for_frontier(model, bound, chosen, sample_count(model, samples), root)
        steps, safest = floors(bound, scenarios, np.linspace(0, 1, count), start)
        books, gap, found, validated = [], 0.0, [], []
        with task("Tracing the frontier", count) as advance, listening(None):
            for number, (step, solution) in enumerate(zip(steps, trace(steps, scenarios, safest), strict=True)):
                if broken := step.check(solution.x, scenarios, tradable=False):
                    raise SolverError(f"Point {number + 1} fails the recheck, so none is given. {broken[0].sentence}")
                gap, seeds = max(gap, solution.gap), stream(root, Stream.VALIDATION, number)
                books.append(solution.x)
                inside = simulated_figures(subject, solution.x, scenarios, alpha, costs=step.costs(solution.x))
                validated.append(_validation(subject, step, scenarios, solution.x, seeds))
                found.append(widened(inside, validated[-1]))
                advance(1)
        current = simulated_figures(subject, book.today, scenarios, alpha)
        notes = _notes(bound, chosen, len(scenarios), found, validated) + _cautions(subject, bound, books)

    columns = {f"point_{number}": x * book.reference_exposure for number, x in enumerate(books, start=1)}
    return FrontierResult(
        alpha=alpha,
        seed=seed,
        notes=subject.notes + scenarios.notes + notes,
        portfolio=book,
        mandate=bound.mandate,
        sampler=chosen,
        samples=len(scenarios),
        gap=gap,
        current=current,
        points=tuple(found),
        validation=tuple(validated),
        exposures=pd.DataFrame({"id": book.ids, "exposure": book.exposure} | columns),
    )


def floors(
    bound: BoundMandate, scenarios: ScenarioSet, places: Floats, start: Floats | None, *, pilot: bool = False
) -> tuple[list[BoundMandate], Floats]:
    """The mandate with its floor at each place from the safest book's return (0) to the highest (1), and that book."""
    safest = bound.with_floor(None).solve(scenarios, tradable=False, pilot=pilot, start=start).x
    richest = bound.most_return().solve(scenarios, tradable=False, pilot=pilot).x
    low, high = ((bound.net_return(x) or 0.0) / bound.budget for x in (safest, richest))
    return [bound.with_floor(float(rate - _ROUNDING * abs(rate))) for rate in low + places * (high - low)], safest


def trace(steps: Iterable[BoundMandate], scenarios: ScenarioSet, start: Floats) -> Iterator[Solution]:
    """The optimum at each of evenly spaced floors, started from where the two before it point."""
    last = start
    for step in steps:
        solution = step.solve(scenarios, tradable=False, start=start, least_turnover=True)
        start, last = 2 * solution.x - last, solution.x
        yield solution


def draw_for_frontier(
    model: CreditModel, bound: BoundMandate, sampler: Sampler, samples: int, seed: np.random.SeedSequence
) -> tuple[ScenarioSet, Floats | None]:
    """Scenarios for the whole frontier, and holdings near its safest point where pilots found them."""
    Footprint(samples, len(model.portfolio), solves=True).require()
    aims = [bound.with_floor(None)]
    if isinstance(sampler, Adaptive):
        scout, starts = draw_for_optimizer(model, aims, sampler, _SCOUT_SAMPLES, stream(seed, Stream.RESAMPLING))
        aims = floors(bound, scout, np.array(_AIMED_AT), starts[0], pilot=True)[0]
    scenarios, starts = draw_for_optimizer(model, aims, sampler, samples, seed)
    return scenarios, starts[0]


def _validation(
    subject: Subject, step: BoundMandate, scenarios: ScenarioSet, x: Floats, seed: np.random.SeedSequence
) -> Figures | None:
    if subject.model is None:
        unseen = checks.held_out(step, scenarios, x, seed)
    else:
        unseen = checks.fresh(subject.model, x, step.alpha, FEWEST_DEFAULT_SAMPLES, seed)
    if unseen is None:
        return None
    return simulated_figures(subject, x, unseen.scenarios, step.alpha, losses=unseen.losses, costs=step.costs(x))


def _notes(
    bound: BoundMandate, sampler: Sampler | None, samples: int, found: list[Figures], validated: list[Figures | None]
) -> Notes:
    said = ["Each point has the least CVaR at its own floor on the return."]
    if bound.mandate.trading.has_rules:
        said.append("The frontier leaves out lots, the least trade and the limit on the number of trades.")
    if sampler is not None:
        said.append(f"{samples:,} scenarios from the {sampler.name} sampler; fresh ones validate each point.")
    doubtful = [
        number
        for number, (optimal, validation) in enumerate(zip(found, validated, strict=True), start=1)
        if validation is None or checks.disagree(optimal, validation)
    ]
    warnings = []
    if doubtful:
        warnings.append(
            f"Validation disagrees with the in-sample CVaR at points {listing(doubtful, 20)}. {checks.remedy(sampler)}"
        )
    return Notes(assumptions=tuple(said), warnings=tuple(warnings)) + bound.with_floor(None).limit_notes(tradable=False)


def _cautions(subject: Subject, bound: BoundMandate, books: list[Floats]) -> Notes:
    """The risks that neither the mandate nor the scenarios cover, at the two ends, where they are largest."""
    warnings: list[str] = []
    for number in (1, len(books)):
        x = books[number - 1]
        found = bound.warnings(x, charges_for_rates=subject.model is not None and subject.model.charges_for_rates)
        if subject.scenarios is not None:
            found += import_warnings(subject.scenarios, subject.portfolio, x, bound.alpha)
        warnings += [f"Point {number}: {sentence}" for sentence in found.warnings]
    return Notes(warnings=tuple(warnings))
