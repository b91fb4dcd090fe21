"""Selections and limits that have two readings are refused, and each spelling that is offered works."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from mandate.books import plain_case

import cvar_opt as co
from cvar_opt.mandate.selections import select_rows

RATED = plain_case(
    [10] * 6,
    rating=["A", "Baa2", "BB", "Ba1/BB+", "BB-", "BBB"],
    Fitch=["A", "BBB", "BB", "BB+", "BB-", "BBB"],
    sector=["Banks", "Banks", "Oil & Gas", "Retail", "Retail", "Banks"],
    pd=[0.001, 0.003, 0.009, 0.005, 0.012, 0.003],
    spread=[0.008, 0.013, 0.025, 0.03, 0.042, 0.013],
    duration=[5.0] * 6,
    RW=[0.5, 0.6, 1.0, 1.0, 1.2, 0.6],
    **{"Z (bp)": [80.0, 130, 250, 300, 420, 130]},
)


def barred(where, case=RATED):
    """The ids whose purchase breaks `no_buy`."""
    bound = case.bind({"positions": {"no_buy": where}})
    purchases = case.book.today + np.eye(len(case.book))
    is_barred = [any(breach.key == "positions.no_buy" for breach in bound.check(x, None)) for x in purchases]
    return "".join(np.array(case.book.ids)[is_barred])


def refusal(mandate, case=RATED):
    with pytest.raises(co.InputError) as error:
        case.bind(mandate)
    return str(error.value)


@pytest.mark.parametrize("column", ["rating", "Fitch"])
@pytest.mark.parametrize("grade", ["BB", "bb", "Ba"])
def test_a_grade_among_its_notches_is_refused_with_a_spelling_for_each_reading(column, grade):
    offers = re.findall(r'write (".*?")\.', refusal({"positions": {"no_buy": {column: [grade]}}}))
    assert [barred(tomllib.loads(f"{column} = [{offer}]")) for offer in offers] == ["C", "CDE"]


@pytest.mark.parametrize(
    "mandate",
    [
        {"positions": {"no_sell": {"rating": "BB"}}},
        {"groups": [{"where": {"rating": ["BBB-", "BB"]}, "max_weight": 0.5}]},
        {"groups": [{"except": {"rating": "BB"}, "max_weight": 0.5}]},
    ],
)
def test_every_selection_refuses_an_open_grade(mandate):
    assert "one notch or the whole grade" in refusal(mandate)


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ({"rating": ["BBB"]}, "BF"),
        ({"rating": ["BB+", "BB"]}, "CD"),
        ({"rating": ["A", "CCC"]}, "A"),
        ({"rating": ["CCC"]}, ""),
        ({"sector": ["retail", "Tobacco"]}, "DE"),
        ({"sector": ["Tobacco?"]}, ""),
        ({"sector": ["Retail?", "Tanks?"]}, "DE"),
        ({"sector": ["Retail?"], "rating": ["A"]}, ""),
    ],
)
def test_a_standing_mandate_serves_a_book_that_lacks_some_of_its_values(where, ids):
    assert barred(where) == ids


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"sector": ["Tobacco"]}, 'write "Tobacco?"'),
        ({"sector": ["Retail", "Bnks"]}, "'Banks'"),
        ({"sector": ["Retail", "Oil"]}, "'Oil & Gas'"),
        ({"sector": ["Retail"], "rating": ["A"]}, "must match in every column"),
        ({"rating": ["High yield"]}, "no position has rating"),
    ],
)
def test_a_selection_that_may_have_missed_is_refused(where, cause):
    assert cause in refusal({"positions": {"no_buy": where}})


@pytest.mark.parametrize("ratings", [["BBB", "A"], ["4", "7"]])
def test_a_notch_is_not_absent_from_a_book_in_whole_grades_or_on_another_scale(ratings):
    assert "no position has" in refusal(
        {"positions": {"no_buy": {"rating": "BBB-"}}}, plain_case([1, 1], rating=ratings)
    )


def test_a_group_with_no_member_meets_a_cap_and_is_refused_a_floor():
    assert RATED.bind({"groups": [{"where": {"rating": "CCC"}, "max_weight": 0.05}]}).check(np.ones(6), None) == []
    assert "no position has" in refusal({"groups": [{"where": {"rating": "CCC"}, "min_weight": 0.05}]})
    with pytest.raises(co.InputError, match="no position has"):
        select_rows(RATED.book, {"rating": "CCC"}, "stresses.toml")


def test_no_sell_of_cash_alone_is_refused():
    case = plain_case([10, 5], kind=["bond", "cash"])
    assert "List B as frozen" in refusal({"positions": {"no_sell": {"kind": "cash"}}}, case)


def test_the_spellings_of_one_rating_are_one_group():
    rows = RATED.bind({"groups": [{"by": "rating", "max_weight": 0.3}]}).statement(np.ones(6), None)
    broken = [(row.name, row.after) for row in rows if not row.is_met]
    assert broken == [("the weight of rating Baa2", pytest.approx(1 / 3))]


@pytest.mark.parametrize(
    ("mandate", "advice"),
    [
        ({"averages": [{"of": "pd", "max": 0.5}]}, "for 0.5% write 0.005"),
        ({"averages": [{"of": "spread", "min": 150, "soft": True}]}, "fractions: for 150 bp write 0.015"),
        ({"averages": [{"of": "spread", "relative_to": "current", "min": -0.1}]}, "for -0.1% write -0.001"),
        ({"averages": [{"of": "dts", "max": 900}]}, "fractions: for 900 bp write 0.09"),
        ({"averages": [{"of": "RW", "max": 80}]}, "for 80% write 0.8"),
        ({"averages": [{"of": "Z (bp)", "min": 0.02}]}, "unit of the column"),
        ({"groups": [{"by": "sector", "of": "pd", "max": 0.2}]}, "for 0.2% write 0.002"),
        ({"groups": [{"by": "sector", "of": "spread", "relative_to": "current", "max": 5}]}, "for 5 bp write 0.0005"),
        ({"groups": [{"by": "sector", "max_weight": 1}]}, "For 1% write 0.01"),
        ({"positions": {"max_weight": 1}}, "For 1% write 0.01"),
        ({"averages": [{"of": "rating", "min": "BBB"}]}, 'write max = "BBB"'),
    ],
)
def test_a_limit_in_the_wrong_unit_or_on_the_wrong_side_is_refused(mandate, advice):
    assert advice in refusal(mandate)


@pytest.mark.parametrize(
    "mandate",
    [
        {"averages": [{"of": "pd", "max": 0.02}]},
        {"averages": [{"of": "duration", "max": 100}]},
        {"averages": [{"of": "Z (bp)", "max": 300}]},
        {"averages": [{"of": "spread", "relative_to": "current", "min": -0.005, "max": 0.005}]},
        {"averages": [{"of": "rating", "min": "A", "max": "C"}]},
        {"groups": [{"by": "sector", "of": "pd", "max": 0.005}]},
    ],
)
def test_a_limit_that_is_merely_loose_is_met(mandate):
    assert RATED.bind(mandate).check(np.ones(6), None) == []


def test_a_percentage_is_refused_although_one_bond_is_above_it():
    case = plain_case([1000, 1000, 1], pd=[0.002, 0.004, 0.9])
    assert "write 0.005" in refusal({"averages": [{"of": "pd", "max": 0.5}]}, case)


@pytest.mark.parametrize(
    ("limit", "word"),
    [('of = "pd"\nmax = 0.5', "limit-units"), ('of = "pd"\nrelative_to = "index"\nmax = 0.01', "whole-benchmark")],
)
def test_what_is_confirmed_runs(cli, tmp_path, limit, word):
    (tmp_path / "book.csv").write_text("id,exposure,pd,lgd,index\nA,100,1%,60%,0.2\nB,100,2%,60%,0.3\n")
    (tmp_path / "limits.toml").write_text(f"[[averages]]\n{limit}")
    job = ("risk", tmp_path / "book.csv", "--mandate", tmp_path / "limits.toml", "--method", "exact")
    assert f"--confirm {word}" in " ".join(cli(*job).err.split())
    assert cli(*job, "--confirm", word).code == 0


def test_a_cap_on_protection_that_nobody_stated_forces_no_trade():
    case = plain_case([20, 20, 30], obligor=["x", "y", "x"], kind=["bond", "bond", "cds"])
    assert case.bind({}).check(np.ones(3), None) == []
    for mandate, x in (({"min_return": "none"}, [1, 1, 1.1]), ({"positions": {"max_cover": 1}}, [1, 1, 1])):
        assert [breach.key for breach in case.bind(mandate).check(np.array(x), None)] == ["positions.max_cover"]


@pytest.mark.parametrize("flow", [-60, 0, 100])
def test_limits_against_a_benchmark_do_not_move_with_a_cash_flow(flow):
    case = plain_case([40, 60], sector=["x", "y"], duration=[2.0, 7.0], index=[25.0, 75.0])
    against = {"relative_to": "index"}
    mandate = {
        "cash_flow": flow,
        "groups": [
            {"where": {"sector": "x"}, "max_weight": 0.05} | against,
            {"where": {"sector": "y"}, "of": "duration", "min": -0.5} | against,
        ],
        "averages": [{"of": "duration", "max": 0.25} | against],
    }
    x = np.array([0.3, 0.7]) * (100 + flow) / [40, 60]
    rows = [row for row in case.bind(mandate).statement(x, None) if row.key.startswith(("groups", "averages"))]
    found = np.array([(row.limit, row.before, row.after) for row in rows])
    assert found == pytest.approx(np.array([(0.3, 0.4, 0.3), (4.75, 4.2, 4.9), (6, 5, 5.5)]))


def test_loans_that_may_not_be_sold_are_not(cli, tmp_path):
    rows = ["id,kind,exposure,pd,lgd", "A,loan,700,5%,60%", "B,loan,200,1%,60%", "C,note,300,3%,60%"]
    (tmp_path / "book.csv").write_text("\n".join(rows))
    (tmp_path / "limits.toml").write_text('[positions]\nno_sell = { kind = ["loan"] }')
    flags = ("--mandate", tmp_path / "limits.toml", "--samples", 2000, "--resamples", 0, "--json")
    positions = cli("optimize", tmp_path / "book.csv", *flags).json["positions"]
    assert min(row["trade"] for row in positions[:2]) >= 0


def with_kinds(*words):
    kinds = ["cash" if word == "Cash" else "bond" for word in words]
    case = plain_case([10] * len(words), kind=kinds, Product=list(words))
    return case._replace(book=co.Portfolio(case.book.table, headers={"kind_as_written": "Product"}))


@pytest.mark.parametrize(("word", "ids"), [("term loan", "A"), ("Revolver", "B"), ("bond", "AB"), ("Loan", "AB")])
def test_a_kind_matches_the_files_own_words_too(word, ids):
    assert barred({"kind": word}, with_kinds("Term loan", "Revolver", "Cash")) == ids


def test_loans_are_the_facilities_and_no_bonds():
    assert barred({"kind": "loan"}, with_kinds("Bond", "Overdraft", "Guarantee", "Note", "Cash")) == "BC"


def test_a_security_is_no_loan_whatever_else_it_is_called():
    words = ("Trade finance", "Standby LC", "Mortgage bond", "Loan participation note", "ABS")
    assert barred({"kind": "loan"}, with_kinds(*words)) == "AB"


def test_on_a_loan_tape_every_product_but_a_security_is_a_loan():
    words = ["TLB", "Bilateral", "RCF", None, "Corporate bond", "CDS"]
    tape = pd.DataFrame({"Facility": list("ABCDEF"), "Client": "Alder", "Product": words, "EAD": 10.0})
    rows, _ = select_rows(co.read_portfolio(tape), {"kind": ["loan"]}, "here")
    assert rows.tolist() == [True, True, True, True, False, False]


def test_an_unknown_word_among_loans_is_refused_with_a_spelling_for_each_reading():
    case = with_kinds("Term loan", "Bilateral", "Cash")
    offers = re.findall(r"write (.*?\])\.", refusal({"positions": {"no_buy": {"kind": "loan"}}}, case))
    assert [barred(tomllib.loads(offer), case) for offer in offers] == ["AB", "A"]


@pytest.mark.parametrize("other", ["Term loan", "Revolver"])
@pytest.mark.parametrize(("word", "readings"), [("bond", ["ABC", "A"]), ("loan", ["BC", "B"])])
def test_a_kind_that_may_take_in_others_is_refused_with_a_spelling_for_each_reading(word, readings, other):
    case = with_kinds("Bond", "Loan", other, "Cash")
    offers = re.findall(r"write (.*?\])\.", refusal({"positions": {"no_buy": {"kind": word}}}, case))
    assert [barred(tomllib.loads(offer), case) for offer in offers] == readings
