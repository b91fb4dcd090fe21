"""The `risk` job and command, as a user runs them."""

import json

import numpy as np
import pandas as pd
import pytest
from analytic.reference import enumerated

import cvar_opt as co
from cvar_opt.analytic.methods import METHODS

TABLE = pd.DataFrame(
    {
        "id": list("ABCDEF"),
        "obligor": list("pqrstp"),
        "sector": ["oil", "oil", "=bank", None, "=bank", "oil"],
        "exposure": [100.0, 60, 140, 80, 50, 40],
        "pd": [0.02, 0.05, 0.004, 0.03, 0.08, 0.02],
        "lgd": 0.5,
    }
)
MODEL = co.GaussianCopula(co.Portfolio(TABLE), correlation=0.25)
POLYNOMIAL = ("--shortfall", "polynomial", "--shortfall-level", 0.5)


def law(exposures=TABLE["exposure"]):
    return enumerated(np.array(exposures) / 2, [0, 1, 2, 3, 4, 0], TABLE["pd"][:5].to_numpy(), np.full(5, 0.5))


@pytest.fixture
def risk(cli, tmp_path):
    TABLE.to_csv(tmp_path / "book.csv", index=False)
    return lambda *flags: cli("risk", tmp_path / "book.csv", "--correlation", 0.25, *flags)


@pytest.mark.slow
def test_all_methods_side_by_side(risk):
    flags = ("--method", "all", "--threshold", 100, "--by", "Sector", "--samples", 4000, *POLYNOMIAL)
    found, (var, cvar, _, in_tail) = risk(*flags, "--json").json, law().figures(0.999)
    assert list(found["methods"]) == ["simulation", *METHODS]
    exact = found["methods"]["exact"]
    expected = [cvar, law().above(100), law().polynomial_shortfall(2, 0.5)]
    assert [exact["cvar"], exact["tail_probability"], exact["shortfall"]["value"]] == pytest.approx(expected)
    assert found["var"] == exact["var"] == pytest.approx(var)
    simulated = np.array([found["cvar"], found["tail_probability"], found["shortfall"]["value"]])
    errors = np.array([found["cvar_stderr"], found["tail_probability_stderr"], found["shortfall"]["stderr"]])
    assert np.all((np.abs(simulated - expected) < 4 * errors) & (errors < 0.02 * simulated))
    assert set(found["shortfall"]) == {"kind", "level", "gamma", "value", "stderr", "effective_scenarios", "method"}
    groups = {row["group"]: row["cvar_contribution"] for row in exact["groups"]}
    assert groups == pytest.approx(
        {"oil": in_tail[[0, 1, 5]].sum(), "=bank": in_tail[[2, 4]].sum(), "(blank)": in_tail[3]}
    )
    assert any("Vasicek limit" in warning for warning in found["warnings"])
    shown = risk(*flags).out
    assert all(
        text in shown for text in ("Methods side by side", "Shortfall risk (polynomial", "Contributions by Sector")
    )


@pytest.mark.slow
def test_the_optimum_is_measured_from_its_trade_list(risk, cli, tmp_path):
    flags = ("--correlation", 0.25, "--samples", 3000, "--max-multiple", 2, "--json")
    optimum = cli("optimize", tmp_path / "book.csv", *flags).json
    trades = pd.DataFrame(optimum["positions"])
    trades[["id", "exposure", "new_exposure"]].to_csv(tmp_path / "trades.csv", index=False)
    found = risk("--holdings", tmp_path / "trades.csv", "--method", "exact", "--out", tmp_path / "out", "--json").json
    assert found["cvar"] == pytest.approx(law(trades["new_exposure"]).figures(0.999)[1])
    assert pd.read_csv(tmp_path / "out" / "contributions.csv")["cvar_contribution"].sum() == pytest.approx(
        found["cvar"]
    )
    assert json.loads((tmp_path / "out" / "result.json").read_text())["method"] == "exact"


def test_methods_that_do_not_fit_are_named(risk):
    found = risk("--model", "t", "--dof", 5, "--method", "all", "--samples", 1000, "--json").json
    assert list(found["methods"]) == ["simulation"]
    assert any("Left out: vasicek" in line and "Gaussian copula" in line for line in found["assumptions"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--model", "t", "--dof", 5, "--method", "exact"), "methods that fit are: simulation."),
        (("--method", "exact", "--samples", 100), "--samples"),
        (("--method", "normal", *POLYNOMIAL), "simulation, exact"),
        (("--by", "country"), "no column 'country'"),
        (("--threshold", "nan"), "Give a loss in money"),
        (("--shortfall-level", 0.05), "Give --shortfall polynomial or exponential"),
        (("--shortfall", "polynomial"), "--shortfall-level"),
        ((*POLYNOMIAL, "--shortfall-beta", 1), "--shortfall-beta would go unused"),
        ((*POLYNOMIAL, "--shortfall-gamma", 0), "gamma is 0"),
        (("--shortfall", "exponential", "--shortfall-level", 1), "Give --shortfall-beta"),
    ],
)
def test_refusals(risk, flags, message):
    done = risk(*flags)
    assert done.code == 2
    assert message in " ".join(done.err.split())


def test_threads_change_nothing():
    measure = co.ExponentialShortfall(level=0.05, beta=0.02)
    runs = [co.risk(MODEL, samples=5000, threshold=90, shortfall=measure, threads=count) for count in (1, 2)]
    assert runs[0].to_dict() == runs[1].to_dict()


@pytest.mark.parametrize(("threshold", "chance"), [(-1, 1), (235, 0), (1e9, 0)])
def test_thresholds_beyond_the_possible_losses(threshold, chance):
    assert co.risk(MODEL, samples=2000, threshold=threshold).tail_probability == pytest.approx(
        chance, abs=0.05 * chance
    )


def test_a_book_that_holds_nothing():
    found = co.risk(MODEL, holdings=np.zeros(6), samples=500, shortfall=co.PolynomialShortfall(level=2))
    assert (found.var, found.cvar) == (0, 0)
    assert found.shortfall.value == pytest.approx(-2, abs=0.1)


def test_imported_scenarios_and_their_tail_alone():
    cells = np.column_stack([np.arange(1000.0), np.ones(1000)])
    measure = co.PolynomialShortfall(level=1)
    whole = co.risk(co.ScenarioSet(cells), alpha=0.95, threshold=980, shortfall=measure)
    tail = co.ScenarioSet(cells[900:], total_scenarios=1000)
    part = co.risk(tail, alpha=0.95, threshold=980, shortfall=measure)
    for found in whole, part:
        assert (found.var, found.cvar, found.tail_probability) == pytest.approx((950, 975.5, 0.02))
        assert found.positions["var_contribution"].tolist() == pytest.approx([949, 1])
        assert np.sum(np.maximum(cells.sum(axis=1) - found.shortfall.value, 0) ** 2) / 2000 == pytest.approx(1)
    for refused, message in ({"threshold": 500}, "start at a loss of 901"), ({"holdings": [2, 1]}, "only the tail"):
        with pytest.raises(co.InputError, match=message):
            co.risk(tail, alpha=0.95, **refused)
    with pytest.raises(co.InputError, match="needs a model"):
        co.risk(tail, method="exact")


def test_a_mandates_broken_limits_are_warnings():
    mandate = {"positions": {"max_weight": 0.25}, "cvar_limits": [{"alpha": 0.99, "max": 10}]}
    assert len(co.risk(MODEL, mandate=mandate, samples=4000).warnings) == 2
    warnings = co.risk(MODEL, mandate=mandate, method="exact").warnings
    assert any("only by the simulation method" in warning for warning in warnings)


def test_a_threshold_that_no_unaimed_scenario_reaches_is_refused(risk):
    flags = ("--threshold", 230, "--alpha", 0.9, "--samples", 2000)
    refused = risk(*flags, "--sampler", "crude")
    assert refused.code == 2
    assert "--sampler adaptive" in " ".join(refused.err.split())
    found = risk(*flags, "--sampler", "adaptive", "--json").json
    assert found["tail_probability"] == pytest.approx(law().above(230), rel=0.1)
    with pytest.raises(co.InputError, match="largest loss is 999"):
        co.risk(co.ScenarioSet(np.arange(1000.0)[:, None]), alpha=0.8, threshold=1000)


def test_a_shortfall_risk_that_rests_on_one_scenario_is_refused():
    scenarios = co.ScenarioSet(1000 * np.arange(1000.0)[:, None])
    with pytest.raises(co.InputError, match="single scenario"):
        co.risk(scenarios, alpha=0.8, shortfall=co.ExponentialShortfall(level=0.05, beta=0.01))


def test_a_confirmed_reading_of_the_holdings_holds_for_every_method(tmp_path):
    rows = [f"{label},{2 * size},kept" for label, size in zip(TABLE["id"], TABLE["exposure"], strict=True)]
    (path := tmp_path / "book.csv").write_text("\n".join(["id,new_exposure,remark", *rows]).removesuffix(",kept"))
    with pytest.raises(co.InputError, match="whole-file"):
        co.compare_methods(MODEL, holdings=path, samples=2000)
    found = co.compare_methods(MODEL, holdings=path, samples=2000, confirm="whole-file")
    assert found["exact"].cvar == pytest.approx(2 * co.risk(MODEL, method="exact").cvar)
