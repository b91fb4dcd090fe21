"""What a run does, told through `logging`: each stage with its time, and each fallback with its cause."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("cvar_opt")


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
