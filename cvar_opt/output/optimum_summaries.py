"""The tables of an optimum and of a frontier."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult
from cvar_opt.jobs.optimum.result import OptimizeResult, today_and_proposed
from cvar_opt.mandate.statement import LimitStatus
from cvar_opt.mandate.units import Unit, capitalised
from cvar_opt.output.change_summaries import amount_rows, by_rating, change_heading, source_tables, targets
from cvar_opt.output.formats import UNKNOWN, Money, in_full, is_known, level, number, percent
from cvar_opt.output.summaries import (
    ONE_ERROR,
    ROWS_SHOWN,
    Exhibit,
    Sentences,
    Summary,
    against_benchmark,
    cut_title,
    figure_rows,
    largest_title,
    position_names,
    risk_money,
    stress_table,
)
from cvar_opt.portfolio.portfolio import Portfolio

_BANS = {
    "positions.no_buy": "No buying",
    "positions.no_sell": "No selling",
    "positions.frozen": "Frozen",
    "positions.buy_doubted": "In doubt",
    "reach": "Reach",
}
_AVERAGES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "yield": ("Yield", percent),
    "spread": ("Spread", lambda spread: f"{1e4 * spread:z,.0f} bp"),
    "duration": ("Duration", lambda years: f"{years:z.2f}"),
    "rating": ("Average rating", str),
}


def optimum_tables(result: OptimizeResult, frontier: FrontierResult | None = None) -> list[Exhibit]:
    """Those that the terminal and a notebook show, in their order."""
    return [
        before_and_after(result),
        active_figures(result),
        *source_tables(result),
        by_rating(result),
        stress_table(result.stresses, result.alpha),
        targets(result),
        _trades(result),
        frontier_points(frontier) if frontier else None,
        cvar_limits(result),
        limits(result, ROWS_SHOWN),
        _binding_limits(result),
    ]


def frontier_tables(result: FrontierResult) -> list[Exhibit]:
    """The same for a frontier."""
    return [frontier_points(result)]


def _binding_limits(result: OptimizeResult) -> Sentences:
    """What each of the costliest limits costs."""
    shown = [limit.sentence for limit in result.binding_limits[: ROWS_SHOWN // 2]]
    return Sentences(cut_title("Binding limits", "costliest", len(shown), len(result.binding_limits)), shown)


def _is_proved(result: OptimizeResult) -> bool:
    return math.isfinite(result.gap) and not (result.trade_rules and result.trade_rules.stopped_early)


def solver_gap(result: OptimizeResult | FrontierResult) -> str:
    """The distance from the proven bound, of which there is none if the time limit came first."""
    return f"{result.gap:.1e}" if math.isfinite(result.gap) else "unknown"


def before_and_after(result: OptimizeResult) -> Summary:
    """Today's book beside the answer, the validated figures first."""
    new = "Optimal" if _is_proved(result) else "Best found"
    columns = {"Today": result.current, f"{new}, validated": result.validation, f"{new}, in-sample": result.optimal}
    known = {name: figures for name, figures in columns.items() if figures is not None}
    rows = list(figure_rows(list(known.values()), result.alpha).values())
    if result.shortfall is not None:
        found = [result.shortfall.current, result.shortfall.validation, result.shortfall.optimal]
        money = Money(result.shortfall.optimal.value, result.shortfall.optimal.stderr)
        rows.append(["Shortfall risk", *(money.with_error(each.value, each.stderr) for each in found if each)])
    of_answer = [*average_rows(result), *amount_rows(result), ["Turnover", "", percent(result.turnover)]]
    if result.costs:
        of_answer.append(["Trading costs", "", Money(result.costs)(result.costs)])
    rows += [[label, today, *[after] * (len(known) - 1)] for label, today, after in of_answer]
    caption = (
        f"{ONE_ERROR} In-sample figures come from the scenarios that chose the holdings, and are biased low. "
        f"Solver gap: {solver_gap(result)}."
    )
    return Summary("Before and after", ["", *known], rows, caption)


def active_figures(result: OptimizeResult) -> Summary | None:
    """Both books less the benchmark, if there is one."""
    return against_benchmark(today_and_proposed(result.active), result.alpha) if result.active else None


def average_rows(result: OptimizeResult) -> list[list[str]]:
    """Yield, spread, duration and rating before and after, as far as they are known."""
    books = [result.averages["current"], result.averages["optimal"]]
    return [
        [label, *(UNKNOWN if book[field] is None else show(book[field]) for book in books)]
        for field, (label, show) in _AVERAGES.items()
        if any(book[field] is not None for book in books)
    ]


def _trades(result: OptimizeResult) -> Summary:
    """The largest trades, with their uncertainty and what each does to CVaR."""
    orders = result.orders[:ROWS_SHOWN]
    names = order_names(result.portfolio)
    largest = result.positions.set_index("id").loc[orders["id"]]
    money = Money(orders["market_value"].max())
    risk = Money.rough(orders["cvar_change"])
    # Lots are face amounts, and so is what a dealer is asked for.
    has_face = (result.portfolio.dealt_par != result.portfolio.reference_exposure).any()
    premium = Money.rough(orders["premium"])
    rows = [
        [
            str(row.Index),
            names[row.Index],
            money(row.exposure),
            money.with_error(row.trade, row.new_exposure_stderr, signed=True),
            face_amount(row.trade_par, order.par_currency, signed=True) if has_face else "",
            premium(order.premium, signed=True) if is_known(order.premium) else "",
            risk(order.cvar_change, signed=True),
            "noise" if row.trade_is_noise is True else "",
        ]
        for row, order in zip(largest.astype(object).itertuples(), orders.itertuples(), strict=True)
    ]
    header = ["Position", "Name", "Today", "Trade", "Face amount", "Premium a year", change_heading(result), "Sign"]
    return Summary(largest_title("trades", len(rows), len(result.orders)), header, rows, trades_caption(result), 2)


def order_names(book: Portfolio) -> dict[str, str]:
    """`position_names`, marking the positions whose size is a notional and no money paid."""
    names = position_names(book)
    for label, is_paid, sign in zip(book.ids, book.in_budget, book.credit_sign, strict=True):
        if not is_paid:
            names[label] = f"{names[label]} ({'protection' if sign else 'futures, notional'})".lstrip()
    return names


def face_amount(par: float, currency: str, *, signed: bool = False) -> str:
    """As "EUR 250,000", or blank where it is not known."""
    return f"{currency} {in_full(par, signed=signed)}".lstrip() if is_known(par) else ""


def trades_caption(result: OptimizeResult) -> str:
    """Why there are no trades, or how many of them are noise."""
    if result.reach and result.reach.limit == 0 and result.orders.empty:
        return "These scenarios vouch for no trade."
    if result.orders.empty:
        return "No trade improves on today's book." if _is_proved(result) else "The search found no better book."
    noisy = int(result.positions["trade_is_noise"].sum())
    said = f"Noise marks a trade whose sign another sample could reverse: {noisy:,} of {len(result.orders):,}."
    return said if noisy else ""


def limit_status(limit: LimitStatus) -> str:
    """How the answer stands to a limit, in a word or two."""
    status = "broken" if not limit.is_met else "binding" if limit.is_binding else "met"
    return f"{status} (soft)" if limit.is_soft else status


def limit_name(limit: LimitStatus, names: Mapping[str, str]) -> str:
    """What is limited, with its name if it is a position, and how many others the row stands for."""
    name = names.get(limit.name.partition(" of ")[2])
    limited = limit.name.removeprefix("the ") + (f" ({name})" if name else "")
    limited = f"{_BANS[limit.key]}: {limited}" if limit.key in _BANS else capitalised(limited)
    return f"{limited}, the tightest of {limit.count:,}" if limit.count > 1 else limited


def limits(result: OptimizeResult, most: int | None = None) -> Summary:
    """Each limit with its value before and after, the two sides of a band in one row.

    If there are more than `most` rows, those that are broken or binding come first.
    """
    bands: list[dict[str, LimitStatus]] = []
    by_name: dict[tuple[Any, ...], dict[str, LimitStatus]] = {}
    for limit in result.limits:
        # The side that binds is rounded onto its limit, so the two figures may differ in their last digits.
        key = (limit.name, limit.count, limit.unit, number(limit.after, 9))
        if key not in by_name or limit.side in by_name[key]:
            by_name[key] = {}
            bands.append(by_name[key])
        by_name[key][limit.side] = limit
    if most is not None and len(bands) > most:
        bands.sort(key=lambda band: min(map(_slackness, band.values())))
    names = position_names(result.portfolio)
    rows = [_limit_row(band, names) for band in bands[:most]]
    title = cut_title("Limits", "tightest", len(rows), len(bands))
    return Summary(title, ["Limit", "At least", "At most", "Today", "Proposed", "Status"], rows)


def _slackness(limit: LimitStatus) -> tuple[bool, bool, float]:
    after = limit.after or 0.0
    unused = abs(limit.limit - after) / (max(abs(limit.limit), abs(after)) or 1.0)
    return limit.is_met, not limit.is_binding, unused if limit.is_met and not limit.is_binding else 0.0


def _limit_row(band: dict[str, LimitStatus], names: Mapping[str, str]) -> list[str]:
    tightest = min(band.values(), key=_slackness)
    values = [*(band[side].limit if side in band else None for side in ("min", "max")), tightest.before, tightest.after]
    unit = Unit(tightest.unit)
    size = max(abs(value or 0.0) for value in values)
    cells = ["" if value is None else _in_unit(value, unit, size) for value in values]
    return [limit_name(tightest, names), *cells, limit_status(tightest)]


def _in_unit(value: float, unit: Unit, size: float) -> str:
    """`size` is the largest figure of the row. Percentages get the same decimals down the table, unless it is tiny."""
    if unit is Unit.MONEY:
        return Money(value)(value) if abs(value) >= 1e6 else in_full(value)
    if unit in (Unit.SHARE, Unit.RATE) and size >= 0.001:
        return percent(value, 2 if unit is Unit.SHARE else 3)
    if unit is Unit.NUMBER and size and not (isinstance(value, int) or size >= 1000):
        return f"{value:z.{min(3 - math.floor(math.log10(size)), 8)}f}"
    return unit.show(value, 4)


def cvar_limits(result: OptimizeResult) -> Summary:
    """Each CVaR limit beside the answer's CVaR on unseen scenarios."""
    rows = []
    for limit in result.cvar_limits:
        money = Money(limit.max)
        rows.append([level(limit.alpha), limit.stress or "", money(limit.max)])
        rows[-1].append(money.with_error(limit.cvar, limit.cvar_stderr))
    return Summary("CVaR limits on unseen scenarios", ["Level", "Stress", "Limit", "CVaR"], rows, texts=2)


def frontier_points(result: FrontierResult) -> Summary:
    """Each point of the frontier, and today's book."""
    money = risk_money([result.proposed[0]] if result.points[0].cvar else [result.current])

    def row(label: str, optimal: Figures, validated: Figures | None, in_sample: str) -> list[str]:
        cvar = money.with_error(validated.cvar, validated.cvar_stderr) if validated else UNKNOWN
        var = money(validated.var if validated else None)
        return [label, percent(optimal.expected_return, 3), cvar, in_sample, var, f"{optimal.names_held:,}"]

    pairs = enumerate(zip(result.points, result.validation, strict=True), start=1)
    rows = [row(str(place), optimal, validated, money(optimal.cvar)) for place, (optimal, validated) in pairs]
    rows.append(row("Today", result.current, result.current, ""))
    header = ["Point", "Return", "CVaR, validated", "In-sample", "VaR", "Names"]
    title = f"Frontier at {level(result.alpha)}" + (", against the benchmark" if result.relative_to else "")
    return Summary(title, header, rows, ONE_ERROR)
