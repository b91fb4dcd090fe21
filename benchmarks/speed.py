"""Whole commands with default flags and their output files, in turns with the last release.

The books are generated, unless options name your own. Each time is the best of a few, as the first may compile.
"""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

from benchmarks.bank import MANDATES
from benchmarks.bank_book import write_bank
from benchmarks.commands import CHECKOUT, HEADERS, Failed, Measured, last_release, run
from benchmarks.fund import MARKET
from benchmarks.fund_book import write_fund
from benchmarks.measure import print_table

_TWENTY = ["bonds.csv", "--correlation", "0.15"]
_MARKET = [*MARKET, "--max-multiple", "2", "--max-turnover", "0.1"]
_JOBS = ("fund", "market", "twenty", "first-run", "hedge", "steer")
# The release never ends this one.
_NOT_IN_RELEASE = ("steer",)
_LOANS = 38_000


def _generated_fund(folder: Path) -> Path:
    write_fund(folder)
    (folder / "settings.toml").write_text('portfolio = "fund.csv"\n')
    return folder


def _generated_bank(folder: Path) -> Path:
    write_bank(folder, _LOANS)
    for name, text in MANDATES.items():
        (folder / f"{name}.toml").write_text(text)
    return folder


def _command(job: str, given: argparse.Namespace, scratch: Path) -> tuple[list[str], Path]:
    """The arguments of `optimize`, and the folder to run it in."""
    settings = ["--settings", "settings.toml", "--mandate"]
    if job == "fund":
        return [*settings, "mandate.toml"], given.fund or _generated_fund(scratch)
    if job == "market" and given.holdings:
        return [given.holdings.name, *_MARKET, "--average-rating", "A-"], given.holdings.parent
    if job == "market":
        return ["fund.csv", *_MARKET], _generated_fund(scratch)
    if job in MANDATES:
        return [*settings, f"{job}.toml"], given.bank or _generated_bank(scratch)
    return _TWENTY, CHECKOUT / "scenarios" / "tilke"


def _with_empty_cache(measure: Callable[[], Measured]) -> Measured:
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        return measure()


def _compared(ours: Measured, theirs: Measured) -> str:
    cvar, error = (ours.figures[key] / theirs.figures[key] for key in ("cvar", "cvar_stderr"))
    return f"{theirs.seconds / ours.seconds:.2f}× as fast, CVaR {cvar - 1:+.2%}, error {error:.2f}×"


def _rows(job: str, arguments: list[str], folder: Path, runs: int) -> Iterator[list[str]]:
    packages = {"now": CHECKOUT} if job in _NOT_IN_RELEASE else {"release": last_release(), "now": CHECKOUT}
    measures = {name: partial(run, ["optimize", *arguments], folder, package) for name, package in packages.items()}
    if job == "first-run":
        measures = {name: partial(_with_empty_cache, measure) for name, measure in measures.items()}
    found: dict[str, list[Measured]] = {name: [] for name in measures}
    for _ in range(runs):
        for name in list(found):
            try:
                found[name].append(measures[name]())
            except Failed as failure:
                del found[name]
                yield [job, name, *[""] * len(HEADERS), str(failure)]
    best = {name: min(each, key=lambda measured: measured.seconds) for name, each in found.items()}
    for name, measured in best.items():
        said = _compared(measured, best["release"]) if name == "now" and "release" in best else ""
        yield [job, name, *measured.cells(), said]


def _all_rows(given: argparse.Namespace) -> Iterator[list[str]]:
    for job in given.jobs or _JOBS:
        with tempfile.TemporaryDirectory() as scratch:
            yield from _rows(job, *_command(job, given, Path(scratch)), given.runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(_JOBS))
    parser.add_argument("--fund", type=Path, metavar="FOLDER", help="with settings.toml and mandate.toml")
    parser.add_argument("--holdings", type=Path, metavar="FILE", help="a fund's export with no ratings, for `market`")
    parser.add_argument("--bank", type=Path, metavar="FOLDER", help="with settings.toml, hedge.toml and steer.toml")
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(_JOBS):
        parser.error(f"There is no job {', '.join(sorted(unknown))}. Choose from {', '.join(_JOBS)}.")
    print_table("Whole commands", ["Job", "Version", *HEADERS, "Against the release"], _all_rows(given))
