"""Long work as it goes: bars on a terminal, and a line now and then in a log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from cvar_opt.common.progress import Advance, listening
from cvar_opt.compute.compile import while_compiling
from cvar_opt.output.formats import visible

# Lines come ever more rarely, so that a quick job writes none and one of hours a few hundred.
FIRST_LINE_SECONDS = 4.0
_LONGEST_SILENCE = 60.0


@contextmanager
def showing_progress(console: Console, say: Callable[[str], None], started: float) -> Iterator[None]:
    """A bar for each piece of work while it lasts. Where the console can draw none, `say` gets lines."""
    has_bars = console.is_terminal and not console.is_dumb_terminal
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not has_bars)

    @contextmanager
    def shown(label: str, total: int | None) -> Iterator[Advance]:
        key = progress.add_task(visible(label), total=total)
        try:
            yield partial(progress.advance, key)
        finally:
            progress.remove_task(key)

    with (
        progress if has_bars else _lines(progress, say, started),
        listening(shown),
        shown("Working", None),
        while_compiling(partial(shown, "Compiling, first run only", None)),
    ):
        yield


@contextmanager
def _lines(progress: Progress, say: Callable[[str], None], started: float) -> Iterator[None]:
    """The seconds since `started` and the newest piece of work. A thread tells them, since a solve reports no steps."""
    finished = threading.Event()

    def tell() -> None:
        while not finished.wait(min(max(FIRST_LINE_SECONDS, (time.monotonic() - started) / 4), _LONGEST_SILENCE)):
            for newest in progress.tasks[-1:]:
                done = f", {newest.percentage:.0f}%" if newest.total else ""
                say(f"[{time.monotonic() - started:,.0f} s] {newest.description}{done}")

    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    try:
        yield
    finally:
        finished.set()
        teller.join()
