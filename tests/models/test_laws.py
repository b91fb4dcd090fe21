"""Every model's law against the exact one of its small case."""

import pickle

import numpy as np
import pytest
from models.small_cases import NAMES, grid, normal_nodes, small_case

import cvar_opt as co
from cvar_opt.measures.estimates import estimate_mean
from cvar_opt.models.base import Law
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.generate import draw_scenarios

SEED = np.random.SeedSequence(0)


@pytest.fixture(params=NAMES)
def case(request):
    return small_case(request.param, hedged=True)


def on_quadrature(model):
    factors, weights = grid(*[normal_nodes(36)] * len(model.factor_names))
    factors = np.column_stack(factors)
    return model.chances(factors), model.outcome_losses(factors), weights


def test_the_exact_law_is_whole(case):
    assert case.exact.probabilities.sum() == pytest.approx(1, abs=1e-8)


# Under market values the expected loss leaves out the market's moves, and has a test of its own.
@pytest.mark.parametrize("name", [name for name in NAMES if name != "mark-to-market"])
def test_expected_losses_are_exact(name):
    case = small_case(name, hedged=True)
    assert case.model.expected_losses() == pytest.approx(case.exact.probabilities @ case.exact.losses, rel=1e-6)


def test_marginal_pds_are_as_given(case):
    chances, _, weights = on_quadrature(case.model)
    assert weights @ chances[:, -1] == pytest.approx(case.pd, rel=1e-6)
    assert case.model.portfolio.obligor_pd() == pytest.approx(case.pd)


def test_products_of_losses_have_their_exact_means(case):
    model, exact = case.model, case.exact
    chances, losses, weights = on_quadrature(model)
    owners = model.portfolio.obligor_index
    means = np.sum(chances[:, :, owners] * losses, axis=1)
    apart = owners[:, None] != owners
    expected = (exact.losses.T * exact.probabilities) @ exact.losses
    assert ((means.T * weights) @ means)[apart] == pytest.approx(expected[apart], rel=1e-5)


def test_drawn_losses_follow_the_exact_law(case):
    model, exact = case.model, case.exact
    holdings = np.random.default_rng(1).uniform(0.3, 2, len(model.portfolio))
    drawn = draw_scenarios(co.Crude().proposal(model, Aim(holdings, 0.99), SEED), 100_000, SEED)
    totals, exact_totals = drawn.losses @ holdings, exact.losses @ holdings
    for level in (0.5, 0.9, 0.99, 0.998):
        var = co.value_at_risk(exact_totals, exact.probabilities, level)
        expected = exact.probabilities @ np.maximum(exact_totals - var, 0)
        found = estimate_mean(drawn, np.maximum(totals - var, 0))
        assert abs(found.value - expected) < 4 * found.stderr < 0.6 * expected


def test_chances_have_the_agreed_shape_far_out(case):
    model = case.model
    factors = np.random.default_rng(0).choice([-12.0, 0, 12], (50, len(model.factor_names)))
    chances, losses = model.chances(factors), model.outcome_losses(factors)
    assert chances.flags.c_contiguous and losses.flags.c_contiguous and chances.dtype == np.float64
    assert chances.shape == (50, losses.shape[1], len(model.portfolio.obligors))
    assert np.isfinite(chances).all() and np.isfinite(losses).all() and chances.min() >= 0
    if model.law is Law.CATEGORICAL:
        assert chances.sum(axis=1) == pytest.approx(1, abs=1e-14)


def test_every_factor_is_adverse_when_high(case):
    model = case.model
    points = np.vstack([np.zeros(len(model.factor_names)), np.eye(len(model.factor_names))])
    means = np.sum(model.chances(points) * model.obligor_losses(points, model.portfolio.today), axis=(1, 2))
    assert (means[1:] > means[0])[[name != "component 2" for name in model.factor_names]].all()


def test_a_model_survives_pickling(case):
    factors = np.random.default_rng(0).normal(size=(5, len(case.model.factor_names)))
    copy = pickle.loads(pickle.dumps(case.model))
    assert np.array_equal(copy.chances(factors), case.model.chances(factors))
    assert np.array_equal(copy.outcome_losses(factors), case.model.outcome_losses(factors))


def test_factored_losses_are_the_losses_of_the_outcomes(case):
    model, rng = case.model, np.random.default_rng(0)
    owners, by_state = model.portfolio.obligor_index, model.law is Law.CATEGORICAL
    factors = rng.normal(size=(200, len(model.factor_names)))
    outcomes = rng.integers(len(model.states) or 2, size=(200, len(model.portfolio.obligors)), dtype=np.int16)
    losses = np.broadcast_to(model.outcome_losses(factors), (200, len(model.states) or 1, len(owners)))
    if by_state:
        expected = np.take_along_axis(losses, outcomes[:, None, owners], axis=1)[:, 0]
    else:
        expected = losses[:, 0] * outcomes[:, owners]
    factored = model.factored_losses(factors, outcomes, rng)
    means = slice(len(model.portfolio.obligors) if model.has_random_recovery else None)
    assert (factored[:, means] @ model.loss_map[means]).toarray() == pytest.approx(expected, abs=1e-10)

    of_default = model.column_sources == "default"
    draws, positions = (factored[:, of_default] @ model.loss_map[of_default]).nonzero()
    defaulted = outcomes[draws, owners[positions]]
    assert (defaulted == (len(model.states) - 1 if by_state else 1)).all()
