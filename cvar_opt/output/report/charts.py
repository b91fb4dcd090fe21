"""Where the report's charts have their ticks, lines and marks. The template draws them as SVG."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimum.result import OptimizeResult
from cvar_opt.output.formats import Money, is_known, level

_HEIGHT = 250
_MOST_STEPS = 6
_LEFT = 66
_RIGHT = 22
_TOP = 24
_BOTTOM = 40

Point = tuple[float, float]


class Series(NamedTuple):
    """Points that are joined by a line, marked, or both. `kind` is a CSS class; a whisker is (from x, to x, y)."""

    label: str
    kind: str
    points: Sequence[Point]
    is_marked: bool = False
    whiskers: Sequence[tuple[float, float, float]] = ()


class Chart(NamedTuple):
    """A picture in its own coordinates. `frame` is (left, top, right, bottom), and a tick is (place, label)."""

    title: str
    caption: str
    size: tuple[int, int]
    frame: tuple[int, int, int, int]
    axis_labels: tuple[str, str]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    series: list[Series]


def tail_chart(result: OptimizeResult) -> Chart:
    """The probability of exceeding each loss, on a log scale."""
    series = [
        Series(label, kind, list(zip(result.tails[key][0], np.log10(result.tails[key][1]), strict=True)))
        for key, label, kind in (("current", "Today", "today"), ("validation", "Proposed", "new"))
        if key in result.tails
    ]
    losses, powers = np.array([point for each in series for point in each.points]).T
    x_ticks = _money_ticks(losses)
    tail = math.log10(1 - result.alpha)
    series.append(Series("", "guide", [(min(x_ticks), tail), (max(x_ticks), tail)]))
    y_ticks: dict[float, str] = {
        p: f"{10.0 ** (p + 2):.6g}%" for p in range(math.floor(powers.min()), math.ceil(powers.max()) + 1)
    }
    words = "The loss tail", "Each curve crosses the dotted line at its VaR.", "Loss", "Probability of losing more"
    return _chart(*words, 430, x_ticks, y_ticks, series)


def frontier_chart(frontier: FrontierResult, optimum: OptimizeResult | None) -> Chart:
    """Expected return against CVaR, with today's book and the optimum marked."""

    def marked(label: str, kind: str, books: Sequence[Figures | None]) -> Series:
        known = [(book, book.expected_return) for book in books if book and book.expected_return is not None]
        ends = [(*book.cvar_interval, y) for book, y in known if book.cvar_interval]
        whiskers = [whisker for whisker in ends if all(map(is_known, whisker))]
        return Series(label, kind, [(book.cvar, y) for book, y in known], True, whiskers)

    series = [
        marked("In-sample", "faint", frontier.points)._replace(is_marked=False, whiskers=()),
        marked("Validated", "new", frontier.validation),
        marked("Today", "today", [frontier.current]),
    ]
    if optimum is not None:
        answer = optimum.active or optimum
        series.append(marked("Proposed", "chosen", [answer.validation or answer.optimal]))
    series = [each for each in series if each.points]
    cvars, returns = zip(*(point for each in series for point in each.points), strict=True)
    x_ticks = _money_ticks([*cvars, *(end for each in series for whisker in each.whiskers for end in whisker[:2])])
    y_ticks = {tick: f"{100 * tick:z.6g}%" for tick in _round_steps(returns)}
    words = "Frontier", "Whiskers are 95% intervals.", f"CVaR {level(frontier.alpha)}", "Expected return"
    return _chart(*words, 880, x_ticks, y_ticks, series)


def _round_steps(values: Sequence[float] | np.ndarray) -> list[float]:
    """Round, evenly spaced ticks, of which the first and the last enclose `values`."""
    low = float(min(values))
    high = float(max(values))
    span = max(high - low, 1e-3 * abs(high)) or 1.0
    power = 10.0 ** math.floor(math.log10(span / _MOST_STEPS))
    step = next(size * power for size in (1, 2, 5, 10, 20) if size * power * _MOST_STEPS >= span)
    first = math.floor(low / step)
    return [count * step for count in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _money_ticks(values: Sequence[float] | np.ndarray) -> dict[float, str]:
    ticks = _round_steps(values)
    money = Money(max(map(abs, ticks)), ticks[1] - ticks[0])
    return {tick: money(tick) for tick in ticks}


def _chart(
    title: str,
    caption: str,
    x_label: str,
    y_label: str,
    width: int,
    x_ticks: Mapping[float, str],
    y_ticks: Mapping[float, str],
    series: list[Series],
) -> Chart:
    def axis(ticks: Mapping[float, str], start: float, end: float) -> Callable[[float], float]:
        low = min(ticks)
        high = max(ticks)
        return lambda value: round(float(start + (end - start) * (value - low) / (high - low)), 1)

    left, top, right, bottom = frame = _LEFT, _TOP, width - _RIGHT, _HEIGHT - _BOTTOM
    across = axis(x_ticks, left, right)
    up = axis(y_ticks, bottom, top)
    placed = [
        each._replace(
            points=[(across(x), up(y)) for x, y in each.points],
            whiskers=[(across(low), across(high), up(y)) for low, high, y in each.whiskers],
        )
        for each in series
    ]
    xs = [(across(x), text) for x, text in x_ticks.items()]
    ys = [(up(y), text) for y, text in y_ticks.items()]
    return Chart(title, caption, (width, _HEIGHT), frame, (x_label, y_label), xs, ys, placed)
