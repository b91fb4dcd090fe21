"""A new kind of position is one row of `ROLES`, and everything downstream is then right."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

# The bonds lose 6 and 2 in 100 when rates rise. The future's notional of 100 gains 4, and it bears nothing else.
RATE_LOSSES = np.array([36.0, 6.0, 0.0, -4.0])
TABLE = {
    "id": ["Long", "Short", "Cash", "Future"],
    "kind": ["bond", "bond", "cash", "future"],
    "exposure": [600.0, 300.0, 100.0, 100.0],
    "sector": ["Energy", "Banks", None, None],
    "pd": [0.01, 0.02, None, None],
    "lgd": [0.5, 0.5, None, None],
    "yield": [0.05, 0.04, 0.02, None],
    "duration": [6.0, 2.0, None, -4.0],
}


@pytest.fixture
def book():
    return co.Portfolio(pd.DataFrame(TABLE))


def optimum(book, **mandate):
    moves = np.linspace(-1, 1, 400)
    scenarios = co.ScenarioSet(np.outer(moves, RATE_LOSSES), ids=book.ids)
    mandate |= {"trust_scenarios": True, "min_return": "none"}
    return co.optimize(scenarios, portfolio=book, mandate=mandate, alpha=0.9, resamples=0)


def test_a_kind_that_has_no_role_is_refused():
    with pytest.raises(co.InputError, match="Give bond, cash, cds, defaulted or future"):
        co.Portfolio(pd.DataFrame(TABLE | {"kind": ["bond", "bond", "cash", "swap"]}))


def test_a_future_uses_no_budget_and_has_no_credit_or_carry(book):
    assert book.total_exposure == 1000
    assert book.loss_on_default() == pytest.approx([300, 150, 0, 0])
    assert book.obligor_pd() == pytest.approx([0.01, 0.02, 0, 0])
    assert book.expected_returns(None)[0] == pytest.approx([30 - 3, 12 - 3, 2, 0])


def test_a_future_is_dealt_in_lots_of_its_notional_with_no_cash_leg(book):
    result = optimum(book, positions={"frozen": ["Long", "Short"], "max_weight": 0.7}, trading={"lot": 50})
    # A notional of 1,050 cancels the bonds' 42, and is above both the budget and the cap on weights.
    assert result.positions["new_exposure"].tolist() == pytest.approx([600, 300, 100, 1050])
    assert result.positions["kind"].tolist() == TABLE["kind"]
    assert result.optimal.exposure == pytest.approx(1000)
    (order,) = result.orders.to_dict("records")
    assert (order["id"], order["side"], order["par"]) == ("Future", "buy", pytest.approx(950))


def test_a_future_counts_in_turnover_and_duration_but_in_no_weight(book):
    limits = {"groups": [{"by": "sector", "max_weight": 0.6}], "averages": [{"of": "duration", "max": 4.2}]}
    result = optimum(book, positions={"frozen": ["Long", "Short"]}, trading={"max_turnover": 0.2}, **limits)
    assert result.positions["trade"].tolist() == pytest.approx([0, 0, 0, 200])
    after = {limit.name: limit.after for limit in result.limits}
    assert after["the average duration"] == pytest.approx(4.2 - 300 * 4 / 1000)
    assert {name: weight for name, weight in after.items() if "sector" in name} == pytest.approx(
        {"the weight of sector Energy": 0.6, "the weight of sector Banks": 0.3}
    )


def test_a_trade_in_a_future_moves_no_cash(book):
    scenarios = co.ScenarioSet(np.outer(np.linspace(-1, 1, 400), RATE_LOSSES), ids=book.ids)
    change = co.risk(scenarios, portfolio=book, trades={"Future": 425}, alpha=0.9).what_if
    assert change.after.exposure == pytest.approx(1000)
    assert change.after.cvar == pytest.approx(change.before.cvar * 21 / 38)


def test_a_candidate_future_moves_duration_either_way_with_no_bond_sold():
    book = co.Portfolio(pd.DataFrame(TABLE | {"exposure": [600.0, 300, 100, 0], "duration": [6, 2, None, 7]}))
    scenarios = co.ScenarioSet(np.outer(np.linspace(-1, 1, 400), book.reference_exposure * [6, 2, 0, 7]), ids=book.ids)
    for years in (2.1, 7):
        mandate = {"positions": {"frozen": ["Long", "Short"]}, "averages": [{"of": "duration", "min": years}]}
        mandate["trust_scenarios"] = True
        result = co.optimize(scenarios, portfolio=book, mandate=mandate, alpha=0.9, resamples=0)
        assert result.positions["trade"].tolist() == pytest.approx([0, 0, 0, 1000 * (years - 4.2) / 7])
