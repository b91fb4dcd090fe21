"""What it costs to price a thousand deals on a generated bank, against one measurement of its risk.

Both are whole commands with their files, and the best of a few runs counts.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.bank_book import write_bank
from benchmarks.commands import GB, Measured, run
from benchmarks.measure import print_table

_DEALS = 1000
_COMMANDS = {"risk": ["risk"], f"price, {_DEALS:,} deals": ["price", "--deals", "deals.csv", "--hurdle", "0.12"]}


def fastest(arguments: list[str], folder: Path, repeats: int) -> Measured:
    runs = (run([*arguments, "--settings", "settings.toml"], folder) for _ in range(repeats))
    return min(runs, key=lambda measured: measured.seconds)


def main() -> None:
    """`python -m benchmarks bank [LOANS [REPEATS]]`."""
    loans, repeats = [*map(int, sys.argv[1:]), *(18_000, 2)[len(sys.argv) - 1 :]]
    with tempfile.TemporaryDirectory() as name:
        write_bank(Path(name), loans, _DEALS)
        measured = {label: fastest(arguments, Path(name), repeats) for label, arguments in _COMMANDS.items()}
    risk, price = measured.values()
    rows = (
        [label, f"{each.seconds:.1f}", f"{each.seconds / risk.seconds:.2f}", f"{each.peak_bytes / GB:.2f}"]
        for label, each in measured.items()
    )
    print_table(f"A generated bank of {loans:,} loans", ["Command", "Seconds", "Times risk", "Peak GB"], rows)
    errors = [deal["cvar_change_stderr"] / deal["cvar_change"] for deal in price.result["deals"]]
    print(f"\nThe standard error of a change in CVaR is {np.median(errors):.1%} of it, and at most {max(errors):.1%}.")
