"""An index's export as a column of weights and a list of candidates."""

import numpy as np
import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co

FUND = """
    ISIN,CUSIP,Issuer,Industry,Asset Class,Market Value,Par Value,Price,Rating,Weight (%)
    US111111AA11,111111AA1,Alder,Banks,Bond,300,300,100,A,30
    US222222AA22,222222AA2,Birch,Energy,Bond,600,750,80,BBB,60
    CASH,,,,Cash,100,100,100,,10
"""
INDEX = """
    CUSIP,Issuer Name,Sector,Type,Mkt Val,Price,Face,S&P,OAS (bp),Weight (%)
    333333AA3,Cedar,Retail,Bond,4000,50,8000,BB,300,40
    111111aa1,ALDER,Banks,Bond,1000,100,1000,A,90,10
    111111AB9,ALDER,Banks,Bond,5000,125,4000,A,95,50
    -,,,Cash,70,100,70,,,0
"""
PDS = pd.DataFrame({"rating": ["A", "BBB", "BB"], "pd": [0.001, 0.002, 0.01]})


def test_weights_and_candidates_from_another_providers_file(read, write):
    book = read(FUND, benchmark=write(INDEX, "index.csv"), join=PDS, lgd=0.6)
    assert book.ids == ("US111111AA11", "US222222AA22", "CASH", "333333AA3", "111111AB9")
    holds(book, benchmark=[0.1, 0, 0, 0.4, 0.5], exposure=[300, 600, 100, 0, 0])
    holds(book, spread=[0.009, np.nan, np.nan, 0.03, 0.0095], **{"Weight (%)": [30, 60, 10, np.nan, np.nan]})
    assert book.reference_exposure.tolist() == [300, 600, 100, 400, 500]
    assert book.reference_par.tolist() == [300, 750, 100, 800, 400]
    assert book.labels("sector").tolist() == ["Banks", "Energy", "", "Retail", "Banks"]
    assert book.obligor_index.tolist() == [0, 1, 2, 3, 0]
    assert book.expected_default_losses()[3] == pytest.approx(0.01 * (400 - 0.4 * 800))
    assert book.locate(3, "rating") == "index.csv, row 2, column 'S&P'"
    mentions(book.notes.reconciliation, "benchmark of 3 bonds", "1 are held, with 10.0%", "2 are candidates")
    assert {file.role for file in book.notes.inputs} == {"portfolio", "benchmark"}


def test_an_index_of_weights_alone_and_filters_that_apply_to_both(read):
    index = pd.DataFrame({"ISIN": ["US111111AA11", "US222222AA22", "X"], "Weight (%)": [20, 30, 50]})
    holds(read(FUND, benchmark=index), benchmark=[0.2, 0.3, 0, 0.5])
    book = read(FUND, benchmark=index, exclude={"ISIN": "US222222AA22", "Asset Class": "Cash"})
    holds(book, benchmark=[2 / 7, 5 / 7])
    assert book.reference_exposure == pytest.approx([300, 300 * 5 / 7])


def test_assumptions_fill_candidates_as_they_do_the_bonds_held(worked_cases):
    folder = worked_cases / "fund"
    options = {"assume": "corporate-bonds", "risk_free": 0.041, "average_rating": "A-"}
    book = co.read_portfolio(folder / "holdings.csv", benchmark=folder / "index.csv", **options)
    index = pd.read_csv(folder / "index.csv", skiprows=3, thousands=",").dropna(subset="ISIN").set_index("ISIN")
    weights = (index["Market Value"] / index["Market Value"].sum()).reindex(book.ids, fill_value=0)
    holds(book, benchmark=weights)
    assert weights.sum() == pytest.approx(1) and len(book.obligors) == 110 + 2
    is_new = book.exposure == 0
    assert book.numbers("spread")[is_new] == pytest.approx(index["YTM (%)"][np.array(book.ids)[is_new]] / 100 - 0.041)
    assert (book.obligor_pd()[book.obligor_index][is_new] > 0).all() and (book.lgd()[is_new] == 0.62).all()
    assert book.table["maturity"][is_new].notna().all() and all(book.labels("name"))


@pytest.mark.parametrize(
    ("index", "parts"),
    [
        ("ISIN,Weight\nX,1", ("shares no id",)),
        ("ISIN,Sector\nUS111111AA11,Banks", ("no column for the index's weights",)),
        ("ISIN,Weight\nUS111111AA11,1\nX,-1", ("row 3", "0 or more")),
        ("ISIN,Weight\nUS111111AA11,1\nX,", ("row 3", "0 or more")),
        ("ISIN,Weight\nUS111111AA11,1\nX,1\nx,2", ("row 4", "is repeated")),
        ("ISIN,Weight\nUS111111AA11,0", ("no bond with a weight",)),
    ],
)
def test_an_index_that_cannot_be_used_is_refused(refusal, write, index, parts):
    mentions(refusal(FUND, benchmark=write(index, "index.csv")), "index.csv", *parts)


def test_files_of_different_dates_are_warned_of(read, write):
    index = write("Index as of 30 Sep 2025\n\nISIN,Name,Weight\nUS111111AA11,Alder,1", "index.csv")
    book = read(
        "Portfolio as on Oct 31,2025\n\nISIN,Name,exposure\nUS111111AA11,Alder,5".replace("31,", "31 "), benchmark=index
    )
    mentions(book.notes.warnings, "as of 2025-10-31", "as of 2025-09-30")


def test_what_holds_for_both_files_is_said_once(read, write):
    book = read(FUND, benchmark=write(INDEX, "index.csv"))
    assert sum("count on par" in sentence for sentence in book.notes.assumptions) == 1
