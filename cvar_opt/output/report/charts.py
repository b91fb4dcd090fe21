"""The ticks, lines and marks of the report's charts. The template lays them out and draws them as SVG."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimum.result import OptimizeResult
from cvar_opt.output.formats import Money, is_known, level

if TYPE_CHECKING:
    from cvar_opt.jobs.risk import RiskResult

# More ticks than this crowd the labels of the narrower chart.
_MOST_STEPS = 6


class Curve(NamedTuple):
    """Points that are joined by a line, marked, or both. `kind` is a CSS class; a whisker is (from x, to x, y)."""

    label: str
    kind: str
    points: Sequence[tuple[float, float]]
    is_marked: bool = False
    whiskers: Sequence[tuple[float, float, float]] = ()


class ChartAxis(NamedTuple):
    """Its ticks' labels by value. The first and last are its ends. If it `is_log`, values are powers of ten."""

    label: str
    ticks: Mapping[float, str]
    is_log: bool = False

    def place(self, value: float, start: float, end: float) -> float:
        """Where `value` lies, if the axis runs from `start` to `end` of the picture."""
        low = min(self.ticks)
        return round(float(start + (end - start) * (value - low) / (max(self.ticks) - low)), 1)


class Chart(NamedTuple):
    """A picture in the units of its figures."""

    title: str
    caption: str
    x: ChartAxis
    y: ChartAxis
    curves: list[Curve]


def tail_chart(result: "OptimizeResult | RiskResult") -> Chart:
    """The probability of exceeding each loss, on a log scale."""
    curves = []
    for key, (losses, masses) in result.tails.items():
        label, kind = ("Today", "today") if key == "current" else ("Proposed", "new")
        curves.append(Curve(label, kind, list(zip(losses, np.log10(masses), strict=True))))
    losses, powers = np.array([point for each in curves for point in each.points]).T
    x_ticks = money_ticks(losses)
    tail = math.log10(1 - result.alpha)
    curves.append(Curve("", "guide", [(min(x_ticks), tail), (max(x_ticks), tail)]))
    y_ticks: dict[float, str] = {
        p: f"{10.0 ** (p + 2):.6g}%" for p in range(math.floor(powers.min()), math.ceil(powers.max()) + 1)
    }
    caption = "Each curve crosses the dotted line at its VaR."
    upward = ChartAxis("Probability of losing more", y_ticks, is_log=True)
    return Chart("The loss tail", caption, ChartAxis("Loss", x_ticks), upward, curves)


def frontier_chart(frontier: FrontierResult, optimum: OptimizeResult | None) -> Chart:
    """Expected return against CVaR, with today's book and the optimum marked."""

    def marked(label: str, kind: str, books: Sequence[Figures | None]) -> Curve:
        known = [(book, book.expected_return) for book in books if book and book.expected_return is not None]
        ends = [(*book.cvar_interval, y) for book, y in known if book.cvar_interval]
        whiskers = [whisker for whisker in ends if all(map(is_known, whisker))]
        return Curve(label, kind, [(book.cvar, y) for book, y in known], True, whiskers)

    curves = [
        marked("In-sample", "faint", frontier.points)._replace(is_marked=False, whiskers=()),
        marked("Validated", "new", frontier.validation),
        marked("Today", "today", [frontier.current]),
    ]
    if optimum is not None:
        curves.append(marked("Proposed", "chosen", [(optimum.active or optimum).proposed]))
    curves = [each for each in curves if each.points]
    cvars, returns = zip(*(point for each in curves for point in each.points), strict=True)
    x_ticks = money_ticks([*cvars, *(end for each in curves for whisker in each.whiskers for end in whisker[:2])])
    y_ticks = {tick: f"{100 * tick:z.6g}%" for tick in _round_steps(returns)}
    across = ChartAxis(f"CVaR {level(frontier.alpha)}", x_ticks)
    return Chart("Frontier", "Whiskers are 95% intervals.", across, ChartAxis("Expected return", y_ticks), curves)


def _round_steps(values: Sequence[float] | np.ndarray) -> list[float]:
    """Round, evenly spaced ticks, of which the first and the last enclose `values`."""
    low = float(min(values))
    high = float(max(values))
    span = max(high - low, 1e-3 * abs(high)) or 1.0
    power = 10.0 ** math.floor(math.log10(span / _MOST_STEPS))
    step = next(size * power for size in (1, 2, 5, 10, 20) if size * power * _MOST_STEPS >= span)
    first = math.floor(low / step)
    return [count * step for count in range(first, max(math.ceil(high / step), first + 1) + 1)]


def money_ticks(values: Sequence[float] | np.ndarray) -> dict[float, str]:
    """Round amounts that enclose `values`, with their labels."""
    ticks = _round_steps(values)
    money = Money(max(map(abs, ticks)), ticks[1] - ticks[0])
    return {tick: money(tick) for tick in ticks}
