"""The figures that describe one book, and what a few trades do to them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import NEGLIGIBLE
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.sources.base import Sample, Source
from cvar_opt.mandate.terms import active_position
from cvar_opt.measures.estimates import estimate_tail, stderr_of_sum
from cvar_opt.measures.tail import cvar_influence, tail_weights, upper_quantiles
from cvar_opt.scenarios.scenario_set import ScenarioSet

_COMPARED = ("exposure", "expected_loss", "expected_return", "var", "cvar", "economic_capital")


@dataclass(frozen=True, kw_only=True)
class Figures:
    """Money is in the portfolio's unit and a loss is positive. A figure is None where nothing gives it.

    Attributes:
        exposure: the total, hedges left out.
        expected_loss, expected_loss_stderr: the mean loss, and its standard error where scenarios give the mean.
        var, cvar: the loss that is exceeded with probability 1 − alpha, and the mean loss in that tail.
        cvar_stderr: the standard error of `cvar`.
        cvar_by_source: the parts of `cvar` that are due to "default", "migration", "spread" and "rates".
        expected_return: a rate on `exposure`, net of trading costs.
        economic_capital: VaR less expected loss.
        tracking_error_bp, tracking_error_bp_stderr: for a book less its benchmark, the standard deviation of that
            loss over the horizon, in basis points of `exposure`, and its standard error.
        var_interval, cvar_interval: 95% intervals.
        effective_tail_scenarios: how many equally likely scenarios the sample's tail is worth.
        names_held: obligors with an exposure.
        largest_obligor_weight: as a share of `exposure`.
        largest_multiple: the largest holding over its reference exposure, hedges and cash left out.
    """

    exposure: float | None
    expected_loss: float | None
    expected_loss_stderr: float | None
    expected_return: float | None
    var: float
    cvar: float
    economic_capital: float | None
    tracking_error_bp: float | None = None
    tracking_error_bp_stderr: float | None = None
    var_interval: tuple[float, float] | None = None
    cvar_stderr: float | None = None
    cvar_interval: tuple[float, float] | None = None
    cvar_by_source: dict[str, float] | None = field(default=None, hash=False)
    effective_tail_scenarios: float | None = None
    names_held: int
    largest_obligor_weight: float | None
    largest_multiple: float


def book_figures(
    source: Source, holdings: Floats, *, var: float, costs: float = 0.0, benchmark: Floats | None = None, **tail: Any
) -> Figures:
    """The figures of `holdings`, given those of its tail. `costs` is the money spent on trading to it.

    With a `benchmark`, losses and returns are those of the active position, and sizes still those of `holdings`.
    """
    position = active_position(holdings, benchmark)
    book = source.portfolio
    returns = source.returns.values
    exposures = holdings * book.budget_used
    total = float(exposures.sum())
    by_obligor = np.bincount(book.obligor_index, np.where(book.is_debt, exposures, 0))
    is_sized = source.has_exposures and total > 0
    expected_loss, expected_loss_stderr = source.expected_loss(position)
    return Figures(
        exposure=total if source.has_exposures else None,
        expected_loss=expected_loss,
        expected_loss_stderr=expected_loss_stderr,
        expected_return=(float(returns @ position) - costs) / total if returns is not None and is_sized else None,
        var=var,
        economic_capital=None if expected_loss is None else var - expected_loss,
        names_held=int(np.count_nonzero(np.abs(by_obligor) > NEGLIGIBLE * np.abs(exposures).sum())),
        largest_obligor_weight=float(by_obligor.max() / total) if is_sized else None,
        largest_multiple=float(np.max(np.where(book.is_debt, holdings, 0))),
        **tail,
    )


def simulated_figures(
    source: Source,
    holdings: Floats,
    scenarios: ScenarioSet,
    alpha: float,
    *,
    losses: Floats | None = None,
    costs: float = 0.0,
    benchmark: Floats | None = None,
) -> Figures:
    """The figures of `holdings` on `scenarios`. `losses`, one per scenario, stands in for those of the holdings."""
    position = active_position(holdings, benchmark)
    losses = scenarios.matrix.times(position) if losses is None else losses
    tail = estimate_tail(scenarios, losses, alpha)._asdict()
    parts = source.cvar_by_source(scenarios, position, tail_weights(losses, scenarios.probabilities, alpha))
    return book_figures(source, holdings, costs=costs, benchmark=benchmark, cvar_by_source=parts, **tail)


@dataclass(frozen=True)
class WhatIf:
    """The book `before` and `after` the trades, on common scenarios.

    `difference` is after less before, for each figure that is known. Its `cvar_stderr` is the error of the difference
    itself, from which the noise that the two CVaRs share has cancelled.
    """

    before: Figures
    after: Figures
    difference: dict[str, float | None]


def what_if(figures: Sequence[Figures], losses: Iterable[Floats], scenarios: ScenarioSet, alpha: float) -> WhatIf:
    """From the `figures` before and after on `scenarios`, and each book's `losses` in those."""
    before, after = figures
    compared = _COMPARED if before.tracking_error_bp is None else (*_COMPARED, "tracking_error_bp")
    pairs = {name: (getattr(after, name), getattr(before, name)) for name in compared}
    difference = {name: None if None in pair else pair[0] - pair[1] for name, pair in pairs.items()}
    books = zip(losses, figures, strict=True)
    old, new = (cvar_influence(each, scenarios.probabilities, alpha, book.var) for each, book in books)
    difference["cvar_stderr"] = stderr_of_sum(scenarios, new - old)
    return WhatIf(before, after, difference)


def optimum_figures(
    job: Job, x: Floats, seen: ScenarioSet, unseen: Sample | None, costs: float, benchmark: Floats | None
) -> tuple[Figures, Figures | None]:
    """An optimum's figures on the scenarios that chose it, and on `unseen` ones if there are any.

    The optimizer leaves about as many scenarios on VaR as positions are free, which narrows its own sample's interval
    for VaR. So that is widened to reach at least as far each way as the validated one.
    """
    measure = partial(simulated_figures, job.source, x, alpha=job.alpha, costs=costs, benchmark=benchmark)
    optimal = measure(seen)
    if unseen is None:
        return optimal, None
    validated = measure(unseen.scenarios, losses=unseen.losses)
    assert optimal.var_interval is not None
    assert validated.var_interval is not None
    low, high = (optimal.var + end - validated.var for end in validated.var_interval)
    widened = min(low, optimal.var_interval[0]), max(high, optimal.var_interval[1])
    return replace(optimal, var_interval=widened), validated


def tail_curve(scenarios: ScenarioSet, losses: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Losses and the probability of exceeding each, from twenty times the tail 1 − alpha to a fiftieth of it."""
    most = min(20 * (1 - alpha), 0.5 + (1 - alpha) / 2, float(scenarios.probabilities.sum()))
    masses = np.geomspace(most, (1 - alpha) / 50, 200)
    return upper_quantiles(losses, scenarios.probabilities, masses), masses
