"""Notes as data in each paper, and files by their names alone."""

import hashlib
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.common.file_names import FileNames
from cvar_opt.common.notes import InputFile, Kind, Note, Notes
from cvar_opt.output.terminal import Terminal

BONDS = pd.DataFrame({"id": list("ABCD"), "exposure": 100, "pd": [0.01, 0.02, 0.03, 0.04], "lgd": 0.5})
QUICK = ("--sampler", "crude", "--samples", 4000, "--alpha", 0.99)
ITEMS = [f"Firm {number}, Inc. Tail" for number in range(250)]
NOTES = Notes(
    reconciliation=("Four rows.",),
    assumptions=(Note("These are one issuer", items=["A", "B"]),),
    warnings=(
        Note("long-tail.csv has short rows", Kind.INPUT, items=ITEMS, detail="Export it again."),
        Note("A cap gave way.", Kind.ANSWER),
        Note("Too few draws.", Kind.PRECISION),
    ),
)


@pytest.fixture(scope="module")
def result():
    found = co.optimize(co.GaussianCopula(co.Portfolio(BONDS)), sampler="crude", samples=4000, alpha=0.99, resamples=0)
    return replace(found, notes=NOTES)


def test_every_paper_ranks_warnings_by_their_kind_and_cuts_only_their_lists(result, tmp_path, capsys):
    co.write_result(result, tmp_path)
    Terminal().closing(result.notes)
    terminal = capsys.readouterr().out
    report = (tmp_path / "report.html").read_text("utf-8")
    workbook = str(list(openpyxl.load_workbook(tmp_path / "result.xlsx")["Summary"].values))
    for paper, listed in ((terminal, 8), (workbook, 40), (report, 200)):
        assert paper.index("Too few") < paper.index("A cap") < paper.index("long-tail") < paper.index("Export it again")
        assert [item for item in ITEMS if item in paper] == ITEMS[:listed]
        assert f"and {250 - listed} more" in paper
    assert "The JSON lists all 250" in terminal


def test_the_json_has_the_sentences_and_all_their_items(result):
    found = json.loads(json.dumps(result.to_dict()))
    assert found["warnings"] == list(NOTES.warnings)
    assert [tuple(note.values()) for note in found["notes"]] == [
        ("assumptions", "input", "These are one issuer: A, B.", ["A", "B"]),
        ("warnings", "input", found["warnings"][0], ITEMS),
        ("warnings", "answer", "A cap gave way.", []),
        ("warnings", "precision", "Too few draws.", []),
    ]


def test_the_size_of_the_tail_is_not_taken_for_the_level(cli, tmp_path):
    pd.DataFrame({"A": np.arange(1000) * 0.04, "B": np.arange(1000) * 0.06}).to_csv(
        tmp_path / "losses.csv", index=False
    )
    job = ["risk", "--scenarios", tmp_path / "losses.csv", "--values", "loss", "--alpha", 0.05, "--json"]
    refusal = cli(*job).err
    for remedy, cvar in (("--alpha 0.95", 97.45), ("--confirm low-alpha", 52.45)):
        assert remedy in refusal
        assert cli(*job, *remedy.split()).json["cvar"] == pytest.approx(cvar)


@pytest.mark.parametrize(
    ("path", "text", "shown"),
    [
        ("/home/me/b.csv", "/home/me/b.csv, row 3: see '/home/me/b.csv'.", "b.csv, row 3: see 'b.csv'."),
        ("a/b.csv", "a/b.csv has a data/b.csv, n/a and a/b.csv2", "b.csv has a data/b.csv, n/a and a/b.csv2"),
        ("./b.csv", "./b.csv: 1./2. A/B.", "b.csv: 1./2. A/B."),
        ("../x/s.toml", "./../x//./s.toml: stress[1]", "s.toml: stress[1]"),
        ("~/x/b.csv", f"~/x/b.csv is {Path.home()}/x/b.csv", "b.csv is b.csv"),
        (
            r"C:\Users\me\b.csv",
            r"C:\Users\me\b.csv, 'C:\\Users\\me\\b.csv', C:/Users/me/b.csv",
            "b.csv, 'b.csv', b.csv",
        ),
        (r"\\server\share\b.csv", r"in \\server\share\b.csv", "in b.csv"),
        ("no #1 (old)/b.xlsx#Q1", "no #1 (old)/b.xlsx#Q1 of no #1 (old)/b.xlsx", "b.xlsx#Q1 of b.xlsx"),
        ("x/side.csv", "x/side.csv:P/E=P/E", "side.csv:P/E=P/E"),
    ],
)
def test_only_the_path_of_an_input_is_shortened(path, text, shown):
    assert FileNames([InputFile("portfolio", path, "1")]).within(text) == shown


def test_files_of_one_name_are_told_apart_unless_they_are_the_same():
    hashes = {"old/b.csv.gz": "1", "b.csv.gz": "2", "x/old/b.csv.gz": "3", "copy/b.csv.gz": "1"}
    names = FileNames(InputFile("scenarios", path, digest) for path, digest in hashes.items())
    assert names.within(list(hashes)) == ["b (2).csv.gz", "b.csv.gz", "b (3).csv.gz", "b (2).csv.gz"]


def test_no_paper_holds_a_folder(cli, tmp_path):
    folder = tmp_path / "Müller & secret"
    (folder / "side").mkdir(parents=True)
    BONDS.drop(columns="lgd").assign(spread=0.03).to_excel(folder / "book.xlsx", sheet_name="Q1", index=False)
    (folder / "side" / "lgd.csv").write_text("key,lgd\nA,0.5\nB,0.5\nC,0.4\nD,0.3\n")
    (folder / "mandate.toml").write_text("[positions]\nmax_multiple = 1.5\n")
    (folder / "stresses.toml").write_text('[[stress]]\nname = "Worse"\npd_multiple = 2\n')
    (folder / "run.toml").write_text('mandate = "mandate.toml"\nstresses = "stresses.toml"\nby = "id"\n')
    flags = [folder / "book.xlsx#Q1", "--join", f"{folder / 'side' / 'lgd.csv'}:id=key", *QUICK, "--json"]
    done = cli("optimize", *flags, "--settings", folder / "run.toml", "--points", 2, "--out", folder / "out")
    assert done.json == json.loads((folder / "out" / "result.json").read_text())
    assert done.json["settings"]["portfolio"] == "book.xlsx#Q1"
    assert done.json["settings"]["join"] == ["lgd.csv:id=key"]
    digest = hashlib.sha256((folder / "side" / "lgd.csv").read_bytes()).hexdigest()
    assert {"role": "side table", "path": "lgd.csv", "sha256": digest} in done.json["inputs"]
    simulated = cli("simulate", *flags, "--mandate", folder / "mandate.toml", "--out", folder / "out").json
    scenarios = co.read_scenarios(simulated.pop("files")[0])
    with zipfile.ZipFile(folder / "out" / "result.xlsx") as workbook:
        papers = [workbook.read(name) for name in workbook.namelist()]
    papers += [file.read_bytes() for file in (folder / "out").iterdir()]
    papers += [done.out, simulated, co.risk(scenarios, alpha=0.9).to_dict()]
    assert [paper for paper in papers if "secret" in str(paper)] == []
