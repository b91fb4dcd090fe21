"""The two ways in which `risk` finds its figures: from scenarios, and without them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.errors import InputError
from cvar_opt.jobs.figures import Figures, book_figures, simulated_figures
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.shares import SegmentContributions
from cvar_opt.jobs.sources.base import Sample
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.tolerance import Precision, require_a_tail, thin_tail, to_tolerance
from cvar_opt.measures.contributions import Contributions, ContributionSums
from cvar_opt.measures.estimates import FEWEST_TO_TELL, Estimate, estimate_tail, estimate_tail_probability
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import tie_width
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.shortfall.figure import ShortfallFigure
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

SIMULATION = "simulation"


@dataclass(frozen=True, eq=False)
class Question:
    """What is asked about `holdings`, which cost `costs` to trade to. The scenarios also measure the books `beside`."""

    job: Job
    holdings: Floats
    costs: float
    threshold: float | None
    shortfall: Shortfall | None
    beside: Sequence[Floats]


class RiskFindings(NamedTuple):
    """The answer to a `Question`, and any scenarios and `losses` behind it. `summed` takes each position's group."""

    figures: Figures
    tail_probability: Estimate | None
    shortfall: ShortfallFigure | None
    summed: SegmentContributions
    scenarios: ScenarioSet | None
    notes: Notes
    losses: Floats | None = None


def by_simulation(question: Question) -> RiskFindings:
    """From scenarios. A model draws those of the threshold and of the shortfall risk apart, aimed at each."""
    job = question.job
    source = job.source
    x = question.holdings
    shortfall = None
    notes = Notes()
    # First, so that a measure that is refused costs no waiting.
    if question.shortfall is not None:
        measure = partial(source.shortfall, x, question.shortfall, seed=stream(job.root, Stream.THRESHOLD, 2))
        shortfall, notes = source.settle(measure, _warnings, job.samples)
        _require_more_than_one(shortfall, source.remedy)

    scenarios, losses, drawn, _ = _tail_sample(question)
    probability = None
    if question.threshold is not None:
        estimate = partial(_tail_probability, question, question.threshold)
        probability, of_threshold = source.settle(estimate, _warnings, len(scenarios))
        notes += of_threshold

    figures = simulated_figures(source, x, scenarios, job.alpha, losses=losses, costs=question.costs)
    require_a_tail(figures.effective_tail_scenarios, source.remedy)
    sums = contribution_sums(job, scenarios, x, losses)
    own = Notes(warnings=tuple(thin_tail(figures.effective_tail_scenarios, source.remedy)))
    if sums.window > 0:
        windowed = (
            f"Few scenarios lose exactly VaR, so its contributions are fitted to those within {sums.window:,.4g} of it."
        )
        own += Notes(assumptions=(windowed,))
    notes = drawn + scenarios.notes + own + notes
    return RiskFindings(figures, probability, shortfall, sums.summed, scenarios, notes, losses)


def contribution_sums(job: Job, scenarios: ScenarioSet, position: Floats, losses: Floats) -> ContributionSums:
    """Those of a `position` in units of x, whose loss in each scenario is given."""
    jumps = job.source.default_losses()
    return ContributionSums(scenarios, position, losses, job.alpha, jumps=None if jumps is None else position * jumps)


def _warnings(found: tuple[object, Notes]) -> Sequence[str]:
    return found[1].warnings


def _tail_sample(question: Question) -> Sample:
    """The scenarios behind VaR and CVaR."""
    job = question.job
    source = job.source

    def precision(sample: Sample) -> Precision:
        found = estimate_tail(sample.scenarios, sample.losses, job.alpha)
        doubts = [*sample.doubts, *thin_tail(found.effective_tail_scenarios, source.remedy)]
        return Precision(len(sample.losses), found.cvar, [found.cvar_interval[1] - found.cvar], doubts)

    attempt = partial(source.for_holdings, Aim(question.holdings, job.alpha), seed=job.root, beside=question.beside)
    if job.tolerance is None:
        return source.settle(attempt, lambda sample: precision(sample).doubts, job.samples)
    return to_tolerance(attempt, precision, job.samples, job.tolerance)


def without_simulation(question: Question, model: CreditModel | ScenarioSet, method: str) -> RiskFindings:
    """By one of the analytic methods."""
    from cvar_opt.analytic.methods import analytic_risk, exact_shortfall

    x = question.holdings
    shortfall = None
    notes = Notes()
    if not isinstance(model, CreditModel):
        raise InputError(f"The method {method!r} needs a model. Imported scenarios have one method: {SIMULATION}.")
    if question.shortfall is not None:
        value, notes = exact_shortfall(model, x, question.shortfall, method=method)
        shortfall = ShortfallFigure(question.shortfall, value, None, None, method)
    found = analytic_risk(model, x, method=method, alpha=question.job.alpha, threshold=question.threshold)

    def summed(labels: Integers | None) -> Contributions:
        groups = np.arange(len(x)) if labels is None else labels
        var = sums_by(groups, found.var_contributions)
        cvar = sums_by(groups, found.cvar_contributions)
        return Contributions(var, np.full(len(var), np.nan), cvar, np.full(len(var), np.nan))

    figures = book_figures(question.job.source, x, var=found.var, cvar=found.cvar)
    probability = None if found.tail_probability is None else Estimate(found.tail_probability, float("nan"))
    return RiskFindings(figures, probability, shortfall, summed, None, found.notes + notes)


def _tail_probability(question: Question, threshold: float, samples: int | None) -> tuple[Estimate, Notes]:
    job = question.job
    source = job.source
    scenarios, losses, _, _ = source.for_holdings(Aim(question.holdings, job.alpha, threshold), samples, job.root)
    found = estimate_tail_probability(scenarios, losses, threshold)
    if not found.value:
        never = f"No scenario loses more than {threshold:,.6g}"
        if not source.follows_the_optimum:
            raise InputError(
                f"{never}, so they do not show how likely that is. The largest loss is {losses.max():,.6g}, and a "
                f"{flag('threshold')} below it can be measured. {source.remedy}"
            )
        return found, Notes(assumptions=(f"{never}, though they aim at it, so its probability is given as 0.",))
    beyond = scenarios.probabilities[losses > threshold + tie_width(losses)]
    effective = 1 / np.sum((beyond / found.value) ** 2)
    found = found._replace(value=min(found.value, 1.0))
    if effective >= FEWEST_TO_TELL:
        return found, Notes()
    thin = (
        f"The probability of losing more than {threshold:,.6g} rests on only {effective:.1f} effective scenarios, "
        "so it and its error are rough."
    )
    return found, Notes(warnings=(Note(thin, Kind.PRECISION, detail=source.remedy),))


def _require_more_than_one(shortfall: ShortfallFigure, remedy: str) -> None:
    """Refuse a shortfall risk that only restates the largest loss drawn."""
    if shortfall.effective_scenarios is not None and shortfall.effective_scenarios < 2:
        raise InputError(
            f"Shortfall risk ({shortfall.measure}) rests on a single scenario, and so says nothing of the book. Check "
            f"that the measure's settings suit the portfolio's money unit. {remedy}"
        )
