"""The command as a user runs it, in a child process: start-up and output files included, with its peak memory."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

CHECKOUT = Path(__file__).parents[1]
LAST_RELEASE = "d63a8ef"
GB = 1e9


class Measured(NamedTuple):
    seconds: float
    processor_seconds: float
    peak_bytes: int
    result: dict[str, Any]

    @property
    def figures(self) -> dict[str, float]:
        """The validated ones, where there are any."""
        return self.result.get("validation") or self.result

    def cells(self) -> list[str]:
        """Under `HEADERS`."""
        cvar = f"{self.figures['cvar']:,.0f} ± {self.figures['cvar_stderr']:,.0f}"
        return [f"{self.seconds:.1f}", f"{self.processor_seconds:.1f}", f"{self.peak_bytes / GB:.2f}", cvar]


HEADERS = ["Seconds", "CPU seconds", "Peak GB", "CVaR"]


class Failed(Exception):
    """The command's exit code and last words."""


def last_release() -> Path:
    """A folder with the last release's package, from git. It is kept, and with it the compiled kernels."""
    folder = CHECKOUT / "build" / LAST_RELEASE
    if not folder.exists():
        with tempfile.TemporaryFile() as archive:
            subprocess.run(["git", "archive", LAST_RELEASE, "cvar_opt"], cwd=CHECKOUT, stdout=archive, check=True)
            archive.seek(0)
            with tarfile.open(fileobj=archive) as files:
                files.extractall(folder, filter="data")
    return folder


def run(arguments: list[str], folder: Path, package: Path = CHECKOUT, out: Path | None = None) -> Measured:
    """Run the `package` in `folder`. The output files go to `out`, by default a temporary folder."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as log:
        out = out or Path(scratch) / "out"
        command, environment = [sys.executable, "-m", "cvar_opt", *arguments, "--out", str(out)], os.environ.copy()
        environment["PYTHONPATH"] = str(package)
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        began = time.perf_counter()
        child = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if child.returncode:
            log.seek(0)
            raise Failed(f"exit code {child.returncode}: {log.read().strip().splitlines()[-1]}")
        peak, written = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), out / "result.json"
        result = json.loads(written.read_text()) if written.exists() else {}
        return Measured(seconds, usage.ru_utime + usage.ru_stime, peak, result)
