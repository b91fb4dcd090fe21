"""Writing output so that nothing is lost: a folder gets all of a run's files or none, and inputs are never touched."""

import hashlib
import itertools
import json
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from cvar_opt.common.context import holding
from cvar_opt.common.log import log, log_fallback
from cvar_opt.errors import InputError

# The names and hashes of what cvar-opt wrote in a folder, by which it is told from the user's own files: of results,
# and of other files, such as those of `init`, which a later run does not outdate.
RECORD = ".cvar-opt-files"
_OTHER_RECORD = ".cvar-opt-other-files"
_RECORDS = (RECORD, _OTHER_RECORD)
_LOCK = ".cvar-opt-writing"
# Long enough for another run to write gigabytes of scenarios.
_LOCK_SECONDS = 600
_WORK_PREFIX = ".cvar-opt-partial-"
_STOPPING_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class _Watch(NamedTuple):
    inputs: tuple[str, ...] = ()
    say: Callable[[str], None] = log.warning


_WATCH: ContextVar[_Watch] = ContextVar("inputs", default=_Watch())  # noqa: B039  (a tuple)


def protecting(inputs: Iterable[str], say: Callable[[str], None] | None = None) -> AbstractContextManager[None]:
    """Inside the block no output replaces these files. `say` hears of copies that are kept, and of older results."""
    outer = _WATCH.get()
    return holding(_WATCH, _Watch((*outer.inputs, *inputs), say or outer.say))


def check_outputs(directory: str | os.PathLike[str], names: Iterable[str]) -> None:
    """An error if a file of these `names` in `directory` would take the place of an input or of a folder."""
    for path in (Path(directory) / name for name in names):
        if is_input(path):
            raise InputError(f"The output would replace {path}, which this run reads. Choose another folder.")
        if os.path.isdir(path):  # noqa: PTH112  (pathlib raises on an over-long name)
            raise InputError(f"{path} is a folder. Move it, or choose another place for the output.")


def is_input(path: Path) -> bool:
    """Whether `protecting` names this file, by a link or any other spelling. One may be named as `book.xlsx#Sheet`."""
    # pathlib raises on text that is no file's name, and any of the command's options may be among the inputs.
    names = [file for name in _WATCH.get().inputs for file in (name, name.rpartition("#")[0])]
    files = filter(os.path.exists, map(os.path.expanduser, names))
    return os.path.exists(path) and any(path.samefile(file) for file in files)  # noqa: PTH110


def older_results(directory: str | os.PathLike[str], names: Collection[str]) -> list[str]:
    """The files of earlier runs that remain in `directory` beside a run's own `names`."""
    return sorted(name for name in _recorded(Path(directory) / RECORD) if name not in names)


@contextmanager
def staged_directory(directory: str | os.PathLike[str], *, as_run: bool = False) -> Iterator[Path]:
    """Yields an empty folder to write into. Only when all went well do its files replace those in `directory`.

    A file of the user's that has one of their names is kept as a copy. With `as_run` they are a run's results, and
    those that remain of earlier runs are named.
    """
    target = Path(directory)
    work = target / f"{_WORK_PREFIX}{uuid.uuid4().hex[:8]}"  # Inside the target, so that each move is atomic.
    try:
        target.mkdir(parents=True, exist_ok=True)
        with _signals_held(leave_at_once=True), ExitStack() as until_unlocked, _locked(target):
            _finish_killed_runs(target)
            try:
                (work / "new").mkdir(parents=True)
                yield work / "new"
                names = [file.name for file in (work / "new").iterdir()]
                check_outputs(target, names)
                _seal(work, target / (RECORD if as_run else _OTHER_RECORD))
                until_unlocked.enter_context(_signals_held())
                _swap(work, target)
            finally:
                shutil.rmtree(work, ignore_errors=True)
            if as_run and (older := older_results(target, names)):
                _WATCH.get().say(f"Older results remain in {target}, and are not this run's: {', '.join(older)}")
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error.strerror or error}. Choose another folder.") from error


@contextmanager
def staged_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, which replaces `path` only when all went well."""
    with staged_directory(Path(path).parent) as staging:
        yield staging / Path(path).name


@contextmanager
def _locked(target: Path) -> Iterator[None]:
    """One writer at a time. The system frees the lock of a process that dies."""
    from filelock import FileLock, Timeout

    try:
        with FileLock(target / _LOCK, timeout=_LOCK_SECONDS):
            try:
                yield
            finally:
                # Another user could not open a file that was left here. On Windows filelock removes it.
                if os.name == "posix":
                    (target / _LOCK).unlink(missing_ok=True)
    except Timeout:
        raise InputError(f"Another run is still writing to {target}. Let it end, or choose another folder.") from None


@contextmanager
def _signals_held(*, leave_at_once: bool = False) -> Iterator[None]:
    """Ctrl-C and a request to stop take effect after the block. Python lets only its main thread arrange that.

    With `leave_at_once`, a signal that would end the process on the spot ends the block, which can then tidy up.
    """

    def hold(number: int, _: object) -> None:
        afterwards.callback(signal.raise_signal, number)
        if leave_at_once:
            raise SystemExit(128 + number)

    with ExitStack() as afterwards, ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in _STOPPING_SIGNALS:
                before = signal.getsignal(number)
                if before is signal.SIG_DFL or (callable(before) and not leave_at_once):
                    handlers.callback(signal.signal, number, before)
                    signal.signal(number, hold)
        yield


def _finish_killed_runs(target: Path) -> None:
    """Under the lock, any work that is found has no owner. A set that was ready may be half swapped in."""
    for work in list(target.glob(f"{_WORK_PREFIX}*")):
        if (work / "ready").is_dir():
            with _signals_held():
                _swap(work, target)
            _WATCH.get().say(f"A run was killed while it wrote to {target}. The rest of its files are put in place.")
        shutil.rmtree(work, ignore_errors=True)


def _seal(work: Path, record: Path) -> None:
    """Add the new record to the files, and mark them as ready once they would all outlast a power cut."""
    new = work / "new"
    hashes = _recorded(record) | {file.name: _digest(file) for file in sorted(new.iterdir())}
    (new / record.name).write_text(json.dumps(hashes, indent=2), "utf-8")
    for file in new.iterdir():
        with file.open("r+b") as stream:
            os.fsync(stream.fileno())
    new.rename(work / "ready")


def _swap(work: Path, target: Path) -> None:
    """Move the ready files in, or else undo it. Each replaces the old one in a single step, so no name is missing."""
    # The record goes last, since until then it tells the old files from the user's.
    files = sorted((work / "ready").iterdir(), key=lambda file: (file.name in _RECORDS, file.name))
    replacing = [file for file in files if os.path.lexists(target / file.name)]
    kept = _names_of_copies(target, replacing)
    old = work / f"old-{uuid.uuid4().hex[:8]}"
    old.mkdir()
    for file in replacing:
        _duplicate(target / file.name, old / file.name)
    for name, copy in kept.items():
        _duplicate(target / name, old / copy)
    moves = [old / copy for copy in kept.values()] + files
    try:
        for file in moves:
            file.replace(target / file.name)
    except BaseException as error:
        for moved in [each for each in reversed(moves) if not os.path.lexists(each)]:
            _duplicate(target / moved.name, moved)
            if moved in replacing:
                (old / moved.name).replace(target / moved.name)
            else:
                (target / moved.name).unlink()
        if not isinstance(error, OSError):
            raise
        raise InputError(
            f"Cannot replace {target / file.name}: {error.strerror or error}. If it is open in another program, such "
            "as Excel, close it and run again. The folder is unchanged."
        ) from error
    for name, copy in kept.items():
        _WATCH.get().say(f"{target / name} was edited, or not written by cvar-opt. It is kept as {copy}")


def _names_of_copies(target: Path, replacing: list[Path]) -> dict[str, str]:
    """A free name for each file of the user's that would be lost. They share a number, as they may belong together."""
    written = {entry for record in _RECORDS for entry in _recorded(target / record).items()}

    def would_be_lost(old: Path, new: Path) -> bool:
        if not old.is_file() or is_input(old):
            return True
        digest = _digest(old)
        return (old.name, digest) not in written and digest != _digest(new)

    own = [new for new in replacing if new.name not in _RECORDS and would_be_lost(target / new.name, new)]
    choices = ({file.name: f"{file.stem}.kept-{number}{file.suffix}" for file in own} for number in itertools.count(1))
    return next(names for names in choices if not any(os.path.lexists(target / name) for name in names.values()))


def _duplicate(file: Path, copy: Path) -> None:
    """As a second name for the same bytes, since scenarios fill gigabytes. Not every drive has such links."""
    try:
        os.link(file, copy)
    except OSError as error:
        log_fallback(f"{file.name} is copied and not linked", error)
        shutil.copy2(file, copy, follow_symlinks=False)


def _recorded(record: Path) -> dict[str, str]:
    """The hash that each file still beside the `record` was written with. One that is damaged vouches for none."""
    try:
        hashes = dict(json.loads(record.read_bytes())) if record.exists() else {}
    except (ValueError, TypeError, RecursionError) as error:
        log_fallback(f"The files in {record.parent} count as the user's own", f"{record.name} is damaged: {error}")
        return {}
    return {file.name: str(hashes[file.name]) for file in record.parent.iterdir() if file.name in hashes}


def _digest(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except PermissionError as error:
        raise InputError(f"Cannot open {file}. If another program has it open, close it and run again.") from error
