"""The `stress` job."""

from dataclasses import dataclass
from typing import Any

from cvar_opt.common.checks import DEFAULT_ALPHA, check_alpha
from cvar_opt.common.confirm import Readings, confirming
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.record import Result, check_tail_level, sampler_record
from cvar_opt.jobs.sources.choice import as_source
from cvar_opt.jobs.streams import root_seed
from cvar_opt.jobs.stress.table import StressRow, TradedBook, figures_by_stress, figures_of_books, stress_rows
from cvar_opt.jobs.what_if import proposed_book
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
            none was given). Each has `immediate_loss` too, which its losses include.
    """

    sampler: Sampler | None
    risks: str
    base: StressRow
    stresses: tuple[StressRow, ...]

    def _content(self) -> dict[str, Any]:
        return sampler_record(self.sampler) | {"risks": self.risks, "base": self.base, "stresses": self.stresses}


def stress(
    model: CreditModel | ScenarioSet,
    stresses: Any,
    *,
    portfolio: Portfolio | None = None,
    holdings: Any = None,
    trades: Any = None,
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
        alpha: the confidence level of VaR and CVaR.
        seed: the same seed gives the same result.
        sampler: a sampler or its name; by default `Adaptive()`.
        samples: scenarios for each stress, 20,000 by default.
        threads: how many to use; by default all cores.
        confirm: the readings that a refusal has offered to confirm.
    """
    if stresses is None:
        raise InputError(f"No stress is given. Name their file with {flag('stresses')}; `cvar-opt init` writes one.")
    root = root_seed(seed)
    with confirming(confirm):
        source = as_source(model, portfolio, sampler=sampler, stresses=stresses, samples=samples)
        source.notes += check_tail_level(alpha)
        proposed, notes = proposed_book(source.portfolio, holdings, trades)
    books = [TradedBook(source.portfolio.today)]
    if holdings is not None or trades is not None:
        books.append(proposed)
    with use_threads(threads):
        base, of_base = figures_of_books(source, books, check_alpha(alpha), samples, root)
        figures, doubts = figures_by_stress(source.stresses, books, alpha, samples, root)
    return StressResult(
        alpha=alpha,
        seed=seed,
        notes=source.notes + notes + of_base + doubts,
        sampler=source.sampler,
        risks=source.risks,
        base=stress_rows({"No stress": base})[0],
        stresses=stress_rows(figures),
    )
