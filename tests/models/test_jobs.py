"""Every model through every job, from files, against its exact law."""

import numpy as np
import pandas as pd
import pytest
from models.small_cases import MATRIX, SPREADS, small_case

import cvar_opt as co

ALPHA, SAMPLES = 0.99, 4000
RATES = "speed = 0.3\nmean = 0.04\nvolatility = 0.012\ninitial = 0.03\nrisk_price = 0.2\nasset_correlation = -0.15\n"
MIGRATION = "--migration --transitions matrix.csv"
FLAGS = {
    "t": "--model t --dof 5",
    "skew-t": "--model skew-t --dof 8 --skew 0.8",
    "creditrisk-plus": "--model creditrisk-plus --sector-variance energy=1.5 --sector-variance retail=0.6",
    "migration": MIGRATION,
    "migration-t": f"{MIGRATION} --model t --dof 6",
    "rates": f"{MIGRATION} --curves spreads.csv --rates rates.toml",
    "recovery": "",
}


@pytest.fixture
def side_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MATRIX.to_csv("matrix.csv")
    pd.DataFrame({"rating": list(SPREADS), "spread": list(SPREADS.values())}).to_csv("spreads.csv", index=False)
    (tmp_path / "rates.toml").write_text(RATES)


@pytest.fixture(params=FLAGS)
def job(request, cli, side_files):
    """The small case, and a function that runs a command on its files."""
    case, flags = small_case(request.param), FLAGS[request.param]
    table = case.model.portfolio.table
    table.drop(columns=["pd"] * (MIGRATION in flags)).to_csv("book.csv", index=False)

    def run(command, *more):
        common = "--alpha", ALPHA, "--samples", SAMPLES, "--threads", 1, "--json"
        return cli(command, "book.csv", *flags.split(), *common, *more).json

    return case, run


def true_cvar(case, x):
    return co.conditional_value_at_risk(case.exact.losses @ x, case.exact.probabilities, ALPHA)


def test_risk(job):
    case, run = job
    found, today = run("risk", "--sampler", "glasserman-li"), case.model.portfolio.today
    assert found["expected_loss"] == pytest.approx(case.exact.probabilities @ case.exact.losses @ today)
    assert abs(found["cvar"] - true_cvar(case, today)) < 4 * found["cvar_stderr"] < 0.15 * found["cvar"]


@pytest.mark.slow
def test_optimize(job):
    case, run = job
    found = run("optimize")
    x = np.array([position["new_exposure"] / position["exposure"] for position in found["positions"]])
    validation = found["validation"]
    assert abs(validation["cvar"] - true_cvar(case, x)) < 5 * validation["cvar_stderr"] + 2e-4 * validation["cvar"]
    assert true_cvar(case, x) < 0.99 * true_cvar(case, case.model.portfolio.today)


@pytest.mark.slow
def test_frontier(job):
    points = job[1]("frontier", "--points", 3, "--sampler", "crude")["points"]
    assert len(points) == 3
    assert (np.diff([[point["expected_return"], point["cvar"]] for point in points], axis=0) > 0).all()


@pytest.mark.slow
def test_simulate_writes_the_scenarios_that_python_draws(job):
    case, run = job
    run("simulate", "--sampler", "crude", "--out", "drawn")
    drawn = co.simulate(case.model, SAMPLES, sampler="crude", alpha=ALPHA)
    written = pd.read_csv("drawn/scenarios.csv")[list(drawn.ids)].sum(axis=1)
    assert np.allclose(written, drawn.losses.sum(axis=1), rtol=1e-6, atol=1e-6) and written.any()


def test_study(job):
    case, run = job
    found = run("study", "--repetitions", 3, "--sampler", "crude")["samplers"]["crude"]
    assert 0.4 < found["mean"]["cvar"] / true_cvar(case, case.model.portfolio.today) < 1
    assert found["variance"]["weights"] > 0


def test_zeros_coupons_calls_and_random_recovery_in_one_file(cli, side_files, tmp_path):
    (tmp_path / "book.csv").write_text(
        "id,obligor,rating,exposure,yield,recovery,lgd_sd,coupon,maturity,strike,expiry\n"
        "zero,a,A,100,4.5%,40%,20%,0%,2030-06-30,,\n"
        "coupon,b,BB,100,8%,40%,20%,7%,2031-01-15,,\n"
        "short,c,BBB,100,5%,40%,,5%,2025-12-31,,\n"
        "call,b,BB,5,9%,40%,,,2030-06-30,0.85,2027-06-30\n"
    )
    files = {"transitions": "matrix.csv", "curves": "spreads.csv", "rates": "rates.toml"}
    model = co.Migration(co.read_portfolio("book.csv"), as_of="2025-06-30", dof=6, **files)
    flags = *FLAGS["rates"].split(), "--as-of", "2025-06-30", "--model", "t", "--dof", 6, "--alpha", ALPHA, "--json"
    found = cli("optimize", "book.csv", *flags, "--samples", SAMPLES).json["current"]
    crude = co.risk(model, alpha=ALPHA, sampler="crude", samples=200_000)
    assert abs(found["cvar"] - crude.cvar) < 4 * np.hypot(found["cvar_stderr"], crude.cvar_stderr) < 0.1 * crude.cvar
    assert any("1 positions are calls" in line for line in crude.assumptions)
