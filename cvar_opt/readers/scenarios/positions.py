"""Which of a scenario file's labels are positions, and which of the portfolio's they are."""

from collections import Counter

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import KnownIds, meaning
from cvar_opt.readers.scenarios.outcomes import LONG, Outcomes
from cvar_opt.tables.streaming.sheet import dense

# A total and its parts were each rounded for printing.
_ROUNDING = 2e-3
_GLANCE_ROWS, _GLANCE_CELLS = 2000, 2_000_000
_FEWEST_TELLING_ROWS, _FEWEST_ROWS_OF_CODES = 20, 5
_HIGHEST_CODE = 100
# A column within this share of the mean of all the columns may be an index of the others.
_AVERAGE = 0.01
# How many times the usual size a column may be. Positions differ in their amounts far more than in their returns.
_RETURNS_APART, _AMOUNTS_APART = 20, 1000


def position_columns(
    outcomes: Outcomes, portfolio: Portfolio | None, known: KnownIds, reserved: set[int], own: bool, values: str
) -> tuple[tuple[str, ...], Integers, Notes]:
    """The positions' ids, and for each its column among the outcomes, or -1 if it has none and loses nothing.

    `reserved` columns are known not to be positions. In a file of our `own` a position may have any name.
    """
    name, labels = outcomes.name, outcomes.labels
    named, by_name = any(labels), any(labels) and (portfolio is not None or not own)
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
        places = np.array(columns)
    else:
        ids = portfolio.ids
        places, notes = _matched(outcomes, portfolio, known, columns)
    line = f"{name}: set aside as totals, not positions: {listing(_shown(outcomes, c) for c in sorted(aside))}."
    return ids, places, notes + Notes(reconciliation=(line,) if aside else ())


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

    One that can hardly be a position is refused, and one that only may not be draws a warning.
    """
    count = min(_GLANCE_ROWS, max(_GLANCE_CELLS // len(outcomes.labels), _FEWEST_TELLING_ROWS))
    step = max(len(outcomes) // count, 1)
    cells = np.vstack([dense(block[::step][:, columns]) for block in outcomes.blocks])
    filled, is_telling = np.count_nonzero(cells, axis=0), len(cells) >= _FEWEST_TELLING_ROWS
    sizes, low, high = np.abs(cells).sum(axis=0) / np.maximum(filled, 1), cells.min(axis=0), cells.max(axis=0)
    if not filled.any():
        return Notes()

    def stands_out(trait: Flags) -> Flags:
        return trait & (filled > 0) & (trait[filled > 0].mean() <= 0.5)

    is_sparse = np.median(filled) <= len(cells) / 2
    is_whole = stands_out((cells % 1 == 0).all(axis=0)) & (high > 0) & (len(cells) >= _FEWEST_ROWS_OF_CODES)
    is_large = sizes > (_RETURNS_APART if are_returns else _AMOUNTS_APART) * np.quantile(
        sizes[filled > 0], 0.5, method="lower"
    )
    refused = is_telling & is_sparse & (low >= 0) & (filled >= len(cells) - 1) & (low < high)
    refused |= is_whole & (are_returns | (is_telling and not is_sparse) & (high <= _HIGHEST_CODE))
    refused |= is_large & are_returns & (sizes > 1)
    if outcomes.scenario_ids is None:
        refused[[0, -1]] |= [_is_numbering(cells[:, 0]), _is_numbering(cells[:, -1])]
    remedy = "give a portfolio that lists the positions, with --portfolio-only"
    for place in np.flatnonzero(refused)[:1]:
        raise InputError(
            f"{outcomes.name}: {_shown(outcomes, columns[place])} looks like scenario ids, likelihoods, a total or a "
            f"code rather than a position. Head it scenario, date, likelihood_ratio or total, or remove it, or {remedy}"
            f"{outcomes.or_layout}."
        )
    keeps_sign = stands_out((low >= 0) | (high <= 0)) & (2 * filled > len(cells))
    is_average = stands_out(np.abs(cells - cells.mean(axis=1, keepdims=True)).sum(axis=0) < _AVERAGE * sizes * filled)
    doubted = is_large | (is_telling & (keeps_sign | is_average | (is_whole & ((high == 1) | (not is_sparse)))))
    names = listing(_shown(outcomes, columns[place]) for place in np.flatnonzero(doubted))
    doubt = f"{outcomes.name}: {names} counts as a position, but is the others' average or unlike them in size or form."
    return Notes(warnings=(f"{doubt} If it is none, remove it, or {remedy}.",) if names else ())


def _is_numbering(cells: Floats) -> bool:
    """Whole numbers that go up: by one at most, as the long layout's do too, or often."""
    steps = np.diff(cells)
    rises = np.count_nonzero(steps)
    return bool((cells % 1 == 0).all() and (steps >= 0).all() and (rises >= 10 or (rises >= 2 and steps.max() == 1)))


def _matched(outcomes: Outcomes, portfolio: Portfolio, known: KnownIds, columns: list[int]) -> tuple[Integers, Notes]:
    name, labels = outcomes.name, outcomes.labels
    if not any(labels):
        raise InputError(
            f"{name} does not name its positions, which match the portfolio by id and never by order. Add a header "
            "of ids or, with a row per position, a first column of them (in an npz file, an array called ids)."
        )
    places = np.full(len(portfolio), -1)
    for column in columns:
        place = known.place(labels[column])
        if place is not None and places[place] >= 0:
            raise InputError(f"{name}: the position {quoted(portfolio.ids[place])} is repeated. Give each once.")
        if place is not None:
            places[place] = column
    unwanted = [labels[column] for column in columns if known.is_unwanted(labels[column])]
    strangers = [labels[column] for column in columns if labels[column] not in known and not known.only]
    is_absent = (places < 0) & ~portfolio.is_cash
    absent = [portfolio.ids[place] for place in np.flatnonzero(is_absent)]
    lacks_held = outcomes.layout != LONG and portfolio.exposure[is_absent].any()
    if strangers or lacks_held or (places < 0).all():
        sides = [
            f"The portfolio has no position {listing(map(quoted, strangers))}." * bool(strangers),
            f"The file has nothing for {listing(map(quoted, absent))}." * bool(absent),
            "Choose the portfolio's id column with --column id=HEADER, or leave positions out with --exclude"
            if absent
            else "Head a column of likelihoods likelihood_ratio, and set any other aside with --portfolio-only",
        ]
        raise InputError(
            f"{name}: the ids do not match the portfolio's. {' '.join(filter(None, sides))}{outcomes.or_layout}."
        )
    never = f"{name} never mentions {listing(absent, 10)}, which the optimizer will treat as riskless."
    aside = f"{name}: set aside as not in the portfolio: {listing(map(quoted, unwanted))}."
    return places, Notes(reconciliation=(aside,) if unwanted else (), warnings=(never,) if absent else ())


def select(outcomes: Outcomes, places: Integers) -> None:
    """Keep the columns at `places`, in that order, with an empty one for each -1."""
    if np.array_equal(places, np.arange(len(outcomes.labels))):
        return
    target = np.full(len(outcomes.labels), -1, np.int32)
    target[places[places >= 0]] = np.flatnonzero(places >= 0)
    for index, block in enumerate(outcomes.blocks):
        if isinstance(block, np.ndarray):
            outcomes.blocks[index] = np.where(places >= 0, block[:, places], 0)
            continue
        kept = target[block.indices] >= 0
        pointer = np.concatenate([[0], np.cumsum(kept)])[block.indptr].astype(block.indptr.dtype)
        parts = (block.data[kept], target[block.indices[kept]], pointer)
        outcomes.blocks[index] = sparse.csr_array(parts, shape=(block.shape[0], len(places))).sorted_indices()
