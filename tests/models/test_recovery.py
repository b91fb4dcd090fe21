"""Random recovery: its law, and that an obligor's positions share it."""

import numpy as np
import pandas as pd
import pytest
from models.small_cases import MATRIX, NAMES, grid, normal_nodes, small_case
from scipy import sparse, stats

import cvar_opt as co

# Beta(2, 3) and Beta(3, 1).
SENIOR = {"obligor": "x", "exposure": 100.0, "pd": 0.01, "lgd": 0.4, "lgd_sd": 0.2}
JUNIOR = SENIOR | {"lgd": 0.75, "lgd_sd": np.sqrt(3 / 80)}
HEDGE = {"obligor": "x", "kind": "cds", "exposure": 100.0}
# The conditional PD, the PD, the LGD and the conditional LGD at an asset correlation of 0.2, as MathWorks publish them.
FRYE_JACOBS = [(0.05, 0.08, 0.40, 0.3197), (0.10, 0.09, 0.45, 0.4151), (0.15, 0.10, 0.50, 0.4971)]


def book(*rows):
    return co.Portfolio(pd.DataFrame([{"id": f"P{number + 1}"} | row for number, row in enumerate(rows)]))


def drawn(model, outcome, factor=0.0, count=4000):
    outcomes = np.full((count, len(model.portfolio.obligors)), outcome, np.int16)
    losses = model.position_losses(
        np.full((count, len(model.factor_names)), factor), outcomes, np.random.default_rng(0)
    )
    return (losses.toarray() if sparse.issparse(losses) else losses).T


def is_beta(values, a, b):
    return stats.kstest(values, stats.beta(a, b).cdf).pvalue > 1e-3


def test_an_obligors_positions_share_one_quantile():
    model = co.GaussianCopula(book(SENIOR, SENIOR | {"obligor": "y"}, JUNIOR, SENIOR | {"lgd_sd": 0}))
    senior, other, junior, fixed = drawn(model, 1) / 100
    assert model.has_random_recovery and is_beta(senior, 2, 3) and is_beta(other, 2, 3)
    assert stats.beta.cdf(junior, 3, 1) == pytest.approx(stats.beta.cdf(senior, 2, 3))
    assert abs(np.corrcoef(senior, other)[0, 1]) < 4 / np.sqrt(4000)
    assert fixed == pytest.approx(0.4) and not drawn(model, 0).any()


def test_a_hedge_pays_what_its_bond_loses_on_par():
    bond, hedge = drawn(co.GaussianCopula(book(SENIOR | {"exposure": 90.0, "par": 100.0}, HEDGE)), 1)
    assert is_beta(-hedge / 100, 2, 3)
    assert bond + hedge == pytest.approx(-10)


def test_each_poisson_default_has_its_own_recovery():
    bond, hedge = drawn(co.CreditRiskPlus(book(SENIOR, HEDGE), sector_variances={"all": 1}), 3, count=20_000)
    assert (bond.mean(), bond.std()) == pytest.approx((120, 20 * np.sqrt(3)), rel=0.02)
    assert hedge == pytest.approx(-bond)


def test_under_migration_only_default_is_random():
    stated = SENIOR | {"rating": "BBB", "loss_A": -1.0, "loss_BBB": 0.0, "loss_BB": 5.0}
    model = co.Migration(book(stated), transitions=MATRIX)
    assert drawn(model, 2) == pytest.approx(5)
    assert is_beta(drawn(model, 3)[0] / 100, 2, 3)


@pytest.mark.parametrize("call", [{}, {"strike": 0.9, "expiry": 2.0}], ids=["bond", "call"])
def test_with_rates_recovery_is_a_share_of_a_moving_claim(call):
    row = SENIOR | {"rating": "BBB", "coupon": 0.0, "maturity": 3.0} | call
    curves = pd.DataFrame({"rating": ["A", "BBB", "BB"], "spread": 0.0})
    model = co.Migration(
        book(row), transitions=MATRIX, curves=curves, rates={"speed": 0.3, "mean": 0.04, "sigma": 0.02}
    )
    # With no spread the claim is the position's own worth.
    unchanged, rate_loss = model.claims(np.zeros((1, 2)))[0, 0], drawn(model, 1, factor=2)[0]
    assert is_beta((drawn(model, 3, factor=2)[0] - rate_loss) / (unchanged - rate_loss), 2, 3)


def test_an_impossible_deviation_is_refused():
    assert not co.GaussianCopula(book(SENIOR | {"lgd_sd": 0})).has_random_recovery
    with pytest.raises(co.InputError, match=r"'P2', column 'lgd_sd'.*0.4899"):
        co.GaussianCopula(book(SENIOR, SENIOR | {"lgd_sd": 0.5}))


@pytest.mark.parametrize(("c", "pd_", "lgd", "expected"), FRYE_JACOBS)
def test_frye_and_jacobss_values(c, pd_, lgd, expected):
    model = co.GaussianCopula(book({"exposure": 1.0, "pd": pd_, "lgd": lgd}), correlation=0.2, downturn_lgd=True)
    factor = np.array([[(np.sqrt(0.8) * stats.norm.ppf(c) - stats.norm.ppf(pd_)) / np.sqrt(0.2)]])
    assert model.chances(factor).item() == pytest.approx(c)
    assert model.outcome_losses(factor).item() == pytest.approx(expected, abs=5e-5)
    assert model.expected_losses() == pytest.approx([pd_ * lgd], rel=1e-12)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "creditrisk-plus"])
def test_downturn_losses_agree_in_every_form(name):
    plain = small_case(name, hedged=True).model
    model, rng = plain.rebuilt(downturn_lgd=True), np.random.default_rng(0)
    nodes, weights = grid(*[normal_nodes(32)] * len(model.factor_names))
    factors, owners = np.column_stack(nodes), model.portfolio.obligor_index
    expected = weights @ np.sum(model.chances(factors)[:, :, owners] * model.outcome_losses(factors), axis=1)
    if model.has_market_moves:  # These earn nothing, so the mean of what they cost is left out.
        of_plain = weights @ np.sum(plain.chances(factors)[:, :, owners] * plain.outcome_losses(factors), axis=1)
        expected += plain.expected_losses() - of_plain
    assert model.expected_losses() == pytest.approx(expected, rel=1e-5)

    point, holdings = np.full((1, len(model.factor_names)), 2.5), rng.uniform(size=len(owners))
    on_default = model.outcome_losses(point)[0, -1]
    assert on_default[0] > 1.02 * plain.outcome_losses(point)[0, -1, 0]
    assert model.obligor_losses(point, holdings)[0, -1] == pytest.approx(np.bincount(owners, holdings * on_default))
    losses = drawn(model, max(len(model.states) - 1, 1), factor=2.5)
    assert np.all(np.abs(losses.mean(axis=1) - on_default) < 4 * losses.std(axis=1) / np.sqrt(4000) + 1e-6)


def test_in_a_downturn_a_beta_lgd_keeps_its_concentration():
    model = co.GaussianCopula(book(SENIOR), correlation=0.2, downturn_lgd=True)
    mean = model.outcome_losses(np.array([[3.0]])).item() / 100
    assert is_beta(drawn(model, 1, factor=3)[0] / 100, 5 * mean, 5 * (1 - mean))


def test_three_nodes_have_five_moments_of_the_first_beta_and_the_variance_of_the_others():
    model = co.GaussianCopula(
        book(
            SENIOR, JUNIOR, HEDGE | {"obligor": "z"}, SENIOR | {"obligor": "y", "lgd_sd": 0}, SENIOR | {"obligor": "z"}
        )
    )
    weights, (losses,) = model.recovery.nodes(np.zeros((2, 1)))
    assert weights.sum(axis=0) == pytest.approx(1) and not losses[:, 3].any()
    moments = [weights[:, 0] @ (0.4 + losses[:, 0] / 100) ** power for power in range(1, 6)]
    assert moments == pytest.approx([stats.beta(2, 3).moment(power) for power in range(1, 6)])
    assert weights[:, 0] @ losses[:, 1] ** 2 == pytest.approx(1e4 * 3 / 80)
    assert losses[:, 2] == pytest.approx(-losses[:, 0])

    falling, point = model.rebuilt(downturn_lgd=True), np.array([[3.0]])
    weights, (losses,) = falling.recovery.nodes(point)
    assert np.sqrt(weights[:, 0] @ losses[:, 0] ** 2) == pytest.approx(drawn(falling, 1, factor=3)[0].std(), rel=0.04)
