"""The risk of one book, today's or a proposed one, and each position's share of it."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Integers
from cvar_opt.common.checks import DEFAULT_ALPHA, check_alpha
from cvar_opt.common.labels import find_column
from cvar_opt.common.notes import Notes, listing
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError, LimitError, SolverError
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.holdings import as_holdings
from cvar_opt.jobs.record import Result, sampler_record
from cvar_opt.jobs.risk_methods import SIMULATION, Question, by_simulation, without_simulation
from cvar_opt.jobs.sources.choice import as_source, refuse_sampling_options
from cvar_opt.jobs.streams import root_seed
from cvar_opt.jobs.tolerance import check_tolerance
from cvar_opt.measures.contributions import Contributions
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskResult(Result, Figures):
    """The `Figures` of one book, by one method.

    Attributes:
        tail_probability: P(L > threshold), where a threshold was given.
        shortfall: its `value` and `stderr` in money, where a measure was given.
        positions: each position's VaR and CVaR contribution, in money, with standard errors if simulated.
        groups: the same for each value of the column `by`, where one was given.
    """

    method: str
    sampler: Sampler | None
    samples: int | None
    threshold: float | None
    tail_probability: float | None
    tail_probability_stderr: float | None
    shortfall: ShortfallFigure | None
    positions: pd.DataFrame
    by: str | None
    groups: pd.DataFrame | None

    def _content(self) -> dict[str, Any]:
        own = [name for name in RiskResult.__annotations__ if name != "sampler"]
        content = {name: getattr(self, name) for name in [*Figures.__annotations__, *own]}
        return sampler_record(self.sampler) | content | {"shortfall": self.shortfall and self.shortfall.to_dict()}


def risk(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    holdings: Any = None,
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
) -> RiskResult:
    """Expected loss, VaR, CVaR and contributions.

    Args:
        source: a model, or scenarios; without `portfolio` their cells are taken as they are.
        holdings: the book to measure, today's by default: a file or table with `id` and `new_exposure` (as
            `trades.csv` or `result.positions`), exposures by id, or an array of multiples x.
        method: "simulation", or a method without it: "exact", "vasicek", "normal", "saddlepoint",
            "simplified-saddlepoint" or "adaptive-saddlepoint".
        threshold: a loss in money whose probability of being exceeded is wanted.
        shortfall: a `PolynomialShortfall` or `ExponentialShortfall` to give as well, by simulation or "exact".
        by: a column of the portfolio to sum contributions by.
        mandate: if given, each limit that the book breaks becomes a warning.
        samples: 20,000 by default.
        tolerance: add scenarios until CVaR's 95% interval reaches no further than this share of it.
    """
    subject = as_source(source, portfolio, sampler=sampler, samples=samples, tolerance=tolerance)
    root, alpha = root_seed(seed), check_alpha(alpha)
    if holdings is not None and not subject.has_exposures and not isinstance(holdings, np.ndarray | list | tuple):
        raise InputError("Measuring other holdings needs today's exposures. Give the portfolio as well.")
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
        raise InputError(f"threshold is {threshold!r}. Give a loss in money.")
    if shortfall is not None and not isinstance(shortfall, Shortfall):
        raise InputError(f"shortfall is {shortfall!r}. Give a PolynomialShortfall or an ExponentialShortfall.")
    x, notes = as_holdings(holdings, subject.portfolio)
    labels, names = (None, None) if by is None else _groups(subject.portfolio, by)
    bound = None if mandate is None else subject.bind(mandate, alpha, optimizing=False)
    question = Question(subject, x, alpha, threshold, shortfall, labels)
    with use_threads(threads):
        if method == SIMULATION:
            found = by_simulation(question, samples, check_tolerance(tolerance), root)
        else:
            refuse_sampling_options(sampler=sampler, samples=samples, tolerance=tolerance)
            found = without_simulation(question, source, method)
        if bound is not None:
            warnings = [breach.sentence for breach in bound.check(x, found.scenarios)]
            if found.scenarios is None and bound.mandate.cvar_limits:
                warnings.append("The mandate's limits on CVaR are checked only by the simulation method.")
            notes += bound.mandate.notes + Notes(warnings=tuple(warnings))

    book = subject.portfolio
    exposures = x * book.reference_exposure if subject.has_exposures else np.full(len(book), np.nan)
    groups = None
    if labels is not None and found.of_groups is not None:
        budgeted = np.bincount(labels, np.where(book.is_hedge, 0, exposures))
        groups = _table({"group": names, "exposure": budgeted}, found.of_groups)
    return RiskResult(
        **asdict(found.figures),
        alpha=alpha,
        seed=seed,
        notes=subject.notes + notes + found.notes,
        method=method,
        sampler=subject.sampler if method == SIMULATION else None,
        samples=None if found.scenarios is None else len(found.scenarios),
        threshold=threshold,
        tail_probability=found.tail_probability.value if found.tail_probability else None,
        tail_probability_stderr=found.tail_probability.stderr if found.tail_probability else None,
        shortfall=found.shortfall,
        positions=_table({"id": book.ids, "exposure": exposures}, found.of_positions),
        by=by,
        groups=groups,
    )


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
) -> dict[str, RiskResult]:
    """`risk` by simulation and then by every other method that fits the model, by the method's name.

    Shortfall risk is given by simulation and by "exact". The simulation's result says why any method is missing.
    """
    from cvar_opt.analytic.methods import METHODS, applicable_methods

    if not isinstance(model, CreditModel):
        raise InputError("Imported scenarios have one method, simulation. Comparing methods needs a model.")
    measure = partial(risk, model, holdings=holdings, alpha=alpha, threshold=threshold, by=by, threads=threads)
    simulated = measure(
        shortfall=shortfall, mandate=mandate, seed=seed, sampler=sampler, samples=samples, tolerance=tolerance
    )
    fitting, reason = applicable_methods(model, as_holdings(holdings, model.portfolio)[0])
    unfit = [name for name in METHODS if name not in fitting]
    notes = Notes(assumptions=(f"Left out: {', '.join(unfit)}. Each does not fit, as {reason}.",) * bool(unfit))
    others = {}
    for name in fitting:
        try:
            others[name] = measure(method=name, shortfall=shortfall if name == "exact" else None)
        except (SolverError, LimitError) as error:
            notes += Notes(warnings=(f"The {name} method is left out. {error}",))
    return {SIMULATION: replace(simulated, notes=simulated.notes + notes), **others}


def _groups(book: Portfolio, by: str) -> tuple[Integers, list[str]]:
    """Each position's group, from 0, and the groups' names."""
    if str(by).casefold() == "obligor":
        return book.obligor_index, list(book.obligors)
    place = find_column(str(by), list(book.table.columns), "--by")
    if place is None:
        raise InputError(f"The portfolio has no column {by!r} to group by. It has {listing(book.table.columns, 30)}.")
    column = book.table.columns[place]
    labels, names = pd.factorize(book.table[column].astype(object).fillna("(blank)").astype(str))
    return labels, list(names)


def _table(first_columns: dict[str, Any], shares: Contributions) -> pd.DataFrame:
    names = ("var_contribution", "var_contribution_stderr", "cvar_contribution", "cvar_contribution_stderr")
    return pd.DataFrame(first_columns | dict(zip(names, shares, strict=True)))
