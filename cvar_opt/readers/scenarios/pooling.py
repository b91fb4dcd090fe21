"""Several runs of one book as one set of scenarios.

Run k estimates any mean as Σ h_j f_j / J_k. Weighting the runs by their sizes gives Σ h_j f_j / ΣJ_k, so every ratio
stays as it is, whichever distribution its run was drawn from.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import STANDARD_ERRORS, estimate_mean
from cvar_opt.readers.scenarios.losses import TELLING_SCENARIOS
from cvar_opt.scenarios.block_store import BlockStore
from cvar_opt.scenarios.loss_matrix import ReorderedMatrix, row_chunks
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag
from cvar_opt.tables.streaming.sheet import compact


def pool(runs: Sequence[ScenarioSet], names: Sequence[str], today: Floats | None) -> ScenarioSet:
    """The runs one after the other, in the first one's order of positions. `today` is the book, by default all ones."""
    ids = pd.Index(runs[0].ids)
    blocks = BlockStore()
    losses = []
    expected = []
    for run, name in zip(runs, names, strict=True):
        if not run.is_complete:
            raise InputError(f"{name} is only a tail, which may end above the pooled VaR. Pool whole runs only.")
        if len(unshared := ids.symmetric_difference(pd.Index(run.ids))):
            raise InputError(
                f"{names[0]} and {name} do not both hold {listing(map(quoted, unshared))}. Pool runs of one book."
            )
        order = pd.Index(run.ids).get_indexer(ids)
        matrix = run.matrix if run.ids == runs[0].ids else ReorderedMatrix(run.matrix, order)
        blocks.extend(compact(block) for _, block in row_chunks(matrix, np.arange(len(run))))
        losses.append(matrix.times(np.ones(len(ids)) if today is None else today))
        if run.expected_losses is not None:
            expected.append(run.expected_losses[order])
    _refuse_partial_omissions(runs, names)
    if len({run.horizon for run in runs}) > 1:
        raise InputError(
            f"{listing(names)} are not known to share a horizon. Pool runs of one horizon, and give it with "
            f"{flag('horizon')}."
        )
    if not all(np.allclose(other, expected[0], rtol=1e-6, atol=0) for other in expected):
        raise InputError(f"The expected losses of {listing(names)} differ. Pool runs of one book under one model.")
    first_batches = np.cumsum([0, *(run.batch_index.max() + 1 for run in runs[:-1])])
    batches = np.concatenate([run.batch_index + first for run, first in zip(runs, first_batches, strict=True)])
    said = f"Pooled {len(runs)} independent runs, each weighted by its size, into {len(batches):,} scenarios."
    notes = Notes(reconciliation=(said,))
    for problem in _disagreements(runs, names, losses):
        notes += require_confirmation("pooling", problem, meaning="the runs are of one book and model")
    return ScenarioSet(
        blocks.matrix(),
        likelihood_ratios=np.concatenate([run.likelihood_ratios for run in runs]),
        ids=ids,
        batches=None if all(run.batches is None for run in runs) else batches,
        expected_losses=expected[0] if expected else None,
        omitted=ids[np.logical_and.reduce([ids.isin(run.omitted) for run in runs])],
        is_for_optimizer=all(run.is_for_optimizer for run in runs),
        horizon=runs[0].horizon,
        pd_horizon=runs[0].pd_horizon,
        notes=sum((run.notes for run in runs), Notes()) + notes,
    )


def _refuse_partial_omissions(runs: Sequence[ScenarioSet], names: Sequence[str]) -> None:
    """A run that did not simulate a position would dilute the losses that another shows for it."""
    for run, name in zip(runs, names, strict=True):
        if all(set(other.omitted) <= set(run.omitted) for other in runs):
            continue
        ids = pd.Index(run.ids)
        chunks = row_chunks(run.matrix, np.arange(len(run)))
        chances = sum((block != 0).T @ run.probabilities[index] for index, block in chunks)
        for other, other_name in zip(runs, names, strict=True):
            # A count of rare losses has its root for a standard error.
            is_lacking = ids.isin(other.omitted) & (chances * len(other) > STANDARD_ERRORS**2)
            if is_lacking.any():
                raise InputError(
                    f"{other_name} has nothing for {listing(ids[is_lacking])}, whose losses {name} "
                    "shows. Pool runs that hold the same positions."
                )


def _disagreements(runs: Sequence[ScenarioSet], names: Sequence[str], losses: list[Floats]) -> Iterator[str]:
    """Refuse runs that are not independent, and name those whose tails differ by more than their errors allow."""
    far_out = [np.sort(loss)[-min(TELLING_SCENARIOS, len(loss))] for loss in losses]
    for one, other in combinations(range(len(runs)), 2):
        count = min(len(runs[one]), len(runs[other]))
        pair = f"{names[one]} and {names[other]}"
        if losses[one][:count].any() and np.allclose(losses[one][:count], losses[other][:count], rtol=1e-6, atol=0):
            raise InputError(f"{pair} hold the same scenarios. Give each run once, and draw each with its own seed.")
        level = min(far_out[one], far_out[other])
        first, second = (estimate_mean(runs[run], (losses[run] >= level).astype(float)) for run in (one, other))
        gap = abs(first.value - second.value)
        if count > TELLING_SCENARIOS and gap > STANDARD_ERRORS * (first.stderr + second.stderr) + 1e-9:
            yield (
                f"{pair} disagree: they put the probability of losing {level:,.6g} or more at {first.value:.3g} and "
                f"{second.value:.3g}. Check that they are runs of one book and model, each with its own likelihoods."
            )
