"""`python -m benchmarks` runs every benchmark in turn, and `python -m benchmarks NAME [ARGUMENTS]` runs one."""

import subprocess
import sys
from importlib import import_module

NAMES = (
    *("peers", "frontier", "sampler_speed", "saddlepoint", "scale", "import_speed"),
    *("portfolio_reading", "start_up", "variance_ratios", "sampler_accuracy", "model_accuracy", "interval_coverage"),
    *("exact_books", "shortfall_mandates", "fund", "stable_weights", "assumed_figures", "imported", "papers"),
    *("history", "solver_heuristics", "sampler_heuristics", "trade_heuristics", "bank", "mandates", "speed"),
)

if __name__ == "__main__":
    if len(sys.argv) == 1:
        # A process each, so that none inherits another's memory or threads.
        failed = [name for name in NAMES if subprocess.run([sys.executable, "-m", "benchmarks", name]).returncode]
        sys.exit(f"These failed: {', '.join(failed)}." if failed else 0)
    name = sys.argv.pop(1)
    if name not in NAMES:
        sys.exit(f"There is no benchmark {name!r}. Choose from {', '.join(NAMES)}.")
    import_module(f"benchmarks.{name}").main()
