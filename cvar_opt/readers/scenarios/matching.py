"""Which of a scenario file's labels are positions, and which stands for each of the portfolio's."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import LabelIndex, header_key, quoted
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.measures.estimates import FEWEST_TO_TELL
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import OBLIGOR_WORDS, KnownIds, meaning
from cvar_opt.readers.scenarios.options import Options
from cvar_opt.readers.scenarios.outcomes import GLANCE_CELLS, LONG, Outcomes
from cvar_opt.spelling import flag
from cvar_opt.tables.streaming.sheet import dense

# A total and its parts were each rounded for printing.
_ROUNDING = 2e-3
# Over fewer scenarios a position may keep its sign, or be a whole number, by chance.
_FEWEST_TELLING_ROWS = 20
_FEWEST_ROWS_OF_CODES = 5
# Whole numbers up to this, among fractions, are a rating or a state.
_HIGHEST_CODE = 100
# A column within this share of the mean of all the columns may be an index of the others.
_AVERAGE = 0.01
# How many times the usual size a column of returns may be.
_RETURNS_APART = 20


@dataclass(frozen=True)
class Matching:
    """The columns that are kept of a file, and the positions that each stands for.

    Attributes:
        ids: the positions.
        columns: each kept column's place in the file, or -1 for an empty one, shape (kept,).
        places: each position's kept column, shape (positions,). Where none is shared they are 0, 1, 2, ….
        is_by_obligor: whether the file's labels name obligors.
    """

    ids: tuple[str, ...]
    columns: Integers
    places: Integers
    is_by_obligor: bool

    @classmethod
    def of(cls, ids: tuple[str, ...], sources: Integers, *, is_by_obligor: bool = False) -> "Matching":
        """From each position's place in the file, or -1. Each -1 gets an empty column of its own."""
        keys = np.where(sources < 0, -1 - np.arange(len(sources)), sources)
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        kept = np.sort(firsts)
        return cls(ids, sources[kept], np.searchsorted(kept, firsts[inverse]), is_by_obligor)

    @property
    def is_present(self) -> Flags:
        """The positions for which the file has a column."""
        return self.columns[self.places] >= 0

    @property
    def is_shared(self) -> Flags:
        """The positions whose column stands for others too."""
        return np.bincount(self.places)[self.places] > 1

    def sums(self, figures: Floats) -> Floats:
        """For each kept column, the sum of its positions' `figures`."""
        return np.bincount(self.places, figures).astype(float)

    def totals(self, figures: Floats) -> Floats:
        """For each position, the sum of the `figures` of all that share its column."""
        return self.sums(figures)[self.places]

    def loss_map(self, scales: Floats) -> sparse.csr_array:
        """Kept columns × positions: each position loses its column times its scale."""
        return sparse.csr_array((scales, (self.places, np.arange(len(self.ids)))))


def _match(outcomes: Outcomes, portfolio: Portfolio, known: KnownIds, columns: list[int], values: str) -> Matching:
    """Match the file's `columns` to the portfolio by their labels, which name positions or else obligors."""
    name = outcomes.name
    if not any(outcomes.labels):
        raise InputError(
            f"{name} does not name its positions, which match the portfolio by id and never by order. Add a header "
            "of ids or, with a row per position, a first column of them (in an npz file, an array called ids)."
        )
    labels = {column: outcomes.labels[column] for column in columns}
    sources = np.full(len(portfolio), -1)
    is_by_obligor = _is_by_obligor(outcomes, portfolio, known, list(labels.values()))
    if is_by_obligor:
        of_obligors = _columns_of(name, labels, portfolio.obligors, known.obligors)
        is_covered = portfolio.is_debt
        if values == "default":
            # A flag also serves a hedge that has no facility to be derived from.
            is_covered = is_covered | (portfolio.has_credit & ~portfolio.of_same_obligor(is_covered))
        sources = np.where(is_covered, of_obligors[portfolio.obligor_index], -1)
    taken = set(sources)
    others = {column: label for column, label in labels.items() if column not in taken}
    of_positions = _columns_of(name, others, portfolio.ids, known)
    sources = np.where(of_positions >= 0, of_positions, sources)

    taken = set(sources)
    unused = [label for column, label in labels.items() if column not in taken]
    strangers = [label for label in unused if not (known.may_skip(label) or meaning(label) == "total")]
    if strangers or (sources < 0).all():
        absent = np.array(portfolio.ids)[(sources < 0) & portfolio.is_debt]
        raise _mismatch(outcomes, strangers, list(absent))
    outcomes.reconcile(f"{name}: set aside as not in the portfolio", map(quoted, unused))
    return Matching.of(portfolio.ids, sources, is_by_obligor=is_by_obligor)


def _is_by_obligor(outcomes: Outcomes, portfolio: Portfolio, known: KnownIds, labels: list[str]) -> bool:
    """Whether the labels name obligors. Where all could be either, as numbers can, only their header says so."""
    places = {label: known.place(label) for label in labels}
    others = [place for label, place in places.items() if known.obligors.place(label) is None]
    if any(place is not None and portfolio.is_debt[place] for place in others):
        return False
    if portfolio.obligors == portfolio.ids:
        return False
    if re.match(OBLIGOR_WORDS, header_key(outcomes.label_header)):
        return True
    return any(place is None and known.obligors.place(label) is not None for label, place in places.items())


def _columns_of(name: str, labels: dict[int, str], names: tuple[str, ...], index: LabelIndex) -> Integers:
    """For each of `names`, the column that has it as its label, or -1."""
    columns = np.full(len(names), -1)
    for column, label in labels.items():
        place = index.place(label)
        if place is None:
            continue
        if columns[place] >= 0:
            raise InputError(f"{name}: the position {quoted(names[place])} is repeated. Give each once.")
        columns[place] = column
    return columns


def _mismatch(outcomes: Outcomes, strangers: list[str], absent: list[str]) -> InputError:
    sentences = [f"{outcomes.name}: the ids do not match the portfolio's."]
    if strangers:
        sentences.append(f"The portfolio has no position {listing(map(quoted, strangers))}.")
    if absent:
        sentences.append(f"The file has nothing for {listing(map(quoted, absent))}.")
        sentences.append(
            f"Choose the portfolio's column of ids with {flag('column', {'id': 'HEADER'})}, or that of its obligors "
            f"with {flag('column', {'obligor': 'HEADER'})}."
        )
    sentences.append(
        f"Head a column of likelihoods likelihood_ratio, and set any other aside with {flag('portfolio-only', True)}"
    )
    return InputError(f"{' '.join(sentences)}{outcomes.or_layout}.")


def select(outcomes: Outcomes, places: Integers) -> None:
    """Keep the columns at `places`, in that order, with an empty one for each -1."""
    if np.array_equal(places, np.arange(len(outcomes.labels))):
        return
    # A sparse block gains an empty last column, which is where -1 points.
    width = len(outcomes.labels) + 1
    outcomes.labels = [outcomes.labels[place] if place >= 0 else "" for place in places]
    for index, block in enumerate(outcomes.blocks):
        if isinstance(block, np.ndarray):
            outcomes.blocks[index] = np.where(places >= 0, block[:, places], 0)
        else:
            wider = sparse.csr_array((block.data, block.indices, block.indptr), (block.shape[0], width))
            outcomes.blocks[index] = wider[:, places].sorted_indices()


def match_positions(outcomes: Outcomes, options: Options, known: KnownIds, reserved: set[int]) -> Matching:
    """The positions, and their columns among the outcomes.

    `reserved` columns are known not to be positions. In a file of our own a position may have any name.
    """
    portfolio = options.portfolio
    own = outcomes.is_own
    name = outcomes.name
    labels = outcomes.labels
    by_name = any(labels) and (portfolio is not None or not own)
    aside = {c for c, label in enumerate(labels) if by_name and known.meaning(label) in ("total", "amount", "batch")}
    columns = [column for column in range(len(labels)) if column not in reserved and column not in aside]
    lone_total = len(columns) == 1 and not own and outcomes.layout != LONG and labels[columns[0]] not in known
    if not columns or lone_total:
        raise InputError(
            f"{name} holds only the portfolio's total in each scenario, which cannot show what another portfolio "
            f"would lose. Export the outcome of each position{outcomes.or_layout}."
        )
    repeated = [label for label, count in Counter(labels[c] for c in columns).items() if count > 1 or not label]
    if repeated and any(labels):
        raise InputError(f"{name}: the position {listing(map(quoted, repeated))} is blank or repeated. Give each once.")
    if portfolio is None:
        aside |= {c for c in _sum_of_the_others(outcomes, columns) if not own or meaning(labels[c]) == "total"}
        columns = [column for column in columns if column not in aside]
        if not own and outcomes.layout != LONG:
            _check_like_positions(outcomes, columns, options.values == "return")
        ids = tuple(labels[column] or str(number) for number, column in enumerate(columns, 1))
        matching = Matching.of(ids, np.array(columns))
    else:
        matching = _match(outcomes, portfolio, known, columns, options.values)
    outcomes.reconcile(f"{name}: set aside as totals, not positions", (_shown(outcomes, c) for c in sorted(aside)))
    return matching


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


def _check_like_positions(outcomes: Outcomes, columns: list[int], are_returns: bool) -> None:
    """With no portfolio to name the positions, each column is held against the others, in scenarios spread evenly.

    One that is unlike them is refused, unless it is confirmed as a position.
    """
    count = max(GLANCE_CELLS // len(outcomes.labels), _FEWEST_TELLING_ROWS)
    step = max(len(outcomes) // count, 1)
    cells = np.vstack([dense(block[::step][:, columns]) for block in outcomes.blocks])
    filled = np.count_nonzero(cells, axis=0)
    is_telling = len(cells) >= _FEWEST_TELLING_ROWS
    sizes = np.abs(cells).sum(axis=0) / np.maximum(filled, 1)
    low = cells.min(axis=0)
    high = cells.max(axis=0)
    if not filled.any():
        return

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
        return
    names = listing(_shown(outcomes, columns[place]) for place in np.flatnonzero(is_odd))
    problem = (
        f"{outcomes.name}: {names} looks like scenario ids, likelihoods, a total, an index or a code rather than a "
        "position. Head it scenario, date, likelihood_ratio or total, or remove it, or give a portfolio that lists the "
        f"positions, with {flag('portfolio-only', True)}{outcomes.or_layout}."
    )
    outcomes.confirm("positions", problem, meaning=f"the positions include {names}")


def _is_numbering(cells: Floats) -> bool:
    """Whole numbers that go up: by one at most, as the long layout's do too, or often."""
    steps = np.diff(cells)
    rises = np.count_nonzero(steps)
    return bool(
        (cells % 1 == 0).all() and (steps >= 0).all() and (rises >= FEWEST_TO_TELL or (rises >= 2 and steps.max() == 1))
    )
