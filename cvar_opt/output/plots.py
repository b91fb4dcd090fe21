"""Results drawn with matplotlib: the report's charts, and bars of the figures in the terminal's tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cvar_opt.jobs.price.run import PriceResult
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.jobs.segments import By, named_columns, segments
from cvar_opt.jobs.stress.run import StressResult
from cvar_opt.output.axes import BLUE, ORANGE, plain_labels, titled
from cvar_opt.output.formats import level
from cvar_opt.output.report.charts import Chart, money_ticks
from cvar_opt.output.summaries import ROWS_SHOWN, cut_title, position_names
from cvar_opt.portfolio.portfolio import Portfolio

# By the kind of a curve, as in the report's style sheet.
_STYLES: dict[str, dict[str, Any]] = {
    "today": {"color": ORANGE},
    "new": {"color": BLUE},
    "chosen": {"color": "0.1"},
    "faint": {"color": "#8aa7c7", "linestyle": "--"},
    "guide": {"color": "0.4", "linestyle": ":"},
}


def draw_chart(chart: Chart, axes: Axes | None) -> Axes:
    """A chart of the report. Its data are in their own units, so that users can add to the picture."""
    axes = titled(axes, f"{chart.title}. {chart.caption}")

    def heights(values: ArrayLike) -> np.ndarray:
        return 10.0 ** np.asarray(values) if chart.y.is_log else np.asarray(values)

    for curve in chart.curves:
        x, y = np.transpose(curve.points)
        style = _STYLES[curve.kind]
        marks: dict[str, Any] = {"marker": "o", "markersize": 4 if len(x) > 1 else 8} if curve.is_marked else {}
        axes.plot(x, heights(y), label=curve.label, **style, **marks)
        if curve.whiskers:
            low, high, places = np.transpose(curve.whiskers)
            axes.hlines(heights(places), low, high, style["color"], linewidth=1)
    axes.set(xlabel=chart.x.label, ylabel=chart.y.label, yscale="log" if chart.y.is_log else "linear")
    axes.set_xticks(list(chart.x.ticks), chart.x.ticks.values())
    axes.set_yticks(heights(list(chart.y.ticks)), chart.y.ticks.values())
    axes.grid(color="0.9")
    axes.legend(frameon=False)
    return axes


def _bars(table: pd.DataFrame, title: str, unit: str, axes: Axes | None) -> Axes:
    """A bar for each cell, the first row at the top. Of two columns, the first is the one to compare with."""
    axes = titled(axes, title)
    places = np.arange(len(table))
    count = len(table.columns)
    for number, (name, colour) in enumerate(zip(table, (ORANGE, BLUE)[-count:], strict=True)):
        axes.barh(places + 0.8 * (number + 0.5) / count - 0.4, table[name], 0.8 / count, color=colour, label=name)
    axes.set_yticks(places, plain_labels(table.index), fontsize="small", parse_math=False)
    ticks = money_ticks([0.0, *table.fillna(0).to_numpy().ravel()])
    axes.set_xticks(list(ticks), ticks.values())
    axes.set(xlabel=unit, ylim=(len(table) - 0.5, -0.5))
    axes.grid(axis="x", color="0.9")
    if count > 1:
        axes.legend(frameon=False)
    return axes


def _largest_bars(table: pd.DataFrame, title: str, unit: str, axes: Axes | None) -> Axes:
    order = np.argsort(-table.abs().max(axis=1).to_numpy(), kind="stable")[:ROWS_SHOWN]
    return _bars(table.iloc[order], cut_title(title, "largest", len(order), len(table)), unit, axes)


def draw_contributions(
    book: Portfolio, of_books: Mapping[str, pd.Series], by: By | None, alpha: float, axes: Axes | None
) -> Axes:
    """The positions, or the segments of the columns `by`, that add most to CVaR. Each book has a value per position."""
    table = pd.DataFrame(of_books)
    if columns := named_columns(by):
        groups = segments(book, columns)
        table = table.groupby(groups.labels).sum().set_axis(groups.names)
    else:
        table = table.set_axis([f"{label} {name}".rstrip() for label, name in position_names(book).items()])
    title = f"Contributions by {' and '.join(columns) or 'position'}"
    return _largest_bars(table, title, f"Contribution to CVaR {level(alpha)}", axes)


def draw_stresses(result: StressResult, axes: Axes | None) -> Axes:
    """CVaR with no stress and under each."""
    rows = [result.base, *result.stresses]
    books = [{"Today": row.current.cvar} | ({"Proposed": row.proposed.cvar} if row.proposed else {}) for row in rows]
    return _bars(pd.DataFrame(books, [row.name for row in rows]), "Stresses", f"CVaR {level(result.alpha)}", axes)


def draw_prices(result: PriceResult, axes: Axes | None) -> Axes:
    """Each deal's break-even spread, beside the one that it offers."""
    prices = result.prices.set_index("id")
    spreads = {"Offered": prices["spread"]} if prices["spread"].notna().any() else {}
    table = 1e4 * pd.DataFrame(spreads | {"Break-even": prices["break_even_spread"]})
    return _largest_bars(table, f"Break-even spreads at a hurdle of {100 * result.hurdle:g}%", "Basis points", axes)


def draw_methods(results: Mapping[str, RiskResult], axes: Axes | None) -> Axes:
    """VaR and CVaR by each method."""
    table = pd.DataFrame([{"VaR": found.var, "CVaR": found.cvar} for found in results.values()], list(results))
    return _bars(table, "Methods side by side", f"Loss at {level(next(iter(results.values())).alpha)}", axes)
