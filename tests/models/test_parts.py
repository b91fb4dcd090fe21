"""A model is a function of its parts: stresses read no file, and a factor or a residual is one more entry."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from models.small_cases import MATRIX, SPREAD_TABLE, SPREADS, STATES, banded, grid, normal_nodes, small_case
from scipy import sparse

import cvar_opt as co
from cvar_opt.models.market_value.terms import MARKET_FACTORS, MarketFactor, rate_durations
from cvar_opt.models.stress import stressed
from cvar_opt.models.valuation import LossColumns, Residual
from cvar_opt.portfolio.kinds import ROLES, Role

SCENARIOS = Path(__file__).parents[2] / "scenarios"
RATED = {"transitions": "transitions.csv"}
VALUED = RATED | {"curves": "curves.csv", "as_of": "2025-06-30"}


@pytest.mark.parametrize(
    ("case", "flags"),
    [
        ("corporate", {"factor_correlation": "sector_correlations.csv"}),
        ("migration", RATED | {"assume": "own.toml"}),
        ("migration", VALUED | {"migration": True, "rates": "rates.toml"}),
    ],
)
def test_a_stress_reads_no_file_again(case, flags, tmp_path, monkeypatch):
    folder = shutil.copytree(SCENARIOS / case, tmp_path / case)
    monkeypatch.chdir(folder)
    Path("own.toml").write_text("[correlation]\nbetween_sectors = 0.1\n")
    model = co.build_model(co.read_portfolio("bonds.csv"), **flags)
    stresses = [{"name": "PDs", "pd_multiple": 2}, {"name": "Tails", "model": "t", "dof": 5}]
    if "transitions" in flags:
        stresses.append({"name": "Ratings", "downgrade": 3})
    options = {"alpha": 0.95, "sampler": "crude", "samples": 2000}
    before = co.stress(model, stresses, **options)
    for file in folder.iterdir():
        file.unlink()
    assert co.stress(model, stresses, **options).stresses == before.stresses


def slopes(durations):
    """Long rates rise as short ones fall."""
    return durations * np.interp(durations, [2, 10], [-0.4, 0.6])


def with_slope(table):
    """A market-value model whose table has a second row, and so a third factor beside rates and spreads."""
    model = co.MarkToMarket(
        co.Portfolio(pd.DataFrame(table)),
        transitions=MATRIX,
        curves=SPREAD_TABLE,
        correlation=0.25,
        rate_credit_correlation=0.2,
    )
    slope = MarketFactor("slope", lambda book: slopes(rate_durations(book)), "rate_volatility", "slope_shift")
    valuation = replace(model.parts.valuation, factors=(*MARKET_FACTORS, slope))
    return model.with_parts(replace(model.parts, valuation=valuation))


def bonds(durations, spreads):
    terms = {"obligor": "a", "exposure": 100.0, "rating": "BBB", "lgd": 0.6}
    return terms | {"id": range(len(durations)), "duration": durations, "spread": spreads}


def exact_losses(durations, spreads, credit, rates, slope, own):
    """Shape (nodes, states, positions), from the formula in the manual with the slope's term added."""
    systematic = np.sqrt(0.25 - 0.2**2) * credit - 0.2 * rates
    level = np.exp(0.33 * (0.8 * systematic / 0.5 + 0.6 * own) - 0.33**2 / 2)
    ratios = np.array(list(SPREADS.values())) / SPREADS["BBB"]
    widening = spreads * (np.outer(level, ratios)[:, :, None] - 1)
    falls = 0.01 * (np.outer(rates, durations) + np.outer(slope, slopes(durations)))
    in_ratings = -100 * np.expm1(-durations * widening - falls[:, None])
    return np.concatenate([in_ratings, np.full((len(level), 1, len(durations)), 60.0)], axis=1), systematic


def test_a_third_factor_in_the_table_agrees_with_quadrature():
    durations, spreads = np.array([1.5, 14.0]), np.array([0.03, 0.01])
    model = with_slope(bonds(durations, spreads))
    assert model.factor_names == ("market", "rates", "slope", "spreads")
    nodes, weights = grid(*(normal_nodes(count) for count in (24, 23, 22, 14)))
    losses, systematic = exact_losses(durations, spreads, *nodes)
    chances = weights[:, None] * banded(MATRIX.loc["BBB"].to_numpy(), systematic, np.sqrt(0.75), 1, weights)
    assert model.expected_losses() == pytest.approx(np.tensordot(chances, losses), rel=1e-6)

    exact = co.conditional_value_at_risk(losses.sum(axis=2).ravel(), chances.ravel(), 0.9)
    found, without = (co.risk(each, alpha=0.9, samples=10_000) for each in (model, model.rebuilt()))
    assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.02 * exact < exact - without.cvar


@pytest.mark.slow
def test_a_few_columns_still_stand_for_many_bonds_under_a_third_factor():
    rng = np.random.default_rng(0)
    durations, spreads = rng.uniform(0.5, 18, 400), rng.uniform(0.002, 0.04, 400)
    model = with_slope(bonds(durations, spreads))
    factors = rng.normal(size=(200, 4)) + 1.5
    states = rng.integers(len(STATES), size=(200, 1), dtype=np.int16)
    exact = exact_losses(durations, spreads, *factors.T)[0]
    assert model.outcome_losses(factors) == pytest.approx(exact, abs=1e-9)
    errors = model.position_losses(factors, states, rng) - exact[np.arange(200), states[:, 0]]
    assert model.loss_map.shape[0] < 200 and np.sqrt(np.mean(errors**2)) < 0.03


def test_a_stress_sets_the_value_of_any_factor_in_the_table():
    durations = np.array([1.5, 14.0])
    shifts = {"rate_shift": 0.01, "slope_shift": 0.02}
    immediate = stressed(with_slope(bonds(durations, 0.01)), np.ones(2, bool), shifts, {}, "S")[1]
    assert immediate == pytest.approx(-100 * np.expm1(-0.01 * durations - 0.02 * slopes(durations)))


class BothDefault(Residual):
    """The first position loses 10 more, on average, if the first two obligors both default."""

    is_additive = False

    def columns(self):
        return LossColumns.of("default", 10 * np.eye(1, 5))

    def values(self, factors, outcomes, rng, earlier):
        return sparse.csr_array((outcomes[:, 0] * outcomes[:, 1] * rng.exponential(size=len(outcomes)))[:, None])


def test_a_further_residual_adds_to_recovery_and_may_end_additivity():
    plain = small_case("recovery").model
    model = plain.rebuilt()
    model.residuals += (BothDefault(),)
    assert plain.is_additive and not model.is_additive
    factors, outcomes = np.zeros((4000, 1)), np.ones((4000, 5), np.int16)
    more, fewer = (each.position_losses(factors, outcomes, np.random.default_rng(0)) for each in (model, plain))
    assert (more - fewer).mean(axis=0) == pytest.approx([10, 0, 0, 0, 0], abs=4 * 10 / np.sqrt(4000))


def test_a_kind_with_rate_risk_alone_is_one_more_role(monkeypatch):
    monkeypatch.setitem(ROLES, "future", Role(in_budget=False, credit_sign=0.0, is_dealt=True, bears_rates=True))
    future = {"id": ["F"], "kind": "future", "exposure": 50.0, "duration": 7.0}
    book = co.Portfolio(pd.concat([pd.DataFrame(bonds([4.0], 0.01)), pd.DataFrame(future)]))
    model = co.MarkToMarket(book, transitions=MATRIX, curves=SPREAD_TABLE)
    losses = model.position_losses(np.ones((1, 3)), np.array([[3, 0]], np.int16), np.random.default_rng(0))
    assert losses[0] == pytest.approx([60, -50 * np.expm1(-0.07)])
    assert stressed(model, np.ones(2, bool), {"rate_shift": 0.01}, {}, "S")[1][1] == pytest.approx(losses[0, 1])
