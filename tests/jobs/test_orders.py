"""Orders can be dealt as written: par is a face amount or blank, and there is no dust."""

import numpy as np
import pandas as pd
import pytest
from mandate.books import ALPHA, mixed_case, plain_case
from mandate.test_against_cvxpy import DESK_KINDS

import cvar_opt as co
from benchmarks.fund_book import fund_book


def optimized(case, mandate):
    book = co.Portfolio(case.book.table.assign(expected_return=case.returns / case.book.reference_exposure))
    mandate = mandate | {"trust_scenarios": True}
    return co.optimize(case.scenarios, portfolio=book, mandate=mandate, alpha=ALPHA, resamples=0)


def test_par_is_a_face_amount_or_blank_and_lots_then_count_on_the_exposure():
    prices = [80.0, 70.0, 110.0, np.nan, np.nan]
    case = plain_case([1600, 1400, 2200, 1000, 1800], price=prices)
    result = optimized(case, {"min_return": "none", "positions": {"max_multiple": 2}, "trading": {"lot": 100}})
    orders = result.orders
    priced, faceless = orders[orders["price"].notna()], orders[orders["price"].isna()]
    assert len(priced)
    assert len(faceless)
    assert priced["par"].to_numpy() == pytest.approx(100 * priced["market_value"] / priced["price"])
    assert (priced["par"] % 100 == 0).all()
    assert faceless["par"].isna().all()
    assert (faceless["market_value"] % 100 == 0).all()
    assert result.positions["trade_par"].isna().tolist() == pd.isna(prices).tolist()


@pytest.mark.parametrize("trading", [{}, {"max_trades": 5}], ids=str)
def test_a_broken_soft_limit_leaves_no_room_for_a_tiny_trade(trading):
    """A is over its soft cap and may not be sold, and buying more of it would lower the risk."""
    losses = np.outer(np.arange(20.0), [1, 2, 3, 3, 3, 3])
    case = plain_case([10] * 6)._replace(scenarios=co.ScenarioSet(losses), stressed={})
    mandate = {
        "min_return": "none",
        "positions": {"no_sell": {"id": ["A"]}, "max_multiple": 2},
        "groups": [{"where": {"id": ["A"]}, "max_weight": 0.01, "soft": True}],
        "trading": trading,
    }
    assert case.solve(mandate, least_turnover=True).x[0] == 1


@pytest.mark.parametrize("kind", ["soft groups", "soft averages", "ratio", "benchmark", "today's active risk"])
@pytest.mark.parametrize("cost", [0.002, 0.05])
def test_no_order_and_no_holding_is_dust(kind, cost):
    case, mandate = mixed_case(), DESK_KINDS[kind]
    mandate = mandate | {"trading": mandate.get("trading", {}) | {"cost": cost}}
    mandate.pop("min_return", None)
    result = optimized(case, mandate)
    assert (result.orders["market_value"] > 1).all()
    held = result.positions["new_exposure"]
    assert (held[held != 0].abs() > 1).all()
    assert held[result.positions["kind"] != "cds"].sum() == pytest.approx(case.book.total_exposure, rel=1e-9)
    assert case.bind(mandate).check(result.x, case.samples) == []


@pytest.mark.slow
def test_a_benchmark_that_is_all_but_matched_leaves_no_dust():
    """Frozen bonds keep it from a match, and the optima then form a wide face, where an interior point decides."""
    table = fund_book(1500)
    table["index"] = table["exposure"] * np.random.default_rng(0).lognormal(0, 0.1, 1500)
    mandate = {
        "risk_relative_to": "index",
        "min_return": "none",
        "positions": {"frozen": list(table["id"][:30])},
        "trading": {"max_turnover": 0.5},
    }
    result = co.optimize(co.GaussianCopula(co.Portfolio(table)), mandate=mandate, resamples=0)
    for sizes in (np.abs(result.x - 1), result.x):
        assert sizes[sizes != 0].min() > 1e-5
    assert result.positions["new_exposure"].sum() == pytest.approx(table["exposure"].sum(), rel=1e-9)
    assert result.gap <= 1e-7
