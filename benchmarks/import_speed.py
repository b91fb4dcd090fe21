"""Reading a large generated scenario file, against `pandas.read_csv` on the same file.

Each reader runs in a fresh process, with the file in the system's cache, and its time is the best of three. Ours
includes hashing the file and every check. Memory is the rise in peak resident size, against 12 bytes for each non-zero
cell (its value and its column). An argument sets the size in MB; the default needs 1 GB of disk, and pandas 9 GB of
memory.
"""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.measure import print_table, seconds
from cvar_opt.compute.threads import use_threads
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.scenarios.read import read_scenarios

POSITIONS = 1000
_DISTINCT_ROWS = 500
# Layout, the share of cells that are not zero, and the share of the full size.
CASES = (("scenario-rows", 0.02, 1), ("scenario-rows", 1.0, 0.5), ("position-rows", 0.02, 0.25), ("long", 0.02, 0.25))


def write_file(path: Path, layout: str, share: float, size: float) -> int:
    """Write about `size` bytes of losses with two decimals, and return the number of non-zero cells."""
    rng = np.random.default_rng(0)
    shape = (_DISTINCT_ROWS, POSITIONS)
    cells = np.where(rng.random(shape) < share, rng.uniform(1e3, 1e6, shape).round(2).astype(str), "0")
    cells[:, 0] = "1000.25"  # So that the long layout names every scenario.
    ids = [f"P{number}" for number in range(POSITIONS)]
    if layout == "long":
        rows = [[f"{ids[column]},{row[column]}\n" for column in np.flatnonzero(row != "0")] for row in cells]
    else:
        rows = [[",".join(row) + "\n"] for row in cells]
    repeats = max(round(size / sum(len(line) + 7 for row in rows for line in row)), 1)
    with path.open("w") as out:
        if layout == "position-rows":
            out.write(f"position,{','.join(map(str, range(repeats * _DISTINCT_ROWS)))}\n")
            for label, column in zip(ids, cells.T, strict=True):
                out.write(f"{label}{(',' + ','.join(column)) * repeats}\n")
        else:
            out.write("scenario,position,loss\n" if layout == "long" else f"scenario,{','.join(ids)}\n")
            for number, row in enumerate(rows * repeats):
                out.write(f"{number}," + f"{number},".join(row))
    return repeats * np.count_nonzero(cells != "0")


def _peak_bytes() -> int:
    if sys.platform == "linux":  # There getrusage would count the parent's peak too.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _ours(path: Path, warm_up: Path, threads: int | None) -> tuple[float, int, float]:
    portfolio = Portfolio(pd.DataFrame({"id": [f"P{number}" for number in range(POSITIONS)], "exposure": 1e6}))
    with use_threads(threads):
        read_scenarios(warm_up, portfolio=portfolio, values="loss")  # Loads the compiled code.
        before = psutil.Process().memory_info().rss
        took, scenarios = seconds(lambda: read_scenarios(path, portfolio=portfolio, values="loss"))
    return took, _peak_bytes() - before, scenarios.matrix.times(np.ones(POSITIONS)).sum()


def _pandas(path: Path) -> tuple[float, int, float]:
    before = psutil.Process().memory_info().rss
    took, frame = seconds(lambda: pd.read_csv(path))
    peak = _peak_bytes() - before
    return took, peak, sum(column.sum() for _, column in frame.iloc[:, 1:].select_dtypes("number").items())


def _in_a_new_process(reader, *arguments) -> tuple[float, int, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return min(pool.submit(reader, *arguments).result() for _ in range(3))


def _row(folder: Path, layout: str, share: float, size: float) -> list[str]:
    path = folder / "scenarios.csv"
    cell_bytes = 12 * write_file(path, layout, share, size)
    ours, our_peak, our_sum = _in_a_new_process(_ours, path, folder / "small.csv", None)
    alone, _, _ = _in_a_new_process(_ours, path, folder / "small.csv", 1)
    theirs, their_peak, their_sum = _in_a_new_process(_pandas, path)
    if not np.isclose(our_sum, their_sum, rtol=1e-10):
        raise AssertionError(f"The readers disagree on the sum of the cells: {our_sum} and {their_sum}.")
    return [
        f"{layout}, {share:.0%} non-zero, {path.stat().st_size / 1e6:,.0f} MB",
        f"{ours:.1f} s",
        f"{theirs:.1f} s",
        f"{theirs / ours:.1f}×",
        f"{theirs / alone:.1f}×",
        f"{our_peak / 1e6:,.0f} MB",
        f"{their_peak / 1e6:,.0f} MB",
        f"{our_peak / cell_bytes:.1f}×",
    ]


def main() -> None:
    size = 1e6 * float(next((word for word in sys.argv[1:] if word.isdigit()), 1000))
    headers = ["File", "Time", "pandas", "Speed (target ≥ 1×)", "On one thread", "Memory", "pandas"]
    headers += ["Of the cells' (target near 1×)"]
    with tempfile.TemporaryDirectory() as name:
        write_file(Path(name) / "small.csv", "scenario-rows", 0.02, 1)
        rows = (_row(Path(name), layout, share, size * part) for layout, share, part in CASES)
        print_table(f"Importing scenarios of {POSITIONS:,} positions", headers, rows)
