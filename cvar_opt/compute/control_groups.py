"""Linux's control groups, by which a container or a scheduler limits this process's memory and processor time."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# Version 1 writes "no limit" on memory as a number just below 2⁶³.
_NO_LIMIT = 1 << 62


def _folders(controller: str) -> Iterator[tuple[Path, int]]:
    """Each group that holds this process, and its version. Seen from inside a container, it may have no folder."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, version = (_GROUPS / controller, 1) if controllers else (_GROUPS, 2)
            own = Path(name.lstrip("/"))
            yield from ((root / group, version) for group in (own, *own.parents))


def memory_rooms() -> Iterator[int]:
    """The bytes left in each group that has a limit."""
    for folder, version in _folders("memory"):
        files = ("memory.max", "memory.current") if version == 2 else ("memory.limit_in_bytes", "memory.usage_in_bytes")
        with suppress(OSError, ValueError):  # Version 2 writes no limit as "max".
            limit = int((folder / files[0]).read_text())
            if limit >= _NO_LIMIT:
                continue
            used = int((folder / files[1]).read_text())
            stat = folder / "memory.stat"
            prefix = "total_" * (version == 1)
            counts = dict(row.split() for row in stat.read_text().splitlines()) if stat.exists() else {}
            # Cached files count as used, but the kernel gives them up on demand.
            yield limit - used + sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


def core_quotas() -> Iterator[int]:
    """The cores' worth of time, rounded up, that each group with a quota allows."""
    for folder, version in _folders("cpu"):
        files = ("cpu.max",) if version == 2 else ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        with suppress(OSError, ValueError):  # No quota is "max" in version 2, and −1 in version 1.
            quota, period = (int(word) for name in files for word in (folder / name).read_text().split())
            if quota > 0:
                yield -(-quota // period)
