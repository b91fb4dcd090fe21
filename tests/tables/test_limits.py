"""Small files that stand for huge ones are refused by both readers, within a cap on memory and processor time."""

import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

CAPPED = """
import resource, sys, psutil, pyarrow.parquet, python_calamine
import cvar_opt as co, pandas as pd
readers = (co.read_portfolio, lambda path: co.read_scenarios(path, values="loss"))
readers[1](sys.argv[1])  # Compiles the tokeniser before the caps apply.
used = psutil.Process()
resource.setrlimit(resource.RLIMIT_DATA, (used.memory_info().data + (3 << 29), resource.RLIM_INFINITY))
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(used.cpu_times()[:2])) + 30, resource.RLIM_INFINITY))
for path in sys.argv[2:]:
    for read in readers:
        try:
            print(path, "read", read(path))
        except co.CvarOptError as error:
            print(path, type(error).__name__, str(error)[:300])
"""
HEAD = b"id,exposure,pd\n" + b"".join(b"%d,0,0.5\n" % row for row in range(1, 100))


def write_bombs(folder):
    texts = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 30_000])
    lists = pa.ListArray.from_arrays(np.arange(100_001, dtype=np.int32), texts)
    for name, column in (("text", texts), ("lists", lists)):
        pq.write_table(pa.table({"scenario": column, "a": np.ones(100_000)}), folder / name, store_schema=False)
    repeated = pa.table({"scenario": pa.chunked_array([pa.array(["x" * 30_000] * 100)] * 100), "a": np.ones(10_000)})
    pq.write_table(repeated, folder / "deltas", use_dictionary=False, column_encoding={"scenario": "DELTA_BYTE_ARRAY"})
    (folder / "digits").write_bytes(b"id,exposure,pd\n1," + b"9" * 100_000 + b"x,0.5\n" + HEAD[15:])
    for name, start, line in (("blank", b"", b"\n"), ("padded", HEAD, b"\r\n"), ("comments", b"", b"#\n")):
        (folder / name).write_bytes(gzip.compress(start) + gzip.compress(line * 2_000_000) * 600)
    (folder / "commas").write_bytes(gzip.compress(b"," * 30_000_000))
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "id", 1
    book.save(folder / "corner")
    return ["text", "lists", "deltas", "digits", "blank", "padded", "comments", "commas", "corner"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's.")
def test_bombs_are_refused_under_a_cap(tmp_path):
    names = write_bombs(tmp_path)
    (tmp_path / "plain").write_text("scenario,a,b\n1,0,2\n2,3,0\n")
    done = subprocess.run([sys.executable, "-c", CAPPED, "plain", *names], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert [line.split()[:2] for line in done.stdout.splitlines()] == [
        [name, "LimitError"] for name in names for _ in "ab"
    ], done.stdout
