"""The tables of Huang, Oosterlee and Mesters (2007), as recomputed without truncating the factor."""

import numpy as np
import pytest

from cvar_opt.analytic.methods import METHODS, analytic_risk, scaled_contributions
from cvar_opt.reproduce.huang_books import portfolio_a, portfolio_b, portfolio_c

BOOKS = {"A": portfolio_a(), "B20": portfolio_b(20), "B100": portfolio_b(100), "C": portfolio_c()}
SHOWN = {"A": (1, 10, 50, 100, 500, 800), "B20": (1, 20), "B100": (1, 100), "C": (1, 25, 50, 75, 100)}
SSA, ASA = "simplified-saddlepoint", "adaptive-saddlepoint"


def risk(book, method, alpha=0.9999, threshold=None):
    model = BOOKS[book]
    return analytic_risk(model, model.portfolio.today, method=method, alpha=alpha, threshold=threshold)


@pytest.mark.parametrize(
    ("book", "alpha", "var", "cvar"),
    [
        ("A", 0.999, 3964, 5190.584),
        ("A", 0.9999, 6844, 8347.644),
        ("B20", 0.9999, 125, 153.1063),
        ("B100", 0.9999, 170, 199.3014),
        ("C", 0.999, 438, 563.6188),
        ("C", 0.9999, 732, 882.2054),
    ],
)
def test_exact_var_and_cvar(book, alpha, var, cvar):
    found = risk(book, "exact", alpha)
    assert found.var == var
    assert found.cvar == pytest.approx(cvar, rel=1e-6)
    assert not found.notes.assumptions + found.notes.warnings


@pytest.mark.parametrize(
    ("book", "alpha", "values"),
    [
        ("A", 0.999, (3680.52, 3924.28, 3965.09)),
        ("A", 0.9999, (6477.04, 6807.20, 6845.00)),
        ("B20", 0.9999, (122.34, 124.90, 125.23)),
        ("B100", 0.9999, (131.94, 149.04, 167.69)),
    ],
)
def test_approximate_var(book, alpha, values):
    found = [risk(book, method, alpha).var for method in ("vasicek", "normal", "saddlepoint")]
    assert found == pytest.approx(values, abs=0.1)


@pytest.mark.parametrize(
    ("book", "level", "method", "percent"),
    [
        ("A", 4000, "exact", (6.347, 6.389, 6.578, 6.823, 9.209, 11.638)),
        ("A", 4000, "normal", (6.547, 6.590, 6.780, 7.018, 8.924, 10.353)),
        ("A", 4000, "saddlepoint", (6.348, 6.390, 6.579, 6.824, 9.215, 11.647)),
        ("A", 4000, SSA, (6.346, 6.372, 6.497, 6.676, 9.123, 12.465)),
        ("A", 6800, "exact", (11.232, 11.289, 11.548, 11.881, 14.940, 17.774)),
        ("A", 6800, "normal", (11.424, 11.482, 11.741, 12.064, 14.651, 16.591)),
        ("A", 6800, "saddlepoint", (11.232, 11.289, 11.549, 11.882, 14.942, 17.777)),
        ("A", 6800, SSA, (11.230, 11.274, 11.477, 11.751, 14.892, 18.441)),
        ("B20", 125, "exact", (12.064, 21.784)),
        ("B20", 125, "normal", (12.121, 18.945)),
        ("B20", 125, "saddlepoint", (12.046, 21.700)),
        ("B20", 125, SSA, (11.959, 27.058)),
        ("B100", 170, "exact", (8.293, 87.072)),
        ("B100", 170, "normal", (12.682, 43.176)),
        ("B100", 170, "saddlepoint", (8.892, 90.792)),
        ("B100", 170, SSA, (9.148, 78.517)),
        ("C", 700, "exact", (9.429, 10.799, 12.453, 14.378, 16.619)),
        ("C", 700, "saddlepoint", (9.429, 10.799, 12.453, 14.378, 16.619)),
        ("C", 700, "normal", (10.121, 11.481, 12.898, 14.315, 15.732)),
        ("C", 700, SSA, (9.423, 10.701, 12.344, 14.370, 16.835)),
    ],
)
def test_scaled_contributions(book, level, method, percent):
    portfolio = BOOKS[book].portfolio
    shares = scaled_contributions(BOOKS[book], portfolio.today, method=method, level=level)
    assert 100 * shares[np.searchsorted(portfolio.exposure, SHOWN[book])] == pytest.approx(percent, abs=0.01)


@pytest.mark.parametrize(
    ("level", "values"),
    [
        (20, (0.027909, 0.074953, 0.029144, 0.027921)),
        (50, (0.0059641, 0.017709, 0.0060462, 0.0059646)),
        (90, (0.0036489, 0.0030273, 0.0036566, 0.0036490)),
    ],
)
def test_tail_below_a_dominant_exposure(level, values):
    cases = (("exact", level), ("saddlepoint", level), (ASA, level), (ASA, level + 0.5))
    found = [risk("B100", method, threshold=threshold).tail_probability for method, threshold in cases]
    assert found == pytest.approx(values, rel=1e-3)


def test_vasicek_contribution_is_the_chance_of_default_at_the_quantile():
    found = risk("A", "vasicek")
    assert 100 * found.var_contributions / BOOKS["A"].portfolio.exposure == pytest.approx(11.99, abs=0.01)


@pytest.mark.parametrize(("method", "tolerance"), [("saddlepoint", 0.003), (SSA, 0.08), ("normal", 0.12)])
def test_cvar_and_its_contributions_are_near_the_exact_ones(method, tolerance):
    exact, found = risk("A", "exact", 0.999), risk("A", method, 0.999)
    assert found.cvar == pytest.approx(exact.cvar, rel=tolerance / 10)
    assert found.cvar_contributions == pytest.approx(exact.cvar_contributions, rel=tolerance)


def test_adaptive_saddlepoint_repairs_the_figures_below_a_dominant_exposure():
    exact, plain, adaptive = (risk("B100", method, 0.99) for method in ("exact", "saddlepoint", ASA))
    assert abs(plain.var - exact.var) > 10
    assert "adaptive-saddlepoint" in plain.notes.warnings[0]
    assert adaptive.var == pytest.approx(exact.var, abs=1)
    assert adaptive.cvar == pytest.approx(exact.cvar, rel=1e-3)
    assert adaptive.var_contributions[-1] == 0
    assert adaptive.cvar_contributions == pytest.approx(exact.cvar_contributions, rel=2e-3)
    assert not adaptive.notes.warnings


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_dominant_exposure_is_warned_of(method):
    assert risk("B100", method).notes.warnings
    assert bool(risk("A", method).notes.warnings) == (method == "vasicek")


def test_rescaling_is_stated():
    found = risk("A", "saddlepoint", 0.999)
    assert found.var_contributions.sum() == pytest.approx(found.var, rel=1e-12)
    assert any("VaR contributions" in note and "rescaled" in note for note in found.notes.assumptions)
