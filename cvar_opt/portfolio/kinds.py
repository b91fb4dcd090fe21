"""Positions that are other than their kind says."""

from collections.abc import Mapping

import pandas as pd

from cvar_opt.common.notes import Note, Notes


def with_risky_cash_as_bonds(columns: Mapping[str, pd.Series] | pd.DataFrame) -> tuple[dict[str, pd.Series], Notes]:
    """The columns that change once cash with a PD above 0, such as commercial paper, is a bond."""
    if "kind" not in columns or "pd" not in columns:
        return {}, Notes()
    is_risky = (columns["kind"] == "cash") & (pd.to_numeric(columns["pd"], errors="coerce") > 0)
    if not is_risky.any():
        return {}, Notes()
    # The par and the price of cash are often a count of units and the price of one.
    changed = {field: columns[field].mask(is_risky) for field in ("par", "price") if field in columns}
    changed["kind"] = columns["kind"].mask(is_risky, "bond")
    note = Note("Cash that has a PD counts as a bond at par, which can default", items=columns["id"][is_risky])
    return changed, Notes(assumptions=(note,))
