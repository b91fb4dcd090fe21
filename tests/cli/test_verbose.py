"""`--verbose`: the library's log on standard error, and no other change."""

import io
import re
import sys

import pytest

from cvar_opt.cli.main import cli as commands
from cvar_opt.common.log import log, log_fallback
from cvar_opt.common.progress import task
from cvar_opt.output.terminal import Terminal


def stages(text):
    return re.findall(r"^(.+): \d+\.\d\d s$", text, re.MULTILINE)


@pytest.fixture
def risk(worked_cases):
    return ["risk", worked_cases / "tilke" / "bonds.csv", "--method", "vasicek", "--json"]


def test_every_command_has_the_flag(cli):
    assert [name for name in commands.commands if "--verbose" not in cli(name, "--help").out] == []


def test_the_stages_go_to_stderr_and_the_result_is_the_same(cli, risk, tmp_path):
    told = cli(*risk, "--verbose", "--out", tmp_path)
    silent = cli(*risk)
    own = ["Reading the portfolio", "Building the model", "Writing the files", "All of risk"]
    assert [name for name in stages(told.err) if name in own] == own
    assert stages(silent.err) == []
    assert told.json["settings"] == silent.json["settings"]
    assert told.json["cvar"] == silent.json["cvar"]
    assert (log.handlers, log.level) == ([], 0)


def test_a_settings_file_can_ask_for_it_and_the_error_comes_last(cli, tmp_path):
    (tmp_path / "settings.toml").write_text('verbose = true\nportfolio = "missing.csv"')
    done = cli("risk", "--settings", tmp_path / "settings.toml")
    assert (done.code, done.out) == (2, "")
    assert stages(done.err) == ["Reading the portfolio", "All of risk"]
    assert done.err.splitlines()[-1].startswith("Error: ")


def test_text_from_a_file_stays_text_and_details_stay_hidden(capsys):
    with Terminal().showing_log():
        log_fallback("Left out [bold]A[/] :smile: 5%s", ValueError("row\x1b[2J\nError: forged"))
        log.debug("one of many steps")
    assert capsys.readouterr() == ("", "Left out [bold]A[/] :smile: 5%s, because: row\\x1b[2J\\nError: forged\n")


def test_a_line_clears_the_bars_and_they_are_drawn_again_below_it(monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return True

    screen = Screen()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    terminal = Terminal()
    with terminal.showing_log(), terminal.progress(), task("Drawing", 8):
        log.info("Aiming: 0.10 s")
    before, after = screen.getvalue().split("Aiming: 0.10 s\n")
    erase_line = "\x1b[2K"
    assert before.endswith(erase_line)
    assert "Drawing" in after
