"""Small tables of text, which the terminal and the report both lay out, and those that several results share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.stress.table import StressRow
from cvar_opt.output.formats import UNKNOWN, Money, basis_points, is_known, level, number, percent, share
from cvar_opt.portfolio.portfolio import Portfolio

_SOURCES = {
    "default": "Defaults",
    "migration": "Rating changes",
    "spread": "Spreads",
    "rates": "Interest rates",
    "currency": "Currencies",
}
# A long table is cut to what fits on a screen beside the others. The files have every row.
ROWS_SHOWN = 15
ONE_ERROR = "± is one standard error."
_STRESS_FIGURES = ("immediate_loss", "expected_loss", "var", "cvar", "cvar_stderr")


class Summary(NamedTuple):
    """A table whose first `texts` columns are text and the others figures. `caption` says how to read it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""
    texts: int = 1
    footnotes: Sequence[str] = ()

    def compact(self) -> "Summary":
        """Without the columns that say nothing in any row."""
        kept = [place for place in range(len(self.header)) if not {row[place] for row in self.rows} <= {"", UNKNOWN}]
        header, *rows = ([row[place] for place in kept] for row in (self.header, *self.rows))
        return self._replace(header=header, rows=rows, texts=sum(place < self.texts for place in kept))


class Sentences(NamedTuple):
    """A list that stands among tables."""

    title: str
    sentences: Sequence[str]


Exhibit = Summary | Sentences | None
"""One part of what a result shows; None where it has nothing to say."""


def position_names(book: Portfolio) -> dict[str, str]:
    """What to show beside each id: the position's name, else its obligor's; nothing where the id says it already."""
    names = book.labels("name")
    names = np.where(names == "", np.array(book.obligors, object)[book.obligor_index], names)
    return {
        label: "" if f"{label} ".startswith(f"{name} ") else name for label, name in zip(book.ids, names, strict=True)
    }


def risk_money(books: Sequence[Figures]) -> Money:
    """The format of these books' losses, as fine as the most certain CVaR allows."""
    errors = [book.cvar_stderr for book in books if book.cvar_stderr and is_known(book.cvar_stderr)]
    return Money(max(abs(book.cvar) for book in books), min(errors, default=None))


def figure_rows(columns: Sequence[Figures], alpha: float) -> dict[str, list[str]]:
    """A row for each figure that is known, by its field in `Figures`: a label, then a cell for each book."""
    money = risk_money(columns)
    size = Money(columns[0].exposure)
    mean = Money(columns[0].expected_loss or columns[0].cvar, columns[0].expected_loss_stderr)
    shown: dict[str, tuple[str, Callable[[Figures], str]]] = {
        "exposure": ("Exposure", lambda of: size(of.exposure)),
        "expected_loss": ("Expected loss", lambda of: mean.with_error(of.expected_loss, of.expected_loss_stderr)),
        "expected_return": ("Expected return", lambda of: percent(of.expected_return, 3)),
        "tracking_error_bp": (
            "Tracking error",
            lambda of: basis_points(of.tracking_error_bp, of.tracking_error_bp_stderr),
        ),
        "var": (f"VaR {level(alpha)}", lambda of: money(of.var)),
        "var_interval": ("  95% interval", lambda of: money.interval(of.var_interval)),
        "cvar": (f"CVaR {level(alpha)}", lambda of: money.with_error(of.cvar, of.cvar_stderr)),
        "cvar_share": ("  as a share of exposure", lambda of: percent(share(of.cvar, of.exposure))),
        "economic_capital": ("Economic capital", lambda of: money(of.economic_capital)),
        "effective_tail_scenarios": ("Effective tail scenarios", lambda of: number(of.effective_tail_scenarios, 1)),
        "names_held": ("Names held", lambda of: f"{of.names_held:,}"),
        "largest_obligor_weight": ("Largest obligor weight", lambda of: percent(of.largest_obligor_weight)),
        "largest_multiple": ("Largest multiple", lambda of: f"{of.largest_multiple:,.2f}"),
    }
    rows = {field: [label, *map(show, columns)] for field, (label, show) in shown.items()}
    return {field: row for field, row in rows.items() if set(row[1:]) != {UNKNOWN}}


def source_parts(books: Iterable[Figures]) -> dict[str, list[float | None]]:
    """For each risk that counts, its part of each book's CVaR. Empty unless more than one counts."""
    by_book = [book.cvar_by_source or {} for book in books]
    parts = {label: [part.get(source) for part in by_book] for source, label in _SOURCES.items()}
    counted = {label: values for label, values in parts.items() if any(values)}
    return counted if len(counted) > 1 else {}


def by_source(books: Mapping[str, Figures]) -> Summary:
    """Each book's CVaR by the risk that it comes from, and for two books the change."""
    money = risk_money(list(books.values()))
    rows = []
    for label, parts in source_parts(books.values()).items():
        rows.append([label])
        for part, book in zip(parts, books.values(), strict=True):
            rows[-1] += [money(part), percent(share(part, book.cvar), 0)]
        rows[-1] += [money((new or 0.0) - (old or 0.0), signed=True) for old, new in pairwise(parts)]
    header = ["Source", *(cell for name in books for cell in (name, "Share")), *["Change"] * (len(books) - 1)]
    return Summary("CVaR by source", header, rows)


def against_benchmark(books: Mapping[str, Figures], alpha: float) -> Summary:
    """The figures of active positions."""
    rows = figure_rows(list(books.values()), alpha)
    fields = ("tracking_error_bp", "expected_loss", "expected_return", "var", "cvar", "cvar_share")
    shown = [rows[field] for field in fields if field in rows]
    return Summary("Against the benchmark", ["", *books], shown, "The figures of the book less its benchmark.")


def stress_table(stresses: Sequence[StressRow], alpha: float) -> Summary:
    """Each stress's immediate loss and its CVaR, for today's book and for the proposed one; then less a benchmark."""
    books = ["today", "proposed"] if any(row.proposed for row in stresses) else ["today"]
    header = [f"{figure}, {book}" for figure in ("Immediate loss", f"CVaR {level(alpha)}") for book in books]
    is_immediate = any(book and book.immediate_loss for row in stresses for book in (row.current, row.proposed))
    rows = []
    active = [*filter(None, (row.against_benchmark for row in stresses))]
    for row in (*stresses, *active):
        figures = [row.current, *filter(None, [row.proposed])]
        money = risk_money([each.current for each in (active if row in active else stresses)])
        change = share(row.proposed.cvar - row.current.cvar, row.current.cvar) if row.proposed else None
        rows.append([row.name, *(money(found.immediate_loss) if is_immediate else "" for found in figures)])
        rows[-1] += [money.with_error(found.cvar, found.cvar_stderr) for found in figures]
        rows[-1].append(percent(change, 1, signed=True))
    caption = f"CVaR includes the immediate loss. {ONE_ERROR}" if is_immediate else ONE_ERROR
    return Summary("Stresses", ["Stress", *header, "Change"], rows, caption if rows else "")


def stress_frame(stresses: Sequence[StressRow]) -> pd.DataFrame:
    """The rows of stresses.csv: today's figures, then the proposed book's, which are blank if there is none.

    With a benchmark the same columns follow for the books less that, as `active_cvar` and `active_new_cvar`.
    """
    columns = ["stress", *(prefix + figure for prefix in ("", "new_") for figure in _STRESS_FIGURES)]
    rows = [
        [row.name, *(getattr(book, figure, None) for book in (row.current, row.proposed) for figure in _STRESS_FIGURES)]
        for row in stresses
    ]
    table = pd.DataFrame(rows, columns=columns)
    if active := [*filter(None, (row.against_benchmark for row in stresses))]:
        return table.join(stress_frame(active).drop(columns="stress").add_prefix("active_"))
    return table


def largest_title(what: str, shown: int, count: int) -> str:
    """The title of a table that may be cut short: "The 10 largest of 212 trades"."""
    return f"The {shown:,} largest of {count:,} {what}" if shown < count else what.capitalize()


def cut_title(title: str, kept: str, shown: int, count: int) -> str:
    """The same for a table with a `title` of its own: "Limits: the tightest 15 of 40"."""
    return f"{title}: the {kept} {shown} of {count:,}" if shown < count else title
