"""The shipped assumption set against the studies that it follows, and users' files that change it."""

import numpy as np
import pytest
from readers.checks import mentions

import cvar_opt as co
from cvar_opt.market.assumptions import shipped_text

# One-year rates in percent for 1981-2024, from S&P's 2024 default study, to which the set's own figures are fitted.
DEFAULT_RATES = {
    **{"AA": 0.02, "AA-": 0.02, "A+": 0.04, "A": 0.05, "A-": 0.05, "BBB+": 0.09, "BBB": 0.13, "BBB-": 0.21},
    **{"BB+": 0.27, "BB": 0.44, "BB-": 0.87, "B+": 1.83, "B": 2.69, "B-": 5.16, "CCC": 26.12},
}
# The rates of one grade up, staying, one grade down, default and withdrawal.
MAIN_MOVES = {
    "AA": (0.45, 87.74, 7.50, 0.02, 3.74),
    "A": (1.48, 89.42, 4.64, 0.05, 4.04),
    "BBB": (3.05, 87.33, 3.21, 0.14, 5.71),
    "BB": (4.44, 78.89, 6.25, 0.56, 9.23),
    "B": (4.47, 75.18, 4.79, 2.93, 12.41),
}


def test_the_pds_rise_at_every_notch_and_stay_near_the_study():
    shipped = co.read_assumptions()
    assert (np.diff([0, *shipped.pd.values()]) > 0).all() and (np.diff([0, *shipped.spread.values()]) > 0).all()
    ratios = np.array([100 * shipped.pd[notch] / rate for notch, rate in DEFAULT_RATES.items()])
    # Removing withdrawn ratings lifts the study's rates by 4% to 18%, and its smallest have one digit.
    assert ratios.min() > 0.8 and ratios.max() < 1.4
    assert 1.04 < np.exp(np.log(ratios).mean()) < 1.18


@pytest.mark.parametrize("grade", MAIN_MOVES)
def test_the_matrix_stays_near_the_study_without_its_withdrawn_ratings(grade):
    matrix, (*moves, default, withdrawn) = co.read_assumptions().transitions, MAIN_MOVES[grade]
    row, place = matrix.rows[grade], matrix.states.index(grade)
    assert row[place - 1 : place + 2] == pytest.approx(np.array(moves) / (100 - withdrawn), rel=0.01)
    assert row[-1] == pytest.approx(default / (100 - withdrawn), rel=0.2)


def test_the_matrix_agrees_with_the_pds_and_longer_moves_are_rarer():
    changed = co.read_assumptions({"pd": {"BBB": "0.2%"}})
    assert changed.transitions.rows["BBB"][-1] == 0.002
    for place, (grade, row) in enumerate(list(changed.transitions.rows.items())[:-1]):
        assert row.sum() == pytest.approx(1, abs=1e-15) and row[-1] == changed.pd[grade]
        assert (np.diff(row[: place + 1]) > 0).all() and (np.diff(row[place:-1]) < 0).all()


def test_a_file_changes_only_its_own_keys_in_any_spelling(write):
    text = '[PD]\nBaa1 = "0.11%"\n[lgd]\n"Senior Unsecured" = 0.55\n[transitions]\nA.BBB = "600bp"'
    own, shipped = co.read_assumptions(write(text, "own.toml")), co.read_assumptions()
    assert own.pd == shipped.pd | {"BBB+": pytest.approx(0.0011)}
    assert own.lgd == shipped.lgd | {"senior_unsecured": 0.55}
    assert own.moves["A"] == shipped.moves["A"] | {"BBB": 0.06}
    assert (own.market, own.spread) == (shipped.market, shipped.spread)
    mentions(own.notes.assumptions, "own.toml replaces", "pd.BBB+ = 0.0011", "lgd.senior_unsecured = 0.55")
    assert [file.role for file in own.notes.inputs] == ["assumptions"]
    assert co.read_assumptions(write(shipped_text(), "copy.toml")).notes.assumptions == ()


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("[market]\nspread_volatilty = 0.3", ("Did you mean 'spread_volatility'",)),
        ("", ("has no figure",)),
        ("rate_volatility = 0", ("[market]",)),
        ("[recovery]\nsenior = 0.4", ("The tables are",)),
        ("[pd]\nA = 0.05", ("falls from 5% at A", "fraction")),
        ("[pd]\nAAA = 0", ("pd.AAA is '0'",)),
        ("[lgd]\nsubordinated = 67", ("from 0 to 1", '"0.5%"')),
        ("[lgd]\nsubordinated = nan", ("from 0 to 1",)),
        ("[lgd]\nsubordinated = true", ("from 0 to 1",)),
        ("[lgd]\nsubordinated = [0.5]", ("from 0 to 1",)),
        ("[pd]\nBBB = 0.0015\nBaa2 = 0.0016", ("pd.BBB twice",)),
        ("[transitions]\nA = { D = 0.001 }", ("Default comes from [pd]",)),
        ("[transitions]\nCCC = { B = 0.8 }", ("from CCC", "110.7%")),
        ("[correlation]\nbetween_sectors = 0.3", ("within_sector (0.25) is below",)),
    ],
)
def test_a_figure_that_cannot_be_meant_is_refused(write, text, parts):
    with pytest.raises(co.InputError) as caught:
        co.read_assumptions(write(text, "own.toml"))
    mentions(str(caught.value), "own.toml", *parts)


def test_an_unknown_name_offers_the_shipped_one():
    with pytest.raises(co.InputError, match=r"no such set or file. Give corporate-bonds"):
        co.read_assumptions("corporate")
