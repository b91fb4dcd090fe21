"""The frontier against separate solves, and against the exact frontier of a small book."""

import numpy as np
import pytest
from mandate.books import ALPHA, mixed_case
from scipy.optimize import linprog

import cvar_opt as co
from benchmarks.small_books import small_book


def books_of(result):
    return result.exposures.filter(like="point_").to_numpy().T


@pytest.mark.slow
def test_points_rise_evenly_and_equal_separate_solves():
    case = mixed_case()
    book = co.Portfolio(case.book.table.assign(expected_return=case.returns / case.book.reference_exposure))
    mandate = {"positions": {"max_multiple": 2}, "groups": [{"by": "sector", "max_weight": 0.5}]}
    mandate |= {"trading": {"cost": "fee"}}
    given = {"portfolio": book, "alpha": ALPHA}
    result = co.frontier(case.scenarios, points=4, mandate=mandate, **given)
    rates, risks = np.array([(point.expected_return, point.cvar) for point in result.points]).T
    assert np.diff(rates) == pytest.approx((rates[-1] - rates[0]) / 3, rel=1e-5)
    assert (np.diff(risks) > 0).all()
    assert (np.diff(risks, 2) > 0).all()
    for rate, risk in zip(["none", *rates[1:] - 1e-12], risks, strict=True):
        alone = co.optimize(case.scenarios, mandate=mandate | {"min_return": rate}, resamples=0, **given)
        assert risk == pytest.approx(alone.optimal.cvar, rel=1e-6)
    assert result.current.cvar == pytest.approx(case.todays_cvar(ALPHA))
    assert result.current.expected_return == pytest.approx(alone.current.expected_return)


def least_true_cvar(small, rates, floor):
    """The textbook LP on every pattern of defaults, in shares of the book."""
    book, chances = small.model.portfolio, small.law.probabilities
    losses, count = small.law.losses / book.reference_exposure, len(chances)
    rows = np.block([[losses, -np.ones((count, 1)), -np.eye(count)], [-rates, np.zeros(count + 1)]])
    cost, invested = np.r_[np.zeros(len(book)), 1, chances / 0.001], np.r_[np.ones(len(book)), np.zeros(count + 1)]
    return book.total_exposure * linprog(cost, rows, np.r_[np.zeros(count), -floor], [invested], [1]).fun


@pytest.mark.parametrize("kind", ["one factor", "concentrated", "candidates"])
@pytest.mark.slow
def test_one_sample_serves_every_point(kind):
    small = small_book(kind, seed=0, bonds=8)
    book = small.model.portfolio
    rates = book.numbers("yield") - book.numbers("pd") * book.numbers("lgd")
    result = co.frontier(small.model, points=6, samples=10_000)
    assert result.points[-1].expected_return == pytest.approx(rates.max())
    assert result.current.cvar == pytest.approx(small.true_cvar(book.today), rel=0.02)
    for held, point, validation in zip(books_of(result), result.points, result.validation, strict=True):
        true = small.true_cvar(held / book.reference_exposure)
        assert true == pytest.approx(least_true_cvar(small, rates, point.expected_return - 1e-12), rel=0.005)
        assert (point.cvar, validation.cvar) == pytest.approx((true, true), rel=0.01)
