import pandas as pd
import pytest
from readers.checks import holds, mentions


def with_column(header, *cells):
    return f"id,exposure,{header}\n" + "\n".join(f"B{row},{100 + row},{cell}" for row, cell in enumerate(cells))


def test_usual_spellings_are_recognised_and_other_columns_kept(read):
    book = read("""
        ISIN,Issuer,S&P Rating,Market Value (EUR),1Y PD,Recovery Rate,YTM (%),OAS (bps),Mod. Duration,Sector,Desk,Score
        XS1,Alder,BBB,100,0.002,40,4.5,120,3.5,Banks,007,1.5
        XS2,Birch,BB,200,0.01,25,6.25,310,4,Energy,012,2
    """)
    assert (book.ids, book.obligors) == (("XS1", "XS2"), ("Alder", "Birch"))
    holds(book, exposure=[100, 200], pd=[0.002, 0.01], lgd=[0.6, 0.75], yield_=[0.045, 0.0625], spread=[0.012, 0.031])
    holds(book, duration=[3.5, 4], Score=[1.5, 2])
    assert book.table[["rating", "Sector", "Desk"]].iloc[0].tolist() == ["BBB", "Banks", "007"]


@pytest.mark.parametrize("header", ["EAD", "market_value", "MarketValue", " EXPOSURE ", "Exposure (USD m)", "Mkt Val"])
def test_spellings_of_exposure(read, header):
    holds(read(f"id,{header}\na,5\nb,6"), exposure=[5, 6])


@pytest.mark.parametrize(
    "header", ["PD (5y)", "Lifetime PD", "Spread Duration", "Current Yield", "Loss Rate", "value_date"]
)
def test_a_header_that_means_something_else_holds_no_field(read, header):
    book = read(with_column(header, 0.1, 0.2))
    assert list(book.table) == ["id", "exposure", header.replace("_", " ")]


def test_two_columns_that_fit_equally_are_asked_about(read, refusal):
    text = "id,EAD,Market Value\na,1,3\nb,2,4"
    mentions(refusal(text), "'EAD', 'Market Value'", 'columns={"exposure": "EAD"}')
    holds(read(text, columns={"exposure": "market value"}), exposure=[3, 4], EAD=[1, 2])
    mentions(refusal(with_column("pd,pd", "0.1,0.2", "0.1,0.3")), 'columns={"pd": 3}')
    holds(read(with_column("pd,pd", "0.01,0.02", "0.01,0.03"), columns={"pd": 4}), pd=[0.02, 0.03])


def test_a_better_fit_wins_and_the_other_is_named(read):
    book = read("id,EAD,Exposure\na,1,3\nb,2,4")
    holds(book, exposure=[3, 4])
    mentions(book.notes.assumptions, "not used", "'EAD' for exposure")
    holds(read("id,Exposure (%),Market Value\na,25,1\nb,75,3"), exposure=[1, 3])


@pytest.mark.parametrize(
    ("options", "parts"),
    [
        ({"columns": {"exposur": "x"}}, ("Did you mean 'exposure'",)),
        ({"columns": {"pd": "Probabilty"}}, ('columns={"pd": "Probabilty"}', "Did you mean 'Probability'")),
        ({"units": {"pd": "percent"}}, ("no column holds pd",)),
        ({"units": {"exposure": "percent"}}, ("exposure can be in amount",)),
        ({"lgd": 60}, ("lgd", "write 0.6")),
        ({"pd_floor": 0.001}, ("`pd_floor` is not used",)),
        ({"decimal": ","}, ("point or comma",)),
    ],
)
def test_options_that_cannot_be_used_are_errors(refusal, options, parts):
    mentions(refusal(with_column("Probability", 0.1, 0.2), **options), *parts)


def test_families_of_columns(read):
    book = read(with_column("Loading Energy,value_Baa,Value D,probability_bbb,probability_D", *["0.3,101,40,98,2"] * 2))
    holds(book, loading_Energy=0.3, value_BBB=101, value_D=40, probability_BBB=0.98, probability_D=0.02, pd=0.02)


@pytest.mark.parametrize(
    ("header", "cells", "unit", "field", "values", "printed"),
    [
        ("pd", (0.5, 0.8), "percent", "pd", (0.005, 0.008), "(percent)"),
        ("pd", (5, 80), "bp", "pd", (0.0005, 0.008), "(bp)"),
        ("PD (%)", (0.005, 0.008), "fraction", "pd", (0.005, 0.008), "(fraction)"),
        ("PD (%)", (0.5, 0.8), None, "pd", (0.005, 0.008), "(percent)"),
        ("PD (%)", (0.15, 0.15, 0.15, 4.4), None, "pd", (0.0015, 0.0015, 0.0015, 0.044), "(percent)"),
        ("pd_bps", (5, 80), None, "pd", (0.0005, 0.008), "(bp)"),
        ("pd", ("0.5%", "8bp", 0), None, "pd", (0.005, 0.0008, 0), "pd = 'pd'"),
        ("pd", (0.005, 0.08), None, "pd", (0.005, 0.08), "(fraction, inferred)"),
        ("pd", (0.2, 0.9, 4, 25), None, "pd", (0.002, 0.009, 0.04, 0.25), "(percent, inferred)"),
        ("lgd", (1, 1), None, "lgd", (1, 1), "(fraction, inferred)"),
        ("lgd", (100, 100), None, "lgd", (1, 1), "(percent, inferred)"),
        ("lgd", (50, 20.2), "amount", "lgd", (0.5, 0.2), "(amount)"),
        ("yield", (-0.2, 0.6, 3, 5), None, "yield", (-0.002, 0.006, 0.03, 0.05), "(percent, inferred)"),
        ("spread", (45, 320), None, "spread", (0.0045, 0.032), "(bp, inferred)"),
        ("spread", (0.45, 3.2), None, "spread", (0.0045, 0.032), "(percent, inferred)"),
        ("spread", (0.0045, 0.032), None, "spread", (0.0045, 0.032), "(fraction, inferred)"),
    ],
)
def test_units_come_from_the_option_the_header_or_the_cells(read, header, cells, unit, field, values, printed):
    book = read(with_column(header, *cells), units={field: unit} if unit else None)
    holds(book, **{field: values})
    mentions(book.notes.reconciliation, printed)


@pytest.mark.parametrize("header", ["pd", "PD (%)"])
def test_a_mixed_scale_is_refused_naming_the_rows(read, refusal, header):
    cells = [0.01 * (1 + row % 34) for row in range(60)]
    cells[3], cells[17], cells[40] = 90, 88.5, 91
    message = refusal(with_column(header, *cells))
    mentions(message, "scale is mixed", "row 5 (90), row 19 (88.5), row 42 (91)", 'units={"pd": "percent"}')
    assert read(with_column(header, *cells), units={"pd": "percent"}).numbers("pd")[3] == 0.9


@pytest.mark.parametrize(
    ("header", "cells", "parts"),
    [
        ("lgd", (45, 60, 0.45), ("mixed", "row 4 (0.45)")),
        ("lgd", (45, 60, 1), ("mixed", "row 4 (1)")),
        ("LGD (%)", (45, 60, 0.45), ("mixed", "row 4 (0.45)")),
        ("YTM (%)", (4.5, 6, 0.045), ("mixed", "row 4 (0.045)")),
        ("spread", (120, 95, 0.012), ("mixed", "row 4 (0.012)")),
        ("pd", ("1%", 0.02), ("row 3", "has no unit")),
        ("pd", (1, 1), ("fractions or percent",)),
        ("LGD (%)", (0.45, 0.6), ("header says percent", 'units={"lgd": "fraction"}')),
        ("LGD ($m)", (1.2, 2.5), ("names a currency", 'units={"lgd": "amount"}')),
        ("lgd", ("$50", "$60"), ("is money", 'units={"lgd": "amount"}')),
        ("lgd", (45000, 60000), ("too large", 'units={"lgd": "amount"}')),
        ("yield", (0.5, 0.8), ('units={"yield": "percent"}', 'columns={"yield": "@none"}')),
        ("spread", (12, 18), ("leave the unit open",)),
        ("rating,pd", ("A,0.07", "BBB,0.2"), ("investment-grade", 'units={"pd": "percent"}')),
        ("rating,PD (%)", ("BBB,0.002", "B,0.04"), ("B and CCC", 'units={"pd": "fraction"}')),
    ],
)
def test_a_unit_in_doubt_is_asked_for(refusal, header, cells, parts):
    mentions(refusal(with_column(header, *cells)), *parts)


@pytest.mark.parametrize(
    ("header", "cells", "remedy"),
    [
        ("pd", (0.07, 0.2, 0.85), 'units={"pd": "percent"}'),
        ("pd,lgd,yield", ("0.07,0.6,0.03", "0.09,0.6,0.04"), 'units={"pd": "percent"}'),
        ("PD (%)", (0.002, 0.01, 0.04), 'units={"pd": "fraction"}'),
        ("yield", (0.1, 0.25, 0.6), 'units={"yield": "percent"}'),
    ],
)
def test_an_unlikely_unit_is_refused_until_either_is_given(read, refusal, header, cells, remedy):
    mentions(refusal(with_column(header, *cells)), remedy)
    field = remedy.split('"')[1]
    as_percent = read(with_column(header, *cells), units={field: "percent"})
    as_fraction = read(with_column(header, *cells), units={field: "fraction"})
    assert as_fraction.numbers(field) == pytest.approx(100 * as_percent.numbers(field))


def test_high_pds_beside_lgds_in_fractions_are_fractions(read):
    holds(read(with_column("pd,lgd", "0.2,0.6", "0.3,0.45")), pd=[0.2, 0.3])


def test_one_low_yield_among_many_is_no_mixed_scale(read):
    holds(read(with_column("YTM (%)", *[6.25] * 30, 0.02)), yield_=[0.0625] * 30 + [0.0002])


def test_pds_beside_bare_percentages_are_doubted(read, refusal):
    content = "id,exposure,pd,lgd,yield\na,1,0.05,45,5.1\nb,1,0.08,45,5.3\nc,1,0.03,45,4.9\n"
    mentions(refusal(content), "other rates in the file are in percent", 'units={"pd": "percent"}')
    assert not read(content, units={"pd": "percent"}).notes.warnings
    assert not read(content.replace("0.0", "0.00")).notes.warnings


def test_a_small_percentage_among_fractions_is_not_bought(read):
    content = "id,exposure,yield\na,1,0.05\nb,1,0.9\nc,1,0.06\n"
    assert read(content).outliers == {"b": "its yield of 90% may be one of 0.9%"}


def test_a_unit_that_contradicts_the_cells_is_refused(refusal):
    mentions(refusal(with_column("pd", "1%", "2%"), units={"pd": "bp"}), "row 2", "contradicts")


def test_a_filter_does_not_change_the_unit(read):
    holds(read(with_column("pd", 0.2, 0.9, 4, 25), where={"id": ["B0", "B1"]}), pd=[0.002, 0.009])


@pytest.mark.parametrize(
    "cells",
    [
        ("2031-03-04", "2029-11-25"),
        ("04/03/2031", "25/11/2029"),
        ("3/4/2031", "11/25/29"),
        ("4 Mar 2031", "Nov 25, 2029"),
        ("20310304", "20291125"),
        ("47911", "47447"),
        ("2031/03/04 00:00:00", "25.11.2029"),
    ],
)
def test_maturity_dates(read, cells):
    book = read(with_column("Maturity Date", *(f'"{cell}"' for cell in cells)))
    assert book.table["maturity"].tolist() == [pd.Timestamp(2031, 3, 4), pd.Timestamp(2029, 11, 25)]


def test_a_maturity_in_doubt_is_left_unread_until_its_unit_is_given(read):
    either_way = with_column("maturity", "04/03/2031", "01/02/2030")
    assert not read(either_way).has("maturity")
    mentions(read(either_way).notes.warnings, "row 2", 'units={"maturity": "dmy"}')
    assert read(either_way, units={"maturity": "mdy"}).table["maturity"][0] == pd.Timestamp(2031, 4, 3)
    assert not read(with_column("maturity", 365, 730)).has("maturity")
    holds(read(with_column("maturity", 365, 730), units={"maturity": "days"}), maturity=[1, 2])


def test_coupons_a_year_in_words(read):
    holds(read(with_column("frequency", "Semi-Annual", "annually", "Quarterly", 12)), frequency=[2, 1, 4, 12])
