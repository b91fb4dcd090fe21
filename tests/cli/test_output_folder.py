"""What the commands do to the folder that they write to."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import cvar_opt as co

QUICK = ("--sampler", "crude", "--samples", 4000, "--alpha", 0.99)


@pytest.fixture(autouse=True)
def bonds(worked_cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copy(worked_cases / "tilke" / "bonds.csv", "bonds.csv"))


def listed(folder):
    return {file.name for file in Path(folder).glob("[!.]*")}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (("frontier", *QUICK), "exposures.csv"),
        (("optimize", *QUICK), "orders.csv"),
        (("risk", *QUICK), "contributions.csv"),
        (("simulate", *QUICK), "scenarios.csv"),
        (("init", "--force"), "mandate.toml"),
    ],
)
def test_no_command_replaces_its_input(cli, bonds, command, name):
    content = bonds.rename(name).read_bytes()
    done = cli(command[0], name, *command[1:], "--out", ".")
    assert done.code == 2
    assert name in done.err
    assert (listed("."), Path(name).read_bytes()) == ({name}, content)


def test_the_library_does_not_either(bonds):
    model = co.GaussianCopula(co.read_portfolio(bonds.rename("contributions.csv")))
    with pytest.raises(co.InputError, match="which this run reads"):
        co.write_result(co.risk(model, method="vasicek"), ".")


def test_a_folder_holds_the_last_run_and_what_that_read(cli, bonds):
    assert cli("optimize", bonds, *QUICK, "--resamples", 0, "--points", 2, "--out", ".").code == 0
    of_optimum = {"orders.csv", "trades.csv", "result.xlsx", "result.json", "report.html"}
    assert listed(".") == {"bonds.csv", "frontier.csv", "exposures.csv", *of_optimum}
    done = cli("risk", bonds, *QUICK, "--holdings", "trades.csv", "--out", ".")
    assert "exposures.csv, frontier.csv, orders.csv, report.html, result.xlsx" in done.out
    assert listed(".") == {"bonds.csv", "trades.csv", "contributions.csv", "result.json"}
    assert cli("simulate", bonds, *QUICK, "--out", ".").code == 0
    assert listed(".") == {"bonds.csv", "scenarios.csv", "likelihoods.csv"}


def test_odd_names_come_back_whole_as_holdings(cli, bonds):
    ids = ["Müller", "A\r=1+1", "=B;-1", 'C,"D"\nE']
    table = pd.DataFrame({"id": ids, "exposure": 100, "pd": [0.01, 0.02, 0.03, 0.04], "lgd": 0.5})
    table.to_csv(bonds, index=False, lineterminator="\r\n")
    found = cli("optimize", bonds, *QUICK, "--resamples", 0, "--max-multiple", 1.5, "--out", "o", "--json").json
    written = pd.read_csv("o/trades.csv")
    assert written["id"][0] == "Müller"
    assert written["new_exposure"].tolist() == pytest.approx([row["new_exposure"] for row in found["positions"]])
    again = cli("risk", bonds, "--method", "vasicek", "--holdings", "o/trades.csv", "--json").json
    assert [row["exposure"] for row in again["positions"]] == pytest.approx(written["new_exposure"].tolist())
