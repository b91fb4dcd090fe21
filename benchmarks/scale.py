"""Whole jobs at a bank's size, from a generated book's CSV file, each in a child process with its peak memory.

`python -m benchmarks scale` runs every case, which takes many minutes; name cases to run only those.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.generated_books import corporate_book, sector_correlations
from benchmarks.measure import print_table

GB = 1e9


class Job(NamedTuple):
    command: str
    positions: int
    samples: int
    flags: tuple[str, ...] = ()


class Measured(NamedTuple):
    seconds: float
    processor_seconds: float
    peak_bytes: int
    result: dict[str, Any]


MILLION = Job("optimize", 2_000, 1_000_000)
# For each case, its job and the most memory it may take.
CASES = {
    "million": (MILLION, 6 * GB),
    "wide": (Job("optimize", 10_000, 100_000), None),
    "loans": (Job("risk", 50_000, 20_000), None),
    "disk": (Job("optimize", 2_000, 400_000, ("--memory", "1GB")), 1 * GB),
}
MOST_GROWTH = 12


def write_book(folder: Path, job: Job) -> list[str]:
    """Write the job's inputs, and return the flags that name them. For `risk` every loan has its own obligor."""
    book = corporate_book(job.positions).query("kind == 'bond'")
    if job.command == "risk":
        book = book.assign(obligor=book["id"], exposure=book["exposure"].where(book["exposure"] > 0, 1e6))
        book = book[["id", "obligor", "exposure", "pd", "lgd", "factor", "loading"]]
    book.to_csv(folder / "book.csv", index=False)
    sector_correlations().to_csv(folder / "sectors.csv", index_label="sector")
    return [str(folder / "book.csv"), "--factor-correlation", str(folder / "sectors.csv")]


@cache
def measure(job: Job) -> Measured:
    """The command as a user runs it, start-up and output files included."""
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as log:
        out = Path(name) / "out"
        arguments = [job.command, *write_book(Path(name), job), "--samples", str(job.samples), *job.flags]
        began = time.perf_counter()
        child = subprocess.Popen([sys.executable, "-m", "cvar_opt", *arguments, "--out", out], stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if child.returncode:
            log.seek(0)
            raise SystemExit(f"{job} ended with code {child.returncode}:\n{log.read()[-2000:]}")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Measured(seconds, usage.ru_utime + usage.ru_stime, peak, json.loads((out / "result.json").read_text()))


def _row(name: str, job: Job, target: str) -> list[str]:
    found = measure(job)
    figures = found.result.get("validation") or found.result
    return [
        name,
        " ".join([job.command, *job.flags]),
        f"{job.positions:,} × {job.samples:,}",
        f"{found.seconds:.1f}",
        f"{found.processor_seconds:.1f}",
        f"{found.peak_bytes / GB:.2f}",
        f"{figures['cvar']:,.0f} ± {figures['cvar_stderr']:,.0f}",
        f"{found.result['gap']:.0e}" if "gap" in found.result else "",
        target,
    ]


def _rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        if name == "growth":
            tenth = MILLION._replace(samples=MILLION.samples // 10)
            ratio = measure(MILLION).seconds / measure(tenth).seconds
            verdict = "met" if ratio <= MOST_GROWTH else "MISSED"
            yield _row(name, tenth, f"10× the scenarios in at most {MOST_GROWTH}× the time: {ratio:.1f}×, {verdict}")
        else:
            job, most = CASES[name]
            verdict = "met" if most is None or measure(job).peak_bytes <= most else "MISSED"
            yield _row(name, job, f"{'finishes' if most is None else f'within {most / GB:g} GB'}: {verdict}")


def main() -> None:
    known = [*CASES, "growth"]
    names = sys.argv[1:] or known
    if unknown := set(names) - set(known):
        raise SystemExit(f"There is no case {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    measure(Job("optimize", 100, 20_000))  # Compiles the kernels, where they are not yet cached.
    headers = ["Case", "Command", "Positions × scenarios", "Seconds", "CPU seconds", "Peak GB", "CVaR", "Gap", "Target"]
    print_table("Scale", headers, _rows(names))
