"""The main job: draw or take scenarios, solve, validate the answer, and say how sure each trade is."""

from functools import partial
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.compute.threads import use_threads
from cvar_opt.jobs.figures import simulated_figures, tail_curve, widened
from cvar_opt.jobs.optimum import tables
from cvar_opt.jobs.optimum.answer import Answer, find_optimum
from cvar_opt.jobs.optimum.decision import Decision, decide, reach_of
from cvar_opt.jobs.optimum.optimality import optimality
from cvar_opt.jobs.optimum.realism import Realism, realism
from cvar_opt.jobs.optimum.result import BeforeAndAfter, OptimizeResult, TradeRulesCost, proved_gap
from cvar_opt.jobs.optimum.uncertainty import check_resamples, default_resamples, holding_errors, unsolved_resamples
from cvar_opt.jobs.optimum.validation import Validation, fresh_count
from cvar_opt.jobs.record import check_tail_level
from cvar_opt.jobs.sources.base import Candidate, Sample, Source
from cvar_opt.jobs.sources.choice import as_source
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.stress.robustness import robustness
from cvar_opt.jobs.stress.table import Book, figures_by_stress, stress_rows
from cvar_opt.jobs.tolerance import Precision, check_time_limit, check_tolerance, to_tolerance
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.findings import BindingLimit
from cvar_opt.mandate.units import figure
from cvar_opt.measures.estimates import NO_RISK
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

__all__ = ["OptimizeResult", "optimize"]
_CORRECTED = "The optimum is corrected by a precise gradient, in which the obligors' own defaults are integrated out."
_MATCHED = "The answer matches the benchmark so closely that its active CVaR is zero."
_UNPROVED = (
    "The search ended at holdings that match the benchmark. An active CVaR below zero was not sought, so the answer "
    "is not proved optimal."
)


def optimize(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    mandate: Any = None,
    stresses: Any = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    resamples: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    confirm: Readings = (),
) -> OptimizeResult:
    """The holdings of least CVaR, or whatever else the mandate asks for.

    Args:
        source: a model to draw from, or scenarios.
        portfolio: the positions that imported scenarios belong to. A model brings its own.
        mandate: a `Mandate`, a TOML file or a dictionary. By default: least CVaR, total exposure unchanged, expected
            return no lower than today's, no short positions.
        stresses: as for `stress`. The result gives the figures under each, and the mandate may name them.
        alpha: the confidence level of VaR and CVaR.
        seed: the same seed gives the same result.
        sampler: a sampler or its name; by default `Adaptive()`.
        samples: scenarios in the final LP. By default 100 per obligor, from 20,000 to 100,000.
        tolerance: add scenarios until the validated and the in-sample CVaR agree, and both 95% intervals reach, to
            within this share of CVaR.
        resamples: solves behind each holding's standard error, at most 1,000; 0 for none. By default 3 to 16, by size.
        time_limit: a cap in seconds on the final solve.
        threads: how many to use; by default all cores.
        confirm: the readings that a refusal has offered to confirm.
    """
    with confirming(confirm):
        drawn = as_source(source, portfolio, sampler=sampler, stresses=stresses, samples=samples, tolerance=tolerance)
        drawn.notes += check_tail_level(alpha)
        bound = drawn.bind(mandate, alpha)
    root = root_seed(seed)
    check_resamples(resamples)
    check_time_limit(time_limit)
    check_tolerance(tolerance)

    seeds = stream(root, Stream.VALIDATION)

    def attempt(samples: int | None, candidate: Candidate) -> Decision:
        # A reach that cannot meet the mandate only gives way to the next, so that needs no explanation.
        options = {} if candidate.bound.reach is None else {"explain": False}
        answer = find_optimum(drawn, candidate.bound, samples, root, time_limit=time_limit, **options)
        size = len(answer.samples[None])
        count = fresh_count(size) if tolerance is None else max(fresh_count(size), size)
        return Decision(candidate.bound, answer, Validation(drawn, candidate, answer, count, seeds))

    def decision(samples: int | None) -> Decision:
        return decide(drawn, bound, seeds, partial(attempt, samples))

    def precision(found: Decision) -> Precision:
        return found.validation.precision(len(found.answer.samples[None]), drawn.remedy)

    with use_threads(threads):
        return _result(drawn, to_tolerance(decision, precision, samples, tolerance), resamples, seed)


def _result(source: Source, decision: Decision, resamples: int | None, seed: int) -> OptimizeResult:
    solved_for, answer, validation = decision
    bound = solved_for.untightened()
    book = source.portfolio
    x = answer.x
    alpha = bound.alpha
    root = root_seed(seed)
    scenarios = answer.samples[None]
    unseen = validation.whole
    of_today = source.for_today(bound, scenarios, stream(root, Stream.AUDIT))
    if bound.benchmark is None:
        active = None
        of_book = of_today
        whole = _compared(source, bound, x, (of_today, scenarios), unseen, None)
    else:
        of_active = validation.sample(bound.reported)
        active = _compared(source, bound, x, (of_today, scenarios), of_active, bound.benchmark)
        of_book = unseen.scenarios if unseen else scenarios
        whole = _compared(source, bound, x, (of_book, of_book), unseen, None)
    tails = {"current": tail_curve(of_book, of_book.matrix.times(book.today), alpha)}
    tails |= {"validation": tail_curve(unseen.scenarios, unseen.losses, alpha)} if unseen else {}

    resamples = default_resamples(bound, answer) if resamples is None else resamples
    errors, solved, freedom = holding_errors(solved_for, answer, resamples, stream(root, Stream.RESAMPLING))
    positions = tables.trade_table(book, x, errors, freedom, alpha, of_book, unseen.scenarios if unseen else of_book)
    books = [Book(book.today), Book(x, bound.costs(x))]
    stressed, of_stresses = figures_by_stress(source.best.stresses, books, alpha, None, root)
    main = active or whole
    is_judged = source.is_trusted(bound) and validation.is_telling
    gain = realism(main.current, main.optimal, main.validation, len(scenarios)) if is_judged else None
    rules = _cost_of_rules(answer.solution, bound)

    reach = reach_of(bound, answer.samples)
    # A reach holds the optimum on the scenarios above the true one, so the first no longer bounds the second.
    is_bounded = validation.is_telling and bound.reach in (None, np.inf) and solved_for.terms == bound.terms
    proof = optimality(bound, answer, validation.checks[1:], validation.shortfall) if is_bounded else None
    notes = validation.warnings(source.remedy) + _remarks(source, decision, gain) + of_stresses
    notes += Notes(warnings=tuple(unsolved_resamples(resamples - solved, source.remedy)))
    return OptimizeResult(
        alpha=alpha,
        seed=seed,
        notes=source.notes + of_today.notes + bound.notes + source.cautions(bound, x) + notes,
        portfolio=book,
        mandate=bound.mandate,
        sampler=source.sampler,
        samples=len(scenarios),
        risks=source.risks,
        x=x,
        gap=proved_gap(answer.solution.gap),
        **vars(whole),
        active=active,
        averages={"current": tables.averages(book, book.today), "optimal": tables.averages(book, x)},
        turnover=bound.turnover(x),
        costs=bound.costs(x),
        positions=positions,
        orders=tables.order_table(bound, x, positions, scenarios),
        contributions=tables.contribution_table(source, x, positions),
        limits=tuple(bound.statement(x, answer.samples)),
        binding_limits=tuple(_binding_limits(solved_for, answer)),
        cvar_limits=validation.limits,
        shortfall=validation.shortfall,
        trade_rules=rules,
        stresses=stress_rows(stressed),
        robustness=robustness(source, bound, answer.without_rules, len(scenarios), root),
        doubted=bound.doubted,
        reach=reach,
        realism=gain,
        optimality=proof,
        is_corrected=answer.expansion is not None,
        tails=tails,
    )


def _remarks(source: Source, decision: Decision, gain: Realism | None) -> Notes:
    """How the answer was found."""
    bound, answer, validation = decision
    said = [source.validation_words(len(answer.samples[None]), validation.count)]
    warnings = []
    if answer.expansion is not None:
        said.append(_CORRECTED)
    if validation.is_matched:
        said.append(_MATCHED)
    if np.isinf((answer.solution.without_rules or answer.solution).gap) and not answer.solution.timed_out:
        said.append(_UNPROVED)
    for term, stated in zip(bound.terms, bound.untightened().terms, strict=True):
        if term is not stated:
            most = figure(term.limit(bound.pro_rata, answer.samples))
            said.append(
                f"The {term.name} is held to {most} in the sample, so that its limit holds on unseen scenarios."
            )
    # Only the clock makes a list depend on the machine, so only that is a warning. The headline tells of the rest.
    if answer.solution.timed_out:
        remedy = f"Raise {flag('time-limit')} to get a better list."
        warnings.append(Note("The time limit stopped the search for tradable holdings.", Kind.ANSWER, detail=remedy))
    if gain is not None and gain.is_enough:
        said.append(gain.sentence)
    elif gain is not None:
        warnings.append(Note(gain.sentence, Kind.PRECISION))
    return Notes(assumptions=tuple(said), warnings=tuple(warnings))


def _compared(
    source: Source,
    bound: BoundMandate,
    x: Floats,
    seen: tuple[ScenarioSet, ScenarioSet],
    unseen: Sample | None,
    benchmark: Floats | None,
) -> BeforeAndAfter:
    """`seen` are the scenarios for today's figures, and for the answer's in-sample ones."""
    after: dict[str, Any] = {"alpha": bound.alpha, "costs": bound.costs(x), "benchmark": benchmark}
    today = source.portfolio.today
    todays_benchmark = None if benchmark is None else bound.benchmark_for(today)
    current = simulated_figures(source, today, seen[0], bound.alpha, benchmark=todays_benchmark)
    validated = simulated_figures(source, x, unseen.scenarios, losses=unseen.losses, **after) if unseen else None
    return BeforeAndAfter(current, widened(simulated_figures(source, x, seen[1], **after), validated), validated)


def _binding_limits(bound: BoundMandate, answer: Answer) -> list[BindingLimit]:
    if bound.reach == 0:
        return []
    solved = bound if answer.expansion is None else answer.expansion.bound
    return solved.limits(answer.solution, answer.program.samples, corrections=answer.program.corrections)


def _cost_of_rules(solution: Solution, bound: BoundMandate) -> TradeRulesCost | None:
    if (free := solution.without_rules) is None:
        return TradeRulesCost(True, solution.objective, None, None, True) if solution.timed_out else None
    difference = abs(solution.objective - free.objective)
    nothing = NO_RISK * (1.0 if bound.mandate.objective == "max-return-on-cvar" else bound.budget)
    cost = None
    if abs(free.objective) > nothing:
        cost = difference / abs(free.objective)
    elif difference <= nothing:
        cost = 0.0
    return TradeRulesCost(solution.stopped_early, solution.objective, free.objective, cost, solution.timed_out)
