"""A bank's loan tape: drawn and undrawn amounts, its usual headers and products, and the sellers of its hedges."""

import math
from pathlib import Path

import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co
from cvar_opt.mandate.credit import average_rating

TAPE = pd.DataFrame(
    {
        "Facility": ["F1", "F2", "F3", "F4"],
        "Client": ["Alder", "Alder", "Birch", "Cedar"],
        "Product": ["Term loan", "RCF", "Overdraft", "Guarantee"],
        "Limit": [1000.0, 1000, 500, 400],
        "Drawn": [1000.0, 200, 600, 0],
        "Undrawn": [0.0, 800, 0, 400],
        "CCF": [None, "75%", "50%", "20%"],
        "Margin": ["1.2%", "6.5%", "3%", "1%"],
        "PD": 0.02,
        "LGD": 0.45,
    }
)
EADS = [1000, 800, 600, 80]


def with_hedge(**cells):
    hedge = {"Facility": "H", "Client": "Alder", "Product": "CDS", "Limit": 500.0, "Margin": "1.5%"}
    return pd.concat([TAPE, pd.DataFrame([hedge | cells])], ignore_index=True)


@pytest.mark.parametrize("absent", [[], ["Limit"], ["Undrawn"]])
def test_the_exposure_is_drawn_plus_a_share_of_undrawn(absent):
    book = co.read_portfolio(TAPE.drop(columns=absent))
    holds(book, exposure=EADS)
    assert book.loss_on_default() == pytest.approx([450, 360, 270, 36])
    assert book.expected_returns(None)[0] == pytest.approx([3, 44.8, 12.6, 0.08])


def test_limit_and_undrawn_give_what_is_drawn():
    holds(co.read_portfolio(TAPE.drop(columns="Drawn")), exposure=[1000, 800, 500, 80])


@pytest.mark.parametrize(
    "headers",
    [
        {"Client": "Customer", "Drawn": "Outstanding", "Product": "Facility Type"},
        {"Client": "Debtor", "Drawn": "Utilised", "Undrawn": "Unutilised", "Limit": "Credit Limit"},
        {"Client": "Borrower", "Drawn": "Balance", "Limit": "Commitment", "CCF": "Credit Conversion Factor"},
    ],
)
def test_a_banks_usual_headers_are_read_with_no_warning(headers):
    book = co.read_portfolio(TAPE.rename(columns=headers))
    holds(book, exposure=EADS, spread=[0.012, 0.065, 0.03, 0.01])
    assert (book.obligors, book.notes.warnings) == (("Alder", "Birch", "Cedar"), ())


def test_a_banks_products_are_all_debt():
    products = ["Trade finance", "Standby LC", "FX loan", "Letter of credit"]
    book = co.read_portfolio(TAPE.rename(columns={"Product": "kind"}).assign(kind=products))
    assert book.is_debt.all()


def test_margins_may_differ_within_a_client():
    table = pd.concat([TAPE, TAPE], ignore_index=True).assign(Facility=list("abcdefgh"), Client="Alder")
    assert co.read_portfolio(table).outliers == {}


def test_the_generated_bank_is_read_with_no_warning():
    book = co.read_portfolio(Path(__file__).parents[2] / "scenarios/bank/loans.csv")
    assert (book.notes.warnings, book.outliers) == ((), {})


def test_an_ead_wins_and_loses_its_lgd_whatever_the_notional():
    book = co.read_portfolio(TAPE.assign(EAD=[900.0, 700, 500, 100], Notional=1000.0))
    assert book.loss_on_default() == pytest.approx([405, 315, 225, 45])
    mentions(book.notes.assumptions, "'EAD', so it is not worked out from")


def test_an_exposure_beside_undrawn_amounts_may_be_what_is_drawn():
    table = TAPE.rename(columns={"Drawn": "Exposure"}).drop(columns="Limit")
    with pytest.raises(co.InputError, match="what is drawn or the exposure at default"):
        co.read_portfolio(table)
    holds(co.read_portfolio(table, columns={"drawn": "Exposure"}), exposure=EADS)
    holds(co.read_portfolio(table, columns={"exposure": "Exposure"}), exposure=TAPE["Drawn"])


def test_ccfs_by_product_may_come_from_a_side_table():
    factors = pd.DataFrame({"Product": TAPE["Product"], "CCF": [1, 0.75, 0.5, 0.2]})
    holds(co.read_portfolio(TAPE.drop(columns="CCF"), join=factors), exposure=EADS)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TAPE.drop(columns="CCF"), "no CCF says how much"),
        (TAPE.assign(CCF=["0%", "175%", "0%", "20%"]), "outside 0 to 100%"),
        (TAPE.assign(Drawn=-TAPE["Drawn"]), "is negative"),
        (TAPE.assign(Undrawn=[0, 8000, 0, 400]), "more than the facility's limit"),
        (with_hedge(Drawn=0.0), "its notional is in doubt"),
        (with_hedge(Seller="Birh"), "no obligor of the book. Did you mean 'Birch'"),
        (with_hedge(Seller="Alder"), "the obligor itself"),
    ],
)
def test_what_has_no_one_reading_is_refused(table, message):
    with pytest.raises(co.InputError, match=message):
        co.read_portfolio(table)


@pytest.mark.parametrize("header", ["Seller", "Protection Seller", "Insurer", "Guarantor"])
def test_a_hedge_on_a_tape_has_its_notional_premium_lgd_and_seller(header):
    book = co.read_portfolio(with_hedge(LGD=0.6, **{header: "Cedar"}))
    assert book.loss_on_default()[-1] == pytest.approx(-300)
    assert book.premium_paid[-1] == pytest.approx(7.5)
    assert book.obligors[book.seller_index[-1]] == "Cedar"


def test_a_seller_that_does_not_count_or_is_lacking_is_said():
    mentions(co.read_portfolio(TAPE.assign(Guarantor=["Cedar", "-", "", ""])).notes.assumptions, "not count: F1.")
    mentions(co.read_portfolio(with_hedge()).notes.assumptions, "name no seller")


def test_a_short_hedge_earns_its_share_of_pd_times_lgd_less_its_share_of_the_premium():
    book = co.read_portfolio(with_hedge().assign(Maturity=[5, 5, 5, 5, 0.25]))
    assert book.expected_returns(None)[0][-1] == pytest.approx(0.25 * 500 * (0.02 * 0.45 - 0.015))


def test_an_agreed_margin_is_not_bounded_as_a_yield_is():
    tape = pd.DataFrame({"Facility": ["F1", "F2"], "EAD": 100.0, "Rating": "B", "Margin": ["0.1%", "8%"], "LGD": 0.5})
    book = co.read_portfolio(tape, assume="corporate-bonds")
    loss = 50 * book.numbers("pd")[0]
    assert loss > 0.1
    assert book.expected_returns(None)[0] == pytest.approx([0.1 - loss, 8 - loss])


def test_a_row_that_only_names_a_seller_needs_no_spread_for_a_stress(read):
    book = read("""
        id,obligor,kind,exposure,pd,lgd,spread,duration,seller
        A,Alder,bond,100,1%,50%,2%,5,
        H,Alder,cds,40,1%,50%,2%,5,Sure
        S,Sure,bond,0,1%,50%,,,
    """)
    (wider,) = co.stress(co.GaussianCopula(book), [{"name": "Wider", "spread_multiple": 2}], samples=1000).stresses
    assert wider.current.immediate_loss == pytest.approx(60 * (1 - math.exp(-0.1)))


BAD_LOAN = "Loan No,Debtor,EAD,PD,LGD,Rating\n11,Alder,90,1%,40%,4\n12,Birch,10,100%,40%,D"


def test_a_loan_in_default_is_named_by_its_number(read):
    (warning,) = read(BAD_LOAN).notes.warnings
    assert "in default" in warning
    assert list(warning.items) == ["12"]


def test_a_banks_own_scale_has_no_average_rating_for_sharing_its_d(read):
    book = read(BAD_LOAN)
    assert average_rating(book, book.today) is None
