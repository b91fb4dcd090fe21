"""Blocks of scenarios in temporary files.

The files have no name (on Windows, they are deleted on closing), so the system frees them however the process ends.
"""

import mmap
import shutil
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from cvar_opt.common.log import log
from cvar_opt.compute.memory import size_text
from cvar_opt.errors import LimitError
from cvar_opt.scenarios.loss_matrix import Kept, block_arrays, block_bytes, block_of

# Left free, so that other programs and the job's own output can still be written.
_SPARE_BYTES = 200_000_000
_FALLBACK_FOLDER = Path("/var/tmp")
_REMEDY = "Use fewer scenarios, or name a folder on a larger disk in the environment variable TMPDIR."


def scratch_folder() -> Path:
    """The system's temporary folder, unless that is itself held in memory."""
    usual = Path(tempfile.gettempdir())
    for folder in (usual, _FALLBACK_FOLDER):
        if folder.is_dir() and not _is_in_memory(folder):
            return folder
    raise LimitError(f"The scenarios do not fit in memory, and the temporary folder {usual} is no disk. {_REMEDY}")


def _is_in_memory(folder: Path) -> bool:
    mounts = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    folder = folder.resolve()
    return next((mounts[place] for place in (folder, *folder.parents) if place in mounts), "") in ("tmpfs", "ramfs")


def require_disk(needed: float, work: str, folder: Path | None = None) -> None:
    """Refuse `work`, the subject of a sentence, unless `needed` bytes can be written."""
    folder = folder or scratch_folder()
    free = max(shutil.disk_usage(folder).free - _SPARE_BYTES, 0)
    if needed > free:
        raise LimitError(
            f"{work} needs about {size_text(needed)} of disk beyond what memory can hold, and {folder} has "
            f"{size_text(free)} to spare. {_REMEDY}"
        )


class ScratchFile:
    """A file that blocks are added to. It lasts as long as any of them is referred to."""

    def __init__(self) -> None:
        self._folder = scratch_folder()
        self.size = 0
        log.info("Scenarios that do not fit in memory go to %s", self._folder)
        try:
            self.file = tempfile.TemporaryFile(prefix="cvar-opt-", dir=self._folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error
        weakref.finalize(self, self.file.close)

    def add(self, block: Kept) -> "DiskBlock":
        places = []
        require_disk(block_bytes(block), "The next block of scenarios", self._folder)
        start = end = _rounded_up(self.size, mmap.ALLOCATIONGRANULARITY)
        try:
            for array in block_arrays(block):
                end = self.file.seek(_rounded_up(end, array.itemsize))
                places.append((array.dtype, array.size, end - start))
                unwritten = np.ravel(array).view(np.uint8)
                while unwritten.size:
                    unwritten = unwritten[self.file.write(unwritten.data) :]
                end += array.nbytes
        except OSError as error:
            raise self._failure(error) from error
        self.size = end
        return DiskBlock(self, start, end - start, tuple(places), (block.shape[0], block.shape[1]))

    def _failure(self, error: OSError) -> LimitError:
        return LimitError(f"Scenarios beyond memory cannot be written to {self._folder}: {error.strerror}. {_REMEDY}")


@dataclass(frozen=True)
class DiskBlock:
    """Where a block lies in its file: for each of its arrays the type, the length and the offset from `start`."""

    scratch: ScratchFile
    start: int
    length: int
    places: tuple[tuple[np.dtype, int, int], ...]
    shape: tuple[int, int]

    def load(self) -> Kept:
        """A read-only view. Only the pages that are touched are read, and they leave memory with the view."""
        pages = mmap.mmap(self.scratch.file.fileno(), self.length, access=mmap.ACCESS_READ, offset=self.start)
        arrays = tuple(np.frombuffer(pages, *place) for place in self.places)
        return block_of(arrays, self.shape)


def _rounded_up(value: int, step: int) -> int:
    return -(-value // step) * step
