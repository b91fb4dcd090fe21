"""What the command costs beside its work: `--help`, compiling on the first run, and stopping on Ctrl-C.

Repeated runs give their best time.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.commands import last_release
from benchmarks.measure import print_table, seconds

COMMAND = [sys.executable, "-m", "cvar_opt"]
BONDS = Path(__file__).parents[1] / "scenarios" / "tilke" / "bonds.csv"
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


def main() -> None:
    with tempfile.TemporaryDirectory() as empty_cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty_cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        run = partial(subprocess.run, env=environment, check=True, capture_output=True)
        rows = {
            "`--help`": seconds(partial(run, [*COMMAND, "--help"]), 3)[0],
            "The README's job, first run": seconds(partial(run, MAIN_JOB))[0],
            "The same, later runs": seconds(partial(run, MAIN_JOB), 3)[0],
            "The same in the last release": seconds(partial(run, MAIN_JOB, cwd=last_release()), 4)[0],
            "Ctrl-C in a long job, worst of five": max(seconds_to_stop(at, environment) for at in (1, 2, 4, 7, 11)),
        }
    print_table("Starting and stopping", ["What", "Seconds"], ([what, f"{spent:.2f}"] for what, spent in rows.items()))
