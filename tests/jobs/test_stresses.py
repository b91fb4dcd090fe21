"""Stressed figures and robust optima, against enumeration."""

import numpy as np
import pytest
from jobs.lumpy import ALPHA, BONDS, IS_BANK, SIZES, best, cvar, distribution, model

import cvar_opt as co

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


def test_imported_scenarios_cannot_be_stressed():
    scenarios = co.ScenarioSet(distribution()[0], ids=BONDS["id"])
    with pytest.raises(co.InputError, match="stressed run"):
        co.optimize(scenarios, portfolio=co.Portfolio(BONDS), stresses=[BANKS])
