"""The precise gradient under market values, against plain scenarios and exact integrals."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import cvar_opt as co
from benchmarks.assumed_figures import FUND, shared_volume
from cvar_opt.models.market_value.own_moves import own_nodes
from cvar_opt.sampling.adaptive.sobol import sobol_points
from cvar_opt.sampling.base import Aim
from cvar_opt.sampling.conditional.gradient import Quadrature
from cvar_opt.sampling.lines import Lines


@pytest.mark.parametrize("volatility", [0.05, 0.099, 0.2, 0.29, 0.6])
@pytest.mark.parametrize("spread_times_duration", [0.1, 1, 3])
def test_the_rule_over_own_moves_gives_a_bonds_mean_value_to_a_basis_point(volatility, spread_times_duration):
    def kept(multiple):
        return np.exp(-spread_times_duration * multiple)

    exact = stats.lognorm(volatility, scale=np.exp(-(volatility**2) / 2)).expect(kept)
    multiples, weights = own_nodes(volatility)
    assert weights @ kept(multiples) == pytest.approx(exact, abs=1e-4)


def curved_excess(factors):
    return factors[:, 0] + 0.05 * factors[:, 1] ** 2 - 3


def lines_by_search(factors, weights):
    return Lines.toward(curved_excess, factors, weights, 0.02)


def lines_by_pilot(factors, weights):
    noise = 0.02 * np.random.default_rng(1).standard_normal(len(factors))
    return Lines.of_pilot(factors, weights, curved_excess(factors) + noise, 0.0)


@pytest.mark.parametrize("fitted", [lines_by_search, lines_by_pilot])
def test_lines_give_the_chance_of_a_tail_with_a_curved_edge(fitted):
    exact = integrate.quad(lambda y: stats.norm.pdf(y) * stats.norm.sf(3 - 0.05 * y**2), -12, 12)[0]
    pilot = np.random.default_rng(0).standard_normal((4000, 3)) + np.array([3, 0, 0])
    lines = fitted(pilot, np.exp(-3 * pilot[:, 0]) * (curved_excess(pilot) > 0))
    uniforms = sobol_points(4096, 3, np.random.default_rng(0))
    factors, log_densities = lines.place(stats.norm.ppf(uniforms[:, 1:]), uniforms[:, 0])
    assert np.mean(np.exp(-log_densities) * (curved_excess(factors) > 0)) == pytest.approx(exact, rel=2e-3)
    assert lines.log_density(factors) == pytest.approx(log_densities)


def bonds(confirm=(), **columns):
    rng = np.random.default_rng(0)
    issuers = np.arange(120) // 2
    table = pd.DataFrame(
        {
            "id": [f"bond {number}" for number in range(120)],
            "obligor": [f"issuer {number}" for number in issuers],
            "sector": np.array(["Banks", "Energy", "Retail"])[issuers % 3],
            "rating": np.array(["A", "BBB", "BBB", "BB"])[issuers % 4],
            "exposure": rng.lognormal(14, 0.5, 120),
            "duration": rng.uniform(2, 12, 120),
            "spread": np.array([0.008, 0.014, 0.018, 0.03])[issuers % 4] * rng.uniform(0.8, 1.2, 120),
        }
    )
    return co.read_portfolio(table.assign(**columns), assume="corporate-bonds", confirm=confirm)


def concentrated(table):
    return table["exposure"] * np.where(table.index < 4, 10, 1)


MODELS = {
    "plain": lambda: co.MarkToMarket(bonds()),
    "concentrated": lambda: co.MarkToMarket(bonds(exposure=concentrated)),
    "high yield": lambda: co.MarkToMarket(bonds(rating="B", spread=0.05, lgd_sd=0.2)),
    "downturn": lambda: co.MarkToMarket(bonds(), downturn_lgd=True),
    "t over a month": lambda: co.MarkToMarket(bonds(), dof=5, horizon="1m"),
    "unhedged": lambda: co.MarkToMarket(bonds("one-currency", currency=["USD", "USD", "EUR"] * 40), unhedged=True),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_the_gradient_agrees_with_plain_scenarios_and_has_far_less_noise(kind):
    model = MODELS[kind]()
    found = co.risk(model, samples=30_000)
    x = model.portfolio.today
    proposal = co.Adaptive().proposal(model, Aim(x, found.alpha), np.random.SeedSequence(0))
    first, second = (
        Quadrature(proposal, 1024, np.random.SeedSequence(seed), 0 * x).gradient(x, found.alpha, found.var).of()
        for seed in (1, 2)
    )
    errors = found.positions["cvar_contribution_stderr"]
    assert first @ x == pytest.approx(found.cvar, rel=0.003)
    assert np.sqrt(np.mean(((found.positions["cvar_contribution"] - first) / errors) ** 2)) < 1.5
    assert np.sqrt(np.mean(((first - second) / errors) ** 2) / 2) < 1 / 3


def generated_fund():
    reading = {"assume": "corporate-bonds", "risk_free": FUND / "risk_free.csv", "average_rating": "A-"}
    return co.MarkToMarket(co.read_portfolio(FUND / "holdings.csv", **reading))


@pytest.mark.slow
def test_lines_put_more_scenarios_in_the_funds_tail_and_give_the_same_cvar(monkeypatch):
    model = generated_fund()
    found = co.risk(model)
    monkeypatch.setattr(Lines, "of_pilot", lambda *_: None)
    without = co.risk(model)
    assert abs(found.cvar - without.cvar) < 3 * np.hypot(found.cvar_stderr, without.cvar_stderr)
    assert found.effective_tail_scenarios > 1.2 * without.effective_tail_scenarios


@pytest.mark.slow
def test_seeds_share_the_generated_funds_trades_on_any_number_of_threads():
    model = generated_fund()
    settings = {"mandate": FUND / "mandate.toml", "resamples": 0}
    results = [co.optimize(model, seed=seed, threads=2, **settings) for seed in (0, 1)]
    assert all(result.is_corrected for result in results)
    trades = [(result.x - model.portfolio.today) * model.portfolio.exposure for result in results]
    assert shared_volume(*trades) > 0.97
    assert np.array_equal(results[0].x, co.optimize(model, seed=0, threads=1, **settings).x)
