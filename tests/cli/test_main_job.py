"""The main job on Tilke's bonds, whose exact figures come from quadrature over all default counts."""

import hashlib
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

TODAY, OPTIMUM = 869.490, 857.345
MULTIPLE_BY_PD = {1: 1.31034, 5: 0.65517, 10: 1.24828}
QUICK = ("--correlation", 0.15, "--samples", 4000, "--resamples", 0)


@pytest.fixture
def bonds(worked_cases):
    return worked_cases / "tilke" / "bonds.csv"


def test_the_exact_figures_within_the_stated_errors(cli, bonds):
    found = cli("optimize", bonds, "--correlation", 0.15, "--json").json
    for book, exact in (("current", TODAY), ("validation", OPTIMUM), ("optimal", OPTIMUM)):
        assert abs(found[book]["cvar"] - exact) < 4 * found[book]["cvar_stderr"] < 2
        assert found[book]["expected_return"] == pytest.approx(0.0715)
        assert found[book]["exposure"] == pytest.approx(2000)
    assert (found["current"]["var"], found["current"]["expected_loss"]) == pytest.approx((800, 101))
    assert found["current"]["economic_capital"] == pytest.approx(699)
    exact_exposures = 100 * pd.read_csv(bonds).iloc[:, 2].astype(str).str.rstrip("%").astype(float).map(MULTIPLE_BY_PD)
    assert [row["new_exposure"] for row in found["positions"]] == pytest.approx(list(exact_exposures), abs=1)
    assert found["gap"] < 1e-7
    assert found["inputs"][0]["sha256"] == hashlib.sha256(bonds.read_bytes()).hexdigest()
    assert found["warnings"] == []


def test_the_terminal_shows_before_and_after(cli, bonds):
    done = cli("optimize", bonds, *QUICK)
    labels = ["Expected loss", "Expected return", "VaR 99.9%", "CVaR 99.9%", "Names held", "Largest obligor weight"]
    labels += ["Largest multiple", "Turnover", "largest of 20 trades", "Assumptions", "asset correlation is 0.15"]
    assert [label for label in labels if label not in done.out] == []
    assert done.out.index("20 rows read") < done.out.index("Before and after")


@pytest.mark.slow
def test_the_command_is_the_library_on_any_number_of_threads(cli, bonds):
    model = co.GaussianCopula(co.read_portfolio(bonds), correlation=0.15)
    result = co.optimize(model, samples=4000, resamples=0, seed=3, threads=2)
    found = cli("optimize", bonds, *QUICK, "--seed", 3, "--threads", 1, "--json").json
    assert found["validation"]["cvar"] == result.validation.cvar
    assert np.array_equal([row["new_exposure"] for row in found["positions"]], result.positions["new_exposure"])


@pytest.mark.slow
def test_a_result_holds_enough_to_run_it_again(cli, bonds, tmp_path):
    first = cli("optimize", bonds, *QUICK, "--seed", 5, "--max-multiple", 1.2, "--json").json
    settings = "".join(f"{name} = {json.dumps(value)}\n" for name, value in first["settings"].items())
    assert tomllib.loads(settings)["max-multiple"] == 1.2
    (tmp_path / "again.toml").write_text(settings)
    shutil.copy(bonds, tmp_path)
    second = cli(first["command"], "--settings", tmp_path / "again.toml", "--json").json
    assert second["positions"] == first["positions"]


def test_a_settings_file_names_its_files_plainly_but_follows_a_link(cli, bonds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("team/desk").mkdir(parents=True)
    Path("team/bonds.csv").write_bytes(Path(bonds).read_bytes())
    Path("team/desk/settings.toml").write_text('portfolio = "../bonds.csv"')
    Path("link").symlink_to("team/desk", target_is_directory=True)
    for folder, shown in (("team/desk", "team/bonds.csv"), ("link", "link/../bonds.csv")):
        done = cli("risk", "--settings", f"{folder}/settings.toml", "--method", "vasicek")
        assert f"- {Path(shown)}" in done.out


def test_a_study_refuses_to_replace_its_input_before_reading_it(cli, tmp_path):
    (tmp_path / "repetitions.csv").write_text("no portfolio")
    done = cli("study", tmp_path / "repetitions.csv", "--out", tmp_path)
    assert (done.code, "would replace" in done.err) == (2, True)


@pytest.mark.parametrize(
    ("flags", "code", "said"),
    [
        (("--alpha", 99.9), 2, "0.999"),
        (("--alpha", 0.05), 2, "--alpha 0.95"),
        (("--alpha", "nan"), 2, "alpha"),
        (("--samples", 0), 2, "samples"),
        (("--seed", -1), 2, "seed"),
        (("--threads", 0), 2, "threads"),
        (("--dof", 4), 2, "--dof"),
        (("--likelihoods", "ratios.csv"), 2, "--scenarios"),
        (("--mandate", "absent.toml"), 2, "absent.toml"),
        (("--correlashun", 0.1), 2, "--correlation"),
        (("--max-multiple", 0.5), 3, "max_multiple"),
        (("--time-limit", 1e-9), 4, "time"),
    ],
)
def test_each_failure_has_its_code_and_one_message(cli, bonds, flags, code, said):
    done = cli("optimize", bonds, *QUICK, *flags, "--json")
    assert (done.code, done.out) == (code, "")
    assert done.err.count("Error:") == 1
    assert said in done.err.split("Error:")[1]


@pytest.mark.slow
def test_the_date_of_a_portfolio_may_be_given_beside_imported_scenarios(cli, tmp_path):
    (tmp_path / "book.csv").write_text("id,exposure,maturity\nA,100,2031-06-30\n")
    pd.DataFrame({"A": np.arange(1000) / 10}).to_csv(tmp_path / "losses.csv", index=False)
    flags = ["--scenarios", tmp_path / "losses.csv", "--values", "loss", "--alpha", 0.9, "--as-of", "2026-06-30"]
    assert cli("risk", tmp_path / "book.csv", *flags, "--json").json["cvar"] == pytest.approx(94.95)
    assert "--as-of would go unused" in cli("risk", *flags).err


@pytest.mark.parametrize("command", ["frontier", "optimize"])
def test_the_time_limit_covers_a_frontier(cli, bonds, command, monkeypatch):
    monkeypatch.setattr("cvar_opt.jobs.optimize.optimize", None)  # The frontier must stop before this is called.
    done = cli(command, bonds, "--sampler", "crude", "--samples", 4000, "--points", 2, "--time-limit", 1e-9)
    assert done.code == 4
    assert "time limit of 1e-09 s" in done.err
