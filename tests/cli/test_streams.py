"""Output that goes to a log, a full disk, a closed pipe or a legacy console."""

import errno
import io
import re
import sys
import threading

import pytest

from cvar_opt.cli.main import run
from cvar_opt.common.progress import task
from cvar_opt.output import progress_displays
from cvar_opt.output.terminal import Terminal


class Failing(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def write(self, text):
        raise OSError(self.number, errno.errorcode[self.number])


@pytest.fixture
def risk(worked_cases, tmp_path):
    return ["risk", str(worked_cases / "tilke" / "bonds.csv"), "--method", "vasicek", "--out", str(tmp_path)]


@pytest.mark.parametrize("flags", [[], ["--json"]])
@pytest.mark.parametrize(("number", "code"), [(errno.EPIPE, 0), (errno.EINVAL, 0), (errno.ENOSPC, 2)])
def test_a_failing_stdout_loses_no_file(risk, flags, number, code, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdout", Failing(number))
    assert run([*risk, *flags]) == code
    assert ("Cannot write to standard output: ENOSPC" in capsys.readouterr().err) == bool(code)
    assert (tmp_path / "contributions.csv").exists()


def test_with_no_streams_at_all_the_files_are_written(risk, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert run(risk) == 0
    assert (tmp_path / "contributions.csv").exists()


@pytest.mark.parametrize(("encoding", "shown"), [("ascii", "Lodz? Muller +/- 2x"), ("cp437", "Lodz? Müller ± 2x")])
def test_a_legacy_console_gets_the_nearest_characters(encoding, shown, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    Terminal().line("Lodź中 Müller ± 2×")
    assert console.buffer.getvalue().decode(encoding).strip() == shown


def test_a_log_gets_lines_of_progress(monkeypatch):
    heard = threading.Event()

    class Log(io.StringIO):
        def write(self, text):
            written = super().write(text)
            if "Drawing, 25%" in text:
                heard.set()
            return written

    monkeypatch.setattr(progress_displays, "FIRST_LINE_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", log := Log())
    with Terminal().progress(), task("Drawing", 8) as advance:
        advance(2)
        assert heard.wait(60)
    assert re.fullmatch(r"(\[\d+ s\] [\w, %]+\n)+", log.getvalue())
