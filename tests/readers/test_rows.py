"""Which rows are one book's positions, what each is called, and how large it is."""

import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co


def sided(header, bond, hedge, amount=50):
    return f"id,issuer,kind,{header},exposure\na,Alder,bond,{bond},100\nh,Alder,cds,{hedge},{amount}\n"


@pytest.mark.parametrize(
    ("text", "exposures"),
    [
        (sided("Buy/Sell", "Buy", "Sell"), [100, -50]),
        (sided("Buy/Sell", "Buy", "Sell", -50), [100, -50]),
        (sided("B/S", "B", "S"), [100, -50]),
        (sided("Direction", "", "Buy", -50), [100, 50]),
        (sided("Protection", "", "Short"), [100, -50]),
        (sided("Side", "Long", "Long risk"), [100, -50]),
        (sided("Position", "Short", "Protection Buyer"), [-100, 50]),
        (sided("Direction", "Up", "Down"), [100, 50]),
    ],
)
def test_a_side_gives_the_sign(read, text, exposures):
    holds(read(text), exposure=exposures)


def test_a_short_bond_has_a_short_par(read):
    book = read("id,L/S,par,price,lgd\na,L,1000,100,0.6\nb,S,500,80,0.6")
    holds(book, exposure=[1000, -400], par=[1000, -500])
    assert book.loss_on_default() @ book.today == pytest.approx(600 - 200)


def test_a_short_cds_may_be_short_protection_or_short_credit(read, refusal):
    text = sided("Side", "Long", "Short")
    mentions(refusal(text), 'units={"side": "protection"}', 'units={"side": "credit"}')
    holds(read(text, units={"side": "protection"}), exposure=[100, -50])
    holds(read(text, units={"side": "credit"}), exposure=[100, 50])


@pytest.mark.parametrize("row", ["Long,-5", "Hold,5"])
def test_a_side_that_makes_no_sense_is_refused(read, refusal, row):
    text = f"id,Side,exposure\na,Long,10\nb,{row}"
    mentions(refusal(text), "row 3", 'columns={"side": "@none"}')
    assert len(read(text, columns={"side": "@none"})) == 2


def test_sides_under_an_unknown_header_are_asked_about(read, refusal):
    text = "id,Stance,exposure\na,Long,10\nb,Short,4"
    mentions(refusal(text), 'columns={"side": "Stance"}', 'columns={"side": "@none"}')
    holds(read(text, columns={"side": "Stance"}), exposure=[10, -4])
    holds(read(text, columns={"side": "@none"}), exposure=[10, 4])
    holds(read(text.replace("Stance", "Tenor")), exposure=[10, 4])
    holds(read("id,Side,exposure\na,1,10\nb,-1,4"), exposure=[10, -4])


def test_the_market_value_of_a_cds_is_not_its_size(read, refusal):
    text = "id,issuer,kind,Market Value\na,Alder,bond,1000\nh,Alder,cds,-12"
    mentions(refusal(text), "row 3", 'confirm="cds-notional"')
    holds(read(text, confirm="cds-notional"), exposure=[1000, -12])
    text = "id,issuer,kind,Market Value,Par,Notional\na,Alder,bond,990,1000,990\nh,Alder,cds,-12,,400"
    holds(read(text), exposure=[990, 400])


def test_a_cds_costs_its_spread_and_is_not_bought_on_a_standard_coupon_alone(read):
    text = "id,issuer,kind,exposure,coupon,spread\na,Alder,bond,100,7%,4%\nh,Alder,cds,0,1%,"
    assert read(text + "4%").numbers("premium")[1] == 0.04
    assert list(read(text).outliers) == ["h"]


def test_an_ead_loses_ead_times_lgd(read):
    book = read("id,Notional,Price,EAD,LGD\na,1000,97,1000,0.45\nb,1000,97,100,0.45")
    assert book.loss_on_default() == pytest.approx([450, 45])
    holds(book, Notional=1000)


@pytest.mark.parametrize(
    "text",
    [
        "id,Face Value,Units,Price\na,1000,50,98\nb,100,300,100",
        "id,Face Value,Quantity,Market Value\na,1000,50,49000\nb,100,300,30000",
        "id,Face Value,Quantity,Market Value\na,50000,50,49000\nb,30000,300,30000",
        "id,Face Value,Quantity,Price\na,50000,50,98\nb,30000,30,100",
        "id,Face Value,Quantity,Price\na,50000,50000,98\nb,30000,30000,100",
    ],
)
def test_a_face_value_is_that_of_one_unit_or_of_all(read, text):
    holds(read(text), exposure=[49000, 30000], par=[50000, 30000])


def test_a_face_value_that_may_be_either_is_asked_about(read, refusal):
    text = "id,Face Value,Units\na,100000,100\nb,200000,200"
    mentions(refusal(text), 'columns={"quantity": "@none"}', 'confirm="face-per-unit"')
    holds(read(text, columns={"quantity": "@none"}), exposure=[1e5, 2e5])
    holds(read(text, confirm="face-per-unit"), exposure=[1e7, 4e7])


@pytest.mark.parametrize(
    "text",
    [
        "id,Currency,Par,Price\nu,USD,1000,100\nj,JPY,150000,100",
        "id,Ccy,Market Value,Par,Price\nu,USD,1000,1000,100\nj,JPY,150000,150000,100",
        "id,Denom,Par,Price\nu,USD,1000,100\nj,JPY,150000,100",
        "id,Ccy,EAD\nu,USD,10\nj,JPY,150000\nk,JPY,150000",
        "id,Ccy,Market Value (USD),Par\nu,USD,1000,1000\nv,USD,1000,1000\ne,EUR,1120,1000",
    ],
)
def test_amounts_that_may_be_in_several_currencies_are_refused(read, refusal, text):
    mentions(refusal(text), "where=", 'confirm="one-currency"')
    assert read(text, confirm="one-currency").ids[0] == "u"


@pytest.mark.parametrize(
    ("headers", "home", "foreign"),
    [
        ("Currency,Market Value,Par,Price", "USD,1000,1000,100", "EUR,1200,1000,96"),
        ("Currency,Market Value,Par,Price", "USD,1000,1000,100", "JPY,1200,187500,96"),
        ("Currency,Market Currency,MV,Par,Price,FX Rate", "USD,USD,1000,1000,100,1", "USD,GBP,1200,1000,120,.8"),
        ("Ccy,Market Value (USD),Par,FX Rate", "USD,1000,1000,1", "GBP,1200,1000,1.25"),
        ("Ccy,Market Value (USD),Par,Price,FX Rate", "USD,1000,1000,100,1", "GBP,1200,1250,96,1.25"),
    ],
)
def test_par_is_converted_to_the_currency_of_the_market_values(read, headers, home, foreign):
    book = read(f"id,{headers}\nu,{home}\nf,{foreign}", lgd=0.6)
    assert book.loss_on_default() == pytest.approx([600, 1200 - 0.4 * 1250])


def test_a_book_all_in_one_foreign_currency_is_converted_too(read):
    holds(read("id,Ccy,Market Value (USD),Par,Price\na,EUR,1120,1000,100\nb,EUR,2016,2000,90"), par=[1120, 2240])


def test_weights_can_show_that_market_values_are_in_one_currency(read):
    assert read("id,Ccy,Market Value,Weight (%)\nu,USD,300,75\nj,JPY,100,25").total_exposure == 400


SHORT = "Birch Ltd,XS01,600\nCedar Ltd,XS02,400\n"
CREDIT = "Elm Ltd,XS03,300\nFir Ltd,XS04,250\n"
HEADER = "Name,ISIN,Market Value\n"


@pytest.mark.parametrize(
    ("text", "column", "value"),
    [
        (f"Short\n{HEADER}{SHORT}Total,,1000\n\nCredit\n{HEADER}{CREDIT}Total,,550\n", "table title", "Credit"),
        (f"{HEADER}Fund: Short\n{SHORT}Fund: Credit\n{CREDIT}", "table title", "Fund: Credit"),
        ("Fund,id,exposure\nShort,a,1000\nCredit,b,300\nCredit,c,250\n", "Fund", "Credit"),
        (
            "Pull date,id,exposure\n2025-10-01,a,600\n2025-10-01,b,400\n2025-10-02,a,550\n2025-10-02,b,0\n",
            "1",
            "2025-10-02",
        ),
    ],
)
def test_two_funds_or_dates_are_not_one_book(read, refusal, text, column, value):
    mentions(refusal(text), "2 funds or dates", value, "where=", 'confirm="one-book"')
    assert read(text, where={column: value}).total_exposure == 550
    assert read(text, columns={"id": "@row"}, confirm="one-book").total_exposure == 1550


@pytest.mark.parametrize(
    "text",
    [
        f"Holdings\nPage 1\n{HEADER}{SHORT}Holdings\nPage 2\n{HEADER}{CREDIT}",
        f"Banks\n{HEADER}{SHORT}Total,,1000\nEnergy\n{HEADER}{CREDIT}Total,,550\nGrand total,,1550\n",
        "Portfolio,Date,id,exposure\nSME,2020-01-03,a,1000\nLarge,2021-05-06,b,550\n",
    ],
)
def test_pages_sections_and_segments_are_one_book(read, text):
    assert read(text).total_exposure == 1550


DISCLOSURE = """
    Name of the Instrument,ISIN,Rating,Market value,YTM %
    EQUITY,,,,
    a) Listed,,,NIL,
    DEBT INSTRUMENTS,,,,
    Alder Ltd,XS01,AAA,600,7.1
    Birch Ltd,XS02,AA,380,7.6
    Total,,,980,
    Net Receivable / Payable,,,20,
    Total,,,20,
    GRAND TOTAL (AUM),,,1000,
"""


def test_a_disclosure_leaves_only_its_receivable_in_doubt(read, refusal):
    mentions(refusal(DISCLOSURE), "row 8 ('Net Receivable / Payable'):", 'confirm="cash"')
    holds(read(DISCLOSURE, exclude={"Name of the Instrument": "Net Receivable / Payable"}), exposure=[600, 380])
    assert read(DISCLOSURE, confirm="cash").is_cash.tolist() == [False, False, True]


@pytest.mark.parametrize("name", ["CDX.NA.IG S45", "US 10YR NOTE FUTURE MAR26", "FX FORWARD ALDER PLC", "IRS 5Y"])
def test_a_name_that_reads_like_a_derivative_is_refused(read, refusal, name):
    text = f"id,Name,Rating,exposure\na,Alder Inc,BBB,100\ns,{name},BBB,2"
    mentions(refusal(text), "row 3", 'exclude={"id": ["s"]}', 'confirm="bonds"')
    assert read(text, exclude={"id": ["s"]}).ids == ("a",)
    assert read(text, confirm="bonds").ids == ("a", "s")


def test_a_name_or_sector_that_says_cash_is_cash_unless_it_has_a_pd(read):
    text = "id,Name,Sector,exposure,pd\na,USD CASH,,5,\nb,Alder Liquidity,Money Market,6,\nc,Birch CP,Money Market,7,1%"
    assert read(text).is_cash.tolist() == [True, True, False]


@pytest.mark.parametrize("header", ["kind", "Product Type"])
def test_the_kinds_own_words_are_kept(read, header):
    book = read(f"id,{header},exposure\na,Term loan,5\nb,Revolver,6\nc,,7")
    assert book.labels("kind").tolist() == ["bond"] * 3
    assert book.labels("kind_as_written").tolist() == ["Term loan", "Revolver", ""]


THIS_WEEK = """
    Name,Coupon (%),Maturity,Market Value
    ALDER INC,4.125,1-Feb-46,500
    BIRCH PLC,5,25-Mar-31,300
    USD CASH,3.65,-,20
"""
NEXT_WEEK = """
    Name,Coupon,Maturity Date,Market Value
    USD CASH,3.7%,,25
    BIRCH PLC,5.00%,03/25/2031,100
    BIRCH PLC,5.00%,03/25/2031,310
    ALDER INC,6.00%,02/01/2033,200
    ALDER INC,4.13%,02/01/2046,490
"""


def test_a_bond_with_no_id_keeps_the_one_it_is_given(read):
    alder, birch, cash = read(THIS_WEEK).ids
    assert (alder, birch, cash) == ("ALDER INC 4.13% 2046-02-01", "BIRCH PLC 5% 2031-03-25", "USD CASH")
    assert read(NEXT_WEEK).ids == (cash, f"{birch} #2", birch, "ALDER INC 6% 2033-02-01", alder)
    assert read(THIS_WEEK, exclude={"Name": "ALDER INC"}).left_out == (alder,)
    assert read(THIS_WEEK, columns={"id": "@row"}).ids == ("1", "2", "3")
    assert read(THIS_WEEK, columns={"id": "Name"}).ids == ("ALDER INC", "BIRCH PLC", "USD CASH")


def test_a_century_bond_keeps_its_century(read):
    book = read("Name,Maturity,Duration,exposure\nAlder,1-Jul-11,19,5\nBirch,1-Jul-29,3,5\nCedar,1-Jul-20,0,5")
    assert book.ids == ("Alder", "Birch", "Cedar")
    assert book.table["maturity"].dt.year.tolist() == [2111, 2029, 2020]


def test_a_benchmark_with_no_id_matches_on_the_terms(read, write):
    book = read(THIS_WEEK, benchmark=write(NEXT_WEEK, "index.csv"))
    assert book.numbers("benchmark")[:2] == pytest.approx([490 / 1100, 310 / 1100])


def test_rows_are_numbered_only_for_want_of_terms(read):
    assert read("Name,exposure\nAlder,1\nAlder,2").ids == ("1", "2")
    assert read("Name,exposure\nAlder,1\nBirch,2").ids == ("Alder", "Birch")


def test_cash_with_dashes_for_ids_goes_by_its_names(read):
    book = read("Name,Asset Class,ISIN,Market Value\nAlder,Bond,XS1,90\nUSD CASH,Cash,-,20\nEUR CASH,Cash,-,5")
    assert book.ids == ("XS1", "USD CASH", "EUR CASH")


def test_a_header_may_start_as_a_picture_does(read):
    assert read("BM Weight,id,exposure\n0.6,A1,100\n0.4,B1,200").ids == ("A1", "B1")


def test_japanese_from_windows_never_changes(read, refusal):
    content = "id,exposure\n髙木商事,100\n山﨑工業,200\n".encode("cp932")
    mentions(refusal(content, encoding="shift-jis"), 'encoding="cp932"')
    assert read(content, encoding="cp932").ids == ("髙木商事", "山﨑工業")


@pytest.mark.parametrize("width", [3_000, pytest.param(30_000, marks=pytest.mark.slow)])
def test_too_wide_a_table_is_refused(width):
    frame = pd.DataFrame([range(width)] * 2, columns=["exposure", *(f"c{place}" for place in range(1, width))])
    with pytest.raises(co.LimitError, match=f"{width:,} columns"):
        co.read_portfolio(frame)
