"""Headers, ratings, names and odd rows as users' files have them: read rightly, with only true warnings."""

import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co


@pytest.mark.parametrize(
    "header",
    [
        *("Market value\n(Rs. in Lakhs)", "Exposure/Market Value(Rs.Lakh)", "Market/Fair Value [in crores]"),
        *("Market\r\nValue (base currency)", "EAD (TEUR)", "Market Value (USD '000)", "Exposure (incl. accrued)"),
        *("Base Market Value", "Total Market Value", "Market Value ₹ Cr", "Market Value as of 31/12/2025"),
    ],
)
def test_a_header_is_known_by_its_words(read, header):
    holds(read(f'id,"{header}"\na,5\nb,6'), exposure=[5, 6])


@pytest.mark.parametrize(
    "header", ["Price/Earnings", "Yield (to call)", "PD (lifetime)", "Price (change)", "Loan/Value"]
)
def test_words_that_change_the_meaning_are_not_dropped(read, header):
    assert list(read(f"exposure,{header}\n1,0.1\n2,0.2").table) == ["id", "exposure", header]


def test_the_plainer_header_wins_and_a_remark_is_no_figure(read):
    holds(read("id,Market Value (Local),Market Value,Price (source)\na,1,2,Vendor\nb,3,4,Model"), exposure=[2, 4])


@pytest.mark.parametrize(
    "header", ["Name of the Instrument / Issuer", "Company/Issuer/Instrument Name", "Name of Issuer"]
)
def test_a_header_that_names_the_issuer_gives_the_obligor(read, header):
    assert read(f"{header},ISIN,exposure\nAlder,X1,1\nAlder,X2,1\nBirch,X3,1").obligors == ("Alder", "Birch")


def test_sectors_and_countries_are_no_repeated_issuers(read):
    rows = ("a,1,Banks,France", "b,1,Banks,France", "c,1,Energy,Spain", "d,1,Retail,Italy")
    assert read("\n".join(["id,exposure,Sector,Country", *rows])).notes.warnings == ()


def test_no_firms_name_looks_like_a_derivative(read):
    names = ["BIRCH POWER INC (FX-FRN)", "CEDAR REAL ESTATE EQUITIES IN", "Equity Dogwood", "Forward Elm Corp"]
    names += ["Option Fir Health", "Hazel Futures Ltd", "Cash Ilex Inc"]
    assert len(read("id,issuer,exposure\n" + "".join(f"B{row},{name},1\n" for row, name in enumerate(names)))) == 7


@pytest.mark.parametrize(
    ("pd_", "spellings"),
    [
        (0.001, ("Aa1 (hyb)", "AA (high)", "AAH", "(P)Aa1", "AA+ *-", "Fitch AA+", "AA+ (Negative)")),
        (0.002, ("BBB-/Stable", "BBB (low)", "BBB- RWN", "Baa3 Negative Outlook", "BBB-(EXP)", "BBB-u")),
        (0.003, ("CRISIL A+", "[ICRA]A+(CE)", "IND A+/Stable", "A+(mex)", "brA+", "A1.br", "CARE A+; Stable")),
    ],
)
def test_spellings_of_a_rating_match_the_scale(read, pd_, spellings):
    book = co.read_portfolio(
        pd.DataFrame({"rating": spellings, "exposure": 1.0}),
        join=pd.DataFrame(
            {"rating": ["AA+", "BBB-", "A+", "AA", "BBB", "A"], "pd": [0.001, 0.002, 0.003, 0.1, 0.1, 0.1]}
        ),
        units={"pd": "fraction"},
    )
    holds(book, pd=pd_)
    assert ["national scale" in warning for warning in book.notes.warnings] == [True] * (pd_ == 0.003)


def test_a_table_that_tells_agencies_apart_is_matched_by_its_spellings(read):
    table = pd.DataFrame({"rating": ["CRISIL AA", "ICRA AA"], "pd": [0.001, 0.002]})
    holds(read("id,rating,exposure\na,ICRA AA,1\nb,CRISIL AA,1", join=table), pd=[0.002, 0.001])


def test_loadings_that_would_go_unused_are_refused(read, refusal):
    book = "Loan,EAD\nL0,1\nL1,1"
    side = pd.DataFrame({"Loan": ["L0", "L1"], "Alpha_North": [0.7, 0.0], "Alpha_South": [0.0, 0.7]})
    remedy = 'columns={"loading_North": "Alpha_North", "loading_South": "Alpha_South"}'
    mentions(refusal(book, join=side), remedy, 'confirm="no-loadings"')
    mentions(refusal(book, join=side.assign(pd=0.01)), remedy)
    mentions(refusal(book, join=side.set_axis(["Loan", "North", "South"], axis=1)), '"loading_North": "North"')
    mentions(refusal("Loan,EAD,Beta 1\nL0,1,0.5"), '"loading_1": "Beta 1"')
    assert not read(book, join=side, confirm="no-loadings").suffixes("loading_")
    holds(read(book, join=pd.DataFrame({"Loan": ["L0", "L1"], "Bid-ask": [0.002, 0.004]})), exposure=1)
    used = read(book, join=side, columns={"loading_North": "Alpha_North"})
    assert used.notes.warnings == ()
    mentions(used.notes.reconciliation, "only for limits and reports: 'Alpha_South'")


HEAD = (
    "id,Par Value,Price,Market Value,PD,LGD,Yield\nA,20000,98.5,19700,0.01,0.6,0.05\nB,35000,101,35350,0.02,0.6,0.06\n"
)


def test_a_row_of_no_weight_whose_price_and_value_disagree_counts_at_its_value(read, refusal):
    book = read(HEAD + "C,1.4,100,1.85,0.001,0.6,0.04")
    assert book.loss_on_default()[2] == pytest.approx(0.6 * 1.85)
    mentions(book.notes.assumptions, "row 4", "market value alone", "0.00336%")
    mentions(refusal(HEAD + "C,1400,100,1.85,0.001,0.6,0.04"), "row 4", "one currency and unit")


@pytest.mark.parametrize(
    "row", ["C,5000,0,0,0.01,0.6,0", "C,2,100,-2,0.01,0.6,0", "C,2,100,2,,0.6,0", "C,2,100,2,0.01,,0"]
)
def test_an_unusable_row_of_no_weight_is_set_aside(read, row):
    book = read(HEAD + row)
    assert (book.ids, book.left_out) == (("A", "B"), ("C",))
    mentions(book.notes.warnings, "Set aside", ": C.", "(1 position")


def test_a_row_of_no_weight_needs_no_return(read):
    returns, notes = read(HEAD + "C,2,100,2,0.01,0.6,").expected_returns(None)
    assert returns[2] == pytest.approx(-0.012)
    mentions(notes.assumptions, "no return is given", "C")


def test_an_excluded_total_is_not_said_to_be_kept(read, refusal):
    text = "Name,ISIN,Market Value,PD\nAlder,X1,100,0.01\nBirch,X2,200,0.02\nCedar,X3,50,0.02\n"
    text += "Total Net Assets,,395,\nSwap,,-10,"
    mentions(refusal(text, columns={"id": "Name"}), "Total Net Assets", "may be a total")
    assert read(text, exclude={"ISIN": ""}).notes.warnings == ()


TREE = """
    Company/Issuer/Instrument Name,ISIN,Industry/Rating,Market Value (Rs. Lakh),Yield of the instrument
    Debt Instruments,,,1000,
    Government Securities,,,300,
    Government Securities,IN0020240019,SOV,100,6.7
    Government Securities,IN0020240126,SOV,200,6.8
    Bonds,,,700,
    Alder Ltd. **,INE100A08011,CRISIL AA,250,8.1
    Alder Ltd.,INE100A08029,ICRA AA,410,8.2
    Birch Bank Ltd. **,INE200A16011,CRISIL A1+,40,6.5
    Commercial Papers,,,Nil,
    Units of Trusts,,,90,
    Cedar Trust,INE300A25011,Units of Real Estate Investment Trust,90,
    Net Current Assets,,,15,
"""


@pytest.mark.parametrize("columns", [{}, {"id": "@row"}])
def test_a_tree_of_subtotals_is_refused_with_the_flag_that_keeps_its_debt(read, refusal, columns):
    mentions(refusal(TREE, columns=columns), "subtotals", "leaves 1,090.00", "Yield of the instrument", "1,000.00")
    debt = {"Yield of the instrument": ""}
    book = read(TREE, columns=columns, exclude=debt, assume="corporate-bonds", confirm="global-scale")
    assert book.obligors == ("Government Securities", "Alder Ltd.", "Birch Bank Ltd.")
    holds(book, pd=[0, 0, 0.00017, 0.00017, 0.00025], exposure=[100, 200, 250, 410, 40])


def test_labelled_data_match_by_label(read):
    book = read("id,exposure,yield\na,100,0.05\nb,100,0.06")
    assert book.expected_returns(pd.Series({"b": 2.0, "a": 1.0}))[0] == pytest.approx([4, 4])
    assert book.per_obligor(pd.Series({"b": 2.0, "a": 1.0}), "pd").tolist() == [1, 2]
    with pytest.raises(co.InputError, match="'b'"):
        book.expected_returns(pd.Series({"c": 2.0, "a": 1.0}))
    holds(read("id,exposure\na,1\nb,1", join=pd.DataFrame({"pd": [0.02, 0.01]}, index=["b", "a"])), pd=[0.01, 0.02])


@pytest.mark.parametrize("header", ["MarketValueUSD", "Exposure kEUR", "Market Value¹", "Market Value (31 Dec 2024)"])
def test_scales_dates_and_footnotes_leave_an_amount_what_it_is(read, header):
    holds(read(f'id,{header}\na,"1,234.50"\nb,6'), exposure=[1234.5, 6])


def test_per_mille_is_not_taken_for_percent(refusal):
    assert "per mille" in refusal("id,exposure,PD (‰)\na,1,2\nb,1,5")


@pytest.mark.parametrize("header", ["Customer No", "Borrower Ref", "LEI"])
def test_an_issuers_number_repeats_as_its_name_does(read, header):
    assert read(f"id,{header},exposure\na,71,1\nb,71,1\nc,72,1").obligor_index.tolist() == [0, 0, 1]


@pytest.mark.parametrize("row", ["x,0,,", "x,1,#DIV/0!,0.5"])
def test_a_closed_or_faulty_row_of_no_weight_is_set_aside(read, row):
    book = read(f"id,exposure,pd,lgd\na,50000,0.01,0.5\nb,50000,0.02,0.5\n{row}")
    assert (book.ids, book.left_out) == (("a", "b"), ("x",))
    mentions(book.notes.warnings, "Set aside", ": x")


@pytest.mark.parametrize("row", ["x,900,#DIV/0!,0.5", "x,#REF!,0.01,0.5"])
def test_a_faulty_row_that_may_have_weight_is_refused(refusal, row):
    assert "row 3" in refusal(f"id,exposure,pd,lgd\na,50000,0.01,0.5\n{row}")


@pytest.mark.parametrize(
    "rating", ["BBB- [Stable]", "Baa3 RUR", "BBB-/Stable/A-3", "BBB minus", "Baa3 (LGD4)", "BBB-†"]
)
def test_a_decorated_rating_finds_its_own_row(read, write, rating):
    side = write("rating,pd\nBBB,0.002\nBBB-,0.003", "pds.csv")
    holds(read(f"id,exposure,rating\na,1,{rating}", join=side), pd=[0.003])


def test_a_remark_of_one_year_keeps_the_field(read):
    holds(read("id,exposure,PD (1 year horizon)\na,5,0.01"), pd=[0.01])


@pytest.mark.parametrize("error", ["#REF!", "#WERT!", "#¡VALOR!", "Err:502", "#N/A Requesting Data..."])
def test_issuers_that_show_an_error_are_not_one_issuer(refusal, error):
    mentions(refusal(f"id,issuer,exposure\na,Alder,1\nb,{error},1\nc,{error},1"), "row 3", "issuer", error)


@pytest.mark.parametrize("blank", ["#N/A N/A", "#N/A Field Not Applicable", "#NV"])
def test_an_add_ins_words_for_no_value_are_blanks(read, blank):
    text = f"id,issuer,exposure,lgd\na,Alder,1,0.5\nb,{blank},1,{blank}\nc,{blank},1,0.5"
    book = read(text, lgd=0.4, confirm="own-issuer")
    holds(book, lgd=[0.5, 0.4, 0.5])
    assert len(book.obligors) == 3


@pytest.mark.parametrize("maturities", [("2030-01-15", "2031-06-15"), ("4.5", "6")])
def test_a_perpetual_leaves_the_other_maturities(read, maturities):
    book = read("id,exposure,maturity\na,1,{}\nb,1,Perpetual\nc,1,{}".format(*maturities))
    assert (book.table["maturity"].isna().tolist(), book.notes.warnings) == ([False, True, False], ())


@pytest.mark.parametrize("cells", ["0.01,1.2,Bond", "0.01,60,Bond", "-0.01,0.6,Bond", "0.01,0.6,Warrant"])
def test_an_impossible_row_stops_the_book_only_if_it_has_weight(read, refusal, cells):
    rows = "id,exposure,pd,lgd,Type\na,1e6,0.01,0.6,Bond\nb,1e6,0.02,0.4,Bond\nodd,{}," + cells
    book = read(rows.format(10))
    holds(book, lgd=[0.6, 0.4])
    mentions(book.notes.warnings, "Set aside", "odd")
    # In percent, the other LGDs would be a hundred times too low.
    assert "row 4" in (message := refusal(rows.format(1e5))) and "lgd=percent" not in message


def test_a_derivative_of_no_market_value_is_not_of_no_weight(refusal):
    mentions(refusal("id,exposure,Type\na,1e6,Bond\nb,0,Swap"), 'exclude={"Type": ["Swap"]}')


@pytest.mark.parametrize("field", ["pd", "recovery"])
def test_a_remedy_does_not_ask_for_the_unit_that_was_given(read, refusal, field):
    rows, given = f"id,exposure,{field}\na,1,{{}}\nb,1,20", {"units": {field: "percent"}}
    message = refusal(rows.format(150), **given)
    assert "row 2" in message and "percent" not in message
    assert not any("percent" in warning for warning in read(rows.format(100), **given).notes.warnings)
