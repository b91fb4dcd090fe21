"""A first mandate for a book, as commented TOML. Today's holdings meet it, so it can always be solved."""

import json
import math

import numpy as np

from cvar_opt.common.notes import PAGEFUL
from cvar_opt.common.shares import NEGLIGIBLE
from cvar_opt.mandate.cautions import YEARS_MOVED
from cvar_opt.mandate.columns import Columns
from cvar_opt.mandate.credit import average_rating, rating_factors
from cvar_opt.mandate.risk_weights import risk_weights
from cvar_opt.mandate.units import Unit, figure, power_of_ten
from cvar_opt.portfolio.portfolio import Portfolio

_GROUP_COLUMNS = ("sector", "industry", "country", "region", "currency", "rating")


def starting_mandate(portfolio: Portfolio) -> str:
    """TOML with caps a little above today's largest holdings, and the other keys as comments to switch on."""
    sections = [
        _objective(portfolio),
        _positions(portfolio),
        *_groups(portfolio),
        _duration(portfolio),
        _quality(portfolio),
        *_amounts(portfolio),
        _tail_limit(portfolio),
        _trading(portfolio),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def toml_value(value: object) -> str:
    """A text, number, truth value or list of them as TOML that stays on one line, and so is safe in a comment too."""
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    # JSON is TOML but for the control characters that it leaves bare, and the lone surrogates of undecodable bytes.
    text = json.dumps(value, ensure_ascii=False).encode(errors="replace").decode()
    return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in text)


def _line(setting: str, comment: str) -> str:
    return f"{setting:<31} # {comment}"


def _rounded_up(value: float) -> float:
    grain = power_of_ten(value) / 10
    return float(f"{math.ceil(value / grain - NEGLIGIBLE) * grain:.2g}")


def _objective(book: Portfolio) -> list[str]:
    has_return = book.total_exposure > 0 and any(book.has(field) for field in ("expected_return", "spread", "yield"))
    budget = _line(f"# budget = {book.total_exposure:.12g}", "the new total exposure; today's if left out")
    if book.total_exposure <= 0:
        budget = _line(f"budget = {book.budget_used.sum():.12g}", "the sum to invest")
    lines = [
        f"# A starting mandate for {len(book):,} positions. Edit it to say what yours allows.",
        "# Weights are shares of the budget, and rates are fractions: 0.05 is 5%.",
        "",
        _line('objective = "min-cvar"', 'or "max-return", "max-return-on-cvar", "min-worst-cvar", "min-cost"'),
        _line(f'{"" if has_return else "# "}min_return = "current"', 'or a rate, or "none"; met net of costs'),
        budget,
        "# In place of budget, cash_flow gives the money that comes in, or goes out if it is negative.",
    ]
    if book.has("benchmark"):
        lines.append(_line('# risk_relative_to = "benchmark"', "the CVaR of the holdings less the benchmark"))
    return lines


def _positions(book: Portfolio) -> list[str]:
    most = _rounded_up(2 * max(1.0, float(np.abs(book.today).max())))
    lines = [
        "[positions]",
        _line(f"max_multiple = {most}", "times a position's reference size, which is by default today's"),
        _line("# min_multiple = 0.5", "sell at most half of any holding; below 0 allows shorts"),
        _line(f"# frozen = [{toml_value(book.ids[0])}]", "positions that must not trade"),
        _line(f"# no_buy = {{ id = [{toml_value(book.ids[0])}] }}", 'any column, or "all"; no_sell is written alike'),
        _line(f"# min_holding = {2 * _lot(book):.12g}", "a holding is zero or at least this"),
        f"# max_holdings = {len(book)}",
        "# For targets by segment, move_together names the columns whose positions share one multiple.",
    ]
    if book.protection.any():
        lines.append(_line("# max_cover = 1.0", "most protection on an obligor, as a multiple of its new exposure"))
    return lines


def _groups(book: Portfolio) -> list[list[str]]:
    if book.total_exposure <= 0:
        return []
    columns = Columns(book, "mandate")
    sector = book.headers.get("sector")
    names = [name for name in book.table.columns if name.casefold() in _GROUP_COLUMNS or name == sector]
    # The file's own Currency stands beside the codes as they were read.
    names = list({name.casefold(): name for name in names}.values())
    sections = []
    for name in ["obligor", *names]:
        cells = columns.labels("by", name)
        counted = book.in_budget & (book.is_dealt | ((cells != "") & (name != "obligor")))
        labels, group = np.unique(cells[counted], return_inverse=True)
        if len(labels) < 2 or (name != "obligor" and len(labels) > PAGEFUL):
            continue
        largest = float(np.bincount(group, book.exposure[counted]).max()) / book.total_exposure
        if name != "obligor":
            band = [_line('relative_to = "current"', "or a column of benchmark weights"), "min_weight = -0.05"]
            sections.append(["[[groups]]", f"by = {toml_value(name)}", *band, "max_weight = 0.05"])
        elif (cap := _rounded_up(max(1.25 * largest, 2 / len(labels)))) < 1:
            limit = _line(f"max_weight = {cap}", f"the largest today is {Unit.SHARE.show(largest, 3)}")
            sections.append(["[[groups]]", _line('by = "obligor"', "a limit for each value of this column"), limit])
    together = [
        _line("# [[groups]]", "without `by`: one limit on the selected rows together"),
        _line(f"# where = {{ id = [{toml_value(book.ids[0])}] }}", "any column; `except` leaves rows out"),
        "# max_weight = 0.05",
    ]
    return [*sections, together]


def _duration(book: Portfolio) -> list[str]:
    if not book.has("duration") or book.total_exposure <= 0:
        return []
    band = ['of = "duration"', 'relative_to = "current"', f"min = {-YEARS_MOVED}", f"max = {YEARS_MOVED}"]
    lines = [_line("[[averages]]", "without this, risk falls by lending for less long, or return rises"), *band]
    if len(set(book.labels("term")) - {""}) > 1:
        lines += [
            "",
            _line("[[groups]]", "each term's part in the duration, which keeps the curve"),
            'by = "term"',
            *band,
        ]
    if (np.isnan(book.numbers("duration")) & book.is_debt).any():
        return ["# Fill in the blank durations to use this.", *(f"# {line}".rstrip() for line in lines)]
    return lines


def _quality(book: Portfolio) -> list[str]:
    """The average rating is held, or the average PD where the ratings are not all an agency's."""
    if book.total_exposure <= 0:
        return []
    heading = _line("[[averages]]", "without this, sound names may be sold for weaker ones that pay more")
    no_worse = ['relative_to = "current"', _line("max = 0", "no worse than today")]
    soft = _line("# soft = true", "any group or average may be soft: broken by as little as possible")
    rating = average_rating(book, book.today)
    if rating is not None and not (np.isnan(rating_factors(book)) & book.is_debt).any():
        return [
            heading,
            _line('of = "warf"', f"the average rating factor, which today reads as {rating}"),
            *no_worse,
            soft,
        ]
    if book.has("pd") and not (np.isnan(book.numbers("pd")) & book.has_credit).any():
        return [heading, 'of = "pd"', *no_worse, soft]
    return []


def _amounts(book: Portfolio) -> list[list[str]]:
    """A bank's limits in money, as comments whose figures today's book meets."""
    if book.total_exposure <= 0:
        return []
    net = ["net_of_hedges = true"] if book.protection.any() else []
    largest = float(np.bincount(book.obligor_index, np.where(book.in_budget, book.exposure, 0)).max())
    offers = [("large exposures, in money", ['by = "obligor"', f"max_amount = {_rounded_up(largest):.12g}", *net])]
    if not np.isnan(risk_weights(book)).any():
        no_more = ['relative_to = "current"', _line("max_amount = 0", "no more than today")]
        offers.append(("risk-weighted assets", ['of = "risk_weight"', *no_more, *net]))
    if book.premium_paid.any():
        most = _rounded_up(float(book.premium_paid @ np.maximum(book.today, 1)))
        offers.append(("the yearly budget for protection", ['of = "premium"', f"max_amount = {most:.12g}"]))
    if book.has("seller") and book.protection.any():
        most = _rounded_up(float(book.protection.sum()))
        offers.append(("the protection from each seller", ['by = "seller"', f"max_amount = {most:.12g}"]))
    return [[_line("# [[groups]]", title), *(f"# {line}" for line in lines)] for title, lines in offers]


def _tail_limit(book: Portfolio) -> list[str]:
    most = _rounded_up(0.05 * float(book.budget_used.sum()))
    return ["# [[cvar_limits]]", "# alpha = 0.99", _line(f"# max = {most:.12g}", "in the portfolio's money")]


def _lot(book: Portfolio) -> float:
    return power_of_ten(float(np.median(book.dealt_par)) / 10)


def _trading(book: Portfolio) -> list[str]:
    lot = _lot(book)
    turnover = _line("max_turnover = 0.5", "(buys + sells) / today's total exposure")
    return [
        "[trading]",
        turnover if book.total_exposure > 0 else f"# {turnover}",
        _line("# cost = 0.001", "per unit traded, charged to the return; or a column's name"),
        _line("# buy_cost = 0.002", "in place of cost, for purchases; sell_cost is for sales"),
        _line(f"# lot = {lot:.12g}", "trades are whole lots, on par where there is a price"),
        _line(f"# min_trade = {2 * lot:.12g}", f"a trade is zero or at least {figure(2 * lot)}"),
        f"# max_trades = {min(len(book), 20)}",
    ]
