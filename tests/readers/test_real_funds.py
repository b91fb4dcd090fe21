"""Terms, distress, implied ratings, floaters, currencies and trading costs, against figures worked out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co

ASSUME = {"assume": "corporate-bonds"}
OVER_4 = {**ASSUME, "risk_free": 0.04}
FUND = """\
id,Name,Par,Price,Coupon (%),Maturity,YTM (%),Duration
B1,Alder Corp,1000,103.48,6,5,5.2,4.29
B2,Birch Corp,1000,100.0,6,5,6.0,4.27
B3,Cedar Corp,1000,96.66,6,5,6.8,4.24
B4,Elm Corp,1000,91.89,6,5,8.0,4.19
"""
CURVE = "Term,Yield (%)\n1Y,3.6\n5Y,3.6\n10Y,4.1\n30Y,4.7"
GLOBAL = """\
id,Issuer,Currency,Market Currency,Market Value,Par,Price,FX Rate,Coupon (%),Maturity,YTM (%),Duration
U1,Alder,USD,USD,1000,1000,100,1,7,5,7,4.2
U2,Birch,USD,USD,1000,1000,100,1,8,5,8,4.1
E1,Cedar,USD,EUR,1250,1000,125,0.8,5,5,5,4.4
"""
RATES = {"USD": 0.045, "EUR": 0.025}


def par_duration(rate, years):
    """Of a par bond with half-yearly coupons, summed over its cash flows."""
    times = np.arange(1, 2 * years + 1) / 2
    flows = np.where(times == years, 1 + rate / 2, rate / 2)
    return (times * flows * (1 + rate / 2) ** (-2 * times - 1)).sum()


def rates_of_return(book, losses=None):
    return book.expected_returns(losses)[0] / book.reference_exposure


def test_a_term_is_that_of_the_par_bond_and_at_most_the_maturity(read):
    book = read("""
        id,kind,exposure,duration,yield,maturity
        par,bond,100,7.8693868,5%,30
        no yield,bond,100,8.0527077,,30
        discount,bond,100,3.6,32%,4
        undated,bond,100,,5%,16
        cash,cash,100,,,
    """)
    np.testing.assert_allclose(book.terms, [10, 10, 4, np.nan, np.nan], rtol=1e-7)
    assert book.labels("term").tolist() == ["7-15y", "7-15y", "3-7y", "15y+", ""]


def test_with_no_date_the_prices_show_how_near_a_distressed_bond_is_to_maturity(read):
    rows = ["A,100,103.48,6,2031-01-01,5.2,4.29", "B,100,91.89,6,2031-01-01,8,4.19", "Z,100,40,5,2031-01-01,28.01,3.59"]
    book = read("\n".join(["id,Par,Price,Coupon (%),Maturity,YTM (%),Duration", *rows]))
    assert book.terms[-1] == pytest.approx(5, abs=0.1)


def test_a_column_of_terms_that_the_user_gives_stands(read):
    book = read("id,exposure,duration,Term\nA,100,2,short")
    assert (book.labels("Term").tolist(), "term" in book.table) == (["short"], False)


@pytest.mark.parametrize("options", [{}, ASSUME])
@pytest.mark.parametrize("has_durations", [False, True])
def test_par_bonds_on_the_curve_have_no_spread(write, options, has_durations):
    bonds = pd.DataFrame({"maturity": [5, 10, 30, 10, 30], "yield": [0.036, 0.041, 0.047, 0.049, 0.055]})
    bonds = bonds.assign(id=list("ABCDE"), exposure=100, rating="AAA", coupon=bonds["yield"])
    if has_durations:
        # Those of par bonds that pay and compound continuously.
        bonds["duration"] = (1 - np.exp(-bonds["yield"] * bonds["maturity"])) / bonds["yield"]
    book = co.read_portfolio(bonds, risk_free=write(CURVE, "curve.csv"), **options)
    np.testing.assert_allclose(book.numbers("spread"), [0, 0, 0, 0.008, 0.008], atol=1e-12)


def test_a_book_that_lies_on_the_curve_is_not_refused(read, write):
    book = read("id,exposure,maturity,yield\nA,100,10,4.1%\nB,100,30,4.7%", risk_free=write(CURVE, "curve.csv"))
    assert book.numbers("spread") == pytest.approx([0, 0])


def test_an_assumed_recovery_leaves_a_default_a_loss(read):
    book = read(
        """
        id,Rating,Par,Price,Coupon (%)
        par,BB,100,100,7
        cheap,CCC,100,25,7
        zero,BBB,100,21.4,0
        """,
        **ASSUME,
    )
    np.testing.assert_allclose(book.loss_on_default(), [62, 0.35 * 25, 0.62 * 21.4])
    assert list(book.outliers) == ["cheap"]
    mentions(book.notes.assumptions, "at most 65% of the market value", "cheap")


def test_the_bound_on_recovery_is_the_sets_and_leaves_the_users_own_lgd(read):
    text = "id,Rating,Par,Price,lgd\nassumed,CCC,100,25,\nown,CCC,100,25,0.6"
    book = read(text, assume={"market": {"most_recovery": 0.4}})
    np.testing.assert_allclose(book.loss_on_default(), [15, -15])
    assert "counts as a gain" in book.outliers["own"]


def test_a_distressed_bond_is_not_bought_on_assumed_figures(read):
    text = """
        id,Rating,Par,Price,YTM (%),pd,lgd
        ordinary,CCC,100,90,13,,
        low coupon,AA,100,52,5.3,,
        cheap,B,100,48,11,,
        wide,B-,100,75,24,,
        own,B-,100,48,24,0.2,0.8
    """
    assert list(read(text, **OVER_4).outliers) == ["cheap", "wide"]


@pytest.mark.slow
def test_the_optimum_does_not_buy_the_bond_whose_default_is_mildest(read):
    model = co.MarkToMarket(read(f"{FUND}Z,Zelkova BV,1000,40,5,5,28.01,3.59", **OVER_4))
    assert co.optimize(model, mandate={"positions": {"max_multiple": 3}}, samples=2000).x[-1] <= 1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("cheap", ["CCC,25,7,40", "BBB,21.4,0,5.2"])
def test_the_optimum_does_not_hide_in_a_cheap_bond(read, cheap):
    rows = [f"{name},100,BBB,100,5.2,5.2" for name in "ABCDEFGHI"]
    book = read("\n".join(["id,Par,Rating,Price,Coupon (%),YTM (%)", *rows, f"X,100,{cheap}"]), **ASSUME)
    result = co.optimize(co.GaussianCopula(book), samples=4000)
    assert result.x[-1] * book.exposure[-1] < 0.5 * book.total_exposure


def test_an_assumed_pd_keeps_a_return_between_the_risk_free_rate_and_the_most_premium(read):
    book = read(
        """
        id,Rating,exposure,pd,YTM (%)
        ordinary,BB,100,,6.5
        wide,B-,100,,26.5
        tight,CCC,100,,9
        below,BB,100,,3
        own,B-,100,0.1,26.5
        """,
        **OVER_4,
    )
    expected = [0.065 - 0.0055 * 0.62, 0.07, 0.04, 0.03, 0.265 - 0.062]
    np.testing.assert_allclose(rates_of_return(book), expected)
    assert (rates_of_return(book, np.full(5, -1.0))[:4] <= book.numbers("yield")[:4] + 1e-15).all()


def test_a_stated_spread_is_bounded_as_a_yield_is(read):
    book = read("id,Rating,exposure,spread\nA,BB,100,250bp\nB,B-,100,2000bp\nC,CCC,100,500bp", **ASSUME)
    np.testing.assert_allclose(rates_of_return(book), [0.025 - 0.0055 * 0.62, 0.03, 0], atol=1e-15)


def test_with_no_risk_free_rate_the_usual_spreads_bound_a_return(read):
    book = read("id,Rating,exposure,YTM (%)\nA,BB,100,7\nB,BB,100,7\nX,CCC,100,40", **ASSUME)
    assert rates_of_return(book)[-1] == pytest.approx(0.07 - 0.027 + 0.03)


@pytest.mark.parametrize("odd", ["40,5,5,28.01,3.59", "55,8,0.25,460,0.08", "103,7,30,4.9,14"])
def test_market_values_expect_no_more_than_the_yield_or_the_most_premium(read, odd):
    model = co.MarkToMarket(read(f"{FUND}Z,Zelkova BV,1000,{odd}", **OVER_4))
    earned = rates_of_return(model.portfolio, model.expected_losses())
    assert (earned >= 0.04 - 1e-12).all()
    assert (earned <= np.minimum(0.07, model.portfolio.numbers("yield")) + 1e-12).all()


@pytest.mark.parametrize("blank", ["-", "0"])
def test_a_cheap_bond_with_no_yield_is_carried_at_its_market_value(read, blank):
    sound = co.MarkToMarket(read(FUND, **OVER_4))
    book = read(f"{FUND}Z,Alder Corp,1000,21,0,3,{blank},0", **OVER_4)
    model = co.MarkToMarket(book)
    assert (book.kinds == "defaulted").tolist() == [False] * 4 + [True]
    assert (book.outliers, book.labels("rating")[-1]) == ({"Z": "it is in default"}, "D")
    assert book.total_exposure == pytest.approx(sound.portfolio.total_exposure + 210)
    assert model.expected_losses() == pytest.approx([*sound.expected_losses(), 0])
    assert rates_of_return(book)[-1] == 0


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("A,100,BB,,6%\nZ,21,D,,30%", True),
        ("A,100,BB,,6%\nZ,51,B,,", False),
        ("A,100,BB,,6%\nZ,21,AA,,", False),
        ("A,100,BB,,6%\nZ,21,B,0.1,", False),
        ("A,100,BB,,\nZ,21,B,,", False),
    ],
)
def test_a_default_needs_evidence_and_nothing_against_it(read, rows, expected):
    lines = [f"{row},100" for row in rows.split("\n")]
    book = read("\n".join(["id,price,rating,pd,yield,par", *lines]), **ASSUME)
    assert (book.kinds == "defaulted").tolist() == [False, expected]


@pytest.mark.parametrize("mute", ["101,7.5,1.3,-4.5,0.05", "100.5,7.5,0.4,4.3,0.38", "67,0.5,28,2.05,24"])
def test_a_bond_whose_spread_says_nothing_leaves_its_issuers_rating(read, mute):
    without = f"{FUND}Z1,Zelkova Power AS,1000,98.09,10,5,10.5,3.84\n"
    ratings = read(f"{without}Z2,Zelkova Power AS,1000,{mute}", **OVER_4).labels("rating")
    assert ratings[:5].tolist() == read(without, **OVER_4).labels("rating").tolist()
    assert ratings[4:].tolist() == ["B-", "B-"]


@pytest.mark.parametrize(("alone", "rating"), [("100.5,7.5,0.4,4.3,0.38", "BB+"), ("55,8,0.25,460,0.08", "C")])
def test_an_issuer_with_only_such_bonds_is_no_better_than_the_median(read, alone, rating):
    """The other issuers' median spread is 240 bp, and BB+ has 222."""
    assert read(f"{FUND}Z,Zelkova Inc,1000,{alone}", **OVER_4).labels("rating")[-1] == rating


def test_a_book_of_short_bonds_is_rated_by_them(read):
    book = read("id,exposure,duration,yield\nA,100,0.5,4.6%\nB,100,0.5,6.7%", **OVER_4)
    assert book.labels("rating").tolist() == ["AA", "BB"]


def test_a_yield_overrules_the_label_government(read):
    book = read("id,Sector,exposure,yield\nT,Government,100,4.1%\nZ,Government,100,14%\nA,Energy,100,5.5%", **OVER_4)
    assert book.labels("rating").tolist() == ["SOV", "CCC", "BBB"]


@pytest.mark.parametrize(
    ("cells", "floats"),
    [
        ("Alder,100,5.2,5.2,0.08", True),
        ("Alder,100,5.2,,0.25", True),
        ("Alder FRN,100,5.2,4.9,0.25", True),
        ("Alder,100,5.2,5.2,5.8", False),
        ("Alder,100,5.2,4.9,0.25", False),
        ("Alder,103,5.2,,0.25", False),
        ("Alder (FXD-FRN),100,5.2,4.9,0.25", False),
    ],
)
def test_a_short_duration_that_no_call_explains_is_a_floaters(read, cells, floats):
    book = read(f"id,Par,Coupon (%),Maturity,Name,Price,YTM (%),Yield to Worst (%),Duration\nA,100,5.2,7,{cells}")
    assert book.is_assumed("spread_duration").tolist() == [floats]
    assert book.numbers("spread_duration") == pytest.approx(
        [par_duration(0.052, 7) if floats else np.nan], 0.01, nan_ok=True
    )


@pytest.mark.parametrize(
    ("cells", "is_doubted"),
    [
        ("99.9,3.8,54,7.06,4.74,0.13,", True),
        ("102.3,6.5,54,7,4.95,1.45,", True),
        ("101,7.75,1.3,-0.2,-0.2,0.05,", True),
        ("99.9,3.8,54,7.06,4.74,0.13,9", False),
        ("101,7.25,5,6.98,6.89,2.85,", False),
        ("100,5.2,7,5.2,5.2,0.08,", False),
    ],
)
def test_a_bond_that_would_extend_far_beyond_its_call_is_not_bought_for_its_short_duration(read, cells, is_doubted):
    header = "id,Rating,Par,Price,Coupon (%),Maturity,YTM (%),Yield to Worst (%),Duration,Spread Duration"
    sound = [f"{name},AA,100,100,0.5,5,0.5,0.5,4.9," for name in "AB"]
    book = read("\n".join([header, *sound, f"Z,BB,100,{cells}"]), **ASSUME)
    assert co.GaussianCopula(book).portfolio.outliers == {}
    doubts = co.MarkToMarket(book).portfolio.outliers
    assert [id_ for id_, reason in doubts.items() if "not called" in reason] == ["Z"] * is_doubted


@pytest.mark.parametrize("mark", ["Alder Bank FRN,", "Alder Bank,Floating"])
def test_a_floater_with_no_duration_has_three_months_of_rate_risk(read, write, mark):
    text = f"id,Rating,Par,Price,Coupon (%),Maturity,YTM (%),Name,Coupon Type\nA,A,100,100,5,10,5,{mark}"
    book = read(text, **ASSUME, risk_free=write(CURVE, "curve.csv"))
    holds(book, duration=[0.25], spread=[0.014])
    assert book.numbers("spread_duration") == pytest.approx([par_duration(0.05, 10)])


def test_a_floater_loses_what_it_would_with_its_durations_stated(read):
    header = "id,Name,Rating,Par,Price,Coupon (%),Maturity,YTM (%),Duration,Spread Duration"
    row = "A,Alder Bank FRN,A,100,100,5,10,5"
    stated, derived = (
        co.risk(co.MarkToMarket(read(f"{header}\n{row},{cells}", **OVER_4)), alpha=0.9, sampler="crude", samples=640)
        for cells in (f"0.25,{par_duration(0.05, 10)}", ",")
    )
    assert derived.cvar == pytest.approx(stated.cvar, rel=1e-4)


def test_a_floaters_own_spread_duration_stands(read):
    book = read("id,exposure,maturity,yield,duration,OASD\nA,100,7,5.2%,0.1,3\nB,100,7,5.2%,0.1,")
    assert book.numbers("spread_duration") == pytest.approx([3, par_duration(0.052, 7)])


def test_a_foreign_bond_earns_its_spread_over_the_base_rate(read):
    book = read(GLOBAL, **ASSUME, risk_free=RATES)
    assert (book.base_currency, book.labels("currency").tolist()) == ("USD", ["USD", "USD", "EUR"])
    holds(book, spread=[0.025, 0.035, 0.025], par=[1000, 1000, 1250])
    assert book.labels("rating")[2] == book.labels("rating")[0] == "BB"
    assert rates_of_return(book)[[0, 2]] == pytest.approx(0.07 - 0.0055 * 0.62)
    assert book.outliers == {}


def test_the_average_yield_and_its_limit_are_in_the_base_currency(read):
    model = co.GaussianCopula(read(GLOBAL, **ASSUME, risk_free=RATES))
    mandate = {"min_return": "none", "averages": [{"of": "yield", "min": 0.072}]}
    result = co.optimize(model, mandate=mandate, samples=640)
    assert result.averages["current"]["yield"] == pytest.approx((70 + 80 + 87.5) / 3250)
    assert result.x @ [70, 80, 87.5] / 3250 >= 0.072 - 1e-9
    assert result.x[2] > 0.5


def test_a_users_column_does_not_pass_for_the_carry_of_a_hedge(read):
    book = read("id,exposure,pd,lgd,yield,hedge_carry\nA,100,0.01,0.5,5%,1.7")
    assert rates_of_return(book) == pytest.approx([0.045])


def test_the_base_currency_may_be_chosen(read):
    book = read(GLOBAL, **ASSUME, risk_free=RATES, base_currency="eur")
    assert rates_of_return(book)[[0, 2]] == pytest.approx(0.05 - 0.0055 * 0.62)


def test_each_currency_may_have_a_curve_in_a_settings_file(write, cli):
    write(GLOBAL, "desk/book.csv")
    write("Term,Yield (%)\n1Y,2.5\n10Y,2.5", "desk/bunds.csv")
    write(
        'portfolio = "book.csv"\nassume = "corporate-bonds"\nrisk-free = {USD = 0.03, EUR = "bunds.csv"}', "desk/s.toml"
    )
    run = cli("risk", "--settings", "desk/s.toml", "--risk-free", "usd=0.045", "--samples", 640, "--json")
    said = run.out
    assert "In USD, the spread is the yield less 4.5%" in said
    assert "In EUR, the spread is the yield less the rate of bunds.csv" in said


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (GLOBAL, {"risk_free": 0.045}, "no rate for EUR"),
        (GLOBAL, {"risk_free": RATES, "base_currency": "CHF"}, "no rate for CHF"),
        (GLOBAL, {"risk_free": {**RATES, "eur": 0.02}}, "one currency twice"),
        (GLOBAL, {"risk_free": {**RATES, "EUR": 0.06}}, "above the yield of most bonds in EUR"),
        (GLOBAL, {"risk_free": {**RATES, "EUR": 2.5}}, "Give a fraction"),
        (GLOBAL, {"base_currency": "euros"}, "three letters"),
        (FUND, {"risk_free": RATES}, "no column says"),
        (FUND, {"base_currency": "EUR"}, "is not used"),
    ],
)
def test_rates_that_do_not_fit_the_currencies_are_refused(refusal, text, options, words):
    assert words in refusal(text, **options)


def test_a_currency_is_one_however_it_is_spelled(read):
    book = read("id,exposure,currency\nA,100,usd\nB,100,USD\nC,100,")
    assert (book.base_currency, set(book.currencies)) == ("USD", {"USD"})


def test_a_benchmarks_candidates_are_read_as_held_bonds_are(read, write):
    header = "id,Market Value (USD),Price,Currency,Coupon (%),Maturity,YTM (%),Yield to Worst (%),Duration"
    held = "A,100,100,USD,7,5,7,7,4.2"
    others = ["euro,100,100,EUR,5,5,5,5,4.4", "floats,100,100,USD,7,5,7,7,0.2", "called,100,100,USD,7,5,7,6.5,0.2"]
    index = write("\n".join([header, held, *others]), "index.csv")
    book = read(f"{header}\n{held}", benchmark=index, risk_free=RATES)
    holds(book, spread=[0.025, 0.025, 0.025, 0.02])
    assert book.is_assumed("spread_duration").tolist() == [False, False, True, False]


def test_a_rate_that_no_bond_needs_is_named(read):
    mentions(read(GLOBAL, risk_free={**RATES, "JPY": 0.01}).notes.assumptions, "JPY is not used")


def test_a_trace_of_a_currency_with_no_rate_is_not_bought(read):
    book = read(f"{GLOBAL}Z,Elm,USD,ZAR,0.5,10,5,20,11,5,11,4", risk_free=RATES)
    assert book.outliers == {"Z": "no risk-free rate is given for ZAR"}


def test_yields_in_several_currencies_with_no_rates_bring_a_warning(read):
    notes = read(GLOBAL).expected_returns(np.zeros(3))[1]
    mentions(notes.warnings, "without the cost of hedging", "EUR")


def test_a_trade_costs_half_the_bid_offer_times_the_spread_duration(read):
    text = """
        id,kind,exposure,rating,duration,spread duration
        long,bond,100,BBB-,8,
        short,bond,100,B+,0.2,
        floater,bond,100,A,0.2,5
        treasury,bond,100,Sovereign,6,
        cash,cash,100,,,
        future,future,-100,,7,
    """
    costs = [5 / 2 * 8, 18 / 2, 4 / 2 * 5, 0.5 / 2 * 6, 0, 0.5 / 2 * 7]
    assert 1e4 * read(text, **ASSUME).assumed_costs == pytest.approx(costs)
    assert not read(text).assumed_costs.any()


def test_cash_with_no_yield_earns_the_short_risk_free_rate(read, write):
    text = "id,kind,exposure,YTM (%),duration\nA,bond,100,6,9\nidle,cash,100,,\ndeposit,cash,100,1,"
    returns = read(text, risk_free=write(CURVE, "curve.csv")).expected_returns(np.zeros(3))[0]
    assert returns == pytest.approx([6, 3.6, 1])


def test_init_holds_each_currency_once(cli, write):
    book = write("id,Currency,Market Value (USD),pd,lgd\nA,USD,100,1%,50%\nB,EUR,90,1%,50%")
    assert cli("init", book).code == 0
    assert Path("mandate.toml").read_text().casefold().count('by = "currency"') == 1
