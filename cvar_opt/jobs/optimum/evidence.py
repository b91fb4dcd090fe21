"""What is worked out about an answer while it is validated. None of it needs the validation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from cvar_opt.common.deadline import current_deadline
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Notes
from cvar_opt.compute.threads import Errands
from cvar_opt.jobs.holdings import TradedBook
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.optimum.answer import CORRECTING_WORK, CheckedOptimum
from cvar_opt.jobs.optimum.correction import Corrected
from cvar_opt.jobs.optimum.optimality import sample_optimum
from cvar_opt.jobs.optimum.uncertainty import HoldingErrors, holding_errors
from cvar_opt.jobs.refinements import Lack, refined
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.stress.robustness import Robustness, robustness
from cvar_opt.jobs.stress.table import StressRow, stress_rows
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.findings import BindingLimit
from cvar_opt.scenarios.scenario_set import ScenarioSet

Value = TypeVar("Value")
Refinement = Callable[[], tuple[Value | None, list[Lack]]]


class Evidence(NamedTuple):
    """Functions that each wait for one part, and give it with what it lacks.

    Attributes:
        of_today: scenarios that measure today's book.
        sample_optimum: the optimum of the scenarios as they are, which bounds the true one.
    """

    of_today: Refinement[ScenarioSet]
    binding_limits: Refinement[list[BindingLimit]]
    errors: Callable[[], tuple[HoldingErrors, list[Lack]]]
    sample_optimum: Refinement[Solution]
    robustness: Refinement[Robustness]
    stresses: Callable[[], tuple[tuple[StressRow, ...], Notes, list[Lack]]]


def start_evidence(
    errands: Errands,
    job: Job,
    solved_for: BoundMandate,
    answer: CheckedOptimum,
    audit: Callable[[], Notes],
    resamples: int | None,
) -> Evidence:
    """The solves go before the stresses: they spend much of their time in Python, which drawing leaves free."""
    bound = solved_for.untightened()
    usual = bound.usual_work(answer.samples)

    def start(title: str, work: Callable[..., Value], *arguments: object) -> Callable[[], Value]:
        return errands.start(partial(stage(title)(work), *arguments))

    of_today = partial(job.source.for_today, bound, answer.scenarios, audit, stream(job.root, Stream.AUDIT))
    solve_plain = partial(sample_optimum, solved_for, answer)
    plain = errands.start(partial(refined, "the bound on optimality", solve_plain, usual))
    compare = partial(robustness, job, bound, answer.without_rules, len(answer.scenarios))
    stress_job = replace(job, source=job.source.best, samples=None)
    proposed = TradedBook(answer.x, bound.costs(answer.x))
    return Evidence(
        start("Auditing today's tail", refined, "the audit of today's tail", of_today),
        start("Pricing the limits", _priced, solved_for, answer, plain, usual),
        start("Resampling", holding_errors, job, solved_for, answer, resamples),
        plain,
        errands.start(partial(refined, "the comparison with the plain optimum", compare, CORRECTING_WORK * usual)),
        errands.start(partial(stress_rows, stress_job, proposed, bound.benchmark_for, usual)),
    )


def _priced(
    bound: BoundMandate, answer: CheckedOptimum, plain: Refinement[Solution], work: float
) -> tuple[list[BindingLimit] | None, list[Lack]]:
    """A limit whose step cannot be tried is still listed, and its sentence says that its worth is not known."""
    partly: list[Lack] = []

    def price() -> list[BindingLimit]:
        binding = _binding_limits(bound, answer, plain)
        if binding and not current_deadline().remaining:
            partly.append(Lack("the exact worth of the binding limits", is_late=True))
        return binding

    binding, lacks = refined("the binding limits", price, work)
    return binding, lacks + partly


def _binding_limits(bound: BoundMandate, answer: CheckedOptimum, plain: Refinement[Solution]) -> list[BindingLimit]:
    if bound.reach == 0:
        return []
    solved = bound if answer.expansion is None else answer.expansion.bound
    samples, corrections = answer.program
    # A step goes further than a zoomed sample describes, and there its close vertices only make the solve slow.
    limits = partial(solved.limits, answer.solution, samples, corrections=corrections)
    if answer.expansion is None or answer.zoom <= 1 or bound.has_trade_rules:
        return limits()
    # Under market values the correction moves the larger prices little, and can make a solve ten times as slow.
    if answer.expansion.is_of_market:
        return limits(stand_in=Corrected(answer.samples), its_optimum=plain()[0])
    return limits(stand_in=answer.expansion.program(answer.samples, 1.0))
