"""The book's positions sorted into segments, by the values of one column or of several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Integers
from cvar_opt.common.labels import group_name
from cvar_opt.mandate.columns import Columns
from cvar_opt.portfolio.hedges import with_hedges_placed
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag

By = str | Sequence[str]


class Grouping(NamedTuple):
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


def segments(book: Portfolio, by: By) -> Grouping:
    """One for each combination of values that occurs, in order of appearance. Cells are read as for a mandate."""
    columns = Columns(book, "Cannot group")
    cells = {name: with_hedges_placed(book, columns.labels(flag("by"), name)) for name in named_columns(by)}
    labels = pd.MultiIndex.from_arrays(list(cells.values())).factorize()[0]
    firsts = np.unique(labels, return_index=True)[1]
    return Grouping(labels, {name: [group_name(cell) for cell in column[firsts]] for name, column in cells.items()})
