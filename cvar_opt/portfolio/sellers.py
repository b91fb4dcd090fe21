"""The obligors that have sold protection to the book, which pays only while they stand."""

import numpy as np

from cvar_opt.common.arrays import Flags, Integers
from cvar_opt.common.labels import LabelIndex, is_missing, quoted, suggestion
from cvar_opt.portfolio.table import PositionTable
from cvar_opt.spelling import flag


def seller_index(book: PositionTable, bought: Flags) -> Integers:
    """The obligor that the `seller` of each of `bought` (positions,) names; −1 for a blank, and for the other rows."""
    index = np.full(len(book), -1, np.intp)
    if not (bought.any() and book.has("seller")):
        return index
    names = book.labels("seller")
    rows = [row for row in np.flatnonzero(bought) if not is_missing(names[row])]
    places = _obligors_named(book, {names[row] for row in rows})
    index[rows] = [places.get(names[row], -1) for row in rows]

    def unknown(row: int) -> str:
        return (
            f"the seller {quoted(names[row])} is no obligor of the book.{suggestion(names[row], book.obligors)} "
            "Give it a row with an exposure of 0 and its PD or rating. To count every seller as safe, give "
            f"{flag('column', {'seller': '@none'})}."
        )

    book.refuse(np.isin(np.arange(len(book)), rows) & (index < 0), "seller", unknown)
    circular = "this is the obligor itself, so the hedge could never pay. Name the firm that sold the protection."
    book.refuse(index == book.obligor_index, "seller", circular)
    return index


def _obligors_named(book: PositionTable, names: set[str]) -> dict[str, int]:
    """By the obligor's own name, else by the name or id of one of its rows, since an issuer may have several names."""
    places: dict[str, int] = {}
    for field in ("obligor", "name", "id"):
        index = LabelIndex(book.labels(field))
        rows = {name: index.place(name) for name in names - set(places)}
        places |= {name: int(book.obligor_index[row]) for name, row in rows.items() if row is not None}
    return places
