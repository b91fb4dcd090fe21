"""How far each optimal holding would move with another sample.

The optimum on a random half of the batches differs from the optimum on all of them by about as much as that one
differs from the truth (half-sample replication), so no extrapolation is needed across the LP's kinks and bounds.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.checks import check_count
from cvar_opt.common.progress import listening, task
from cvar_opt.errors import InfeasibleError, InputError, SolverError, UnboundedError
from cvar_opt.jobs.sources.base import Drawn
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.scenarios.scenario_set import ScenarioSet

_MOST_RESAMPLES = 1000


def resample_count(mandate: BoundMandate, resamples: int | None) -> int:
    """The number asked for. By default fewer for a large book and under shortfall risk, where each is a long solve."""
    if resamples is None:
        positions = len(mandate.portfolio) * (1 if mandate.mandate.shortfall is None else 10)
        return 16 if positions <= 100 else 8 if positions <= 1000 else 4
    if check_count("resamples", resamples, 0, _MOST_RESAMPLES) == 1:
        raise InputError("resamples is 1, which gives no spread. Give at least 2, or 0 for no errors on the holdings.")
    return resamples


def unsolved_resamples(count: int, advice: str) -> Iterator[str]:
    """A warning if some half-samples gave no optimum."""
    if count:
        yield (
            f"On {count} of the half-samples the mandate had no optimum, so the holdings are less certain than their "
            f"errors say. {advice}"
        )


def solve_on_part(
    mandate: BoundMandate, samples: Drawn, kept: Mapping[str | None, Flags], start: Floats
) -> Floats | None:
    """The optimum, without rules on trades, on the scenarios flagged `kept`; None if they give none."""
    if not all(flags.any() for flags in kept.values()):
        return None
    part = {key: s.reweighted(s.likelihood_ratios * kept[key] / kept[key].mean()) for key, s in samples.items()}
    try:
        with listening(None):
            return mandate.without_trade_rules().solve(part, start=start, least_turnover=True, explain=False).x
    except (InfeasibleError, UnboundedError, InputError, SolverError):
        return None


def holding_errors(
    mandate: BoundMandate, samples: Drawn, optimum: Floats, resamples: int, seed: np.random.SeedSequence
) -> tuple[Floats, int]:
    """The standard error of each x_i (NaN if under two half-samples could be solved), and how many were solved."""
    rng, squares = np.random.default_rng(seed), []
    with task("Measuring each holding's uncertainty", resamples) as advance:
        for _ in range(resamples):
            kept = {key: _half(scenarios, rng) for key, scenarios in samples.items()}
            answer = solve_on_part(mandate, samples, kept, optimum)
            if answer is not None:
                squares.append((answer - optimum) ** 2 * kept[None].sum() / (~kept[None]).sum())
            advance(1)
    errors = np.sqrt(np.mean(squares, axis=0)) if len(squares) > 1 else np.full(len(optimum), np.nan)
    return errors, len(squares)


def _half(scenarios: ScenarioSet, rng: np.random.Generator) -> Flags:
    batches = int(scenarios.batch_index.max()) + 1
    return (rng.permutation(batches) < batches // 2)[scenarios.batch_index]
