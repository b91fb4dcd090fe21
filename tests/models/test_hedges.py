"""Hedges that end early, or whose sellers default, against the enumeration of a small book."""

from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from models.hedged_books import CASES, IS_HEDGE, OWNERS, PDS, SIZES, TABLE, book, copula_law, exact
from scipy import integrate, sparse

import cvar_opt as co
from cvar_opt.sampling.names import SAMPLERS

ALPHA = 0.99
BUDGET = 6.0
PREMIUMS = TABLE["premium"].fillna(0).to_numpy(dtype=float) * SIZES
HELD = {"kind": ["bond"]}
MANDATE = {
    "min_return": "none",
    "positions": {"no_buy": HELD, "no_sell": HELD},
    "groups": [{"where": {"kind": ["cds"]}, "of": "premium", "max_amount": BUDGET}],
}
SLOWER = [name for name in CASES if name not in ("gaussian", "t")]
every_model = pytest.mark.parametrize("name", CASES)


@cache
def case(name):
    return CASES[name]()


def true_cvar(law, holdings, alpha=ALPHA):
    return co.conditional_value_at_risk(law.losses @ holdings, law.probabilities, alpha)


@pytest.mark.parametrize("name", ["gaussian", "t", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOWER)])
def test_expected_losses_are_those_of_the_enumeration(name):
    model, law = case(name)
    assert model.expected_losses() == pytest.approx(law.probabilities @ law.losses, rel=1e-5)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_tail_is_that_of_the_enumeration(name, sampler):
    model, law = case(name)
    found = co.risk(model, alpha=ALPHA, sampler=sampler, samples=200_000 if sampler == "crude" else 40_000)
    assert found.cvar == pytest.approx(true_cvar(law, model.portfolio.today), abs=4 * found.cvar_stderr)
    assert found.cvar_stderr < 0.015 * found.cvar


def least_cvar(law, today, alpha):
    """The best hedges within the budget, from the exact law by cvxpy."""
    likely = law.probabilities > 1e-10
    holdings = cp.Variable(len(today), nonneg=True)
    var = cp.Variable()
    excess = cp.pos(sparse.csr_array(law.losses[likely]) @ holdings - var)
    net = np.eye(5)[OWNERS].T * np.where(IS_HEDGE, -SIZES, SIZES)
    limits = [holdings[~IS_HEDGE] == today[~IS_HEDGE], PREMIUMS @ holdings <= BUDGET, net @ holdings >= 0]
    cp.Problem(cp.Minimize(var + law.probabilities[likely] @ excess / (1 - alpha)), limits).solve("CLARABEL")
    return true_cvar(law, holdings.value, alpha)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("alpha", [0.99, 0.999])
def test_the_hedges_bought_are_near_the_true_optimum(name, alpha):
    model, law = case(name)
    found = co.optimize(model, mandate=MANDATE, alpha=alpha, resamples=0)
    assert PREMIUMS @ found.x <= BUDGET * (1 + 1e-7)
    excess = true_cvar(law, found.x, alpha) / least_cvar(law, model.portfolio.today, alpha) - 1
    assert -1e-5 < excess < 0.003


@pytest.mark.slow
def test_a_tail_of_double_defaults_is_measured_precisely():
    """Alder is hedged in full with a sound bank, so the worst years are the few in which both default."""
    pds = np.array([0.02, 0.01, 0.03, 0.0005, 0.015])
    model = co.GaussianCopula(book(pd=pds[OWNERS], exposure=[2000.0, 400, 300, 0, 0, 1000, 0, 0, 0, 0]))
    law = exact(*copula_law([[1 - chance, chance] for chance in pds]))
    multiples = np.array([2000, 400, 300, 0, 0, 1000, 0, 0, 0, 0]) / SIZES
    found = co.risk(model, alpha=0.9997)
    assert found.cvar == pytest.approx(true_cvar(law, multiples, 0.9997), abs=4 * found.cvar_stderr)
    assert found.cvar_stderr < 0.003 * found.cvar


@pytest.mark.slow
def test_a_row_that_only_names_a_seller_is_neither_bought_nor_sold_short():
    mandate = {"min_return": "none", "positions": {"min_multiple": -1}}
    found = co.optimize(co.GaussianCopula(book()), mandate=mandate, alpha=ALPHA, samples=2000, resamples=0)
    assert found.x[4] == 0


@pytest.mark.slow
def test_a_stress_of_pds_reaches_the_sellers_too():
    law = exact(*copula_law([[1 - chance, chance] for chance in 3 * PDS]))
    model = co.GaussianCopula(book())
    found = co.stress(model, [{"name": "S", "pd_multiple": 3}], alpha=ALPHA).stresses[0].current
    assert found.expected_loss == pytest.approx(law.probabilities @ law.losses @ model.portfolio.today)
    assert found.cvar == pytest.approx(true_cvar(law, model.portfolio.today), abs=4 * found.cvar_stderr)


@pytest.mark.slow
def test_once_a_seller_is_in_default_its_hedges_are_void():
    law = case("gaussian")[1]
    is_left = (TABLE["seller"] != "bank") & (TABLE["obligor"] != "bank")
    model = co.GaussianCopula(book())
    stress = {"name": "S", "where": {"obligor": ["bank"]}, "default": True}
    found = co.stress(model, [stress], alpha=ALPHA).stresses[0].current
    assert found.immediate_loss == pytest.approx(60)
    left = true_cvar(law, model.portfolio.today * is_left.to_numpy())
    assert found.cvar == pytest.approx(60 + left, abs=4 * found.cvar_stderr)


@pytest.mark.parametrize("method", ["exact", "vasicek", "saddlepoint"])
def test_the_analytic_methods_refuse_a_hedge_that_may_fail(method):
    with pytest.raises(co.InputError, match="a hedge has a seller or ends early"):
        co.risk(co.GaussianCopula(book()), method=method)


# Three hedges on one bond, alike but that one has a seller and one ends after a quarter.
TRIPLETS = pd.DataFrame(
    {
        "id": ["Bond", "Bank", "Safe", "Sold", "Short"],
        "obligor": ["a", "Bank", "a", "a", "a"],
        "kind": ["bond", "bond", "cds", "cds", "cds"],
        "rating": ["B", "B", None, None, None],
        "exposure": [100.0, 0, 30, 30, 30],
        "coupon": [0.08, None, None, None, None],
        "yield": [0.08, None, None, None, None],
        "spread": [0.04, None, None, None, None],
        "premium": [None, None, 0.04, 0.04, 0.04],
        "maturity": [5, None, 5, 5, 0.25],
        "seller": [None, None, None, "Bank", None],
    }
)
VALUED = {
    "random recovery": ({"lgd": 0.6, "lgd_sd": 0.25}, {}),
    "downturn": ({}, {"downturn_lgd": True}),
    "migration": ({}, {"migration": True}),
    "rates": ({}, {"migration": True, "rates": {"speed": 0.3, "mean": 0.04, "volatility": 0.012}}),
    "market values": ({}, {"mark_to_market": True}),
    "market values, t": ({}, {"mark_to_market": True, "model": "t", "dof": 6}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VALUED)
def test_however_it_is_valued_a_hedge_pays_as_its_safe_twin_or_not_at_all(name):
    columns, flags = VALUED[name]
    read = co.read_portfolio(TRIPLETS.assign(**columns), assume="corporate-bonds")
    model = co.build_model(read, correlation=0.4, **flags)
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((200_000, len(model.factor_names)))
    chances = model.chances(factors)
    below = (rng.random((len(factors), 1, 2)) < chances[:, ::-1].cumsum(axis=1)).sum(axis=1)
    outcomes = below - 1 if model.states else below
    defaults = outcomes == max(len(model.states) - 1, 1)
    losses = sparse.csr_array(model.position_losses(factors, outcomes.astype(np.int16), rng)).toarray()
    safe, sold, short = losses[:, 2:].T
    np.testing.assert_allclose(sold, np.where(defaults[:, 1], np.maximum(safe, 0), safe), atol=1e-9)
    has_paid = np.abs(short) > 1e-9
    np.testing.assert_allclose(short, np.where(has_paid & defaults[:, 0], safe, 0), atol=1e-9)
    assert has_paid.sum() / defaults[:, 0].sum() == pytest.approx(0.25, abs=4 * np.sqrt(3 / 16 / defaults[:, 0].sum()))
    if not model.has_market_moves:
        stderr = losses.std(axis=0) / np.sqrt(len(losses))
        assert np.all(np.abs(losses.mean(axis=0) - model.expected_losses()) <= 4 * stderr)


def test_a_hedge_with_no_duration_has_the_annuity_of_premiums_that_stop_at_default():
    table = TRIPLETS.iloc[[0, 2]].assign(lgd=0.5)
    model = co.GaussianCopula(co.read_portfolio(table, assume="corporate-bonds"))
    stress = {"name": "S", "spread_shift": 0.01}
    found = co.stress(model, [stress], holdings={"Bond": 0, "Safe": 30}, sampler="crude", samples=500, alpha=0.9)
    annuity = integrate.quad(lambda years: np.exp(-0.04 * years) * np.exp(-0.04 / 0.5 * years), 0, 5)[0]
    assert found.stresses[0].proposed.immediate_loss == pytest.approx(30 * np.expm1(-0.01 * annuity))
