"""The headline and the table of new deals' prices."""

from collections.abc import Iterator

import numpy as np

from cvar_opt.jobs.price.run import PriceResult
from cvar_opt.output.formats import Money, basis_points, percent
from cvar_opt.output.summaries import ONE_ERROR, ROWS_SHOWN, Summary, cut_title, risk_money


def price_headline(result: PriceResult, cvar: str) -> Iterator[str]:
    """The book that the deals meet, and then the range of their spreads."""
    money = risk_money([result.book])
    yield (
        f"Today's {cvar} is {money(result.book.cvar)}, and its economic capital {money(result.book.economic_capital)}."
    )
    spreads = result.deals["break_even_spread"].dropna()
    hurdle = f"At a hurdle of {100 * result.hurdle:g}%"
    if len(spreads) == 1:
        yield f"{hurdle}, the break-even spread is {_basis_points(spreads.min())}."
    elif len(spreads):
        low, high = _basis_points(spreads.min()), _basis_points(spreads.max())
        yield f"{hurdle}, the break-even spreads of {len(spreads):,} deals run from {low} to {high}."


def _basis_points(spread: float, stderr: float | None = None) -> str:
    return basis_points(1e4 * spread, stderr and 1e4 * stderr)


def price_tables(result: PriceResult) -> list[Summary]:
    """The deals in their file's order, or the largest users of capital if there are many."""
    prices = result.prices
    most = 2 * ROWS_SHOWN
    shown = prices.iloc[np.argsort(-prices["economic_capital"].to_numpy())[:most]] if len(prices) > most else prices
    rows = []
    for _, deal in shown.iterrows():
        # Deals differ in size by orders of magnitude, so each amount has its own digits.
        size, loss, change, capital = (
            Money.rough([deal[name]]) for name in ("exposure", "expected_loss", "cvar_change", "economic_capital")
        )
        rows.append(
            [
                deal["id"],
                "" if deal["obligor"] == deal["id"] else deal["obligor"],
                size(deal["exposure"]),
                loss(deal["expected_loss"]),
                change.with_error(deal["cvar_change"], deal["cvar_change_stderr"]),
                capital(deal["economic_capital"]),
                _basis_points(deal["break_even_spread"], deal["break_even_spread_stderr"]),
                _basis_points(deal["spread"]),
                percent(deal["raroc"], 1),
            ]
        )
    figures = ["Exposure", "Expected loss", "Change in CVaR", "Capital", "Break-even spread", "Offered", "RAROC"]
    title = cut_title("Deals", "largest", most, len(prices))
    caption = f"Each deal is added to the book alone. {ONE_ERROR}"
    return [Summary(title, ["Deal", "Client", *figures], rows, caption, texts=2)]
