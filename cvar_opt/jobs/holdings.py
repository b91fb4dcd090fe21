"""A proposed book, as the multiples x of the portfolio's reference exposures."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.labels import LabelIndex
from cvar_opt.common.notes import Notes, listing
from cvar_opt.common.shares import MATERIAL_SHARE
from cvar_opt.errors import InputError
from cvar_opt.jobs.cash import settled
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.units import figure
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.holdings import read_holdings
from cvar_opt.spelling import flag
from cvar_opt.tables.source import TableLike

TradesLike = TableLike | Mapping[Any, float] | pd.Series
"""A file or table of trades, or money by id."""
HoldingsLike = TableLike | Mapping[Any, float] | ArrayLike
"""The same of holdings, or an array of multiples."""


class TradedBook(NamedTuple):
    """Holdings as multiples x, and the money spent on trading to them."""

    holdings: Floats
    costs: float = 0.0


def proposed_book(
    book: Portfolio, holdings: Any, trades: Any, bound: BoundMandate | None = None
) -> tuple[TradedBook | None, Notes]:
    """The book that `holdings` or `trades` state; None if neither does. Trades have a cash leg, and may cost."""
    if trades is None:
        x, notes = as_holdings(holdings, book)
        return None if holdings is None else TradedBook(x), notes
    if holdings is not None:
        raise InputError(f"Both {flag('holdings')} and {flag('trades')} state the proposed book. Give one of the two.")
    if isinstance(trades, Mapping | pd.Series):
        trades = pd.Series(trades).rename_axis("id").reset_index(name="trade")
    exposures, notes, listed_costs = read_holdings(trades, book, trades=True)
    x, notes = _from_exposures(exposures, book, notes)
    place = next((file.path for file in notes.inputs), "trades")
    is_oversold = (book.today >= 0) & (x < 0) & book.is_dealt
    # A mandate says itself whether a position may go short.
    if bound is None and is_oversold.any():
        sales = listing(f"{book.ids[row]} (held: {book.exposure[row]:,.10g})" for row in np.flatnonzero(is_oversold))
        problem = f"{place}: more is sold than is held of {sales}. A trade is in market value, and not in par."
        notes += require_confirmation("short", problem, meaning="the trades go short")
    x, said = settled(book, x, bound)
    mandates_costs = 0.0 if bound is None else bound.costs(x)
    # Costs are rounded row by row, in a spreadsheet often to whole money.
    if listed_costs and mandates_costs and abs(listed_costs / mandates_costs - 1) > MATERIAL_SHARE:
        raise InputError(
            f"{place}: the column cost adds up to {figure(listed_costs)}, but by the mandate these trades cost "
            f"{figure(mandates_costs)}. Remove the column, or correct the mandate's costs."
        )
    costs = listed_costs or mandates_costs
    if costs:
        said.append(f"The trades cost {figure(costs)}, which is charged to the return.")
    return TradedBook(x, costs), notes + Notes(assumptions=tuple(said))


def as_holdings(holdings: Any, portfolio: Portfolio) -> tuple[Floats, Notes]:
    """x from None (today), an array of multiples, exposures by id, or a table or file such as `trades.csv`."""
    if isinstance(holdings, str | os.PathLike | pd.DataFrame):
        proposal = read_holdings(holdings, portfolio)
        return _from_exposures(proposal.exposures, portfolio, proposal.notes)
    if holdings is None:
        return portfolio.today, Notes()
    if isinstance(holdings, Mapping | pd.Series):
        spelled = LabelIndex(portfolio.ids).spelled
        return _from_exposures(pd.Series(holdings, dtype=float).rename(str).rename(spelled), portfolio, Notes())
    multiples = np.asarray(holdings, dtype=float)
    if multiples.shape != (len(portfolio),) or not np.isfinite(multiples).all():
        raise InputError(
            f"holdings needs a finite multiple for each of the {len(portfolio):,} positions, or exposures by id."
        )
    return multiples, Notes()


def _from_exposures(exposures: pd.Series, portfolio: Portfolio, notes: Notes) -> tuple[Floats, Notes]:
    """x from money by id, with the `notes` of the file that gave it."""
    place = next((file.path for file in notes.inputs), "holdings")
    known = exposures.index.isin(portfolio.ids)
    for wrong, remedy in (
        (exposures.index[~known], "not in the portfolio. Add each there, as a candidate with exposure 0"),
        (exposures.index[exposures.index.duplicated()], "given twice. Keep one row for each"),
        (exposures.index[~np.isfinite(exposures.to_numpy())], "no exposure. Give a number for each"),
        (
            [label for label, x in zip(portfolio.ids, portfolio.today, strict=True) if x and label not in exposures],
            "held today but missing here. Give each its exposure, 0 if it is sold",
        ),
    ):
        if len(wrong):
            raise InputError(f"{place}: {listing(wrong)}: {remedy}.")
    return exposures.reindex(portfolio.ids, fill_value=0.0).to_numpy() / portfolio.reference_exposure, notes
