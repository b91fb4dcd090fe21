"""Who carries the tail before and after, by position, obligor and group, and the trades."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.jobs.optimize import OptimizeResult
from cvar_opt.output.formats import Money
from cvar_opt.portfolio.portfolio import Portfolio

_MOST_ROWS = 15
_SUMMED = ["exposure", "new_exposure", "cvar_contribution", "new_cvar_contribution"]


class Bar(NamedTuple):
    """A stretch of a cell's width, in percent. `kind` is its CSS class."""

    kind: str
    left: float
    width: float


class BarTable(NamedTuple):
    """Rows of texts, each with bars drawn beside it."""

    title: str
    header: list[str]
    rows: list[tuple[list[str], list[Bar]]]


def contribution_tables(result: OptimizeResult) -> Iterator[BarTable]:
    """CVaR contributions by every column that groups the book, by obligor, and by position."""
    book, positions = result.portfolio, result.positions
    budgeted = positions[_SUMMED].copy()
    budgeted.loc[book.is_hedge, ["exposure", "new_exposure"]] = 0.0
    for column in _grouping_columns(book, {limit.by for limit in result.mandate.groups}):
        labels = book.table[column].astype(object).fillna("").astype(str).replace("", "(blank)")
        yield _contributions(column, budgeted.groupby(labels.to_numpy()).sum())
    if len(book.obligors) < len(book):
        yield _contributions("obligor", budgeted.groupby(positions["obligor"]).sum())
    yield _contributions("position", positions.set_index("id"))


def _grouping_columns(book: Portfolio, limited: set[str | None]) -> Iterator[str]:
    """The columns that the mandate groups by, and those of text whose values repeat; each way to cut the book once."""
    cuts = {book.obligor_index.tobytes(), np.arange(len(book)).tobytes()}
    for name, column in sorted(book.table.items(), key=lambda item: item[0] == "factor"):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        is_text = pd.api.types.is_string_dtype(column.dropna()) and len(values) <= 0.75 * len(book)
        if (is_text or name in limited) and len(values) > 1 and codes.tobytes() not in cuts:
            cuts.add(codes.tobytes())
            yield str(name)


def _contributions(what: str, table: pd.DataFrame) -> BarTable:
    sizes = table[["cvar_contribution", "new_cvar_contribution"]].abs().max(axis=1).to_numpy()
    table = table.iloc[np.argsort(-sizes, kind="stable")]
    shown = len(table) if len(table) <= _MOST_ROWS + 5 else _MOST_ROWS
    largest, rest = table.iloc[:shown], table.iloc[shown:]
    size, risk = Money(float(largest["exposure"].abs().max())), Money(float(sizes.max()))
    scale = _Scale(largest[["cvar_contribution", "new_cvar_contribution"]].to_numpy())

    def cells(label: object, row: pd.Series) -> list[str]:
        shares = [risk.with_error(row[name], row.get(f"{name}_stderr")) for name in _SUMMED[2:]]
        return [str(label), size(row["exposure"]), size(row["new_exposure"]), *shares]

    rows = [
        (
            cells(label, row),
            [scale.bar("today", 0, row["cvar_contribution"]), scale.bar("new", 0, row["new_cvar_contribution"])],
        )
        for label, row in largest.iterrows()
    ]
    if len(rest):
        rows.append((cells(f"{len(rest):,} others", rest[_SUMMED].sum()), []))
    header = [what[:1].upper() + what[1:], "Exposure today", "New", "To CVaR today", "New"]
    return BarTable(f"By {what}", header, rows)


def trade_table(result: OptimizeResult) -> BarTable:
    """Every trade, the largest first, with a whisker of two standard errors."""
    book, traded = result.portfolio, result.positions[result.positions["trade"] != 0]
    traded = traded.iloc[np.argsort(-traded["trade"].abs().to_numpy(), kind="stable")]
    reach = 2 * traded["new_exposure_stderr"].fillna(0)
    scale = _Scale(np.r_[traded["trade"] - reach, traded["trade"] + reach])
    money, has_obligors = Money(float(traded["trade"].abs().max())), book.obligors != book.ids
    rows = []
    for row, whisker, is_noise in zip(traded.itertuples(), reach, traded["trade_is_noise"].fillna(False), strict=True):
        cells = [
            f"{row.id} · {row.obligor}" if has_obligors else str(row.id),
            money(row.exposure),
            money(row.new_exposure),
            money(row.trade, signed=True),
            money(row.new_exposure_stderr),
            "noise" if is_noise else "",
        ]
        bars = [
            scale.bar("noise" if is_noise else "trade", 0, row.trade),
            scale.bar("whisker", row.trade - whisker, row.trade + whisker),
        ]
        rows.append((cells, bars))
    return BarTable("Trades", ["Position", "Today", "New", "Trade", "Std. error", "Sign"], rows)


class _Scale:
    """Maps zero and all of `values` onto a cell's width."""

    def __init__(self, values: np.ndarray) -> None:
        self.low = float(np.nanmin(values, initial=0))
        self.span = float(np.nanmax(values, initial=0)) - self.low or 1.0

    def bar(self, kind: str, start: float, end: float) -> Bar:
        left, width = (min(start, end) - self.low) / self.span, abs(end - start) / self.span
        return Bar(kind, round(100 * left, 1), round(100 * width, 1))
