"""Local threads. Work is cut into fixed blocks and combined in block order, so their number changes no result."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from cvar_opt.common.checks import check_count
from cvar_opt.common.context import holding
from cvar_opt.compute.control_groups import core_quotas

Item = TypeVar("Item")
Value = TypeVar("Value")

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """The threads that work in this context may use: all cores it is allowed, unless `use_threads` said otherwise."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _threads.get() or min([cores or 1, *core_quotas()])


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Most BLAS builds have one setting for the process, so overlapping jobs restore it only when the last ends."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


_serial_blas = _SerialBlas()


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Run the enclosed work on `count` threads; None keeps the present number.

    BLAS is held to one thread meanwhile: its own threads would compete with ours, and its sums vary with their number.
    Apple's Accelerate cannot be set while it runs. It obeys VECLIB_MAXIMUM_THREADS, read when numpy is imported.
    """
    outermost = _threads.get() is None
    count = thread_count() if count is None else check_count("threads", count)
    # Other builds have a setting for each thread.
    with holding(_threads, count), _serial_blas, _blas().limit(limits=1) if outermost else nullcontext():
        yield


@cache
def _pool(workers: int, process: int, has_serial_blas: bool) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits the pool without its threads.
    def prepare() -> None:
        # Work started from inside a worker stays on that worker, so that the pool never waits for itself.
        _threads.set(1)
        if has_serial_blas:
            _blas().limit(limits=1)

    return ThreadPoolExecutor(workers, thread_name_prefix="cvar-opt", initializer=prepare)


def map_blocks(function: Callable[[Item], Value], blocks: Iterable[Item]) -> Iterator[Value]:
    """`function` of each block, in order, computed a few blocks ahead on the thread pool. A lone block stays here."""
    workers = 1 if isinstance(blocks, Sized) and len(blocks) == 1 else thread_count()
    if workers == 1:
        yield from map(function, blocks)
        return
    pool = _pool(workers, os.getpid(), _threads.get() is not None)
    pending: deque[Future[Value]] = deque()
    try:
        for block in blocks:
            pending.append(pool.submit(function, block))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
