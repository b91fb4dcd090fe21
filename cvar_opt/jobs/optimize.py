"""The main job: draw or take scenarios, solve, validate the answer, and say how sure each trade is."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.notes import Notes
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import SolverError
from cvar_opt.jobs import validation as checks
from cvar_opt.jobs.figures import Figures, simulated_figures, tail_curve, widened
from cvar_opt.jobs.import_gaps import import_warnings
from cvar_opt.jobs.record import Result, sampler_record
from cvar_opt.jobs.shortfall_optimum import ShortfallCheck, check_shortfall, draw_aimed_at_shortfall, shortfall_doubts
from cvar_opt.jobs.simulate import draw_for_optimizer, refuse_sampling_options, sample_count
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.subject import Subject
from cvar_opt.jobs.tolerance import check_time_limit, check_tolerance, more_samples
from cvar_opt.jobs.trade_table import trade_table
from cvar_opt.jobs.uncertainty import holding_errors, resample_count, unsolved_resamples
from cvar_opt.lp.problem import Solution
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.findings import BindingLimit
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.names import as_sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet

_DUST = 1e-10


@dataclass(frozen=True, kw_only=True, eq=False)
class OptimizeResult(Result):
    """The optimal holdings, and the evidence for them.

    Attributes:
        current: today's book.
        optimal: the answer on the scenarios that chose it, so biased low.
        validation: the answer on fresh scenarios, or on held-out ones if imported. Quote this one.
        positions: a row for each position, in the portfolio's order.
        x: the answer as multiples of the reference exposures.
        gap: the solver's relative distance from its proven bound.
        turnover: (buys + sells) / today's total exposure.
        shortfall: the shortfall risk before and after, where the mandate has one.
        tails: for "current" and "validation", losses and the probability of exceeding each.
    """

    portfolio: Portfolio
    mandate: Mandate
    sampler: Sampler | None
    samples: int
    x: Floats
    gap: float
    current: Figures
    optimal: Figures
    validation: Figures | None
    turnover: float | None
    costs: float
    positions: pd.DataFrame
    binding_limits: tuple[BindingLimit, ...]
    cvar_limits: tuple[checks.LimitCheck, ...]
    shortfall: ShortfallCheck | None
    tails: dict[str, tuple[Floats, Floats]]

    def _content(self) -> dict[str, Any]:
        names = ("samples", "gap", "current", "optimal", "validation", "turnover", "costs", "binding_limits")
        return (
            sampler_record(self.sampler)
            | {"mandate": self.mandate.to_dict()}
            | {name: getattr(self, name) for name in names}
            | {"cvar_limits": [limit._asdict() for limit in self.cvar_limits]}
            | {"shortfall": self.shortfall and self.shortfall.to_dict(), "positions": self.positions}
        )


class _Answer(NamedTuple):
    scenarios: ScenarioSet
    solution: Solution
    x: Floats
    optimal: Figures
    unseen: checks.Unseen | None
    validation: Figures | None


def optimize(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    mandate: Any = None,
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
        source: a model to draw from, or scenarios, which need `portfolio`.
        mandate: a `Mandate`, a TOML file or a dictionary. By default: least CVaR, total exposure unchanged, expected
            return no lower than today's, no short positions.
        sampler: by default `Adaptive()`.
        samples: scenarios in the final LP. By default 100 per position, from 20,000 to 100,000.
        tolerance: add scenarios until the validated and the in-sample CVaR agree, and both 95% intervals reach, to
            within this share of CVaR.
        resamples: half-samples solved for each holding's uncertainty; 0 for none. By default 4 to 16, by size.
        time_limit: seconds for the final solve. By default 60 under lots and other rules on trades, else none.
    """
    subject, root = Subject(source, portfolio), root_seed(seed)
    bound = subject.bind(mandate, alpha)
    resamples = resample_count(bound, resamples)
    check_time_limit(time_limit)
    with use_threads(threads):
        if subject.model is None:
            refuse_sampling_options(sampler=sampler, samples=samples, tolerance=tolerance)
            chosen, answer = None, _on_imported(subject, bound, time_limit, root)
        else:
            chosen, count = as_sampler(sampler), sample_count(subject.model, samples)
            answer = _to_tolerance(subject, bound, chosen, count, check_tolerance(tolerance), time_limit, root)
        return _result(subject, bound, chosen, answer, resamples, seed)


def _solved(
    subject: Subject, bound: BoundMandate, scenarios: ScenarioSet, start: Floats | None, time_limit: float | None
) -> _Answer:
    solution = bound.solve(scenarios, start=start, least_turnover=True, time_limit=time_limit)
    x = solution.x.copy()
    for exact in (np.zeros(len(x)), subject.portfolio.today):
        x = np.where(np.abs(x - exact) < _DUST, exact, x)
    if broken := bound.check(x, scenarios):
        raise SolverError(f"The solver's answer fails the recheck, so none is given. {broken[0].sentence}")
    optimal = simulated_figures(subject, x, scenarios, bound.alpha, costs=bound.costs(x))
    return _Answer(scenarios, solution, x, optimal, None, None)


def _validated(subject: Subject, bound: BoundMandate, answer: _Answer, unseen: checks.Unseen | None) -> _Answer:
    if unseen is None:
        return answer
    costs = bound.costs(answer.x)
    figures = simulated_figures(subject, answer.x, unseen.scenarios, bound.alpha, losses=unseen.losses, costs=costs)
    return answer._replace(unseen=unseen, optimal=widened(answer.optimal, figures), validation=figures)


def _on_imported(
    subject: Subject, bound: BoundMandate, time_limit: float | None, seed: np.random.SeedSequence
) -> _Answer:
    assert subject.scenarios is not None
    Footprint(*subject.scenarios.matrix.shape, solves=True).require()
    answer = _solved(subject, bound, subject.scenarios, None, time_limit)
    relaxed = _relaxed_optimum(bound, answer)
    unseen = checks.held_out(bound, answer.scenarios, relaxed, stream(seed, Stream.VALIDATION))
    if unseen is not None:
        # The folds are solved without lots, so the step from that optimum to the tradable one is added back.
        unseen = unseen._replace(losses=unseen.losses + answer.scenarios.matrix.times(answer.x - relaxed))
    return _validated(subject, bound, answer, unseen)


def _relaxed_optimum(bound: BoundMandate, answer: _Answer) -> Floats:
    if not bound.mandate.trading.has_rules:
        return answer.x
    return bound.solve(answer.scenarios, tradable=False, start=answer.x, least_turnover=True).x


def _to_tolerance(
    subject: Subject,
    bound: BoundMandate,
    sampler: Sampler,
    samples: int,
    tolerance: float | None,
    time_limit: float | None,
    seed: np.random.SeedSequence,
) -> _Answer:
    assert subject.model is not None
    while True:
        answer = _solved(subject, bound, *_drawn(subject.model, bound, sampler, samples, seed), time_limit)
        count = checks.fresh_count(samples) if tolerance is None else max(checks.fresh_count(samples), samples)
        unseen = checks.fresh(subject.model, answer.x, bound.alpha, count, stream(seed, Stream.VALIDATION))
        answer = _validated(subject, bound, answer, unseen)
        needed = None if tolerance is None else more_samples(samples, _errors(answer), answer.optimal.cvar, tolerance)
        if needed is None:
            return answer
        samples = needed
        del answer, unseen  # Their memory is needed for the next draw.


def _drawn(
    model: CreditModel, bound: BoundMandate, sampler: Sampler, samples: int, seed: np.random.SeedSequence
) -> tuple[ScenarioSet, Floats | None]:
    if bound.mandate.shortfall is not None and isinstance(sampler, Adaptive):
        return draw_aimed_at_shortfall(model, bound, sampler, samples, seed)
    scenarios, starts = draw_for_optimizer(model, [bound], sampler, samples, seed)
    return scenarios, starts[0]


def _errors(answer: _Answer) -> list[float]:
    """The true optimum lies between the in-sample and the validated CVaR, but for the noise in each."""
    assert answer.validation is not None
    both = (answer.optimal, answer.validation)
    reaches = [figures.cvar_interval[1] - figures.cvar for figures in both if figures.cvar_interval]
    return [*reaches, abs(both[0].cvar - both[1].cvar)]


def _result(
    subject: Subject, bound: BoundMandate, sampler: Sampler | None, answer: _Answer, resamples: int, seed: int
) -> OptimizeResult:
    book, scenarios, x, alpha, root = subject.portfolio, answer.scenarios, answer.x, bound.alpha, root_seed(seed)
    today_losses = scenarios.matrix.times(book.today)
    current = simulated_figures(subject, book.today, scenarios, alpha, losses=today_losses)
    limits: tuple[checks.LimitCheck, ...] = ()
    tails, validation_seed = {"current": tail_curve(scenarios, today_losses, alpha)}, stream(root, Stream.VALIDATION)
    if answer.unseen is not None:
        tails["validation"] = tail_curve(*answer.unseen, alpha)
        limits = checks.check_limits(subject.model, bound, x, answer.unseen, current.cvar, validation_seed)
    shortfall, said = check_shortfall(subject.model, bound, x, scenarios, answer.unseen, validation_seed)
    said += Notes(warnings=tuple(shortfall_doubts(shortfall, checks.remedy(sampler))))
    center = _relaxed_optimum(bound, answer) if resamples else x
    errors, solved = holding_errors(bound, scenarios, center, resamples, stream(root, Stream.RESAMPLING))
    return OptimizeResult(
        alpha=alpha,
        seed=seed,
        notes=_notes(subject, bound, sampler, answer, limits, resamples - solved) + said,
        portfolio=book,
        mandate=bound.mandate,
        sampler=sampler,
        samples=len(scenarios),
        x=x,
        gap=answer.solution.gap,
        current=current,
        optimal=answer.optimal,
        validation=answer.validation,
        turnover=bound.turnover(x),
        costs=bound.costs(x),
        positions=trade_table(book, x, errors, solved, alpha, scenarios, (answer.unseen or answer).scenarios),
        binding_limits=tuple(bound.limits(answer.solution, scenarios)),
        cvar_limits=limits,
        shortfall=shortfall,
        tails=tails,
    )


def _notes(
    subject: Subject,
    bound: BoundMandate,
    sampler: Sampler | None,
    answer: _Answer,
    limits: tuple[checks.LimitCheck, ...],
    failed_resamples: int,
) -> Notes:
    book, model, x, remedy = subject.portfolio, subject.model, answer.x, checks.remedy(sampler)
    notes = subject.notes + answer.scenarios.notes + bound.notes
    notes += bound.warnings(x, charges_for_rates=model is not None and model.charges_for_rates)
    if sampler is None:
        notes += import_warnings(answer.scenarios, book, x, bound.alpha)
        how = f"Validation is on held-out scenarios: {checks.FOLDS} folds, each measured on the optimum of the others."
    else:
        fresh = len(answer.unseen.scenarios) if answer.unseen else 0
        how = f"{len(answer.scenarios):,} scenarios from the {sampler.name} sampler; {fresh:,} fresh ones validate."

    warnings = [*checks.doubts(answer.optimal, answer.validation, limits, len(book), remedy)]
    warnings += unsolved_resamples(failed_resamples, remedy)
    if answer.solution.timed_out:
        warnings.append(
            f"The time limit stopped the search for tradable holdings within {answer.solution.gap:.2%} of the best "
            "possible. The answer meets every limit. Raise --time-limit to get closer."
        )
    return notes + Notes(assumptions=(how,), warnings=tuple(warnings))
