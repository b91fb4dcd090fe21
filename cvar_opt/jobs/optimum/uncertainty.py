"""How far each optimal holding would move with another sample.

The optimum on a random half of the batches differs from the optimum on all of them by about as much as that one
differs from the truth (half-sample replication), so no extrapolation is needed across the LP's kinks and bounds.
A corrected optimum is found again from half of its precise gradient's batches. Its scenarios only set the vertex on
which it ends, and fewer have vertices further apart, so somewhat more than half are kept.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.checks import check_count
from cvar_opt.common.notes import Kind, Note, Notes
from cvar_opt.common.progress import listening, task
from cvar_opt.common.work import within_work
from cvar_opt.compute.threads import map_blocks
from cvar_opt.errors import InputError
from cvar_opt.jobs.job import Job, at_once
from cvar_opt.jobs.optimum.answer import CheckedOptimum
from cvar_opt.jobs.optimum.correction import Corrected
from cvar_opt.jobs.parts import MOST_SOLVES, if_solvable, part_of
from cvar_opt.jobs.refinements import Lack, refined
from cvar_opt.jobs.streams import Stream, stream
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.sampling.conditional.gradient import BATCHES
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

# Up to this many positions a solve is so quick that more can be afforded.
_SMALL_BOOK = 1000
# With this share, the stated errors match the spread between seeds (benchmark `stable_weights`).
_KEPT_IF_CORRECTED = 5 / 8
# The halves of a precise gradient's batches. Each of the last three mirrors one of the first, and tells no more.
_HALVES = [np.isin(range(BATCHES), half) for half in combinations(range(BATCHES), BATCHES // 2)]
# What the answer and its default resamples may spend together, in units of what each resample may. They get one such
# unit however dear the answer was (benchmark `mandates`).
_RESAMPLING_WORK = 2
Kept = dict[str | None, Flags]


class HoldingErrors(NamedTuple):
    """Each x_i's standard error, NaN if under two halves were solved, and its degrees of `freedom`."""

    values: Floats | float = np.nan
    freedom: int = 0
    notes: Notes = Notes()


def check_resamples(resamples: int | None) -> None:
    """Refuse now what could not be used after all the sampling."""
    if resamples is not None and check_count("resamples", resamples, 0, MOST_SOLVES) == 1:
        raise InputError("resamples is 1, which gives no spread. Give at least 2, or 0 for no errors on the holdings.")


def _default_resamples(bound: BoundMandate, answer: CheckedOptimum) -> int:
    """Fewer for a large book and under shortfall risk, where each is a long solve."""
    if answer.expansion is not None:
        return len(_HALVES) // 2
    positions = len(bound.portfolio) * (1 if bound.mandate.shortfall is None else 10)
    return 8 if positions <= _SMALL_BOOK else 4


def holding_errors(
    job: Job, bound: BoundMandate, answer: CheckedOptimum, resamples: int | None
) -> tuple[HoldingErrors, list[Lack]]:
    """From so many `resamples`, whatever work they take, or from as many of the default number as are cheap."""
    # Where the solve itself gave way to an estimate, one on half the scenarios would not end either.
    is_estimate = answer.solution.stopped_early and not bound.has_trade_rules
    by_default = 0.0 if is_estimate else bound.usual_work(answer.samples)
    allowed = by_default if resamples is None else np.inf
    in_all = max(_RESAMPLING_WORK * allowed - answer.work, allowed)
    count = _default_resamples(bound, answer) if resamples is None else resamples
    rng = np.random.default_rng(stream(job.root, Stream.RESAMPLING))
    share = 0.5 if answer.expansion is None else _KEPT_IF_CORRECTED
    parts = ({stress: _part(each, share, rng) for stress, each in answer.samples.items()} for _ in range(count))

    def resample(numbered: tuple[int, Kept]) -> tuple[Floats | None, list[Lack], float]:
        solve = partial(if_solvable, partial(_squared_move, bound, answer, *numbered), "A resample is left out")
        with within_work() as work:
            return *refined("a resample", solve, allowed), work.spent

    squares = []
    unsolved = 0
    spent = 0.0
    is_late = False
    most = at_once(job, len(answer.scenarios), solves=True)
    with task("Measuring each holding's uncertainty", count) as advance, listening(None):
        for square, lacks, work in map_blocks(resample, enumerate(parts), most):
            advance(1)
            if square is not None:
                squares.append(square)
            unsolved += square is None and not lacks
            spent += work
            is_late = any(lack.is_late for lack in lacks)
            # One resample alone gives no error, so a second is tried whatever the first has spent.
            if lacks or (spent >= in_all and len(squares) + unsolved > 1):
                break
    errors = _from_squares(job, answer, squares, unsolved)
    if len(squares) + unsolved == count:
        return errors, []
    name = f"{count - len(squares) - unsolved} of the {count} resamples" if errors.freedom else "the holdings' errors"
    return errors, [Lack(name if is_late else f"{name} (give {flag('resamples')} to wait for them)", is_late)]


def _from_squares(job: Job, answer: CheckedOptimum, squares: list[Floats], unsolved: int) -> HoldingErrors:
    notes = Notes()
    if unsolved:
        point = (
            f"On {unsolved} of the half-samples the mandate had no optimum, so the holdings are less certain than "
            "their errors say."
        )
        notes = Notes(warnings=(Note(point, Kind.PRECISION, detail=job.source.remedy),))
    if len(squares) < 2:
        return HoldingErrors(notes=notes)
    freedom = len(squares) if answer.expansion is None else min(len(squares), len(_HALVES) // 2)
    return HoldingErrors(np.sqrt(np.mean(squares, axis=0)), freedom, notes)


def _squared_move(bound: BoundMandate, answer: CheckedOptimum, number: int, kept: Kept) -> Floats:
    """One estimate of each holding's variance: the square of its move in a resample."""
    expansion = answer.expansion
    half = Corrected({stress: part_of(scenarios, kept[stress]) for stress, scenarios in answer.samples.items()})
    if expansion is None:
        # An odd number of batches has no exact half.
        scale = kept[None].sum() / (~kept[None]).sum()
    else:
        scale = 1.0
        bound = expansion.bound
        half = expansion.program(half.samples, answer.zoom, _HALVES[number % len(_HALVES)])
    x = half.solve(bound.without_trade_rules(), start=answer.without_rules, least_turnover=True).x
    return scale * (x - answer.without_rules) ** 2


def _part(scenarios: ScenarioSet, share: float, rng: np.random.Generator) -> Flags:
    batches = int(scenarios.batch_index.max()) + 1
    return (rng.permutation(batches) < int(share * batches))[scenarios.batch_index]
