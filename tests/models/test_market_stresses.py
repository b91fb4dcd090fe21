"""Multiples of spreads, rates by term and episodes, against immediate losses worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co

YIELD = 0.05
# Par bonds' durations at terms of 2, 7.5, 30 and 5 years.
DURATIONS = -np.expm1(-YIELD * np.array([2, 7.5, 30, 5])) / YIELD
BOOK = pd.DataFrame(
    {
        "id": ["Short", "Junk", "Treasury", "Future", "Hedge"],
        "obligor": ["a", "b", "United States", "Future", "b"],
        "kind": ["bond", "bond", "bond", "future", "cds"],
        "exposure": [100.0, 50, 80, -40, 20],
        "rating": ["BBB-", "BB+", "SOV", None, None],
        "yield": [YIELD, YIELD, YIELD, YIELD, None],
        "coupon": [YIELD, YIELD, YIELD, None, None],
        "maturity": [2, 7.5, 30, None, 5],
        "duration": [*DURATIONS, 4],
        "spread": [0.015, 0.02, 0, None, 0.02],
        "premium": [None, None, None, None, 0.02],
    }
)
VALUES = np.array([100, 50, 80, -40, -20])
MODELS = {
    "gaussian": {},
    "creditrisk-plus": {"model": "creditrisk-plus", "sector_variance": {"market": 1}},
    "migration": {"migration": True},
    "mark-to-market": {"mark_to_market": True, "horizon": "1m"},
}


def read(table=BOOK):
    return co.read_portfolio(table, assume="corporate-bonds", units={"maturity": "years"})


def by_hand(multiples=1, rises=0):
    spreads = np.array([0.015, 0.02, 0, 0, 0.02]) * (np.array(multiples) - 1)
    return VALUES @ -np.expm1(-np.append(DURATIONS, 4) * (spreads + rises))


def stressed(source, portfolio=None, **changes):
    options = {"sampler": "crude", "samples": 500} if portfolio is None else {"portfolio": portfolio}
    return co.stress(source, [{"name": "S", **changes}], alpha=0.9, **options)


def immediate(source, portfolio=None, **changes):
    return stressed(source, portfolio, **changes).stresses[0].current.immediate_loss


IN_2008 = by_hand([3.3, 3.4, 1, 1, 3.4], np.array([-204, -126, -95, -148, 0]) / 1e4)


@pytest.mark.parametrize("flags", MODELS.values(), ids=MODELS)
def test_an_episode_costs_the_same_under_every_model(flags):
    assert immediate(co.build_model(read(), **flags), episode=2008) == pytest.approx(IN_2008)


def test_imported_scenarios_take_market_stresses():
    book = read()
    scenarios = co.simulate(co.GaussianCopula(book), 500, sampler="crude")
    assert immediate(scenarios, book, episode="2008") == pytest.approx(IN_2008)
    assert immediate(scenarios, book, spread_multiple=2) == pytest.approx(by_hand(2))


def test_rates_shift_on_straight_lines_between_terms():
    found = immediate(co.GaussianCopula(read()), rate_shift={"10Y": 0.02, "30m": 0.05})
    assert found == pytest.approx(by_hand(rises=np.array([0.05, 0.03, 0.02, 0.04, 0])))


def test_an_episode_adds_to_other_moves():
    found = immediate(co.GaussianCopula(read()), episode="1994", spread_multiple=2, rate_shift=-0.01)
    assert found == pytest.approx(by_hand(1.8, np.array([185, 151.5, 101, 165, 0]) / 1e4))


def test_an_episode_leaves_rates_that_are_hedged():
    model = co.MarkToMarket(read(BOOK.drop(3)), rate_volatility=0)
    assert immediate(model, episode="2022") == pytest.approx(by_hand([1.9, 1.5, 1, 1, 1.5]))


def test_an_assumption_set_may_change_an_episode():
    model = co.GaussianCopula(read(), assume={"episodes": {"2008": {"high_yield": 2, "terms": [5], "rate_shift": [0]}}})
    assert immediate(model, episode="2008") == pytest.approx(by_hand([3.3, 2, 1, 1, 2]))


def test_with_no_rating_the_spread_gives_the_grade():
    table = pd.DataFrame({"id": ["A", "B"], "exposure": 1.0, "pd": 0.01, "lgd": 0.6, "spread": [0.01, 0.05]})
    model = co.GaussianCopula(co.Portfolio(table.assign(duration=0.0, spread_duration=2.0)))
    assert immediate(model, episode="2020") == pytest.approx(2 - np.exp(-2 * 0.029) - np.exp(-2 * 0.1))


def test_a_bond_below_its_recovery_gains_nothing_by_a_default():
    table = pd.DataFrame({"id": ["A"], "exposure": 100.0, "pd": 0.5, "lgd": 0.4, "spread": 0.2, "duration": 4.0})
    figures = stressed(co.GaussianCopula(co.Portfolio(table)), spread_multiple=3).stresses[0].current
    assert (figures.expected_loss, figures.cvar) == pytest.approx([100 * (1 - np.exp(-1.6))] * 2)


def test_a_failed_sellers_protection_pays_nothing():
    table = pd.DataFrame(
        {
            "id": ["Loan", "Hedge", "Bank"],
            "obligor": ["a", "a", "Bank"],
            "kind": ["bond", "cds", "bond"],
            "exposure": [100.0, 100, 0],
            "pd": [0.1, 0.1, 0.01],
            "lgd": 0.5,
            "seller": [None, "Bank", None],
        }
    )
    model = co.GaussianCopula(co.read_portfolio(table))
    alone = stressed(model, where={"obligor": ["Bank"]}, default=True).stresses[0].current
    assert (alone.immediate_loss, alone.expected_loss) == pytest.approx((0, 5))
    assert immediate(model, default=True) == pytest.approx(50)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"episode": "2007"}, "Choose 1980, 1994, 2002, 2008, 2020"),
        ({"spread_multiple": 0}, "from 0.01 to 20"),
        ({"spread_multiple": 2, "where": {"id": ["Treasury"]}}, "nothing that has a credit spread"),
        ({"rate_shift": {"2Y": 4}}, "at 2Y: rate_shift is 4"),
        ({"rate_shift": {"long": 0.01}}, "has the term 'long'"),
        ({"rate_shift": {"12M": 0.01, "1Y": 0.02}}, "each term once"),
        ({"rate_shift": {}}, "has no term"),
    ],
)
def test_bad_market_stresses_are_refused(changes, message):
    with pytest.raises(co.InputError, match=message):
        stressed(co.GaussianCopula(read()), **changes)


def test_a_multiple_needs_spreads():
    book = co.Portfolio(pd.DataFrame({"id": ["A"], "exposure": 1.0, "pd": 0.01, "lgd": 0.6, "duration": 3.0}))
    with pytest.raises(co.InputError, match="needs each bond's spread"):
        stressed(co.GaussianCopula(book), episode="2008")
