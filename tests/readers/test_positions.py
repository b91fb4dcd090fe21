"""What a row means: par and price, candidates, cash and protection, obligors, and the expected return."""

import numpy as np
import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co
from cvar_opt.readers.portfolio.kinds import kind_of


def test_the_budget_is_on_market_value_and_recovery_on_par(read):
    book = read("id,par,price,pd,recovery\na,1000,80,0.01,0.4\nb,500,110,0.02,0.4")
    holds(book, exposure=[800, 550])
    assert book.loss_on_default() == pytest.approx([800 - 400, 550 - 200])
    mentions(book.notes.reconciliation, "exposure 1,350.00, par 1,500.00, PD × LGD loss 11")


def test_a_market_value_that_is_given_counts(read):
    book = read("id,Market Value,Par Value,Price,lgd\na,812,1000,80,0.6\nb,,500,110,0.6")
    holds(book, exposure=[812, 550])
    assert book.loss_on_default() == pytest.approx([412, 350])


def test_par_or_price_alone(read):
    book = read("id,Notional,lgd\na,1000,0.6")
    assert (book.exposure[0], book.loss_on_default()[0]) == (1000, 600)
    mentions(book.notes.assumptions, "Exposure is par")
    book = read("id,exposure,price,lgd\na,800,80,0.6")
    assert (book.reference_face[0], book.loss_on_default()[0]) == pytest.approx((1000, 800 - 400))


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("id,par,price\na,1000,0.8\nb,500,1.1", ("per 100", 'units={"price": "fraction"}')),
        ("id,par,price\na,1000,80\nb,500,", ("row 3", "neither a price nor a market value")),
        ("id,par,price\na,1000,80\nb,500,0", ("row 3", "column 'price'")),
        ("id,exposure,par,price\na,800000,1000,80", ("row 2", "one currency and unit", 'columns={"par": "@none"')),
        ("id,exposure,par\na,0.8,1000", ("row 2", "one currency and unit")),
        ("id,exposure,par\na,-800,1000", ("row 2", "sign")),
        ("id,exposure,lgd,recovery\na,1,0.6,0.6", ("row 2", "do not add up")),
    ],
)
def test_figures_that_do_not_go_together_are_refused(refusal, text, parts):
    mentions(refusal(text), *parts)


def test_prices_as_fractions_of_par(read):
    holds(read("id,par,price\na,1000,0.8", units={"price": "fraction"}), exposure=[800])


def test_a_candidate_refers_to_the_mean_held_exposure_unless_it_has_its_own(read):
    book = read("id,exposure,reference_exposure,lgd\na,100,,0.5\nb,300,150,0.5\nc,0,,0.5\nd,0,40,0.5")
    assert book.reference_exposure.tolist() == [100, 150, 200, 40]
    assert book.today.tolist() == [1, 2, 0, 0]
    assert book.loss_on_default().tolist() == [50, 75, 100, 20]
    mentions(book.notes.reconciliation, "2 to buy")


def test_a_candidates_price_gives_its_par(read):
    book = read("id,par,price,recovery\na,100,100,0.4\nb,0,80,0.4")
    assert book.loss_on_default() == pytest.approx([60, 100 - 0.4 * 125])


def test_a_candidate_with_amounts_in_money_needs_a_size(refusal):
    mentions(refusal("id,exposure,loss_D\na,100,60\nb,0,50"), "row 3", "reference_exposure")
    mentions(refusal("id,exposure,lgd\na,100,60\nb,0,50", units={"lgd": "amount"}), "row 3", "reference_exposure")
    mentions(refusal("id,exposure\na,0\nb,0"), "no position is held")


def test_a_short_position(read):
    book = read("id,par,price,pd,lgd\na,1000,100,0.01,0.6\nb,(500),80,0.02,0.6")
    assert book.today.tolist() == [1, -1]
    assert book.expected_default_losses() @ book.today == pytest.approx(6 - 0.02 * (400 - 200))
    mentions(book.notes.assumptions, "Short positions", "b")


MIXED = """
    id,issuer,Instrument Type,exposure,pd,lgd,yield,premium
    a,Alder,Corporate Bond,100,0.02,0.5,0.05,
    b,Alder,,300,0.02,0.7,0.06,
    c,,Cash & Equivalents,50,,,0.01,
    d,Alder,Credit Default Swap,80,,,,0.015
"""


def test_cash_never_loses_and_protection_pays_outside_the_budget(read):
    book = read(MIXED)
    assert book.table["kind"].tolist() == ["bond", "bond", "cash", "cds"]
    assert book.total_exposure == 450
    assert book.obligor_pd().tolist() == [0.02, 0]
    assert book.loss_on_default() == pytest.approx([50, 210, 0, -80 * 0.65])
    assert book.expected_returns(None)[0] == pytest.approx([5 - 1, 18 - 4.2, 0.5, 0.02 * 52 - 1.2])
    mentions(book.notes.reconciliation, "(1 cash, 1 cds)", "protection 80")
    assert book.notes.warnings == ()


def test_the_field_kind_filters_as_rows_are_read_and_its_header_as_they_are_written(read):
    assert read(MIXED, where={"kind": "bond"}).ids == ("a", "b")
    assert read(MIXED, exclude={"kind": "cds"}).ids == ("a", "b", "c")
    assert read(MIXED, exclude={"Instrument Type": "corporate bond"}).ids == ("b", "c", "d")


def test_protection_is_sized_by_its_notional_not_its_market_value(read):
    text = "id,kind,issuer,Market Value,Notional\na,bond,Alder,100,100\nb,cds,Alder,-1.2,"
    holds(read(text + "50"), exposure=[100, 50])


def test_protection_needs_its_obligor(refusal):
    mentions(refusal("id,kind,exposure\na,bond,1\nb,cds,1"), "row 3", 'columns={"obligor": "HEADER"}')


@pytest.mark.parametrize(
    ("kind", "texts"),
    [
        ("bond", ["Fixed Income", "Cash Bond", "Term_Loan", "Treasury Inflation Protection Securities"]),
        ("cash", ["CASH", "Cash and/or Derivatives", "Money Market Fund", "Cash Collateral and Margins", "USD cash"]),
        ("cds", ["CDS", "Single-name CDS", "Protection bought"]),
        ("bond", ["Revolver", "Overdraft", "Guarantee given", "FX loan", "Home equity loan", "Letter of credit"]),
        ("cds", ["Guarantee received"]),
        ("future", ["Futures", "Bond Future", "US 10Y Treasury future", "Interest rate futures"]),
        ("derivative", ["Equity index future", "FX Futures", "Bond future option"]),
        ("derivative", ["FX Forward", "Interest Rate Swap", "Equity", "CDS sold", "CDS Index"]),
        (None, ["Local Currency", "Cash CLO", "CDs", "Floating"]),
    ],
)
def test_kinds_from_instrument_types(kind, texts):
    assert {text: kind_of(text) for text in texts} == dict.fromkeys(texts, kind)


def test_derivatives_are_never_taken_for_bonds_in_silence(read, refusal):
    typed = "id,Asset Class,exposure\na,Fixed Income,5\nb,Futures,0\nc,ABS,3"
    mentions(refusal(typed), "row 3", 'exclude={"Asset Class": ["Futures"]}')
    mentions(read(typed, exclude={"Asset Class": "Futures"}).notes.assumptions, "taken as bonds", "'ABS'")
    mentions(refusal("id,kind,exposure\na,bnod,5"), "row 2", "'bnod'")


def test_one_lgd_fills_the_blanks_and_none_is_invented(read, refusal):
    text = "id,exposure,pd,lgd\na,1,0.01,0.4\nb,1,0.01,"
    with pytest.raises(co.InputError, match=r"row 3, column 'lgd'.*lgd=0.6"):
        read(text).lgd()
    assert read(text, lgd=0.6).lgd().tolist() == [0.4, 0.6]
    mentions(refusal(text + "0.5", lgd=0.6), "`lgd` is not used")


@pytest.mark.parametrize(
    ("columns", "cells", "rate"),
    [
        ("expected_return,spread,yield", "0.03,0.02,0.06", 0.03),
        ("spread,yield", "0.02,0.06", 0.015),
        ("yield", 0.06, 0.055),
    ],
)
def test_the_expected_return_in_order_of_preference(read, columns, cells, rate):
    returns, _ = read(f"id,exposure,pd,lgd,{columns}\na,200,0.01,0.5,{cells}").expected_returns(None)
    assert returns == pytest.approx([200 * rate])


def test_a_return_that_cannot_be_known(read):
    assert read("id,exposure\na,1").expected_returns(None)[0] is None
    with pytest.raises(co.InputError, match=r'pd and lgd.*"min_return": "none"'):
        read("id,exposure,yield\na,1,0.05").expected_returns(None)
    with pytest.raises(co.InputError, match="row 3, column 'yield'"):
        read("id,exposure,yield\na,1,0.05\nb,1,").expected_returns(np.zeros(2))


def test_obligors_that_differ_in_case_or_spacing_are_one(read):
    book = read("id,issuer,exposure\na,Alder Mills,1\nb,ALDER  MILLS ,1\nc,NA,1\nd,NA,1")
    assert book.obligor_index.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("text", ["id,exposure\n100000001,1\n100000002,1", "Name,exposure\nName 1,1\nName 2,1"])
def test_serial_numbers_are_no_repeats(read, text):
    assert read(text).notes.warnings == ()


def test_a_portfolio_built_in_python_is_checked_too():
    with pytest.raises(co.InputError, match=r"position 'b', column 'pd'.*outside 0 to 1"):
        co.Portfolio(pd.DataFrame({"id": ["a", "b"], "exposure": [1, 2], "pd": [0.1, 2]}))
    with pytest.raises(co.InputError, match="no exposure column"):
        co.Portfolio(pd.DataFrame({"id": ["a"]}))
