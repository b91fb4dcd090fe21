"""No cliffs: seeded mandates on generated books, each beside the plain job under its model.

A figure is the processor time of `optimize --threads 1 --out`, so a busy machine hardly changes it. The commands run
in workers that have the libraries and kernels loaded, and the start-up of a whole command, which is measured too, is
added to each. No job may take more than six times the plain one for each of its risk terms.
"""

import argparse
import io
import json
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import commands
from benchmarks.generated_mandates import MODELS, Job, model_of, plain_job, seeded_job
from benchmarks.measure import print_table
from cvar_opt.cli.main import run

MOST_TIMES = 6
COUNTS = {300: 200, 3_000: 30}
_ENDS = {0: "orders", 2: "refused", 3: "no optimum", 4: "stopped", 130: "timed out"}
# A job that has no optimum must say so. No search can always tell whether a list of trades meets a limit on CVaR, so
# one that finds none must say how far the limit is to give. Any other end is a fault of its own.
_SOUND_ENDS = ("orders", "refused", "no optimum", "no list")


class Timed(NamedTuple):
    """`seconds` lack the start-up. `cvar` is today's, as a share of the book, if there were orders."""

    seconds: float
    end: str
    message: str
    cvar: float


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return "[" + ", ".join(map(_toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def written(job: Job, folder: Path) -> list[str]:
    """Write the job's files into `folder`. Returns the command's arguments there."""
    job.book.to_csv(folder / "book.csv", index=False)
    (folder / "mandate.toml").write_text("".join(f"{key} = {_toml(item)}\n" for key, item in job.mandate.items()))
    line = f"optimize book.csv --assume corporate-bonds {MODELS[job.model]} --mandate mandate.toml --threads 1"
    line += " --unit premium=fraction --unit spread=fraction"
    if job.stresses:
        (folder / "stresses.toml").write_text(f"stress = {_toml(job.stresses)}\n")
        line += " --stresses stresses.toml"
    return line.split()


def _timed(job: Job, patience: float) -> Timed:
    """Run the command in this process, and interrupt it as Ctrl-C would after `patience` processor seconds."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    errors = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        arguments = written(job, Path())
        with redirect_stdout(io.StringIO()), redirect_stderr(errors):
            began = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, patience)
            code = run([*arguments, "--out", "out"])
            signal.setitimer(signal.ITIMER_PROF, 0)
            spent = time.process_time() - began
        if code:
            message = errors.getvalue().partition("Error: ")[2].partition("\n")[0]
            return Timed(spent, "no list" if "The safest list" in message else _ENDS[code], message, np.nan)
        today = json.loads(Path("out/result.json").read_text())["current"]["cvar"]
    return Timed(spent, _ENDS[code], "", today / job.book["exposure"].sum())


def _load(models: list[str]) -> None:
    for model in models:
        _timed(plain_job(60, model), 0)


def _start_up(pool: ProcessPoolExecutor) -> float:
    """How much longer a job takes as a whole command than in a worker."""
    job = plain_job(60, "gaussian")
    inside = min(pool.submit(_timed, job, 0).result().seconds for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        arguments = written(job, Path(folder))
        return min(commands.run(arguments, Path(folder)).processor_seconds for _ in range(2)) - inside


def _sweep(pool: ProcessPoolExecutor, bonds: int, seeds: list[int], start_up: float, most: float) -> bool:
    """Print the jobs as they end, then a summary. Returns whether all ended soundly and in time."""
    models = sorted(set(map(model_of, seeds)))
    plain = dict(zip(models, pool.map(partial(_timed, patience=0), (plain_job(bonds, m) for m in models)), strict=True))
    if failed := [f"{model}: {timed.message}" for model, timed in plain.items() if timed.message]:
        sys.exit(f"A plain job failed under {failed[0]}")
    jobs = [seeded_job(bonds, seed, float(f"{plain[model_of(seed)].cvar:.1g}")) for seed in seeds]
    units = [job.terms * (plain[job.model].seconds + start_up) for job in jobs]
    ratios = {}
    ends = Counter[str]()

    def rows() -> Iterator[list[object]]:
        timings = pool.map(_timed, jobs, [most * unit - start_up for unit in units])
        for seed, job, unit, timed in zip(seeds, jobs, units, timings, strict=True):
            seconds = timed.seconds + start_up
            ratios[seed] = seconds / unit
            ends[timed.end] += 1
            end = f"{timed.end} {timed.message[:80]}".strip()
            yield [seed, job.model, job.mandate["objective"], job.terms, f"{seconds:.1f}", f"{ratios[seed]:.1f}", end]

    headers = ["Seed", "Model", "Objective", "Terms", "Seconds", "Times the plain job, for each term", "End"]
    print_table(f"Mandates on {bonds:,} generated bonds", headers, rows())
    cliffs = [seed for seed, ratio in ratios.items() if ratio > MOST_TIMES]
    median, high, worst = np.quantile(list(ratios.values()), [0.5, 0.9, 1])
    print(f"\nStart-up takes {start_up:.1f} s, and the plain jobs: ", end="")
    print(", ".join(f"{model} {timed.seconds + start_up:.1f} s" for model, timed in plain.items()))
    print(f"Ends: {', '.join(f'{count} {end}' for end, count in ends.most_common())}")
    print(f"The median is {median:.1f} times, nine in ten are within {high:.1f}, and the worst is {worst:.1f}.")
    print(f"Over {MOST_TIMES} times: {cliffs or 'none'}")
    return not cliffs and ends.keys() <= set(_SOUND_ENDS)


def _seeds(text: str) -> range:
    first, _, end = text.partition(":")
    return range(int(first), int(end) if end else int(first) + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bonds", type=int, choices=COUNTS, help="by default both sizes")
    parser.add_argument("--seeds", type=_seeds, nargs="+", metavar="SEED|FIRST:END", help="by default from 1000 up")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="jobs that run side by side")
    parser.add_argument("--timeout", type=float, default=2 * MOST_TIMES, help="in plain jobs for each term")
    options = parser.parse_args()
    given = [seed for seeds in options.seeds or [] for seed in seeds]
    sizes = {
        bonds: given or list(range(1000, 1000 + COUNTS[bonds])) for bonds in COUNTS if options.bonds in (None, bonds)
    }
    models = sorted({"gaussian", *(model_of(seed) for seeds in sizes.values() for seed in seeds)})
    os.environ.update(VECLIB_MAXIMUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(options.workers, get_context("spawn"), _load, (models,)) as pool:
        start_up = _start_up(pool)
        passed = [_sweep(pool, bonds, seeds, start_up, options.timeout) for bonds, seeds in sizes.items()]
    sys.exit(0 if all(passed) else "Some jobs took too long, or ended with no answer.")
