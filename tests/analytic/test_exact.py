"""The exact method against enumeration and Fourier inversion, for holdings of every kind."""

import numpy as np
import pytest
from analytic.reference import enumerated, inverted, of_scenarios, one_factor
from models.small_cases import small_case

from cvar_opt.analytic import enumeration
from cvar_opt.analytic.methods import analytic_risk, exact_shortfall
from cvar_opt.errors import LimitError
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall


def assert_exact(model, holdings, law, alpha, threshold, slack=1e-7):
    found = analytic_risk(model, holdings, method="exact", alpha=alpha, threshold=threshold)
    var, cvar, at_var, in_tail = law.figures(alpha)
    scale = slack * np.abs(law.joint).sum() * 10 + 1e-12
    assert (found.var, found.cvar) == pytest.approx((var, cvar), rel=slack, abs=scale)
    assert found.var_contributions == pytest.approx(at_var, rel=10 * slack, abs=10 * scale)
    assert found.cvar_contributions == pytest.approx(in_tail, rel=10 * slack, abs=10 * scale)
    assert found.tail_probability == pytest.approx(law.above(threshold), rel=10 * slack, abs=1e-12)
    assert not found.notes.warnings + found.notes.assumptions[1:]


def small_book(seed, *, whole):
    """Twelve positions on nine obligors, held long, short or not at all, with a sure default and a sure survival."""
    rng = np.random.default_rng(seed)
    obligors = np.r_[np.arange(9), rng.integers(9, size=3)]
    pds, loadings = np.exp(rng.uniform(-7, -1.2, 9)), rng.uniform(-0.3 * (seed % 2), 0.8, 9) * (seed % 7 != 6)
    pds[:2] = (0, 1) if seed % 3 == 0 else pds[:2]
    exposures = rng.integers(1, 12, 12) if whole else np.exp(rng.normal(3, 1, 12))
    holdings = rng.choice([1, 1, 2, 0, -1] if seed % 4 else [1, 3, 0], 12) * (-1.0 if seed % 8 == 5 else 1.0)
    model = one_factor(exposures, pds[obligors], loadings[obligors], obligor=[f"O{number}" for number in obligors])
    return model, holdings, enumerated(exposures * holdings, obligors, pds, loadings)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("engine", ["enumeration", "convolution"])
def test_small_books(seed, engine, monkeypatch):
    if engine == "convolution":
        monkeypatch.setattr(enumeration, "MOST_CHANCES", 1)
    model, holdings, law = small_book(seed, whole=engine == "convolution")
    for alpha in (0.6, 0.999):
        assert_exact(model, holdings, law, alpha, threshold=law.figures(0.99)[0])
    for measure, expected in (
        (PolynomialShortfall(level=0.02, gamma=2.5), law.polynomial_shortfall(2.5, 0.02)),
        (PolynomialShortfall(level=500), law.polynomial_shortfall(2, 500)),
        (ExponentialShortfall(level=0.05, beta=0.04), law.exponential_shortfall(0.04, 0.05)),
    ):
        assert exact_shortfall(model, holdings, measure)[0] == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("short", [0, 8])
def test_a_book_too_large_to_enumerate(short):
    rng = np.random.default_rng(short)
    exposures, pds, loadings = rng.integers(1, 12, 40), rng.uniform(0.002, 0.1, 40), rng.uniform(0.2, 0.6, 40)
    holdings = np.r_[-np.ones(short), np.ones(40 - short)]
    law = inverted(exposures * holdings, pds, loadings)
    assert_exact(one_factor(exposures, pds, loadings), holdings, law, 0.999, threshold=50)


def test_rounding_states_its_unit_and_barely_moves_cvar(monkeypatch):
    monkeypatch.setattr(enumeration, "MOST_CHANCES", 1)
    rng = np.random.default_rng(0)
    exposures, pds, loadings = rng.uniform(10, 90, 13), rng.uniform(0.02, 0.2, 13), rng.uniform(0.2, 0.6, 13)
    model, law = one_factor(exposures, pds, loadings), enumerated(exposures, np.arange(13), pds, loadings)
    found = analytic_risk(model, np.ones(13), method="exact", threshold=300)
    var, cvar, _, in_tail = law.figures(0.999)
    unit = float(found.notes.assumptions[0].split("multiples of ")[1].split(",")[0])
    assert abs(found.var - var) < 3 * unit < 1e-3 * var
    assert found.cvar == pytest.approx(cvar, rel=1e-6)
    assert found.cvar_contributions == pytest.approx(in_tail, rel=2e-3)
    assert found.tail_probability == pytest.approx(law.above(300), rel=2e-3)
    value, notes = exact_shortfall(model, np.ones(13), PolynomialShortfall(level=1))
    assert value == pytest.approx(law.polynomial_shortfall(2, 1), rel=1e-4)
    assert "rounded to multiples" in notes.assumptions[0]


@pytest.mark.parametrize(
    "holdings",
    [[1, 1, 1, 1, 1, 1, 1, 1], [2, 0, 1, 0, 4, 1, 0, 1], [1, 1, -1, 2, 1, -2, 4, 0], [0, 0, 0, 0, 0, 0, 1, 1], [0] * 8],
    ids=["today", "some-sold", "short", "hedge-alone", "nothing"],
)
def test_creditrisk_plus(holdings):
    model, exact, _ = small_case("creditrisk-plus", hedged=True)
    holdings = np.array(holdings, dtype=float)
    law = of_scenarios(exact, holdings)
    for alpha in (0.5, 0.999):
        assert_exact(model, holdings, law, alpha, threshold=78, slack=1e-6)
    value, _ = exact_shortfall(model, holdings, PolynomialShortfall(level=3))
    assert value == pytest.approx(law.polynomial_shortfall(2, 3), rel=1e-5)


def test_creditrisk_plus_with_no_common_unit():
    model, exact, _ = small_case("creditrisk-plus", hedged=True)
    holdings = np.sqrt([2, 3, 0.5, 7, 1.1, 0.3, 0, 1])
    found = analytic_risk(model, holdings, method="exact")
    var, cvar, at_var, in_tail = of_scenarios(exact, holdings).figures(0.999)
    assert (found.var, found.cvar) == pytest.approx((var, cvar), rel=1e-6)
    assert np.array([found.var_contributions, found.cvar_contributions]) == pytest.approx(
        np.array([at_var, in_tail]), abs=1e-3
    )
    assert "rounded to multiples" in found.notes.assumptions[0]


def test_a_shortfall_risk_beyond_the_resolution_is_refused():
    model = small_case("creditrisk-plus", hedged=True).model
    with pytest.raises(LimitError, match="too rare"):
        exact_shortfall(model, model.portfolio.today, PolynomialShortfall(level=1e-13))
