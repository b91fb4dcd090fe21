"""Writing output so that nothing is lost: a folder gets all of a run's files or none, and inputs are never touched."""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from cvar_opt.common.unrecorded_runs import unrecorded_files
from cvar_opt.errors import InputError

# The names and hashes of the files that runs left in a folder, by which they are told from the user's own.
RECORD = ".cvar-opt-files"
_LOCK, _LOCK_SECONDS = ".cvar-opt-lock", 30


class _Watch(NamedTuple):
    inputs: tuple[str, ...]
    say: Callable[[str], None]


_WATCH: ContextVar[_Watch] = ContextVar("inputs", default=_Watch((), lambda sentence: None))  # noqa: B039  (a tuple)


@contextmanager
def protecting(inputs: Iterable[str], say: Callable[[str], None] | None = None) -> Iterator[None]:
    """Inside the block no output replaces or removes these files. `say` hears of each file removed or renamed."""
    outer = _WATCH.get()
    token = _WATCH.set(_Watch((*outer.inputs, *inputs), say or outer.say))
    try:
        yield
    finally:
        _WATCH.reset(token)


def check_outputs(directory: str | os.PathLike[str], names: Iterable[str]) -> None:
    """An error if a file of these `names` in `directory` would take the place of an input or of a folder."""
    for path in (Path(directory) / name for name in names):
        if _is_input(path):
            raise InputError(f"The output would replace {path}, which this run reads. Choose another folder.")
        if os.path.isdir(path):  # noqa: PTH112  (pathlib raises on an over-long name)
            raise InputError(f"{path} is a folder. Move it, or choose another place for the output.")


def _is_input(path: Path) -> bool:
    """By the file's identity, so that links and other spellings count. An input may be named as `book.xlsx#Sheet`."""
    for name in _WATCH.get().inputs:
        for file in (name, name.rpartition("#")[0]):
            with suppress(OSError, ValueError, RuntimeError):
                if path.samefile(Path(file).expanduser()):
                    return True
    return False


@contextmanager
def staged_directory(directory: str | os.PathLike[str], *, as_run: bool = False) -> Iterator[Path]:
    """Yields an empty folder to write into. Only when all went well do its files replace those in `directory`.

    With `as_run` they take the place of all that earlier runs left there, and a file of the user's own that has one of
    their names is renamed, not replaced.
    """
    target, work = Path(directory), None
    try:
        target.mkdir(parents=True, exist_ok=True)
        # Inside the target, so that each move is an atomic rename on one file system.
        work = Path(tempfile.mkdtemp(prefix=".partial-", dir=target))
        (work / "new").mkdir()
        yield work / "new"
        _install(work, target, as_run)
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error.strerror or error}. Choose another folder.") from error
    finally:
        if work is not None:
            shutil.rmtree(work / "new", ignore_errors=True)
            # Old files that could not be put back stay here.
            with suppress(OSError):
                work.rmdir()


@contextmanager
def staged_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, which replaces `path` only when all went well."""
    with staged_directory(Path(path).parent) as staging:
        yield staging / Path(path).name


def _install(work: Path, target: Path, as_run: bool) -> None:
    staging = work / "new"
    names = sorted(file.name for file in staging.iterdir())
    hashes = {name: _digest(staging / name) for name in names if as_run}
    with _locked(target):
        check_outputs(target, names)
        stale, kept = [], {}
        if as_run:
            earlier = _earlier_files(target)
            still_read = {name: digest for name, digest in earlier.items() if _is_input(target / name)}
            stale = sorted(earlier.keys() - hashes.keys() - still_read.keys())
            kept = {name: _free_name(target / name) for name in names if name not in earlier}
            kept = {name: path for name, path in kept.items() if (target / name).exists()}
            (staging / RECORD).write_text(json.dumps(hashes | still_read, indent=2), "utf-8")
            names.append(RECORD)
        old = [name for name in (*names, *stale) if os.path.lexists(target / name)]
        aside = {name: kept.get(name, work / f"old-{name}") for name in old}
        _exchange(target, aside, [staging / name for name in names])
    for name in aside.keys() - kept.keys():
        with suppress(OSError):
            aside[name].unlink()
    say = _WATCH.get().say
    if stale:
        say(f"Removed what an earlier run left in {target}: {', '.join(stale)}")
    for name, path in kept.items():
        say(f"{target / name} was edited, or not written by cvar-opt. It is kept as {path.name}")


def _exchange(target: Path, aside: dict[str, Path], new: list[Path]) -> None:
    """Move all old files away, then the new ones in, or else undo it. Windows refuses to move a file that is open."""
    name, arrived = "", []
    try:
        for name, place in aside.items():
            (target / name).rename(place)
        for file in new:
            name = file.name
            arrived.append(file)
            file.replace(target / name)
    except BaseException as error:
        for file in arrived:
            if not file.exists():
                (target / file.name).unlink()
        for old, place in aside.items():
            if os.path.lexists(place):
                place.rename(target / old)
        if isinstance(error, OSError):
            raise InputError(
                f"Cannot replace {target / name}: {error.strerror or error}. If it is open in another program, such "
                "as Excel, close it and run again. The folder is unchanged."
            ) from error
        raise


@contextmanager
def _locked(target: Path) -> Iterator[None]:
    """One writer at a time. Making a folder is atomic on every system, network drives included."""
    lock, deadline = target / _LOCK, time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            lock.mkdir()
            break
        except FileExistsError:
            if time.monotonic() > deadline:
                raise InputError(f"Another run is writing to {target}. If none is, delete {lock}.") from None
            time.sleep(0.02)
    try:
        yield
    finally:
        lock.rmdir()


def _earlier_files(target: Path) -> dict[str, str]:
    """The files that are still as a run wrote them, with their hashes."""
    if not (target / RECORD).exists():
        return {file.name: _digest(file) for file in unrecorded_files(target)}
    try:
        recorded = dict(json.loads((target / RECORD).read_bytes()))
    except (ValueError, TypeError, RecursionError):
        return {}
    files = [file for file in target.iterdir() if file.name in recorded and file.is_file()]
    return {file.name: recorded[file.name] for file in files if _digest(file) == recorded[file.name]}


def _digest(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except PermissionError as error:
        raise InputError(f"Cannot open {file}. If another program has it open, close it and run again.") from error


def _free_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))
