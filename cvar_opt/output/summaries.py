"""Results as small tables of text, which the terminal and the report both lay out."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimize import OptimizeResult
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.jobs.study import StudyResult
from cvar_opt.output.formats import UNKNOWN, Money, is_known, level, number, percent

_STUDIED = {"cvar": "CVaR", "var": "VaR", "weights": "Weights"}


class Summary(NamedTuple):
    """A table whose first column is text and the others figures. `caption` says how to read it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""


def _figure_rows(columns: list[Figures], alpha: float) -> list[list[str]]:
    money = Money(max(abs(figures.cvar) for figures in columns))
    shown: dict[str, Callable[[Figures], str]] = {
        "Exposure": lambda found: money(found.exposure),
        "Expected loss": lambda found: money.with_error(found.expected_loss, found.expected_loss_stderr),
        "Expected return": lambda found: percent(found.expected_return, 3),
        f"VaR {level(alpha)}": lambda found: money(found.var),
        "  95% interval": lambda found: money.interval(found.var_interval),
        f"CVaR {level(alpha)}": lambda found: money.with_error(found.cvar, found.cvar_stderr),
        "Economic capital": lambda found: money(found.economic_capital),
        "Effective tail scenarios": lambda found: number(found.effective_tail_scenarios, 1),
        "Names held": lambda found: f"{found.names_held:,}",
        "Largest obligor weight": lambda found: percent(found.largest_obligor_weight),
        "Largest multiple": lambda found: f"{found.largest_multiple:,.2f}",
    }
    rows = [[label, *map(show, columns)] for label, show in shown.items()]
    return [row for row in rows if set(row[1:]) != {UNKNOWN}]


def before_and_after(result: OptimizeResult) -> Summary:
    """Today's book beside the answer, the validated figures first."""
    columns = {"Today": result.current, "Optimal, validated": result.validation, "Optimal, in-sample": result.optimal}
    known = {name: figures for name, figures in columns.items() if figures is not None}
    rows = _figure_rows(list(known.values()), result.alpha)
    rows.append(["Turnover", "", *[percent(result.turnover)] * (len(known) - 1)])
    if result.costs:
        rows.append(["Trading costs", "", *[Money(result.current.cvar)(result.costs)] * (len(known) - 1)])
    caption = (
        "± is one standard error. In-sample figures come from the scenarios that chose the holdings, and are biased "
        f"low. Solver gap: {result.gap:.1e}."
    )
    return Summary("Before and after", ["", *known], rows, caption)


def trades(result: OptimizeResult, most: int) -> Summary:
    """The `most` largest trades, with their uncertainty."""
    traded = result.positions[result.positions["trade"] != 0]
    largest = traded.iloc[np.argsort(-traded["trade"].abs().to_numpy(), kind="stable")[:most]]
    money, noise = Money(float(traded["trade"].abs().max())), traded["trade_is_noise"].fillna(False)
    rows = [
        [
            str(row["id"]),
            money(row["exposure"]),
            money(row["new_exposure"]),
            money(row["trade"], signed=True),
            money(row["new_exposure_stderr"]),
            "noise" if noise[index] else "",
        ]
        for index, row in largest.iterrows()
    ]
    title = f"The {len(rows):,} largest of {len(traded):,} trades" if len(rows) < len(traded) else "Trades"
    caption = "" if rows else "No trade improves on today's book."
    if noise.any():
        caption = f"Noise marks a trade whose sign another sample could reverse: {noise.sum():,} of {len(traded):,}."
    return Summary(title, ["Position", "Today", "New", "Trade", "Std. error", "Sign"], rows, caption)


def cvar_limits(result: OptimizeResult) -> Summary:
    """Each CVaR limit beside the answer's CVaR on unseen scenarios."""
    rows = [
        [level(limit.alpha), Money(limit.max)(limit.max), Money(limit.max).with_error(limit.cvar, limit.cvar_stderr)]
        for limit in result.cvar_limits
    ]
    return Summary("CVaR limits on unseen scenarios", ["Level", "Limit", "CVaR"], rows)


def risk_figures(result: RiskResult) -> Summary:
    """One book's figures."""
    rows = _figure_rows([result], result.alpha)
    if result.threshold is not None:
        rows.append([f"P(loss > {result.threshold:,.10g})", _probability(result)])
    caption = "± is one standard error." if is_known(result.cvar_stderr) else ""
    return Summary("Risk", ["", result.method.capitalize()], rows, caption)


def _probability(result: RiskResult) -> str:
    stderr = f" ± {result.tail_probability_stderr:.2g}" if is_known(result.tail_probability_stderr) else ""
    return number(result.tail_probability, 5) + stderr


def contributions(result: RiskResult, table: pd.DataFrame, what: str, most: int) -> Summary:
    """The `most` rows of `table`, which is `result.positions` or `result.groups`, that add most to CVaR."""
    largest = table.iloc[np.argsort(-table["cvar_contribution"].abs().to_numpy(), kind="stable")[:most]]
    money = Money(float(table["cvar_contribution"].abs().max()))
    rows = [
        [
            str(row.iloc[0]),
            money(row["exposure"]),
            *(money.with_error(row[name], row[f"{name}_stderr"]) for name in ("var_contribution", "cvar_contribution")),
            percent(row["cvar_contribution"] / result.cvar if result.cvar else None, 1),
        ]
        for _, row in largest.iterrows()
    ]
    title = f"Contributions by {what}" + (f": the largest {most} of {len(table):,}" if most < len(table) else "")
    return Summary(title, [what.capitalize(), "Exposure", "To VaR", "To CVaR", "Share of CVaR"], rows)


def methods(results: Mapping[str, RiskResult]) -> Summary:
    """The same book by several methods."""
    first = next(iter(results.values()))
    money, header = Money(first.cvar), ["Method", f"VaR {level(first.alpha)}", f"CVaR {level(first.alpha)}"]
    rows = [
        [name, money(found.var), money.with_error(found.cvar, found.cvar_stderr)] for name, found in results.items()
    ]
    if first.threshold is not None:
        header.append(f"P(loss > {first.threshold:,.10g})")
        rows = [[*row, _probability(found)] for row, found in zip(rows, results.values(), strict=True)]
    caption = f"± is one standard error. The simulated VaR has the 95% interval {money.interval(first.var_interval)}."
    return Summary("Methods side by side", header, rows, caption)


def frontier_points(result: FrontierResult) -> Summary:
    """Each point of the frontier, and today's book."""
    money = Money(result.points[0].cvar or result.current.cvar)

    def row(label: str, optimal: Figures, validated: Figures | None, in_sample: str) -> list[str]:
        cvar = money.with_error(validated.cvar, validated.cvar_stderr) if validated else UNKNOWN
        var = money(validated.var if validated else None)
        return [label, percent(optimal.expected_return, 3), cvar, in_sample, var, f"{optimal.names_held:,}"]

    pairs = enumerate(zip(result.points, result.validation, strict=True), start=1)
    rows = [row(str(place), optimal, validated, money(optimal.cvar)) for place, (optimal, validated) in pairs]
    rows.append(row("Today", result.current, result.current, ""))
    header = ["Point", "Return", "CVaR, validated", "In-sample", "VaR", "Names"]
    return Summary(f"Frontier at {level(result.alpha)}", header, rows, "± is one standard error.")


def study_tables(result: StudyResult) -> list[Summary]:
    """Variances and their ratios, as in Tilke's Table 2, then means, bias and cost."""
    printed, header = result.printed or {}, ["Sampler", *_STUDIED.values()]
    variances, ratios, means, errors = [], [], [], []
    for name, found in result.samplers.items():
        variances.append([name, *(number(found.variance[key]) for key in _STUDIED)])
        if name in printed:
            variances.append(["  printed", *(number(printed[name][key], 6) for key in _STUDIED)])
        if found.ratio and found.ratio_interval:
            ends = {key: " to ".join(number(end, 3) for end in pair) for key, pair in found.ratio_interval.items()}
            ratios.append([name, *(f"{number(found.ratio[key], 3)} ({ends[key]})" for key in _STUDIED)])
            if name in printed:
                ratios.append(
                    ["  printed", *(number(printed["crude"][key] / printed[name][key], 3) for key in _STUDIED)]
                )
        money, root = Money(found.mean["cvar"]), np.sqrt(len(found.cvar))
        stderr = {key: np.sqrt(found.variance[key]) / root for key in _STUDIED}
        means.append([name, *(money.with_error(found.mean[key], stderr[key]) for key in ("cvar", "var"))])
        means[-1].append(f"{found.seconds:,.1f}")
        if found.bias and found.mean_squared_error:
            errors.append([name, *(number(found.bias[key], 3) for key in _STUDIED)])
            errors.append(["  mean squared error", *(number(found.mean_squared_error[key]) for key in _STUDIED)])
    if result.exact:
        money = Money(result.exact.cvar)
        means.append(["exact", money(result.exact.cvar), money(result.exact.var), ""])
    runs = f"{result.repetitions:,} repetitions of {result.samples:,} scenarios"
    return [
        Summary(f"Variance over {runs}", header, variances, "Weights: summed over the multiples of all positions."),
        Summary("Crude variance over each sampler's, with 95% intervals", header, ratios),
        Summary(
            "Mean optimum", [*header[:3], "Seconds"], means, "± is one standard error. Seconds are processor time."
        ),
        Summary("Bias against the exact optimum", header, errors, "The weights' bias is a distance." if errors else ""),
    ]
