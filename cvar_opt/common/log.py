"""What a run does, told through `logging`: each stage with its time, and each fallback with its cause."""

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from cvar_opt.common.context import holding

log = logging.getLogger("cvar_opt")
_held: ContextVar[list[logging.LogRecord] | None] = ContextVar("lines held back", default=None)


def holding_back(records: list[logging.LogRecord]) -> AbstractContextManager[None]:
    """Put what the block logs into `records`, to be given to `log.handle` when its turn has come."""
    return holding(_held, records)


def _is_due(record: logging.LogRecord) -> bool:
    held = _held.get()
    if held is not None:
        held.append(record)
    return held is None


log.addFilter(_is_due)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log a stage of a job, such as "Validating", with the seconds that it took."""
    start = time.perf_counter()
    try:
        yield
    finally:
        log.info("%s: %.2f s", name, time.perf_counter() - start)


def log_fallback(instead: str, cause: object) -> None:
    """Log what is done `instead` of the usual, and its `cause`: an error, or a clause."""
    log.info("%s, because: %s", instead, cause)
