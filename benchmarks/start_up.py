"""What the command costs beside its work: `--help`, compiling on the first run, and stopping on Ctrl-C.

All but the last are set beside the last release. Repeated runs give their best time.
"""

import compileall
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.commands import CHECKOUT, LAST_RELEASE, last_release
from benchmarks.measure import print_table, seconds

COMMAND = [sys.executable, "-m", "cvar_opt"]
BONDS = CHECKOUT / "scenarios" / "tilke" / "bonds.csv"
MAIN_JOB = [*COMMAND, "optimize", str(BONDS), "--correlation", "0.15"]


def seconds_to_stop(after: float, environment: dict[str, str]) -> float:
    # A benchmark started in the background ignores SIGINT, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    quiet = subprocess.DEVNULL
    child = subprocess.Popen([*MAIN_JOB, "--samples", "5000000"], env=environment, stdout=quiet, stderr=quiet)
    time.sleep(after)
    child.send_signal(signal.SIGINT)
    spent, code = seconds(child.wait)
    if code != 130:
        raise SystemExit(f"The interrupted job ended with code {code}.")
    return spent


def _environment(cache: Path) -> dict[str, str]:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    return environment


def _seconds_of(command: list[str], package: Path, cache: Path) -> float:
    run = partial(subprocess.run, command, cwd=package, env=_environment(cache), check=True, capture_output=True)
    return seconds(run)[0]


def _compared(what: str, command: list[str], caches: dict[Path, Path], repeats: int) -> list[str]:
    """The packages take turns, so that a busy spell of the machine slows both."""
    times = [[_seconds_of(command, package, cache) for package, cache in caches.items()] for _ in range(repeats)]
    now, before = map(min, zip(*times, strict=True))
    return [what, f"{now:.2f}", f"{before:.2f}", f"{before / now:.2f}×"]


def _rows(scratch: Path) -> Iterator[list[str]]:
    caches = {CHECKOUT: scratch / "now", last_release(): scratch / "before"}
    for package in caches:
        compileall.compile_dir(package / "cvar_opt", quiet=1)  # As pip does.
    yield _compared("`--help`", [*COMMAND, "--help"], caches, 3)
    yield _compared("The README's twenty bonds, first run", MAIN_JOB, caches, 1)
    yield _compared("The same, later runs", MAIN_JOB, caches, 3)
    yield _compared("The same, with output files", [*MAIN_JOB, "--out", str(scratch / "out")], caches, 3)
    slowest_stop = max(seconds_to_stop(at, _environment(caches[CHECKOUT])) for at in (1, 2, 4, 7, 11))
    yield ["Ctrl-C in a long job, worst of five", f"{slowest_stop:.2f}", "", ""]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        print_table("Starting and stopping", ["What", "Seconds", f"In {LAST_RELEASE}", "Faster"], _rows(Path(scratch)))
