"""The approximate methods on holdings other than today's, their warnings, and what is refused."""

import numpy as np
import pytest
from analytic.reference import inverted, one_factor
from models.small_cases import small_case
from scipy import special

from cvar_opt.analytic.methods import METHODS, analytic_risk, applicable_methods, exact_shortfall
from cvar_opt.errors import InputError, SolverError
from cvar_opt.measures.shortfall import PolynomialShortfall

RNG = np.random.default_rng(0)
EXPOSURES, PDS, LOADINGS = RNG.uniform(1, 3, 400), RNG.uniform(0.02, 0.15, 400), RNG.uniform(0.2, 0.5, 400)
MODEL = one_factor(EXPOSURES, PDS, LOADINGS)
HOLDINGS = {
    "sold": RNG.choice([0, 0, 1, 2.0], 400),
    "some-short": RNG.choice([1, 1, 1, 0, -0.5], 400),
    "all-short": RNG.choice([0, -1.0], 400),
    "market-neutral": np.resize([1, -1.0], 400),
}
APPROXIMATE = METHODS[:-1]


@pytest.mark.parametrize("name", HOLDINGS)
@pytest.mark.slow
def test_approximations_are_near_the_exact_figures_or_warn(name):
    holdings = HOLDINGS[name]
    exact = analytic_risk(MODEL, holdings, method="exact", alpha=0.99)
    scale = np.abs(exact.cvar_contributions).sum()
    for method in APPROXIMATE:
        if (name, method) == ("all-short", "normal"):
            # Its CVaR would be a fifth of the exact one.
            with pytest.raises(SolverError, match="outside the range"):
                analytic_risk(MODEL, holdings, method=method, alpha=0.99)
            continue
        found = analytic_risk(MODEL, holdings, method=method, alpha=0.99, threshold=exact.var)
        assert found.var_contributions.sum() == pytest.approx(found.var, abs=1e-9 * scale)
        assert found.cvar_contributions.sum() == pytest.approx(found.cvar, abs=1e-9 * scale)
        assert not found.cvar_contributions[holdings == 0].any()
        if method == "vasicek":
            assert found.notes.warnings or found.cvar == pytest.approx(exact.cvar, rel=0.03)
        elif name != "all-short":
            slack = 0.02 if method == "normal" else 0.002
            assert (found.var, found.cvar) == pytest.approx((exact.var, exact.cvar), rel=slack)
            assert found.tail_probability == pytest.approx(0.01, rel=10 * slack)
            assert np.abs(found.cvar_contributions - exact.cvar_contributions).sum() < 3 * slack * scale
            assert np.abs(found.var_contributions - exact.var_contributions).sum() < 3 * slack * scale
        else:
            assert found.notes.warnings or abs(found.cvar - exact.cvar) < 0.05 * scale


@pytest.mark.parametrize("method", APPROXIMATE)
def test_positions_that_are_sold_or_fully_hedged_change_nothing(method):
    kept = one_factor(EXPOSURES[:60], PDS[:60], LOADINGS[:60])
    rows = np.r_[np.arange(100), 60]
    whole = one_factor(EXPOSURES[rows], PDS[rows], LOADINGS[rows], obligor=[f"O{row}" for row in rows])
    holdings = np.r_[np.ones(61), np.zeros(39), -1]
    alone, found = analytic_risk(kept, np.ones(60), method=method), analytic_risk(whole, holdings, method=method)
    assert (found.var, found.cvar) == pytest.approx((alone.var, alone.cvar), rel=1e-6)
    assert found.var_contributions[:60] == pytest.approx(alone.var_contributions, rel=1e-3)
    assert found.var_contributions[60] == -found.var_contributions[100] > 0


def test_saddlepoint_contributions_by_table_match_inversion():
    sizes, pds, loadings = np.ceil(3 * EXPOSURES[:40]), PDS[:40], LOADINGS[:40]
    found = analytic_risk(one_factor(sizes, pds, loadings), np.ones(40), method="saddlepoint")
    var, cvar, at_var, in_tail = inverted(sizes, pds, loadings).figures(0.999)
    assert (found.var, found.cvar) == pytest.approx((var, cvar), abs=0.6)
    assert found.var_contributions == pytest.approx(at_var, rel=0.01)
    assert found.cvar_contributions == pytest.approx(in_tail, rel=0.003)


def test_vasicek_for_a_book_whose_mean_loss_rises_and_falls():
    model, holdings = one_factor([100, 100], [0.2, 0.01], [0.3, 0.8]), np.array([1, -1.0])
    factor = special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    chances = special.ndtr((special.ndtri([0.2, 0.01]) + np.outer(factor, [0.3, 0.8])) / np.sqrt([0.91, 0.36]))
    means = np.sort(100 * chances @ holdings)[-20_000:]
    found = analytic_risk(model, holdings, method="vasicek", alpha=0.9)
    assert (found.var, found.cvar) == pytest.approx((means[0], means.mean()), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_book_has_no_risk(method):
    found = analytic_risk(MODEL, np.zeros(400), method=method, threshold=-1)
    assert (found.var, found.cvar, found.tail_probability) == (0, 0, 1)
    assert not found.var_contributions.any()


@pytest.mark.parametrize(
    ("name", "fitting", "reason"),
    [
        ("gaussian", (), "one factor"),
        ("t", (), "Gaussian copula"),
        ("migration", (), "default model"),
        ("creditrisk-plus", ("exact",), "CreditRisk"),
        ("recovery", ("vasicek",), "lgd_sd"),
    ],
)
def test_a_refusal_names_the_methods_that_fit(name, fitting, reason):
    model = small_case(name, hedged=True).model
    assert applicable_methods(model, model.portfolio.today)[0] == fitting
    with pytest.raises(InputError, match=reason) as refusal:
        analytic_risk(model, model.portfolio.today, method="saddlepoint")
    assert str(refusal.value).endswith(f"fit are: {', '.join(('simulation', *fitting))}.")


def test_only_the_exact_method_gives_shortfall_risk():
    with pytest.raises(InputError, match="methods that do are: simulation, exact"):
        exact_shortfall(MODEL, np.ones(400), PolynomialShortfall(level=1), method="normal")
