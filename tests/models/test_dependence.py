"""Each way of saying how obligors move together."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from cvar_opt.models.factorization import common_loadings


def book(count=3, **columns):
    table = {"id": [f"P{number + 1}" for number in range(count)], "exposure": 1.0, "pd": 0.01, "lgd": 0.5}
    return co.Portfolio(pd.DataFrame(table | columns))


def labelled(matrix, labels=None):
    labels = labels or [f"P{number + 1}" for number in range(len(matrix))]
    return pd.DataFrame(matrix, list(labels), list(labels))


def correlations(loadings):
    products = loadings @ loadings.T
    return products + np.diag(1 - np.diag(products))


def test_basel_is_the_default_and_is_said():
    model = co.GaussianCopula(book(pd=[0.0003, 0.01, 0.2]))
    assert model.loadings[:, 0] ** 2 == pytest.approx([0.2382, 0.1928, 0.1200], abs=5e-5)
    assert any("Basel" in line for line in model.notes.assumptions)
    assert "The mean asset correlation between obligors is 0.1785." in model.notes.assumptions


def test_the_flag_fills_what_the_column_leaves_blank():
    model = co.GaussianCopula(book(correlation=[0.09, np.nan, 0]), correlation=0.25)
    assert model.loadings[:, 0] == pytest.approx([0.3, 0.5, 0])


@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_certain_outcomes_stay_certain(correlation):
    model = co.GaussianCopula(book(pd=[0, 0.02, 1]), correlation=correlation)
    chances = model.chances(np.array([[-9.0], [9.0]]))[:, 0]
    assert np.array_equal(chances[:, [0, 2]], [[0, 1], [0, 1]])
    assert chances[:, 1] == pytest.approx({0: [0.02, 0.02], 0.3: [0, 0.99971], 1: [0, 1]}[correlation], abs=1e-5)


def test_factor_with_loading_is_the_same_as_a_column_each():
    one_each = co.GaussianCopula(book(factor=["x", "y", "X "], loading=[0.3, 0.4, -0.5]))
    columns = co.GaussianCopula(book(loading_x=[0.3, np.nan, -0.5], loading_y=[0, 0.4, np.nan]))
    assert one_each.factor_names == columns.factor_names == ("x", "y")
    assert np.array_equal(one_each.loadings, columns.loadings)
    with pytest.raises(ValueError, match="read-only"):
        columns.loadings[0] = 0


@pytest.mark.parametrize(("between", "factors"), [(0.5, 2), (1 - 1e-7, 2), (1, 1), (-1, 1)])
def test_correlated_factors_match_by_label(between, factors):
    matrix = labelled([[1, 0, between], [0, 1, 0], [between, 0, 1]], ["Y", "unused", "X"])
    model = co.GaussianCopula(book(loading_x=[0.5, 0, 0.2], loading_y=[0, 0.6, 0.3]), factor_correlation=matrix)
    given = np.array([[0.5, 0], [0, 0.6], [0.2, 0.3]])
    assert model.loadings @ model.loadings.T == pytest.approx(given @ [[1, between], [between, 1]] @ given.T)
    assert len(model.factor_names) == factors


def sectors(count):
    rng = np.random.default_rng(0)
    return np.column_stack([rng.uniform(0.2, 0.6, count), np.eye(3)[np.arange(count) % 3] * 0.5])


@pytest.mark.parametrize(
    ("loadings", "factors"),
    [
        (np.zeros((4, 1)), 1),
        (np.full((25, 1), 0.6), 1),
        (np.array([[0.3], [0.5], [-0.8]]), 1),
        (np.linspace(0, 0.9, 12)[:, None], 1),
        (sectors(30), 4),
        (np.random.default_rng(0).normal(size=(8, 30)) / 8, 7),
        # A singular matrix leaves no room for specific risk, and takes as many factors as its rank.
        (np.array([[1, 0], [1, 0], [0.3, 0.5], [0.2, 0.4]]), 3),
    ],
)
def test_an_obligor_matrix_is_reproduced_by_few_factors(loadings, factors):
    matrix = correlations(loadings)
    model = co.GaussianCopula(book(len(matrix)), obligor_correlation=labelled(matrix))
    assert np.abs(correlations(model.loadings) - matrix).max() < 1e-8
    assert model.loadings.shape[1] == factors
    assert np.sum(model.loadings**2, axis=1).max() <= 1 + 1e-8


def test_a_large_matrix_whose_sectors_alternate_needs_few_factors_too():
    assert common_loadings(correlations(sectors(330))).shape == (330, 4)


def test_rounding_in_a_matrix_is_repaired():
    matrix = [[1, 0.6, 0.801], [0.6, 1, 0], [0.801, 0, 1]]
    model = co.GaussianCopula(book(), obligor_correlation=labelled(matrix))
    assert correlations(model.loadings) == pytest.approx(np.array(matrix), abs=1e-3)
    assert "not quite positive semidefinite" in " ".join(model.notes.assumptions)


def test_cash_needs_no_dependence():
    portfolio = book(kind=["bond", "bond", "cash"], pd=[0.01, 0.01, np.nan])
    model = co.GaussianCopula(portfolio, obligor_correlation=labelled([[1, 0.3], [0.3, 1]]))
    assert "The mean asset correlation between obligors is 0.3." in model.notes.assumptions
    assert model.expected_losses() == pytest.approx([0.005, 0.005, 0])


def test_too_much_variance_names_the_cell(tmp_path):
    path = tmp_path / "bonds.csv"
    path.write_text("id,exposure,pd,lgd,loading_a,loading_b\nx,1,0.01,0.5,0.3,0.3\ny,1,0.01,0.5,0.6,0.7\n")
    with pytest.raises(co.InputError, match=r"bonds.csv, row 3, column 'loading_b'.*variance of 1.27"):
        co.GaussianCopula(co.read_portfolio(path), factor_correlation=labelled([[1, 0.5], [0.5, 1]], "ab"))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"correlation": 15}, "write 0.15"),
        ({}, {"correlation": float("nan")}, "between 0 and 1"),
        ({"correlation": 0.2}, {"correlation": 0.1}, "unused"),
        ({"loading_a": 0.2}, {"correlation": 0.1}, "Both"),
        ({"loading_a": 0.2}, {"obligor_correlation": labelled(np.eye(3))}, "Both"),
        ({"loading_a": 0.2, "loading": 0.2}, {}, "both a loading column"),
        ({}, {"factor_correlation": labelled(np.eye(2))}, "unused"),
        ({"loading_a": 0.2, "loading_c": 0.2}, {"factor_correlation": labelled(np.eye(2), "ab")}, "factor 'c'"),
        ({}, {"obligor_correlation": labelled(np.eye(2))}, "obligor 'P3'"),
        ({}, {"obligor_correlation": labelled(np.eye(3) * 1.9 - 0.9)}, "no variables have these correlations"),
        ({"loading_a": [0.2, np.nan, 0.2]}, {}, "'P2'.*no loading"),
        ({"factor": "a"}, {}, "no loading column"),
        ({"factor": ["a", None, "a"], "loading": 0.3}, {}, "'P2'.*no factor"),
        ({"obligor": "x", "factor": list("aab"), "loading": 0.3}, {}, "'P3'.*one factor"),
        ({"obligor": "x", "loading_a": [0.2, 0.2, np.nan], "loading_b": [np.nan, 0, 0.2]}, {}, "'P3'.*one loading_a"),
        ({"obligor": "x", "correlation": [0.2, 0.2, 0.3]}, {}, "'P3'.*one correlation"),
    ],
)
def test_bad_dependence_is_refused(columns, options, message):
    with pytest.raises(co.InputError, match=message):
        co.GaussianCopula(book(**columns), **options)


def test_sector_shares_and_a_constant_sector():
    model = co.CreditRiskPlus(book(1, loading_A=0.5, loading_B=0.3), sector_variances={"b": 0, "a": 2})
    assert (model.factor_names, list(model.sector_variances)) == (("A",), [2])
    assert (model.sector_means[0, 0], model.specific_means[0]) == pytest.approx((0.005, 0.005))
    constant = co.CreditRiskPlus(book(1), sector_variances={"all": 0})
    assert constant.chances(np.array([[3.0]])) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("columns", "variances", "message"),
    [
        ({}, {}, 'names no sectors.*"loading_SECTOR": "HEADER"'),
        ({"S1": [1, 0, 0.5], "S 2": [0, 1, 0.5]}, {}, '{"loading_S1": "S1", "loading_S 2": "S 2"}'),
        ({"A": [1, 0, 0], "B": [0, 1, 1], "sd": 0.1}, {}, '{"loading_A": "A", "loading_B": "B"}'),
        ({"A": 0.3, "B": 0.2, "sd": 0.1}, {"a": 1, "b": 1}, '{"loading_A": "A", "loading_B": "B"}'),
        ({"loading_a": 0.6, "loading_b": 0.7}, {"a": 1, "b": 1}, "column 'loading_b'.*sum at most 1"),
        ({"loading_a": -0.1, "loading_b": 0.7}, {"a": 1, "b": 1}, "column 'loading_a'.*at least 0"),
        ({"loading_a": 0.3, "loading_b": 0.7}, {"a": 1}, "no variance for the sector 'b'"),
        ({"loading_a": 0.3}, {"a": 1, "z": 1}, '"z": 1} would go unused'),
        ({"loading_a": 0.3}, {"a": -1}, "is -1"),
    ],
)
def test_bad_sectors_are_refused(columns, variances, message):
    with pytest.raises(co.InputError, match=message):
        co.CreditRiskPlus(book(**columns), sector_variances=variances)


def test_sector_shares_are_left_unread_only_once_confirmed():
    shared = book(A=[1, 0, 0], B=[0, 1, 1])
    with pytest.raises(co.InputError, match=r'"loading_B": "B".*confirm="one-sector"'):
        co.CreditRiskPlus(shared, sector_variances={"A": 1})
    confirmed = co.CreditRiskPlus(co.Portfolio(shared.table, confirm="one-sector"), sector_variances={"A": 1})
    assert not confirmed.specific_means.any()
    assert not co.CreditRiskPlus(book(sd=0.1, score=0.3), sector_variances={"all": 1}).notes.warnings


def test_arguments_of_the_wrong_kind_are_named():
    with pytest.raises(co.InputError, match="Give a Portfolio from read_portfolio"):
        co.GaussianCopula("bonds.csv")
    with pytest.raises(co.InputError, match="Give a dictionary"):
        co.CreditRiskPlus(book(), sector_variances=1.5)


def test_fifty_thousand_obligors_need_no_square_array():
    portfolio = book(50_000, factor=np.arange(50_000) % 20, loading=0.5)
    tracemalloc.start()
    model = co.GaussianCopula(
        portfolio, factor_correlation=labelled(0.4 + 0.6 * np.eye(20), [str(n) for n in range(20)])
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.loadings.shape == (50_000, 20) and peak < 100e6


def test_sector_shares_that_were_rounded_up_are_scaled_down_and_named():
    table = pd.DataFrame({"id": ["a"], "exposure": 1.0, "pd": 0.01, "lgd": 1.0, "loading_x": 0.505, "loading_y": 0.5})
    model = co.CreditRiskPlus(co.Portfolio(table), sector_variances={"x": 1, "y": 1})
    assert model.sector_means.sum() == pytest.approx(0.01)
    assert any("just over 1" in note for note in model.notes.assumptions)
