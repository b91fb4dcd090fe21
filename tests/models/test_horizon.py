"""Maturities and the horizon: hedges that have ended or end early, matured bonds, and yearly figures carried on."""

import datetime

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from tests.models.every_model import MODELS

BONDS = pd.DataFrame(
    {
        "id": ["A", "B"],
        "obligor": ["Alder", "Birch"],
        "kind": "bond",
        "rating": "BB",
        "exposure": [1000.0, 200],
        "coupon": 0.06,
        "spread": 0.03,
        "duration": 4.5,
        "maturity": "2031-06-20",
    }
)
every_model = pytest.mark.parametrize("flags", MODELS.values(), ids=MODELS)


def read(table, **options):
    return co.read_portfolio(table, **{"assume": "corporate-bonds", "as_of": "2025-12-31"} | options)


def hedged(maturity, exposure=1000.0, bonds=BONDS):
    hedge = {"id": ["H"], "obligor": "Alder", "kind": "cds", "exposure": exposure, "premium": 0.01}
    return pd.concat([pd.DataFrame(hedge | {"maturity": maturity}), bonds], ignore_index=True)


def losses_of(model):
    """Shape (positions, states)."""
    return model.outcome_losses(np.zeros((1, len(model.factor_names))))[0].T


def test_an_expired_hedge_is_left_out():
    book = read(hedged("2025-06-20"))
    assert (book.ids, book.left_out) == (("A", "B"), ("H",))
    assert book.locate(0, "exposure") == read(hedged("2030-06-20")).locate(1, "exposure")
    assert book.is_assumed("pd").tolist() == [True, True]


def test_with_no_date_nothing_has_expired_and_that_is_said():
    book = read(hedged("2020-06-20"), as_of=None)
    assert book.is_hedge[0]
    assert any("The first ends on 2020-06-20" in line for line in book.notes.assumptions)


@every_model
def test_a_hedge_that_ends_early_pays_and_costs_for_its_share_of_the_horizon(flags):
    model = co.build_model(read(hedged("2026-01-20")), **flags)
    share = 20 / 365.25
    payout = 620 * 0.0055 * share
    assert model.expected_losses()[0] == pytest.approx(-payout)
    assert model.portfolio.expected_returns(model.expected_losses())[0][0] == pytest.approx(payout - 10 * share)
    assert model.expected_losses()[1:] == pytest.approx(co.build_model(read(BONDS), **flags).expected_losses())


@pytest.mark.parametrize(
    ("table", "loss"),
    [
        (hedged("2026-12-31"), -620),
        (hedged("2026-03-20", bonds=BONDS.assign(maturity="2026-03-01")), -620),
        (hedged("2026-03-20", -1000.0), -620 * 79 / 365.25),
    ],
    ids=["lasts the year", "outlasts its bond", "sold"],
)
def test_a_hedge_counts_in_full_if_it_lasts_as_long_as_the_horizon_or_its_bonds(table, loss):
    assert losses_of(co.GaussianCopula(read(table)))[0] == pytest.approx([loss])


@every_model
def test_a_matured_bond_can_default_and_is_doubted(flags):
    model = co.build_model(read(BONDS.assign(maturity=["2031-06-20", "2025-11-30"], duration=[4.5, None])), **flags)
    *in_ratings, in_default = losses_of(model)[1]
    assert in_default == pytest.approx(0.62 * 200)
    assert in_ratings == pytest.approx([0] * len(in_ratings), abs=1e-9)
    assert model.portfolio.outliers == {"B": "it has matured"}


def test_a_date_that_only_the_model_has_shows_what_has_matured():
    book = read(BONDS.assign(maturity=["2031-06-20", "2025-11-30"]), as_of=None)
    assert co.Migration(book, as_of=datetime.date(2025, 12, 31)).portfolio.outliers == {"B": "it has matured"}
    assert book.outliers == {}


@every_model
def test_the_date_that_the_portfolio_was_read_with_suits_every_model(flags):
    assert co.build_model(read(BONDS), as_of="2025-12-31", **flags).portfolio.as_of == datetime.date(2025, 12, 31)


def yearly_matrix():
    matrix = co.read_assumptions().transitions
    return pd.DataFrame(matrix.rows, matrix.states).T


def test_assumed_figures_are_carried_to_the_horizon():
    yearly = yearly_matrix()
    five_years = np.linalg.matrix_power(yearly.to_numpy(), 5)[yearly.index.get_loc("BB")]
    model = co.Migration(read(BONDS.assign(rating=["BB", "BB-"])), horizon=5)
    assert model.probabilities[0] == pytest.approx(five_years)
    assert model.pd[1] == pytest.approx(1 - (1 - 0.01) ** (np.log1p(-five_years[-1]) / np.log1p(-0.0055)))
    assert model.rebuilt().pd == pytest.approx(model.pd)
    returns = model.portfolio.expected_returns(model.expected_losses())[0]
    yearly_pds = 1 - (1 - model.pd) ** (1 / 5)
    assert returns == pytest.approx([30, 6] - model.expected_losses() * yearly_pds / model.pd)


@pytest.mark.parametrize("horizon", ["1m", "5y"])
def test_no_horizon_flatters_the_return_of_a_weak_name(horizon):
    table = pd.DataFrame({"id": ["A", "B"], "exposure": 100, "pd": [0.001, 0.26], "lgd": 0.5, "yield": [0.04, 0.18]})
    model = co.GaussianCopula(co.read_portfolio(table), horizon=horizon, pd_horizon="1y")
    assert model.portfolio.expected_returns(model.expected_losses())[0] == pytest.approx([3.95, 5.0])


def test_two_half_years_make_a_year():
    grades = list(yearly_matrix().index[:-1])
    book = read(pd.DataFrame({"id": grades, "rating": grades, "exposure": 1.0, "coupon": 0.05, "maturity": 5}))
    half = np.vstack([co.Migration(book, horizon=0.5).probabilities, np.eye(8)[-1]])
    assert half.min() >= 0
    assert half @ half == pytest.approx(yearly_matrix().to_numpy(), abs=1e-4)


@pytest.mark.parametrize(("table", "flags"), [(BONDS.assign(pd=0.006), {}), (BONDS, {"transitions": yearly_matrix()})])
def test_own_figures_need_their_span(table, flags):
    with pytest.raises(co.InputError, match='pd_horizon="1y" if they are yearly, or pd_horizon="5y"'):
        co.Migration(read(table), horizon=5, **flags)
    assert co.Migration(read(table), horizon=5, pd_horizon="5y", **flags).pd.max() < 0.0061


def test_a_maturity_is_years_or_a_whole_date():
    def losses(maturity):
        bond = {"id": ["a"], "exposure": 100.0, "rating": "BB", "lgd": 0.6, "coupon": 0.05, "maturity": [maturity]}
        book = co.Portfolio(pd.DataFrame(bond))
        return co.Migration(book, assume="corporate-bonds", as_of="2025-06-30").expected_losses()

    for maturity in ("2029-06-30", " 2029-06-30 ", datetime.date(2029, 6, 30)):
        assert losses(maturity) == pytest.approx(losses(4.0))
    for maturity in ("2029-06", "soon"):
        with pytest.raises(co.InputError, match="neither a number of years nor a date"):
            losses(maturity)
