"""Writing output so that a failed or interrupted run leaves earlier files whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvar_opt.errors import InputError


@contextmanager
def staged_directory(directory: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields an empty folder to write into. Only when all went well do its files replace those in `directory`."""
    target = Path(directory)
    staging = None
    try:
        target.mkdir(parents=True, exist_ok=True)
        # Inside the target, so that each move is an atomic rename on one file system.
        staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=target))
        yield staging
        written = sorted(staging.iterdir())
        for file in written:
            if (target / file.name).is_dir():
                raise InputError(f"{target / file.name} is a folder. Move it, or choose another place for the output.")
        for file in written:
            file.replace(target / file.name)
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error.strerror or error}. Choose another folder.") from error
    finally:
        if staging is not None:
            shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def staged_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, which replaces `path` only when all went well."""
    with staged_directory(Path(path).parent) as staging:
        yield staging / Path(path).name
