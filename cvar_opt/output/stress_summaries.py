"""The table of stresses."""

from collections.abc import Sequence

import pandas as pd

from cvar_opt.jobs.stress.table import StressRow
from cvar_opt.output.formats import level, percent, share
from cvar_opt.output.summaries import ONE_ERROR, Summary, risk_money

_WRITTEN = ("immediate_loss", "expected_loss", "var", "cvar", "cvar_stderr")


def stress_table(stresses: Sequence[StressRow], alpha: float) -> Summary:
    """Each stress's immediate loss and its CVaR, for today's book and for the proposed one."""
    books = ["today", "proposed"] if any(row.proposed for row in stresses) else ["today"]
    header = [f"{figure}, {book}" for figure in ("Immediate loss", f"CVaR {level(alpha)}") for book in books]
    is_immediate = any(book and book.immediate_loss for row in stresses for book in (row.current, row.proposed))
    rows = []
    for row in stresses:
        figures = [row.current, *filter(None, [row.proposed])]
        money = risk_money([each.current for each in stresses])
        change = share(row.proposed.cvar - row.current.cvar, row.current.cvar) if row.proposed else None
        rows.append([row.name, *(money(found.immediate_loss) if is_immediate else "" for found in figures)])
        rows[-1] += [money.with_error(found.cvar, found.cvar_stderr) for found in figures]
        rows[-1].append(percent(change, 1, signed=True))
    caption = f"CVaR includes the immediate loss. {ONE_ERROR}" if is_immediate else ONE_ERROR
    return Summary("Stresses", ["Stress", *header, "Change"], rows, caption if rows else "")


def stress_frame(stresses: Sequence[StressRow]) -> pd.DataFrame:
    """The rows of stresses.csv: today's figures, then the proposed book's, which are blank if there is none."""
    columns = ["stress", *(prefix + figure for prefix in ("", "new_") for figure in _WRITTEN)]
    rows = [
        [row.name, *(getattr(book, figure, None) for book in (row.current, row.proposed) for figure in _WRITTEN)]
        for row in stresses
    ]
    return pd.DataFrame(rows, columns=columns)
