"""The command as a process of its own: start-up, terminals, pipes and Ctrl-C."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = [sys.executable, "-m", "cvar_opt"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and a pseudo-terminal")


@pytest.mark.slow
def test_a_small_job_loads_no_library_that_it_does_not_use():
    script = """
import sys
import cvar_opt as co
co.optimize(co.GaussianCopula(co.read_portfolio("scenarios/tilke/bonds.csv"), correlation=0.15), samples=2000)
unused = {"asyncio", "cvxpy", "matplotlib", "scipy.interpolate", "scipy.optimize", "scipy.stats"}
sys.exit(" ".join(unused & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (done.returncode, done.stderr) == (0, "")


def test_help_loads_no_numerical_library():
    script = """
import sys
from cvar_opt.cli.main import cli, run
assert [run([*name, "--help"]) for name in [(), *zip(cli.commands)]] == [0] * (1 + len(cli.commands))
sys.exit(" ".join({"numpy", "pandas", "scipy", "numba", "cvxpy", "pydantic"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "--max-multiple" in done.stdout


@posix
@pytest.mark.slow
def test_long_work_shows_progress_and_ctrl_c_leaves_earlier_output_whole(worked_cases, tmp_path):
    (tmp_path / "trades.csv").write_text("earlier")
    screen, terminal = os.openpty()
    arguments = ["optimize", worked_cases / "tilke" / "bonds.csv", "--sampler", "crude", "--samples", "30000000"]
    with subprocess.Popen(
        [*COMMAND, *arguments, "--out", tmp_path],
        stdout=subprocess.DEVNULL,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(terminal)
        shown = b""
        while b"Drawing scenarios" not in shown:
            shown += os.read(screen, 65536)
        process.send_signal(signal.SIGINT)
        while b"Interrupted" not in shown:
            shown += os.read(screen, 65536)
    os.close(screen)
    assert process.returncode == 130
    assert b"Traceback" not in shown
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"trades.csv": "earlier"}


@pytest.mark.parametrize("flags", [[], ["--json"]])
@pytest.mark.slow
def test_a_closed_pipe_and_a_narrow_encoding_lose_no_result(flags, worked_cases, tmp_path):
    arguments = ["risk", worked_cases / "tilke" / "bonds.csv", "--sampler", "crude", "--out", tmp_path, *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, *arguments], **pipes, env=os.environ | {"PYTHONIOENCODING": "ascii"}) as process:
        process.stdout.close()
        errors = process.stderr.read()
    assert process.returncode == 0
    assert (b"Wrote" in errors, b"Error" in errors) == (bool(flags), False)
    assert (tmp_path / "contributions.csv").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_under_stdout_is_one_message():
    with Path("/dev/full").open("w") as full:
        buffered = os.environ | {"PYTHONUNBUFFERED": ""}
        done = subprocess.run([*COMMAND, "--help"], stdout=full, stderr=subprocess.PIPE, text=True, env=buffered)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "Cannot write to standard output" in done.stderr


@pytest.mark.slow
def test_writing_an_optimum_loads_no_plotting_library():
    script = """
import sys, cvar_opt.output.result_files, cvar_opt.output.report.page, cvar_opt.output.workbook
sys.exit(" ".join({"matplotlib", "cvxpy"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
