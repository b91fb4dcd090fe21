"""The tables of an optimum and of a frontier."""

import numpy as np

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimize import OptimizeResult
from cvar_opt.lp.trades.search import MIP_GAP
from cvar_opt.output.formats import UNKNOWN, Money, level, percent
from cvar_opt.output.summaries import Summary, figure_rows


def before_and_after(result: OptimizeResult) -> Summary:
    """Today's book beside the answer, the validated figures first."""
    columns = {"Today": result.current, "Optimal, validated": result.validation, "Optimal, in-sample": result.optimal}
    known = {name: figures for name, figures in columns.items() if figures is not None}
    rows = figure_rows(list(known.values()), result.alpha)
    if result.shortfall is not None:
        found = [result.shortfall.current, result.shortfall.validation, result.shortfall.optimal]
        money = Money(result.shortfall.optimal.value)
        rows.append(["Shortfall risk", *(money.with_error(each.value, each.stderr) for each in found if each)])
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
    book = result.portfolio
    # Lots are face amounts, and so is what a dealer is asked for.
    face = ["trade_par"] if (book.reference_par != book.reference_exposure).any() else []
    rows = [
        [
            str(row["id"]),
            money(row["exposure"]),
            money(row["new_exposure"]),
            money(row["trade"], signed=True),
            *(money(row[column], signed=True) for column in face),
            money(row["new_exposure_stderr"]),
            "noise" if noise[index] else "",
        ]
        for index, row in largest.iterrows()
    ]
    title = f"The {len(rows):,} largest of {len(traded):,} trades" if len(rows) < len(traded) else "Trades"
    idle = "No trade improves on today's book." if result.gap <= MIP_GAP else "No better book was found in time."
    caption = "" if rows else idle
    if noise.any():
        caption = f"Noise marks a trade whose sign another sample could reverse: {noise.sum():,} of {len(traded):,}."
    header = ["Position", "Today", "New", "Trade", *["Face amount"] * len(face), "Std. error", "Sign"]
    return Summary(title, header, rows, caption)


def cvar_limits(result: OptimizeResult) -> Summary:
    """Each CVaR limit beside the answer's CVaR on unseen scenarios."""
    rows = [
        [level(limit.alpha), Money(limit.max)(limit.max), Money(limit.max).with_error(limit.cvar, limit.cvar_stderr)]
        for limit in result.cvar_limits
    ]
    return Summary("CVaR limits on unseen scenarios", ["Level", "Limit", "CVaR"], rows)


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
