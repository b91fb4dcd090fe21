"""What a command prints of a result, as text and as HTML for a notebook. Users' text stays text in both."""

import html
import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Self

from cvar_opt.common.notes import Notes, ranked
from cvar_opt.output.formats import visible
from cvar_opt.output.summaries import Exhibit, Summary
from cvar_opt.output.terminal import Terminal

# Two dollar signs in names would otherwise be typeset as a formula.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


class SummaryText(str):
    """The text of a summary, which a notebook shows as tables."""

    _html: str

    @classmethod
    def of(cls, notes: Notes, headline: Sequence[str], exhibits: Iterable[Exhibit]) -> Self:
        """From what `Terminal.result` prints."""
        shown = list(filter(None, exhibits))
        text = io.StringIO()
        Terminal(file=text).result(notes, headline, shown)
        summary = cls("\n".join(line.rstrip() for line in text.getvalue().rstrip().split("\n")))
        summary._html = _page(notes, headline, shown)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Displayed(ABC):
    """A result that shows itself: in full in a notebook, and by its headline at a prompt."""

    @abstractmethod
    def summary(self) -> SummaryText:
        """What the command prints, as a string. A notebook shows it as tables."""

    @abstractmethod
    def _gist(self) -> str:
        """A sentence or two."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {visible(self._gist())}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _page(notes: Notes, headline: Sequence[str], exhibits: Sequence[Exhibit]) -> str:
    """The warnings come straight after the headline, since the end of a long output is out of sight."""
    parts = [_element("p", sentence, "" if place else "font-weight:bold") for place, sentence in enumerate(headline)]
    parts.append(_listed("Warnings", ranked(notes.warnings), is_open=True))
    for exhibit in filter(None, exhibits):
        parts.append(_table(exhibit) if isinstance(exhibit, Summary) else _listed(*exhibit, is_open=True))
    parts.append(_listed("Assumptions", notes.assumptions, is_open=False))
    parts.append(_listed("Read", notes.reconciliation, is_open=False))
    return "\n".join([f'<div class="{_NO_FORMULAS}">', *filter(None, parts), "</div>"])


def _element(tag: str, text: str, style: str = "") -> str:
    """Styles are inline, because a notebook that is not trusted drops style sheets."""
    opening = f'{tag} style="{style}"' if style else tag
    return f"<{opening}>{html.escape(visible(text), quote=False)}</{tag}>"


def _listed(title: str, sentences: Sequence[str], *, is_open: bool) -> str:
    if not sentences:
        return ""
    heading = _element("summary", title, "font-weight:bold;cursor:pointer")
    items = "".join(_element("li", sentence) for sentence in sentences)
    return f"<details{' open' if is_open else ''}>{heading}<ul>{items}</ul></details>"


def _table(summary: Summary) -> str:
    if not (summary.rows or summary.caption):
        return ""
    table = summary.compact()

    def row(tag: str, cells: Sequence[str]) -> str:
        texts = (_element(tag, cell, "text-align:left;white-space:pre-wrap") for cell in cells[: table.texts])
        figures = (_element(tag, cell, "text-align:right") for cell in cells[table.texts :])
        return f"<tr>{''.join([*texts, *figures])}</tr>"

    lines = [_element("p", table.title, "font-weight:bold;margin:1em 0 0.2em")]
    if table.rows:
        lines.append(f'<table style="margin:0 0 0.5em"><thead>{row("th", table.header)}</thead><tbody>')
        lines += [*(row("td", cells) for cells in table.rows), "</tbody></table>"]
    lines += [_element("p", text, "font-size:smaller") for text in (table.caption, *table.footnotes) if text]
    return "\n".join(lines)
