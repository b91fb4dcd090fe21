"""Ratings, seniorities, yields and risk-free curves that have more than one reading."""

import pytest
from readers.checks import holds, mentions

ASSUME = {"assume": "corporate-bonds"}


def column(header, *cells):
    return "\n".join([f"id,exposure,{header}", *(f"P{number},100,{cell}" for number, cell in enumerate(cells))])


def test_a_short_term_rating_is_dropped_and_shows_what_an_ambiguous_pair_is(read):
    book = read(column("rating", "BBB-/A-3", "BB+/B", "BB+/Stable/B", "CCC+/C", "BB/B"), **ASSUME)
    holds(book, pd=[0.00215, 0.0033, 0.0033, 0.15, 0.0055])


def test_a_split_rating_is_its_lowest_and_shows_what_an_ambiguous_pair_is(read):
    book = read(column("rating", "Moody's Baa1 / S&P BBB", "Ba1 / BBB- / BB", "A2/NR", "Ba1/B", "BB/B"), **ASSUME)
    holds(book, pd=[0.00145, 0.0055, 0.0005, 0.033, 0.033])


def test_an_ambiguous_pair_alone_is_refused(read, refusal):
    text = column("rating", "A", "BB/B")
    mentions(refusal(text, **ASSUME), "row 3", 'confirm="split-ratings"', 'confirm="short-term-ratings"')
    holds(read(text, **ASSUME, confirm="split-ratings"), pd=[0.0005, 0.033])
    holds(read(text, **ASSUME, confirm="short-term-ratings"), pd=[0.0005, 0.0055])


def test_a_split_rating_finds_its_pd_in_a_table(read, write):
    scale = write("rating,pd\nBBB+,0.1%\nBBB,0.2%", "scale.csv")
    holds(read(column("rating", "Baa1/BBB", "Baa1/BBB+"), join=scale), pd=[0.002, 0.001])


@pytest.mark.parametrize("rating", ["brAA", "CRISIL AA", "AA(mex)"])
def test_a_national_rating_gets_no_global_pd_unless_confirmed(read, refusal, rating):
    mentions(refusal(column("rating", rating), **ASSUME), "national scale", 'confirm="global-scale"')
    holds(read(column("rating", rating), **ASSUME, confirm="global-scale"), pd=[0.00017])
    holds(read(column("rating,pd", f"{rating},1%"), **ASSUME), pd=[0.01])


@pytest.mark.parametrize(
    ("lgd", "seniorities"),
    [
        (0.62, ("Preferred Senior", "Junior Senior Unsecured", "Senior Un-secured", "Senior Non-Secured", "SNRFOR")),
        (0.62, ("Sr Non Preferred", "Unsubordinated", "Non-subordinated", "Unsecured loan", "2nd Lien", "n/a")),
        (0.46, ("SECR", "Sr Secured", "1st lien", "Covered")),
        (0.67, ("SUBLT2", "Senior Subordinated", "Tier 2", "Subordinated Unsecured")),
        (0.78, ("T1", "JSUB", "Jr Subordinated", "Preferred", "Additional Tier 1")),
    ],
)
def test_spellings_of_a_seniority(read, lgd, seniorities):
    holds(read(column("rating,seniority", *(f"A,{text}" for text in seniorities)), **ASSUME), lgd=lgd)


def test_a_name_gives_the_seniority_only_by_a_whole_word(read):
    book = read(column("rating,Name", "A,Elm Unsubordinated Notes", "A,Fir Subordinated Notes"), **ASSUME)
    holds(book, lgd=[0.62, 0.67])


def test_an_unknown_seniority_is_refused_until_confirmed(read, refusal):
    text = column("rating,seniority", "A,Nachrang")
    mentions(refusal(text, **ASSUME), "row 2", "'Nachrang'", 'confirm="senior-unsecured"')
    holds(read(text, **ASSUME, confirm="senior-unsecured"), lgd=[0.62])


@pytest.mark.parametrize("label", ["Government,", "Other,Sovereign"])
def test_a_yield_or_a_spread_overrules_the_label_of_a_government(read, refusal, label):
    text = column("Sector,rating,yield", "Industrial,BBB,5.2%", "Treasury,,4.2%", f"{label},14%")
    mentions(refusal(text, **ASSUME), "row 4", "yields too much", "risk_free=0.04")
    holds(read(text, **ASSUME, risk_free=0.04), pd=[0.00145, 0, 0.3])
    holds(read(column("Sector,rating,spread", f"{label},10%"), **ASSUME), pd=[0.3])


def test_a_high_risk_free_rate_keeps_its_government_riskless(read):
    text = column("rating,yield", "BBB,15.5%", "Sovereign,14%")
    assert read(text, **ASSUME, risk_free=0.14).is_government.tolist() == [False, True]
    assert read(text.replace("BBB", "AA"), **ASSUME).is_government.tolist() == [False, True]


def test_spreads_of_zero_beside_yields_imply_no_rating(read):
    holds(read(column("spread,yield", "0,8.5%"), **ASSUME, risk_free=0.04), pd=[0.033])


def test_spreads_far_from_the_average_rating_are_refused_until_confirmed(read, refusal):
    text = column("OAS (bp)", 900, 900)
    mentions(refusal(text, **ASSUME, average_rating="A"), "times the usual", 'confirm="spread-level"')
    holds(read(text, **ASSUME, average_rating="A", confirm="spread-level"), pd=0.0005)


def test_the_refusal_of_a_bond_with_no_yield_offers_a_filter_that_matches(read, refusal):
    text = column("yield", "5%", "-")
    mentions(refusal(text, **ASSUME, risk_free=0.04), 'exclude={"yield": ["-"]}')
    assert read(text, **ASSUME, risk_free=0.04, exclude={"yield": ["-"]}).ids == ("P0",)


YIELDS = """
    id,issuer,par,price,coupon,maturity,YTM (%),Yield to Worst (%)
    A1,Alder,1000,100.2,4.9%,10,8.00,4.87
    B1,Birch,1000,78.1,5.0%,10,8.25,8.25
    C1,Cedar,1000,107.8,6.0%,10,5.00,3.50
    D1,Dogwood,1000,99.5,4.6%,0.1,7.00,7.00
"""


def test_the_yield_to_worst_counts_unless_a_column_is_chosen(read):
    book = read(YIELDS)
    holds(book, yield_=[0.0487, 0.0825, 0.035, 0.07])
    assert book.outliers == {}
    chosen = read(YIELDS, columns={"yield": "YTM (%)"})
    assert (set(chosen.outliers), chosen.notes.warnings) == ({"A1", "C1"}, ())


@pytest.mark.parametrize(
    ("header", "sound", "doubted", "reason"),
    [
        ("par,price,coupon,maturity,yield", "100,100,5%,10,5%", "100,100,4.6%,10,12%", "does not fit a price of 100"),
        ("YTM (%),Yield to Worst (%)", "5,5", "6,-3", "below zero"),
        ("YTM (%),Yield to Worst (%)", "5,5", "5,9", "but the yield to worst 9.00%"),
        ("YTM (%),Yield to Worst (%)", "5,5", "6,#VALUE!", "is not a number"),
        ("yield", "5%", "450%", "will not be paid"),
        ("issuer,OAS (bp)", "Alder,100", "Alder,420", "320 bp above the issuer's other bonds"),
    ],
)
def test_a_yield_that_cannot_be_earned_bars_the_purchase(read, header, sound, doubted, reason):
    book = read(column(header, sound, sound, doubted))
    assert (list(book.outliers), book.notes.warnings) == (["P2"], ())
    assert reason in book.outliers["P2"]


@pytest.mark.parametrize(
    ("header", "usual", "other"),
    [
        ("issuer,Type,spread", "Alder,Term loan,1%", "Alder,Revolver,4.2%"),
        ("issuer,seniority,spread", "Alder,Senior,1%", "Alder,Sub,4.2%"),
        ("issuer,lgd,spread", "Alder,20%,1%", "Alder,70%,4.2%"),
        ("yield", "0.2%", "-0.4%"),
        # A bond that sinks is worth about as much as one of the term that its duration shows.
        ("par,price,coupon,maturity,duration,yield", "100,100,5%,10,7.8,5%", "100,100,3.2%,50,0.9,4.4%"),
    ],
)
def test_a_sound_yield_is_not_doubted_for_differing(read, header, usual, other):
    assert read(column(header, usual, usual, other)).outliers == {}


CURVES = [
    "Term,Yield (%),Source\n1Y,3,desk\n5Y,5,auction",
    "Tenor (months),Par yield (%),Change (bp)\n12,3,1\n60,5,-2",
    "date,term_years,yield_pct\n2026-03-12,1,9\n2026-03-12,5,9\n2026-03-13,1,3\n2026-03-13,5,5",
    "Date,1 Mo,1 Yr,5 Yr\n03/13/2026,,3,5\n03/12/2026,9,9,9",
    "DATE,DGS1,DGS5\n2026-03-12,9,9\n2026-03-13,3,5\n2026-03-16,.,.",
    "Term,12 Mar 2026,13 Mar 2026\nON,9,3\n1Y,9,3\n5Y,9,5",
    "Term,Euro\n" + "\n".join(f"{year},{0.03 if year == 1 else 0.05}" for year in range(1, 151)),
]


@pytest.mark.parametrize("curve", CURVES, ids=range(len(CURVES)))
def test_a_curve_is_read_as_its_publisher_gives_it(read, write, curve):
    book = read(column("duration,maturity,yield", "1,1,6%", ",5,6%"), risk_free=write(curve, "curve.csv"))
    holds(book, spread=[0.03, 0.01])


@pytest.mark.parametrize(("day", "rate"), [("2026-03-12", 0.02), ("2026-03-15", 0.03), ("2027-01-01", 0.04)])
def test_a_history_gives_the_curve_of_the_holdings_date(read, write, day, rate):
    history = write("Date,1Y,5Y\n16/03/2026,4,4\n13/03/2026,3,3\n12/03/2026,2,2", "curve.csv")
    holds(read(column("duration,yield", "3,6%"), risk_free=history, as_of=day), spread=[0.06 - rate])
