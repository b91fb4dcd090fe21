"""Stressed figures and robust optima, against enumeration."""

import numpy as np
import pandas as pd
import pytest
from jobs.lumpy import ALPHA, BONDS, IS_BANK, SIZES, best, cvar, distribution, model

import cvar_opt as co
from cvar_opt.output.headlines import headline

BANKS = {"name": "Banks", "where": {"sector": ["Banking"]}, "pd_multiple": 12, "lgd_add": 0.2}
TOGETHER = {"name": "Together", "correlation": 0.4}
OF_BANKS = distribution(BONDS.assign(pd=BONDS["pd"] * (1 + 11 * IS_BANK), lgd=BONDS["lgd"] + 0.2 * IS_BANK))
CAPPED = {"positions": {"max_multiple": 3}}
TODAY = np.ones(len(BONDS))


def agrees(figures, exact):
    return (
        abs(figures.cvar - exact) < max(4 * figures.cvar_stderr, 1e-9 * exact) and figures.cvar_stderr < 0.005 * exact
    )


def test_each_stress_gives_the_enumerated_cvar_of_both_books():
    failure = {"name": "C fails", "where": {"id": "C"}, "default": True}
    at_once = 0.7 * 210 * (BONDS["id"] == "C").to_numpy()
    survivors = BONDS.assign(lgd=BONDS["lgd"] * (BONDS["id"] != "C"))
    exact = [distribution(), OF_BANKS, distribution(correlation=0.4), distribution(survivors, at_once=at_once)]
    result = co.stress(model(), [BANKS, TOGETHER, failure], trades={"C": -105, "B": 105}, alpha=ALPHA)
    proposed = np.array([1, 2.75, 0.5, 1, 1, 1, 1])
    for row, truth in zip([result.base, *result.stresses], exact, strict=True):
        assert agrees(row.current, cvar(truth, TODAY)), row.name
        assert agrees(row.proposed, cvar(truth, proposed)), row.name
        assert row.proposed.expected_loss == pytest.approx(truth[1] @ truth[0] @ proposed, rel=1e-6)
    assert [row.current.immediate_loss for row in result.stresses] == pytest.approx([0, 0, 147])
    assert result.stresses[2].proposed.immediate_loss == pytest.approx(73.5)


def test_a_stress_does_not_depend_on_the_others_in_its_file():
    alone, second = (co.stress(model(), some, samples=2000).stresses[-1] for some in ([BANKS], [TOGETHER, BANKS]))
    assert alone == second
    assert alone.proposed is None


@pytest.mark.slow
def test_the_worst_case_optimum_is_the_true_one_and_says_what_it_costs():
    models = [distribution(), OF_BANKS, distribution(correlation=0.4)]
    mandate = CAPPED | {"objective": "min-worst-cvar"}
    result = co.optimize(model(), mandate=mandate, stresses=[BANKS, TOGETHER], alpha=ALPHA, resamples=2)
    worst = max(cvar(exact, result.x) for exact in models)
    assert worst < 1.003 * best(models)[0]
    least, plain = best(models[:1])
    found = result.robustness
    assert found.plain.worst_stress == "Banks"
    assert found.cost == pytest.approx(cvar(models[0], result.x) - least, abs=0.01 * least)
    assert found.saving == pytest.approx(cvar(OF_BANKS, plain) - worst, abs=0.03 * worst)
    assert agrees(result.stresses[0].proposed, cvar(OF_BANKS, result.x))


def test_a_limit_under_a_stress_holds_in_truth():
    free = cvar(OF_BANKS, best([distribution()])[1])
    most = (free + best([OF_BANKS])[0]) / 2
    mandate = CAPPED | {"cvar_limits": [{"alpha": ALPHA, "max": most, "stress": "Banks"}]}
    result = co.optimize(model(), mandate=mandate, stresses=[BANKS], alpha=ALPHA, resamples=0)
    assert cvar(OF_BANKS, result.x) == pytest.approx(most, rel=0.003)
    assert cvar(distribution(), result.x) == pytest.approx(best([distribution()], [(OF_BANKS, most)])[0], rel=0.003)
    (check,) = result.to_dict()["cvar_limits"]
    assert (check["stress"], check["max"]) == ("Banks", most)
    broken = co.risk(model(), mandate=mandate, stresses=[BANKS], alpha=ALPHA, holdings=best([distribution()])[1])
    assert any("under stress Banks" in warning for warning in broken.warnings)


def test_the_command_reads_a_file_and_gives_json(cli, tmp_path):
    BONDS.to_csv(tmp_path / "bonds.csv", index=False)
    text = '[[stress]]\nname = "Wider"\nspread_shift = 0.01\n\n[[stress]]\nname = "Fat tails"\nmodel = "t"\ndof = 5\n'
    (tmp_path / "stresses.toml").write_text(text)
    flags = ["--stresses", tmp_path / "stresses.toml", "--correlation", 0.25, "--samples", 4000]
    found = cli("stress", tmp_path / "bonds.csv", *flags, "--json").json
    wider, fat = found["stresses"]
    assert wider["current"]["immediate_loss"] == pytest.approx(0.01 * SIZES @ BONDS["duration"], rel=0.04)
    assert fat["current"]["cvar"] > 1.1 * found["base"]["current"]["cvar"]
    assert "stresses" in [file["role"] for file in found["inputs"]]
    assert "Fat tails" in cli("stress", tmp_path / "bonds.csv", *flags).out


@pytest.mark.parametrize(
    ("stresses", "message"),
    [
        ([], "holds no stress"),
        ({"name": "A", "pd_multiple": 2}, r"\[\[stress\]\]"),
        ([{"pd_multiple": 2}], "has no name"),
        ([BANKS, BANKS], "more than one stress is named Banks"),
        ([{"name": "A", "pd_multiplier": 2}], "pd_multiple"),
        ([{"name": "A", "spread_shift": 100}], "0.01 for 100 bp"),
        ([{"name": "A"}], "changes no"),
        ([{"name": "A", "where": {"sector": "Banking"}, "correlation": 0.5}], "whole book"),
        ([BANKS | {"where": {"sector": "Bankng"}}], "Bankng"),
        ([BANKS | {"name": str(number)} for number in range(101)], "limit is 100"),
    ],
)
def test_a_faulty_stress_is_refused_by_its_place(stresses, message):
    with pytest.raises(co.CvarOptError, match=message):
        co.stress(model(), stresses)


def run(exact):
    """An enumerated distribution as another system's weighted scenarios."""
    losses, probabilities = exact
    return co.ScenarioSet(losses, likelihood_ratios=probabilities * len(losses), ids=BONDS["id"])


def test_imported_scenarios_are_stressed_by_another_run_a_default_or_a_shift():
    is_c = (BONDS["id"] == "C").to_numpy()
    failure = {"where": {"id": "C"}, "default": True}
    stresses = [
        {"name": "Banks", "scenarios": run(OF_BANKS)},
        {"name": "C fails", **failure},
        {"name": "Both", "scenarios": run(OF_BANKS), **failure},
        {"name": "Rates", "rate_shift": 0.01},
    ]
    shifted = SIZES * -np.expm1(-0.01 * BONDS["duration"].to_numpy())
    exact = [OF_BANKS, *((np.where(is_c, 147.0, each[0]), each[1]) for each in (distribution(), OF_BANKS))]
    exact.append((distribution()[0] + shifted, distribution()[1]))
    book = co.Portfolio(BONDS)
    result = co.stress(run(distribution()), stresses, portfolio=book, trades={"C": -105, "B": 105}, alpha=ALPHA)
    proposed = np.array([1, 2.75, 0.5, 1, 1, 1, 1])
    for row, truth in zip(result.stresses, exact, strict=True):
        assert (row.current.cvar, row.proposed.cvar) == pytest.approx((cvar(truth, TODAY), cvar(truth, proposed)))
    # So few weighted scenarios give no expected loss, and the portfolio's PDs must stand in for the base run only.
    expected = [None, exact[1][1] @ exact[1][0] @ proposed, None, exact[3][1] @ exact[3][0] @ proposed]
    assert [row.proposed.expected_loss for row in result.stresses] == pytest.approx(expected)
    assert [row.current.immediate_loss for row in result.stresses] == pytest.approx([0, 147, 147, shifted.sum()])


def test_the_worst_case_and_a_limit_hold_across_imported_runs():
    given = {"portfolio": co.Portfolio(BONDS), "stresses": [{"name": "Banks", "scenarios": run(OF_BANKS)}]}
    base, given = distribution(), given | {"alpha": ALPHA, "resamples": 2}
    exact = CAPPED | {"trust_scenarios": True}
    result = co.optimize(run(base), mandate=exact | {"objective": "min-worst-cvar"}, **given)
    assert max(cvar(each, result.x) for each in (base, OF_BANKS)) == pytest.approx(best([base, OF_BANKS])[0])
    assert result.robustness.cost == pytest.approx(cvar(base, result.x) - best([base])[0])
    assert any(line.startswith("The worst CVaR, with or without a stress, falls") for line in headline(result))
    most = (cvar(OF_BANKS, best([base])[1]) + best([OF_BANKS])[0]) / 2
    limit = {"alpha": ALPHA, "max": most, "stress": "Banks"}
    result = co.optimize(run(base), mandate=exact | {"cvar_limits": [limit]}, **given)
    assert cvar(base, result.x) == pytest.approx(best([base], [(OF_BANKS, most)])[0])


def test_a_stressed_run_is_validated_on_held_out_scenarios_of_its_own():
    rng, ids = np.random.default_rng(0), [f"B{number}" for number in range(30)]
    base, worse = (co.ScenarioSet(100.0 * (rng.random((500, 30)) < p), ids=ids) for p in (0.02, 0.05))
    book = co.Portfolio(BONDS.iloc[[0] * 30].assign(id=ids, exposure=100))
    mandate = {"cvar_limits": [{"alpha": 0.95, "max": 1e4, "stress": "Worse"}], "objective": "min-worst-cvar"}
    mandate["trust_scenarios"] = True
    stresses = [{"name": "Worse", "scenarios": worse}]
    result = co.optimize(base, portfolio=book, mandate=mandate, stresses=stresses, alpha=0.95, resamples=0)
    assert result.stresses[0].current.expected_loss == pytest.approx(worse.matrix.times(np.ones(30)).mean())
    assert result.cvar_limits[0].cvar > 1.1 * result.stresses[0].proposed.cvar


def test_the_plain_optimum_that_the_worst_case_is_set_against_obeys_the_users_constraints():
    base = distribution()
    stresses = [{"name": "Banks", "scenarios": run(OF_BANKS)}]
    caps = [co.Linear({label: 1}, upper=1.2) for label in BONDS["id"]]
    mandate = {"objective": "min-worst-cvar", "trust_scenarios": True}
    given = {"portfolio": co.Portfolio(BONDS), "stresses": stresses, "alpha": ALPHA, "resamples": 0}
    result = co.optimize(run(base), mandate=mandate, constraints=caps, **given)
    assert result.robustness.plain.base_cvar == pytest.approx(best([base], most=1.2)[0])


def test_a_stress_takes_a_sheet_from_the_workbook_beside_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "desk").mkdir()
    for folder, correlation in {tmp_path: 0.05, tmp_path / "desk": 0.4}.items():
        matrix = correlation + (1 - correlation) * np.eye(len(BONDS))
        pd.DataFrame(matrix, BONDS["id"], BONDS["id"]).to_excel(folder / "matrices.xlsx", sheet_name="Crisis")
    text = '[[stress]]\nname = "Together"\nobligor_correlation = "matrices.xlsx#Crisis"\n'
    (tmp_path / "desk" / "stresses.toml").write_text(text)
    (row,) = co.stress(model(), "desk/stresses.toml", alpha=ALPHA).stresses
    assert agrees(row.current, cvar(distribution(correlation=0.4), TODAY))


def test_the_command_finds_a_stressed_run_beside_the_file_of_stresses(cli, tmp_path):
    BONDS.to_csv(tmp_path / "bonds.csv", index=False)
    for name, (losses, probabilities) in {"base": distribution(), "banks": OF_BANKS}.items():
        pd.DataFrame(-losses, columns=BONDS["id"]).to_csv(tmp_path / f"{name}.csv", index=False)
        pd.DataFrame({"likelihood": probabilities * len(losses)}).to_csv(tmp_path / f"{name}_h.csv", index=False)
    text = '[[stress]]\nname = "Banks"\nscenarios = "banks.csv"\nlikelihoods = "banks_h.csv"\nvalues = "pnl"\n'
    (tmp_path / "stresses.toml").write_text(text)
    flags = ["--scenarios", tmp_path / "base.csv", "--likelihoods", tmp_path / "base_h.csv", "--values", "pnl"]
    flags += ["--stresses", tmp_path / "stresses.toml", "--alpha", ALPHA, "--json"]
    found = cli("stress", tmp_path / "bonds.csv", *flags).json
    assert found["stresses"][0]["current"]["cvar"] == pytest.approx(cvar(OF_BANKS, TODAY))
    assert "banks_h.csv" in [file["path"] for file in found["inputs"]]


@pytest.mark.parametrize(
    ("stress", "message"),
    [
        (BANKS, "lgd_add, pd_multiple would change a model.*stressed run"),
        (TOGETHER, "correlation would change a model"),
        ({"name": "A", "values": "pnl"}, "Name one"),
        ({"name": "A", "scenarios": 3}, r"stress\[1\] \(A\)"),
        ({"name": "A", "scenarios": pd.DataFrame(OF_BANKS[0], columns=BONDS["id"])}, 'as values = "pnl"'),
    ],
)
def test_what_has_no_meaning_for_imported_scenarios_is_refused_with_a_remedy(stress, message):
    with pytest.raises(co.InputError, match=message):
        co.stress(run(distribution()), [stress], portfolio=co.Portfolio(BONDS))


def test_a_shift_of_rates_that_the_model_takes_as_hedged_is_refused():
    book = co.Portfolio(BONDS.assign(rating="BBB", spread=0.01))
    hedged = co.MarkToMarket(book, assume="corporate-bonds", rate_volatility=0.0)
    with pytest.raises(co.InputError, match="no such hedge"):
        co.stress(hedged, [{"name": "Rates", "rate_shift": 0.01}], alpha=0.9, sampler="crude", samples=2000)


def test_another_run_is_no_stress_of_a_model():
    with pytest.raises(co.InputError, match="cvar-opt simulate"):
        co.stress(model(), [{"name": "A", "scenarios": run(OF_BANKS)}])
