"""Whole jobs at a bank's size, from the CSV file of a generated book without caps to the output files.

`python -m benchmarks scale` runs every case; name cases to run only those. With --release the last release runs them
too, which takes it about a minute for `plain` and a quarter of an hour for `wide`.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.commands import CHECKOUT, HEADERS, Measured, last_release, run
from benchmarks.generated_books import corporate_book, sector_correlations
from benchmarks.measure import print_table


class Job(NamedTuple):
    command: str
    positions: int
    samples: int
    flags: tuple[str, ...] = ()


CASES = {
    "plain": Job("optimize", 2_000, 100_000),
    "million": Job("optimize", 2_000, 1_000_000),
    "wide": Job("optimize", 10_000, 100_000),
    "loans": Job("risk", 50_000, 20_000),
    "disk": Job("optimize", 2_000, 400_000, ("--memory", "1GB")),
}


def write_book(folder: Path, job: Job) -> list[str]:
    """Write the job's inputs, and return the flags that name them. For `risk` every loan has its own obligor."""
    book = corporate_book(job.positions).query("kind == 'bond'")
    if job.command == "risk":
        book = book.assign(obligor=book["id"], exposure=book["exposure"].where(book["exposure"] > 0, 1e6))
        book = book[["id", "obligor", "exposure", "pd", "lgd", "factor", "loading"]]
    book.to_csv(folder / "book.csv", index=False)
    sector_correlations().to_csv(folder / "sectors.csv", index_label="sector")
    return ["book.csv", "--factor-correlation", "sectors.csv"]


def measure(job: Job, package: Path) -> Measured:
    with tempfile.TemporaryDirectory() as name:
        arguments = [job.command, *write_book(Path(name), job), "--samples", str(job.samples), *job.flags]
        return run(arguments, Path(name), package)


def _rows(names: list[str], packages: dict[str, Path]) -> Iterator[list[str]]:
    for package in packages.values():
        measure(Job("optimize", 100, 20_000), package)  # Compiles the kernels, where they are not yet cached.
    for name in names:
        for version, package in packages.items():
            job = CASES[name]
            found, command = measure(job, package), " ".join([job.command, *job.flags])
            gap = f"{found.result['gap']:.0e}" if "gap" in found.result else ""
            yield [name, version, command, f"{job.positions:,} × {job.samples:,}", *found.cells(), gap]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--release", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"There is no case {', '.join(sorted(unknown))}. Choose from {', '.join(CASES)}.")
    packages = ({"release": last_release()} if given.release else {}) | {"now": CHECKOUT}
    headers = ["Case", "Version", "Command", "Positions × scenarios", *HEADERS, "Gap"]
    print_table("Scale", headers, _rows(given.cases or list(CASES), packages))
