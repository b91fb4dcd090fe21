"""A folder holds one run, and loses nothing of the user's."""

import csv
import io
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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


def test_a_run_removes_an_earlier_one_and_keeps_what_is_the_users(tmp_path):
    write_run(tmp_path, "first", "both", "stale", "edited", "read", "edited.csv")
    for name in ("edited", "edited.csv", "notes", "orders.csv"):
        (tmp_path / name).write_text("mine")
    said = []
    with protecting([str(tmp_path / "read")], said.append):
        write_run(tmp_path, "second", "both", "edited.csv", "orders.csv")
    new = dict.fromkeys(["both", "edited.csv", "orders.csv"], "second")
    mine = dict.fromkeys(["edited", "edited.kept-1.csv", "notes", "orders.kept-1.csv"], "mine")
    assert contents(tmp_path) == new | mine | {"read": "first"}
    assert [sentence.split()[-1] for sentence in said] == ["stale", "edited.kept-1.csv", "orders.kept-1.csv"]


@pytest.mark.parametrize("record", ["", "[1]", '{"../outside": "x"}', "[" * 5000], ids=range(4))
def test_a_damaged_record_removes_nothing(tmp_path, record):
    write_run(tmp_path, "first", "a")
    (tmp_path / RECORD).write_text(record)
    write_run(tmp_path, "second", "b")
    assert contents(tmp_path) == {"a": "first", "b": "second"}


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


@pytest.mark.parametrize(("method", "name"), [("rename", "b"), ("rename", "stale"), ("replace", "b"), ("replace", "c")])
def test_a_file_that_cannot_be_moved_leaves_the_old_set_and_is_named(tmp_path, monkeypatch, method, name):
    write_run(tmp_path, "old", "a", "b", "stale")
    record, move = (tmp_path / RECORD).read_text(), getattr(Path, method)

    def as_windows_does(source, destination):
        if tmp_path / name in (source, destination):
            raise PermissionError(13, "The file is being used by another process")
        return move(source, destination)

    monkeypatch.setattr(Path, method, as_windows_does)
    with pytest.raises(co.InputError, match=rf"Cannot replace .*{name}: .* Excel"):
        write_run(tmp_path, "new", "a", "b", "c")
    assert contents(tmp_path) == dict.fromkeys(["a", "b", "stale"], "old")
    assert (tmp_path / RECORD).read_text() == record


def test_writers_at_once_do_not_mix(tmp_path):
    def names(writer):
        return [f"own{writer}", *map(str, range(20))]

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda writer: write_run(tmp_path, str(writer), *names(writer)), range(16)))
    last = (tmp_path / "0").read_text()
    assert contents(tmp_path) == dict.fromkeys(names(last), last)


@pytest.mark.parametrize("is_edited", [False, True])
def test_the_first_releases_files_are_told_from_the_users(tmp_path, is_edited):
    for name in ("bonds.csv", "scenarios.csv", "likelihoods.csv", "trades.csv", "result.json"):
        shutil.copy(Path(__file__).parents[1] / "stored" / "format_1" / name, tmp_path)
        os.utime(tmp_path / name, (0, 1e9 + 60 * (is_edited and name == "trades.csv")))
    (tmp_path / "exposures.csv").write_text("id,exposure\nA,1\n")
    os.utime(tmp_path / "exposures.csv", (0, 1e9))
    write_run(tmp_path, "new", "result.json")
    assert set(os.listdir(tmp_path)) == {RECORD, "bonds.csv", "exposures.csv", "result.json"} | (  # noqa: PTH208
        {"trades.csv"} if is_edited else set()
    )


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
