"""Work on a dask.distributed cluster.

Every task can be run again from what the scheduler holds, which is seeds and block numbers. So a worker that dies
costs time and changes no result.
"""

import operator
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, contextmanager
from contextvars import Context, ContextVar
from importlib import metadata
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import uuid4

from cvar_opt.common.context import holding
from cvar_opt.compute.pool import REACTION_SECONDS
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError, LimitError
from cvar_opt.spelling import flag

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Value = TypeVar("Value")

# A wrong address is told at once, and a worker that dask restarts has time to return. docs/scale.md promises both.
CONNECT_SECONDS = 5.0
NO_WORKER_SECONDS = 60.0
# Another version of these may draw other scenarios from the same seed.
_PACKAGES = ("cvar-opt", "numpy", "scipy", "numba")

_cluster: ContextVar["Cluster | None"] = ContextVar("cluster", default=None)


def current_cluster() -> "Cluster | None":
    """The cluster of the enclosing `use_cluster`."""
    return _cluster.get()


@contextmanager
def use_cluster(cluster: "Client | str | None") -> Iterator[None]:
    """Run the enclosed simulations, the passes over their scenarios and a study's repetitions on a dask cluster.

    `cluster` is a `distributed.Client`, which is left open, or a scheduler's address. None changes nothing. The
    results are those of a local run.
    """
    with ExitStack() as opened:
        if cluster is not None:
            chosen = Cluster(_client(cluster, opened))
            opened.callback(setattr, chosen, "is_open", False)
            opened.enter_context(holding(_cluster, chosen))
        yield


def _client(cluster: "Client | str", opened: ExitStack) -> "Client":
    try:
        from distributed import Client, comm
    except ImportError as error:
        raise InputError("A cluster needs dask.distributed. In cvar-opt's clone: pip install '.[cluster]'") from error
    if isinstance(cluster, Client):
        if cluster.asynchronous or cluster.status != "running":
            raise InputError("The dask client is closed or asynchronous. Give an open, blocking one.")
        return cluster
    if not isinstance(cluster, str) or not cluster.strip():
        raise InputError(f"The cluster is {cluster!r}. Give a scheduler's address, as tcp://HOST:8786, or a Client.")
    try:
        # A client that fails on its address is left half built, and collecting it can stall the next one.
        comm.resolve_address(cluster)
        client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a dask scheduler at {cluster}: {error}. Give the address that `dask scheduler` prints, as "
            f"tcp://HOST:8786, or leave out {flag('cluster')} to run on this machine."
        ) from error
    opened.callback(client.close)
    return client


class Cluster:
    """A client whose failures become `LimitError`, and that never waits for ever. Open inside `use_cluster`."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._address = client.scheduler.address
        self.is_open = True
        with self._failures():
            for package in _PACKAGES:
                own = metadata.version(package)
                for worker, found in client.run(metadata.version, package, on_error="return").items():
                    # A worker that has just died answers with an OSError, and is no reason to stop.
                    if found != own and not isinstance(found, OSError):
                        has = f"{package} {found}" if isinstance(found, str) else f"no {package}"
                        raise InputError(f"The worker {worker} has {has}. Install {package} {own} there, as here.")

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future":
        """Start `function` on a worker. An argument that is a future arrives as its value."""
        key = f"{function.__name__.strip('_')}-{uuid4().hex}"
        with self._failures():
            return self._client.submit(_on_one_thread, function, *arguments, key=key)

    def share(self, value: object) -> "Future":
        """Send `value` once, for many tasks. Unlike scattered data, it outlives the workers that hold it."""
        import cloudpickle

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.submit(pickle.loads, cloudpickle.dumps(value))

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """`function` of each item, in order. All start at once, and their values should be small."""
        shared = self.share(function)
        return self.results([self.submit(operator.call, shared, item) for item in items])

    def results(self, futures: Iterable["Future"]) -> Iterator[Any]:
        """The value of each future, in order. Closing the iterator gives up those that are left."""
        pending = deque(futures)
        del futures
        try:
            while pending:
                ready = [pending.popleft()]
                while pending and pending[0].done():
                    ready.append(pending.popleft())
                with self._failures():
                    values = self._fetched(ready)
                yield from values
        finally:
            pending.clear()

    def _fetched(self, futures: list["Future"]) -> list[Any]:
        """A blocking `gather` would wait for ever once the last worker is gone, so it runs on the client's loop."""
        import asyncio

        async def gather() -> list[Any]:
            return await self._client.gather(futures, asynchronous=True)

        loop: Any = self._client.loop
        fetching = asyncio.run_coroutine_threadsafe(gather(), loop.asyncio_loop)
        last_seen = time.monotonic()
        try:
            while not wait([fetching], REACTION_SECONDS).done:
                if self._client.status != "running":
                    raise ConnectionError(self._client.status)
                if self._client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > NO_WORKER_SECONDS:
                    raise LimitError(
                        f"The cluster at {self._address} has had no worker for {NO_WORKER_SECONDS:g} s. Start one "
                        f"with: dask worker {self._address}"
                    )
            return fetching.result()
        finally:
            fetching.cancel()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        try:
            yield
        except KilledWorker as error:
            raise LimitError(
                f"Workers of {self._address} keep dying on one task, most likely for lack of memory. Give each more "
                "(`dask worker --memory-limit`), or use fewer scenarios."
            ) from error
        except (OSError, CancelledError, ClosedClientError) as error:
            raise LimitError(f"The cluster at {self._address} is lost. Start it and the job again.") from error


def _on_one_thread(function: Callable[..., Value], *arguments: Any) -> Value:
    """The worker's own threads run one task each. A worker inside the client's process must not see its cluster."""
    return Context().run(use_threads(1)(function), *arguments)
