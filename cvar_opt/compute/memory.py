"""How much memory a job may still take: the least of what the machine, its container and the user allow."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import NamedTuple

import psutil

from cvar_opt.common.context import holding
from cvar_opt.compute.control_groups import memory_rooms
from cvar_opt.errors import InputError, LimitError
from cvar_opt.spelling import flag

_PREFIXES = "kmgt"

_limit: ContextVar[int | None] = ContextVar("memory limit", default=None)


class Room(NamedTuple):
    """Bytes still to be had, and what sets that number, in words that follow "2 GB is free"."""

    size: int
    where: str


@contextmanager
def use_memory(limit: str | float | None) -> Iterator[None]:
    """Plan the enclosed work so that this process stays within `limit`, as "6GB" or in bytes. None changes nothing.

    Scenarios that do not fit go to disk, and a job that cannot fit even so raises `LimitError`. No result changes.
    """
    with holding(_limit, _limit.get() if limit is None else parse_size(limit)):
        yield


def stated_limit() -> int | None:
    """The bytes that `use_memory` allows in this context."""
    return _limit.get()


def parse_size(size: str | float) -> int:
    """Bytes, from a number of them or from text with a unit: GB is 10⁹ and GiB is 2³⁰."""
    count = 0.0
    if isinstance(size, str):
        if found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([kmgt])(i?)b?", size.strip().lower()):
            count = float(found[1]) * (1024 if found[3] else 1000) ** (_PREFIXES.index(found[2]) + 1)
    elif isinstance(size, Real) and not isinstance(size, bool):
        count = float(size)
    if not 1 <= count < float("inf"):
        raise InputError(f"The memory limit is {size!r}. Give {flag('memory')} a size with its unit, as 6GB or 800MB.")
    return int(count)


def size_text(count: float) -> str:
    """Bytes for a message: "1.5 GB"."""
    power = next((power for power in (4, 3, 2) if count >= 0.9995 * 1000**power), 1)
    value = count / 1000**power
    return f"{value:{'.3g' if value < 999.5 else ',.0f'}} {'kMGT'[power - 1]}B"


def room() -> Room:
    """What can still be allocated without swapping or passing a limit."""
    used = psutil.Process().memory_info()
    limit = _limit.get()
    machine = psutil.virtual_memory()
    rooms = [Room(machine.available, "on this machine")]
    rooms += [Room(size, "under the container's limit (cgroup)") for size in memory_rooms(machine.total)]
    if limit is not None:
        rooms.append(
            Room(limit - used.rss, f"under the limit of {size_text(limit)}, with {size_text(used.rss)} in use")
        )
    if sys.platform == "linux":
        import resource

        addresses = resource.getrlimit(resource.RLIMIT_AS)[0]
        if addresses != resource.RLIM_INFINITY:
            rooms.append(Room(addresses - used.vms, "under the limit on address space (ulimit -v)"))
    size, where = min(rooms)
    return Room(max(size, 0), where)


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse `work`, the subject of a sentence, unless `needed` bytes are free."""
    free = room()
    if needed > free.size:
        raise LimitError(
            f"{work} needs about {size_text(needed)} of memory, and {size_text(free.size)} is free {free.where}. "
            f"{remedy}"
        )
