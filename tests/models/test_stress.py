"""Stressed models and immediate losses, against figures worked out by hand and by enumeration."""

import numpy as np
import pandas as pd
import pytest
from models.small_cases import MATRIX, NAMES, SPREAD_TABLE, SPREADS, one_factor_law, small_case

import cvar_opt as co
from cvar_opt.models.stress import stressed

BOOK = pd.DataFrame(
    {
        "id": ["A1", "A2", "B", "H", "C"],
        "obligor": ["a", "a", "b", "a", "cash"],
        "kind": ["bond", "bond", "bond", "cds", "cash"],
        "exposure": [90.0, 50, 80, 40, 10],
        "par": [100.0, 50, 80, 40, 10],
        "rating": ["A", "A", "BBB", "A", None],
        "lgd": [0.6, 0.6, 0.5, 0.6, np.nan],
        "duration": [5.0, 2, 8, 4, 0],
        "spread": [0.01, 0.008, 0.02, 0.009, np.nan],
        "loading_market": [0.5, 0.5, 0.35, 0.5, 0],
        "other pd": [0.05, np.nan, 0.2, np.nan, np.nan],
    }
)
STATED = BOOK.assign(loss_A=[0, 0, -6, 0, 0], loss_BBB=[5, 1, 0, -2, 0], loss_BB=[16, 4, 15, -6, 0])
ON_DEFAULT = np.array([50.0, 30, 40, -24, 0])
FIRST, ALL = np.array([True, False, False, False, False]), np.ones(5, bool)


def apply(model, rows, flags=None, **changes):
    return stressed(model, rows, changes, flags or {}, "S")


def default_model(**flags):
    return co.GaussianCopula(co.Portfolio(BOOK), transitions=MATRIX, **flags)


def losses_at_origin(model):
    return model.outcome_losses(np.zeros((1, len(model.factor_names))))[0]


def test_a_pd_reaches_the_obligor_and_an_lgd_the_bond_and_its_hedge():
    model, immediate = apply(default_model(), FIRST, pd_multiple=3, lgd_add=0.2)
    assert model.pd == pytest.approx([0.009, 0.012, 0]) and not immediate.any()
    assert losses_at_origin(model)[0] == pytest.approx([70, 30, 40, -40 * (0.6 + 0.2 * 100 / 150), 0])
    assert sum(line.startswith("S: ") for line in model.notes.assumptions) == 2
    assert apply(default_model(), ALL, pd="Other PD", pd_multiple=10)[0].pd == pytest.approx([0.5, 1, 0])


def test_shifts_cost_their_duration_today_and_a_later_default_costs_the_rest():
    model, immediate = apply(default_model(), ALL, spread_shift=0.01, rate_shift=0.005)
    exponents = np.array([5 * 0.015, 2 * 0.015, 8 * 0.015, 4 * 0.01, 0])
    assert immediate == pytest.approx([90, 50, 80, -40, 0] * -np.expm1(-exponents))
    assert immediate + losses_at_origin(model)[0] == pytest.approx(ON_DEFAULT)
    assert any("spread_shift costs its immediate loss alone" in line for line in model.notes.assumptions)


def test_spreads_tighten_no_further_than_their_floor():
    assert apply(default_model(), ALL, spread_shift=-0.015)[1][[0, 2]] == pytest.approx(
        [-90 * np.expm1(5 * 0.0095), -80 * np.expm1(8 * 0.015)]
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_defaulted_obligor_loses_at_once_and_nothing_more(name):
    base = small_case(name, hedged=True).model
    book, rng = base.portfolio, np.random.default_rng(0)
    model, immediate = apply(base, np.arange(len(book)) == 0, default=True)
    hit = book.obligor_index == 0
    assert immediate[hit] == pytest.approx([130 * 0.6, -50 * 0.6]) and not immediate[~hit].any()
    assert model.expected_losses() == pytest.approx(np.where(hit, 0, base.expected_losses()))
    factors = rng.normal(size=(50, len(model.factor_names)))
    outcomes = rng.integers(len(model.states) or 2, size=(50, len(book.obligors)), dtype=np.int16)
    sizes = abs(model.position_losses(factors, outcomes, rng)).sum(axis=0)
    assert not sizes[hit].any() and sizes[1] > 0
    assert not model.obligor_losses(factors, book.today)[:, :, 0].any()


def test_a_downgrade_under_migration_agrees_with_enumeration():
    model, immediate = apply(co.Migration(co.Portfolio(STATED), transitions=MATRIX), FIRST, downgrade=3, pd_multiple=2)
    assert immediate == pytest.approx([5, 1, 0, -2, 0])
    doubled = [*(MATRIX.loc["BBB"][:3] * 0.976 / 0.988), 0.024]
    states, probabilities = one_factor_law([doubled, MATRIX.loc["BBB"].to_numpy()])
    totals = np.array([0, 4, 14, 56])[states[:, 0]] + np.array([-6, 0, 15, 40])[states[:, 1]]
    found = co.risk(model, alpha=0.99, samples=20_000)
    assert abs(found.cvar + 4 - co.conditional_value_at_risk(totals, probabilities, 0.99)) < 4 * found.cvar_stderr < 1
    assert model.expected_losses().sum() + 4 == pytest.approx(probabilities @ totals)


def test_a_downgrade_under_a_default_model_follows_the_assumption_set():
    base = co.GaussianCopula(co.Portfolio(BOOK, assumptions=co.read_assumptions()))
    model, immediate = apply(base, FIRST, downgrade=2)
    assert model.pd == pytest.approx([0.00097, 0.00145, 0])
    exponents = np.array([5 * 0.01, 2 * 0.008, 0, 4 * 0.009, 0]) * (122 / 90 - 1)
    assert immediate == pytest.approx([90, 50, 80, -40, 0] * -np.expm1(-exponents))


def test_a_stress_whose_model_counts_fewer_risks_is_warned_of():
    base, flags = small_case("mark-to-market").model, {"model": "creditrisk-plus", "sector_variance": {"market": 1}}
    assert "fewer risks than the base one: defaults only" in apply(base, ALL[:4], flags)[0].notes.warnings[-1]


def test_a_stress_can_change_the_model_too():
    model, _ = apply(default_model(), ALL, {"model": "t", "dof": 5}, pd_multiple=2)
    assert isinstance(model, co.TCopula) and model.pd == pytest.approx([0.006, 0.024, 0])


def test_a_change_that_the_model_cannot_see_is_said():
    assert "costs nothing today" in apply(default_model(), ALL, downgrade=3)[0].notes.warnings[0]
    assert any("is blank" in line for line in apply(default_model(), ALL, pd="other pd")[0].notes.assumptions)


def test_a_notch_is_a_third_of_a_whole_grade():
    model, immediate = apply(co.Migration(co.Portfolio(STATED), transitions=MATRIX), FIRST, downgrade=1)
    assert immediate == pytest.approx(np.array([5, 1, 0, -2, 0]) / 3)
    assert model.pd[0] == pytest.approx(0.003 * (0.012 / 0.003) ** (1 / 3))
    assert (immediate + losses_at_origin(model)[-1]) == pytest.approx(ON_DEFAULT)
    market = co.MarkToMarket(co.Portfolio(BOOK), transitions=MATRIX, curves=SPREAD_TABLE)
    widening = 0.01 * ((SPREADS["BBB"] / SPREADS["A"]) ** (1 / 3) - 1)
    assert apply(market, FIRST, downgrade=1)[1][0] == pytest.approx(-90 * np.expm1(-5 * widening))


@pytest.mark.parametrize(("rating", "before", "after"), [("BB", 270, 320), ("BB-", 320, 380)])
def test_a_notch_under_migration_costs_its_assumed_spread(rating, before, after):
    bond = {"id": ["B"], "par": 100.0, "price": 100.0, "rating": rating, "coupon": 0.07, "maturity": 8, "duration": 6}
    model = co.Migration(co.read_portfolio(pd.DataFrame(bond), assume="corporate-bonds"))
    immediate = apply(model, ALL[:1], downgrade=1)[1]
    assert immediate == pytest.approx([-100 * np.expm1(-6 * (after - before) / 1e4)])


@pytest.mark.parametrize(
    ("table", "flags", "changes", "message"),
    [
        (
            BOOK.assign(rating=["A", "A", None, None, None], pd=[0.01] * 4 + [0]),
            {},
            {"downgrade": 3},
            "'B'.*needs a rating",
        ),
        (BOOK.assign(exposure=[90, 50, 80, -40, 10], duration=[5, 2, 8, None, 0]), {}, {"spread_shift": 0.01}, "sold"),
        (BOOK, {"mark_to_market": True, "rate_volatility": 0}, {"rate_shift": 0.01}, "no such hedge"),
        (STATED.assign(lgd=None, loss_D=40.0), {"migration": True, "transitions": MATRIX}, {"lgd_add": 0.1}, "money"),
    ],
)
def test_a_stress_that_would_be_misstated_is_refused(table, flags, changes, message):
    model = co.build_model(co.Portfolio(table), assume="corporate-bonds", **flags)
    with pytest.raises(co.InputError, match=message):
        apply(model, ALL, **changes)


def test_hedged_rates_are_shifted_once_the_stress_unhedges_them():
    hedged = co.MarkToMarket(co.Portfolio(BOOK), assume="corporate-bonds", rate_volatility=0)
    assert apply(hedged, ALL, {"rate_volatility": 0.01}, rate_shift=0.01)[1][0] == pytest.approx(-90 * np.expm1(-0.05))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"downgrade": 3}, "^S: a downgrade needs"),
        ({"rate_shift": 0.01}, "^S: .*'duration'"),
        ({"spread_shift": 0.01}, "^S: .*'duration'"),
        ({"pd": "stressed"}, "there is none"),
        ({"lgd": "exposure"}, "between 0 and 1"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(changes, message):
    model = small_case("t").model
    with pytest.raises(co.InputError, match=message):
        apply(model, np.ones(len(model.portfolio), bool), **changes)


def test_a_government_with_no_row_in_the_matrix_takes_a_stressed_pd():
    book = co.Portfolio(BOOK.assign(rating=["A", "A", "Sovereign", "A", None]))
    model, _ = apply(co.MarkToMarket(book, assume="corporate-bonds"), ALL, pd="other pd")
    assert model.portfolio.obligor_pd() == pytest.approx([0.05, 0.2, 0])


def test_labelled_thresholds_match_their_obligors():
    book, levels = co.Portfolio(BOOK), pd.Series({"cash": 9.0, "b": 2.0, "a": 3.0})
    found, expected = (co.TCopula(book, dof=5, thresholds=given) for given in (levels, [3.0, 2.0, 9.0]))
    assert found.portfolio.obligor_pd() == pytest.approx(expected.portfolio.obligor_pd())
