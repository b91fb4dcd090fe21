"""Positions whose own figures are in doubt: each doubt is settled, bars a purchase, or is refused."""

import numpy as np
import pandas as pd
import pytest
from models.small_cases import MATRIX

import cvar_opt as co

ORDINARY = [
    {"id": name, "obligor": name, "exposure": 100.0, "pd": 0.01, "lgd": 0.6, "yield": rate}
    for name, rate in (("Alder", 0.05), ("Birch", 0.055), ("Cedar", 0.06))
]
HEDGE = {"id": "H", "obligor": "Alder", "kind": "cds", "exposure": 50.0, "premium": 0.01}


def book(*rows, **options):
    return co.Portfolio(pd.DataFrame([*ORDINARY, *rows]), **options)


def bond(**figures):
    return ORDINARY[1] | {"id": "X", "obligor": "Xylo"} | figures


def test_a_stated_pd_counts_whatever_the_kind():
    paper = book(bond(kind="cash", par=100.0, price=1.0), {"id": "Cash", "kind": "cash", "exposure": 5.0, "pd": 0})
    assert paper.is_cash.tolist() == [False, False, False, False, True]
    assert paper.expected_default_losses()[3:] == pytest.approx([0.6, 0])


def test_the_face_amount_is_from_par_or_price_or_else_unknown():
    rows = bond(par=125.0), bond(id="Y", price=80.0), HEDGE | {"price": 2.0}
    assert book(*rows).reference_face[2:] == pytest.approx([np.nan, 125, 125, 50], nan_ok=True)
    assert book(*rows).loss_on_default()[2:] == pytest.approx([60, 50, 50, -30])


@pytest.mark.parametrize(
    ("figures", "reason"),
    [
        ({"maturity": 0.0}, "matured"),
        ({"pd": 1.0}, "sure default"),
        ({"price": 25.0}, "a gain"),
        ({"pd": 0.0}, "PD is 0, but it earns"),
        ({"lgd": 0.0}, "LGD is 0, but it earns"),
        ({"pd": 0.0, "yield": 0.04, "rating": "BBB"}, "rated below"),
    ],
)
def test_doubted_bonds_are_outliers_and_draw_no_warning(figures, reason):
    doubted = book(bond(**figures))
    assert list(doubted.outliers) == ["X"]
    assert reason in doubted.outliers["X"]
    assert doubted.notes.warnings == ()
    assert reason in doubted.outliers_bought(np.array([0, 1, 1, 2])).warnings[0].items[0]


def test_a_pd_of_0_is_ordinary_for_a_bond_that_earns_less_and_for_a_government():
    safe = book(bond(pd=0.0, **{"yield": 0.04}))
    assert (safe.outliers, safe.notes.warnings[0].items) == ({}, ("X",))
    government = book(bond(pd=0.0, sector="Treasury"))
    assert (government.outliers, government.notes.warnings) == ({}, ())


@pytest.mark.parametrize(("own", "paid"), [(None, 30), (0.0, 30), (0.4, 20)])
def test_a_hedge_pays_its_own_lgd_and_has_its_obligors_pd(own, paid):
    hedged = book(HEDGE | {"lgd": own, "pd": 0.5})
    assert hedged.expected_default_losses()[3] == pytest.approx(-0.01 * paid)
    assert any("H (0.01, not 0.5)" in line for line in hedged.notes.assumptions)


@pytest.mark.parametrize("name", ["Aldar", "Alder Corp."])
def test_a_hedge_on_a_name_like_a_bonds_is_refused_until_confirmed(name):
    hedge = HEDGE | {"obligor": name, "pd": 0.01, "lgd": 0.6}
    with pytest.raises(co.InputError, match=r"but one has 'Alder'.*confirm=\"bare-hedges\""):
        book(hedge)
    assert len(book(hedge, confirm="bare-hedges").obligors) == 4


@pytest.mark.parametrize(("held", "hedged"), [("Xylo", "Elm"), ("Firm 10001", "Firm 10002"), ("Trust A", "Trust B")])
def test_a_hedge_on_another_firm_is_ordinary(held, hedged):
    assert book(bond(obligor=held), HEDGE | {"obligor": hedged}).notes.warnings == ()


def returns_of(**columns):
    table = pd.DataFrame({"id": ["a", "b", "c"], "exposure": 1.0, **columns})
    return co.Portfolio(table).expected_returns(np.zeros(3))[0]


@pytest.mark.parametrize(
    ("spreads", "earned"),
    [
        ([0, 0, 0], [0.04, 0.05, 0.07]),
        ([0, 0.01, 0], [0.04, 0.05, 0.07]),
        ([0, 0.01, None], [0.04, 0.05, 0.07]),
        ([0, 0.01, 0.03], [0, 0.01, 0.03]),
    ],
)
def test_yields_count_where_a_spread_is_blank_or_a_0_stands_for_one(spreads, earned):
    assert returns_of(spread=spreads, **{"yield": [0.04, 0.05, 0.07]}) == pytest.approx(earned)


def test_spreads_and_yields_are_mixed_only_through_the_riskless_rate():
    table = pd.DataFrame({"id": ["a", "b"], "exposure": 1.0, "spread": [0.01, None], "yield": [None, 0.046]})
    with pytest.raises(co.InputError, match=r"only a yield.*risk_free=0.04"):
        co.read_portfolio(table).expected_returns(np.zeros(2))
    assert co.read_portfolio(table, risk_free=0.04).expected_returns(np.zeros(2))[0] == pytest.approx([0.01, 0.006])


def test_protection_with_a_premium_is_never_bought_as_if_free():
    model = co.GaussianCopula(co.Portfolio(pd.DataFrame([*ORDINARY, HEDGE]).drop(columns="yield")))
    with pytest.raises(co.InputError, match=r'would look free.*"min_return": "none"'):
        co.optimize(model, samples=1000)
    assert co.risk(model, samples=1000).cvar > 0


@pytest.mark.parametrize(("maturity", "duration"), [(None, 1.9), (10.0, (1 - np.exp(-0.5)) / 0.05)])
def test_a_negative_duration_still_bears_spread_risk_and_is_doubted(maturity, duration):
    figures = {"id": ["X"], "exposure": 100.0, "rating": "BB", "lgd": 0.6, "spread": 0.02, "yield": 0.05}
    odd = pd.DataFrame(figures | {"duration": -1.9, "maturity": maturity})
    found, stated = (
        co.MarkToMarket(co.Portfolio(table), assume="corporate-bonds")
        for table in (odd, odd.assign(spread_duration=duration))
    )
    assert found.expected_losses() == pytest.approx(stated.expected_losses())
    assert (found.portfolio.outliers, stated.portfolio.outliers) == ({"X": "its duration is negative"}, {})


def test_doubts_that_only_the_curves_show_reach_the_models_portfolio():
    curves = pd.DataFrame({"term": [1, 10], "A": 0.03, "BBB": 0.04, "BB": 0.07})
    terms = {"id": ["fair", "cheap", "zero"], "rating": "BBB", "lgd": 0.6, "maturity": 10.0, "exposure": 100.0}
    given = co.Portfolio(pd.DataFrame(terms | {"coupon": [0.04, 0.04, 0], "price": [100, 55, None]}))
    assert list(co.Migration(given, transitions=MATRIX, curves=curves).portfolio.outliers) == ["cheap", "zero"]
    assert given.outliers == {}
