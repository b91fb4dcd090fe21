import numpy as np
import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co
from cvar_opt.portfolio.ratings import rating_key

BONDS = """
    id,Issuer,Sector,Rating,exposure
    1,Alder,Banks,Baa1,100
    2,Alder,Banks,bbb+,200
    3,Birch,Energy,BA,400
    4,Cedar,Retail,Caa2,800
"""
PDS = "RATING,PD\nBBB+,0.001\nBB,0.01\nCCC/C,0.25"
EXPECTED = [0.001, 0.001, 0.01, 0.25]


@pytest.mark.parametrize(
    ("spellings", "key"),
    [
        (("Aaa", "aaa"), "AAA"),
        (("Aa3", "AA-", "aa−", "AA- *-", "(P)Aa3"), "AA-"),
        (("A2", "a", "A (sf)"), "A"),
        (("Baa1", "BAA1", "bbb+"), "BBB+"),
        (("Ba3", "BB-"), "BB-"),
        (("Caa", "Caa2", "CCC/C"), "CCC"),
        (("Default", "SD", "d"), "D"),
        (("WR", "Not Rated"), "NR"),
        (("7", "7.0"), "7"),
    ],
)
def test_agencies_spellings_match(spellings, key):
    assert set(map(rating_key, spellings)) == {key}


def test_rating_to_pd(read, write):
    book = read(BONDS, join=write(PDS, "pds.csv"))
    holds(book, pd=EXPECTED)
    mentions(book.notes.reconciliation, "pds.csv", "'RATING'", "4 of 4")
    assert [file.path for file in book.notes.inputs] == ["book.csv", "pds.csv"]


def test_a_notch_falls_back_on_its_letters_and_says_so(read, write):
    book = read(BONDS, join=write(PDS.replace("BBB+", "Baa"), "pds.csv"))
    holds(book, pd=EXPECTED)
    mentions(book.notes.assumptions, "Baa1", "broader")


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
def test_bond_to_issuer_to_rating_to_pd_in_any_order(read, write, order):
    sides = [
        write("ISIN;Issuer\nXS3;Birch\nXS1;Alder\nXS2;Alder\nXS9;Other", "master.csv"),
        write("Name,Rating,loading_Banks\nALDER ,Baa1,0.5\nBirch,Ba2,0.1", "issuers.csv"),
        pd.DataFrame({"rating": ["BB", "BBB+"], "pd": [0.01, 0.001]}),
    ]
    book = read("ISIN,exposure\nXS1,1\nXS2,2\nXS3,4", join=[sides[place] for place in order])
    assert book.obligors == ("Alder", "Birch")
    holds(book, pd=EXPECTED[:3], loading_Banks=[0.5, 0.5, 0.1])


def test_columns_with_different_headers_are_named(read, write, refusal):
    side = write("Code,PD\nRetail,0.25\nBanks,0.001\nEnergy,0.01", "pds.csv")
    mentions(refusal(BONDS, join=side), 'join="pds.csv:Sector=Code"')
    for join in ("pds.csv:Sector=Code", [(side, "Sector", "Code")], (side, "Sector", "Code"), "pds.csv:3=1"):
        holds(read(BONDS, join=join), pd=EXPECTED)


def test_the_chosen_rating_is_the_one_joined(read, write, refusal):
    side = write(PDS, "pds.csv")
    two_agencies = "id,S&P,Moody's,exposure\na,BB,Baa1,1\nb,BB,Ba2,2"
    mentions(refusal(two_agencies, join=side), "fit rating equally well")
    for text in (two_agencies, two_agencies.replace("S&P", "Rating")):
        holds(read(text, join=side, columns={"rating": "Moody's"}), pd=[0.001, 0.01])


def test_the_chosen_obligor_is_the_one_joined(read, write):
    side = write("Issuer,PD\nAlder,0.01\nBirch,0.02", "pds.csv")
    holds(read("id,Parent,exposure\na,Birch,1\nb,Alder,2", join=side, columns={"obligor": "Parent"}), pd=[0.02, 0.01])


def test_a_table_with_both_agencies_scales(read, write):
    both = "Moody's,S&P,PD\nBaa1,BBB+,0.001\nBa2,BB,0.01\nCaa2,CCC,0.25"
    holds(read(BONDS, join=write(both, "pds.csv")), pd=EXPECTED)
    holds(read(BONDS, join=write(both + "\nC,D,1", "pds.csv") + ":Rating=S&P"), pd=EXPECTED)


def test_a_side_tables_own_row_numbers_are_not_taken_for_ids(read, write, refusal):
    side = write("id,rating,pd\n1,CCC,0.25\n2,BB,0.01\n3,BBB+,0.001", "pds.csv")
    mentions(refusal(BONDS, join=side), "two ways", 'join="pds.csv:Rating=rating"')
    holds(read(BONDS, join=side + ":Rating=rating"), pd=EXPECTED)


def test_a_table_by_rating_and_sector_is_joined_on_both(read, write):
    side = write("rating,sector,pd\nBB,Banks,0.02\nBB,Energy,0.01\nCCC,Retail,0.25", "pds.csv")
    holds(read(BONDS, join=side), pd=[np.nan, np.nan, 0.01, 0.25])


def test_unmatched_rows_are_reported_and_get_no_pd(read, write):
    book = read(BONDS, join=write(PDS.replace("BB,", "A,"), "pds.csv"))
    mentions(book.notes.warnings, "pds.csv", "no row for: 'BA'", "1 unmatched")
    with pytest.raises(co.InputError, match=r"book.csv, row 4 \(not matched in pds.csv\): no pd"):
        book.obligor_pd()


@pytest.mark.parametrize(
    ("side", "parts"),
    [
        (PDS + "\nBa2,0.02", ("pds.csv, row 5", "row 3", "other values")),
        ("rating,pd\n1,0.01\n2,0.02", ("pds.csv", "LEFT=RIGHT")),
        (PDS.replace("0.01", "low"), ("pds.csv, row 3, column 'PD'", "not a number")),
        (PDS.replace("0.01", "-0.01"), ("pds.csv, row 3, column 'PD'", "outside 0 to 1")),
    ],
)
def test_faults_in_a_side_table_are_placed_there(write, refusal, side, parts):
    mentions(
        refusal(BONDS.replace("    1,", "    a,").replace("    2,", "    b,"), join=write(side, "pds.csv")), *parts
    )


def test_the_portfolios_own_figure_counts_and_a_side_table_fills_blanks(read, write):
    book = read("id,rating,exposure,pd\na,BB,1,0.02\nb,BB,1,", join=write(PDS, "pds.csv"))
    holds(book, pd=[0.02, 0.01])
    mentions(book.notes.assumptions, "pds.csv", "another pd for 1")


def test_a_side_table_that_only_disagrees_is_asked_about(read, write, refusal):
    text = "id,rating,exposure,PD\na,BB,1,0.02"
    side = write(PDS, "pds.csv")
    mentions(refusal(text, join=side), 'columns={"pd": "book.csv:PD"}', 'columns={"pd": "pds.csv:PD"}')
    holds(read(text, join=side, columns={"pd": "book.csv:PD"}), pd=[0.02])
    holds(read(text, join=side, columns={"pd": "pds.csv:PD"}), pd=[0.01])


def test_a_pd_under_an_unknown_header_is_not_assumed_over(read, refusal):
    text = "id,rating,exposure,PD TTC\na,BB,1,0.02"
    options = {"assume": "corporate-bonds"}
    mentions(refusal(text, **options), 'columns={"pd": "PD TTC"}', 'columns={"pd": "@none"}')
    holds(read(text, columns={"pd": "PD TTC"}, **options), pd=[0.02])
    assert read(text, columns={"pd": "@none"}, **options).is_assumed("pd").all()


def test_an_empty_value_matches_every_spelling_of_no_value(read):
    text = "id,exposure,YTM (%),Region\na,1,5.5,NA\nb,1,-,EU\nc,1,NA,EU\nd,1,,-"
    assert read(text, exclude={"YTM (%)": ""}).ids == ("a",)
    assert read(text, exclude={"Region": ""}).ids == ("a", "b", "c")


CONFLICT = "id,issuer,exposure,pd\na,Alder,1,0.01\nb,Birch,1,0\nc,Alder,1,0.03"


def test_conflicting_pds_within_an_obligor(read):
    with pytest.raises(co.InputError, match=r"row 4, column 'pd'.*'Alder'.*0.03.*0.01.*obligor_pd"):
        read(CONFLICT).obligor_pd()
    for rule, settled in (("highest", 0.03), ("mean", 0.02)):
        book = read(CONFLICT, obligor_pd=rule)
        assert book.obligor_pd() == pytest.approx([settled, 0])
        mentions(book.notes.assumptions, "Alder", rule)


def test_the_pd_floor(read, refusal):
    book = read(CONFLICT, pd_floor=0.02)
    holds(book, pd=[0.02, 0.02, 0.03])
    mentions(book.notes.assumptions, "floor of 2% raised 2")
    mentions(refusal(CONFLICT.replace("0.03", "-0.03"), pd_floor=0.02), "row 4", "outside 0 to 1")


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ({"where": {"sector": "banks"}}, "12"),
        ({"where": {"Sector": ["Banks", "Retail"]}}, "124"),
        ({"where": {"rating": "BBB+", "exposure": 200}}, "2"),
        ({"exclude": {"obligor": "Alder", "rating": "CCC"}}, "3"),
        ({"where": {"Sector": "Banks"}, "exclude": {"id": 1}}, "2"),
    ],
)
def test_filters(read, options, ids):
    book = read(BONDS, **options)
    assert book.ids == tuple(ids)
    assert set(book.left_out) == set("1234") - set(ids)
    mentions(book.notes.reconciliation, f"4 rows read, {len(ids)} position")


def test_a_filter_can_use_a_joined_column_and_hides_the_faults_of_rows_left_out(read, write):
    side = write("issuer,country\nAlder,FR\nBirch,NA\nCedar,FR", "countries.csv")
    assert read(BONDS.replace("800", "unknown"), join=side, where={"country": "NA"}).ids == ("3",)


def test_filters_that_cannot_be_meant(read, refusal):
    mentions(refusal(BONDS, exclude={"Sector": "Enrgy"}), "matches no row", "Did you mean 'Energy'")
    assert len(read(BONDS, exclude={"Sector": "Futures"}, confirm="no-match")) == 4
    mentions(refusal(BONDS, where={"Sector": "Banks,Energy"}), "no row is left", "each value by itself")
    mentions(refusal(BONDS, where={"Sectr": "Banks"}), "Did you mean 'Sector'")


@pytest.mark.parametrize("condition", ["Sector!=Banks", "exposure>=200"])
def test_a_comparison_is_not_taken_for_an_equality(write, risk, condition):
    done = risk(write(BONDS), "--where", condition)
    assert done.code == 2
    mentions(done.err, "only = compares")


@pytest.mark.parametrize("figures", [[0.25, 0.75], [25, 75]])
def test_a_table_of_weights_draws_no_warning_about_loadings(read, write, figures):
    weights = write("id,bench\na,{}\nb,{}".format(*figures), "weights.csv")
    book = read("id,exposure\na,1\nb,2", join=weights)
    assert (book.numbers("bench").tolist(), book.notes.warnings) == (figures, ())
