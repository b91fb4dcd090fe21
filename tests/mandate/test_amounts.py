"""Limits in money, gross and net of hedges, on books whose figures can be worked out by hand."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from mandate.books import Case, bank_case, case_of, with_key

import cvar_opt as co

NET = {"net_of_hedges": True}
KEPT = {"no_buy": {"kind": ["bond"]}, "no_sell": {"kind": ["bond"]}}
RWA = {"of": "risk_weight", "max_amount": 1e9}
COLUMNS = ["id", "obligor", "kind", "exposure", "pd", "lgd", "Group", "premium", "seller"]
LOANS = [
    ("A1", "Alder", "bond", 120.0, 0.01, 0.45, "North"),
    ("A2", "Alder", "bond", 60.0, 0.01, 0.45, "North"),
    ("B1", "Birch", "bond", 100.0, 0.02, 0.45, "South"),
    ("Sound", "Sound", "bond", 0.0, 0.001, 0.45, "Banks"),
    ("Weak", "Weak", "bond", 0.0, 0.02, 0.45, "Banks"),
]


def table_of(*hedges, **columns):
    """The loans, and protection on Alder as (amount, seller)."""
    rows = [(f"H{n}", "Alder", "cds", size, None, None, None, 0.02, seller) for n, (size, seller) in enumerate(hedges)]
    table = pd.DataFrame([dict(zip(COLUMNS, row, strict=False)) for row in LOANS + rows])
    return table.assign(**{name: pd.Series(cells) for name, cells in columns.items()})


def todays(table, *groups, **mandate):
    """Today's figure of each limit, as the table of limits gives it."""
    book = table if isinstance(table, co.Portfolio) else co.Portfolio(table)
    bound = Case(book, None, None).bind({"groups": list(groups), **mandate})
    return [limit.after for limit in bound.statement(book.today, None) if limit.key.startswith(("groups", "averages"))]


# The Basel Committee's illustrative table, for an LGD of 45% and 2.5 years. A PD of 0.03% is below the floor.
@pytest.mark.parametrize(
    ("chance", "weight"), [(3e-4, 19.65), (5e-4, 19.65), (1e-3, 29.65), (0.01, 92.32), (0.05, 149.86), (0.2, 238.23)]
)
def test_the_risk_weights_are_the_published_ones(chance, weight):
    table = pd.DataFrame({"id": ["A"], "exposure": 100.0, "pd": chance, "lgd": 0.45})
    assert todays(table, RWA) == pytest.approx([weight], abs=0.01)


def test_the_maturity_counts_from_one_to_five_years():
    table = pd.DataFrame({"id": list("ABCDE"), "exposure": 100.0, "pd": 0.01, "lgd": 0.45})
    short, one, usual, five, long = todays(table.assign(maturity=[0.2, 1, 2.5, 5, 20]), RWA | {"by": "id"})
    slope = (0.11852 - 0.05478 * np.log(0.01)) ** 2
    assert (short, long) == (one, five)
    assert [one / usual, five / usual] == pytest.approx([1 - 1.5 * slope, 1 + 2.5 * slope])


@pytest.mark.parametrize("migrates", [False, True])
def test_the_risk_weight_takes_the_yearly_pd_at_any_horizon(migrates):
    table = pd.DataFrame({"id": ["A", "B"], "exposure": 100.0, "rating": ["BBB", "BB"], "maturity": 4, "coupon": 0.05})
    book = co.read_portfolio(table, assume="corporate-bonds")
    grades = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC"]
    curves = pd.DataFrame({"rating": grades, "1Y": np.linspace(0.04, 0.1, 7), "10Y": np.linspace(0.04, 0.1, 7)})
    model_of = partial(co.Migration, curves=curves) if migrates else co.GaussianCopula
    models = [model_of(book, horizon=years) for years in (1, 3)]
    one, three = (todays(model.portfolio, RWA) for model in models)
    assert three == pytest.approx(one)


@pytest.mark.parametrize(
    ("hedges", "alder"),
    [
        ([(50, None)], 130 * 0.9232 + 50 * 0.2),
        ([(50, "Sound")], 130 * 0.9232 + 50 * 0.2965),
        ([(50, "Weak")], 180 * 0.9232),
        ([(500, "Sound")], 180 * 0.2965),
        ([(500, "Sound"), (0, None)], 180 * 0.2965),
        ([(150, "Sound"), (100, None)], 100 * 0.2 + 80 * 0.2965),
        ([(-40, None)], 220 * 0.9232),
    ],
)
def test_the_covered_part_takes_its_sellers_weight_and_no_more_than_the_loan_is_covered(hedges, alder):
    assert todays(table_of(*hedges), RWA | NET) == pytest.approx([alder + 114.86], rel=1e-4)


@pytest.mark.parametrize(("header", "per"), [("risk_weight", 1), ("RW", 1), ("Risk weight (%)", 100), ("RW", 100)])
def test_the_users_own_risk_weights_in_either_unit(header, per):
    table = table_of((90, None), **{header: per * np.array([1, 0.5, 1.5, 0.2, 1])})
    for limit in (RWA, RWA | {"of": header}):
        assert todays(table, limit, limit | NET) == pytest.approx([300, 300 - 60 * 0.8 - 30 * 0.3])


def test_of_two_columns_of_risk_weights_one_must_be_named():
    table = table_of(**{"RW (IRB)": [1] * 5, "RW (standardised)": [0.5] * 5})
    assert todays(table, RWA | {"of": "RW (standardised)"}) == [140]
    with pytest.raises(co.InputError, match="Name one"):
        todays(table, RWA)


def test_a_blank_risk_weight_is_derived():
    assert todays(table_of(risk_weight=[1, 1]), RWA) == pytest.approx([180 + 114.86], rel=1e-4)


def test_protection_follows_its_obligors_loans_and_never_eases_anothers():
    table = table_of((400, None))
    table.loc[2, "Group"] = "North"
    north = {"where": {"Group": ["North"]}, "max_amount": 1e3}
    assert todays(table, north, north | NET) == pytest.approx([280, 100])
    one_loan = {"where": {"id": ["A2"]}, "max_amount": 1e3}
    assert todays(table_of((90, None)), one_loan | NET) == pytest.approx([30])


def test_protection_covers_whichever_of_its_obligors_loans_are_kept():
    sizes = np.random.default_rng(0).uniform(1, 100, 40)
    table = pd.DataFrame(
        {"id": range(41), "obligor": "Alder", "kind": ["bond"] * 40 + ["cds"], "exposure": [*sizes, 9]}
    )
    book = co.Portfolio(table)
    bound = Case(book, None, None).bind({"groups": [{"max_weight": 0.5} | NET]})
    x = np.array([0] * 39 + [10 / sizes[-1], 1])
    (net,) = (limit.after for limit in bound.statement(x, None) if limit.key.startswith("groups"))
    assert net == pytest.approx(1 / sizes.sum())


def test_what_only_hedges_have_is_limited_on_the_hedges():
    table = table_of((50, "Sound"), (20, "Sound"), (10, None))
    table["premium"] = table["premium"].fillna(0)
    limits = [{"of": "premium"}, {"where": {"seller": ["Sound"]}}, {"by": "seller"}]
    assert todays(table, *(limit | {"max_amount": 1e3} for limit in limits)) == pytest.approx([1.6, 70, 70, 10])


def test_a_limit_by_seller_on_a_book_that_names_none():
    by_seller = {"by": "seller", "max_amount": 1e3}
    assert todays(table_of((50, None), (20, None)).drop(columns="seller"), by_seller) == [70]
    assert todays(table_of(), by_seller, {"max_amount": 1e3} | NET) == [280]


def test_a_large_exposure_that_a_hedge_can_cure_is_feasible():
    case = case_of(table_of((0, None)))
    large = {"by": "Group", "max_amount": 150}
    mandate = {"objective": "max-return", "positions": KEPT, "groups": [large | NET]}
    assert case.solve(mandate).x[-1] * case.book.reference_exposure[-1] == pytest.approx(30)
    with pytest.raises(co.InfeasibleError, match=r"groups\[1\].max_amount = 180 "):
        case.solve(mandate | {"groups": [large]})


@pytest.mark.parametrize("cover", [1, "none"])
def test_a_conflict_gives_the_amounts_that_would_work(cover):
    case = case_of(table_of((0, None)))
    groups = [{"of": "premium", "max_amount": 0.2}, {"by": "Group", "max_amount": 150} | NET]
    mandate = {"min_return": "none", "positions": KEPT | {"max_cover": cover}, "groups": groups}
    with pytest.raises(co.InfeasibleError) as raised:
        case.solve(mandate)
    nearest = {limit.key: limit.nearest for limit in raised.value.limits if limit.nearest}
    assert nearest == pytest.approx({"groups[1].max_amount": 0.6, "groups[2].max_amount": 170})


def test_a_soft_amount_gives_way_by_the_least():
    case = case_of(table_of((0, None)))
    groups = [{"of": "premium", "max_amount": 0.2}, {"by": "Group", "max_amount": 150, "soft": True} | NET]
    mandate = {"min_return": "none", "positions": KEPT | {"max_cover": 2}, "groups": groups}
    (breach,) = case.bind(mandate).soft_breaches(case.solve(mandate).x)
    assert breach.sentence.startswith("The exposure of Group North net of hedges is 170, above the soft limit of 150")


def test_risk_rechecks_the_amounts_of_a_list_of_trades():
    model = co.GaussianCopula(co.Portfolio(table_of((0, None)).assign(spread=0.02)), correlation=0.2)
    mandate = {"groups": [{"of": "premium", "max_amount": 0.5}, {"by": "Group", "max_amount": 150} | NET]}

    def broken(protection):
        found = co.risk(model, mandate=mandate, trades={"H0": protection}, sampler="crude", samples=640, alpha=0.9)
        return [warning for warning in found.warnings if "groups[" in warning]

    assert broken(20) == [
        "The exposure of Group North net of hedges is 160, above the limit of 150 (groups[2].max_amount)."
    ]
    assert broken(30) == ["The yearly premium of the book is 0.6, above the limit of 0.5 (groups[1].max_amount)."]


@pytest.mark.parametrize(("on_birch", "shown"), [(10, ("Alder", 50, 45, 90, True)), (60, ("Birch", 0, 60, 50, False))])
def test_the_cap_on_cover_is_one_row_for_the_obligor_that_uses_most_of_it(on_birch, shown):
    table = table_of((50, None), (0, None))
    table.loc[6, "obligor"] = "Birch"
    book = co.Portfolio(table)
    x = np.array([120, 60, 100, 0, 0, 45, on_birch]) / book.reference_exposure
    limits = Case(book, None, None).bind({"positions": {"max_cover": 0.5}}).statement(x, None)
    (row,) = (limit for limit in limits if limit.key == "positions.max_cover")
    assert (row.name.split()[3], row.before, row.after, row.limit, row.is_met) == pytest.approx(shown)


def test_whole_lots_of_protection_meet_a_net_limit():
    case = case_of(table_of((0, None)))
    limits = {"positions": KEPT | {"max_cover": 2}, "groups": [{"by": "Group", "max_amount": 150} | NET]}
    found = case.solve({"objective": "max-return", "trading": {"lot": 25}, **limits})
    assert found.x[-1] * case.book.reference_exposure[-1] == pytest.approx(50)


@pytest.mark.parametrize(
    "limit", [{"of": "premium", "max_amount": 2e5}, {"of": "risk_weight", "max_amount": 45e6} | NET], ids=str
)
def test_the_worth_of_a_step_is_that_of_solving_again(limit):
    case = bank_case()
    mandate = {"groups": [limit]}
    solution = case.solve(mandate)
    (price,) = (each for each in case.bind(mandate).limits(solution, case.samples) if "groups" in each.key)
    eased = case.solve(with_key(mandate, price.key, limit["max_amount"] + price.step))
    assert price.worth == pytest.approx(solution.objective - eased.objective, rel=1e-5)
    assert price.worth > 0


def test_futures_count_in_duration_and_in_no_weight():
    table = pd.DataFrame(
        {
            "id": ["Short", "Long", "Cash", "Future"],
            "kind": ["bond", "bond", "cash", "future"],
            "exposure": [500.0, 400.0, 100.0, -200.0],
            "duration": [2.0, 8.0, None, 8.0],
            "spread_duration": [2.0, 8.0, None, 8.0],
            "maturity": [2.1, 10.0, None, 10.0],
        }
    )
    by_term = [{"by": "term", "max_weight": 0.9}, {"by": "term", "of": "duration", "max": 9}]
    averages = [{"of": "duration", "max": 9}, {"of": "spread_duration", "max": 9}]
    found = todays(co.read_portfolio(table), *by_term, averages=averages)
    assert found == pytest.approx([0.5, 0.4, 1.0, 3.2 - 1.6, 4.2 - 1.6, 4.2])


@pytest.mark.parametrize(
    ("limit", "advice"),
    [
        ({"max_amount": 5}, "whole book"),
        ({"by": "Group"}, "limits nothing"),
        ({"by": "Group", "min_amount": 5, "max_amount": 4}, "Lower the one"),
        ({"by": "Group", "max_amount": "150m"}, "finite number"),
        ({"by": "seller", "max_amount": 5} | NET, "nothing is netted"),
        ({"where": {"kind": ["cds"]}, "max_weight": 0.1}, "max_amount"),
        ({"of": "duration", "max_amount": 5} | NET, "takes no duration off"),
        ({"of": "Fee (%)", "max_amount": 5}, "limit-units"),
    ],
)
def test_a_slip_is_refused_with_its_remedy(limit, advice):
    table = table_of((50, "Sound"), duration=[3.0] * 6, **{"Fee (%)": [0.5] * 5})
    with pytest.raises(co.InputError, match=advice):
        todays(table, limit)


@pytest.mark.slow
@pytest.mark.parametrize("is_trusted", [False, True])
def test_limits_in_money_on_imported_scenarios(is_trusted):
    book = co.Portfolio(table_of((0, None)).assign(spread=0.02).drop([3, 4]))
    fails = np.random.default_rng(0).random((4000, 2)) < [0.01, 0.02]
    losses = pd.DataFrame(fails[:, [0, 0, 1]] * 0.45 * np.array([120, 60, 100]), columns=["A1", "A2", "B1"])
    scenarios = co.read_scenarios(losses, portfolio=book, values="loss")
    groups = [{"of": "premium", "max_amount": 0.8}, {"by": "Group", "max_amount": 150} | NET]
    mandate = {"min_return": "none", "positions": KEPT, "groups": groups, "trust_scenarios": is_trusted}
    found = co.optimize(scenarios, portfolio=book, mandate=mandate, alpha=0.95, resamples=0)
    assert found.positions["trade"].tolist() == pytest.approx([0, 0, 0, 40])
    # Alder's defaults all lie in the tail, and a unit of premium buys 50 of protection that pays 45% in each.
    (price,) = (limit for limit in found.binding_limits if limit.key == "groups[1].max_amount")
    assert price.worth / price.step == pytest.approx(50 * 0.45 * fails[:, 0].mean() / 0.05)
    with pytest.raises(co.InfeasibleError, match=r"groups\[1\].max_amount = 0.6 "):
        co.optimize(scenarios, portfolio=book, mandate=with_key(mandate, price.key, 0.2), alpha=0.95)


@pytest.mark.slow
def test_a_conflict_on_a_banks_whole_book_is_explained():
    loans = pd.DataFrame({"id": [f"L{n}" for n in range(20_000)], "kind": "bond", "exposure": 10.0, "RW": 1.0})
    quotes = pd.DataFrame({"id": ["H0", "H1"], "kind": "cds", "exposure": 0.0, "premium": [0.02, 0.01]})
    table = pd.concat([loans, quotes], ignore_index=True).assign(obligor=lambda rows: rows.index % 100)
    groups = [{"of": "premium", "max_amount": 10}, RWA | NET | {"relative_to": "current", "max_amount": -2400}]
    with pytest.raises(co.InfeasibleError) as raised:
        case_of(table, count=20).solve({"min_return": "none", "positions": KEPT, "groups": groups})
    # Each unit of protection saves 0.8, and the cheaper quote can cover 2,000.
    nearest = {limit.key: limit.nearest for limit in raised.value.limits if limit.nearest}
    assert nearest == pytest.approx({"groups[1].max_amount": 20 + 20, "groups[2].max_amount": -800})
