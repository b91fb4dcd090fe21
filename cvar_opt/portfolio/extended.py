"""A portfolio with further positions after its own."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Flags
from cvar_opt.common.notes import Notes
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.table import Locate


def extended(
    book: Portfolio, rows: pd.DataFrame, assumed: Mapping[str, Flags], locate: Locate, notes: Notes
) -> Portfolio:
    """The book and then `rows`, checked anew. The last three arguments are `Portfolio`'s, for those rows alone."""
    held = book.table
    if "obligor" not in held:
        held = held.assign(obligor=held["id"])
    none = np.zeros(len(rows), bool)
    flags = {name: np.append(book.is_assumed(name), assumed.get(name, none)) for name in {*book._assumed, *assumed}}
    longer = Portfolio(
        pd.concat([held, rows], ignore_index=True),
        notes=book.notes + notes,
        locate=partial(_locate, book, locate),
        left_out=book.left_out,
        headers=book.headers,
        as_of=book.as_of,
        fitted_date=book._fitted_date,
        base_currency=book.base_currency,
        assumptions=book.assumptions,
        assumed=flags,
        outliers=book.outliers,
        dirty_prices=book.dirty_prices,
        confirm=book.confirmed,
    )
    longer.horizon = book.horizon
    return longer


def _locate(book: Portfolio, of_further: Locate, row: int, field: str) -> str:
    return book.locate(row, field) if row < len(book) else of_further(row - len(book), field)
