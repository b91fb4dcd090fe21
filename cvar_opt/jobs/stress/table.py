"""The figures of today's book and of a proposed one under each stress."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from cvar_opt.common.arrays import Floats
from cvar_opt.common.log import stage
from cvar_opt.common.notes import Note, Notes
from cvar_opt.common.progress import listening, task
from cvar_opt.jobs.figures import Figures, simulated_figures
from cvar_opt.jobs.optimum.validation import require_a_tail, thin_tail
from cvar_opt.jobs.sources.base import Seed, Source
from cvar_opt.jobs.streams import Stream, name_key, stream
from cvar_opt.sampling.base import Aim


@dataclass(frozen=True, kw_only=True)
class StressedFigures(Figures):
    """`Figures` under a stress. Losses are measured from today's value, so they include `immediate_loss`.

    Attributes:
        immediate_loss: what the stress's shifts, downgrades and defaults cost today, in money.
    """

    immediate_loss: float


@dataclass(frozen=True)
class StressRow:
    """One stress: its `name`, today's book as `current`, and the `proposed` book if there is one."""

    name: str
    current: StressedFigures
    proposed: StressedFigures | None


class TradedBook(NamedTuple):
    """Holdings as multiples x, and the money spent on trading to them."""

    holdings: Floats
    costs: float = 0.0


def figures_of_books(
    source: Source, books: list[TradedBook], alpha: float, samples: int | None, seed: Seed
) -> tuple[list[StressedFigures], Notes]:
    """Each book's figures, on common scenarios that are aimed at all of them."""
    beside = [book.holdings for book in books[1:]]
    scenarios, _, drawn, _ = source.settled(Aim(books[0].holdings, alpha), samples, seed, beside)
    found = []
    warnings = list(drawn.warnings)
    for holdings, costs in books:
        figures: dict[str, Any] = vars(simulated_figures(source, holdings, scenarios, alpha, costs=costs))
        found.append(StressedFigures(**figures, immediate_loss=source.immediate_loss(holdings)))
        require_a_tail(found[-1].effective_tail_scenarios, source.remedy)
        warnings += thin_tail(found[-1].effective_tail_scenarios, source.remedy)
    return found, Notes(warnings=tuple(warnings))


def figures_by_stress(
    stresses: Mapping[str, Source], books: list[TradedBook], alpha: float, samples: int | None, seed: Seed
) -> tuple[dict[str, list[StressedFigures]], Notes]:
    """`figures_of_books` under each stress. A stress's stream follows its name, so the others do not affect it."""
    figures = {}
    doubted = dict[Note, list[str]]()
    if stresses:
        with stage("Stressing the book"), task("Stressing the book", len(stresses)) as advance, listening(None):
            for name, source in stresses.items():
                own_seed = stream(seed, Stream.STRESS, name_key(name))
                figures[name], notes = figures_of_books(source, books, alpha, samples, own_seed)
                for warning in notes.warnings:
                    doubted.setdefault(warning, []).append(name)
                advance(1)
    warnings = (said.under(_heading(names)) for said, names in doubted.items())
    return figures, Notes(warnings=tuple(warnings))


def _heading(names: list[str]) -> str:
    return f"Stresses {', '.join(names)}" if len(names) > 1 else f"Stress {names[0]}"


def stress_rows(figures: Mapping[str, list[StressedFigures]]) -> tuple[StressRow, ...]:
    """The table of books that begin with today's and the proposed one, if any."""
    return tuple(StressRow(name, found[0], found[1] if found[1:] else None) for name, found in figures.items())
