"""Which column of a scenario file stands for each of the portfolio's positions: its own, its obligor's, or none."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvar_opt.common.arrays import Flags, Floats, Integers
from cvar_opt.common.labels import LabelIndex, header_key, quoted
from cvar_opt.common.notes import Note, Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.headers import OBLIGOR_WORDS, KnownIds, meaning
from cvar_opt.readers.scenarios.outcomes import Outcomes
from cvar_opt.spelling import flag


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

    def loss_map(self, scales: Floats) -> sparse.csr_array:
        """Kept columns × positions: each position loses its column times its scale."""
        return sparse.csr_array((scales, (self.places, np.arange(len(self.ids)))))


def match(
    outcomes: Outcomes, portfolio: Portfolio, known: KnownIds, columns: list[int], values: str
) -> tuple[Matching, Notes]:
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
        is_covered = is_facility(portfolio)
        if values == "default":
            # A flag also serves a hedge that has no facility to be derived from.
            is_covered |= portfolio.is_hedge & ~of_same_obligor(portfolio, is_covered)
        sources = np.where(is_covered, of_obligors[portfolio.obligor_index], -1)
    taken = set(sources)
    others = {column: label for column, label in labels.items() if column not in taken}
    of_positions = _columns_of(name, others, portfolio.ids, known)
    sources = np.where(of_positions >= 0, of_positions, sources)

    taken = set(sources)
    unused = [label for column, label in labels.items() if column not in taken]
    strangers = [label for label in unused if not (known.may_skip(label) or meaning(label) == "total")]
    if strangers or (sources < 0).all():
        absent = np.array(portfolio.ids)[(sources < 0) & is_facility(portfolio)]
        raise _mismatch(outcomes, strangers, list(absent))
    aside = Note(f"{name}: set aside as not in the portfolio", items=map(quoted, unused))
    matching = Matching.of(portfolio.ids, sources, is_by_obligor=is_by_obligor)
    return matching, Notes(reconciliation=(aside,) if unused else ())


def is_facility(portfolio: Portfolio) -> Flags:
    """The loans and bonds: what loses when its obligor defaults."""
    return ~(portfolio.is_cash | portfolio.is_hedge)


def of_same_obligor(portfolio: Portfolio, rows: Flags) -> Flags:
    """The positions whose obligor has one of `rows`."""
    return np.isin(portfolio.obligor_index, portfolio.obligor_index[rows])


def _is_by_obligor(outcomes: Outcomes, portfolio: Portfolio, known: KnownIds, labels: list[str]) -> bool:
    """Whether the labels name obligors. Where all could be either, as numbers can, only their header says so."""
    facilities = is_facility(portfolio)
    places = {label: known.place(label) for label in labels}
    others = [place for label, place in places.items() if known.obligors.place(label) is None]
    if any(place is not None and facilities[place] for place in others):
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
    target = np.full(len(outcomes.labels), -1, np.int32)
    target[places[places >= 0]] = np.flatnonzero(places >= 0)
    outcomes.labels = [outcomes.labels[place] if place >= 0 else "" for place in places]
    for index, block in enumerate(outcomes.blocks):
        if isinstance(block, np.ndarray):
            outcomes.blocks[index] = np.where(places >= 0, block[:, places], 0)
            continue
        kept = target[block.indices] >= 0
        pointer = np.concatenate([[0], np.cumsum(kept)])[block.indptr].astype(block.indptr.dtype)
        parts = (block.data[kept], target[block.indices[kept]], pointer)
        outcomes.blocks[index] = sparse.csr_array(parts, shape=(block.shape[0], len(places))).sorted_indices()
