"""What the commands do to the folder that they write to."""

import json
import shutil
from pathlib import Path

import numpy as np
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


def test_older_results_stay_and_are_named(cli, bonds):
    assert cli("init", bonds).code == 0
    done = cli("optimize", bonds, *QUICK, "--resamples", 0, "--out", ".")
    assert "Older" not in done.out
    before = {name: Path(name).read_bytes() for name in listed(".") - {"result.json"}}
    older = ["orders.csv", "report.html", "result.xlsx", "trades.csv"]
    done = cli("risk", bonds, *QUICK, "--holdings", "trades.csv", "--out", ".")
    assert f"not this run's: {', '.join(older)}" in done.out
    assert json.loads(Path("result.json").read_text())["older_files"] == older
    assert cli("simulate", bonds, *QUICK, "--out", ".").code == 0
    assert listed(".") - before.keys() == {
        "contributions.csv",
        "risk.xlsx",
        "result.json",
        "scenarios.csv",
        "likelihoods.csv",
    }
    assert {name: Path(name).read_bytes() for name in before} == before


def test_scenarios_outlast_results_and_are_not_paired_with_older_files(bonds, caplog):
    losses = np.arange(200.0).reshape(100, 2)
    co.write_scenarios(co.ScenarioSet(losses, ids=["a", "b"], expected_losses=[7.0, 8.0]), "d")
    co.write_result(co.risk(co.read_scenarios("d/scenarios.csv"), alpha=0.9), "d")
    assert caplog.messages[-1].endswith("expected_losses.csv, likelihoods.csv, scenarios.csv")
    ratios = np.tile([0.5, 1.5], 50)
    for format in ("parquet", "csv"):
        path, _ = co.write_scenarios(co.ScenarioSet(losses, likelihood_ratios=ratios), "d", format=format)
        found = co.read_scenarios(path)
        assert found.expected_losses is None
        assert found.likelihood_ratios.tolist() == ratios.tolist()
        assert "expected_losses.csv" in caplog.messages[-1]


def test_init_keeps_a_copy_of_only_what_was_edited(cli, bonds):
    assert cli("init", bonds, "--out", "d").code == 0
    Path("d/mandate.toml").write_text("# mine")
    done = cli("init", bonds, "--out", "d", "--force", "--seed", 2)
    assert "mandate.kept-1.toml" in done.out
    assert {file.name: file.read_text() for file in Path("d").glob("*kept*")} == {"mandate.kept-1.toml": "# mine"}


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
