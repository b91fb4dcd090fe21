"""How far each optimal holding would move with another sample.

The optimum on a random half of the batches differs from the optimum on all of them by about as much as that one
differs from the truth (half-sample replication), so no extrapolation is needed across the LP's kinks and bounds.
A corrected optimum is found again from half of its precise gradient's batches. Its scenarios only set the vertex on
which it ends, and fewer have vertices further apart, so somewhat more than half are kept.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Kind, Note
from cvar_opt.common.progress import listening, task
from cvar_opt.errors import InputError
from cvar_opt.jobs.optimum.answer import Answer
from cvar_opt.jobs.optimum.correction import Corrected
from cvar_opt.jobs.parts import NO_OPTIMUM, part_of
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.sampling.conditional.gradient import BATCHES
from cvar_opt.scenarios.scenario_set import ScenarioSet

_MOST_RESAMPLES = 1000
_SMALL_BOOK = 100
_KEPT_IF_CORRECTED = 5 / 8
# The halves of a precise gradient's batches. Each of the last three mirrors one of the first, and tells no more.
_HALVES = [np.isin(range(BATCHES), half) for half in combinations(range(BATCHES), BATCHES // 2)]


def check_resamples(resamples: int | None) -> None:
    """Refuse now what could not be used after all the sampling."""
    if resamples is not None and check_count("resamples", resamples, 0, _MOST_RESAMPLES) == 1:
        raise InputError("resamples is 1, which gives no spread. Give at least 2, or 0 for no errors on the holdings.")


def default_resamples(bound: BoundMandate, answer: Answer) -> int:
    """Fewer for a large book and under shortfall risk, where each is a long solve."""
    if answer.expansion is not None:
        return len(_HALVES) // 2
    positions = len(bound.portfolio) * (1 if bound.mandate.shortfall is None else 10)
    return 16 if positions <= _SMALL_BOOK else 8 if positions <= 1000 else 4


def unsolved_resamples(count: int, advice: str) -> Iterator[Note]:
    """A warning if some half-samples gave no optimum."""
    if count:
        point = (
            f"On {count} of the half-samples the mandate had no optimum, so the holdings are less certain than their "
            "errors say."
        )
        yield Note(point, Kind.PRECISION, detail=advice)


def holding_errors(
    bound: BoundMandate, answer: Answer, resamples: int, seed: np.random.SeedSequence
) -> tuple[Floats, int, int]:
    """Each x_i's standard error, NaN if under two halves were solved; how many were; and its degrees of freedom."""
    rng = np.random.default_rng(seed)
    optimum = answer.without_rules
    expansion = answer.expansion
    free = (bound if expansion is None else expansion.bound).without_trade_rules()

    def squared_move(resample: tuple[int, dict[str | None, Flags]]) -> Floats | None:
        number, kept = resample
        with suppress(*NO_OPTIMUM), listening(None):
            half = Corrected({key: part_of(scenarios, kept[key]) for key, scenarios in answer.samples.items()})
            if expansion is not None:
                half = expansion.program(half.samples, answer.zoom, _HALVES[number % len(_HALVES)])
            x = free.solve(
                half.samples, corrections=half.corrections, start=optimum, least_turnover=True, explain=False
            ).x
            return (x - optimum) ** 2 * (1 if expansion else kept[None].sum() / (~kept[None]).sum())
        return None

    share = 0.5 if expansion is None else _KEPT_IF_CORRECTED
    halves = enumerate({key: _part(each, share, rng) for key, each in answer.samples.items()} for _ in range(resamples))
    squares = []
    with task("Measuring each holding's uncertainty", resamples) as advance:
        for square in map(squared_move, halves):
            squares += [] if square is None else [square]
            advance(1)
    errors = np.sqrt(np.mean(squares, axis=0)) if len(squares) > 1 else np.full(len(optimum), np.nan)
    return errors, len(squares), len(squares) if expansion is None else min(len(squares), len(_HALVES) // 2)


def _part(scenarios: ScenarioSet, share: float, rng: np.random.Generator) -> Flags:
    batches = int(scenarios.batch_index.max()) + 1
    return (rng.permutation(batches) < int(share * batches))[scenarios.batch_index]
