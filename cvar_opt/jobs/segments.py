"""The book's positions sorted into segments, by the values of one column or of several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Integers
from cvar_opt.common.labels import find_column
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

By = str | Sequence[str]


class Segments(NamedTuple):
    """Each position's segment from 0, shape (positions,), and for each column the segments' values in it."""

    labels: Integers
    values: dict[str, list[str]]

    @property
    def names(self) -> list[str]:
        """A name for each segment, as "Energy / BBB"."""
        return [" / ".join(values) for values in zip(*self.values.values(), strict=True)]


def named_columns(by: By | None) -> tuple[str, ...]:
    """The columns that `by` names, each once."""
    if by is None:
        return ()
    return tuple(dict.fromkeys(map(str, by if isinstance(by, list | tuple) else [by])))


def segments(book: Portfolio, by: By) -> Segments:
    """One for each combination of values that occurs, in order of appearance. "obligor" serves in any book."""
    cells = {name: _cells(book, name) for name in named_columns(by)}
    labels = pd.MultiIndex.from_arrays(list(cells.values())).factorize()[0]
    firsts = np.unique(labels, return_index=True)[1]
    return Segments(labels, {name: column[firsts].tolist() for name, column in cells.items()})


def _cells(book: Portfolio, name: str) -> np.ndarray:
    if name.casefold() == "obligor":
        return np.array(book.obligors, object)[book.obligor_index]
    place = find_column(book.headers.get(name.casefold(), name), list(book.table.columns), flag("by"))
    if place is None:
        raise InputError(f"The portfolio has no column {name!r} to group by. It has {listing(book.table.columns, 30)}.")
    return book.table.iloc[:, place].astype(object).fillna("(blank)").astype(str).to_numpy(object)
