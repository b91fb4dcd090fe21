"""A generated bank's jobs: measuring its risk, pricing a thousand deals, hedging it, and steering its growth.

All are whole commands with their files, and the best of a few runs counts. The optimizations also run on a tenth of the
book: ten times the loans must cost at most twelve times the time and the memory.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.bank_book import write_bank
from benchmarks.commands import GB, Measured, run
from benchmarks.measure import print_table

_DEALS = 1000
MANDATES = {
    "hedge": """\
min_return = "none"
[positions]
no_buy = { Product = ["Term loan", "Revolver", "Overdraft"] }
no_sell = { Product = ["Term loan", "Revolver", "Overdraft"] }
[trading]
max_turnover = 0.03
""",
    "steer": """\
objective = "max-return"
[positions]
max_multiple = 1.25
no_sell = { Product = ["Revolver", "Overdraft"] }
[[groups]]
by = "Group"
relative_to = "current"
max_weight = 0.002
[[groups]]
by = "Sector"
relative_to = "current"
max_weight = 0.01
[trading]
sell_cost = 0.005
""",
}
_COMMANDS = {
    "risk": ["risk"],
    "price": ["price", "--deals", "deals.csv", "--hurdle", "0.12"],
    **{name: ["optimize", "--mandate", f"{name}.toml"] for name in MANDATES},
}


def measure(names: list[str], loans: int, repeats: int) -> dict[str, Measured]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_bank(folder, loans, _DEALS)
        for name, text in MANDATES.items():
            (folder / f"{name}.toml").write_text(text)

        def fastest(name: str) -> Measured:
            runs = (run([*_COMMANDS[name], "--settings", "settings.toml"], folder) for _ in range(repeats))
            return min(runs, key=lambda measured: measured.seconds)

        return {name: fastest(name) for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loans", nargs="?", type=int, default=18_000)
    parser.add_argument("repeats", nargs="?", type=int, default=2)
    given = parser.parse_args()
    measured = measure(list(_COMMANDS), given.loans, given.repeats)
    rows = (
        [name, f"{each.seconds:.1f}", f"{each.seconds / measured['risk'].seconds:.2f}", f"{each.peak_bytes / GB:.2f}"]
        for name, each in measured.items()
    )
    title = f"A generated bank of {given.loans:,} loans, with {_DEALS:,} deals to price"
    print_table(title, ["Job", "Seconds", "Times risk", "Peak GB"], rows)
    errors = [deal["cvar_change_stderr"] / deal["cvar_change"] for deal in measured["price"].result["deals"]]
    print(f"\nThe standard error of a change in CVaR is {np.median(errors):.1%} of it, and at most {max(errors):.1%}.")
    rows = (
        [name, *(f"{whole / part:.1f}" for whole, part in zip(measured[name][:3], tenth[:3], strict=True))]
        for name, tenth in measure(list(MANDATES), given.loans // 10, given.repeats).items()
    )
    print_table("Against a tenth of the loans", ["Job", "Times the seconds", "CPU seconds", "Memory"], rows)
