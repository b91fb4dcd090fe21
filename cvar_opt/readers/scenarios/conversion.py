"""From the columns that are kept of a file to a set of scenarios with a column of losses for each position."""

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Floats
from cvar_opt.readers.scenarios.hedges import derived_hedges
from cvar_opt.readers.scenarios.losses import reference_values, to_losses, unit_scales
from cvar_opt.readers.scenarios.matching import Matching
from cvar_opt.readers.scenarios.options import Options
from cvar_opt.readers.scenarios.outcomes import Outcomes
from cvar_opt.readers.scenarios.weights import Weights
from cvar_opt.scenarios.factored import FactoredMatrix, merge_proportional_columns
from cvar_opt.scenarios.file_format import is_for_optimizer
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.tables.streaming.sheet import compact, dense


def as_scenarios(
    outcomes: Outcomes, matching: Matching, weights: Weights, expected: Floats | None, options: Options, own: bool
) -> ScenarioSet:
    """The outcomes' blocks are used up. `expected` is each kept column's expected loss, if the file gives it."""
    portfolio = options.portfolio
    values = options.values or "loss"
    reference = options.reference or "exposure"
    scales, notes = unit_scales(outcomes.name, portfolio, matching, values, own)
    scales = np.where(matching.is_present, scales / options.parts, 1.0)
    references = None
    if values == "value" and portfolio is not None:
        references, said = reference_values(outcomes, portfolio, reference, matching, weights.ratios, weights.total)
        notes += said
    if expected is not None:
        expected = expected[matching.places] * scales

    # An obligor's column is kept once for all its facilities, and a flag stays a flag. A map then scales them.
    is_mapped = matching.is_shared.any() or values == "default"
    to_losses(outcomes, np.ones(len(matching.columns)) if is_mapped else scales, references)
    loss_map = matching.loss_map(scales if is_mapped else np.ones(len(scales)))

    omitted: list[str] = []
    if portfolio is not None:
        payouts, said = derived_hedges(outcomes, portfolio, matching, loss_map, are_flags=values == "default")
        notes += said
        is_derived = np.bincount(payouts.indices, minlength=len(portfolio)) > 0
        omitted = np.array(matching.ids)[~(matching.is_present | is_derived | portfolio.is_cash)].tolist()
        if is_derived.any():
            _add_columns(outcomes, payouts @ loss_map.T, weights.ratios, are_centred=reference.casefold() == "expected")
        if expected is not None:
            by_pd = portfolio.expected_default_losses()
            by_sample = weights.ratios @ payouts / weights.total
            expected = np.where(is_derived, np.where(np.isnan(by_pd), by_sample, by_pd), expected)

    matrix = outcomes.blocks.matrix()
    return ScenarioSet(
        FactoredMatrix(merge_proportional_columns(matrix), loss_map) if is_mapped else matrix,
        likelihood_ratios=weights.ratios,
        ids=matching.ids,
        batches=weights.batches,
        total_scenarios=weights.total,
        expected_losses=expected,
        omitted=omitted,
        is_for_optimizer=outcomes.scenario_ids is not None and is_for_optimizer(outcomes.scenario_ids[0]),
        notes=notes,
    )


def _add_columns(outcomes: Outcomes, losses: sparse.csr_array, ratios: Floats, *, are_centred: bool) -> None:
    """Add `losses`, scenarios × kept columns. Where the others `are_centred` on their means, so are these."""
    means = ratios @ losses / ratios.sum()
    first = 0
    for index, block in enumerate(outcomes.blocks):
        end = first + block.shape[0]
        filled = block + losses[first:end]
        outcomes.blocks[index] = compact(dense(filled) - means if are_centred else filled)
        first = end
