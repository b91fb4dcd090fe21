"""Histories of returns as people keep them: by date, in percent, beside columns that are no positions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scenario_files.small_case import doubted, losses_of, said

import cvar_opt as co

RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.02, (40, 3)).round(4), columns=["Alder", "Birch", "DT"])
MONTHS, DAYS = pd.date_range("2000-01-31", periods=40, freq="ME"), pd.bdate_range("2023-01-02", periods=40)
SPELLINGS = {
    **{form: MONTHS.strftime(form) for form in ("%Y.%m", "%Y%m", "%YM%m", "%b-%y", "%B %Y", "%m/%Y")},
    **{form: DAYS.strftime(form) for form in ("%Y%m%d", "%d%m%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%Y-%m-%d 00:00")},
    **{form: MONTHS.strftime(form) for form in ("%y%m", "%y%m%d", "%m.%Y", "%d%m%y", "X%Y.%m.%d")},
    "matlab": [day.toordinal() + 366 for day in DAYS],
    "years": np.arange(1981, 2021),
    "quarters": pd.period_range("2000Q1", periods=40).astype(str),
    "fractional years": (2000 + np.arange(40) / 12).round(3),
    "spreadsheet": (DAYS - pd.Timestamp("1899-12-30")).days,
    "unix": (DAYS - pd.Timestamp("1970-01-01")).days * 86400,
}


def book(*ids):
    return co.read_portfolio(pd.DataFrame({"id": ids, "exposure": 1.0}))


def dated(frame=RETURNS):
    return frame.set_index(MONTHS.rename("Date"))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_are_labels(save, spelling):
    for header, portfolio in (("Date", book(*RETURNS)), ("", None), ("Stichtag", None)):
        path = save(RETURNS.set_index(pd.Index(SPELLINGS[spelling], name=header)))
        found = co.read_scenarios(path, values="return", portfolio=portfolio)
        assert_allclose(losses_of(found), -RETURNS)
        assert found.notes.warnings == ()


def test_a_year_and_a_month_are_no_positions(save):
    path = save(pd.concat([pd.DataFrame({"Year": MONTHS.year, "Month": MONTHS.month}), RETURNS], axis=1))
    assert_allclose(losses_of(co.read_scenarios(path, values="return")), -RETURNS)


def test_times_of_one_day_stay_apart():
    hourly = RETURNS.set_index(pd.date_range("2023-01-02", periods=40, freq="h", name="time"))
    assert len(co.read_scenarios(hourly, values="return")) == 40


@pytest.mark.parametrize("column", [np.arange(40) // 30, 1 + np.arange(40) % 3, 7, 1500.5 + np.sin(np.arange(40))])
def test_codes_and_levels_are_refused_by_name(column):
    with pytest.raises(co.InputError, match="'Other' looks like"):
        co.read_scenarios(dated().assign(Other=column), values="return")


def test_a_column_that_only_may_be_no_position_is_named():
    history = dated().assign(VIX=0.2 + RETURNS["DT"].to_numpy())
    assert "VIX" in doubted("positions", "'VIX' looks like", history, values="return", portfolio=None).ids


def test_returns_in_percent(save):
    in_percent = {"values": "return", "units": {"return": "percent"}}
    assert_allclose(losses_of(co.read_scenarios(dated(100 * RETURNS), **in_percent)), -RETURNS)
    with pytest.raises(co.InputError, match="carry their own %"):
        co.read_scenarios(dated(100 * RETURNS).map("{:.2f}%".format), **in_percent)
    with pytest.raises(co.InputError, match="Only returns"):
        co.read_scenarios(dated(), **in_percent | {"values": "loss"})


def test_a_late_start_is_never_filled_with_zeros(save):
    late = dated().assign(DT=np.r_[[np.nan] * 5, RETURNS["DT"][5:]])
    for source in (late, save(late), save(late, "na.csv", na_rep="NA")):
        with pytest.raises(co.InputError, match="drop that row or that column") as refusal:
            co.read_scenarios(source, values="return")
        assert "with 0" not in str(refusal.value)
        found = co.read_scenarios(source, values="return", portfolio=book("Birch", "Alder"), portfolio_only=True)
        assert_allclose(losses_of(found), -RETURNS[["Birch", "Alder"]])
        assert "set aside: 'DT'" in said(found)


def test_a_blank_likelihood_is_not_to_be_dropped(save):
    with pytest.raises(co.InputError, match="Give every scenario its likelihood"):
        co.read_scenarios(save(dated().assign(weight=np.r_[np.nan, np.ones(39)])), values="return")


def test_returns_in_percent_by_the_command(cli, save):
    flags = ["--values", "return", "--alpha", 0.9, "--unit", "return=percent", "--json"]
    found = cli("risk", "--scenarios", save(dated(100 * RETURNS)), *flags).json
    assert found["cvar"] == pytest.approx(-RETURNS.sum(axis=1).nsmallest(4).mean())


def test_other_positions_are_set_aside_only_when_asked():
    by_position = RETURNS.T.rename_axis("position").add_prefix("s")
    for source in (dated(), by_position):
        with pytest.raises(co.InputError, match=r"portfolio.only"):
            co.read_scenarios(source, values="return", portfolio=book("DT", "Alder"))
        found = co.read_scenarios(source, values="return", portfolio=book("DT", "Alder"), portfolio_only=True)
        assert_allclose(losses_of(found), -RETURNS[["DT", "Alder"]])
        assert "'Birch'" in said(found)


def test_an_index_of_the_other_columns_is_named():
    history = dated(RETURNS.assign(Basket=RETURNS.mean(axis=1)))
    assert "Basket" in doubted("positions", "'Basket' looks like", history, values="return", portfolio=None).ids


def test_complete_probabilities_give_mean_returns():
    weights, portfolio = np.arange(1, 41) / 820, book(*RETURNS)
    given = {"values": "return", "portfolio": portfolio, "likelihood_kind": "probability"}
    found = co.risk(co.read_scenarios(dated().assign(probability=weights), **given), portfolio=portfolio, alpha=0.9)
    assert found.expected_return == pytest.approx(weights @ RETURNS.mean(axis=1))


@pytest.mark.parametrize(
    ("code", "unit", "parts"),
    [
        (-99.99, "percent", 100),
        (-99, "percent", 100),
        (-999, "percent", 100),
        (-0.9999, "fraction", 1),
        (-9999, "bp", 1e4),
    ],
)
def test_a_code_for_no_data_is_no_default(code, unit, parts):
    history = dated((parts * RETURNS).assign(Birch=lambda frame: frame["Birch"].mask(frame.index == 2, code)))
    with pytest.raises(co.InputError, match=f"row 3, 'Birch': {code} looks like a code"):
        co.read_scenarios(history, values="return", units={"return": unit})
    found = co.read_scenarios(history, values="return", units={"return": unit}, confirm=["nines", "values"])
    assert losses_of(found)[2, 1] == pytest.approx(-code / parts)


def test_a_figure_of_nines_among_others_like_it_is_no_code():
    returns = np.zeros((40, 3))
    returns[[3, 9, 20], [0, 1, 2]] = [-99.99, -99.2, -98.7]
    found = co.read_scenarios(
        dated(pd.DataFrame(returns, columns=RETURNS.columns)), values="return", units={"return": "percent"}
    )
    assert_allclose(losses_of(found), -returns / 100)
