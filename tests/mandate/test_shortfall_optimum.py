"""Shortfall risk as objective and as limit, against a search over every book of three bonds."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import cvar_opt as co
from benchmarks.small_books import default_patterns, pattern_probabilities

TABLE = pd.DataFrame(
    {
        "id": list("ABC"),
        "exposure": [20.0, 30.0, 50.0],
        "pd": [0.01, 0.03, 0.08],
        "lgd": [0.7, 0.6, 0.5],
        "expected_return": [0.01, 0.025, 0.04],
    }
)
BOOK, CORRELATION = co.Portfolio(TABLE), 0.2
UNIT_LOSSES = default_patterns(3) * TABLE["lgd"].to_numpy()
CHANCES = pattern_probabilities(TABLE["pd"].to_numpy(), np.full(3, CORRELATION**0.5))
# Each pattern ten times, so that held-out parts have scenarios too.
LAW = co.ScenarioSet(
    np.repeat(UNIT_LOSSES * BOOK.exposure, 10, axis=0), likelihood_ratios=np.repeat(8 * CHANCES, 10), ids=BOOK.ids
)
RATES = TABLE["expected_return"].to_numpy()
MEASURES = {
    "square": {"kind": "polynomial", "level": 0.5, "gamma": 2},
    "cube": {"kind": "polynomial", "level": 5.0, "gamma": 3},
    "exponential": {"kind": "exponential", "level": 0.05, "beta": 0.2},
}
each_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)


def true_risk(measure, exposures):
    """By bisection on the definition, for each row of `exposures`."""
    losses = np.atleast_2d(exposures) @ UNIT_LOSSES.T
    low, high = np.full((len(losses), 1), -200.0), np.full((len(losses), 1), 200.0)
    for _ in range(50):
        middle = (low + high) / 2
        if measure["kind"] == "polynomial":
            penalty = np.maximum(losses - middle, 0) ** measure["gamma"] / measure["gamma"]
        else:
            penalty = np.exp(measure["beta"] * (losses - middle))
        is_over = (penalty @ CHANCES > measure["level"])[:, np.newaxis]
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    return low[:, 0]


def least_risk(measure, income=None):
    """Over ever finer grids of the books worth 100, or of those among them that earn exactly `income`."""
    centre, best = np.array([50.0, 50.0]), np.inf
    for reach in 50 * 0.2 ** np.arange(7):
        steps = np.linspace(-reach, reach, 31)
        if income is None:
            a, b = (side.ravel() for side in np.meshgrid(centre[0] + steps, centre[1] + steps))
        else:
            a = np.maximum(centre[0] + steps, 0)
            b = (100 * RATES[2] - income - a * (RATES[2] - RATES[0])) / (RATES[2] - RATES[1])
        books = np.column_stack([a, b, 100 - a - b])
        books = books[(books >= 0).all(axis=1)]
        risks = true_risk(measure, books)
        centre, best = books[np.argmin(risks), :2], risks.min()
    return best


def solved(mandate, alpha=0.99):
    """LAW is the whole distribution and no sample, so it is trusted."""
    return co.optimize(LAW, portfolio=BOOK, mandate=mandate | {"trust_scenarios": True}, alpha=alpha, resamples=0)


@each_measure
@pytest.mark.parametrize("income", [None, 3.0])
@pytest.mark.slow
def test_least_shortfall_is_that_of_the_search(measure, income):
    floor = "none" if income is None else income / 100
    result = solved({"objective": "min-shortfall", "shortfall": measure, "min_return": floor})
    risk = true_risk(measure, result.positions["new_exposure"].to_numpy())[0]
    assert risk == pytest.approx(least_risk(measure, income), rel=1e-5)
    assert result.shortfall.optimal.value == pytest.approx(risk, rel=1e-9)
    assert result.shortfall.current.value == pytest.approx(true_risk(measure, BOOK.exposure)[0], rel=1e-9)


@each_measure
def test_most_return_under_a_limit_and_its_worth_are_those_of_the_search(measure):
    most = least_risk(measure, 3.0)
    result = solved({"objective": "max-return", "shortfall": measure, "max_shortfall": most})
    assert result.positions["new_exposure"] @ RATES == pytest.approx(3.0, rel=1e-5)
    (limit,) = (limit for limit in result.binding_limits if limit.key == "max_shortfall")
    assert least_risk(measure, 3.0 + limit.worth) - most == pytest.approx(limit.step, rel=5e-3)


def test_least_cvar_under_a_limit_is_that_of_the_search():
    measure, frozen = MEASURES["exponential"], {"frozen": ["B"]}

    def book(a):
        return np.array([a, 30, 70 - a])

    def cvar(a):
        losses = UNIT_LOSSES @ book(a)
        return min(losses + np.maximum(losses - losses[:, np.newaxis], 0) @ CHANCES / 0.2)

    # At 80% the CVaR is a multiple of the expected loss, so it wants all the A that the limit allows.
    most = true_risk(measure, book(55))[0]
    assert brentq(lambda a: true_risk(measure, book(a))[0] - most, 45, 70) == pytest.approx(55)
    assert cvar(56) < cvar(55) < cvar(54)
    mandate = {"min_return": "none", "positions": frozen, "shortfall": measure, "max_shortfall": most}
    result = solved(mandate, alpha=0.8)
    assert result.optimal.cvar == pytest.approx(cvar(55), rel=1e-5)


def test_a_limit_out_of_reach_names_one_that_works():
    mandate = {"objective": "max-return", "shortfall": MEASURES["square"], "max_shortfall": 1.0}
    with pytest.raises(co.InfeasibleError) as caught:
        solved(mandate)
    nearest = caught.value.limits[0].nearest
    assert 1 < nearest / least_risk(MEASURES["square"]) < 1.002
    assert solved(mandate | {"max_shortfall": nearest}).shortfall.optimal.value == pytest.approx(nearest, rel=1e-5)


@pytest.fixture
def run(cli, tmp_path):
    TABLE.to_csv(tmp_path / "bonds.csv", index=False)

    def call(command, *flags, mandate=None):
        if mandate is not None:
            (tmp_path / "mandate.toml").write_text(mandate)
            flags += ("--mandate", tmp_path / "mandate.toml")
        flags += ("--resamples", 0) if command == "optimize" else ()
        return cli(command, tmp_path / "bonds.csv", "--correlation", CORRELATION, "--samples", 4000, "--json", *flags)

    return call


def as_flags(measure):
    pairs = ((f"--shortfall-{key}".removesuffix("-kind"), value) for key, value in measure.items())
    return [word for pair in pairs for word in pair]


def as_table(measure):
    return "[shortfall]\n" + "".join(f"{key} = {value!r}\n" for key, value in measure.items())


def new_exposures(found):
    return np.array([row["new_exposure"] for row in found["positions"]])


@pytest.mark.parametrize("name", ["square", "exponential"])
@pytest.mark.slow
def test_the_command_finds_the_optimum_by_simulation_with_the_measure_in_flags(run, name):
    measure = MEASURES[name]
    found = run("optimize", *as_flags(measure), mandate='objective = "min-shortfall"\nmin_return = "none"').json
    risk, validation = true_risk(measure, new_exposures(found))[0], found["shortfall"]["validation"]
    assert risk == pytest.approx(least_risk(measure), rel=5e-3)
    assert validation["value"] == pytest.approx(risk, rel=1e-6, abs=4 * (validation["stderr"] or 0))


@pytest.mark.parametrize("name", ["square", "exponential"])
def test_the_command_keeps_a_limit_with_the_measure_in_the_file(run, name):
    measure = MEASURES[name]
    most = least_risk(measure, 3.0)
    found = run("optimize", "--objective", "max-return", "--max-shortfall", most, mandate=as_table(measure)).json
    assert true_risk(measure, new_exposures(found))[0] == pytest.approx(most, rel=0.01)
    assert new_exposures(found) @ RATES == pytest.approx(3.0, rel=0.01)


def test_risk_reports_a_measure_beside_a_mandate_that_has_none(run):
    measure = MEASURES["exponential"]
    found = run("risk", *as_flags(measure), mandate="[positions]\nmax_weight = 0.4").json
    value, stderr = found["shortfall"]["value"], found["shortfall"]["stderr"]
    assert value == pytest.approx(true_risk(measure, BOOK.exposure)[0], abs=4 * stderr)
    assert any("weight of C is 50%" in warning for warning in found["warnings"])


def test_a_measure_that_nothing_uses_is_refused(run):
    for done in (run("optimize", *as_flags(MEASURES["square"])), run("optimize", mandate=as_table(MEASURES["square"]))):
        assert done.code == 2
        assert "either the objective or limited" in done.err
