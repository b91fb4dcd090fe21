"""The `stress` job."""

from dataclasses import dataclass
from functools import partial

from cvar_opt.common.checks import DEFAULT_ALPHA
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.compute.threads import Errands, use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.holdings import HoldingsLike, TradesLike, proposed_book
from cvar_opt.jobs.job import at_once, new_job
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.stress.file import StressesLike
from cvar_opt.jobs.stress.table import StressRow, stress_row, stress_rows
from cvar_opt.mandate.mandate import Mandate
from cvar_opt.models.base import CreditModel
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.sampling.base import Sampler
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag


@dataclass(frozen=True, kw_only=True, eq=False)
class StressResult(Result):
    """A book under its model and under each stress.

    Attributes:
        sampler: the sampler that drew the scenarios; None if they are imported.
        risks: the risks that the base model counts, in words.
        base: the figures with no stress, as a row like those of `stresses`.
        stresses: for each stress its `name`, and the `Figures` of the `current` and of the `proposed` book (None if
            none was given). Each has `immediate_loss` too, which its losses include. With a benchmark, `active` has
            `current` and `proposed` for the book less that.
    """

    sampler: Sampler | None
    risks: str
    base: StressRow
    stresses: tuple[StressRow, ...]


def stress(
    model: CreditModel | ScenarioSet,
    stresses: StressesLike,
    *,
    portfolio: Portfolio | None = None,
    holdings: HoldingsLike | None = None,
    trades: TradesLike | None = None,
    risk_relative_to: str | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 0,
    sampler: Sampler | str | None = None,
    samples: int | None = None,
    threads: int | None = None,
    confirm: Readings = (),
) -> StressResult:
    """The risk of today's book, and of a proposed one, under each stress.

    Args:
        model: the base model, which each stress changes, or imported scenarios.
        stresses: a TOML file of `[[stress]]` tables, or a list of such tables as dictionaries.
        portfolio: the positions that imported scenarios belong to. A model brings its own.
        holdings, trades: the proposed book, given as for `risk`.
        risk_relative_to: a column of benchmark weights. Each row then has the figures against it too.
        alpha: the confidence level of VaR and CVaR.
        seed: the same seed gives the same result.
        sampler: a sampler or its name; by default `Adaptive()`.
        samples: scenarios for each stress, 20,000 by default.
        threads: how many to use; by default all cores.
        confirm: the readings that a refusal has offered to confirm.
    """
    if stresses is None:
        raise InputError(
            f"No stress is given. Name their file with {flag('stresses')}, such as the stresses.toml that "
            "`cvar-opt init` writes."
        )
    with use_threads(threads), confirming(confirm):
        job = new_job(model, portfolio, stresses, alpha, seed, sampler, samples)
        source = job.source
        proposed, notes = proposed_book(source.portfolio, holdings, trades)
        benchmark_for = None
        if risk_relative_to is not None:
            bound = source.bind(Mandate(risk_relative_to=risk_relative_to, min_return="none"), alpha, optimizing=False)
            benchmark_for = bound.benchmark_for
            notes += bound.column_notes
        with Errands(side_by_side=at_once(job, samples) > 1) as errands:
            stressing = errands.start(partial(stress_rows, job, proposed, benchmark_for))
            base, of_base = stress_row(job, None, proposed, benchmark_for)
            rows, doubts, _ = stressing()
    notes = source.notes + notes + of_base + doubts
    return StressResult(
        alpha=alpha,
        seed=seed,
        horizon=source.horizon,
        notes=notes,
        sampler=source.sampler,
        risks=source.risks,
        base=base,
        stresses=rows,
    )
