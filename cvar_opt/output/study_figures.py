"""The pictures of a variance study, after those of Tilke (2006). Every sampler is drawn on the same scale."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvar_opt.common.arrays import Floats
from cvar_opt.common.notes import PAGEFUL
from cvar_opt.jobs.study.repeat import StudyResult
from cvar_opt.output.axes import BLUE, INCHES, ORANGE, plain_labels, titled
from cvar_opt.output.formats import level, number


def study_figures(result: StudyResult) -> dict[str, Figure]:
    """For each sampler, `weights_<sampler>` (every repetition's multiples) and `risk_<sampler>` (its VaR and CVaR)."""
    figures = {}
    for name in result.samplers:
        for kind in ("weights", "risk"):
            figures[f"{kind}_{name}"] = figure = Figure(figsize=INCHES, layout="constrained")
            draw_study(result, kind, name, figure.add_subplot())
    return figures


def draw_study(result: StudyResult, kind: str, sampler: str | None, axes: Axes | None) -> Axes:
    """The "weights" or the "risk" of one sampler, or of all side by side."""
    axes = _weights(result, sampler, axes) if kind == "weights" else _risk(result, sampler, axes)
    axes.yaxis.set_major_formatter("{x:z,.12g}")
    axes.grid(axis="y", color="0.9")
    axes.legend(loc="upper center", ncols=5, frameon=False, fontsize="small")
    return axes


def _scale(axes: Axes, values: list[Floats]) -> None:
    """With room for the legend above."""
    every = np.concatenate(values, axis=None)
    margin = 0.05 * (np.ptp(every) or np.abs(every).max() or 1.0)
    axes.set_ylim(every.min() - margin, every.max() + 3 * margin)


def _weights(result: StudyResult, sampler: str | None, axes: Axes | None) -> Axes:
    scatters = result.samplers
    spread = np.sum([found.x.var(axis=0) for found in scatters.values()], axis=0)
    shown = np.sort(np.argsort(-spread, kind="stable")[:PAGEFUL])
    said = f", {sampler}: summed variance {number(scatters[sampler].variance['weights'], 3)}" if sampler else ""
    axes = titled(axes, f"Optimal holdings{said}")
    places = np.arange(len(shown))
    names = [sampler] if sampler else list(scatters)
    # Repetitions stand side by side, so that equal ones stay visible.
    edges = np.linspace(-0.3, 0.3, len(names) + 1)
    for place, name in enumerate(names):
        x = scatters[name].x[:, shown]
        across = places + np.linspace(edges[place], edges[place + 1], len(x))[:, None]
        colour, label = (BLUE, "One repetition") if sampler else (f"C{place}", name)
        axes.plot(across.ravel(), x.ravel(), ".", color=colour, markersize=4, label=label)
    multiples = [found.x[:, shown] for found in scatters.values()]
    if result.exact:
        multiples.append(result.exact.x[shown])
        axes.hlines(multiples[-1], places - 0.45, places + 0.45, "0.1", lw=1, zorder=3, label="Exact optimum")
    _scale(axes, multiples)
    labels = plain_labels(result.portfolio.ids[position] for position in shown)
    rotation = 90 if sum(map(len, labels)) > 60 else 0
    axes.set_xticks(places, labels, rotation=rotation, fontsize="small", parse_math=False)
    some = f"The {len(shown)} of {len(result.portfolio):,} positions that scatter most"
    axes.set(xlabel="Position" if len(shown) == len(result.portfolio) else some, ylabel="Multiple of the exposure")
    return axes


def _risk(result: StudyResult, sampler: str | None, axes: Axes | None) -> Axes:
    scatters = result.samplers
    said = f", {sampler}: variance of CVaR {number(scatters[sampler].variance['cvar'], 3)}" if sampler else ""
    axes = titled(axes, f"In-sample optimum at {level(result.alpha)}{said}")
    if sampler:
        across = {sampler: np.arange(len(scatters[sampler].x)) + 1.0}
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        across = {name: place + np.linspace(-0.3, 0.3, len(scatters[name].x)) for place, name in enumerate(scatters)}
        axes.set_xticks(range(len(scatters)), list(scatters))
    losses = [values for found in scatters.values() for values in (found.var, found.cvar)]
    for key, label, colour, marker in (("cvar", "CVaR", BLUE, "o"), ("var", "VaR", ORANGE, "s")):
        heights = np.concatenate([getattr(scatters[name], key) for name in across])
        axes.plot(np.concatenate(list(across.values())), heights, marker, color=colour, markersize=3.5, label=label)
        if result.exact:
            exact = getattr(result.exact, key)
            losses.append(np.array([exact]))
            axes.axhline(exact, color=colour, linewidth=0.8, linestyle="--", label=f"Exact {label}")
    _scale(axes, losses)
    axes.set(xlabel="Repetition" if sampler else "Each sampler's repetitions", ylabel="Loss")
    return axes
