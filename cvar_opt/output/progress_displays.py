"""Long work as it goes: bars on a terminal, and a line now and then in a log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rich.console import Console

from cvar_opt.common.progress import Advance, Listener
from cvar_opt.output.formats import visible

# Lines come ever more rarely, so that a quick job writes none and one of hours a few hundred.
FIRST_LINE_SECONDS = 4.0
_LONGEST_SILENCE = 60.0


@contextmanager
def bars(console: Console) -> Iterator[Listener]:
    """A bar for each piece of work while it lasts."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as shown:

        @contextmanager
        def bar(label: str, total: int | None) -> Iterator[Advance]:
            key = shown.add_task(visible(label), total=total)
            try:
                yield lambda steps: shown.advance(key, steps)
            finally:
                shown.remove_task(key)

        yield bar


@dataclass(eq=False)
class _Work:
    label: str
    total: int | None
    done: int = 0

    def advance(self, steps: int) -> None:
        self.done += steps

    def __str__(self) -> str:
        return f"{self.label}, {min(self.done / self.total, 1):.0%}" if self.total else self.label


@contextmanager
def lines(say: Callable[[str], None], started: float) -> Iterator[Listener]:
    """The seconds since `started` and the newest piece of work. A thread tells them, since a solve reports no steps."""
    under_way = list[_Work]()
    finished = threading.Event()

    @contextmanager
    def note(label: str, total: int | None) -> Iterator[Advance]:
        work = _Work(label, total)
        under_way.append(work)
        try:
            yield work.advance
        finally:
            under_way.remove(work)

    def tell() -> None:
        while not finished.wait(min(max(FIRST_LINE_SECONDS, (time.monotonic() - started) / 4), _LONGEST_SILENCE)):
            if newest := under_way[-1:]:  # A copy, since the work may end meanwhile.
                say(f"[{time.monotonic() - started:,.0f} s] {newest[0]}")

    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    try:
        yield note
    finally:
        finished.set()
        teller.join()
