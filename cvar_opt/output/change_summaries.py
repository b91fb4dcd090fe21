"""Where an optimum's gain comes from, and its targets by segment."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cvar_opt.jobs.optimum.changes import CASH
from cvar_opt.jobs.optimum.result import OptimizeResult, today_and_proposed
from cvar_opt.mandate.units import capitalised
from cvar_opt.output.formats import Money, is_known, is_visible, percent, share
from cvar_opt.output.summaries import ROWS_SHOWN, Summary, by_source, cut_title, risk_money, source_parts


def source_tables(result: OptimizeResult) -> list[Summary]:
    """CVaR by source, of the whole book and then against any benchmark. None where one risk alone counts."""
    tables = [by_source(today_and_proposed(result))]
    if result.active:
        active = by_source(today_and_proposed(result.active))
        tables.append(active._replace(title="CVaR against the benchmark, by source"))
    return [table for table in tables if table.rows]


def gain_sentences(result: OptimizeResult) -> Iterator[str]:
    """The change in the CVaR that the mandate is about, by source, and what moves that is no choice of credits."""
    books = list(today_and_proposed(result.active or result).values())
    money = risk_money(books)
    # Money that comes in or goes out would otherwise pass for a change in every source.
    growth = share(books[1].exposure, books[0].exposure) or 1.0
    changes = {label.lower(): (new or 0.0) - growth * (old or 0.0) for label, (old, new) in source_parts(books).items()}
    if changes:
        parts = (f"{label} {money(changes[label], signed=True)}" for label in sorted(changes, key=changes.__getitem__))
        against = " against the benchmark" if result.active else ""
        resized = " from today's book at the new size" if is_visible(growth - 1) else ""
        yield f"By source, the change{against}{resized} is: {', '.join(parts)}."
    moves = {}
    if duration := result.changes.duration:
        moves["duration"] = [f"{years:z.2f}" for years in duration[:2]]
    moves["the average rating"] = [str(result.averages[book]["rating"]) for book in ("current", "optimal")]
    if cash := result.changes.cash:
        moves["cash"] = [percent(share(held, book.exposure), 1) for held, book in zip(cash[:2], books, strict=True)]
    moved = [(what, f"from {old} to {new}") for what, (old, new) in moves.items() if old != new]
    if moved:
        (what, how), *others = moved
        yield ", and ".join([f"{capitalised(what)} goes {how}", *map(" ".join, others)]) + "."
    if (premium := result.changes.premium) and premium.change:
        money = Money.rough(premium)
        today = f", against {money(premium.current)} today" if premium.current else ""
        yield f"The hedges cost {money(premium.proposed)} a year in premium{today}."


def amount_rows(result: OptimizeResult) -> list[list[str]]:
    """Cash, protection and its premium before and after, where the book has them."""
    changes = result.changes
    found = {"Cash": changes.cash, "Protection bought": changes.protection, "Premium a year": changes.premium}
    return [[label, *map(Money(max(map(abs, change))), change[:2])] for label, change in found.items() if change]


def by_rating(result: OptimizeResult, most: int = 2 * ROWS_SHOWN) -> Summary:
    """The weight of each rating and of cash, the best first. Beyond `most`, those that change least are summed."""
    table = pd.DataFrame() if result.changes.by_rating is None else result.changes.by_rating.set_index("rating")
    if len(table) < 2 or result.orders.empty:
        return Summary("By rating", [], [])
    if len(table) > most:
        dealt = sum((table[f"new_{size}"] - table[size]).abs() for size in ("exposure", "protection"))
        order = np.lexsort([-table["exposure"], -dealt, table.index != CASH])
        others = table.iloc[order[most - 1 :]].sum().to_frame(f"{len(table) - most + 1} others").T
        table = pd.concat([table.iloc[np.sort(order[: most - 1])], others])
    trades = table["new_exposure"] - table["exposure"]
    hedges = table["new_protection"] - table["protection"]
    columns = {
        "Today": [percent(weight, 1) for weight in table["weight"]],
        "Proposed": [percent(weight, 1) for weight in table["new_weight"]],
        "Change": _amounts(trades, signed=True),
        "Change in protection": _amounts(hedges, signed=True),
    }
    rows = [list(row) for row in zip(table.index, *columns.values(), strict=True)]
    return Summary("By rating", ["Rating", *columns], rows)


def targets(result: OptimizeResult) -> Summary | None:
    """The segments that deal most, if the orders are summed by segment."""
    if result.targets is None:
        return None
    shown = result.targets[: 2 * ROWS_SHOWN]
    size = Money(shown[["exposure", "new_exposure"]].abs().max(axis=None))
    columns = {
        "Today": list(map(size, shown["exposure"])),
        "Target": list(map(size, shown["new_exposure"])),
        "Change": _amounts(shown["trade"], signed=True),
        "Multiple": [f"{multiple:.2f}" if is_known(multiple) else "" for multiple in shown["multiple"]],
        "Futures": _amounts(shown["futures_trade"], signed=True),
        "Protection": _amounts(shown["new_protection"]),
        "Premium": _amounts(shown["new_premium"]),
        change_heading(result): _amounts(shown["cvar_change"], signed=True),
        "RAROC": [percent(raroc, 1) for raroc in shown["raroc"]],
    }
    what = " and ".join(result.by)
    rows = [list(row) for row in zip(shown["group"], *columns.values(), strict=True)]
    title = cut_title(f"Targets by {what}", "most traded", len(shown), len(result.targets))
    return Summary(title, [capitalised(what), *columns], rows)


def change_heading(result: OptimizeResult) -> str:
    """For what a trade does to the CVaR that the mandate is about."""
    return "Change in active CVaR" if result.active else "Change in CVaR"


def _amounts(column: pd.Series, *, signed: bool = False) -> list[str]:
    """Blank if all are nothing, so that the column is left out."""
    money = Money.rough(column)
    return [money(amount, signed=signed) if column.any() else "" for amount in column]
