"""A folder gets a run's whole set, and loses nothing."""

import csv
import io
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvar_opt as co
from cvar_opt.common.spreadsheet_text import csv_bytes, guard, unguard
from cvar_opt.common.staging import RECORD, protecting, staged_directory


def contents(folder):
    return {file.name: file.is_file() and file.read_text() for file in folder.iterdir() if file.name != RECORD}


def write_run(folder, text, *names):
    with staged_directory(folder, as_run=True) as staging:
        for name in names:
            (staging / name).write_text(text)


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), co.InputError)]
)
def test_a_failed_write_leaves_earlier_files_whole(tmp_path, fault, raised):
    (tmp_path / "trades.csv").write_text("earlier")
    with pytest.raises(raised), staged_directory(tmp_path) as staging:
        (staging / "trades.csv").write_text("half")
        raise fault
    assert contents(tmp_path) == {"trades.csv": "earlier"}


def test_a_folder_in_the_way_stops_all_files(tmp_path):
    (tmp_path / "a").write_text("earlier")
    (tmp_path / "b").mkdir()
    with pytest.raises(co.InputError, match="is a folder"):
        write_run(tmp_path, "new", "a", "b")
    assert contents(tmp_path) == {"a": "earlier", "b": False}


@pytest.mark.parametrize("has_links", [True, False])
def test_a_run_replaces_only_its_own_names_and_keeps_what_is_the_users(tmp_path, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(os, "link", Mock(side_effect=PermissionError))
    write_run(tmp_path, "first", "both", "older", "edited.csv", "gone")
    (tmp_path / "gone").unlink()
    for name in ("edited.csv", "notes", "orders.csv", "orders.kept-1.csv"):
        (tmp_path / name).write_text("mine")
    (tmp_path / "same").write_text("second")
    said = []
    with protecting([], said.append):
        write_run(tmp_path, "second", "both", "edited.csv", "orders.csv", "same")
    new = dict.fromkeys(["both", "edited.csv", "orders.csv", "same"], "second")
    mine = dict.fromkeys(["edited.kept-2.csv", "notes", "orders.kept-1.csv", "orders.kept-2.csv"], "mine")
    assert contents(tmp_path) == new | mine | {"older": "first"}
    assert [sentence.split()[-1] for sentence in said] == ["edited.kept-2.csv", "orders.kept-2.csv", "older"]
    write_run(tmp_path, "third", "older")
    assert contents(tmp_path) == new | mine | {"older": "third"}


@pytest.mark.parametrize("record", ["", "[1]", '{"../outside": "x"}', "[" * 5000], ids=range(4))
def test_a_damaged_record_removes_nothing(tmp_path, record):
    write_run(tmp_path, "first", "a")
    (tmp_path / RECORD).write_text(record)
    write_run(tmp_path, "second", "a")
    assert contents(tmp_path) == {"a.kept-1": "first", "a": "second"}


@pytest.mark.parametrize("spelling", ["out/../out/book.xlsx", "out/book.xlsx#Bonds", "link"])
def test_an_input_is_never_replaced_however_it_is_named(tmp_path, spelling):
    write_run(tmp_path / "out", "input", "book.xlsx")
    os.link(tmp_path / "out" / "book.xlsx", tmp_path / "link")
    with (
        protecting([str(tmp_path / spelling)]),
        pytest.raises(co.InputError, match=r"book\.xlsx, which this run reads"),
    ):
        write_run(tmp_path / "out", "new", "a", "book.xlsx")
    assert contents(tmp_path / "out") == {"book.xlsx": "input"}


@pytest.mark.parametrize("name", ["a.kept-1", "a", "b", "c", "d", RECORD])
def test_a_file_that_cannot_be_replaced_leaves_the_old_set_and_is_named(tmp_path, monkeypatch, name):
    write_run(tmp_path, "old", "a", "b", "d")
    (tmp_path / "a").write_text("mine")
    record = (tmp_path / RECORD).read_text()
    move = Path.replace

    def as_windows_does(source, destination):
        if destination == tmp_path / name:
            raise PermissionError(13, "The file is being used by another process")
        return move(source, destination)

    monkeypatch.setattr(Path, "replace", as_windows_does)
    with pytest.raises(co.InputError, match=rf"Cannot replace .*{name}: .* Excel"):
        write_run(tmp_path, "new", "a", "b", "c", "d")
    assert contents(tmp_path) == {"a": "mine", "b": "old", "d": "old"}
    assert (tmp_path / RECORD).read_text() == record


def test_writers_at_once_do_not_mix(tmp_path):
    shared = list(map(str, range(20)))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda writer: write_run(tmp_path, str(writer), f"own{writer}", *shared), range(16)))
    own = {f"own{writer}": str(writer) for writer in range(16)}
    assert contents(tmp_path) == dict.fromkeys(shared, (tmp_path / "0").read_text()) | own


# Signals itself before the given move, where move 0 is the writing of the files.
SIGNALLED_WRITER = """
import itertools, os, pathlib, signal, sys
from cvar_opt.common.staging import staged_directory

moves = itertools.count()
replace = pathlib.Path.replace

def step():
    if next(moves) == int(sys.argv[3]):
        os.kill(os.getpid(), getattr(signal, sys.argv[2]))

signal.signal(signal.SIGHUP, signal.SIG_DFL)
pathlib.Path.replace = lambda source, destination: step() or replace(source, destination)
with staged_directory(sys.argv[1], as_run=True) as staging:
    for name in "abc":
        (staging / name).write_text("new")
    step()
"""
BEFORE = {"a": "old", "b": "mine", "c": "old"}
AFTER = {"a": "new", "b": "new", "b.kept-1": "mine", "c": "new"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def write_until_signal(folder, name, move):
    write_run(folder, "old", *BEFORE)
    (folder / "b").write_text("mine")
    done = subprocess.run([sys.executable, "-c", SIGNALLED_WRITER, folder, name, str(move)], capture_output=True)
    assert done.returncode == -getattr(signal, name), done.stderr


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT"])
@pytest.mark.parametrize(("move", "whole"), [(0, BEFORE), (3, AFTER)])
def test_a_signal_leaves_a_whole_set_and_nothing_else(tmp_path, name, move, whole):
    write_until_signal(tmp_path, name, move)
    assert contents(tmp_path) == whole


@posix
@pytest.mark.parametrize("move", range(6))
def test_the_next_run_finishes_or_tidies_what_a_killed_one_left(tmp_path, move):
    write_until_signal(tmp_path, "SIGKILL", move)
    left = contents(tmp_path)
    assert all(left[name] in (BEFORE[name], "new") for name in BEFORE)
    assert "mine" in left.values()
    write_run(tmp_path, "next", "z")
    found = contents(tmp_path)
    assert found.pop("b.kept-2", "mine") == "mine"
    assert found == (AFTER if move else BEFORE) | {"z": "next"}


@posix
def test_an_edit_made_after_a_kill_is_kept_too(tmp_path):
    write_until_signal(tmp_path, "SIGKILL", 4)
    (tmp_path / "c").write_text("later")
    write_run(tmp_path, "next", "a")
    assert contents(tmp_path) == AFTER | {"a": "next", "c.kept-1": "later"}


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text("=+-@＝;,\"' \t\r\na1ü", max_size=6))
def test_text_is_one_cell_and_no_formula_and_reads_back(text):
    written = csv_bytes([["id", text], [text, -1.5]])
    header, row = csv.reader(io.StringIO(written.decode("utf-8-sig"), newline=""))
    assert (unguard(header[1]), unguard(row[0]), row[1]) == (text, text, "-1.5")
    assert not any(part.lstrip().startswith(tuple("=+-@＝")) for part in guard(text).split(";"))


def test_accents_get_the_mark_that_excel_needs():
    assert csv_bytes([["id"], ["Muller"]]) == b"id\nMuller\n"
    written = csv_bytes([["id"], ["Müller"]])
    assert written.startswith(b"\xef\xbb\xbf")
    assert pd.read_csv(io.BytesIO(written))["id"].tolist() == ["Müller"]


def test_positions_that_scenarios_omit_are_not_written_as_riskless(tmp_path):
    book = co.Portfolio(pd.DataFrame({"id": ["A", "B"], "exposure": [100, 0], "reference_exposure": 100}))
    losses = pd.DataFrame({"scenario": [1, 2, 3], "position": "A", "loss": [0, 5, 60]})
    with pytest.raises(co.InputError, match="nothing for B"):
        co.write_scenarios(co.read_scenarios(losses, portfolio=book, values="loss"), tmp_path)
