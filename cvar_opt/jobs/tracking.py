"""Tracking error: the standard deviation of the loss of a book less its benchmark.

Scenarios that are aimed at the tail say little of it, so a model draws ordinary periods for it. Given the factors, the
obligors' own outcomes are integrated out, since in a safe book most of the variance comes from defaults too rare to
count. Only the factors and the residuals are left to chance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_opt.common.arrays import Floats
from cvar_opt.common.shares import ROUNDED_SUM
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.sources.base import Seed, Source
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.jobs.tolerance import FEWEST_DEFAULT_SAMPLES, FEWEST_TAIL_SCENARIOS
from cvar_opt.measures.estimates import STANDARD_ERRORS, Estimate, estimate_deviation, estimate_mean
from cvar_opt.models.base import CreditModel
from cvar_opt.sampling.adaptive.mixture import BATCHES, Component, MixtureProposal
from cvar_opt.sampling.base import Aim, child_seed, chunk_rows
from cvar_opt.sampling.factor_proposals import ShiftedNormal
from cvar_opt.sampling.generate import Recipe
from cvar_opt.sampling.outcomes import total_losses
from cvar_opt.sampling.twist import twist_at
from cvar_opt.scenarios.scenario_set import ScenarioSet

# A standard deviation needs fewer draws than a tail: one for every four scenarios gives it to about 1%.
_SCENARIOS_PER_DRAW = 4


def with_tracking_errors(
    source: Source, books: Sequence[tuple[Figures, Floats]], samples: int | None, seed: Seed
) -> list[Figures]:
    """Each book's figures with the tracking error of its active position, (positions,), all from common draws.

    There is none where the book has no value, or where imported scenarios do not show ordinary periods.
    """
    positions = np.array([position for _, position in books])
    if source.model is None:
        # Imported scenarios are the same whatever the aim.
        given = (source.for_holdings(Aim(position, 0.5), None, seed) for position in positions)
        deviations = [_of_scenarios(sample.scenarios, sample.losses) for sample in given]
    else:
        draws = max(samples or 0, FEWEST_DEFAULT_SAMPLES) // _SCENARIOS_PER_DRAW
        deviations = [*_of_model(source.model, positions, draws, stream(seed, Stream.TRACKING))]
    return [_with_deviation(figures, found) for (figures, _), found in zip(books, deviations, strict=True)]


def _with_deviation(figures: Figures, deviation: Estimate | None) -> Figures:
    if deviation is None or figures.exposure is None or figures.exposure <= 0:
        return figures
    value, stderr = (1e4 * money / figures.exposure for money in deviation)
    return replace(figures, tracking_error_bp=value, tracking_error_bp_stderr=stderr)


def _of_scenarios(scenarios: ScenarioSet, losses: Floats) -> Estimate | None:
    probabilities = scenarios.probabilities
    total = estimate_mean(scenarios, np.ones(len(scenarios)))
    holds_all = abs(total.value - 1) <= ROUNDED_SUM + STANDARD_ERRORS * np.nan_to_num(total.stderr)
    is_thin = scenarios.is_weighted and total.value**2 < FEWEST_TAIL_SCENARIOS * (probabilities @ probabilities)
    if is_thin or not (holds_all and scenarios.is_complete):
        return None
    return estimate_deviation(scenarios, losses, losses**2)


def _of_model(model: CreditModel, positions: Floats, draws: int, seed: Seed) -> list[Estimate]:
    """In money, for each of `positions`, (books, positions)."""
    proposal = _proposal(model, positions, draws // BATCHES, child_seed(seed, 0))
    recipe = Recipe(proposal, draws, child_seed(seed, 1))
    per_outcome = model.loss_map @ positions.T

    def of_block(block: int) -> tuple[Floats, Floats]:
        rng, residual_rng = (np.random.default_rng(child_seed(recipe.seed, block, key)) for key in (0, 1))
        moments = []
        log_ratios = []
        for factors, outcomes, of_chunk in proposal.draw(recipe.sizes[block], rng):
            whole = model.factored_losses(factors, outcomes, residual_rng) @ per_outcome
            chances = model.chances(factors)
            of_books = []
            for position, loss in zip(positions, whole.T, strict=True):
                by_obligor = model.obligor_losses(factors, position)
                given = twist_at(model.law, chances, by_obligor, 0.0)
                # The part that is a sum over obligors gives way to its moments given the factors.
                additive = total_losses(model.law, by_obligor, outcomes)
                mean = given.mean + loss - additive
                square = given.variance + given.mean**2 + loss**2 - additive**2
                of_books.append((mean, square))
            moments.append(np.array(of_books))
            log_ratios.append(of_chunk)
        return np.concatenate(moments, axis=2), np.concatenate(log_ratios)

    moments, log_ratios = zip(*recipe.each_block(of_block, "Measuring tracking error"), strict=True)
    ratios = np.exp(np.concatenate(log_ratios))
    weighted = ScenarioSet(np.zeros((draws, 1)), likelihood_ratios=ratios, batches=proposal.batches(draws))
    return [estimate_deviation(weighted, *of_book) for of_book in np.concatenate(moments, axis=2)]


def _proposal(model: CreditModel, positions: Floats, pilot: int, seed: Seed) -> MixtureProposal:
    """Half the model's own law, and half shifted to the factors from which each book's variance comes."""
    factors = np.random.default_rng(seed).standard_normal((pilot, len(model.factor_names)))
    components = [Component(len(positions), ShiftedNormal.around(np.zeros(factors.shape[1])))]
    chunks = np.array_split(factors, -(-pilot // chunk_rows(model)))
    for position in positions:
        given = [twist_at(model.law, model.chances(part), model.obligor_losses(part, position), 0.0) for part in chunks]
        _, _, means, variances = np.concatenate(given, axis=1)
        squares = variances + (means - means.mean()) ** 2
        components.append(Component(1, ShiftedNormal.around(squares @ factors / (squares.sum() or 1))))
    return MixtureProposal(model, components)
