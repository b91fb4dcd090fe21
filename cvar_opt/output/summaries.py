"""Results as small tables of text, which the terminal and the report both lay out."""

from collections.abc import Callable
from typing import NamedTuple

from cvar_opt.jobs.figures import Figures
from cvar_opt.output.formats import UNKNOWN, Money, level, number, percent


class Summary(NamedTuple):
    """A table whose first column is text and the others figures. `caption` says how to read it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""


def figure_rows(columns: list[Figures], alpha: float) -> list[list[str]]:
    """A row for each figure that is known, and a column for each book."""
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
