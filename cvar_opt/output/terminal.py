"""Tables, notes and progress in the terminal. Everything is printed as plain text, never as markup."""

import logging
import textwrap
import time
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import TYPE_CHECKING, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cvar_opt.common.log import log
from cvar_opt.common.notes import Notes, as_note, ranked
from cvar_opt.output.formats import visible
from cvar_opt.output.progress_displays import showing_progress

if TYPE_CHECKING:
    from cvar_opt.output.summaries import Exhibit, Summary

# Output that is piped has no edge to wrap at.
_UNBOUNDED_WIDTH = 200
_PLAIN_SIGNS = {"±": "+/-", "×": "x", "−": "-", "–": "-", "’": "'", "α": "alpha", "≥": ">=", "≤": "<=", "…": "..."}


class Terminal:
    """Where a command talks. With `json_only`, stdout is left to the JSON, and only notes are shown, on stderr.

    With a `file`, that gets what a pipe would get in the place of stdout.
    """

    def __init__(self, *, json_only: bool = False, file: TextIO | None = None) -> None:
        self.json_only = json_only
        self.errors = _console(stderr=True)
        self.out = self.errors if json_only else _console(stderr=False)
        if file is not None:
            self.out = Console(
                file=file, width=_UNBOUNDED_WIDTH, force_terminal=False, force_jupyter=False, legacy_windows=False
            )
        self._said: set[str] = set()
        self._started = time.monotonic()

    def _text(self, text: str, style: str = "") -> Text:
        text = visible(text)
        nearest = {ord(character): _writable(character, self.out.encoding) for character in set(text)}
        return Text(text.translate(nearest), style)

    def line(self, text: str, style: str = "") -> None:
        """One plain sentence."""
        self.out.print(self._text(text, style), soft_wrap=True)

    def aside(self, text: str) -> None:
        """One plain line on stderr, above any progress bars."""
        self.errors.print(self._text(text), soft_wrap=True)

    def json(self, text: str) -> None:
        """The whole of stdout under `json_only`."""
        print(text, flush=True)

    def result(self, notes: Notes, headline: Sequence[str], exhibits: Iterable["Exhibit"]) -> None:
        """What was assumed, what the run found, its tables and its warnings."""
        from cvar_opt.output.summaries import Summary

        self.assumptions(notes)
        for sentence in headline:
            self.line(sentence, "bold")
        if headline:
            self.out.print()
        for exhibit in () if self.json_only else filter(None, exhibits):
            if isinstance(exhibit, Summary):
                self.table(exhibit)
            else:
                self.sentences(*exhibit)
        self.closing(notes)

    def sentences(self, title: str, sentences: Iterable[str], style: str = "bold") -> None:
        """Those not yet said, under `title`. Long lists are cut, and on a screen lines break between words."""
        new = [sentence for sentence in sentences if sentence not in self._said]
        self._said.update(new)
        if new:
            self.line(title, style)
            for sentence in new:
                text = self._text(_with_pointer(sentence)).plain
                lines = textwrap.wrap(text, max(self.out.width - 2, 20), break_long_words=False, break_on_hyphens=False)
                self.out.print(Text("- " + ("\n  ".join(lines) if self.out.is_terminal else text)), soft_wrap=True)
            self.out.print()

    def table(self, summary: "Summary") -> None:
        """A summary, unless it is empty."""
        if self.json_only or not (summary.rows or summary.caption):
            return
        summary = summary.compact()
        self.line(summary.title, "bold")
        if summary.rows:
            table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
            for place, heading in enumerate(summary.header):
                is_text = place < summary.texts
                table.add_column(self._text(heading), justify="left" if is_text else "right", overflow="fold")
            for row in summary.rows:
                table.add_row(*map(self._text, row))
            self.out.print(table)
        if summary.caption:
            self.line(summary.caption, "dim")
        for footnote in summary.footnotes:
            self.line(footnote)
        self.out.print()

    def assumptions(self, notes: Notes) -> None:
        """What else was read, and what was taken as given."""
        self.sentences("Read", notes.reconciliation)
        if not self.json_only:
            self.sentences("Assumptions", notes.assumptions)

    def closing(self, notes: Notes) -> None:
        """What is still unsaid, and last, where they are seen, the warnings: the gravest first."""
        self.assumptions(notes)
        self.sentences("Warnings", ranked(notes.warnings), "bold yellow")

    def progress(self) -> AbstractContextManager[None]:
        """Show long work on stderr: as bars if that is a terminal, else as a line now and then."""
        return showing_progress(self.errors, self.aside, self._started)

    @contextmanager
    def showing_log(self) -> Iterator[None]:
        """Show the library's log on stderr, from its info level up."""
        handler = logging.StreamHandler(SimpleNamespace(write=self.aside))
        handler.terminator = ""
        handler.setLevel(logging.INFO)
        level = log.level
        log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
        log.addHandler(handler)
        try:
            yield
        finally:
            log.removeHandler(handler)
            log.setLevel(level)


def _with_pointer(sentence: str) -> str:
    """The sentence and, if it lists only the first of its items, where the others are."""
    note = as_note(sentence)
    is_cut = note.opening() != note.opening(len(note.items))
    return f"{note} (The JSON lists all {len(note.items):,}.)" if is_cut else note


def _writable(character: str, encoding: str) -> str:
    """The character, or the nearest that a legacy console has: +/- for ±, and a letter without its accent."""
    if character.encode(encoding, "ignore"):
        return character
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN_SIGNS.get(character, bare or "?")


def _console(*, stderr: bool) -> Console:
    is_terminal = Console(stderr=stderr).is_terminal
    return Console(stderr=stderr, highlight=False, emoji=False, width=None if is_terminal else _UNBOUNDED_WIDTH)
