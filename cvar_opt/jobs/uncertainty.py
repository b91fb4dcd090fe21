"""How far each optimal holding would move with another sample.

The optimum on a random half of the batches differs from the optimum on all of them by about as much as that one
differs from the truth (half-sample replication), so no extrapolation is needed across the LP's kinks and bounds.
"""

import numpy as np

from cvar_opt.arrays import Floats
from cvar_opt.jobs.validation import solve_on_part
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.progress import task
from cvar_opt.scenario_set import ScenarioSet


def default_resamples(positions: int) -> int:
    """Fewer for a large book, where each is a long solve."""
    return 16 if positions <= 100 else 8 if positions <= 1000 else 4


def holding_errors(
    mandate: BoundMandate, scenarios: ScenarioSet, optimum: Floats, resamples: int, seed: np.random.SeedSequence
) -> tuple[Floats, int]:
    """The standard error of each x_i (NaN if under two half-samples could be solved), and how many were solved."""
    rng, batches, squares = np.random.default_rng(seed), int(scenarios.batch_index.max()) + 1, []
    with task("Measuring each holding's uncertainty", resamples) as advance:
        for _ in range(resamples):
            kept = (rng.permutation(batches) < batches // 2)[scenarios.batch_index]
            answer = solve_on_part(mandate, scenarios, kept, optimum)
            if answer is not None:
                squares.append((answer - optimum) ** 2 * kept.sum() / (~kept).sum())
            advance(1)
    errors = np.sqrt(np.mean(squares, axis=0)) if len(squares) > 1 else np.full(len(optimum), np.nan)
    return errors, len(squares)
