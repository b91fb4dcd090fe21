"""An answer's orders summed into a target for each segment of the book."""

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.jobs.optimum.changes import size_columns
from cvar_opt.jobs.segments import By, named_columns, segments
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.portfolio.portfolio import Portfolio


def target_columns(bound: BoundMandate, by: By | None) -> tuple[str, ...]:
    """Those of `by`, or else those whose segments move together. A column that is missing is refused before solving."""
    columns = named_columns(by) or named_columns(bound.mandate.positions.move_together)
    if columns:
        segments(bound.portfolio, columns)
    return columns


def target_table(
    book: Portfolio, x: Floats, by: tuple[str, ...], orders: pd.DataFrame, contributions: pd.DataFrame
) -> pd.DataFrame:
    """The rows of targets.csv: a row for each segment, the one that deals most first. Amounts add up to the book's."""
    grouping = segments(book, by)
    dealt = orders.set_index("id")[["cost", "cvar_change"]].reindex(book.ids, fill_value=0.0)
    change = x - book.today
    trade = change * book.reference_exposure
    paid = np.where(book.is_dealt & book.in_budget, trade, 0.0)
    of_positions = {
        "orders": book.is_dealt & (change != 0),
        **size_columns(book, x),
        "trade": np.where(book.in_budget, trade, 0.0),
        "buys": np.maximum(paid, 0),
        "sells": np.maximum(-paid, 0),
        "futures_trade": np.where(book.in_budget, 0.0, change * book.rate_exposure),
        "premium": book.today * book.premium_paid,
        "new_premium": x * book.premium_paid,
        **{name: dealt[name].to_numpy(float) for name in dealt},
        **{name: contributions[name].to_numpy() for name in ("cvar_contribution", "new_cvar_contribution")},
        **{name: contributions[name].to_numpy() for name in ("expected_return", "economic_capital")},
    }
    table = pd.DataFrame(of_positions).groupby(grouping.labels).sum(min_count=1)
    table["multiple"] = table["new_exposure"] / table["exposure"].where(table["exposure"] > 0)
    table["raroc"] = table["expected_return"] / table["economic_capital"].where(table["economic_capital"] > 0)
    # As in groups.csv, a segment of several columns also has its value in each.
    taken = ("group", *table)
    values = {f"by_{name}" if name in taken else name: cells for name, cells in grouping.values.items()}
    names = pd.DataFrame({"group": grouping.names} | (values if len(by) > 1 else {}))
    order = np.argsort(-np.bincount(grouping.labels, np.abs(trade)), kind="stable")
    return pd.concat([names, table], axis=1).iloc[order].reset_index(drop=True)
