"""The tables of one book's risk."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cvar_opt.jobs.figures import Figures, WhatIf
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.jobs.segments import named_columns
from cvar_opt.jobs.stress.run import StressResult
from cvar_opt.mandate.units import capitalised
from cvar_opt.output.formats import UNKNOWN, Money, is_known, level, number, percent, share
from cvar_opt.output.summaries import (
    ONE_ERROR,
    ROWS_SHOWN,
    Summary,
    against_benchmark,
    by_source,
    cut_title,
    figure_rows,
    position_names,
    stress_table,
)

_Cell = Callable[[pd.Series], str]
_OF_ACTIVE = ("tracking_error_bp", "expected_loss", "expected_return", "var", "cvar")


def risk_tables(result: RiskResult) -> list[Summary]:
    """Those that the terminal and a notebook show, in their order."""
    change = result.what_if
    active_change = result.active_what_if
    names = position_names(result.portfolio)
    tables = [_figures(result)]
    if change:
        tables.append(_what_if("What if", change, result.alpha))
    tables.append(by_source(_compared(change) if change else {"CVaR": result}))
    if result.active:
        if active_change:
            tables.append(_what_if("What if, against the benchmark", active_change, result.alpha, _OF_ACTIVE))
        else:
            tables.append(against_benchmark({"Active": result.active}, result.alpha))
        sources = by_source(_compared(active_change) if active_change else {"CVaR": result.active})
        tables.append(sources._replace(title="CVaR against the benchmark, by source"))
    tables.append(stress_table(result.stresses, result.alpha))
    for what, table in _breakdowns(result):
        # A list of sectors or ratings is of use whole, and one of positions or clients for its top.
        most = len(table) if table is not result.positions and len(table) <= 2 * ROWS_SHOWN else ROWS_SHOWN
        beside = names if table is result.positions else {}
        tables.append(_contributions(result, table, what, most, beside))
        if result.active:
            tables.append(_active_contributions(result.active, table, what, most, beside))
    return tables


def stress_tables(result: StressResult) -> list[Summary]:
    """The same for a book under stresses."""
    return [stress_table([result.base, *result.stresses], result.alpha)]


def comparison(results: Mapping[str, RiskResult]) -> tuple[RiskResult, list[Summary]]:
    """The first method's result with the notes of all, and its tables with one of the methods side by side."""
    first = next(iter(results.values()))
    notes = sum((found.notes for found in results.values()), first.notes)
    return replace(first, notes=notes), [*risk_tables(first), _methods(results)]


def _compared(change: WhatIf) -> dict[str, Figures]:
    return {"Before": change.before, "After": change.after}


def _breakdowns(result: RiskResult) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table of contributions, after what its rows are. Combinations that split no column's groups are left out."""
    yield "position", result.positions
    alone = {} if result.subtotals is None else dict(iter(result.subtotals.groupby("by", sort=False)))
    for column, table in alone.items():
        yield str(column), table.drop(columns="by")
    if result.groups is not None and len(result.groups) not in map(len, alone.values()):
        yield " and ".join(named_columns(result.by)), result.groups


def _figures(result: RiskResult) -> Summary:
    """One book's figures."""
    rows = list(figure_rows([result], result.alpha).values()) + _raroc_rows(result)
    if result.threshold is not None:
        rows.append([f"P(loss > {result.threshold:,.10g})", _probability(result)])
    if result.shortfall is not None:
        rows.append([f"Shortfall risk ({result.shortfall.measure})", _shortfall(result)])
    caption = ONE_ERROR if is_known(result.cvar_stderr) else ""
    title = "Risk after the trades" if result.what_if else "Risk"
    return Summary(title, ["", result.method.capitalize()], rows, caption)


def _probability(result: RiskResult) -> str:
    stderr = f" ± {result.tail_probability_stderr:.2g}" if is_known(result.tail_probability_stderr) else ""
    return number(result.tail_probability, 5) + stderr


def _shortfall(result: RiskResult) -> str:
    found = result.shortfall
    return UNKNOWN if found is None else Money(found.value).with_error(found.value, found.stderr)


def _what_if(title: str, found: WhatIf, alpha: float, fields: Iterable[str] | None = None) -> Summary:
    """The book before and after a few trades, and the difference: in these `fields`, or in all."""
    rows = figure_rows([found.before, found.after], alpha)
    shown = [[*rows[field], _difference(found, field)] for field in fields or found.difference if field in rows]
    return Summary(title, ["", "Before", "After", "Difference"], shown, "Both books meet the same scenarios.")


def _difference(found: WhatIf, field: str) -> str:
    change = found.difference.get(field)
    if field == "expected_return":
        return percent(change, 3, signed=True)
    if field == "tracking_error_bp":
        return UNKNOWN if change is None else f"{change:+z,.1f} bp"
    stderr = found.difference.get(f"{field}_stderr")
    # A difference with an error of its own is known more finely than either figure.
    typical = change if stderr else getattr(found.before, field) or change
    return Money(typical, stderr or found.difference["cvar_stderr"]).with_error(change, stderr, signed=True)


def _largest(table: pd.DataFrame, column: str, most: int) -> pd.DataFrame:
    return table.iloc[np.argsort(-table[column].abs().to_numpy(), kind="stable")[:most]]


def _listed(
    title: str, what: str, shown: pd.DataFrame, count: int, names: Mapping[str, str], columns: Mapping[str, _Cell]
) -> Summary:
    """The rows `shown` out of `count`, each under its label and its name."""
    rows = [
        [str(row.iloc[0]), names.get(row.iloc[0], ""), *(show(row) for show in columns.values())]
        for _, row in shown.iterrows()
    ]
    title = cut_title(f"{title} by {what}", "largest", len(shown), count)
    return Summary(title, [capitalised(what), "Name", *columns], rows, texts=2)


def _contributions(result: RiskResult, table: pd.DataFrame, what: str, most: int, names: Mapping[str, str]) -> Summary:
    """The `most` rows of `table`, which is of positions or of groups, that add most to CVaR."""
    shown = _largest(table, "cvar_contribution", most)
    size = Money(shown["exposure"].abs().max())
    money = Money(shown["cvar_contribution"].abs().max(), shown["cvar_contribution_stderr"].max())
    columns: dict[str, _Cell] = {
        "Exposure": lambda row: size(row["exposure"]),
        "To VaR": lambda row: money.with_error(row["var_contribution"], row["var_contribution_stderr"]),
        "To CVaR": lambda row: money.with_error(row["cvar_contribution"], row["cvar_contribution_stderr"]),
        "Share of CVaR": lambda row: percent(share(row["cvar_contribution"], result.cvar), 1),
    }
    if (result.economic_capital or 0.0) > 0:
        columns["Capital"] = lambda row: money(row["economic_capital"])
        columns["RAROC"] = lambda row: percent(row["raroc"], 1)
    else:
        columns["Return on CVaR"] = lambda row: percent(row["return_on_cvar"], 0)
    return _listed("Contributions", what, shown, len(table), names, columns)


def _raroc_rows(result: RiskResult) -> list[list[str]]:
    """The whole book's, if it has capital and a return. The return is yearly, and the capital is for the horizon."""
    raroc = share(result.positions["expected_return"].sum(skipna=False), result.economic_capital)
    if not is_known(raroc) or (result.economic_capital or 0.0) <= 0:
        return []
    return [["RAROC" if result.horizon in (None, 1) else "RAROC, on a year's return", percent(raroc, 1)]]


def _active_contributions(
    active: Figures, table: pd.DataFrame, what: str, most: int, names: Mapping[str, str]
) -> Summary:
    """The rows that add most to the CVaR against the benchmark. It is empty where the book matches that."""
    column = "active_cvar_contribution"
    shown = _largest(table, column, most if table[column].any() else 0)
    size = Money(shown["active_exposure"].abs().max())
    money = Money(shown[column].abs().max(), shown[f"{column}_stderr"].max())
    columns: dict[str, _Cell] = {
        "Active exposure": lambda row: size(row["active_exposure"], signed=True),
        "Active weight": lambda row: percent(share(row["active_exposure"], active.exposure), signed=True),
        "To active CVaR": lambda row: money.with_error(row[column], row[f"{column}_stderr"]),
        "Share": lambda row: percent(share(row[column], active.cvar), 1),
    }
    return _listed("Contributions against the benchmark", what, shown, len(table), names, columns)


def _methods(results: Mapping[str, RiskResult]) -> Summary:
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
