"""`optimize(constraints=)` and `frontier(constraints=)`, against a cvxpy model that is written here."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

ALPHA = 0.9
IDS = list("ABCDEF")
SIZES = np.array([50.0, 30.0, 20.0, 40.0, 10.0, 25.0])
BOOK = co.Portfolio(pd.DataFrame({"id": IDS, "exposure": SIZES, "expected_return": np.linspace(0.01, 0.04, 6)}))
LOSSES = np.random.default_rng(0).standard_t(5, (400, 6)) * np.linspace(0.01, 0.06, 6) * SIZES
SCENARIOS = co.ScenarioSet(LOSSES, ids=IDS)
MANDATE = {"min_return": "none", "trust_scenarios": True}
MONEY = pd.Series(SIZES, IDS)
optimize = partial(co.optimize, SCENARIOS, portfolio=BOOK, mandate=MANDATE, alpha=ALPHA, resamples=0)


def least_cvar(limits):
    x = cp.Variable(6, nonneg=True)
    var = cp.Variable()
    cvar = var + cp.sum(cp.pos(LOSSES @ x - var)) / (len(LOSSES) * (1 - ALPHA))
    return cp.Problem(cp.Minimize(cvar), [SIZES @ x == SIZES.sum(), *limits(x)]).solve(cp.CLARABEL)


CASES = {
    "a dictionary, in any case": (co.Linear({"b": 1, "A": 1}, upper=2.5), lambda x: [x[0] + x[1] <= 2.5]),
    "money": (co.Linear(MONEY[["F", "E"]], lower=40), lambda x: [25 * x[5] + 10 * x[4] >= 40]),
    "an equality": (co.Linear({"A": 1, "D": -2}, 0, 0), lambda x: [x[0] == 2 * x[3]]),
    "rows whose limits match by label": (
        co.Linear(
            pd.DataFrame({"C": [0, 1], "A": [1, 0]}, ["first", "third"]),
            lower=pd.Series({"third": 2, "first": -np.inf}),
            upper=pd.Series({"third": 5, "first": 1.2}),
        ),
        lambda x: [x[0] <= 1.2, x[2] >= 2, x[2] <= 5],
    ),
    "trades": (
        co.Linear({}, upper=30, per_trade=MONEY[["A", "F"]]),
        lambda x: [50 * cp.abs(x[0] - 1) + 25 * cp.abs(x[5] - 1) <= 30],
    ),
    "tiny coefficients": (co.Linear({"A": 1e-9}, upper=1.2e-9), lambda x: [x[0] <= 1.2]),
    "huge coefficients": (co.Linear({"A": 1e12}, upper=1.2e12), lambda x: [x[0] <= 1.2]),
}


@pytest.mark.parametrize(("constraint", "limits"), CASES.values(), ids=CASES)
def test_the_optimum_is_that_of_cvxpy(constraint, limits):
    result = optimize(constraints=[constraint])
    assert result.optimal.cvar == pytest.approx(least_cvar(limits), rel=1e-6)
    assert result.optimal.cvar > 1.01 * least_cvar(lambda x: [])
    assert any(limit.is_binding for limit in result.limits if limit.key.startswith("constraints[0]"))


def test_a_constraint_means_what_it_means_to_solve():
    own = co.Linear(dict.fromkeys(IDS, 0) | {"A": 1, "B": 1}, upper=2.5)
    budget = co.Linear(SIZES, SIZES.sum(), SIZES.sum())
    solution = co.solve(co.Problem(SCENARIOS, co.MinCVaR(ALPHA), [co.Bounds(0), budget, own]))
    np.testing.assert_allclose(optimize(constraints=[own]).x, solution.x, atol=1e-7)


def test_it_has_a_row_among_the_limits_and_a_price():
    result = optimize(constraints=[co.Linear(MONEY[["A", "B"]].rename("core"), upper=100)])
    (row,) = (limit for limit in result.limits if limit.key == "constraints[0].upper")
    assert (row.name, row.before, row.after, row.limit) == ("constraint core", 80, 100, 100)
    assert result.holdings[["A", "B"]].sum() == pytest.approx(100)
    (price,) = (limit for limit in result.binding_limits if limit.key == row.key)
    relaxed = least_cvar(lambda x: [SIZES[:2] @ x[:2] <= 100 + price.step])
    assert price.worth == pytest.approx(result.optimal.cvar - relaxed, rel=1e-4)


def test_a_conflict_names_it_with_the_nearest_limit_that_works():
    capped = MANDATE | {"positions": {"max_multiple": 1.5}}
    with pytest.raises(co.InfeasibleError, match=r"constraints\[0\].lower = 3 \(it is 4\)") as caught:
        optimize(mandate=capped, constraints=[co.Linear({"A": 1, "B": 1}, lower=4)])
    assert {limit.key for limit in caught.value.limits} == {"constraints[0].lower", "positions.max_multiple"}


def test_the_recheck_catches_a_constraint_that_the_solver_never_saw(monkeypatch):
    from cvar_opt.mandate.keys.constraints import OwnTotal
    from cvar_opt.mandate.rules import Total

    monkeypatch.setattr(OwnTotal, "rows", lambda self, limits: Total.rows(self, limits + 100))
    with pytest.raises(co.SolverError, match=r"constraints\[0\].upper"):
        optimize(constraints=[co.Linear({"A": 1}, upper=1.2)])


def test_whole_lots_keep_to_it():
    result = optimize(mandate=MANDATE | {"trading": {"lot": 5}}, constraints=[co.Linear(MONEY[["A"]], upper=63)])
    assert result.holdings["A"] == pytest.approx(60)


def test_every_point_of_a_frontier_keeps_to_it():
    own = [co.Linear({"A": 1, "F": 1}, upper=1.5)]
    curve = co.frontier(SCENARIOS, portfolio=BOOK, mandate=MANDATE, constraints=own, alpha=ALPHA, points=3)
    for point in curve.points:
        floor = (point.expected_return - 1e-10) * SIZES.sum()
        earned = np.linspace(0.01, 0.04, 6) * SIZES
        exact = least_cvar(lambda x, floor=floor, earned=earned: [x[0] + x[5] <= 1.5, earned @ x >= floor])
        assert point.cvar == pytest.approx(exact, rel=1e-5)
    assert (curve.holdings.div(MONEY, axis=0).loc[["A", "F"]].sum() <= 1.5 + 1e-9).all()


@pytest.mark.parametrize(
    ("constraint", "said"),
    [
        (co.Linear({"AA": 1}, upper=1), "has no id 'AA'. Did you mean 'A'"),
        (co.Linear({"A": 1}, upper=1, per_trade={"G": 1}), r"per_trade: the portfolio has no id 'G'"),
        (co.Linear(np.ones(6), upper=1), "has no ids"),
        (co.Linear(pd.DataFrame({"cap": {"A": 1}}), upper=1), "ids go in the columns"),
        (co.Linear({"A": 1, "a": 1}, upper=1), "repeats 'A'"),
        (co.Linear(pd.DataFrame([{"A": 1}, {"B": 1}]), upper=1), "fillna"),
        (co.Linear({"A": 1}), "has no limit"),
        (co.Linear({"A": 0}, upper=1), "limits nothing"),
        (co.Linear({"A": 1}, lower=1, per_trade={"A": 1}), "not convex"),
        (co.Linear({"A": 1}, upper=1, per_auxiliary=[1]), "only `solve`"),
        (co.Linear({"A": 1, "B": 1}, upper=100), "For money, multiply each by its reference exposure"),
    ],
)
def test_a_slip_is_refused(constraint, said):
    with pytest.raises(co.InputError, match=said):
        optimize(constraints=[constraint])
