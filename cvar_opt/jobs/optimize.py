"""The main job: draw or take scenarios, solve, validate the answer, and say how sure each trade is."""

from typing import Any

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.notes import Notes
from cvar_opt.compute.threads import use_threads
from cvar_opt.jobs.figures import simulated_figures, tail_curve, widened
from cvar_opt.jobs.optimum import tables
from cvar_opt.jobs.optimum.answer import Answer, find_optimum
from cvar_opt.jobs.optimum.optimality import optimality
from cvar_opt.jobs.optimum.realism import realism
from cvar_opt.jobs.optimum.result import BeforeAndAfter, OptimizeResult, TradeRulesCost
from cvar_opt.jobs.optimum.shortfall import check_shortfall
from cvar_opt.jobs.optimum.uncertainty import check_resamples, default_resamples, holding_errors, unsolved_resamples
from cvar_opt.jobs.optimum.validation import Validation, fresh_count
from cvar_opt.jobs.sources.base import Sample, Source
from cvar_opt.jobs.sources.choice import as_source
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.stress.robustness import robustness
from cvar_opt.jobs.stress.table import Book, figures_by_stress, stress_rows
from cvar_opt.jobs.tolerance import Precision, check_time_limit, check_tolerance, to_tolerance
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.findings import BindingLimit
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

__all__ = ["OptimizeResult", "optimize"]
_CORRECTED = "The optimum is corrected by a precise gradient, in which the obligors' own defaults are integrated out."
_MATCHED = "The answer matches the benchmark so closely that its active CVaR is zero. No figure below zero is sought."
# Only the clock makes a list depend on the machine, so only that is a warning. The headline tells of the rest.
_TIMED_OUT = "The time limit stopped the search for tradable holdings. Raise --time-limit to get a better list."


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
    """
    drawn = as_source(source, portfolio, sampler=sampler, stresses=stresses, samples=samples, tolerance=tolerance)
    bound, root = drawn.bind(mandate, alpha), root_seed(seed)
    check_resamples(resamples)
    check_time_limit(time_limit)
    check_tolerance(tolerance)

    def attempt(samples: int | None) -> tuple[Answer, Validation]:
        answer = find_optimum(drawn, bound, samples, root, time_limit=time_limit)
        size = len(answer.samples[None])
        count = fresh_count(size) if tolerance is None else max(fresh_count(size), size)
        return answer, Validation(drawn, bound, answer, count, stream(root, Stream.VALIDATION))

    def precision(found: tuple[Answer, Validation]) -> Precision:
        return found[1].precision(len(found[0].samples[None]), drawn.remedy)

    with use_threads(threads):
        return _result(drawn, bound, *to_tolerance(attempt, precision, samples, tolerance), resamples, seed)


def _result(
    source: Source, bound: BoundMandate, answer: Answer, validation: Validation, resamples: int | None, seed: int
) -> OptimizeResult:
    book, x, alpha, root = source.portfolio, answer.x, bound.alpha, root_seed(seed)
    scenarios, unseen, active = answer.samples[None], validation.whole, None
    of_book = scenarios
    if bound.benchmark is not None:
        active = _compared(source, bound, x, scenarios, validation.sample(validation.checks[0].term), bound.benchmark)
        of_book = unseen.scenarios if unseen else scenarios
    whole = _compared(source, bound, x, of_book, unseen, None)
    tails = {"current": tail_curve(of_book, of_book.matrix.times(book.today), alpha)}
    tails |= {"validation": tail_curve(unseen.scenarios, unseen.losses, alpha)} if unseen else {}

    shortfall, notes = check_shortfall(source, validation.source, bound, x, scenarios, stream(root, Stream.VALIDATION))
    resamples = default_resamples(bound, answer) if resamples is None else resamples
    errors, solved, freedom = holding_errors(bound, answer, resamples, stream(root, Stream.RESAMPLING))
    positions = tables.trade_table(book, x, errors, freedom, alpha, of_book, unseen.scenarios if unseen else of_book)
    books = [Book(book.today), Book(x, bound.costs(x))]
    stressed, of_stresses = figures_by_stress(source.best.stresses, books, alpha, None, root)
    main = active or whole
    is_judged = source.sampler is None and validation.is_telling
    gain = realism(main.current, main.optimal, main.validation, len(scenarios)) if is_judged else None
    rules = _cost_of_rules(answer.solution)

    warnings = [*validation.doubts(len(book.obligors), source.remedy)]
    warnings += [*unsolved_resamples(resamples - solved, source.remedy), *[_TIMED_OUT] * answer.solution.timed_out]
    said = [source.validation_words(len(scenarios), validation.count)]
    proof = optimality(bound, answer, validation.checks[1:], shortfall) if validation.is_telling else None
    said += [_CORRECTED] * (answer.expansion is not None) + [_MATCHED] * validation.is_matched
    if gain is not None:
        (said if gain.is_enough else warnings).append(gain.sentence)
    notes = Notes(assumptions=tuple(said), warnings=tuple(warnings)) + notes + of_stresses
    return OptimizeResult(
        alpha=alpha,
        seed=seed,
        notes=source.notes + scenarios.notes + bound.notes + source.cautions(bound, x) + notes,
        portfolio=book,
        mandate=bound.mandate,
        sampler=source.sampler,
        samples=len(scenarios),
        risks=source.risks,
        x=x,
        gap=answer.solution.gap,
        **vars(whole),
        active=active,
        averages={"current": tables.averages(book, book.today), "optimal": tables.averages(book, x)},
        turnover=bound.turnover(x),
        costs=bound.costs(x),
        positions=positions,
        orders=tables.order_table(bound, x, positions, scenarios),
        contributions=tables.contribution_table(source, x, positions),
        limits=tuple(bound.statement(x, answer.samples)),
        binding_limits=tuple(_binding_limits(bound, answer)),
        cvar_limits=validation.limits,
        shortfall=shortfall,
        trade_rules=rules,
        stresses=stress_rows(stressed),
        robustness=robustness(source, bound, answer.without_rules, len(scenarios), root),
        realism=gain,
        optimality=proof,
        is_corrected=answer.expansion is not None,
        tails=tails,
    )


def _compared(
    source: Source, bound: BoundMandate, x: Floats, seen: ScenarioSet, unseen: Sample | None, benchmark: Floats | None
) -> BeforeAndAfter:
    after: dict[str, Any] = {"alpha": bound.alpha, "costs": bound.costs(x), "benchmark": benchmark}
    current = simulated_figures(source, source.portfolio.today, seen, bound.alpha, benchmark=benchmark)
    validated = simulated_figures(source, x, unseen.scenarios, losses=unseen.losses, **after) if unseen else None
    return BeforeAndAfter(current, widened(simulated_figures(source, x, seen, **after), validated), validated)


def _binding_limits(bound: BoundMandate, answer: Answer) -> list[BindingLimit]:
    solved = bound if answer.expansion is None else answer.expansion.bound
    return solved.limits(answer.solution, answer.program.samples, corrections=answer.program.corrections)


def _cost_of_rules(solution: Solution) -> TradeRulesCost | None:
    if (free := solution.without_rules) is None:
        return TradeRulesCost(True, solution.objective, None, None, True) if solution.timed_out else None
    cost = abs(solution.objective - free.objective) / (abs(free.objective) or 1.0)
    return TradeRulesCost(solution.stopped_early, solution.objective, free.objective, cost, solution.timed_out)
