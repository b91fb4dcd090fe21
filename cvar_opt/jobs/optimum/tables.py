"""The tables of an answer: every position with how sure its trade is, the orders, and the book's averages."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cvar_opt.common.arrays import Floats
from cvar_opt.jobs.optimum.uncertainty import HoldingErrors
from cvar_opt.jobs.shares import capital_columns
from cvar_opt.jobs.sources.base import Source
from cvar_opt.mandate.bound import BoundMandate
from cvar_opt.mandate.credit import average_of, average_rating
from cvar_opt.mandate.terms import active_position
from cvar_opt.measures.contributions import Contributions
from cvar_opt.measures.tail import tail_weights
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet

# Points on the way from today's book to the answer at which the slope of CVaR is taken.
_STEPS = 8


def trade_table(
    book: Portfolio, x: Floats, errors: HoldingErrors, old: Contributions, new: Contributions
) -> pd.DataFrame:
    """The rows of trades.csv.

    `old` are today's contributions, and `new` the answer's. `trade_par` is a face amount in the bond's own currency,
    and NaN where none is known.
    """
    size = book.reference_exposure
    change = x - book.today
    stderr = errors.values * size
    is_noise = (change != 0) & (np.abs(change) < stdtrit(max(errors.freedom, 1), 0.975) * errors.values)
    table = {
        "id": book.ids,
        "obligor": np.array(book.obligors)[book.obligor_index],
        "kind": book.kinds,
        "exposure": book.exposure,
        "new_exposure": np.where(change == 0, book.exposure, x * size),
        "trade": change * size,
        "trade_par": _as_dealt(np.where(np.isnan(book.reference_face), np.nan, change * book.dealt_par)),
        "multiple": x,
        "new_exposure_stderr": stderr,
        "trade_is_noise": pd.Series(is_noise, dtype="boolean").mask(np.isnan(stderr)),
        "cvar_contribution": old.cvar,
        "cvar_contribution_stderr": old.cvar_stderr,
        "new_cvar_contribution": new.cvar,
        "new_cvar_contribution_stderr": new.cvar_stderr,
    }
    return pd.DataFrame(table)


def _as_dealt(amounts: Floats) -> list[float]:
    """A whole number of lots is to read as one, and not as 299999.99999999994."""
    return [float(f"{amount:.12g}") for amount in amounts]


def cvar_changes(bound: BoundMandate, x: Floats, scenarios: ScenarioSet) -> Floats:
    """Each position's share of the change in CVaR (of the active position, with a benchmark) from today's book to x.

    It is what its trade adds to that position, times the mean slope of CVaR along the way. The shares add up to about
    the whole change.
    """
    book = bound.portfolio
    start = active_position(book.today, bound.benchmark_for(book.today))
    end = active_position(x, bound.benchmark)
    before = scenarios.matrix.times(start)
    moved = scenarios.matrix.times(end - start)
    places = (np.arange(_STEPS) + 0.5) / _STEPS
    weights = [tail_weights(before + place * moved, scenarios.probabilities, bound.alpha) for place in places]
    return (end - start) * scenarios.matrix.weighted_sums(np.mean(weights, axis=0))


def order_table(bound: BoundMandate, x: Floats, positions: pd.DataFrame, cvar_change: Floats) -> pd.DataFrame:
    """The rows of orders.csv: the trades but for cash, the largest first, with sizes above zero on either side."""
    book = bound.portfolio
    change = x - book.today
    orders = {
        "side": np.where(change > 0, "buy", "sell"),
        "id": book.ids,
        "name": book.labels("name"),
        "issuer": positions["obligor"],
        "kind": book.kinds,
        "coupon": book.numbers("coupon"),
        "maturity": [text.removesuffix(" 00:00:00") for text in book.labels("maturity")],
        "rating": book.labels("rating"),
        "price": book.numbers("price"),
        "par": positions["trade_par"].abs(),
        "market_value": _as_dealt(np.abs(positions["trade"].to_numpy())),
        "cost": bound.trade_costs(x),
        "cvar_change": cvar_change,
        "par_currency": np.where(book.dealt_par == book.reference_par, "", book.currencies),
        "premium": np.where(book.premium_paid != 0, change * book.premium_paid, np.nan),
        "seller": book.labels("seller"),
    }
    return pd.DataFrame(orders)[(change != 0) & book.is_dealt].sort_values(
        "market_value", ascending=False, kind="stable", ignore_index=True
    )


def contribution_table(source: Source, x: Floats, positions: pd.DataFrame, capital: float | None) -> pd.DataFrame:
    """Each position of the answer: its shares of CVaR and of the economic `capital`, and its return on each."""
    kept = ["id", "obligor", "exposure", "new_exposure", "cvar_contribution", "new_cvar_contribution"]
    return positions[kept].assign(**capital_columns(source, x, capital, positions["new_cvar_contribution"].to_numpy()))


def averages(book: Portfolio, x: Floats) -> dict[str, float | str | None]:
    """The book's mean yield, spread, duration and rating, weighted by exposure; None where the data lack one."""
    found = {field: average_of(book, x, field) for field in ("yield", "spread", "duration", "warf")}
    return {**found, "rating": average_rating(book, x)}
