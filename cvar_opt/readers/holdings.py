"""A proposed book, from a file of new exposures such as the `trades.csv` that `optimize` writes, or of trades alone."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.labels import LabelIndex, quoted
from cvar_opt.common.notes import Notes
from cvar_opt.common.spreadsheet_text import unguard
from cvar_opt.errors import InputError
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.spelling import flag
from cvar_opt.tables.source import TableLike
from cvar_opt.tables.table import Table, read_table

# A spreadsheet saves each figure to the digits that it shows. This is a share of the position.
_ROUNDING = 1e-4
_NOT_MONEY = re.compile(r"%|\b(pct|per ?cent|bps?|par|nominal|face)\b", re.IGNORECASE)
_SIDES = {"buy": 1, "b": 1, "sell": -1, "s": -1}


class ProposedBook(NamedTuple):
    """`exposures` are money by id. `costs` is the sum in money of the column `cost` of a list like orders.csv."""

    exposures: pd.Series
    notes: Notes
    costs: float = 0.0


def read_holdings(source: TableLike, portfolio: Portfolio, *, trades: bool = False) -> ProposedBook:
    """Exposures in money by id. An id of the portfolio takes its spelling there; any other is left to the caller.

    They are the column `new_exposure`, or `exposure` where there is no other. With `trades` they are the portfolio's
    own, changed by the column `trade` for just the rows that the file lists. Other columns that state the same trade
    must agree with it, and stand in where it is blank.
    """
    table = _read_trades(source) if trades else read_table(source, role="holdings", header=True)
    held, new, trade = (table.find(name) for name in ("exposure", "new_exposure", "trade"))
    is_ticket = trade is None and held is None and new is None and table.find("side") is not None
    if is_ticket:
        trade = table.find("market_value")
    of_holdings = held if new is None and trade is None else new
    column = trade if trades else of_holdings
    if column is None or _NOT_MONEY.search(table.header[column]) or table.parse(column).is_marked.any():
        other = f" For a file of trades alone, give {flag('trades')}." if trade is not None and not trades else ""
        raise InputError(
            f"{table.name} needs the columns id and {'trade' if trades else 'new_exposure'}, in money at market value "
            f"as in trades.csv, where new_exposure is exposure plus trade.{other}"
        )
    today = pd.Series(portfolio.exposure, portfolio.ids)
    ids = _ids(table, LabelIndex(portfolio.ids))
    said = f"{len(table):,} {'trades' if trades else 'proposed holdings'}, from column {table.column_name(column)}"
    notes = table.notes + Notes(reconciliation=(f"{table.name}: {said}.",))
    if trade is None:
        return ProposedBook(pd.Series(table.numbers(column, required=True), ids), notes)

    before = today.reindex(ids, fill_value=0.0).to_numpy()
    start = before if held is None else np.where(np.isnan(table.numbers(held)), before, table.numbers(held))
    stated = {trade: _signed(table, trade)}
    if new is not None:
        stated[new] = table.numbers(new) - start
    # A file that was made for another day's book has that day's prices and reference sizes.
    if np.allclose(start, before, rtol=_ROUNDING, atol=0):
        stated |= _in_other_units(table, portfolio, ids, is_ticket)
    change = _agreed(table, stated, column, start)
    origin = before if trades else start
    after = origin + change
    # The sale of a whole holding may have been rounded up.
    after[(after < 0) & (after >= -_ROUNDING * origin)] = 0.0
    if not trades:
        written = table.numbers(column)
        return ProposedBook(pd.Series(np.where(np.isnan(written), after, written), ids), notes)
    cost = table.find("cost") if is_ticket else None
    costs = 0.0 if cost is None else float(np.nansum(table.numbers(cost)))
    return ProposedBook(pd.concat([today[~today.index.isin(ids)], pd.Series(after, ids)]), notes, costs)


def _read_trades(source: TableLike) -> Table:
    """A header alone is a list of no trades, as `optimize` writes when it finds none."""
    lines = read_table(source, role="trades", raw=True)
    return lines.take([], header=0) if len(lines) == 1 else read_table(source, role="trades", header=True)


def _ids(table: Table, index: LabelIndex) -> np.ndarray:
    """The column headed id, or else the first that holds nothing but the portfolio's ids."""
    headed = table.find("id")
    for column in range(len(table.header)) if headed is None else [headed]:
        labels = [unguard(label) for label in table.cells[:, column]]
        if headed is not None or None not in map(index.place, labels):
            return np.array(list(map(index.spelled, labels)), dtype=object)
    raise InputError(f"{table.name} has no column of the portfolio's ids. Head that column id.")


def _signed(table: Table, trade: int) -> Floats:
    """The trades, negative for a sale. A desk's ticket has them all positive, beside a column `side`."""
    amounts = table.numbers(trade)
    side = table.find("side")
    if side is None:
        return amounts
    signs = np.array([_SIDES.get(cell.casefold(), 0) for cell in table.cells[:, side]])
    unfit = ((signs == 0) & (np.abs(amounts) > 0)) | ((signs > 0) & (amounts < 0))
    if unfit.any():
        row = int(np.argmax(unfit))
        raise InputError(
            f"{table.locate(row, side)}: {quoted(table.cells[row, side])} does not fit a trade of {amounts[row]:,g}. "
            "Write buy or sell, or remove the column and give sales a minus sign."
        )
    return signs * np.abs(amounts)


def _in_other_units(table: Table, book: Portfolio, ids: np.ndarray, is_ticket: bool) -> dict[int, Floats]:
    """By column, the trades in money that the file states as face amounts or as multiples."""

    def listed(values: Floats) -> Floats:
        return pd.Series(values, book.ids).reindex(ids).to_numpy()

    stated: dict[int, Floats] = {}
    if (multiple := table.find("multiple")) is not None:
        stated[multiple] = table.numbers(multiple) * listed(book.reference_exposure) - listed(book.exposure)
    if (par := table.find("par" if is_ticket else "trade_par")) is not None:
        worth = listed(book.reference_exposure / book.dealt_par)
        if (price := table.find("price")) is not None:
            # As a ratio to the book's own price, so that accrued interest stays in.
            books_price = listed(np.where(book.is_debt, book.numbers("price"), np.inf))
            implied = 100 * listed(book.reference_exposure / book.reference_par)
            moved = table.numbers(price) / np.where(books_price > 0, books_price, implied)
            worth = np.where(moved > 0, worth * moved, worth)
        stated[par] = _signed(table, par) * worth
    return stated


def _agreed(table: Table, stated: dict[int, Floats], first: int, start: Floats) -> Floats:
    """Each row's trade in money, from the column `first` if it is filled in. An error if the columns disagree."""
    columns = [first, *(column for column in stated if column != first)]
    amounts = np.array([stated[column] for column in columns])
    is_given = ~np.isnan(amounts)
    if not is_given.any(axis=0).all():
        row = int(np.argmin(is_given.any(axis=0)))
        raise InputError(f"{table.locate(row, first)}: there is no number. Fill it in.")
    leading = is_given.argmax(axis=0)
    change = amounts[leading, np.arange(len(table))]
    differs = np.abs(amounts - change) > _ROUNDING * np.maximum(np.abs(start), np.abs(start + change))
    if differs.any():
        row, other = np.argwhere(differs.T)[0]
        count = int(differs.any(axis=0).sum())
        more = f" In all, {count:,} rows disagree." if count > 1 else ""
        raise InputError(
            f"{table.locate(row)}: the columns disagree. By {table.column_name(columns[leading[row]])} the trade is "
            f"worth {change[row]:,.10g}, and by {table.column_name(columns[other])} {amounts[other, row]:,.10g}.{more} "
            "Clear the cell that is out of date, or remove its column."
        )
    return change
