"""Which of a scenario file's labels are positions, and which of the portfolio's they are."""

from collections import Counter

import numpy as np

from cvar_opt.common.arrays import Flags, Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Note, Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import KnownIds, meaning
from cvar_opt.readers.scenarios.matching import Matching, match
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.spelling import flag
from cvar_opt.tables.streaming.sheet import dense

# A total and its parts were each rounded for printing.
_ROUNDING = 2e-3
_GLANCE_ROWS = 2000
_GLANCE_CELLS = 2_000_000
_FEWEST_TELLING_ROWS = 20
_FEWEST_ROWS_OF_CODES = 5
_HIGHEST_CODE = 100
# A column within this share of the mean of all the columns may be an index of the others.
_AVERAGE = 0.01
# How many times the usual size a column of returns may be.
_RETURNS_APART = 20


def position_columns(
    outcomes: Outcomes, portfolio: Portfolio | None, known: KnownIds, reserved: set[int], own: bool, values: str
) -> tuple[Matching, Notes]:
    """The positions, and their columns among the outcomes.

    `reserved` columns are known not to be positions. In a file of our `own` a position may have any name.
    """
    name = outcomes.name
    labels = outcomes.labels
    named = any(labels)
    by_name = any(labels) and (portfolio is not None or not own)
    aside = {c for c, label in enumerate(labels) if by_name and known.meaning(label) in ("total", "amount", "batch")}
    columns = [column for column in range(len(labels)) if column not in reserved and column not in aside]
    lone_total = len(columns) == 1 and not own and outcomes.layout != LONG and labels[columns[0]] not in known
    if not columns or lone_total:
        raise InputError(
            f"{name} holds only the portfolio's total in each scenario, which cannot show what another portfolio "
            f"would lose. Export the outcome of each position{outcomes.or_layout}."
        )
    repeated = [
        label for label, count in Counter(labels[c] for c in columns).items() if named and (count > 1 or not label)
    ]
    if repeated:
        raise InputError(f"{name}: the position {listing(map(quoted, repeated))} is blank or repeated. Give each once.")
    if portfolio is None:
        aside |= {c for c in _sum_of_the_others(outcomes, columns) if not own or meaning(labels[c]) == "total"}
        columns = [column for column in columns if column not in aside]
        notes = Notes() if own or outcomes.layout == LONG else _unlike_positions(outcomes, columns, values == "return")
        ids = tuple(labels[column] or str(number) for number, column in enumerate(columns, 1))
        matching = Matching.of(ids, np.array(columns))
    else:
        matching, notes = match(outcomes, portfolio, known, columns, values)
    line = Note(f"{name}: set aside as totals, not positions", items=(_shown(outcomes, c) for c in sorted(aside)))
    return matching, notes + Notes(reconciliation=(line,) if aside else ())


def _shown(outcomes: Outcomes, column: int) -> str:
    return quoted(outcomes.labels[column]) if outcomes.labels[column] else f"number {column + 1}"


def _sum_of_the_others(outcomes: Outcomes, columns: list[int]) -> list[int]:
    """A total under an unknown name gives itself away by being half the sum of all the columns, in every scenario."""
    sizes = sum((abs(block).sum(axis=0) for block in outcomes.blocks), np.zeros(len(outcomes.labels)))[columns]
    if np.count_nonzero(sizes) < 3:
        return []
    chosen = np.zeros(len(outcomes.labels))
    chosen[columns] = 1
    sums = np.concatenate([block @ chosen for block in outcomes.blocks])
    size = np.abs(sums).sum() / 2
    suspects = [columns[c] for c in np.flatnonzero(np.abs(sizes - size) < _ROUNDING * size)[:3]]
    return [c for c in suspects if np.abs(2 * outcomes.column(c) - sums).sum() < _ROUNDING * size][-1:]


def _unlike_positions(outcomes: Outcomes, columns: list[int], are_returns: bool) -> Notes:
    """With no portfolio to name the positions, each column is held against the others, in scenarios spread evenly.

    One that is unlike them is refused, unless it is confirmed as a position.
    """
    count = min(_GLANCE_ROWS, max(_GLANCE_CELLS // len(outcomes.labels), _FEWEST_TELLING_ROWS))
    step = max(len(outcomes) // count, 1)
    cells = np.vstack([dense(block[::step][:, columns]) for block in outcomes.blocks])
    filled = np.count_nonzero(cells, axis=0)
    is_telling = len(cells) >= _FEWEST_TELLING_ROWS
    sizes = np.abs(cells).sum(axis=0) / np.maximum(filled, 1)
    low = cells.min(axis=0)
    high = cells.max(axis=0)
    if not filled.any():
        return Notes()

    def stands_out(trait: Flags) -> Flags:
        return trait & (filled > 0) & (trait[filled > 0].mean() <= 0.5)

    is_sparse = np.median(filled) <= len(cells) / 2
    is_whole = stands_out((cells % 1 == 0).all(axis=0)) & (high > 0) & (len(cells) >= _FEWEST_ROWS_OF_CODES)
    is_level = sizes > max(_RETURNS_APART * np.quantile(sizes[filled > 0], 0.5, method="lower"), 1)
    # A bond at the top of the scale can only lose, but it does not lose in every scenario.
    keeps_sign = stands_out((low >= 0) | (high <= 0)) & (filled > len(cells) * (0.5 if are_returns else 0.99))
    is_average = stands_out(np.abs(cells - cells.mean(axis=1, keepdims=True)).sum(axis=0) < _AVERAGE * sizes * filled)
    is_odd = (is_level | is_whole) & are_returns
    if is_telling:
        is_odd |= is_sparse & (low >= 0) & (filled >= len(cells) - 1) & (low < high)
        is_odd |= keeps_sign | is_average | (is_whole & (high <= (1 if is_sparse else _HIGHEST_CODE)))
    if outcomes.scenario_ids is None:
        is_odd[[0, -1]] |= [_is_numbering(cells[:, 0]), _is_numbering(cells[:, -1])]
    if not is_odd.any():
        return Notes()
    names = listing(_shown(outcomes, columns[place]) for place in np.flatnonzero(is_odd))
    problem = (
        f"{outcomes.name}: {names} looks like scenario ids, likelihoods, a total, an index or a code rather than a "
        "position. Head it scenario, date, likelihood_ratio or total, or remove it, or give a portfolio that lists the "
        f"positions, with {flag('portfolio-only', True)}{outcomes.or_layout}."
    )
    return require_confirmation("positions", problem, meaning=f"the positions include {names}")


def _is_numbering(cells: Floats) -> bool:
    """Whole numbers that go up: by one at most, as the long layout's do too, or often."""
    steps = np.diff(cells)
    rises = np.count_nonzero(steps)
    return bool((cells % 1 == 0).all() and (steps >= 0).all() and (rises >= 10 or (rises >= 2 and steps.max() == 1)))
