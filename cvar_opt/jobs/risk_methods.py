"""The two ways in which `risk` finds its figures: from scenarios, and without them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Floats, Integers, sums_by
from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Notes
from cvar_opt.errors import InputError
from cvar_opt.jobs.figures import Figures, book_figures, simulated_figures
from cvar_opt.jobs.simulate import FEWEST_DEFAULT_SAMPLES, draw_for_holdings
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.subject import Subject
from cvar_opt.jobs.tolerance import more_samples
from cvar_opt.jobs.validation import remedy, thin_tail
from cvar_opt.measures.contributions import Contributions, ContributionSums
from cvar_opt.measures.estimates import Estimate, estimate_tail, estimate_tail_probability
from cvar_opt.measures.shortfall import Shortfall
from cvar_opt.measures.tail import tie_width
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.base import Aim, Sampler
from cvar_opt.sampling.generate import draw_totals
from cvar_opt.sampling.shortfall.figure import ShortfallFigure, model_shortfall, scenario_shortfall
from cvar_opt.scenarios.scenario_set import ScenarioSet

SIMULATION = "simulation"

_FEWEST_BEYOND_THRESHOLD = 10


@dataclass(frozen=True, eq=False)
class Question:
    """What is asked about `holdings`. `labels` number each position's group from 0."""

    subject: Subject
    holdings: Floats
    alpha: float
    threshold: float | None
    shortfall: Shortfall | None
    labels: Integers | None


class Found(NamedTuple):
    """The answer to a `Question`, and the scenarios behind it, if any."""

    figures: Figures
    tail_probability: Estimate | None
    shortfall: ShortfallFigure | None
    of_positions: Contributions
    of_groups: Contributions | None
    scenarios: ScenarioSet | None
    notes: Notes


def by_simulation(
    question: Question, sampler: Sampler, samples: int | None, tolerance: float | None, seed: np.random.SeedSequence
) -> Found:
    """From a model. The threshold and the shortfall risk each get scenarios of their own, aimed at them."""
    model, x, notes = question.subject.model, question.holdings, Notes()
    assert model is not None
    samples = FEWEST_DEFAULT_SAMPLES if samples is None else check_count("samples", samples)
    shortfall = probability = None
    # First, so that a measure that is refused costs no waiting.
    if question.shortfall is not None:
        own_seed = stream(seed, Stream.THRESHOLD, 2)
        shortfall, notes = model_shortfall(model, x, question.shortfall, sampler, samples, own_seed)
    scenarios, losses = _to_tolerance(model, Aim(x, question.alpha), sampler, samples, tolerance, seed)
    if question.threshold is not None:
        proposal = sampler.proposal(
            model, Aim(x, question.alpha, question.threshold), stream(seed, Stream.THRESHOLD, 0)
        )
        totals = draw_totals(proposal, len(scenarios), stream(seed, Stream.THRESHOLD, 1), x[None])
        probability, doubts = _tail_probability(totals, totals.matrix.times(np.ones(1)), question.threshold)
        notes += doubts
    if not sampler.draws_mild_scenarios and (np.any(x < 0) or x[model.portfolio.is_hedge].any()):
        hedged = f"The {sampler.name} sampler may miss the tail of a hedged or short book. Use --sampler adaptive."
        notes += Notes(warnings=(hedged,))
    on_default = model.outcome_losses(np.zeros((1, len(model.factor_names))))[0, -1]
    found = _measured(question, scenarios, losses, sampler, x * on_default * (model.expected_losses() != 0))
    drawn = Notes(assumptions=(f"{len(scenarios):,} scenarios from the {sampler.name} sampler.",))
    return found._replace(tail_probability=probability, shortfall=shortfall, notes=drawn + found.notes + notes)


def on_scenarios(question: Question) -> Found:
    """From scenarios that are given."""
    scenarios, x, notes = question.subject.scenarios, question.holdings, Notes()
    assert scenarios is not None
    if not np.allclose(x, question.subject.portfolio.today, rtol=1e-9, atol=0):
        if not scenarios.is_complete:
            raise InputError(
                "These scenarios are only the tail of today's book, so they would understate the risk of other "
                "holdings. Export every scenario to measure those."
            )
        aimed = "Weighted scenarios were aimed at one book, and may miss the tail of these other holdings."
        notes = Notes(warnings=(aimed,) * scenarios.is_weighted)
    losses, shortfall, probability = scenarios.matrix.times(x), None, None
    if question.threshold is not None:
        if not scenarios.is_complete and question.threshold < losses.min():
            raise InputError(f"The tail scenarios start at a loss of {losses.min():,.6g}. Give a threshold above it.")
        probability, doubts = _tail_probability(scenarios, losses, question.threshold)
        notes += doubts
    if question.shortfall is not None:
        shortfall, doubts = scenario_shortfall(scenarios, losses, question.shortfall)
        notes += doubts
    found = _measured(question, scenarios, losses, None, None)
    return found._replace(tail_probability=probability, shortfall=shortfall, notes=found.notes + notes)


def without_simulation(question: Question, method: str) -> Found:
    """By one of the analytic methods."""
    from cvar_opt.analytic.methods import analytic_risk, exact_shortfall

    model, x, shortfall, notes = question.subject.model, question.holdings, None, Notes()
    if model is None:
        raise InputError(f"The method {method!r} needs a model. Imported scenarios have one method: {SIMULATION}.")
    if question.shortfall is not None:
        value, notes = exact_shortfall(model, x, question.shortfall, method=method)
        shortfall = ShortfallFigure(question.shortfall, value, None, None, method)
    found = analytic_risk(model, x, method=method, alpha=question.alpha, threshold=question.threshold)

    def summed(labels: Integers) -> Contributions:
        var, cvar = sums_by(labels, found.var_contributions), sums_by(labels, found.cvar_contributions)
        return Contributions(var, np.full(len(var), np.nan), cvar, np.full(len(var), np.nan))

    return Found(
        book_figures(question.subject, x, var=found.var, cvar=found.cvar),
        None if found.tail_probability is None else Estimate(found.tail_probability, float("nan")),
        shortfall,
        summed(np.arange(len(x))),
        None if question.labels is None else summed(question.labels),
        None,
        found.notes + notes,
    )


def _to_tolerance(
    model: CreditModel, aim: Aim, sampler: Sampler, samples: int, tolerance: float | None, seed: np.random.SeedSequence
) -> tuple[ScenarioSet, Floats]:
    """Scenarios, and the book's loss in each."""
    while True:
        scenarios = draw_for_holdings(model, aim, sampler, samples, seed)
        losses, needed = scenarios.matrix.times(aim.holdings), None
        if tolerance is not None:
            found = estimate_tail(scenarios, losses, aim.alpha)
            needed = more_samples(samples, [found.cvar_interval[1] - found.cvar], found.cvar, tolerance)
        if needed is None:
            return scenarios, losses
        samples = needed
        del scenarios  # Their memory is needed for the next draw.


def _measured(
    question: Question, scenarios: ScenarioSet, losses: Floats, sampler: Sampler | None, jumps: Floats | None
) -> Found:
    figures = simulated_figures(question.subject, question.holdings, scenarios, question.alpha, losses=losses)
    sums = ContributionSums(scenarios, question.holdings, losses, question.alpha, jumps=jumps)
    windowed = (
        f"Few scenarios lose exactly VaR, so its contributions are fitted to those within {sums.window:,.4g} of it."
    )
    notes = Notes(assumptions=(windowed,) * (sums.window > 0), warnings=tuple(thin_tail(figures, remedy(sampler))))
    of_groups = None if question.labels is None else sums.summed(question.labels)
    return Found(figures, None, None, sums.summed(), of_groups, scenarios, scenarios.notes + notes)


def _tail_probability(scenarios: ScenarioSet, losses: Floats, threshold: float) -> tuple[Estimate, Notes]:
    found = estimate_tail_probability(scenarios, losses, threshold)
    beyond = scenarios.probabilities[losses > threshold + tie_width(losses)]
    if not found.value:
        return found, Notes(warnings=(f"No scenario loses more than {threshold:,.6g}, so its chance is given as 0.",))
    effective = 1 / np.sum((beyond / found.value) ** 2)
    thin = (
        f"The chance of losing more than {threshold:,.6g} rests on only {effective:.1f} effective scenarios, so it and "
        "its error are rough. Use more scenarios."
    )
    warnings = (thin,) * bool(effective < _FEWEST_BEYOND_THRESHOLD)
    return found._replace(value=min(found.value, 1.0)), Notes(warnings=warnings)
