"""The main job: draw or take scenarios, solve, validate the answer, and say how sure each trade is."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.common.deadline import current_deadline, within_seconds
from cvar_opt.common.log import stage
from cvar_opt.common.shares import ROUNDING
from cvar_opt.compute.threads import Errands, use_threads
from cvar_opt.jobs.active import tracked_optimum, tracking_notes
from cvar_opt.jobs.figures import optimum_figures, simulated_figures, tail_curve
from cvar_opt.jobs.job import Job, at_once, new_job
from cvar_opt.jobs.optimum import tables
from cvar_opt.jobs.optimum.changes import best_for_change
from cvar_opt.jobs.optimum.decision import decide, reach_of
from cvar_opt.jobs.optimum.evidence import Evidence
from cvar_opt.jobs.optimum.optimality import optimality
from cvar_opt.jobs.optimum.realism import realism
from cvar_opt.jobs.optimum.remarks import remarks
from cvar_opt.jobs.optimum.result import BeforeAndAfter, OptimizeResult, TradeRulesCost, proved_gap
from cvar_opt.jobs.optimum.targets import target_columns
from cvar_opt.jobs.optimum.uncertainty import check_resamples
from cvar_opt.jobs.optimum.validation import Validation
from cvar_opt.jobs.refinements import Lack, refined
from cvar_opt.jobs.segments import By
from cvar_opt.jobs.stress.file import StressesLike
from cvar_opt.lp.problem import Linear, Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.file import MandateLike
from cvar_opt.mandate.terms import active_position
from cvar_opt.measures.contributions import estimate_contributions
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

__all__ = ["OptimizeResult", "optimize"]
Value = TypeVar("Value")


def optimize(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    mandate: MandateLike | None = None,
    constraints: Sequence[Linear] | None = None,
    stresses: StressesLike | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    resamples: int | None = None,
    by: By | None = None,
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
        constraints: limits of your own beside the mandate's. As in `solve`, a `Linear` limits a sum of coefficients
            times multiples x, and not money. It takes a dictionary or a Series by id, or a DataFrame with ids as its
            columns, and a position that it leaves out counts 0. The Series' name or the table's index names the rows.
        stresses: as for `stress`. The result gives the figures under each, and the mandate may name them.
        alpha: the confidence level of VaR and CVaR.
        seed: the same seed gives the same result.
        sampler: a sampler or its name; by default `Adaptive()`.
        samples: scenarios in the final LP. By default from 20,000 to 100,000, by the number of obligors.
        tolerance: add scenarios until the validated and the in-sample CVaR agree, and both 95% intervals reach, to
            within this share of CVaR.
        resamples: solves behind each holding's standard error, at most 1,000; 0 for none. By default 3 to 8, by size.
        by: a column, or several, whose segments' orders are summed into `targets`. By default those that the
            mandate moves together.
        time_limit: seconds for the whole job. An answer that was found by then is delivered, and a warning names
            what it lacks.
        threads: how many to use; by default all cores.
        confirm: the readings that a refusal has offered to confirm.
    """
    check_resamples(resamples)
    with within_seconds(time_limit), use_threads(threads), confirming(confirm):
        with stage("Binding the mandate"):
            job = new_job(source, portfolio, stresses, alpha, seed, sampler, samples, tolerance, constraints)
            bound = job.bind(mandate)
            columns = target_columns(bound, by)
        # Against the clock, validation gets every thread, and the rest of the evidence waits for it.
        has_time = np.isinf(current_deadline().remaining)
        with Errands(side_by_side=has_time and at_once(job, job.samples, solves=True) > 1) as errands:
            return replace(_result(job, *decide(job, bound, errands, resamples), seed), by=columns)


def _result(job: Job, validation: Validation, evidence: Evidence, seed: int) -> OptimizeResult:
    """The parts of the `evidence` are asked for in the order of their worth, in case the time runs out."""
    solved_for = validation.solved_for
    answer = validation.answer
    bound = validation.bound
    source = job.source
    book = source.portfolio
    x = answer.x
    costs = bound.costs(x)
    alpha = job.alpha
    scenarios = answer.scenarios
    unseen = validation.whole
    lacks: list[Lack] = []

    def taken(part: tuple[Value, list[Lack]]) -> Value:
        lacks.extend(part[1])
        return part[0]

    of_today = validation.paired.scenarios if validation.paired else taken(evidence.of_today()) or scenarios
    with stage("Measuring before and after"), Errands() as errands:
        validating = validation.sample(bound.reported)
        todays_benchmark = bound.benchmark_for(book.today)
        of_book = best_for_change(of_today, validating, active_position(book.today, todays_benchmark), alpha)
        seen = scenarios
        active = tracked = None
        if bound.benchmark is not None:
            current = simulated_figures(source, book.today, of_book, alpha, benchmark=todays_benchmark)
            optimal, validated = optimum_figures(job, x, scenarios, validating, costs, bound.benchmark)
            track = partial(tracked_optimum, job, bound, x, current, optimal, validated)
            tracked = taken(refined("the tracking errors", track))
            active = BeforeAndAfter(*(tracked or (current, optimal, validated)))
            # The optimizer's scenarios are aimed at the active position, and not at the whole book.
            of_book = seen = unseen.scenarios if unseen else scenarios
        of_answer = errands.start(partial(estimate_contributions, unseen.scenarios if unseen else of_book, x, alpha))
        changes = errands.start(partial(tables.cvar_changes, bound, x, scenarios))
        losses = of_book.matrix.times(book.today)
        current = simulated_figures(source, book.today, of_book, alpha, losses=losses)
        whole = BeforeAndAfter(current, *optimum_figures(job, x, seen, unseen, costs, None))
        tails = {"current": tail_curve(of_book, losses, alpha)}
        if unseen:
            tails["validation"] = tail_curve(unseen.scenarios, unseen.losses, alpha)
        old = estimate_contributions(of_book, book.today, alpha)
        new = of_answer()
        cvar_changes = changes()

    stressed, of_stresses, unstressed = evidence.stresses()
    lacks += unstressed
    proof = None
    # A reach holds the optimum on the scenarios above the true one, so the first no longer bounds the second.
    if validation.is_telling and bound.reach in (None, np.inf) and solved_for.terms == bound.terms:
        proof = optimality(bound, answer, taken(evidence.sample_optimum()), validation)
    errors = taken(evidence.errors())
    binding = taken(evidence.binding_limits()) or []
    robust = taken(evidence.robustness())
    positions = tables.trade_table(book, x, errors, old, new)

    main = active or whole
    is_judged = source.is_trusted(bound) and validation.is_telling
    gain = realism(main.current, main.optimal, main.validation, len(scenarios)) if is_judged else None
    notes = validation.warnings() + remarks(source, validation, gain, lacks) + of_stresses + errors.notes
    if tracked is not None:
        notes += tracking_notes(tracked[0])
    return OptimizeResult(
        alpha=alpha,
        seed=seed,
        horizon=source.horizon,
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
        costs=costs,
        pro_rata_costs=bound.costs(bound.pro_rata) if bound.seeks_least_cost else None,
        positions=positions,
        orders=tables.order_table(bound, x, positions, cvar_changes),
        contributions=tables.contribution_table(source, x, positions, whole.proposed.economic_capital),
        limits=tuple(bound.statement(x, answer.samples)),
        binding_limits=tuple(binding),
        cvar_limits=validation.limits,
        shortfall=validation.shortfall,
        trade_rules=_cost_of_rules(answer.solution, bound),
        stresses=stressed,
        robustness=robust,
        doubted=bound.doubted,
        reach=reach_of(bound, answer.samples),
        realism=gain,
        optimality=proof,
        is_corrected=answer.expansion is not None,
        not_corrected_because=answer.not_corrected_because,
        tails=tails,
    )


def _cost_of_rules(solution: Solution, bound: BoundMandate) -> TradeRulesCost | None:
    if (free := solution.without_rules) is None:
        return TradeRulesCost(True, solution.objective, None, None, True) if solution.timed_out else None
    difference = abs(solution.objective - free.objective)
    nothing = ROUNDING * (1.0 if bound.mandate.objective == "max-return-on-cvar" else bound.budget)
    cost = None
    if abs(free.objective) > nothing:
        cost = difference / abs(free.objective)
    elif difference <= nothing:
        cost = 0.0
    return TradeRulesCost(solution.stopped_early, solution.objective, free.objective, cost, solution.timed_out)
