"""The risk of one book, today's or a proposed one, and each position's share of it."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.arrays import Integers
from cvar_opt.checks import DEFAULT_ALPHA, check_alpha, check_count
from cvar_opt.contributions import Contributions, estimate_contributions
from cvar_opt.errors import InputError
from cvar_opt.estimates import Estimate, estimate_tail, estimate_tail_probability
from cvar_opt.jobs.figures import Figures, book_figures, simulated_figures
from cvar_opt.jobs.holdings import as_holdings
from cvar_opt.jobs.record import Result, sampler_record
from cvar_opt.jobs.simulate import FEWEST_DEFAULT_SAMPLES, draw_for_holdings, refuse_sampling_options
from cvar_opt.jobs.streams import Stream, root_seed, stream
from cvar_opt.jobs.subject import Subject
from cvar_opt.jobs.tolerance import check_tolerance, more_samples
from cvar_opt.jobs.validation import remedy, thin_tail
from cvar_opt.models.base import CreditModel
from cvar_opt.notes import Notes, listing
from cvar_opt.portfolio import Portfolio
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.names import as_sampler
from cvar_opt.scenario_set import ScenarioSet
from cvar_opt.threads import use_threads

SIMULATION = "simulation"


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskResult(Result, Figures):
    """The `Figures` of one book, by one method.

    Attributes:
        tail_probability: P(L > threshold), where a threshold was given.
        positions: each position's VaR and CVaR contribution, in money, with standard errors if simulated.
        groups: the same for each value of the column `by`, where one was given.
    """

    method: str
    sampler: Sampler | None
    samples: int | None
    threshold: float | None
    tail_probability: float | None
    tail_probability_stderr: float | None
    positions: pd.DataFrame
    by: str | None
    groups: pd.DataFrame | None

    def _content(self) -> dict[str, Any]:
        own = [name for name in RiskResult.__annotations__ if name != "sampler"]
        return sampler_record(self.sampler) | {name: getattr(self, name) for name in [*Figures.__annotations__, *own]}


class _Found(NamedTuple):
    figures: Figures
    tail_probability: Estimate | None
    of_positions: Contributions
    of_groups: Contributions | None
    notes: Notes


def risk(
    source: CreditModel | ScenarioSet,
    *,
    portfolio: Portfolio | None = None,
    holdings: Any = None,
    alpha: float = DEFAULT_ALPHA,
    method: str = SIMULATION,
    threshold: float | None = None,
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
        by: a column of the portfolio to sum contributions by.
        mandate: if given, each limit that the book breaks becomes a warning.
        samples: 20,000 by default.
        tolerance: add scenarios until CVaR's 95% interval reaches no further than this share of it.
    """
    subject, root, alpha = Subject(source, portfolio), root_seed(seed), check_alpha(alpha)
    if holdings is not None and not subject.has_exposures and not isinstance(holdings, np.ndarray | list | tuple):
        raise InputError("Measuring other holdings needs today's exposures. Give the portfolio as well.")
    if threshold is not None and not np.isfinite(threshold):
        raise InputError(f"threshold is {threshold}. Give a loss in money.")
    x, notes = as_holdings(holdings, subject.portfolio)
    labels, names = (None, None) if by is None else _groups(subject.portfolio, by)
    bound = None if mandate is None else subject.bind(mandate, alpha)
    scenarios, chosen = subject.scenarios, None
    with use_threads(threads):
        if subject.model is None or method != SIMULATION:
            refuse_sampling_options(sampler=sampler, samples=samples, tolerance=tolerance)
        else:
            chosen = as_sampler(sampler)
            scenarios = _to_tolerance(subject.model, Aim(x, alpha), chosen, samples, check_tolerance(tolerance), root)
        if method == SIMULATION and scenarios is not None:
            found = _by_simulation(subject, scenarios, chosen, Aim(x, alpha, threshold), labels, root)
        else:
            found = _without_simulation(subject, method, Aim(x, alpha, threshold), labels)
        if bound is not None:
            notes += bound.mandate.notes + Notes(
                warnings=tuple(breach.sentence for breach in bound.check(x, scenarios))
            )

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
        sampler=chosen,
        samples=None if scenarios is None else len(scenarios),
        threshold=threshold,
        tail_probability=found.tail_probability.value if found.tail_probability else None,
        tail_probability_stderr=found.tail_probability.stderr if found.tail_probability else None,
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
    **sampling: Any,
) -> dict[str, RiskResult]:
    """`risk` by simulation and by every other method that fits the model. `sampling` takes its other arguments."""
    from cvar_opt.analytic.methods import applicable_methods

    if not isinstance(model, CreditModel):
        raise InputError("Imported scenarios have one method, simulation. Comparing methods needs a model.")
    shared = {"holdings": holdings, "alpha": alpha, "threshold": threshold}
    results = {SIMULATION: risk(model, **shared, **sampling)}
    shared |= {name: sampling[name] for name in ("by", "threads") if name in sampling}
    others = [
        name for name in applicable_methods(model, as_holdings(holdings, model.portfolio)[0]) if name != SIMULATION
    ]
    return results | {name: risk(model, method=name, **shared) for name in others}


def _groups(book: Portfolio, by: str) -> tuple[Integers, list[str]]:
    """Each position's group, from 0, and the groups' names."""
    if by == "obligor":
        return book.obligor_index, list(book.obligors)
    column = next((name for name in book.table if str(name).casefold() == by.casefold()), None)
    if column is None:
        raise InputError(f"The portfolio has no column {by!r} to group by. It has {listing(book.table.columns, 30)}.")
    labels, names = pd.factorize(book.table[column].astype(object).fillna("(blank)").astype(str))
    return labels, list(names)


def _to_tolerance(
    model: CreditModel,
    aim: Aim,
    sampler: Sampler,
    samples: int | None,
    tolerance: float | None,
    seed: np.random.SeedSequence,
) -> ScenarioSet:
    samples = FEWEST_DEFAULT_SAMPLES if samples is None else check_count("samples", samples)
    while True:
        scenarios = draw_for_holdings(model, aim, sampler, samples, seed)
        if tolerance is None:
            return scenarios
        found = estimate_tail(scenarios, scenarios.matrix.times(aim.holdings), aim.alpha)
        needed = more_samples(samples, [found.cvar_interval[1] - found.cvar], found.cvar, tolerance)
        if needed is None:
            return scenarios
        samples = needed
        del scenarios  # Their memory is needed for the next draw.


def _by_simulation(
    subject: Subject,
    scenarios: ScenarioSet,
    sampler: Sampler | None,
    aim: Aim,
    labels: Integers | None,
    seed: np.random.SeedSequence,
) -> _Found:
    x, alpha = aim.holdings, aim.alpha
    figures = simulated_figures(subject, x, scenarios, alpha)
    warnings = list(thin_tail(figures, remedy(sampler)))
    if not scenarios.is_complete and not np.array_equal(x, subject.portfolio.today):
        raise InputError(
            "These scenarios are only the tail of today's book, so they would understate the risk of other holdings. "
            "Export every scenario to measure those."
        )
    if sampler is None and scenarios.is_weighted and not np.array_equal(x, subject.portfolio.today):
        warnings.append("Weighted scenarios were aimed at one book, and may miss the tail of these other holdings.")
    if (
        sampler is not None
        and not sampler.draws_mild_scenarios
        and (np.any(x < 0) or x[subject.portfolio.is_hedge].any())
    ):
        warnings.append(
            f"The {sampler.name} sampler may miss the tail of a hedged or short book. Use --sampler adaptive."
        )

    probability = None
    if aim.threshold is not None:
        sample = scenarios
        if subject.model is not None and sampler is not None:
            sample = draw_for_holdings(subject.model, aim, sampler, len(scenarios), stream(seed, Stream.THRESHOLD))
        losses = sample.matrix.times(x)
        if not sample.is_complete and aim.threshold < losses.min():
            raise InputError(f"The tail scenarios start at a loss of {losses.min():,.6g}. Give a threshold above it.")
        probability = estimate_tail_probability(sample, losses, aim.threshold)
        if probability.value == 0:
            warnings.append(f"No scenario loses more than {aim.threshold:,.6g}, so its probability is estimated as 0.")
    drawn = () if sampler is None else (f"{len(scenarios):,} scenarios from the {sampler.name} sampler.",)
    return _Found(
        figures,
        probability,
        estimate_contributions(scenarios, x, alpha),
        None if labels is None else estimate_contributions(scenarios, x, alpha, labels=labels),
        scenarios.notes + Notes(assumptions=drawn, warnings=tuple(warnings)),
    )


def _without_simulation(subject: Subject, method: str, aim: Aim, labels: Integers | None) -> _Found:
    from cvar_opt.analytic.methods import analytic_risk

    if subject.model is None:
        raise InputError(f"The method {method!r} needs a model. Imported scenarios have one method: {SIMULATION}.")
    found = analytic_risk(subject.model, aim.holdings, method=method, alpha=aim.alpha, threshold=aim.threshold)

    def summed(by: Integers) -> Contributions:
        var, cvar = np.bincount(by, found.var_contributions), np.bincount(by, found.cvar_contributions)
        return Contributions(var, np.full(len(var), np.nan), cvar, np.full(len(var), np.nan))

    return _Found(
        book_figures(subject, aim.holdings, var=found.var, cvar=found.cvar),
        None if found.tail_probability is None else Estimate(found.tail_probability, float("nan")),
        summed(np.arange(len(aim.holdings))),
        None if labels is None else summed(labels),
        found.notes,
    )


def _table(first_columns: dict[str, Any], shares: Contributions) -> pd.DataFrame:
    names = ("var_contribution", "var_contribution_stderr", "cvar_contribution", "cvar_contribution_stderr")
    return pd.DataFrame(first_columns | dict(zip(names, shares, strict=True)))
