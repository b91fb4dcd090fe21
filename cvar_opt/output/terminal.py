"""Tables, notes and progress bars in the terminal. Everything is printed as plain text, never as markup."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from cvar_opt.common.notes import Notes
from cvar_opt.common.progress import Advance, listening
from cvar_opt.compute.compile import while_compiling
from cvar_opt.output.formats import visible

if TYPE_CHECKING:
    from cvar_opt.output.summaries import Summary

# Output that is piped has no edge to wrap at.
_UNBOUNDED_WIDTH = 200


class Terminal:
    """Where a command talks. With `json_only`, stdout is left to the JSON, and only notes are shown, on stderr."""

    def __init__(self, *, json_only: bool = False) -> None:
        self.json_only = json_only
        self.errors = _console(stderr=True)
        self.out = self.errors if json_only else _console(stderr=False)
        self._said: set[str] = set()

    def line(self, text: str) -> None:
        """One plain sentence."""
        self.out.print(Text(visible(text)), soft_wrap=True)

    def json(self, text: str) -> None:
        """The whole of stdout under `json_only`."""
        try:
            print(text, flush=True)
        except BrokenPipeError:
            _discard(sys.stdout)

    def sentences(self, title: str, sentences: Iterable[str], style: str = "bold") -> None:
        """Those not yet said, under `title`."""
        new = [sentence for sentence in sentences if sentence not in self._said]
        self._said.update(new)
        if new:
            self.out.print(Text(title, style))
            for sentence in new:
                self.line(f"- {sentence}")
            self.out.print()

    def table(self, summary: "Summary") -> None:
        """A summary, unless it is empty."""
        if self.json_only or not (summary.rows or summary.caption):
            return
        self.out.print(Text(visible(summary.title), "bold"))
        if summary.rows:
            table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
            for place, heading in enumerate(summary.header):
                table.add_column(Text(visible(heading)), justify="right" if place else "left", overflow="fold")
            for row in summary.rows:
                table.add_row(*(Text(visible(cell)) for cell in row))
            self.out.print(table)
        if summary.caption:
            self.out.print(Text(visible(summary.caption), "dim"), soft_wrap=True)
        self.out.print()

    def opening(self, notes: Notes) -> None:
        """What was read, before any long work."""
        self.sentences("Read", notes.reconciliation)

    def closing(self, notes: Notes) -> None:
        """The assumptions, and last, where they are seen, the warnings."""
        self.opening(notes)
        if not self.json_only:
            self.sentences("Assumptions", notes.assumptions)
        self.sentences("Warnings", notes.warnings, "bold yellow")

    @contextmanager
    def progress(self) -> Iterator[None]:
        """Draw a bar on stderr for each piece of work while it lasts, if that is a terminal."""
        if not self.errors.is_terminal:
            yield
            return
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=self.errors, transient=True, redirect_stdout=False) as bars:

            @contextmanager
            def bar(label: str, total: int | None) -> Iterator[Advance]:
                key = bars.add_task(visible(label), total=total)
                try:
                    yield lambda steps: bars.advance(key, steps)
                finally:
                    bars.remove_task(key)

            with listening(bar), bar("Working", None), while_compiling(partial(bar, "Compiling, first run only", None)):
                yield


def _discard(output: IO[str]) -> None:
    """A reader that stops early, as `head` does, must not stop the job before its files are written."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())


class _Console(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True
        _discard(self.file)


def _console(*, stderr: bool) -> Console:
    is_terminal = Console(stderr=stderr).is_terminal
    return _Console(stderr=stderr, highlight=False, emoji=False, width=None if is_terminal else _UNBOUNDED_WIDTH)
