"""What a few trades do to the book's risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.confirm import require_confirmation
from cvar_opt.common.notes import Notes, listing
from cvar_opt.errors import InputError
from cvar_opt.jobs.cash import settled
from cvar_opt.jobs.figures import Figures, simulated_figures
from cvar_opt.jobs.holdings import as_holdings, from_exposures
from cvar_opt.jobs.sources.base import Source
from cvar_opt.jobs.stress.table import TradedBook
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.units import figure
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.holdings import read_holdings
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.spelling import flag

_COMPARED = ("exposure", "expected_loss", "expected_return", "var", "cvar", "economic_capital")
# Costs are rounded row by row, in a spreadsheet often to whole money.
_COST_ROUNDING = 0.01


@dataclass(frozen=True)
class WhatIf:
    """The book `before` and `after` the trades, on common scenarios.

    `difference` is after less before, for each figure that is known. Its `cvar_stderr` is the error of the difference
    itself, from which the noise that the two CVaRs share has cancelled.
    """

    before: Figures
    after: Figures
    difference: dict[str, float | None]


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
    x, notes = from_exposures(exposures, book, notes)
    place = next((file.path for file in notes.inputs), "trades")
    is_oversold = (book.today >= 0) & (x < 0) & book.is_dealt
    # A mandate says itself whether a position may go short.
    if bound is None and is_oversold.any():
        sales = listing(f"{book.ids[row]} (held: {book.exposure[row]:,.10g})" for row in np.flatnonzero(is_oversold))
        problem = f"{place}: more is sold than is held of {sales}. A trade is in market value, and not in par."
        notes += require_confirmation("short", problem, meaning="the trades go short")
    x, said = settled(book, x, bound)
    mandates_costs = 0.0 if bound is None else bound.costs(x)
    if listed_costs and mandates_costs and abs(listed_costs / mandates_costs - 1) > _COST_ROUNDING:
        raise InputError(
            f"{place}: the column cost adds up to {figure(listed_costs)}, but by the mandate these trades cost "
            f"{figure(mandates_costs)}. Remove the column, or correct the mandate's costs."
        )
    costs = listed_costs if listed_costs else mandates_costs
    if costs:
        said.append(f"The trades cost {figure(costs)}, which is charged to the return.")
    return TradedBook(x, costs), notes + Notes(assumptions=tuple(said))


def what_if(source: Source, holdings: Floats, after: Figures, scenarios: ScenarioSet, alpha: float) -> WhatIf:
    """`after` are the figures of `holdings` on `scenarios`."""
    today = source.portfolio.today
    before = simulated_figures(source, today, scenarios, alpha)
    pairs = {name: (getattr(after, name), getattr(before, name)) for name in _COMPARED}
    difference = {name: None if None in pair else pair[0] - pair[1] for name, pair in pairs.items()}
    beyond = [np.maximum(scenarios.matrix.times(x) - of.var, 0) for x, of in ((holdings, after), (today, before))]
    difference["cvar_stderr"] = estimate_mean(scenarios, beyond[0] - beyond[1]).stderr / (1 - alpha)
    return WhatIf(before, after, difference)
