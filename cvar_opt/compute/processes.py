"""Independent runs that are mostly Python, which threads would not speed up: on local processes, or on the cluster."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from cvar_opt.common.log import log
from cvar_opt.compute.cluster import current_cluster
from cvar_opt.compute.memory import room, stated_limit, use_memory
from cvar_opt.compute.threads import thread_count

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

# A process with the libraries loaded, and a little room to work in.
_PROCESS_BYTES = 600_000_000


def process_count(runs: int, run_bytes: float = 0) -> int:
    """How many of `runs`, each needing `run_bytes`, have a thread and the memory for a process of their own."""
    return min(thread_count(), runs, int(room().size // (_PROCESS_BYTES + run_bytes)))


@contextmanager
def process_map(runs: int, run_bytes: float = 0) -> Iterator[Map]:
    """A `map` for up to `runs` runs at once, each needing `run_bytes`. With several workers it starts them at once."""
    if cluster := current_cluster():
        yield cluster.map
        return
    count = process_count(runs, run_bytes)
    log.info("Processes for %d runs: %d", runs, max(count, 1))
    if count <= 1:
        yield map
        return
    # loky's processes need no `__main__` guard in the user's script.
    import cloudpickle
    from loky import get_reusable_executor

    executor = get_reusable_executor(count)
    share = None if stated_limit() is None else room().size // count
    try:
        # Pickled here and now: the pool's own thread would do it later, while this one fills the objects' caches.
        yield lambda function, items: executor.map(partial(_within, share, cloudpickle.dumps(function)), items)
    except BaseException:
        executor.shutdown(wait=False, kill_workers=True)
        raise


def _within(limit: int | None, function: bytes, item: Any) -> Any:
    with use_memory(limit):
        return pickle.loads(function)(item)
