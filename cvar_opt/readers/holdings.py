"""A proposed book, from a file of new exposures such as the `trades.csv` that `optimize` writes, or of trades alone."""

import re

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import LabelIndex, quoted
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.spreadsheet_text import unguard
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.tables.source import Source
from cvar_opt.tables.table import Table, read_table

# A spreadsheet saves each of the three figures to the digits that it shows.
_ROUNDING = 1e-4
_NOT_MONEY = re.compile(r"%|\b(pct|per ?cent|bps?|par|nominal|face)\b", re.IGNORECASE)
_SIDES = {"buy": 1, "b": 1, "sell": -1, "s": -1}


def read_holdings(
    source: Source, portfolio: Portfolio | None = None, *, trades: bool = False
) -> tuple[pd.Series, Notes]:
    """Exposures in money by id. An id of the portfolio takes its spelling there; any other is left to the caller.

    They are the column `new_exposure`, or `exposure` where there is no other. With `trades` they are the portfolio's
    own, changed by the column `trade` for just the rows that the file lists.
    """
    table = read_table(source, role="trades" if trades else "holdings", header=True)
    held, new, trade = (table.find(name) for name in ("exposure", "new_exposure", "trade"))
    if trade is held is new is None and table.find("side") is not None:  # A desk's ticket, such as orders.csv.
        trade = table.find("market_value")
    column = trade if trades else held if new is None and trade is None else new
    if column is None or _NOT_MONEY.search(table.header[column]) or table.parse(column).is_marked.any():
        other = " For a file of trades alone, give --trades FILE." * (trade is not None and not trades)
        raise InputError(
            f"{table.name} needs the columns id and {'trade' if trades else 'new_exposure'}, in money at market value "
            f"as in trades.csv, where new_exposure is exposure plus trade.{other}"
        )
    today = pd.Series(dtype=float) if portfolio is None else pd.Series(portfolio.exposure, portfolio.ids)
    ids, amounts = _ids(table, list(today.index)), table.numbers(column, required=True)
    said = f"{len(table):,} {'trades' if trades else 'proposed holdings'}, from column {table.column_name(column)}"
    notes = table.notes + Notes(reconciliation=(f"{table.name}: {said}.",))
    before = today.reindex(ids).to_numpy()
    if new is not None and trade is not None:
        start, end = before if held is None else table.numbers(held), table.numbers(new)
        differ = np.abs(start + _signed(table, trade) - end) > _ROUNDING * np.maximum(np.abs(start), np.abs(end))
        other = "--holdings FILE" if trades else "--trades FILE"
        doubt = (
            f"{table.name}: exposure plus trade is not new_exposure for {listing(ids[differ])}. Only "
            f"{table.column_name(column)} is used: edit that column, or give the file as {other}."
        )
        notes += Notes(warnings=(doubt,) if differ.any() else ())
    if not trades:
        return pd.Series(amounts, ids), notes
    after = np.nan_to_num(before) + _signed(table, column)
    if (oversold := (before >= 0) & (after < -_ROUNDING * before)).any():
        notes += Notes(warnings=(f"{table.name} sells more {listing(ids[oversold])} than is held, and so goes short.",))
    return pd.concat([today[~today.index.isin(ids)], pd.Series(after, ids)]), notes


def _ids(table: Table, known: list[str]) -> np.ndarray:
    """The column headed id, or else the first that holds nothing but the portfolio's ids."""
    index, headed = LabelIndex(known), table.find("id")
    for column in range(len(table.header)) if headed is None else [headed]:
        labels = [unguard(label) for label in table.cells[:, column]]
        if headed is not None or None not in map(index.place, labels):
            return np.array(list(map(index.spelled, labels)))
    raise InputError(f"{table.name} has no column of the portfolio's ids. Head that column id.")


def _signed(table: Table, trade: int) -> Floats:
    """The trades, negative for a sale. A desk's ticket has them all positive, beside a column `side`."""
    amounts, side = table.numbers(trade), table.find("side")
    if side is None:
        return amounts
    signs = np.array([_SIDES.get(cell.casefold(), 0) for cell in table.cells[:, side]])
    for row in np.flatnonzero(((signs == 0) & (np.abs(amounts) > 0)) | ((signs > 0) & (amounts < 0)))[:1]:
        raise InputError(
            f"{table.locate(row, side)}: {quoted(table.cells[row, side])} does not fit a trade of {amounts[row]:,g}. "
            "Write buy or sell, or remove the column and give sales a minus sign."
        )
    return signs * np.abs(amounts)
