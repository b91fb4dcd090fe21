"""Hedges that a scenario file lacks keep their own LGD, their maturity and their seller."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cvar_opt as co

TABLE = pd.DataFrame(
    {
        "id": ["A", "B", "S", "Sold", "Short"],
        "obligor": ["Alder", "Birch", "Bank", "Alder", "Birch"],
        "kind": ["loan", "loan", "loan", "cds", "cds"],
        "exposure": [700.0, 300, 100, 0, 0],
        "reference_exposure": [None, None, None, 700, 300],
        "pd": [0.05, 0.04, 0.2, None, None],
        "lgd": [0.2, 0.5, 0.5, 0.6, None],
        "maturity": [5, 5, 5, 5, 0.75],
        "seller": [None, None, None, "Bank", None],
    }
)
BOOK = co.read_portfolio(TABLE)
DEFAULTS = np.random.default_rng(0).random((10_000, 3)) < [0.05, 0.04, 0.2]
LOSSES = pd.DataFrame(DEFAULTS * [140.0, 150, 50], columns=["A", "B", "S"])


def losses_of(table, **options):
    scenarios = co.read_scenarios(table, portfolio=BOOK, **{"values": "loss"} | options)
    return sparse.csr_array(scenarios.losses).toarray()


@pytest.mark.parametrize(("table", "values"), [(LOSSES, "loss"), (LOSSES.clip(upper=1), "default")])
def test_a_hedge_pays_its_own_lgd_on_the_defaults_that_it_and_its_seller_live_to_see(table, values):
    sold, short = losses_of(table, values=values)[:, 3:].T
    assert sold == pytest.approx(-420 * (DEFAULTS[:, 0] & ~DEFAULTS[:, 2]))
    assert not short[~DEFAULTS[:, 1]].any()
    assert np.unique(short) == pytest.approx([-150, 0])
    assert np.mean(short[DEFAULTS[:, 1]] < 0) == pytest.approx(0.75, abs=0.01)


def test_a_seller_that_the_file_lacks_is_refused_until_it_is_confirmed_as_sound():
    book = co.read_portfolio(TABLE.assign(exposure=[700.0, 300, 0, 0, 0]))
    with pytest.raises(co.InputError, match="nothing for the sellers Bank"):
        co.read_scenarios(LOSSES[["A", "B"]], portfolio=book, values="loss")
    scenarios = co.read_scenarios(LOSSES[["A", "B"]], portfolio=book, values="loss", confirm="sound-sellers")
    assert scenarios.matrix.times(np.eye(5)[3]) == pytest.approx(-420 * DEFAULTS[:, 0])


def test_a_hedges_own_column_is_used_as_it_is():
    given = -420.0 * DEFAULTS[:, 0]
    assert losses_of(LOSSES.assign(Sold=given))[:, 3] == pytest.approx(given)


def test_hedges_with_no_column_are_bought():
    scenarios = co.read_scenarios(LOSSES, portfolio=BOOK, values="loss")
    mandate = {"positions": {"no_buy": {"kind": ["loan"]}, "no_sell": {"kind": ["loan"]}}}
    assert co.optimize(scenarios, portfolio=BOOK, mandate=mandate, alpha=0.95, resamples=0).x[3:].min() > 0.1
