"""The second process of a first run compiles what the job then asks for."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
JOB = ["optimize", "scenarios/tilke/bonds.csv", "--correlation", "0.15", "--json"]
STALE_ENTRIES = f"""
import sys
from cvar_opt.cli.compile_ahead import later_kernels
from cvar_opt.cli.main import run
assert run({JOB}) == 0
stale = [(kernel, kernel.signatures) for kernel, signature in later_kernels() if signature not in kernel.signatures]
sys.exit(str(stale) if stale else 0)
"""


@pytest.mark.slow
def test_the_job_calls_each_listed_kernel_as_listed_and_its_first_run_gives_the_figures_of_the_next(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", STALE_ENTRIES], cwd=CHECKOUT, env=environment) for _ in range(2)
    )
    assert b'"validation"' in first
    assert first == second
