"""Each kind of limit, and mixtures of them, give the optimum of an independent model."""

import numpy as np
import pytest
from mandate.books import bank_case, mixed_case
from mandate.reference import optimum

import cvar_opt as co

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
DESK_KINDS = {
    "benchmark": {"risk_relative_to": "index", "min_return": 0.058},
    "active limit": {
        "risk_relative_to": "index",
        "objective": "max-return",
        "cvar_limits": [{"alpha": 0.9, "max": 2e6}],
    },
    "today's active risk": {"risk_relative_to": "index", "objective": "max-return"},
    "worst": {"objective": "min-worst-cvar"},
    "stressed limit": {"cvar_limits": [{"alpha": 0.9, "max": 13e6, "stress": "Banks"}]},
    "ratio": {"objective": "max-return-on-cvar", "positions": {"max_multiple": 3}},
    "outflow": {"cash_flow": -9e6},
    "no buy": {"positions": {"no_buy": {"rating": ["BB", "B"]}}},
    "no sell": {"positions": {"no_sell": {"sector": ["Energy"], "rating": ["A", "B"]}}},
    "sales only": {"cash_flow": -12e6, "positions": {"no_buy": "all"}},
    "purchases only": {"cash_flow": 12e6, "positions": {"no_sell": "all"}},
    "contributions": {"groups": [{"by": "sector", "of": "duration", "min": 1.7, "max": 2.4}]},
    "contributions near index": {
        "groups": [{"by": "rating", "of": "dts", "relative_to": "index", "min": -0.004, "max": 0.004}]
    },
    "rating": {"averages": [{"of": "rating", "max": "BBB-"}], "min_return": "none", "positions": {"max_multiple": 2.5}},
    "rating band": {"averages": [{"of": "rating", "min": "BB", "max": "BB"}]},
    "warf": {"averages": [{"of": "warf", "relative_to": "current", "max": -200}]},
    "dts": {"averages": [{"of": "dts", "max": 0.1}]},
    "soft and met": {"groups": [{"by": "obligor", "max_weight": 0.17, "soft": True}]},
    "soft groups": {"groups": [{"by": "sector", "max_weight": 0.25, "soft": True}], "trading": {"max_turnover": 0.2}},
    "soft averages": {
        "averages": [{"of": "duration", "max": 2, "soft": True}, {"of": "rating", "max": "BBB-", "soft": True}],
        "positions": {"max_multiple": 1.5},
    },
    "costs by side": {"trading": {"buy_cost": "fee", "sell_cost": 0.001}},
    "cost of sales": {"objective": "max-return", "trading": {"sell_cost": 0.006}},
}
ALL_KINDS = KINDS | DESK_KINDS
NET = {"net_of_hedges": True}
BANK_KINDS = {
    "premium budget": {"groups": [{"where": {"kind": ["cds"]}, "of": "premium", "max_amount": 2e5}]},
    "premium by seller": {"groups": [{"by": "seller", "of": "premium", "relative_to": "current", "max_amount": 2e4}]},
    "least protection": {"groups": [{"where": {"kind": ["cds"]}, "min_amount": 48e6}]},
    "sellers": {"groups": [{"by": "seller", "max_amount": 5e6}]},
    "gross exposures": {"groups": [{"by": "obligor", "max_amount": 15e6, "max_weight": 0.16}]},
    "net exposures": {"groups": [{"by": "obligor", "max_amount": 9e6} | NET]},
    "net sectors": {"groups": [{"by": "sector", "min_amount": 8e6, "max_amount": 19e6} | NET]},
    "net weights": {"groups": [{"by": "bucket", "max_weight": 0.3} | NET], "min_return": 0.03},
    "net beyond the loans": {"groups": [{"max_amount": 26e6} | NET], "positions": {"max_cover": 3}, "min_return": 0.03},
    "risk-weighted assets": {"groups": [{"of": "risk_weight", "max_amount": 70e6}], "min_return": 0.04},
    "net risk-weighted assets": {
        "groups": [{"of": "risk_weight", "relative_to": "current", "max_amount": -25e6} | NET]
    },
    "hedging alone": {
        "groups": [{"of": "risk_weight", "relative_to": "current", "max_amount": -6e6} | NET],
        "positions": {"no_buy": {"kind": ["bond"]}, "no_sell": {"kind": ["bond"]}},
        "objective": "max-return",
    },
    "average risk weight": {"averages": [{"of": "risk_weight", "max": 0.75}], "min_return": 0.04},
    "soft premium": {"groups": [{"of": "premium", "min_amount": 4e6, "soft": True}], "positions": {"max_multiple": 2}},
    "soft net": {"groups": [{"by": "sector", "max_amount": 4e6, "soft": True} | NET], "trading": {"max_turnover": 0.5}},
    "terms": {"groups": [{"by": "bucket", "of": "duration", "relative_to": "index", "min": -0.1, "max": 0.1}]},
    "money duration": {"groups": [{"of": "duration", "relative_to": "current", "max_amount": -2e8}]},
    "least cost": {"objective": "min-cost", "cash_flow": -9e6, "trading": {"cost": "fee"}},
    "segments": {"positions": {"move_together": ["sector", "bucket"]}},
}


def assert_agrees(case, mandate):
    expected = optimum(case, mandate)
    if expected is None:
        with pytest.raises(co.InfeasibleError):
            case.solve(mandate)
        return None
    solution = case.solve(mandate)
    assert solution.objective == pytest.approx(
        expected, rel=1e-6, abs=1e-9 * (1 if "on-cvar" in mandate.get("objective", "") else case.book.total_exposure)
    )
    assert case.bind(mandate).check(solution.x, case.samples) == []
    return solution.objective


def mixture(seed, desk_kinds=0):
    rng = np.random.default_rng(seed)
    names = [*rng.choice(list(KINDS), rng.integers(3, 8) - desk_kinds, replace=False)]
    return mandate_of([*names, *rng.choice(list(DESK_KINDS), desk_kinds, replace=False)])


def mandate_of(names):
    mandate = {}
    for name in names:
        for key, value in (ALL_KINDS | BANK_KINDS)[name].items():
            if isinstance(value, list):
                value = mandate.get(key, []) + value
            elif isinstance(value, dict):
                value = mandate.get(key, {}) | value
            mandate[key] = value
    if "cash_flow" in mandate:
        mandate.pop("budget", None)
    if "buy_cost" in mandate.get("trading", {}):
        mandate["trading"].pop("cost", None)
    if "hedging alone" in names:
        mandate["positions"].pop("move_together", None)
    return mandate


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.slow
def test_each_kind_changes_the_optimum_as_the_reference_does(kind):
    case = mixed_case()
    found = assert_agrees(case, ALL_KINDS[kind])
    assert found is not None
    assert found != pytest.approx(assert_agrees(case, {}), rel=1e-5)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_random_mixtures(seed):
    assert_agrees(mixed_case(seed), mixture(seed))


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_random_mixtures_with_a_desks_keys(seed):
    assert_agrees(mixed_case(seed), mixture(seed, desk_kinds=2 + seed % 2))


@pytest.mark.parametrize("kind", BANK_KINDS)
@pytest.mark.slow
def test_each_of_a_banks_keys_changes_the_optimum_as_the_reference_does(kind):
    case = bank_case()
    found = assert_agrees(case, BANK_KINDS[kind])
    assert found is not None
    without = {key: value for key, value in BANK_KINDS[kind].items() if key not in ("groups", "averages")}
    assert found != pytest.approx(assert_agrees(case, {} if without == BANK_KINDS[kind] else without), rel=1e-5)


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.slow
def test_random_mixtures_with_a_banks_keys(seed):
    rng, case = np.random.default_rng(seed), bank_case(seed)
    first, *others = rng.choice(list(BANK_KINDS), 2 + seed % 3, replace=False)
    names = [first, *rng.permutation([*others, *rng.choice(list(ALL_KINDS), 3, replace=False)])]
    # Most such mixtures conflict, which the two must agree on too. Kinds are dropped until there is an optimum.
    while names and assert_agrees(case, mandate_of(names)) is None:
        names.pop()


@pytest.mark.parametrize("money", [1e-7, 1e11])
def test_the_unit_of_money_changes_nothing(money):
    mandate = KINDS["issuers"] | KINDS["average near today"] | {"trading": {"cost": "fee", "max_turnover": 0.4}}
    expected = mixed_case(money=1.0).solve(mandate).objective
    assert mixed_case(money=money).solve(mandate).objective / money == pytest.approx(expected, rel=1e-7)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_least_shortfall_under_soft_limits():
    case = mixed_case(money=1.0)
    measure = {"objective": "min-shortfall", "shortfall": {"kind": "polynomial", "level": 0.5}}
    mandate = DESK_KINDS["soft groups"] | measure | {"cash_flow": -2.0}
    assert case.solve(mandate).objective == pytest.approx(optimum(case, mandate), rel=1e-5)
