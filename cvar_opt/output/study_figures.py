"""The pictures of a variance study, after those of Tilke (2006). Every sampler is drawn on the same axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvar_opt.common.arrays import Floats, Integers
from cvar_opt.common.notes import PAGEFUL
from cvar_opt.jobs.study.repeat import Scatter, StudyResult
from cvar_opt.output.formats import level, number, visible

# What can be read along the foot of one picture.
_LONGEST_LABEL = 20
_BLUE = "#1f5fa8"
_ORANGE = "#c8610b"


def study_figures(result: StudyResult) -> dict[str, Figure]:
    """For each sampler, `weights_<sampler>` (every repetition's multiples) and `risk_<sampler>` (its VaR and CVaR)."""
    scatters = result.samplers.values()
    spread = np.sum([found.x.var(axis=0) for found in scatters], axis=0)
    shown = np.sort(np.argsort(-spread, kind="stable")[:PAGEFUL])
    multiples = [found.x[:, shown].ravel() for found in scatters]
    losses = [values for found in scatters for values in (found.var, found.cvar)]
    if result.exact:
        multiples.append(result.exact.x[shown])
        losses.append(np.array([result.exact.var, result.exact.cvar]))
    figures = {}
    for name, found in result.samplers.items():
        figures[f"weights_{name}"] = _finished(_weights(result, found, shown), np.concatenate(multiples))
        figures[f"risk_{name}"] = _finished(_risk(result, found), np.concatenate(losses))
    return figures


def _axes(title: str) -> Axes:
    axes = Figure(figsize=(8, 4.5), layout="constrained").add_subplot()
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.9")
    axes.set_axisbelow(True)
    return axes


def _finished(axes: Axes, values: Floats) -> Figure:
    margin = 0.05 * (np.ptp(values) or np.abs(values).max() or 1.0)
    axes.set_ylim(values.min() - margin, values.max() + margin)
    axes.yaxis.set_major_formatter("{x:z,.12g}")
    assert isinstance(axes.figure, Figure)
    axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return axes.figure


def _weights(result: StudyResult, found: Scatter, shown: Integers) -> Axes:
    axes = _axes(f"Optimal holdings, {found.sampler.name}: summed variance {number(found.variance['weights'], 3)}")
    places = np.arange(len(shown))
    # Repetitions stand side by side, so that equal ones stay visible.
    across = places + np.linspace(-0.3, 0.3, len(found.x))[:, None]
    axes.plot(across.ravel(), found.x[:, shown].ravel(), ".", color=_BLUE, markersize=4, label="One repetition")
    if result.exact:
        axes.hlines(result.exact.x[shown], places - 0.45, places + 0.45, _ORANGE, lw=1, zorder=3, label="Exact optimum")
    ids = [visible(result.portfolio.ids[position]) for position in shown]
    labels = [label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…" for label in ids]
    rotation = 90 if sum(map(len, labels)) > 60 else 0
    axes.set_xticks(places, labels, rotation=rotation, fontsize="small", parse_math=False)
    some = f"The {len(shown)} of {len(result.portfolio):,} positions that scatter most"
    axes.set(xlabel="Position" if len(shown) == len(result.portfolio) else some, ylabel="Multiple of the exposure")
    return axes


def _risk(result: StudyResult, found: Scatter) -> Axes:
    variance = number(found.variance["cvar"], 3)
    axes = _axes(f"In-sample optimum at {level(result.alpha)}, {found.sampler.name}: variance of CVaR {variance}")
    for key, name, colour, marker in (("cvar", "CVaR", _BLUE, "o"), ("var", "VaR", _ORANGE, "s")):
        axes.plot(np.arange(len(found.x)) + 1, getattr(found, key), marker, color=colour, markersize=3.5, label=name)
        if result.exact:
            axes.axhline(getattr(result.exact, key), color=colour, linewidth=0.8, linestyle="--", label=f"Exact {name}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Repetition", ylabel="Loss")
    return axes
