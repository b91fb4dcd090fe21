"""A portfolio's labels as text, and labelled data put in the order of its positions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvar_opt.common.labels import LabelIndex
from cvar_opt.common.notes import listing
from cvar_opt.errors import InputError


def in_order(values: ArrayLike | pd.Series | None, ids: Sequence[str]) -> np.ndarray:
    """A value for each position. A Series is matched by its labels, unless they are the table's row numbers."""
    if not isinstance(values, pd.Series):
        return np.asarray(values)
    labels = [str(label) for label in values.index]
    if values.index.equals(pd.RangeIndex(len(ids))) and set(labels) != set(ids):
        return values.to_numpy()
    places = list(map(LabelIndex(labels).place, ids))
    if None in places or len(values) != len(ids):
        lacking = listing(repr(id_) for id_, place in zip(ids, places, strict=True) if place is None)
        problem = f"lacks {lacking}" if lacking else f"has {len(values):,} labels for {len(ids):,} positions"
        raise InputError(f"The Series {problem}. Label it with the portfolio's ids, each once.")
    return values.to_numpy()[np.array(places)]


def as_labels(column: pd.Series | None, length: int) -> np.ndarray:
    """A column as an array of text, "" where it is blank and throughout if there is none."""
    if column is None:
        return np.full(length, "", dtype=object)
    if isinstance(column.dtype, pd.StringDtype):
        return column.to_numpy(dtype=object, na_value="", copy=True)
    cells = zip(column.to_numpy(dtype=object), column.isna().tolist(), strict=True)
    return np.array(["" if is_blank else str(cell) for cell, is_blank in cells], dtype=object)


def with_text_labels(table: pd.DataFrame) -> pd.DataFrame:
    """A copy in which every position has an id, and an obligor and a kind if any has, as text."""
    for field in ("id", "exposure"):
        if field not in table:
            raise InputError(
                f"The portfolio has no {field} column. Add one, or use read_portfolio to find it by header."
            )
    if table.empty or not table.columns.is_unique:
        raise InputError(
            "The portfolio has no rows, or a repeated column. Give a row per position and each field once."
        )
    table = table.reset_index(drop=True).rename(columns=str)
    for field, if_blank in (("id", ""), ("obligor", ""), ("kind", "bond")):
        if field in table:
            table[field] = table[field].astype(object).where(table[field].notna(), "").astype(str).replace("", if_blank)
    if "obligor" in table and "kind" in table:
        # A future shares no default with the issuer of the bond that it delivers.
        table["obligor"] = table["obligor"].mask(table["kind"] == "future", "")
    if "obligor" in table and (table["obligor"] == "").any():
        # An id such as 7 may be the name of another position's obligor, which must not tie the two together.
        is_name = table["id"].astype(object).isin(table["obligor"].to_numpy(dtype=object))
        alone = table["id"].where(~is_name, table["id"] + " (position)")
        table["obligor"] = table["obligor"].where(table["obligor"] != "", alone)
    return table
