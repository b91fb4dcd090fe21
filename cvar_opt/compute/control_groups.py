"""Linux's control groups, by which a container or a scheduler limits this process's memory and processor time.

loky's `cpu_count` reads the root group alone, and so misses the quota of a systemd unit or of a batch job.
"""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from cvar_opt.common.log import log_fallback

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _read(file: Path) -> str:
    """Which files there are depends on the system. One that cannot be read sets no limit."""
    try:
        return file.read_text().strip() if file.exists() else ""
    except OSError as error:
        log_fallback("A control group is taken to set no limit", error)
        return ""


def _folders(controller: str) -> Iterator[tuple[Path, int]]:
    """Each group that holds this process, and its version. Seen from inside a container, it may have no folder."""
    for line in _read(_OWN_GROUPS).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, version = (_GROUPS / controller, 1) if controllers else (_GROUPS, 2)
            own = Path(name.lstrip("/"))
            yield from ((root / group, version) for group in (own, *own.parents))


def memory_rooms(machine_bytes: int) -> Iterator[int]:
    """The bytes left in each group whose limit is below the machine's memory."""
    for folder, version in _folders("memory"):
        files = ("memory.max", "memory.current") if version == 2 else ("memory.limit_in_bytes", "memory.usage_in_bytes")
        limit = _read(folder / files[0])
        # No limit is "max" in version 2, and nearly 2⁶³ in version 1.
        if limit.isdigit() and int(limit) < machine_bytes:
            used = int(_read(folder / files[1]) or 0)
            counts = dict(row.split() for row in _read(folder / "memory.stat").splitlines())
            prefix = "total_" if version == 1 else ""
            # Cached files count as used, but the kernel gives them up on demand.
            yield int(limit) - used + sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


@cache
def core_quotas() -> tuple[int, ...]:
    """The cores' worth of time, rounded up, that each group with a quota allows."""
    quotas = []
    for folder, version in _folders("cpu"):
        files = ("cpu.max",) if version == 2 else ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in files for word in _read(folder / name).split()]
        # A quota and its period. No quota is "max" in version 2, and −1 in version 1.
        if len(words) == 2 and words[0].isdigit():
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return tuple(quotas)
