"""Books on which a simpler model of market values shows a gain or a safety that is not there."""

import numpy as np
import pandas as pd
import pytest
from models.market_reference import plain_simulation

import cvar_opt as co

AGAINST_BENCHMARK = {"risk_relative_to": "benchmark"}
TREASURIES = pd.DataFrame({"id": ["2Y", "10Y", "30Y"], "sector": "Treasury", "rating": "AAA", "yield": 0.04})
BANKS = pd.DataFrame(
    {"id": list("ABCD"), "rating": "A", "par": 100.0, "price": 100.0, "coupon": 0.05, "maturity": 10.0, "yield": 0.05}
)


def model_of(table, risk_free=0.04):
    return co.MarkToMarket(co.read_portfolio(table, assume="corporate-bonds", risk_free=risk_free))


def test_a_benchmark_is_not_sold_for_the_convexity_of_a_barbell():
    model = model_of(TREASURIES.assign(exposure=[0, 1000, 0], duration=[2, 10, 20], benchmark=[0, 1, 0]))
    found = co.optimize(model, mandate=AGAINST_BENCHMARK, samples=2000, resamples=0)
    assert found.x == pytest.approx(model.portfolio.today, abs=1e-9)
    assert not model.expected_losses().any()


def test_a_barbell_of_the_benchmarks_duration_has_curve_risk():
    table = TREASURIES.assign(exposure=[60.0, 0, 40], duration=[1.9, 7.9, 16.9], benchmark=[0, 1, 0])
    found = co.risk(model_of(table), mandate=AGAINST_BENCHMARK, alpha=0.99, samples=4000)
    plain = table.assign(kind="bond", obligor="state", exposure=1.0, par=1.0, lgd=0.0)
    active = plain_simulation(plain, 200_000)[0] @ [60, -100, 40]
    assert found.active.cvar == pytest.approx(active[active > np.quantile(active, 0.99)].mean(), rel=0.02)
    assert found.active.cvar > 4


def test_a_callable_bond_returns_less_than_its_yield_to_worst():
    bond = BANKS[:1].assign(price=103.0, coupon=0.07, maturity=30.0, yield_to_worst=0.039, **{"yield": 0.0676})
    assert 0.03 <= co.risk(model_of(bond, 0.03), samples=1000).expected_return < 0.039


@pytest.mark.parametrize("said", [{"coupon_type": "Floating"}, {"duration": 0.25}], ids=["by its type", "by duration"])
def test_a_floater_has_the_spread_risk_of_its_maturity_and_little_rate_risk(said):
    found = model_of(BANKS.assign(**said))
    expected = model_of(BANKS.assign(duration=0.25, spread_duration=7.79))
    factors = np.ones((1, len(found.factor_names)))
    assert found.outcome_losses(factors) == pytest.approx(expected.outcome_losses(factors), rel=2e-3, abs=2e-3)
