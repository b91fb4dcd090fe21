"""The risk of one book, today's or a proposed one, and each position's share of it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError, LimitError, SolverError
from cvar_opt.jobs.active import ActiveRisk, active_risk
from cvar_opt.jobs.figures import Figures, WhatIf, simulated_figures, tail_curve, what_if
from cvar_opt.jobs.holdings import HoldingsLike, TradedBook, TradesLike, proposed_book
from cvar_opt.jobs.job import Job, new_job, refuse_sampling_options
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.risk_methods import SIMULATION, Question, by_simulation, contribution_sums, without_simulation
from cvar_opt.jobs.segments import By, named_columns, segments
from cvar_opt.jobs.shares import SegmentContributions, Shares
from cvar_opt.jobs.sources.base import Drawn
from cvar_opt.jobs.streams import stress_stream
from cvar_opt.jobs.stress.file import StressesLike
from cvar_opt.jobs.stress.table import StressRow, stress_rows
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.file import MandateLike
from cvar_opt.measures.estimates import LIKELY_ERRORS, stderr_of_sum
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskResult(Result, Figures):
    """The `Figures` of one book, by one method.

    Attributes:
        portfolio: the positions, as they are today.
        method: the method that gave them.
        sampler, samples: the sampler and the number of scenarios, where there are any.
        risks: the risks that the figures count, in words.
        threshold, tail_probability, tail_probability_stderr: a loss in money, if one was given, and P(L > threshold).
        shortfall: its `value` and `stderr` in money, where a measure was given.
        positions: each position's VaR and CVaR contribution, with standard errors if simulated, its expected return
            and loss and its `economic_capital`, all in money. `return_on_cvar` is the return over the CVaR
            contribution, and `raroc` over the capital. With a benchmark there are the `active_exposure` and the
            `active_cvar_contribution` too.
        by, groups: the column that was asked for, and the same table for each of its values. With several columns,
            a group is a combination of their values.
        subtotals: with several columns, the groups of each one alone, which its column `by` names.
        what_if: where trades were given, the figures `before` and `after` them and their `difference`.
        active: the figures of the book less its benchmark, with its tracking error, where the mandate has one.
        active_what_if: `what_if` for those figures.
        stresses: as in `StressResult`, where stresses were given.
        tails: by simulation, losses and the probability of exceeding each: for "current", or for the "proposed" book
            that was given, or for both where it was given as trades.
    """

    portfolio: Portfolio
    method: str
    sampler: Sampler | None
    samples: int | None
    risks: str
    threshold: float | None
    tail_probability: float | None
    tail_probability_stderr: float | None
    shortfall: ShortfallFigure | None
    positions: pd.DataFrame
    by: str | tuple[str, ...] | None
    groups: pd.DataFrame | None
    subtotals: pd.DataFrame | None
    what_if: WhatIf | None
    active: Figures | None
    active_what_if: WhatIf | None
    stresses: tuple[StressRow, ...]
    tails: dict[str, tuple[Floats, Floats]]
    _unrecorded = (*Result._unrecorded, "tails")

    @property
    def holdings(self) -> pd.Series:
        """The book that was measured, as money by id. A hedge's is its notional."""
        return self.positions.set_index("id")["exposure"].rename("holdings")


def risk(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    holdings: HoldingsLike | None = None,
    trades: TradesLike | None = None,
    stresses: StressesLike | None = None,
    alpha: float = DEFAULT_ALPHA,
    method: str = SIMULATION,
    threshold: float | None = None,
    shortfall: Shortfall | None = None,
    by: By | None = None,
    mandate: MandateLike | None = None,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    threads: int | None = None,
    confirm: Readings = (),
) -> RiskResult:
    """Expected loss, VaR, CVaR and contributions.

    Args:
        source: a model, or scenarios.
        portfolio: the positions that scenarios belong to; without it their cells are taken as they are.
        holdings: the book to measure, today's by default: a file or table with `id` and `new_exposure` (as
            `trades.csv` or `result.positions`), exposures by id, or an array of multiples x.
        trades: changes to today's book, in place of `holdings`: a file or table with `id` and `trade`, or money by id,
            for just the rows that change. Cash takes their other side, and the result has `what_if`.
        stresses: as for `stress`. The result gives the figures under each, and the mandate may name them.
        alpha: the confidence level of VaR and CVaR.
        method: "simulation", or a method without it: "exact", "vasicek", "normal", "saddlepoint",
            "simplified-saddlepoint" or "adaptive-saddlepoint".
        threshold: a loss in money whose probability of being exceeded is wanted.
        shortfall: a `PolynomialShortfall` or `ExponentialShortfall` to give as well, by simulation or "exact".
        by: a column of the portfolio, or a list of them, to sum contributions by.
        mandate: if given, each limit that the book breaks becomes a warning.
        seed: the same seed gives the same result.
        sampler: a sampler or its name; by default `Adaptive()`.
        samples: scenarios to draw, 20,000 by default.
        tolerance: add scenarios until CVaR's 95% interval reaches no further than this share of it.
        threads: how many to use; by default all cores.
        confirm: the readings that a refusal has offered to confirm.
    """
    if threshold is not None and not np.isfinite(float(threshold)):
        raise InputError(f"threshold is {threshold!r}. Give a loss in money.")
    with use_threads(threads), confirming(confirm):
        job = new_job(source, portfolio, stresses, alpha, seed, sampler, samples, tolerance)
        subject = job.source
        book = subject.portfolio
        is_other = holdings is not None or trades is not None
        if is_other and not subject.has_exposures and not isinstance(holdings, np.ndarray | list | tuple):
            raise InputError("Measuring other holdings needs today's exposures. Give the portfolio as well.")
        columns = named_columns(by)
        groups = segments(book, columns) if columns else None
        bound = None if mandate is None else subject.bind(mandate, alpha, optimizing=False)
        proposed, notes = proposed_book(book, holdings, trades, bound)
        x, costs = proposed or TradedBook(book.today)
        question = Question(job, x, costs, threshold, shortfall, [] if trades is None else [book.today])
        with stage("Measuring"):
            if method == SIMULATION:
                found = by_simulation(question)
            else:
                simulated = {"trades": trades, "stresses": stresses, "tolerance": tolerance}
                refuse_sampling_options(sampler=sampler, samples=samples, **simulated)
                found = without_simulation(question, source, method)
            books = [TradedBook(x, costs)] if trades is None else [TradedBook(book.today), TradedBook(x, costs)]
            active = _against_benchmark(job, books, bound, found.scenarios)
            checked = Notes() if bound is None else _under_mandate(question, bound, found.scenarios, active)
            stressed, doubts, _ = stress_rows(job, proposed, None if bound is None else bound.benchmark_for)
            change = None
            active_change = None
            losses = {} if found.losses is None else {"proposed" if is_other else "current": found.losses}
            if trades is not None and found.scenarios is not None:
                losses = {"current": found.scenarios.matrix.times(book.today)} | losses
                before = simulated_figures(subject, book.today, found.scenarios, job.alpha, losses=losses["current"])
                change = what_if([before, found.figures], losses.values(), found.scenarios, job.alpha)
                if active:
                    active_losses = map(active.scenarios.matrix.times, active.positions)
                    active_change = what_if(active.figures, active_losses, active.scenarios, job.alpha)
            shares = Shares(subject, x, found.figures.economic_capital, found.summed, active and _sums(job, active))
    return RiskResult(
        **vars(found.figures),
        alpha=job.alpha,
        seed=seed,
        horizon=subject.horizon,
        notes=subject.notes + notes + checked + found.notes + doubts,
        risks=subject.risks,
        portfolio=book,
        method=method,
        sampler=subject.sampler if method == SIMULATION else None,
        samples=None if found.scenarios is None else len(found.scenarios),
        threshold=threshold,
        tail_probability=found.tail_probability.value if found.tail_probability else None,
        tail_probability_stderr=found.tail_probability.stderr if found.tail_probability else None,
        shortfall=found.shortfall,
        positions=shares.by_position(),
        by=columns if len(columns) > 1 else next(iter(columns), None),
        groups=None if groups is None else shares.by_segment(groups),
        subtotals=_subtotals(shares, columns) if len(columns) > 1 else None,
        what_if=change,
        active=active.figures[-1] if active else None,
        active_what_if=active_change,
        stresses=stressed,
        tails={key: tail_curve(found.scenarios, each, job.alpha) for key, each in losses.items() if found.scenarios},
    )


def _against_benchmark(
    job: Job, books: list[TradedBook], bound: BoundMandate | None, scenarios: ScenarioSet | None
) -> ActiveRisk | None:
    """On as many scenarios as measured the whole book; None with no benchmark, or no `scenarios`."""
    if bound is None or bound.benchmark is None or scenarios is None:
        return None
    seed = stress_stream(job.root, None, 2)
    return active_risk(job.source, books, bound.benchmark_for, job.alpha, len(scenarios), seed)


def _sums(job: Job, active: ActiveRisk) -> tuple[Floats, SegmentContributions]:
    """The last book's active position, and its contributions."""
    position = active.positions[-1]
    return position, contribution_sums(job, active.scenarios, position, active.scenarios.matrix.times(position)).summed


def _subtotals(shares: Shares, columns: tuple[str, ...]) -> pd.DataFrame:
    tables = {column: shares.by_segment(segments(shares.source.portfolio, column)) for column in columns}
    return pd.concat(tables, names=["by"]).reset_index("by").reset_index(drop=True)


def _under_mandate(
    question: Question, bound: BoundMandate, scenarios: ScenarioSet | None, active: ActiveRisk | None
) -> Notes:
    """A warning for each limit that the book breaks."""
    source = question.job.source
    alpha = question.job.alpha
    x = question.holdings
    bound = bound.sized_to(x)
    notes = bound.column_notes + (active.notes if active else Notes())
    drawn = None
    if scenarios is not None:
        drawn = Drawn({None: active.scenarios if active else scenarios})
        for name, stressed in source.under_each(bound).items():
            if name not in drawn:
                own_seed = stress_stream(question.job.root, name, 2)
                sample = stressed.settled(Aim(bound.reported.position(x), alpha), len(scenarios), own_seed)
                drawn[name] = sample.scenarios
                notes += Notes(warnings=sample.doubts)
    elif bound.mandate.cvar_limits or bound.benchmark is not None:
        unchecked = "The mandate's limits on CVaR, and active risk, are checked only by the simulation method."
        notes += Notes(warnings=(Note(unchecked, Kind.ANSWER),))
    noise = {} if drawn is None or source.sampler is None else _noise(bound, x, drawn)
    breaches = [*bound.check(x, drawn), *bound.soft_breaches(x)]
    # Fresh scenarios put a risk that is on its limit above it half the time.
    broken = [each for each in breaches if each.key not in noise or each.value - each.limit > noise[each.key]]
    return notes + Notes(warnings=tuple(Note(breach.sentence, Kind.ANSWER) for breach in broken))


def _noise(bound: BoundMandate, x: Floats, drawn: Drawn) -> dict[str, float]:
    """By its key, how far chance may put each risk that the mandate limits from its true value."""
    noise = {}
    for term in bound.terms:
        scenarios = drawn[term.stress]
        influence = term.influence(scenarios.matrix.times(term.position(x)), scenarios.probabilities)
        noise[term.key] = LIKELY_ERRORS * float(np.nan_to_num(stderr_of_sum(scenarios, influence)))
    return noise


def compare_methods(
    model: CreditModel | ScenarioSet,
    *,
    holdings: HoldingsLike | None = None,
    alpha: float = DEFAULT_ALPHA,
    threshold: float | None = None,
    shortfall: Shortfall | None = None,
    by: By | None = None,
    mandate: MandateLike | None = None,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    tolerance: float | None = None,
    threads: int | None = None,
    confirm: Readings = (),
) -> dict[str, RiskResult]:
    """`risk` by simulation and then by every other method that fits the model, by the method's name.

    Shortfall risk is given by simulation and by "exact". The simulation's result says why any method is missing.

    Args:
        model: a credit model.
        holdings, alpha, threshold, shortfall, by, mandate, seed, sampler, samples, tolerance, threads, confirm: as
            for `risk`.
    """
    from cvar_opt.analytic.methods import METHODS, applicable_methods

    if not isinstance(model, CreditModel):
        raise InputError("Imported scenarios have one method, simulation. Comparing methods needs a model.")
    measure = partial(
        risk, model, holdings=holdings, alpha=alpha, threshold=threshold, by=by, threads=threads, confirm=confirm
    )
    simulated = measure(
        shortfall=shortfall, mandate=mandate, seed=seed, sampler=sampler, samples=samples, tolerance=tolerance
    )
    fitting, reason = applicable_methods(model, simulated.holdings.to_numpy() / model.portfolio.reference_exposure)
    unfit = [name for name in METHODS if name not in fitting]
    notes = Notes(assumptions=(f"Left out: {', '.join(unfit)}. Each does not fit, as {reason}.",)) if unfit else Notes()
    others = {}
    for name in fitting:
        try:
            others[name] = measure(method=name, shortfall=shortfall if name == "exact" else None)
        except (SolverError, LimitError) as error:
            notes += Notes(warnings=(Note(f"The {name} method is left out.", Kind.MODEL, detail=str(error)),))
    return {SIMULATION: replace(simulated, notes=simulated.notes + notes), **others}
