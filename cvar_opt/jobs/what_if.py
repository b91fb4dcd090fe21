"""What a few trades do to the book's risk."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import Notes
from cvar_opt.jobs.figures import Figures, simulated_figures
from cvar_opt.jobs.holdings import as_holdings
from cvar_opt.jobs.sources.base import Source
from cvar_opt.jobs.stress.table import Book
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.units import figure
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet
from cvar_opt.tables.table import read_table

_COMPARED = ("exposure", "expected_loss", "expected_return", "var", "cvar", "economic_capital")
# Trades that net to less than this share of the book balance but for rounding.
_BALANCED = 1e-9


@dataclass(frozen=True)
class WhatIf:
    """The book `before` and `after` the trades, on common scenarios.

    `difference` is after less before, for each figure that is known. Its `cvar_stderr` is the error of the difference
    itself, from which the noise that the two CVaRs share has cancelled.
    """

    before: Figures
    after: Figures
    difference: dict[str, float | None]


def proposed_book(book: Portfolio, holdings: Any, trades: Any, bound: BoundMandate | None = None) -> tuple[Book, Notes]:
    """The book that `holdings` or `trades` state; today's if neither does. Trades have a cash leg, and may cost."""
    x, notes = as_holdings(holdings, book, trades)
    if trades is None:
        return Book(x), notes
    x, said = _settled(book, x, book.total_exposure if bound is None else bound.budget)
    costs = _listed_costs(trades) or (0.0 if bound is None else bound.costs(x))
    said += [f"The trades cost {figure(costs)}, which is charged to the return."] * bool(costs)
    return Book(x, costs), notes + Notes(assumptions=tuple(said))


def _settled(book: Portfolio, x: Floats, budget: float) -> tuple[Floats, list[str]]:
    """With cash as the other side of the trades, as far as there is cash and the trades leave it alone."""
    size, x, said = book.reference_exposure, x.copy(), []
    left = budget - float(x * ~book.is_hedge @ size)
    is_open = np.array_equal(x[book.is_cash], book.today[book.is_cash])
    for row in sorted(np.flatnonzero(book.is_cash & is_open), key=lambda row: -book.exposure[row]):
        if abs(leg := max(left, min(-book.exposure[row], 0.0))) > _BALANCED * abs(budget):
            x[row], left = x[row] + leg / size[row], left - leg
            name = book.labels("name")[row] or book.ids[row]
            said.append(f"The trades {'raise' if leg > 0 else 'lower'} the cash in {name} by {figure(abs(leg))}.")
    if abs(left) > _BALANCED * abs(budget):
        flow = "leaves the book" if left > 0 else "comes in as new money"
        said.append(f"The trades do not balance, so {figure(abs(left))} {flow}.")
    return x, said


def _listed_costs(trades: Any) -> float:
    """The sum of the column `cost` of a list like orders.csv, where it is money; 0 for any other list."""
    if not isinstance(trades, str | os.PathLike | pd.DataFrame):
        return 0.0
    table = read_table(trades, role="trades", header=True)
    cost, *others = (table.find(name) for name in ("cost", "side", "market_value"))
    return 0.0 if cost is None or None in others else float(np.nansum(table.numbers(cost)))


def what_if(source: Source, holdings: Floats, after: Figures, scenarios: ScenarioSet, alpha: float) -> WhatIf:
    """`after` are the figures of `holdings` on `scenarios`."""
    today = source.portfolio.today
    before = simulated_figures(source, today, scenarios, alpha)
    pairs = {name: (getattr(after, name), getattr(before, name)) for name in _COMPARED}
    difference = {name: None if None in pair else pair[0] - pair[1] for name, pair in pairs.items()}
    beyond = [np.maximum(scenarios.matrix.times(x) - of.var, 0) for x, of in ((holdings, after), (today, before))]
    difference["cvar_stderr"] = estimate_mean(scenarios, beyond[0] - beyond[1]).stderr / (1 - alpha)
    return WhatIf(before, after, difference)
