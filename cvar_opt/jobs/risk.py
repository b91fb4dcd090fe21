"""The risk of one book, today's or a proposed one, and each position's share of it."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.common.labels import find_column
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Kind, Note, Notes, listing
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError, LimitError, SolverError
from cvar_opt.jobs.figures import Figures, WhatIf, return_columns, simulated_figures, what_if
from cvar_opt.jobs.holdings import TradedBook, as_holdings, proposed_book
from cvar_opt.jobs.job import new_job, refuse_sampling_options
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.risk_methods import SIMULATION, Question, RiskFindings, by_simulation, without_simulation
from cvar_opt.jobs.sources.base import Drawn
from cvar_opt.jobs.streams import stress_stream
from cvar_opt.jobs.stress.table import StressRow, stress_rows
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.measures.estimates import stderr_of_sum
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskResult(Result, Figures):
    """The `Figures` of one book, by one method.

    Attributes:
        method: the method that gave them.
        sampler, samples: the sampler and the number of scenarios, where there are any.
        risks: the risks that the figures count, in words.
        threshold, tail_probability, tail_probability_stderr: a loss in money, if one was given, and P(L > threshold).
        shortfall: its `value` and `stderr` in money, where a measure was given.
        positions: each position's VaR and CVaR contribution, with standard errors if simulated, and its expected
            return, all in money; and `return_on_cvar`, the return over the CVaR contribution.
        by, groups: the column that was asked for, and the same table for each of its values.
        what_if: where trades were given, the figures `before` and `after` them and their `difference`.
        active: the figures of the book less its benchmark, where the mandate has one.
        stresses: as in `StressResult`, where stresses were given.
    """

    method: str
    sampler: Sampler | None
    samples: int | None
    risks: str
    threshold: float | None
    tail_probability: float | None
    tail_probability_stderr: float | None
    shortfall: ShortfallFigure | None
    positions: pd.DataFrame
    by: str | None
    groups: pd.DataFrame | None
    what_if: WhatIf | None
    active: Figures | None
    stresses: tuple[StressRow, ...]


def risk(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    holdings: Any = None,
    trades: Any = None,
    stresses: Any = None,
    alpha: float = DEFAULT_ALPHA,
    method: str = SIMULATION,
    threshold: float | None = None,
    shortfall: Shortfall | None = None,
    by: str | None = None,
    mandate: Any = None,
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
        by: a column of the portfolio to sum contributions by.
        mandate: if given, each limit that the book breaks becomes a warning.
        seed: the same seed gives the same result.
        sampler: a sampler or its name; by default `Adaptive()`.
        samples: scenarios to draw, 20,000 by default.
        tolerance: add scenarios until CVaR's 95% interval reaches no further than this share of it.
        threads: how many to use; by default all cores.
        confirm: the readings that a refusal has offered to confirm.
    """
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
        raise InputError(f"threshold is {threshold!r}. Give a loss in money.")
    if shortfall is not None and not isinstance(shortfall, Shortfall):
        raise InputError(f"shortfall is {shortfall!r}. Give a PolynomialShortfall or an ExponentialShortfall.")
    with use_threads(threads), confirming(confirm):
        job = new_job(source, portfolio, stresses, alpha, seed, sampler, samples, tolerance)
        subject = job.source
        book = subject.portfolio
        is_other = holdings is not None or trades is not None
        if is_other and not subject.has_exposures and not isinstance(holdings, np.ndarray | list | tuple):
            raise InputError("Measuring other holdings needs today's exposures. Give the portfolio as well.")
        labels, names = (None, None) if by is None else _groups(book, by)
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
            active, checked = (None, Notes()) if bound is None else _under_mandate(question, bound, found.scenarios)
            stressed, doubts = stress_rows(job, proposed)
            change = None
            if trades is not None and found.scenarios is not None:
                change = what_if(subject, x, found.figures, found.scenarios, job.alpha)
            exposures = x * book.reference_exposure if subject.has_exposures else np.full(len(book), np.nan)
            positions = _table({"id": book.ids, "exposure": exposures}, question, found)
            groups = None
            if labels is not None:
                budgeted = np.bincount(labels, np.where(book.in_budget, exposures, 0))
                groups = _table({"group": names, "exposure": budgeted}, question, found, labels)
    return RiskResult(
        **vars(found.figures),
        alpha=job.alpha,
        seed=seed,
        notes=subject.notes + notes + checked + found.notes + doubts,
        risks=subject.risks,
        method=method,
        sampler=subject.sampler if method == SIMULATION else None,
        samples=None if found.scenarios is None else len(found.scenarios),
        threshold=threshold,
        tail_probability=found.tail_probability.value if found.tail_probability else None,
        tail_probability_stderr=found.tail_probability.stderr if found.tail_probability else None,
        shortfall=found.shortfall,
        positions=positions,
        by=by,
        groups=groups,
        what_if=change,
        active=active,
        stresses=stressed,
    )


def _under_mandate(
    question: Question, bound: BoundMandate, scenarios: ScenarioSet | None
) -> tuple[Figures | None, Notes]:
    """The active position's figures, if there is a benchmark, and a warning for each limit that the book breaks."""
    source = question.job.source
    alpha = question.job.alpha
    x = question.holdings
    bound = bound.sized_to(x)
    notes = bound.column_notes
    drawn = None
    active = None
    if scenarios is not None:
        drawn = Drawn({None: scenarios} if bound.benchmark is None else {})
        for name, stressed in source.under_each(bound).items():
            if name not in drawn:
                own_seed = stress_stream(question.job.root, name, 2)
                sample = stressed.settled(Aim(bound.reported.position(x), alpha), len(scenarios), own_seed)
                drawn[name] = sample.scenarios
                notes += Notes(warnings=sample.doubts)
        if bound.benchmark is not None:
            active = simulated_figures(source, x, drawn[None], alpha, costs=question.costs, benchmark=bound.benchmark)
    elif bound.mandate.cvar_limits or bound.benchmark is not None:
        unchecked = "The mandate's limits on CVaR, and active risk, are checked only by the simulation method."
        notes += Notes(warnings=(Note(unchecked, Kind.ANSWER),))
    errors = {} if drawn is None or source.sampler is None else _errors(bound, x, drawn)
    breaches = [*bound.check(x, drawn), *bound.soft_breaches(x)]
    # Fresh scenarios put a risk that is on its limit above it half the time.
    broken = [each for each in breaches if each.key not in errors or each.value - each.limit > 2 * errors[each.key]]
    return active, notes + Notes(warnings=tuple(Note(breach.sentence, Kind.ANSWER) for breach in broken))


def _errors(bound: BoundMandate, x: Floats, drawn: Drawn) -> dict[str, float]:
    """By its key, the standard error of each risk that the mandate limits."""
    errors = {}
    for term in bound.terms:
        scenarios = drawn[term.stress]
        influence = term.influence(scenarios.matrix.times(term.position(x)), scenarios.probabilities)
        errors[term.key] = float(np.nan_to_num(stderr_of_sum(scenarios, influence)))
    return errors


def compare_methods(
    model: CreditModel | ScenarioSet,
    *,
    holdings: Any = None,
    alpha: float = DEFAULT_ALPHA,
    threshold: float | None = None,
    shortfall: Shortfall | None = None,
    by: str | None = None,
    mandate: Any = None,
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
    fitting, reason = applicable_methods(model, as_holdings(holdings, model.portfolio)[0])
    unfit = [name for name in METHODS if name not in fitting]
    notes = Notes(assumptions=(f"Left out: {', '.join(unfit)}. Each does not fit, as {reason}.",)) if unfit else Notes()
    others = {}
    for name in fitting:
        try:
            others[name] = measure(method=name, shortfall=shortfall if name == "exact" else None)
        except (SolverError, LimitError) as error:
            notes += Notes(warnings=(Note(f"The {name} method is left out.", Kind.MODEL, detail=str(error)),))
    return {SIMULATION: replace(simulated, notes=simulated.notes + notes), **others}


def _groups(book: Portfolio, by: str) -> tuple[Integers, list[str]]:
    """Each position's group, from 0, and the groups' names."""
    if str(by).casefold() == "obligor":
        return book.obligor_index, list(book.obligors)
    place = find_column(book.headers.get(str(by).casefold(), str(by)), list(book.table.columns), flag("by"))
    if place is None:
        raise InputError(f"The portfolio has no column {by!r} to group by. It has {listing(book.table.columns, 30)}.")
    column = book.table.columns[place]
    labels, names = pd.factorize(book.table[column].astype(object).fillna("(blank)").astype(str))
    return labels, list(names)


def _table(
    first_columns: dict[str, Any], question: Question, found: RiskFindings, labels: Integers | None = None
) -> pd.DataFrame:
    names = ("var_contribution", "var_contribution_stderr", "cvar_contribution", "cvar_contribution_stderr")
    shares = found.summed(labels)
    returns = return_columns(question.job.source, question.holdings, shares.cvar, labels)
    return pd.DataFrame(first_columns | dict(zip(names, shares, strict=True)) | returns)
