"""The report's own tables: who carries the tail before and after, what is bought and sold, and the orders."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.common.labels import group_name
from cvar_opt.common.notes import FEW, PAGEFUL
from cvar_opt.jobs.optimum.result import OptimizeResult
from cvar_opt.jobs.segments import segments
from cvar_opt.mandate.units import capitalised
from cvar_opt.output.change_summaries import change_heading
from cvar_opt.output.formats import Money, is_known, percent, share
from cvar_opt.output.optimum_summaries import face_amount, order_names, trades_caption
from cvar_opt.output.summaries import ROWS_SHOWN, Summary, largest_title, position_names
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.portfolio.ratings import RATING_FACTORS, rating_key

_SUMMED = ["exposure", "new_exposure", "cvar_contribution", "new_cvar_contribution"]
_LEADING = ("sector", "rating", "seniority")
_NO_GROUPING = re.compile(r"date|maturity|sedol|cusip|isin|figi|ticker|\b(id|name|code)\b", re.IGNORECASE)
# A number, or a date in any spelling, has digits where a class such as "Tier 2" or "Baa1" has at most two.
_FIGURES = re.compile(r"\d.*\d.*\d|^[\d\W]+$")


class Bar(NamedTuple):
    """A stretch of a cell's width, in percent. `kind` is its CSS class."""

    kind: str
    left: float
    width: float


def bars(pairs: np.ndarray) -> list[list[Bar]]:
    """For each row of `pairs`, shape (rows, 2), a bar for today and one for the new book, all on one scale."""
    low = float(np.nanmin(pairs, initial=0))
    span = float(np.nanmax(pairs, initial=0)) - low or 1.0
    return [
        [
            Bar(kind, round(100 * (min(value, 0) - low) / span, 1), round(100 * abs(value) / span, 1))
            for kind, value in zip(("today", "new"), pair, strict=True)
        ]
        for pair in np.nan_to_num(pairs).tolist()
    ]


def contribution_tables(result: OptimizeResult) -> Iterator[tuple[Summary, list[list[Bar]]]]:
    """CVaR contributions by the columns that group the book, by obligor, and by position."""
    book = result.portfolio
    positions = result.contributions
    budgeted = positions[[*_SUMMED, "expected_return"]].copy()
    budgeted.loc[~book.in_budget, ["exposure", "new_exposure"]] = 0.0
    for column in grouping_columns(book, [limit.by for limit in result.mandate.groups if limit.by]):
        labels = book.labels(column)
        groups = np.array([group_name(label) for label in labels], object)
        yield _contributions(column, budgeted.groupby(groups).sum(min_count=1), {})
    if len(book.obligors) < len(book):
        yield _contributions("obligor", budgeted.groupby(positions["obligor"]).sum(min_count=1), {})
    yield _contributions("position", positions.set_index("id"), position_names(book))


def grouping_columns(book: Portfolio, limited: list[str]) -> list[str]:
    """The columns that the mandate groups by, then a few that hold classes; each way to cut the book once."""
    limited = [name for name in (book.headers.get(name, name) for name in limited) if name in book.table]
    leading = [name for field in _LEADING if (name := book.headers.get(field, field)) in book.table]
    cuts = {book.obligor_index.tobytes(), np.arange(len(book)).tobytes()}
    found = list[str]()
    for name in dict.fromkeys([*limited, *leading, *sorted(book.table, key=lambda name: name == "factor")]):
        codes, values = pd.factorize(book.table[name], use_na_sentinel=False)
        if len(values) < 2 or codes.tobytes() in cuts:
            continue
        if name in limited or (len(found) < FEW and _holds_classes(book, name, codes, name in leading)):
            cuts.add(codes.tobytes())
            found.append(name)
    return found


def _holds_classes(book: Portfolio, name: str, codes: np.ndarray, is_leading: bool) -> bool:
    """Whether a column's values are a few words that repeat, of which none covers nearly the whole book."""
    column = book.table[name].dropna()
    sizes = np.bincount(codes, np.abs(book.reference_exposure))
    if len(sizes) > 0.75 * len(book) or sizes.max() > 0.95 * sizes.sum():
        return False
    if is_leading:
        return True
    if len(sizes) > PAGEFUL or _NO_GROUPING.search(name.replace("_", " ")):
        return False
    values = column.unique()
    return pd.api.types.is_string_dtype(column) and 2 * sum(bool(_FIGURES.search(v)) for v in values) < len(values)


def _contributions(what: str, table: pd.DataFrame, names: dict[str, str]) -> tuple[Summary, list[list[Bar]]]:
    sizes = table[_SUMMED[2:]].abs().max(axis=1).to_numpy()
    table = table[[*_SUMMED, "expected_return"]].iloc[np.argsort(-sizes, kind="stable")]
    shown = len(table) if len(table) <= ROWS_SHOWN + 5 else ROWS_SHOWN
    largest = table.iloc[:shown]
    rest = table.iloc[shown:]
    if "rating" in what.casefold():
        factors = [RATING_FACTORS.get(rating_key(str(label)), np.inf) for label in largest.index]
        largest = largest.iloc[np.argsort(factors, kind="stable")]
    size = Money(largest["exposure"].abs().max())
    risk = Money(sizes.max(), sizes.max() / 200)

    def cells(label: str, figures: np.ndarray) -> list[str]:
        earned = percent(share(figures[4], figures[3]), 0)
        return [label, names.get(label, ""), *map(size, figures[:2]), *map(risk, figures[2:4]), earned]

    rows = [cells(str(label), figures) for label, figures in zip(largest.index, largest.to_numpy(float), strict=True)]
    if len(rest):
        rows.append(cells(f"{len(rest):,} others", rest.sum(min_count=1).to_numpy(float)))
    header = [capitalised(what), "Name", "Exposure today", "Proposed", "To CVaR today", "Proposed", "Return on CVaR"]
    return Summary(f"By {what}", header, rows, texts=2), bars(largest[_SUMMED[2:]].to_numpy(float))


def net_trades(result: OptimizeResult) -> list[Summary]:
    """The few obligors, or segments, whose credit is sold most and bought most, net of switches within each."""
    orders = result.orders
    signs = np.where(orders["side"] == "buy", 1, -1) * _credit_signs(result)
    names = position_names(result.portfolio)
    labels = orders["issuer"].map(lambda obligor: names.get(obligor) or obligor)
    keys = orders["issuer"]
    if result.by:
        grouping = segments(result.portfolio, result.by)
        labels = keys = orders["id"].map(pd.Series(np.array(grouping.names)[grouping.labels], result.portfolio.ids))
    net = orders.assign(label=labels, trade=signs * orders["market_value"])[signs != 0]
    net = net.groupby(keys).agg({"label": "first", "trade": "sum", "cvar_change": "sum"})
    money = Money.rough(net["trade"])
    risk = Money.rough(net["cvar_change"])
    header = [capitalised(" and ".join(result.by) or "obligor"), "Net trade", change_heading(result)]
    caption = "Protection bought counts as a sale." if (_credit_signs(result) < 0).any() else ""
    tables = []
    for title, sign in (("Largest reductions", -1), ("Largest additions", 1)):
        largest = net[sign * net["trade"] > 0].sort_values("trade", ascending=sign < 0)[:FEW]
        rows = [
            [label, money(trade, signed=True), risk(change, signed=True)]
            for label, trade, change in largest.itertuples(index=False)
        ]
        tables.append(Summary(title, header, rows, caption if sign < 0 else ""))
    return tables


def _credit_signs(result: OptimizeResult) -> np.ndarray:
    """For each order, whether buying adds to its obligor's risk (1) or takes it off the book (−1)."""
    return pd.Series(result.portfolio.credit_sign, result.portfolio.ids)[result.orders["id"]].to_numpy()


def order_table(result: OptimizeResult) -> Summary:
    """The largest orders, as many as fit on a page."""
    orders = result.orders[: 2 * ROWS_SHOWN]
    names = order_names(result.portfolio)
    premium = Money.rough(orders["premium"])
    errors = result.positions.set_index("id")[["new_exposure_stderr", "trade_is_noise"]]
    money = Money(orders["market_value"].max())
    risk = Money.rough(orders["cvar_change"])
    rows = [
        [
            order.side.capitalize(),
            order.id,
            names[order.id],
            order.seller,
            percent(order.coupon, 3) if is_known(order.coupon) else "",
            order.maturity,
            order.rating,
            f"{order.price:.2f}" if is_known(order.price) else "",
            face_amount(order.par, order.par_currency),
            money.with_error(order.market_value, order.new_exposure_stderr),
            premium(order.premium, signed=True) if is_known(order.premium) else "",
            risk(order.cvar_change, signed=True),
            "noise" if order.trade_is_noise is True else "",
        ]
        for order in orders.join(errors.astype(object), on="id").itertuples()
    ]
    header = ["Side", "Position", "Name", "Seller", "Coupon", "Maturity", "Rating", "Price", "Par", "Value"]
    header += ["Premium a year", change_heading(result), ""]
    rest = "All are in orders.csv and result.xlsx. " if len(rows) < len(result.orders) else ""
    title = largest_title("orders", len(rows), len(result.orders))
    return Summary(title, header, rows, rest + trades_caption(result), 4)
