"""Each kind of limit, and mixtures of them, give the optimum of an independent model."""

import numpy as np
import pytest
from mandate.books import mixed_case
from mandate.reference import optimum

from cvar_opt.errors import InfeasibleError

KINDS = {
    "floor": {"min_return": 0.058},
    "no floor": {"min_return": "none"},
    "budget": {"budget": 95e6},
    "most return": {"objective": "max-return"},
    "max multiple": {"positions": {"max_multiple": 1.4}},
    "min multiple": {"positions": {"min_multiple": 0.6}},
    "shorts": {"positions": {"min_multiple": -0.5}},
    "free shorts": {"positions": {"min_multiple": "none"}},
    "max weight": {"positions": {"max_weight": 0.11}},
    "multiple columns": {"positions": {"min_multiple": "least", "max_multiple": "most"}},
    "weight column": {"positions": {"max_weight": "cap"}},
    "frozen": {"positions": {"frozen": ["B03", "B12", "Cash"]}},
    "cover": {"positions": {"max_cover": 0.1}},
    "issuers": {"groups": [{"by": "obligor", "max_weight": 0.17}]},
    "issuers except": {"groups": [{"by": "obligor", "except": {"sector": ["Banks"]}, "max_weight": 0.14}]},
    "sector floors": {"groups": [{"by": "sector", "min_weight": 0.31}]},
    "selection": {"groups": [{"where": {"rating": ["A", "BB"], "sector": ["Energy", "Banks"]}, "max_weight": 0.2}]},
    "near today": {"groups": [{"by": "rating", "relative_to": "current", "min_weight": -0.02, "max_weight": 0.03}]},
    "near index": {"groups": [{"by": "sector", "relative_to": "index", "min_weight": -0.04, "max_weight": 0.02}]},
    "average": {"averages": [{"of": "duration", "min": 6.9, "max": 7.0}]},
    "average near today": {"averages": [{"of": "duration", "relative_to": "current", "min": -0.05, "max": 0.05}]},
    "average near index": {"averages": [{"of": "duration", "relative_to": "index", "min": -0.1, "max": 0.1}]},
    "cvar limits": {
        "objective": "max-return",
        "cvar_limits": [{"alpha": 0.8, "max": 9.5e6}, {"alpha": 0.98, "max": 20e6}],
    },
    "turnover": {"trading": {"max_turnover": 0.25}},
    "cost": {"trading": {"cost": 0.004}},
    "cost column": {"trading": {"cost": "fee"}},
}


def assert_agrees(case, mandate):
    expected = optimum(case, mandate)
    if expected is None:
        with pytest.raises(InfeasibleError):
            case.solve(mandate)
        return None
    solution = case.solve(mandate)
    assert solution.objective == pytest.approx(expected, rel=1e-6, abs=1e-9 * case.book.total_exposure)
    assert case.bind(mandate).check(solution.x, case.scenarios) == []
    return solution.objective


def mixture(seed):
    rng = np.random.default_rng(seed)
    mandate = {}
    for name in rng.choice(list(KINDS), rng.integers(3, 8), replace=False):
        for key, value in KINDS[name].items():
            if isinstance(value, list):
                value = mandate.get(key, []) + value
            elif isinstance(value, dict):
                value = mandate.get(key, {}) | value
            mandate[key] = value
    return mandate


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_changes_the_optimum_as_the_reference_does(kind):
    case = mixed_case()
    found = assert_agrees(case, KINDS[kind])
    assert found is not None
    assert found != pytest.approx(assert_agrees(case, {}), rel=1e-5)


@pytest.mark.parametrize("seed", range(60))
def test_random_mixtures(seed):
    assert_agrees(mixed_case(seed), mixture(seed))


@pytest.mark.parametrize("money", [1e-7, 1e11])
def test_the_unit_of_money_changes_nothing(money):
    mandate = KINDS["issuers"] | KINDS["average near today"] | {"trading": {"cost": "fee", "max_turnover": 0.4}}
    expected = mixed_case(money=1.0).solve(mandate).objective
    assert mixed_case(money=money).solve(mandate).objective / money == pytest.approx(expected, rel=1e-7)
