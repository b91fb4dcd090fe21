"""A desk's keys: their prices, their parts in conflicts, their rechecks, and the table of all limits."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from mandate.books import mixed_case, plain_case, with_key
from mandate.test_against_cvxpy import DESK_KINDS, KINDS
from mandate.test_explanations import assert_nearest_values_work, assert_priced, conflict_of

import cvar_opt as co
from cvar_opt.mandate.credit import average_of, average_rating
from cvar_opt.mandate.selections import select_rows

CAPPED = {"positions": {"max_multiple": 1.4}}


@pytest.mark.parametrize(
    ("mandate", "key", "value", "direction"),
    [
        (DESK_KINDS["benchmark"], "min_return", 0.058, -1),
        (DESK_KINDS["active limit"], "cvar_limits[1].max", 2e6, 1),
        (DESK_KINDS["stressed limit"], "cvar_limits[1].max", 13e6, 1),
        (DESK_KINDS["worst"] | CAPPED, "positions.max_multiple", 1.4, 1),
        (DESK_KINDS["ratio"] | CAPPED, "positions.max_multiple", 1.4, 1),
        (DESK_KINDS["contributions"], "groups[1].max", 2.4, 1),
        (DESK_KINDS["warf"], "averages[1].max", -200, 1),
        (DESK_KINDS["dts"], "averages[1].max", 0.1, 1),
        (DESK_KINDS["soft and met"], "groups[1].max_weight", 0.17, 1),
        (DESK_KINDS["costs by side"] | KINDS["floor"], "min_return", 0.058, -1),
    ],
)
@pytest.mark.slow
def test_worth_is_the_finite_difference(mandate, key, value, direction):
    assert_priced(mixed_case(), mandate, key, value, direction)


@pytest.mark.parametrize("flow", [-9e6, 5e6])
@pytest.mark.parametrize(
    "mandate",
    [
        KINDS["floor"] | KINDS["max weight"] | KINDS["near today"] | KINDS["average near today"],
        KINDS["cvar limits"],
        DESK_KINDS["benchmark"],
        DESK_KINDS["active limit"],
        DESK_KINDS["worst"] | {"risk_relative_to": "index", "min_return": 0.058},
        DESK_KINDS["ratio"],
        {"objective": "max-return-on-cvar", "risk_relative_to": "index"} | CAPPED,
    ],
)
@pytest.mark.slow
def test_a_cash_flow_is_worth_the_finite_difference(mandate, flow):
    case, mandate = mixed_case(), mandate | {"cash_flow": flow}
    bound, solution = case.bind(mandate), case.solve(mandate)
    (found,) = (limit for limit in bound.limits(solution, case.samples) if limit.key == "cash_flow")
    direction = np.sign(flow) * (1 if "larger" in found.sentence else -1)
    moved = case.solve(mandate | {"cash_flow": flow + direction * found.step}).objective - solution.objective
    assert found.worth == pytest.approx(moved * (-1 if "lower" in found.sentence else 1), rel=1e-5)


@pytest.mark.parametrize("key", ["trading.buy_cost", "trading.sell_cost"])
@pytest.mark.parametrize("mandate", [KINDS["floor"], KINDS["most return"], DESK_KINDS["ratio"]])
@pytest.mark.slow
def test_a_cost_by_side_is_worth_the_finite_difference(mandate, key):
    assert_priced(mixed_case(), mandate | {"trading": {"buy_cost": 0.002, "sell_cost": 0.002}}, key, 0.002, -1)


@pytest.mark.parametrize(("buy", "sell"), [(0.002, 0.0005), (0.0005, 0.002)])
def test_the_bound_on_an_active_ratio_counts_costs_by_side(buy, sell):
    case, trading = mixed_case(), {"buy_cost": buy, "sell_cost": sell}
    mandate = {"objective": "max-return-on-cvar", "risk_relative_to": "index", "trading": trading} | CAPPED
    assert case.solve(mandate).gap < 1e-6


def test_a_ban_on_buying_is_worth_what_a_small_purchase_gains():
    case = plain_case([10] * 4, most=[1.0001, 9, 9, 9])
    for name, row in zip("ABCD", np.eye(4), strict=True):
        bound = case.bind({"positions": {"no_buy": {"id": [name]}}})
        solution = bound.solve(case.scenarios)
        worth = sum(limit.worth for limit in bound.limits(solution, case.scenarios) if limit.key == "positions.no_buy")
        eased = plain_case([10] * 4, most=np.where(row, 1.1, np.nan)).solve({"positions": {"max_multiple": "most"}})
        assert worth == pytest.approx(solution.objective - eased.objective, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("mandate", "key"),
    [
        ({"cash_flow": 30e6, "positions": {"max_multiple": 1.1}}, "cash_flow"),
        ({"groups": [{"by": "sector", "of": "duration", "max": 0.3}]}, "groups[1].max"),
        ({"averages": [{"of": "rating", "max": "AA"}], "positions": {"max_multiple": 2}}, "averages[1].max"),
        ({"averages": [{"of": "rating", "min": "CCC", "max": "CCC"}]}, "averages[1].min"),
        ({"averages": [{"of": "dts", "min": 0.9}]}, "averages[1].min"),
        ({"cvar_limits": [{"alpha": 0.9, "max": 1e6, "stress": "Banks"}]}, "cvar_limits[1].max"),
        (DESK_KINDS["benchmark"] | {"cvar_limits": [{"alpha": 0.9, "max": 1e3}]}, "cvar_limits[1].max"),
        (DESK_KINDS["soft groups"] | {"min_return": 0.2}, "min_return"),
    ],
)
@pytest.mark.slow
def test_a_conflict_names_the_key_with_a_value_that_works(mandate, key):
    case = mixed_case()
    error = conflict_of(case, mandate)
    assert {limit.key: limit.nearest for limit in error.limits}[key] is not None
    assert "if the other limits allow" not in str(error)
    assert_nearest_values_work(case, mandate, error)


def test_an_outflow_conflicts_with_a_ban_on_selling():
    error = conflict_of(mixed_case(), {"cash_flow": -10e6, "positions": {"no_sell": "all"}, "min_return": "none"})
    nearest = {limit.key: limit.nearest for limit in error.limits}
    assert "positions.no_sell" in nearest
    assert nearest["cash_flow"] == pytest.approx(-3e6)  # The cash, which is exempt.


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("outflow", "cash_flow"),
        ("no buy", "positions.no_buy"),
        ("no sell", "positions.no_sell"),
        ("contributions", "groups[1].max"),
        ("rating", "averages[1].max"),
        ("dts", "averages[1].max"),
        ("stressed limit", "cvar_limits[1].max"),
        ("active limit", "cvar_limits[1].max"),
        ("costs by side", "min_return"),
    ],
)
def test_the_recheck_refuses_the_optimum_found_without_the_key(kind, key):
    case = mixed_case()
    assert key in {breach.key for breach in case.bind(DESK_KINDS[kind]).check(case.solve({}).x, case.samples)}


def test_a_soft_limit_gives_way_only_as_far_as_it_must():
    case = plain_case([40, 20, 20, 20], sector=list("xyyy"))
    limit = {"where": {"sector": ["x"]}, "max_weight": 0.1, "soft": True}
    bound = case.bind({"groups": [limit], "min_return": "none", "trading": {"max_turnover": 0.2}})
    solution = bound.solve(case.scenarios, least_turnover=True)
    assert solution.x[0] * 40 == pytest.approx(30)
    assert bound.check(solution.x, case.scenarios) == []
    assert "30%, above the soft limit of 10%" in bound.warnings(solution.x, charges_for_rates=True).warnings[0]
    (turnover,) = (each for each in bound.limits(solution, case.scenarios) if each.key == "trading.max_turnover")
    assert "lessen the breach" in turnover.sentence


def test_the_statement_gives_each_limit_before_and_after():
    case = plain_case([40, 20, 20, 20], sector=list("xyyy"), rating=["BB", "A", "A", "A"], duration=[2.0, 4, 6, 8])
    mandate = {
        "cash_flow": 100,
        "min_return": "none",
        "groups": [{"by": "sector", "max_weight": 0.75}],
        "averages": [{"of": "rating", "max": "BBB"}, {"of": "duration", "max": 4, "soft": True}],
        "trading": {"max_trades": 3},
    }
    rows = case.bind(mandate).statement(np.array([1.25, 1, 3.5, 3]), case.scenarios)
    assert [(row.limit, row.before, row.after, row.is_met, row.is_binding) for row in rows] == [
        pytest.approx(row)
        for row in [
            (200, 100, 200, True, True),
            (200, 100, 200, True, True),
            (0.75, 0.4, 0.25, True, False),
            (0.75, 0.6, 0.75, True, True),
            (485, 612, 427.5, True, False),
            (4, 4.4, 5.4, False, False),
            (3, 0, 3, True, True),
        ]
    ]
    assert rows[4].unit == "rating"
    json.dumps([asdict(row) for row in rows], allow_nan=False)


def test_each_side_has_its_cost():
    bound = plain_case([40, 20, 20]).bind({"trading": {"cost": 0.01, "sell_cost": 0.002}})
    assert bound.trade_costs(np.array([0.5, 2, 1])) == pytest.approx([0.04, 0.2, 0])


def test_a_books_averages():
    columns = {"rating": ["Baa1", "BB", None], "duration": [2, 5, None], "spread": [0.01, 0.03, None]}
    book = plain_case([50, 30, 20], kind=["bond", "bond", "cash"], **columns).book
    assert average_of(book, book.today, "warf") == pytest.approx(0.5 * 260 + 0.3 * 1350)
    assert average_rating(book, book.today) == "BBB-"
    assert average_of(book, book.today, "dts") == pytest.approx(0.5 * 0.02 + 0.3 * 0.15)
    assert average_of(book, book.today, "coupon") is None


def test_split_ratings_count_in_the_average():
    book = plain_case([1, 1, 1], rating=["AA", "B1/B+", "B2/B"]).book
    assert average_of(book, book.today, "warf") == pytest.approx((20 + 2220 + 2720) / 3)


def test_rows_are_selected_by_any_spelling_of_a_column_or_rating():
    columns = {"Market Sector": ["Banks", "Banks", "Oil", "Banks"], "rating": ["BBB+", "BB+", "BB", "BB"]}
    book = plain_case([1] * 4, **columns).book
    rows, notes = select_rows(book, {"market_sector": "banks", "rating": ["Baa1", "Ba2", "B"]}, "stresses.toml")
    assert rows.tolist() == [True, False, False, True]
    assert notes.assumptions == ("Its where lists rating 'B', which no position has.",)
    with pytest.raises(co.InputError, match=r"stresses\.toml, where.*'Banks'"):
        select_rows(book, {"Market Sector": ["Bnks"]}, "stresses.toml")


def test_a_benchmark_entered_as_shorts_is_refused():
    with pytest.raises(co.InputError, match="risk_relative_to"):
        plain_case([60, 40, -50, -49.99]).bind({"positions": {"frozen": ["C", "D"]}})


def test_a_ratio_with_riskless_income_has_no_best():
    case = plain_case([10, 10, 5], kind=["bond", "bond", "cash"])
    with pytest.raises(co.UnboundedError, match="Cap cash"):
        case._replace(returns=np.array([0.5, 0.5, 0.1])).solve({"objective": "max-return-on-cvar"})
    with pytest.raises(co.InputError, match="positive return"):
        case._replace(returns=np.array([-0.5, -0.5, -0.1])).solve({"objective": "max-return-on-cvar"})


@pytest.mark.parametrize("kind", DESK_KINDS)
def test_a_mandate_is_read_back_from_its_json(kind):
    mandate = co.read_mandate(DESK_KINDS[kind])
    assert co.read_mandate(json.loads(json.dumps(mandate.to_dict()))) == mandate


@pytest.mark.parametrize(
    "key",
    ["budget", "cash_flow", "positions.max_multiple", "positions.max_holdings", "trading.lot", "trading.max_trades"],
)
@pytest.mark.parametrize("value", [1e300, 10**400, 10**5000, -(10**400)], ids=["1e300", "long", "longer", "negative"])
def test_a_number_past_the_limit_is_refused(key, value):
    with pytest.raises(co.InputError, match="which is the limit"):
        co.read_mandate(with_key({}, key, value))


@pytest.mark.parametrize("mandate", [{"budget": 1e-300}, {"budget": 1e17}, {"trading": {"lot": 1e-300}}])
def test_an_amount_out_of_all_proportion_to_the_book_is_refused(mandate):
    with pytest.raises(co.InputError, match="which is the limit"):
        plain_case([10, 20]).bind(mandate)


def test_a_pinned_limit_stays_on_other_scenarios():
    case = mixed_case()
    other = case.stressed["Banks"]
    found = case.bind({"objective": "max-return"}).pinned(case.scenarios).solve(other)
    assert found.cvar == pytest.approx(case.todays_cvar(0.95))
