"""`risk.xlsx` and `prices.xlsx`: one book's risk and capital, and new deals' prices, as formatted sheets."""

from collections.abc import Mapping

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.price.run import PriceResult
from cvar_opt.jobs.record import Result
from cvar_opt.jobs.risk import RiskResult
from cvar_opt.output.formats import level
from cvar_opt.output.summaries import source_parts, stress_frame
from cvar_opt.output.workbook import PERCENT, Sheets, money_format


def risk_workbook(result: RiskResult) -> Sheets:
    """The sheets Summary and Contributions, then Groups, Subtotals and Stresses where there are any."""
    compared = {"{}": (result, result.what_if), "{}, against the benchmark": (result.active, result.active_what_if)}
    books: dict[str, Figures] = {}
    for label, (figures, change) in compared.items():
        if change:
            books |= {label.format("Before"): change.before, label.format("After"): change.after}
        elif figures:
            books[label.format("The book")] = figures
    money = money_format(result)
    book = Sheets(result)
    _summary(book, result, "Risk and capital", books, money)
    for name, table in {"Contributions": result.positions, "Groups": result.groups}.items():
        if table is not None:
            book.frame(name, table.sort_values("cvar_contribution", ascending=False, kind="stable"), money)
    if result.subtotals is not None:
        book.frame("Subtotals", result.subtotals, money)
    if result.stresses:
        book.frame("Stresses", stress_frame(result.stresses), money)
    return book


def price_workbook(result: PriceResult) -> Sheets:
    """The sheets Summary and Deals."""
    money = money_format(result.book)
    book = Sheets(result)
    _summary(book, result, "Prices of new deals", {"Today's book": result.book}, money)
    book.frame("Deals", result.prices, money)
    return book


def _summary(book: Sheets, result: Result, title: str, books: Mapping[str, Figures], money: str) -> None:
    def of_each(name: str) -> list[float | None]:
        return [getattr(figures, name) for figures in books.values()]

    found = [
        ("Exposure", of_each("exposure"), money),
        ("Expected return", of_each("expected_return"), PERCENT),
        ("Expected loss", of_each("expected_loss"), money),
        (f"VaR {level(result.alpha)}", of_each("var"), money),
        (f"CVaR {level(result.alpha)}", of_each("cvar"), money),
        ("  standard error", of_each("cvar_stderr"), money),
        *((f"  from {label.lower()}", parts, money) for label, parts in source_parts(books.values()).items()),
        ("Economic capital", of_each("economic_capital"), money),
        ("Tracking error, in basis points", of_each("tracking_error_bp"), "#,##0.0"),
    ]
    rows = [
        ([label, *values], ["General", *[style] * len(books)])
        for label, values, style in found
        if any(value is not None for value in values)
    ]
    book.summary(result, title, "", ["Figure", *books], rows)
