"""The tables of one book's risk."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from cvar_opt.jobs.figures import WhatIf
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.output.formats import UNKNOWN, Money, is_known, level, number, percent, share
from cvar_opt.output.summaries import (
    ONE_ERROR,
    ROWS_SHOWN,
    Summary,
    against_benchmark,
    by_source,
    convexity_words,
    cut_title,
    figure_rows,
    position_names,
    stress_table,
)
from cvar_opt.portfolio.portfolio import Portfolio


def risk_tables(result: RiskResult, book: Portfolio | None) -> list[Summary | None]:
    """Those that the terminal shows, in their order. The `book` gives the positions' names."""
    change = result.what_if
    return [
        _figures(result),
        _what_if(change, result.alpha) if change else None,
        by_source({"Before": change.before, "After": change.after} if change else {"CVaR": result}),
        against_benchmark({"Active": result.active}, result.alpha) if result.active else None,
        stress_table(result.stresses, result.alpha),
        _contributions(result, result.positions, "position", ROWS_SHOWN, position_names(book) if book else {}),
        None if result.groups is None else _contributions(result, result.groups, str(result.by), 2 * ROWS_SHOWN, {}),
    ]


def _figures(result: RiskResult) -> Summary:
    """One book's figures."""
    rows = list(figure_rows([result], result.alpha).values())
    if result.threshold is not None:
        rows.append([f"P(loss > {result.threshold:,.10g})", _probability(result)])
    if result.shortfall is not None:
        rows.append([f"Shortfall risk ({result.shortfall.measure})", _shortfall(result)])
    caption = convexity_words([result]) + (ONE_ERROR if is_known(result.cvar_stderr) else "")
    title = "Risk after the trades" if result.what_if else "Risk"
    return Summary(title, ["", result.method.capitalize()], rows, caption)


def _probability(result: RiskResult) -> str:
    stderr = f" ± {result.tail_probability_stderr:.2g}" if is_known(result.tail_probability_stderr) else ""
    return number(result.tail_probability, 5) + stderr


def _shortfall(result: RiskResult) -> str:
    found = result.shortfall
    return UNKNOWN if found is None else Money(found.value).with_error(found.value, found.stderr)


def _what_if(found: WhatIf, alpha: float) -> Summary:
    """The book before and after a few trades, and the difference."""
    rows = figure_rows([found.before, found.after], alpha)
    shown = []
    for field, change in found.difference.items():
        if field in rows:
            stderr = found.difference.get(f"{field}_stderr")
            # A difference with an error of its own is known more finely than either figure.
            typical = change if stderr else getattr(found.before, field) or change
            money = Money(typical, stderr or found.difference["cvar_stderr"])
            is_rate = field == "expected_return"
            cell = percent(change, 3, signed=True) if is_rate else money.with_error(change, stderr, signed=True)
            shown.append([*rows[field], cell])
    return Summary("What if", ["", "Before", "After", "Difference"], shown, "Both books meet the same scenarios.")


def _contributions(result: RiskResult, table: pd.DataFrame, what: str, most: int, names: Mapping[str, str]) -> Summary:
    """The `most` rows of `table`, which is `result.positions` or `result.groups`, that add most to CVaR."""
    largest = table.iloc[np.argsort(-table["cvar_contribution"].abs().to_numpy(), kind="stable")[:most]]
    size = Money(largest["exposure"].abs().max())
    money = Money(largest["cvar_contribution"].abs().max(), largest["cvar_contribution_stderr"].max())
    rows = [
        [
            str(row.iloc[0]),
            names.get(row.iloc[0], ""),
            size(row["exposure"]),
            *(money.with_error(row[name], row[f"{name}_stderr"]) for name in ("var_contribution", "cvar_contribution")),
            percent(share(row["cvar_contribution"], result.cvar), 1),
            percent(row["return_on_cvar"], 0),
        ]
        for _, row in largest.iterrows()
    ]
    title = cut_title(f"Contributions by {what}", "largest", most, len(table))
    header = [what.capitalize(), "Name", "Exposure", "To VaR", "To CVaR", "Share of CVaR", "Return on CVaR"]
    return Summary(title, header, rows, texts=2)


def methods(results: Mapping[str, RiskResult]) -> Summary:
    """The same book by several methods."""
    first = next(iter(results.values()))
    money = Money(first.cvar)
    columns: dict[str, Callable[[RiskResult], str]] = {
        f"VaR {level(first.alpha)}": lambda found: money(found.var),
        f"CVaR {level(first.alpha)}": lambda found: money.with_error(found.cvar, found.cvar_stderr),
    }
    if first.threshold is not None:
        columns[f"P(loss > {first.threshold:,.10g})"] = _probability
    if first.shortfall is not None:
        columns["Shortfall risk"] = _shortfall
    rows = [[name, *(show(found) for show in columns.values())] for name, found in results.items()]
    caption = f"{ONE_ERROR} The simulated VaR has the 95% interval {money.interval(first.var_interval)}."
    return Summary("Methods side by side", ["Method", *columns], rows, caption)
