"""The two ways in which `risk` finds its figures: from scenarios, and without them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.jobs.figures import Figures, book_figures, simulated_figures
from cvar_opt.jobs.optimum.validation import thin_tail
from cvar_opt.jobs.sources.base import Sample, Seed, Source
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.tolerance import Precision, to_tolerance
from cvar_opt.measures.contributions import Contributions, ContributionSums
from cvar_opt.measures.estimates import Estimate, estimate_tail, estimate_tail_probability
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import tie_width
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet

SIMULATION = "simulation"

_FEWEST_BEYOND_THRESHOLD = 10


@dataclass(frozen=True, eq=False)
class Question:
    """What is asked about `holdings`. `labels` number each position's group from 0.

    The scenarios are to measure the books `beside` it as well.
    """

    source: Source
    holdings: Floats
    alpha: float
    threshold: float | None
    shortfall: Shortfall | None
    labels: Integers | None
    beside: Sequence[Floats] = ()


class Found(NamedTuple):
    """The answer to a `Question`, and the scenarios behind it, if any."""

    figures: Figures
    tail_probability: Estimate | None
    shortfall: ShortfallFigure | None
    of_positions: Contributions
    of_groups: Contributions | None
    scenarios: ScenarioSet | None
    notes: Notes


def by_simulation(question: Question, samples: int | None, tolerance: float | None, seed: Seed) -> Found:
    """From scenarios. A model draws those of the threshold and of the shortfall risk apart, aimed at each."""
    source, x, alpha = question.source, question.holdings, question.alpha
    shortfall, probability, notes = None, None, Notes()
    # First, so that a measure that is refused costs no waiting.
    if question.shortfall is not None:
        shortfall, notes = source.shortfall(x, question.shortfall, samples, stream(seed, Stream.THRESHOLD, 2))

    def precision(sample: Sample) -> Precision:
        found = estimate_tail(sample.scenarios, sample.losses, alpha)
        doubts = [*sample.doubts, *thin_tail(found.effective_tail_scenarios, source.remedy)]
        return Precision(len(sample.losses), found.cvar, [found.cvar_interval[1] - found.cvar], doubts)

    attempt = partial(source.for_holdings, Aim(x, alpha), seed=seed, beside=question.beside)
    scenarios, losses, drawn, _ = to_tolerance(attempt, precision, samples, tolerance)
    if question.threshold is not None:
        beyond = source.for_holdings(Aim(x, alpha, question.threshold), len(scenarios), seed)
        probability, doubts = _tail_probability(beyond.scenarios, beyond.losses, question.threshold)
        notes += doubts
    figures, jumps = simulated_figures(source, x, scenarios, alpha, losses=losses), source.default_losses()
    sums = ContributionSums(scenarios, x, losses, alpha, jumps=None if jumps is None else x * jumps)
    windowed = (
        f"Few scenarios lose exactly VaR, so its contributions are fitted to those within {sums.window:,.4g} of it."
    )
    own = Notes(
        assumptions=(windowed,) * (sums.window > 0),
        warnings=tuple(thin_tail(figures.effective_tail_scenarios, source.remedy)),
    )
    of_groups = None if question.labels is None else sums.summed(question.labels)
    notes = drawn + scenarios.notes + own + notes
    return Found(figures, probability, shortfall, sums.summed(), of_groups, scenarios, notes)


def without_simulation(question: Question, model: CreditModel | ScenarioSet, method: str) -> Found:
    """By one of the analytic methods."""
    from cvar_opt.analytic.methods import analytic_risk, exact_shortfall

    x, shortfall, notes = question.holdings, None, Notes()
    if not isinstance(model, CreditModel):
        raise InputError(f"The method {method!r} needs a model. Imported scenarios have one method: {SIMULATION}.")
    if question.shortfall is not None:
        value, notes = exact_shortfall(model, x, question.shortfall, method=method)
        shortfall = ShortfallFigure(question.shortfall, value, None, None, method)
    found = analytic_risk(model, x, method=method, alpha=question.alpha, threshold=question.threshold)

    def summed(labels: Integers) -> Contributions:
        var, cvar = sums_by(labels, found.var_contributions), sums_by(labels, found.cvar_contributions)
        return Contributions(var, np.full(len(var), np.nan), cvar, np.full(len(var), np.nan))

    return Found(
        book_figures(question.source, x, var=found.var, cvar=found.cvar),
        None if found.tail_probability is None else Estimate(found.tail_probability, float("nan")),
        shortfall,
        summed(np.arange(len(x))),
        None if question.labels is None else summed(question.labels),
        None,
        found.notes + notes,
    )


def _tail_probability(scenarios: ScenarioSet, losses: Floats, threshold: float) -> tuple[Estimate, Notes]:
    found = estimate_tail_probability(scenarios, losses, threshold)
    beyond = scenarios.probabilities[losses > threshold + tie_width(losses)]
    if not found.value:
        never = f"No scenario loses more than {threshold:,.6g}, so its probability is given as 0."
        return found, Notes(warnings=(never,))
    effective = 1 / np.sum((beyond / found.value) ** 2)
    thin = (
        f"The probability of losing more than {threshold:,.6g} rests on only {effective:.1f} effective scenarios, "
        "so it and its error are rough. Use more scenarios."
    )
    warnings = (thin,) * bool(effective < _FEWEST_BEYOND_THRESHOLD)
    return found._replace(value=min(found.value, 1.0)), Notes(warnings=warnings)
