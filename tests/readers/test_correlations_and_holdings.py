import numpy as np
import pandas as pd
import pytest
from readers.checks import mentions

import cvar_opt as co
from cvar_opt.errors import InputError
from cvar_opt.market.correlations import read_correlations
from cvar_opt.readers.holdings import read_holdings

MATRIX = [[1, 0.3, -0.1], [0.3, 1, 0.125], [-0.1, 0.125, 1]]
FULL = ",a,b,c\na,1,0.3,-0.1\nb,0.3,1,0.125\nc,-0.1,0.125,1"
BARE = "1,0.3,-0.1\n0.3,1,0.125\n-0.1,0.125,1"


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (FULL, "abc"),
        ("Factor correlations\n\nfactor" + FULL + "\n\nSource: own estimate", "abc"),
        (FULL.replace(",", ";").replace(".", ","), "abc"),
        (FULL[1:], "abc"),
        (",C,A,B\na,-0.1,1,0.3\nb,0.125,0.3,1\nc,1,-0.1,0.125", "abc"),
        (",a,b,c\na,1,,\nb,0.3,1,\nc,-0.1,0.125,1", "abc"),
        (",a,b,c\na,1,0.3,-0.1\nb,0,1,0.125\nc,0,0,1", "abc"),
        (",a,b,c\na,100,30,-10\nb,30,100,12.5\nc,-10,12.5,100", "abc"),
        (",a,b,c\na,100%,30%,-10%\nb,30%,100%,12.5%\nc,-10%,12.5%,100%", "abc"),
        ("a,b,c\n" + BARE, "abc"),
        (FULL.partition("\n")[2], "abc"),
        (BARE, "123"),
        (BARE.replace(",", "\t"), "123"),
        (BARE.replace(",", " "), "123"),
        ("1\n0.3,1\n-0.1,0.125,1", "123"),
        ("1,0.3,-0.1\n,1,0.125\n,,1", "123"),
        ("1,2,3\n" + BARE, "123"),
        (pd.DataFrame(MATRIX).to_csv(), "012"),
        (pd.DataFrame(MATRIX, [7, 5, 9], [7, 5, 9]).to_csv(), "759"),
    ],
)
def test_layouts_of_a_correlation_matrix(write, text, labels):
    matrix, _ = read_correlations(write(text), role="correlations")
    assert list(matrix.index) == list(matrix.columns) == list(labels)
    np.testing.assert_allclose(matrix, MATRIX, rtol=1e-14)


@pytest.mark.parametrize("scale", [1, 100])
def test_a_dataframe_of_floats_is_checked_like_a_file(scale):
    frame = scale * pd.DataFrame(MATRIX, ["a ", "b", "c"], ["a ", "b", "c"])
    matrix, _ = read_correlations(frame, role="correlations")
    pd.testing.assert_frame_equal(matrix, pd.DataFrame(MATRIX, list("abc"), list("abc")))
    frame.iloc[0, 1] = 0.5 * scale
    with pytest.raises(InputError, match="symmetric"):
        read_correlations(frame, role="correlations")


@pytest.mark.parametrize("labels", [None, list("xyz"), [7, 5, 9]])
def test_a_dataframe_whose_first_row_looks_like_a_count(labels):
    values = [[1, 0, 1], [0, 1, 0], [1, 0, 1]]
    matrix, _ = read_correlations(pd.DataFrame(values, labels, labels), role="correlations")
    assert matrix.to_numpy().tolist() == values
    assert list(matrix.index) == [str(label) for label in labels or (1, 2, 3)]


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (FULL.replace("b,0.3", "b,0.4"), ("row 2, column 'b'", "symmetric")),
        (FULL.replace("0.3", "30"), ("row 2, column 'b'", "between -1 and 1")),
        (FULL.replace("a,1,", "a,0.04,"), ("row 2, column 'a'", "covariances")),
        (FULL.replace("0.3", ""), ("row 2, column 'b'", "Fill it in")),
        (FULL.replace("\nb,", "\nd,"), ("row 3", "'d'", "same labels")),
        (FULL.replace("b", "a"), ("repeated",)),
        (FULL.rpartition("\n")[0], ("square",)),
        ("a,b\nc,d", ("no numbers",)),
    ],
)
def test_what_is_no_correlation_matrix(write, text, parts):
    with pytest.raises(InputError) as caught:
        read_correlations(write(text), role="correlations")
    mentions(str(caught.value), "book.csv", *parts)


def test_proposed_holdings(write):
    exposures = read_holdings(write("id;exposure;New Exposure\n007;1;2,5\n'=x;3;0\nTotal;4;2,5"), BOOK).exposures
    assert exposures.to_dict() == {"007": 2.5, "=x": 0}
    for text, cause in (("id,weight\na,1", "new_exposure"), ("id,exposure,trade\na,1,2", "exposure plus trade")):
        with pytest.raises(InputError, match=cause):
            read_holdings(write(text), BOOK)


BOOK = co.read_portfolio(pd.DataFrame({"id": ["Ab1", "c2", "D3"], "exposure": [100.0, 200.0, 0.0]}))


@pytest.mark.parametrize(
    "text",
    [
        "id,trade\nAB1,-40\nd3,15",
        "side,id,par,market_value\nsell,Ab1,40,40\nbuy,D3,,15",
        "ISIN;Side;Trade (EUR)\nAB1;Sell;40\nD3;BUY;15",
        "id,side,trade\nAb1,sell,-40\nD3,buy,15",
    ],
)
def test_trades_change_just_their_rows(write, text):
    exposures, notes, _ = read_holdings(write(text), BOOK, trades=True)
    assert (exposures.to_dict(), notes.warnings) == ({"Ab1": 60, "c2": 200, "D3": 15}, ())


def test_doubtful_trades(write):
    for text in ("id,Trade (par)\nc2,5", "id,trade\nc2,5%", "id,side,trade\nc2,buy,-5", "id,side,trade\nc2,hold,5"):
        with pytest.raises(InputError, match=r"in money|buy or sell"):
            read_holdings(write(text), BOOK, trades=True)


def test_an_edited_trade_is_not_passed_over(write):
    text = "id,exposure,new_exposure,trade\nab1,100,66.667,-33.3333\nC2,200,200,-50"
    with pytest.raises(InputError, match=r"row 3: the columns disagree\. By 'new_exposure' the trade is worth 0"):
        read_holdings(write(text), BOOK)
