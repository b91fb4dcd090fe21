"""Rating migration: CreditMetrics' two bonds, and each way of giving probabilities and values."""

import numpy as np
import pandas as pd
import pytest
from models.creditmetrics import creditmetrics
from models.small_cases import MATRIX, SPREAD_TABLE, SPREADS, grid, joint, normal_nodes, zero_price

import cvar_opt as co
from cvar_opt.measures.tail import tail

YIELDS = pd.DataFrame({"term": [1, 10], "A": [0.03, 0.03], "BBB": [0.04, 0.04], "BB": [0.07, 0.07]})
RATES = {"speed": 0.3, "mean": 0.04, "volatility": 0.012, "risk_price": 0.2}
BOND = {"exposure": 100.0, "rating": "BBB", "lgd": 0.6, "coupon": 0.05, "maturity": 3.0}
LOSSES = {"loss_A": -2.0, "loss_BBB": 0.0, "loss_BB": 7.0, "loss_D": 55.0}


def book(*rows):
    return co.Portfolio(pd.DataFrame([{"id": f"P{number + 1}"} | row for number, row in enumerate(rows)]))


def migration(*rows, **options):
    return co.Migration(book(*rows), **{"transitions": MATRIX, "correlation": 0.2} | options)


def losses_of(model, rate_factor=0.0):
    """Shape (positions, states)."""
    return model.outcome_losses(np.full((1, len(model.factor_names)), rate_factor))[0].T


def annuity_price(coupon, rate, years):
    return coupon / rate * (1 - (1 + rate) ** -years) + (1 + rate) ** -years


def test_creditmetrics_two_bonds():
    model, (nodes, weights) = creditmetrics(), normal_nodes(60)
    states, probabilities = joint(weights, list(model.chances(nodes[:, None]).transpose(2, 0, 1)))
    losses = losses_of(model)[[0, 1], states]
    assert probabilities[(states == [3, 2]).all(axis=1)] == pytest.approx(0.7969, abs=5e-5)
    assert 213.85 - model.expected_losses().sum() == pytest.approx(213.285, abs=5e-4)
    worst = 213.85 - np.array(tail(losses.sum(axis=1), probabilities, 0.99))
    assert worst == pytest.approx([204.40, 190.7644], abs=5e-5)
    alone = 107.55 - losses[:, 0]
    mean = probabilities @ alone
    assert (mean, np.sqrt(probabilities @ (alone - mean) ** 2)) == pytest.approx((107.09, 2.99), abs=5e-3)
    assert 107.55 - tail(losses[:, 0], probabilities, 0.99).var == pytest.approx(98.10)


@pytest.mark.parametrize("frequency", [1, 2])
def test_a_bond_is_discounted_on_each_ratings_curve(frequency):
    waits = np.arange(1, 2 * frequency + 1) / frequency
    worth = [5 + 5 / frequency * np.sum((1 + y) ** -waits) + 100 / (1 + y) ** 2 for y in (0.03, 0.04, 0.07)]
    found = losses_of(migration(BOND | {"frequency": frequency}, curves=YIELDS))[0]
    assert found == pytest.approx(worth[1] - np.array([*worth, 40]))


def test_a_priced_bond_keeps_its_own_yield_in_todays_rating():
    price = 100 * annuity_price(0.05, 0.12, 3)
    found = losses_of(migration(BOND | {"exposure": price, "par": 100.0, "price": price}, curves=YIELDS))[0]
    worth = [5 + 100 * annuity_price(0.05, (1 + y) * 1.12 / 1.04 - 1, 2) for y in (0.03, 0.04, 0.07)]
    assert found == pytest.approx(worth[1] - np.array([*worth, 40]))


def test_a_price_is_clean():
    priced = BOND | {"maturity": 1.25, "exposure": 5 / 1.04**0.25 + 105 / 1.04**1.25 - 3.75, "par": 100.0}
    on_curve = losses_of(migration(BOND | {"maturity": 1.25}, curves=YIELDS))
    assert losses_of(migration(priced, curves=YIELDS)) == pytest.approx(on_curve)


@pytest.mark.parametrize(
    "quoted",
    [
        {"Market Value": 107.6, "Price": 100},
        {"Market Value": 103.7, "Price": 100},
        {"Dirty Price": 107.6},
        {"Dirty Price": 107.6, "Clean Price": 100},
        {"Market Value": 107.6, "Dirty Price": 107.6},
        {"Market Value": 100, "Dirty Price": 107.6},
    ],
)
def test_accrued_interest_counts_once(quoted):
    def losses(columns):
        bond = {"Id": ["B"], "Rating": "BBB", "LGD": 0.6, "Coupon": 0.08, "Maturity": 4.05, "Par": 100}
        return losses_of(
            co.Migration(co.read_portfolio(pd.DataFrame(bond | columns)), transitions=MATRIX, curves=YIELDS)
        )

    assert losses(quoted) == pytest.approx(losses({"Price": 100}))


def test_curves_whose_level_is_cancelled_draw_a_warning():
    priced, wider = BOND | {"par": 105.0}, SPREAD_TABLE.assign(spread=SPREAD_TABLE["spread"] + 0.02)
    assert losses_of(migration(priced, curves=wider)) == pytest.approx(
        losses_of(migration(priced, curves=SPREAD_TABLE))
    )
    assert any("cancels the level" in line for line in migration(priced, curves=YIELDS).notes.warnings)
    assert not migration(BOND, curves=YIELDS).notes.warnings


def test_with_spreads_alone_a_bond_stands_at_its_exposure():
    found = losses_of(migration(BOND, curves=SPREAD_TABLE))[0]
    worth = [5 + 100 * annuity_price(0.05, 1.05 * np.exp(spread - 0.018) - 1, 2) for spread in SPREADS.values()]
    assert found == pytest.approx(105 - np.array([*worth, 40]))


def test_a_bond_that_matures_within_the_horizon_risks_default_alone():
    model = migration(BOND | {"maturity": 0.4}, curves=YIELDS)
    assert losses_of(model)[0] == pytest.approx([0, 0, 0, 65])
    assert any("rolled over: P1" in line for line in model.notes.assumptions)


def test_dates_count_from_the_valuation_date():
    dated = migration(BOND | {"maturity": pd.Timestamp("2024-01-25")}, curves=YIELDS, as_of="2020-01-25")
    assert losses_of(dated) == pytest.approx(losses_of(migration(BOND | {"maturity": 4.0}, curves=YIELDS)))


def test_another_horizon_moves_the_valuation():
    model = migration(BOND, curves=YIELDS, horizon=2, pd_horizon=2)
    assert losses_of(model)[0, 2] == pytest.approx(105 / 1.04 - 105 / 1.07)
    assert "The horizon is 2 years" in " ".join(model.notes.assumptions)


@pytest.mark.parametrize("rates", [None, RATES])
def test_hedges_gain_on_a_downgrade_and_cash_never_loses(rates):
    hedge = {"kind": "cds", "obligor": "x", "exposure": 100.0, "premium": 0.012, "maturity": 3.0}
    rows = BOND | {"obligor": "x"}, hedge, hedge | {"maturity": np.nan}, {"kind": "cash", "exposure": 10.0}
    model = migration(*rows, curves=SPREAD_TABLE, rates=rates)
    bond, *_ = losses_of(model)
    _, valued, unvalued, cash = losses_of(model, rate_factor=1.5)
    assert valued[:3] == pytest.approx(-bond[:3], rel=0.08, abs=1e-12)
    assert valued[3] == pytest.approx(-60)
    assert unvalued == pytest.approx([0, 0, 0, -60])
    assert not cash.any()


def test_stated_values_losses_and_curves_mix_by_row():
    values = {"value_A": 104.0, "value_Baa": 103.0, "value_BB": 96.0, "value_D": 45.0}
    stated = {"exposure": 100.0, "rating": "BBB"}
    found = losses_of(migration(stated | values, stated | LOSSES, stated | LOSSES | {"lgd": 0.3}, BOND, curves=YIELDS))
    assert found[:3] == pytest.approx(np.array([[-1, 0, 7, 58], [-2, 0, 7, 55], [-2, 0, 7, 30]]))
    assert found[3] == pytest.approx(losses_of(migration(BOND, curves=YIELDS))[0])


def test_probability_columns_in_any_order_need_no_matrix_or_rating():
    chances = {"probability_D": 0.01, "probability_BB": 0, "probability_BBB": 0.99, "probability_A": 0}
    model = migration({"exposure": 100.0} | chances | LOSSES, transitions=None)
    assert model.states == ("A", "BBB", "BB", "D")
    assert model.expected_losses() == pytest.approx([0.55])
    assert not model.chances(np.array([[-9.0], [9.0]]))[:, [0, 2]].any()


def test_a_given_pd_replaces_the_matrixs():
    model = migration(BOND | LOSSES | {"pd": 0.05}, BOND | LOSSES | {"rating": "Ba1"})
    assert model.probabilities[0] == pytest.approx([*(MATRIX.loc["BBB"][:3] * 0.95 / 0.988), 0.05])
    assert model.portfolio.numbers("pd") == pytest.approx([0.05, 0.04])
    assert any("Ba1 as BB" in line for line in model.notes.assumptions)


def test_transitions_supply_a_default_models_missing_pds():
    portfolio = book(BOND | {"pd": 0.05}, BOND, {"kind": "cash", "exposure": 5.0})
    assert co.GaussianCopula(portfolio, transitions=MATRIX).portfolio.numbers("pd") == pytest.approx([0.05, 0.012, 0])
    assert np.isnan(portfolio.numbers("pd")[1])


@pytest.mark.parametrize("model", [co.GaussianCopula, co.Migration])
def test_a_rating_that_never_defaults_is_not_bought(model):
    matrix = MATRIX.assign(D=[0, 0.012, 0.04])
    outliers = model(book(BOND | LOSSES, BOND | LOSSES | {"rating": "A"}), transitions=matrix).portfolio.outliers
    assert outliers == {"P2": "its PD is 0, but it is rated below AA-"}


def test_obligors_of_one_kind_keep_their_own_places():
    kinds = [("BB", 0.3), ("A", 0.3), ("BB", 0.1), ("A", 0.3), ("BB", 0.3)]
    rows = [BOND | LOSSES | {"rating": rating, "correlation": correlation} for rating, correlation in kinds]
    point = np.array([[1.5]])
    alone = np.dstack([migration(row, correlation=None).chances(point) for row in rows])
    assert migration(*rows, correlation=None).chances(point) == pytest.approx(alone)


def test_the_rate_factor_leaves_asset_correlations_as_given():
    rows = [BOND | {"loading_x": x, "loading_y": y} for x, y in ((0.5, 0.1), (0, 0.6), (0.3, 0.3), (0, 0))]
    plain = migration(*rows, curves=SPREAD_TABLE, correlation=None)
    model = migration(*rows, curves=SPREAD_TABLE, correlation=None, rates=RATES | {"asset_correlation": -0.2})
    assert model.factor_names == ("x", "y", "rates") and "rates" in set(model.sources) - set(plain.sources)
    assert model.loadings @ model.loadings.T == pytest.approx(plain.loadings @ plain.loadings.T)
    assert model.loadings[:, 2].mean() == pytest.approx(0.2)


def test_a_long_bond_is_priced_exactly_far_out():
    model = migration(BOND | {"maturity": 30.0, "frequency": 2}, curves=SPREAD_TABLE, rates=RATES)
    waits, deviation = np.arange(1, 59) / 2, 0.012 * np.sqrt((1 - np.exp(-0.6)) / 0.6)

    def worth(x, spread):
        return (2.5 + 100 * (waits == 29)) @ (zero_price(0.04 + deviation * x, waits) * np.exp(-spread * waits))

    for x in (-9.0, 9.0):
        assert losses_of(model, x)[0, :3] == pytest.approx([worth(0, 0.018) - worth(x, s) for s in SPREADS.values()])


@pytest.mark.parametrize("copula", [{"dof": 4}, {"dof": 6, "skew": 1.0}])
def test_expected_losses_with_rates_under_t_copulas(copula):
    call = BOND | {"rating": "BB", "strike": 0.95, "expiry": 2.0}
    model = migration(BOND, call, curves=SPREAD_TABLE, rates=RATES | {"asset_correlation": -0.4}, **copula)
    factors, weights = grid(*(normal_nodes(count) for count in (8, 20, 30, 16)[: len(model.factor_names)]))
    factors = np.column_stack(factors)
    expected = weights @ np.sum(model.chances(factors) * model.outcome_losses(factors), axis=1)
    assert model.expected_losses() == pytest.approx(expected, rel=1e-4)


def test_calls_bought_bear_counterparty_risk_and_calls_sold_do_not():
    call = {"rating": "BBB", "lgd": 0.6, "maturity": 3.0, "strike": 0.5, "expiry": 2.0}
    # So deep in the money, the call is worth the bond less the strike.
    today = (zero_price(0.04, 3) - 0.5 * zero_price(0.04, 2)) * np.exp(-2 * 0.018)
    later = zero_price(0.04, 2) - 0.5 * zero_price(0.04, 1)
    model = migration(call | {"exposure": 10.0}, call | {"exposure": -10.0}, curves=SPREAD_TABLE, rates=RATES)
    kept = np.array([*np.exp(-np.array(list(SPREADS.values()))), 0.4])
    assert losses_of(model)[0] == pytest.approx(10 / today * later * (kept[1] - kept))
    assert losses_of(model)[1] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([BOND], {}, "'P1', column 'maturity'.*`curves`"),
        ([BOND], {"transitions": None}, "`transitions`"),
        ([BOND | {"rating": "B"}], {"curves": YIELDS}, "no row for 'B'"),
        ([BOND | {"rating": None}], {"curves": YIELDS}, "no rating is given"),
        ([BOND | {"rating": "D"}], {"curves": YIELDS}, "today's rating"),
        ([BOND | {"obligor": "x"}, BOND | {"obligor": "x", "rating": "A"}], {"curves": YIELDS}, "'P2'.*one rating"),
        ([BOND | {"coupon": None}], {"curves": YIELDS}, "no coupon"),
        ([BOND | {"lgd": None}], {"curves": YIELDS}, "no lgd"),
        ([BOND], {"curves": YIELDS.drop(columns="BB")}, "no curve for BB"),
        ([BOND | LOSSES], {"curves": YIELDS}, "`curves` would go unused"),
        ([BOND | LOSSES], {"horizon": 0}, "`horizon` is 0"),
        ([BOND | LOSSES | {"loss_BB": None}], {}, "column 'loss_BB'"),
        ([BOND | LOSSES | {"loss_CCC": 20.0}], {}, "loss_CCC"),
        ([BOND | {"maturity": pd.Timestamp("2030-01-01")}], {"curves": YIELDS}, "as_of="),
        (
            [BOND | {"maturity": pd.Timestamp("2030-01-01")}],
            {"curves": YIELDS, "as_of": "2031-01-01"},
            "so has every other",
        ),
        ([BOND], {"curves": YIELDS, "as_of": "1/2/2020"}, "year-month-day"),
        ([BOND], {"curves": YIELDS, "rates": RATES}, "must give spreads"),
        ([BOND | LOSSES], {"curves": SPREAD_TABLE, "rates": RATES}, "cannot move with rates"),
        ([BOND], {"curves": SPREAD_TABLE, "rates": RATES | {"rho": 0.5}}, "at most ±0.4472"),
        ([BOND | {"strike": 0.9, "expiry": 2}], {"curves": YIELDS}, "Give `rates`"),
        ([BOND | {"strike": 0.9, "expiry": 0.5}], {"curves": SPREAD_TABLE, "rates": RATES}, "after the horizon"),
    ],
)
def test_bad_input_is_refused(rows, options, message):
    with pytest.raises(co.InputError, match=message):
        migration(*rows, **options)


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_loan_with_a_margin_loses_as_a_par_bond_and_at_most_its_loss_in_default(horizon):
    tape = pd.DataFrame({"Facility": ["F1", "F2"], "EAD": 100.0, "Rating": "BBB", "Margin": "1%", "Maturity": 7.0})
    loans = co.read_portfolio(tape.assign(LGD=[0.45, 0.05]))
    options = {"transitions": MATRIX, "curves": YIELDS, "correlation": 0.2, "horizon": horizon, "pd_horizon": 1}
    # The margin over the best rating's 3% is a coupon of 4%.
    gain, fall = (100 * (1 - annuity_price(0.04, rate, 7 - horizon)) for rate in (0.03, 0.07))
    assert fall > 5
    expected = np.array([[gain, 0, fall, 45], [gain, 0, 5, 5]])
    assert losses_of(co.Migration(loans, **options)) == pytest.approx(expected)
