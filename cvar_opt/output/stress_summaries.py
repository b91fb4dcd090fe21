"""The table of stresses."""

from collections.abc import Sequence

from cvar_opt.jobs.stress.table import StressRow
from cvar_opt.output.formats import Money, level
from cvar_opt.output.summaries import Summary


def stress_table(stresses: Sequence[StressRow], alpha: float) -> Summary:
    """Each stress's loss at once and its CVaR, for today's book and for the proposed one."""
    money = Money(max((abs(row.current.cvar) for row in stresses), default=0.0))
    books = {"today": "current"} | ({"proposed": "proposed"} if any(row.proposed for row in stresses) else {})
    rows = []
    for row in stresses:
        figures = [getattr(row, book) for book in books.values()]
        at_once = [money(found.immediate_loss) for found in figures]
        rows.append([row.name, *at_once, *(money.with_error(found.cvar, found.cvar_stderr) for found in figures)])
    header = ["Stress", *(f"{figure}, {book}" for figure in ("Loss at once", f"CVaR {level(alpha)}") for book in books)]
    return Summary("Stresses", header, rows, "CVaR includes the loss at once. ± is one standard error.")
