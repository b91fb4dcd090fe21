"""Progress of long work. The library reports; whoever listens (the command line) draws the bars."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from cvar_opt.common.context import holding

Advance = Callable[[int], None]
Listener = Callable[[str, int | None], AbstractContextManager[Advance]]

_listener: ContextVar[Listener | None] = ContextVar("progress listener", default=None)


def listening(listener: Listener | None) -> AbstractContextManager[None]:
    """Send every `task` opened in this context to `listener`; None silences them."""
    return holding(_listener, listener)


@contextmanager
def task(label: str, total: int | None = None) -> Iterator[Advance]:
    """A piece of work of `total` steps (None if unknown). Yields a function to call with the steps just done."""
    listener = _listener.get()
    if listener is None:
        yield lambda steps: None
    else:
        with listener(label, total) as advance:
            yield advance
