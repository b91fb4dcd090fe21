"""Inputs far beyond real use are refused with a message, in a process whose memory and processor time are capped."""

import gzip
import json
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet
import pytest

GIGABYTES, SECONDS_EACH, SECONDS_IN_ALL = 2, 10, 90
BONDS = "id,exposure,pd,lgd,yield\nA,100,0.01,0.5,0.04\nB,50,0.02,0.5,0.05\n"
FILES = {
    "bonds.csv": BONDS,
    "deep.toml": f"budget = {'[' * 2000}{']' * 2000}",
    "digits.toml": f"budget = {'9' * 400}",
    "huge.toml": "budget = 1e300",
    "dots.toml": f"{'a.' * 20_000}a = 1",
    "digits.csv": f"{BONDS}C,{'1' * 100_000},0.01,0.5,0.04\n",
}
COMMANDS = [
    *(f"optimize bonds.csv --mandate {name}" for name in FILES if name.endswith(".toml")),
    *(f"optimize bonds.csv {flag} {name}.toml" for flag in ("--settings", "--stresses") for name in ("deep", "dots")),
    *(f"risk {name}" for name in ("digits.csv", "expands.parquet", "blank.csv.gz")),
    *(f"risk --scenarios {name}" for name in ("expands.parquet", "blank.csv.gz")),
    f"frontier bonds.csv --points {10**20}",
    f"optimize bonds.csv --resamples {10**9}",
    f"study bonds.csv --repetitions {10**9}",
]
# All run in one process, which pays for the imports once. It reports each command as it ends.
SCRIPT = f"""
import contextlib, io, json, resource, sys, time
resource.setrlimit(resource.RLIMIT_DATA, ({GIGABYTES} << 30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, ({SECONDS_IN_ALL},) * 2)
import cvar_opt.api
from cvar_opt.cli.main import run
for command in sys.argv[1:]:
    said, start = io.StringIO(), time.process_time()
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said):
            code = run([*command.split(), "--threads", "1"])
    except Exception as error:
        code = repr(error)[:200]
    print(json.dumps([command, code, time.process_time() - start, said.getvalue()]), flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on a process's data")
@pytest.mark.slow
def test_inputs_past_a_limit_are_refused_quickly_and_without_a_traceback(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "blank.csv.gz").write_bytes(gzip.compress(b"\n" * 2**20) * 3000)
    ids = pa.DictionaryArray.from_arrays([0] * 3000, ["x" * 2**20])
    table = pa.table({"id": ids, "exposure": [1.0] * 3000})
    pyarrow.parquet.write_table(table, tmp_path / "expands.parquet", compression="zstd", store_schema=False)

    done = subprocess.run([sys.executable, "-c", SCRIPT, *COMMANDS], cwd=tmp_path, capture_output=True, text=True)
    ends = [json.loads(line) for line in done.stdout.splitlines()]
    faults = {
        command: (code, round(seconds), said[-200:])
        for command, code, seconds, said in ends
        if code not in (2, 4) or seconds > SECONDS_EACH or "ran out of memory" in said or len(said) > 2000
    }
    assert (faults, COMMANDS[len(ends) :], done.stderr) == ({}, [], "")
