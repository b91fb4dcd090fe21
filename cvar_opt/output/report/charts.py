"""The report's charts, as inline SVG. They hold figures only: users' text stays in the page, where it is escaped."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimize import OptimizeResult
from cvar_opt.output.formats import is_known, level

TODAY, OPTIMAL, IN_SAMPLE = "#c2571a", "#1f5fa8", "#8aa7c7"
_MONEY_UNITS = ((1e9, "billions"), (1e6, "millions"), (1e3, "thousands"))


class Chart(NamedTuple):
    """A picture, and how to read it."""

    title: str
    svg: Markup
    caption: str


def risk_chart(result: OptimizeResult) -> Chart:
    """VaR and CVaR before and after, with their intervals."""
    books = [
        ("Today", result.current, TODAY),
        ("Optimal", result.validation, OPTIMAL),
        ("In-sample", result.optimal, IN_SAMPLE),
    ]
    axes = _axes()
    labels: list[tuple[float, str]] = []
    for name, field in (("CVaR", "cvar"), ("VaR", "var")):
        for label, figures, colour in books:
            if figures is not None:
                value, place = getattr(figures, field), len(labels) + (0.6 if field == "var" else 0)
                errors = _reaches([value], [getattr(figures, f"{field}_interval")])
                axes.barh(place, value, 0.7, color=colour, xerr=errors, error_kw={"capsize": 3, "lw": 1})
                labels.append((place, f"{name}, {label.lower()}"))
    axes.set_yticks([place for place, _ in labels], [label for _, label in labels])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    _money_axis(axes, "Loss")
    return _chart(axes, f"Risk at {level(result.alpha)}", "Whiskers are 95% intervals.")


def tail_chart(result: OptimizeResult) -> Chart:
    """The chance of exceeding each loss, on a log scale."""
    axes = _axes()
    for key, label, colour in (("current", "Today", TODAY), ("validation", "Optimal", OPTIMAL)):
        if key in result.tails:
            axes.plot(*result.tails[key], color=colour, label=label)
    axes.axhline(1 - result.alpha, color="0.3", linestyle=":", linewidth=1)
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda chance, _: f"{100 * chance:.3g}%"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylabel("Chance of losing more")
    axes.legend(frameon=False)
    _money_axis(axes, "Loss")
    return _chart(axes, "The loss tail", "Each curve crosses the dotted line at its VaR.")


def frontier_chart(frontier: FrontierResult, optimum: OptimizeResult | None) -> Chart:
    """Expected return against CVaR, with today's book and the optimum marked."""
    axes = _axes(width=9)

    def mark(books: Sequence[Figures | None], label: str, **style: object) -> None:
        known = [book for book in books if book is not None and book.expected_return is not None]
        cvars, returns = [book.cvar for book in known], np.array([book.expected_return for book in known])
        if known:
            errors = _reaches(cvars, [book.cvar_interval for book in known])
            axes.errorbar(cvars, returns, xerr=errors, label=label, **style)  # type: ignore[arg-type]

    mark(frontier.points, "In-sample", color=IN_SAMPLE, linestyle="--", elinewidth=0)
    mark(frontier.validation, "Validated", color=OPTIMAL, marker="o", markersize=3, elinewidth=1)
    mark([frontier.current], "Today", color=TODAY, marker="s", linestyle="")
    if optimum is not None:
        mark([optimum.validation or optimum.optimal], "Optimal", color="black", marker="*", markersize=11, linestyle="")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylabel("Expected return")
    axes.legend(frameon=False, loc="lower right")
    _money_axis(axes, f"CVaR {level(frontier.alpha)}")
    return _chart(axes, "Frontier", "Whiskers are 95% intervals.")


def _axes(width: float = 4.5) -> Axes:
    axes = Figure(figsize=(width, 2.9), layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9")
    axes.set_axisbelow(True)
    return axes


def _reaches(values: Sequence[float], intervals: Sequence[tuple[float, float] | None]) -> np.ndarray:
    """How far each interval reaches below and above its value, (2, values); NaN, and so undrawn, where unknown."""
    ends = np.array([[end if is_known(end) else np.nan for end in pair or (None, None)] for pair in intervals])
    return np.abs(ends.T - np.array(values))


def _money_axis(axes: Axes, label: str) -> None:
    largest = max(map(abs, axes.get_xlim()))
    unit, word = next(((unit, f", {word}") for unit, word in _MONEY_UNITS if largest >= 10 * unit), (1.0, ""))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda amount, _: f"{amount / unit:z,.8g}"))
    axes.set_xlabel(label + word)


def _chart(axes: Axes, title: str, caption: str) -> Chart:
    drawing, figure = io.StringIO(), axes.get_figure(root=True)
    assert figure is not None
    # The salt keeps element ids the same from run to run, and different from chart to chart.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": title}):
        figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = drawing.getvalue()
    return Chart(title, Markup(svg[svg.index("<svg") :]), caption)
