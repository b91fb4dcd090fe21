"""pandas inputs match the scenarios' labelled columns by label."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

IDS = list("ABCDEF")
RNG = np.random.default_rng(0)
LOSSES, STRESSED = (pd.DataFrame(RNG.standard_t(4, (200, 6)), columns=IDS) for _ in range(2))
NUMBERS = pd.DataFrame(RNG.uniform(0.5, 1.5, (8, 6)), columns=IDS)
ROWS = pd.DataFrame(RNG.uniform(0, 1, (3, 6)), index=["low", "middle", "high"], columns=IDS)


def solved(form, aims_at_return):
    today, cap, returns, costs, benchmark, correction, start, weights = (row for _, row in NUMBERS.iterrows())
    stressed = form(STRESSED)
    term = {"scenarios": co.ScenarioSet(stressed), "benchmark": form(benchmark), "correction": form(correction / 9)}
    objective = co.MaxReturn(form(returns), costs=form(costs / 9)) if aims_at_return else co.MinCVaR(0.9, **term)
    limits = [
        co.Bounds(form(today / 2), form(today + cap / 4)),
        co.Linear(form(weights), weights @ today, weights @ today),
        co.Linear(form(ROWS), None, form(ROWS @ today + [0.3, 0.02, 0.1]), per_trade=form(ROWS / 20)),
        co.CVaRLimit(0.8, 4.0, **term),
    ]
    problem = co.Problem(co.ScenarioSet(LOSSES), objective, limits, today=form(today))
    return co.solve(problem, start=form(start), least_turnover=form(weights)).x


@pytest.mark.parametrize("aims_at_return", [False, True])
def test_any_order_gives_the_same_optimum(aims_at_return):
    rng = np.random.default_rng(1)

    def shuffled(data):
        data = data.sample(frac=1, random_state=rng) if len(data) < 10 else data
        return data.sample(frac=1, axis=data.ndim - 1, random_state=rng)

    assert solved(shuffled, aims_at_return) == pytest.approx(solved(np.asarray, aims_at_return), abs=1e-9)


@pytest.mark.parametrize(
    ("ids", "index", "expected"),
    [
        (["A", "B", "C"], None, [1, 2, 3]),
        (None, ["C", "A", "B"], [1, 2, 3]),
        ([2, 0, 1], None, [3, 1, 2]),
        ([7, 8, 9], [9, 7, 8], [2, 3, 1]),
    ],
)
def test_data_without_labels_go_by_place_and_numbers_can_be_labels(ids, index, expected):
    fixed = pd.Series([1.0, 2.0, 3.0], index=index)
    problem = co.Problem(co.ScenarioSet(np.eye(3), ids=ids), co.MinCVaR(0.5), [co.Bounds(fixed, fixed.to_frame())])
    assert co.solve(problem).x.tolist() == expected


@pytest.mark.parametrize(
    ("index", "values", "message"),
    [
        ("ABCDE", 1.0, "lacks F"),
        ("ABCDEX", 1.0, "lacks F and has the unknown X"),
        ("ABCDEFF", 1.0, "repeats F"),
        ("FEDCBA", [1, np.nan, 1, 1, 1, 1], r"upper\['E'\] is nan"),
    ],
)
def test_labels_that_do_not_match_are_named(index, values, message):
    bounds = co.Bounds(0, pd.Series(values, index=list(index)))
    with pytest.raises(co.InputError, match=message):
        co.solve(co.Problem(co.ScenarioSet(LOSSES), co.MinCVaR(0.9), [bounds]))
