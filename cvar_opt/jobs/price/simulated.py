"""Each deal's change in CVaR under a model, with its client's own outcome integrated out."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.compute.footprint import Footprint
from cvar_opt.compute.threads import map_blocks
from cvar_opt.jobs.job import Job
from cvar_opt.jobs.price.effects import Effects, in_lots
from cvar_opt.jobs.price.outcomes import ClientOutcomes, draw_client_outcomes, outcome_count
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.tolerance import FEWEST_DEFAULT_SAMPLES, thin_tail
from cvar_opt.measures.changes import CVaRChanges
from cvar_opt.measures.estimates import Estimate
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.audit import doubts
from cvar_opt.sampling.base import Aim, Proposal
from cvar_opt.sampling.generate import Recipe
from cvar_opt.scenarios.factored import FactoredMatrix
from cvar_opt.scenarios.loss_matrix import MemoryMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

# Three arrays of single precision.
_BYTES_PER_CELL = 12


def simulated_effects(job: Job, model: CreditModel, deals: Integers) -> Effects:
    """For the positions `deals` of `model`, which is the job's with those added and not held."""
    sampler = job.source.sampler
    assert sampler is not None
    today = model.portfolio.today
    # A large deal's default carries milder years into the tail, so a second aim lies between the tail and the body.
    aims = [Aim(today, job.alpha), Aim(today, 1 - np.sqrt(1 - job.alpha))]
    proposal = sampler.common_proposal(model, aims, stream(job.root, Stream.PILOT))
    found = job.source.settle(partial(_attempt, job, proposal, deals), lambda each: each.notes.warnings, job.samples)
    notes = Notes(assumptions=(f"{found.samples:,} scenarios from the {sampler.name} sampler.",))
    if not sampler.draws_mild_scenarios:
        blind = f"The {sampler.name} sampler draws no mild years, so it may miss part of a large deal's risk."
        notes += Notes(warnings=(Note(blind, Kind.PRECISION, detail=f"Use {flag('sampler', 'adaptive')}."),))
    return found._replace(notes=notes + found.notes)


def _attempt(job: Job, proposal: Proposal, deals: Integers, samples: int | None) -> Effects:
    model = proposal.model
    today = model.portfolio.today
    count = FEWEST_DEFAULT_SAMPLES if samples is None else check_count("samples", samples)
    recipe = Recipe(proposal, count, stream(job.root, Stream.SCENARIOS))
    cells_each = count * outcome_count(model)
    lots = in_lots(deals, cells_each)
    Footprint(count, len(today)).require(_BYTES_PER_CELL * cells_each * len(lots[0]))
    estimates: list[Estimate] = []
    for lot in lots:
        outcomes = draw_client_outcomes(recipe, lot)
        losses = outcomes.losses
        scenarios = _as_scenarios(losses, outcomes.log_ratios, proposal)
        changes = CVaRChanges(scenarios, losses, job.alpha)
        crowding = _crowding(losses, scenarios.probabilities, changes.tail.cvar)
        estimates += map_blocks(partial(_change, changes, outcomes, scenarios.probabilities, crowding), range(len(lot)))
        del outcomes  # Its memory is needed for the next lot.
    audit = doubts(proposal, scenarios, Aim(today, job.alpha), stream(job.root, Stream.AUDIT))
    warnings = [Note(doubt.point, doubt.kind, detail=f"{doubt.detail} {job.source.remedy}") for doubt in audit]
    warnings += thin_tail(changes.tail.effective_tail_scenarios, job.source.remedy)
    values, stderrs = np.transpose(estimates)
    notes = Notes(warnings=tuple(warnings))
    return Effects(changes.tail, count, model.expected_losses()[deals], values, stderrs, notes)


def _as_scenarios(losses: Floats, log_ratios: Floats, proposal: Proposal) -> ScenarioSet:
    """A set that measures today's book, whose `losses` these are, and no other."""
    today = proposal.model.portfolio.today
    matrix = FactoredMatrix(MemoryMatrix(losses[:, None]), sparse.csr_array([today / (today @ today)]))
    return ScenarioSet(matrix, likelihood_ratios=np.exp(log_ratios), batches=proposal.batches(len(losses)))


def _crowding(losses: Floats, probabilities: Floats, cvar: float) -> Callable[[Floats], Floats]:
    """Roughly how many times more often than the model the sampler reaches a loss, as a function of that loss."""
    levels = np.linspace(losses.min(), min(cvar, losses.max()))
    is_reached = losses >= levels[:, None]
    times = is_reached.mean(axis=1) / (is_reached @ probabilities)
    return lambda loss: np.interp(loss, levels, times)


def _change(
    changes: CVaRChanges,
    outcomes: ClientOutcomes,
    probabilities: Floats,
    crowding: Callable[[Floats], Floats],
    deal: int,
) -> Estimate:
    before = outcomes.losses + outcomes.moved[deal]
    chances = outcomes.chances[deal].astype(float)
    if outcomes.moved[deal].any():
        # The rest of the book may have been drawn with any outcome of a present client. Any shares among those that
        # add up to one are unbiased, and the best are the sampler's own, which favour a large client's default.
        favour = crowding(before)
        as_drawn = np.take_along_axis(favour, outcomes.drawn[deal][None], axis=0)[0]
        probabilities = probabilities * as_drawn / np.sum(chances * favour, axis=0)
    return changes.of(before, outcomes.added[deal], chances * probabilities)
