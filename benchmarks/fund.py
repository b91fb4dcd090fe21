"""A generated fund of 3,000 bonds, from its CSV file to the output files, beside the last release.

`python -m benchmarks fund` runs every case, and the release on `mandate` alone, where it takes a minute or two. Name
cases to run only those, and list after --release those on which the release should run too. The short runs are the
better of two.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import CHECKOUT, HEADERS, Failed, Measured, last_release, run
from benchmarks.fund_book import write_fund
from benchmarks.measure import print_table

BONDS, FEW_BONDS = 3000, 200
BOOK = ["fund.csv"]
MANDATE = ["--mandate", "mandate.toml"]
MARKET = ["--assume", "corporate-bonds", "--mark-to-market", "--risk-free", "0.041"]
IMPORTED = ["--scenarios", "drawn/scenarios.parquet", "--likelihoods", "drawn/likelihoods.parquet"]
# For each case, its bonds and flags.
CASES = {
    "mandate": (BONDS, MANDATE),
    "migration": (BONDS, [*MANDATE, "--migration", "--transitions", "transitions.csv", "--curves", "curves.csv"]),
    "lots": (BONDS, ["--mandate", "lots.toml"]),
    "sixty": (BONDS, ["--mandate", "sixty_trades.toml"]),
    "imported": (BONDS, [*MANDATE, *IMPORTED]),
    "market": (BONDS, [*MANDATE, *MARKET]),
    "benchmark": (BONDS, [*MANDATE, "--join", "index.csv", "--risk-relative-to", "index_weight"]),
    "stresses": (BONDS, [*MANDATE, "--stresses", "stresses.toml", "--objective", "min-worst-cvar"]),
    "tenfold": (10 * BONDS, MANDATE),
}


def measure(case: str, bonds: int, package: Path) -> Measured:
    """Imported scenarios are written by the package that reads them, on equal numbers."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_fund(folder, bonds)
        if case == "imported":
            drawing = [*BOOK, *MANDATE, "--samples", "20000", "--sampler", "glasserman-li", "--format", "parquet"]
            run(["simulate", *drawing], folder, package, folder / "drawn")
        return run(["optimize", *BOOK, *CASES[case][1]], folder, package)


def _compared(ours: Measured, other: Measured, name: str) -> str:
    cvar, error = (ours.figures[key] / other.figures[key] for key in ("cvar", "cvar_stderr"))
    return f"{ours.seconds / other.seconds:.3g}× the time of {name}, CVaR {cvar - 1:+.3%}, error {error:.2f}×"


def _rows(cases: list[str], with_release: list[str]) -> Iterator[list[str]]:
    plain = None
    for case in cases:
        found, bonds = {}, CASES[case][0]
        packages = {"release": last_release()} if case in with_release else {}
        for name, package in (packages | {"now": CHECKOUT}).items():
            try:
                if case in ("mandate", "migration", "imported", "market") or plain is None:
                    measure(case, FEW_BONDS, package)  # Compiles the kernels, where they are not yet cached.
                runs = [measure(case, bonds, package) for _ in range(2 if name == "now" and bonds == BONDS else 1)]
                found[name] = min(runs, key=lambda run: run.seconds)
            except Failed as failure:
                yield [case, name, "", "", "", "", str(failure)]
                continue
            others = {"the release": found.get("release"), "`mandate`": plain} if name == "now" else {}
            said = [_compared(found[name], other, label) for label, other in others.items() if other]
            yield [case, name, *found[name].cells(), "; ".join(said)]
        plain = found.get("now") if case == "mandate" else plain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--release", nargs="*", choices=list(CASES), default=["mandate"])
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"There is no case {', '.join(sorted(unknown))}. Choose from {', '.join(CASES)}.")
    print_table("A fund", ["Case", "Version", *HEADERS, "Compared"], _rows(given.cases or list(CASES), given.release))
