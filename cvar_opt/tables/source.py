"""Opening a user's file: its format by content, gzip and its hash."""

import gzip
import hashlib
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

import pandas as pd

from cvar_opt.common.notes import InputFile, Notes
from cvar_opt.errors import InputError

TableLike = str | os.PathLike[str] | pd.DataFrame

_SIGNATURES = {b"PAR1": "parquet", b"PK\x03\x04": "zip", b"\xd0\xcf\x11\xe0": "workbook"}
_FOREIGN = {b"%PDF": "a PDF", b"\x89PNG": "a picture", b"\xfd7zXZ": "an xz archive", b"\x93NUMPY": "a bare .npy array"}


@dataclass(frozen=True)
class File:
    """A file to read. `name` is the path as the user gave it, with `#Sheet` after a workbook's if one was chosen."""

    path: Path
    name: str
    role: str
    sheet: str | None = None

    @classmethod
    def at(cls, source: str | os.PathLike[str], role: str) -> "File":
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"The {role} must be a path or a DataFrame, not a {type(source).__name__}.")
        name = os.fspath(source)
        book, _, sheet = name.rpartition("#")
        if book and not exists(name) and exists(book):
            return cls(Path(book).expanduser(), name, role, sheet)
        return cls(Path(name).expanduser(), name, role)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{self.name} is a damaged or cut-off gzip file ({error}). Export it again.") from error
        except OSError as error:
            raise InputError(
                f"Cannot read the {self.role} file {self.name}: {error.strerror or error}. Check the path."
            ) from error

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The file's bytes, unpacked if it is gzipped."""
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"{self.name} is a folder or a pipe. Give the path of the {self.role} file itself.")
        with self._explained(), self.path.open("rb") as stream:
            packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield cast(BinaryIO, gzip.GzipFile(fileobj=stream)) if packed else stream

    def format(self) -> str:
        """One of "text", "parquet", "zip" (xlsx, ods or npz) and "workbook" (xls), whatever the extension says."""
        with self.open() as stream:
            start = stream.read(8)
        for signature, what in _FOREIGN.items():
            if start.startswith(signature):
                raise InputError(f"{self.name} is {what}. Give the {self.role} as CSV, xlsx or Parquet.")
        return _SIGNATURES.get(start[:4], "text")

    def notes(self) -> Notes:
        """The file as an input, with the hash of its bytes on disk."""
        with self._explained(), self.path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        return Notes(inputs=(InputFile(self.role, self.name, digest),))


def exists(path: str) -> bool:
    """Whether there is such a file. False too for text that cannot be a path."""
    return os.path.exists(os.path.expanduser(path))  # noqa: PTH110, PTH111  (pathlib raises on an over-long name)
