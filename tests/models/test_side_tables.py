"""Transition matrices, curves and rate parameters as users have them."""

import numpy as np
import pytest

from cvar_opt.common.confirm import confirming
from cvar_opt.errors import InputError
from cvar_opt.market.curves import RISK_FREE, read_curves
from cvar_opt.market.rates import read_rates
from cvar_opt.market.transitions import read_transitions


@pytest.fixture
def file(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        "from,A,CCC,D|A,0.9,0.1,0|CCC,0.05,0.7,0.25",
        ",A,CCC,D|A,90,10,-|CCC,5,70,25|D,0,0,100",
        ",A,CCC,D|A,90,10,-|CCC,5,70,25|D,0,0,0",
        ",A,CCC,D|A,90,10,-|CCC,5,70,25|D,0,15,85",
        "One-year rates (%),,,,|,From/to,A,CCC/C,D|,One-year,,,|,A,90%,10%,0%|,CCC/C,5%,70%,25%|Source: generated,,,,",
        "Rating;A;Caa-C;WR;Default|A;81,0;9,0;10,0;0,0|Caa-C;4,0;56,0;20,0;20,0",
        "from,A,CCC,D,NR,Total|A,72,8,0,20,100|,(1.2),(0.4),(0.0),(2.0),|CCC,4,56,20,20,100|NR,0,0,0,100,100",
        "from,A,CCC,D,Remarks|A,0.9,0.1,0,checked|CCC,0.05,0.7,0.25,",
        "from,D,CCC,A|CCC,0.25,0.7,0.05|A,0,0.1,0.9",
        "from,A,CCC,D|A,90.009,10.001,0|CCC,4.999,69.986,24.995",
        "A,CCC,D|A,0.9,0.1,0|CCC,0.05,0.7,0.25|D,0,0,1",
    ],
)
def test_matrices_as_published(file, text):
    matrix = read_transitions(file(text))
    assert matrix.states == ("A", "CCC", "D")
    assert np.array([matrix.rows["A"], matrix.rows["CCC"]]) == pytest.approx(
        np.array([[0.9, 0.1, 0], [0.05, 0.7, 0.25]])
    )
    assert any("withdrawn" in line for line in matrix.notes.assumptions) == ("NR" in text or "WR" in text)
    assert not matrix.notes.warnings


def test_rows_that_fall_short_of_one_have_lost_their_withdrawn_ratings(file):
    matrix = read_transitions(file("from,A,B,D|A,81,9,0|B,4,56,20|D,0,0,100"))
    assert matrix.rows["A"] == pytest.approx([0.9, 0.1, 0])
    assert "withdrawn" in matrix.notes.assumptions[-1] and matrix.notes.warnings == ()


def test_one_row_that_misses_one_is_refused_until_confirmed(file):
    path = file("from,A,BBB,B,D|A,81,9,0,0|BBB,5,90,4,1|B,0,5,70,25")
    with pytest.raises(InputError, match=r"row 2.*sum to 90.*scale-rows"):
        read_transitions(path)
    with confirming("scale-rows"):
        assert read_transitions(path).rows["A"] == pytest.approx([0.9, 0.1, 0, 0])


def test_internal_grades_keep_their_order(file):
    matrix = read_transitions(file("grade,1,2,3|1,0.9,0.08,0.02|2,0.1,0.8,0.1|3,0,0,1"))
    assert matrix.states == ("1", "2", "3") and matrix.rows["2"] == pytest.approx([0.1, 0.8, 0.1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.9,0.1,0|0.05,0.7,0.25|0,0,1", "no transition matrix"),
        ("A,0.9,0.1,0|B,0.05,0.7,0.25", "no transition matrix"),
        ("from,A,B|A,0.9,0.1|B,0.2,0.8", "default state"),
        ("from,A,B,D|A,0.9,0.1,0|B,0.5,0.7,0.25", "row 3.*sum to 1.45"),
        ("to,A,B,D|A,0.9,0.05,0|B,0.09,0.85,0|D,0.01,0.1,1", "row 4.*not a column"),
        ("from,A,B,D|A,0.9,0.1,0|B,0.1,1,-0.1", "row 3, column 'D'"),
        ("from,A,B,D|A,0.9,0.1,zero|B,0.05,0.7,0.25", "row 2, column 'D'"),
        ("from,A,B,D|A,0.9,0.1,0|B,0.05,0.7,0.25|A,0.8,0.1,0.1", "row 4.*second row"),
        ("from,A,B,D|A,0.9,0.1,0|B,0.05,0.7,0.25|CCC,0,0.5,0.5", "row 4.*'CCC'"),
        ("from,1,2,3|1,0.9,0.1,0|2,0.05,0.7,0.25|3,0,0.5,0.5", "row 4.*default"),
    ],
)
def test_bad_matrices_are_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read_transitions(file(text))


@pytest.mark.parametrize(
    "text",
    [
        "Term,A,Baa,Govt|0.5,2,3,1|5,4,5.5,3",
        "Tenor,A,BBB,Treasury|5Y,4%,5.5%,3%|6M,2%,3%,1%",
        "years,A,BBB,risk-free|0.5,0.02,0.03,0.01|5,0.04,0.055,0.03",
        "Zero curves,,,|Term,A (bp),BBB (bp),Govt (bp)|0.5,200,300,100|5,400,550,300",
        "Category,Year 0.5,Year 5|A,2,4|BBB,3,5.5|Govt,1,3",
        "rating,0.5,5|A,2,4|BBB,3,5.5|Govt,1,3",
    ],
)
def test_curves_by_term(file, text):
    curves = read_curves(file(text))
    assert not curves.are_spreads
    assert np.expm1(curves.rates("BBB", np.array([0, 0.5, 5, 40]))) == pytest.approx([0.03, 0.03, 0.055, 0.055])
    assert curves.rates(RISK_FREE, np.array([2.75])) == pytest.approx(np.log(1.01 * 1.03) / 2)


@pytest.mark.parametrize(
    "text", ["rating,spread|A,60|Baa,150", "Rating,Spread (%)|A,0.6|BBB,1.5", "rating,spread_bp|A,60|BBB,150"]
)
def test_a_spread_for_each_rating(file, text):
    curves = read_curves(file(text))
    assert curves.are_spreads and curves.rates("BBB", np.array([3.0])) == pytest.approx(0.015)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,A,B|x,1,2|y,2,3", "holds terms"),
        ("term,A,B|1,1,2|1,2,3", "each once"),
        ("term,BBB,Baa|1,1,2|2,2,3", "two curves"),
        ("rating,spread (%)|A,60|B,450", "row 3.*450"),
    ],
)
def test_bad_curves_are_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read_curves(file(text))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("speed = 0.4|mean = 0.06|volatility = 0.01|asset_correlation = -0.05", "rates.toml"),
        ("parameter,value|kappa,0.4|theta,6%|sigma,1%|rho,-0.05", "rates.csv"),
        ("speed,0.4|mean,0.06|volatility,0.01|asset correlation,-0.05", "rates.csv"),
        ("speed,mean,volatility,rho|0.4,0.06,0.01,-0.05", "rates.csv"),
    ],
)
def test_rate_parameters(file, text, name):
    parameters, notes = read_rates(file(text, name))
    expected = {"speed": 0.4, "mean": 0.06, "volatility": 0.01, "initial": 0.06, "risk_price": 0}
    assert parameters == pytest.approx(expected | {"asset_correlation": -0.05})
    assert notes.inputs[0].role == "rates"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("speed = 0.4|mean = 6|volatility = 0.01", "mean is '6'"),
        ("speed = 0.4|mean = 0.06|volatilty = 0.01", "Did you mean 'volatility'"),
        ("speed = 0.4|mean = 0.06", "short rate's volatility"),
        ("speed = 0.4|kappa = 0.5", "twice"),
        ("speed: 0.4", "not valid TOML"),
    ],
)
def test_bad_rate_parameters_are_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read_rates(file(text, "rates.toml"))
