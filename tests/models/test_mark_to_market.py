"""The market-value model, against a plain simulation that shares none of its code, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from models.market_reference import CORRELATIONS, FIGURES, chances, curve_loadings, plain_simulation, student
from models.small_cases import MATRIX, SIMPLE_MARKET, SPREAD_TABLE, SPREADS, STATES
from scipy import stats

import cvar_opt as co
from cvar_opt.models.stress import stressed

BOOK = pd.DataFrame(
    {
        "id": ["A1", "A2", "B", "C", "Treasury", "Hedge", "Cash"],
        "obligor": ["a", "a", "b", "c", "state", "a", "cash"],
        "kind": ["bond"] * 5 + ["cds", "cash"],
        "sector": ["x", "x", "x", "y", "Treasury", None, None],
        "rating": ["BBB", "BBB", "BB", "A", "AAA", None, None],
        "exposure": [90.0, 55, 80, 120, 60, 40, 10],
        "par": [100.0, 50, 80, 125, 60, 40, 10],
        "lgd": [0.6, 0.6, 0.5, 0.7, np.nan, 0.6, np.nan],
        "spread": [0.02, 0.012, 0.04, -0.001, np.nan, 0.015, np.nan],
        "duration": [9.0, 0.2, 4, 12, 7, 4.5, 0.1],
        "spread_duration": [np.nan, 5, np.nan, np.nan, np.nan, np.nan, np.nan],
    }
)
ABROAD = pd.DataFrame(
    {
        "id": ["B in euros", "Sterling", "Bund future", "Euros"],
        "obligor": ["b", "d", "future", "euros"],
        "kind": ["bond", "bond", "future", "cash"],
        "sector": ["x", "y", None, None],
        "rating": ["BB", "BBB", None, None],
        "currency": ["EUR", "GBP", "EUR", "EUR"],
        "exposure": [70.0, 50, -60, 15],
        "par": [75.0, 50, -60, 15],
        "lgd": [0.5, 0.6, np.nan, np.nan],
        "spread": [0.05, 0.016, np.nan, np.nan],
        "yield": [0.08, 0.055, np.nan, np.nan],
        "maturity": [7.0, 30, np.nan, np.nan],
        "duration": [6.0, 15, 8, 0.1],
    }
)
WORLD = pd.concat([BOOK.assign(currency="USD"), ABROAD], ignore_index=True)
# A benchmark of about the same duration and spread, so that what is left is the risk of curves, terms and issuers.
BENCHMARK = np.array([0.5, 1.8, 1.3, 1.1, 1.4, 1, 1, 0.6, 0.9, 1, 0])
ONE = {"id": ["B"], "exposure": 100.0, "rating": "BBB", "lgd": 0.6, "spread": 0.02, "duration": 8.0}
NO_MOVES = {"spread_volatility": 0, "issuer_spread_volatility": 0, "rate_volatility": 0}
STILL = pd.DataFrame(np.eye(3, 4), STATES[:3], STATES)


def market(table, **flags):
    return co.MarkToMarket(co.Portfolio(pd.DataFrame(table)), **{"transitions": MATRIX, "curves": SPREAD_TABLE} | flags)


def assert_like(model, losses, holdings=None, immediate=0.0):
    """The CVaR of `holdings` times today's, and each position's part in it, are those of the plain `losses`."""
    holdings = np.ones(losses.shape[1]) if holdings is None else holdings
    totals = losses @ holdings
    var = np.quantile(totals, 0.99)
    excess = np.maximum(totals - var, 0) / 0.01
    found = co.risk(model, holdings=holdings * model.portfolio.today, alpha=0.99, samples=10_000)
    error = np.hypot(found.cvar_stderr, excess.std() / np.sqrt(len(totals)))
    assert abs(found.cvar + np.sum(immediate) - var - excess.mean()) < 4 * error < 0.06 * found.cvar
    tail = losses[totals > var] * holdings
    errors = np.hypot(found.positions["cvar_contribution_stderr"], tail.std(axis=0) / np.sqrt(len(tail)))
    misses = found.positions["cvar_contribution"] + immediate - tail.mean(axis=0)
    assert np.all(np.abs(misses) <= 4.5 * np.hypot(errors, error * np.abs(tail.mean(axis=0)) / var))


@pytest.mark.parametrize("years", [1 / 12, 1], ids=["month", "year"])
@pytest.mark.parametrize(
    ("book", "flags"),
    [
        (WORLD, {}),
        (WORLD, {"unhedged": True}),
        (WORLD, {"dof": 6}),
        (BOOK, {"rate_credit_correlation": -0.3}),
        (BOOK, {"dof": 8, "skew": 0.8}),
    ],
    ids=["hedged", "unhedged", "t", "rates with credit", "skew-t"],
)
@pytest.mark.slow
def test_it_agrees_with_a_plain_simulation_whole_and_against_a_benchmark(book, flags, years):
    model = market(book, sector_correlation=CORRELATIONS, horizon=years, pd_horizon=1, **flags)
    losses, _ = plain_simulation(book, 600_000, years=years, **flags)
    assert_like(model, losses)
    assert_like(model, losses, 1 - BENCHMARK[: len(book)])


OTHER_FIGURES = {
    "rate_volatility": 0.02,
    "level": [0.5, 1, 1.5, 1],
    "slope": [-1, 0, 0.5, 1],
    "curvature": [0.5, -0.5, 0, 0.5],
    "spread_volatility": 0.6,
    "spread_credit_correlation": 0.2,
    "typical_spread_duration": 8,
    "spread_duration_power": 0.8,
    "least_volatility_multiple": 0.9,
    "most_volatility_multiple": 1.6,
    "spread_dof": 2.5,
    "spread_dof_per_year": 1,
    "issuer_spread_volatility": 0.5,
    "least_spread_share": 0.9,
    "foreign_rate_correlation": 0.1,
    "currency_volatility": 0.2,
    "currency_correlation": 0.9,
}


@pytest.mark.parametrize(
    "figures",
    [OTHER_FIGURES, SIMPLE_MARKET, {"rate_volatility": 0}, {"spread_volatility": 0}],
    ids=["all changed", "simple", "no rates", "own moves alone"],
)
@pytest.mark.slow
def test_it_agrees_under_other_figures_of_the_market(figures):
    model = market(WORLD, sector_correlation=CORRELATIONS, unhedged=True, assume={"market": figures})
    losses, _ = plain_simulation(WORLD, 600_000, unhedged=True, **figures)
    assert_like(model, losses)
    assert_like(model, losses, 1 - BENCHMARK)


@pytest.mark.parametrize("key", OTHER_FIGURES)
def test_each_figure_of_the_market_counts(key):
    def losses(figures):
        model = market(WORLD.replace({"spread_duration": {5: 1}}), unhedged=True, assume={"market": figures})
        factors = np.ones((1, len(model.factor_names)))
        return model.position_losses(factors, np.maximum(model.today, 0)[None], np.random.default_rng(0))

    assert losses({key: OTHER_FIGURES[key]}) != pytest.approx(losses({key: FIGURES[key]}), rel=1e-4)


@pytest.mark.parametrize("years", [1 / 12, 1])
@pytest.mark.parametrize("flags", [{}, {"unhedged": True, "dof": 5}, {"spread_volatility": 1, "rate_volatility": 0.03}])
def test_market_moves_earn_nothing(flags, years):
    model = market(WORLD, horizon=years, pd_horizon=1, **flags)
    expected = np.zeros(len(WORLD))
    for place in (0, 1, 2, 3, 5, 7, 8):
        bond = WORLD.iloc[place]
        rating = "BBB" if bond["kind"] == "cds" else bond["rating"]
        duration = 5 if bond["id"] == "A2" else bond["duration"]
        widening = max(bond["spread"], SPREADS[rating] / 3) * (np.array([*SPREADS.values()]) / SPREADS[rating] - 1)
        on_default = bond["exposure"] - (1 - bond["lgd"]) * bond["par"]
        expected[place] = chances(rating, years) @ [*(-bond["exposure"] * np.expm1(-duration * widening)), on_default]
    expected[5] *= -1
    assert model.expected_losses() == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_a_stressed_model_runs_on_from_the_values_that_are_left():
    base = market(BOOK, sector_correlation=CORRELATIONS)
    model, immediate = stressed(base, np.arange(7) < 2, {"downgrade": 3, "spread_shift": 0.005}, {}, "S")
    is_hit = BOOK["obligor"] == "a"
    after = BOOK["spread"].where(~is_hit, BOOK["spread"] * 0.045 / 0.018 + 0.005)
    left = np.exp(-np.array([9, 5, 0, 0, 0, 4.5, 0]) * (after - BOOK["spread"]).fillna(0).to_numpy())
    assert immediate == pytest.approx([90, 55, 80, 120, 60, -40, 0] * (1 - left))
    losses, defaults = plain_simulation(BOOK.assign(spread=after, rating=BOOK["rating"].where(~is_hit, "BB")), 500_000)
    assert_like(model, np.where(defaults, losses, immediate + left * losses), immediate=immediate)


def test_a_bond_that_cannot_default_or_migrate_has_its_closed_form():
    z = stats.norm.ppf(0.99)
    still = {"transitions": STILL, "issuer_spread_volatility": 0}
    term = -np.log(1 - 8 * 0.045) / 0.045
    shapes = [np.interp(term, [2, 5, 10, 30], FIGURES[name]) for name in ("level", "slope", "curvature")]
    found = co.risk(market(ONE, spread_volatility=0, **still), alpha=0.99, samples=10_000)
    exact = 100 * (1 - stats.norm.sf(z + 8 * 0.011 * np.linalg.norm(shapes)) / 0.01)
    assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.01 * exact

    def on_spreads(v, move):
        w = np.linspace(z, 7, 4001)
        return np.trapezoid(-100 * np.expm1(-0.16 * np.expm1(v * move(w) - v**2 / 2)) * stats.norm.pdf(w), w) / 0.01

    found = co.risk(market(ONE, rate_volatility=0, **still), alpha=0.99, samples=10_000)
    exact = on_spreads(0.47 * (8 / 6) ** -0.3, lambda w: student(w, 10))
    assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.01 * exact

    found = co.risk(market(ONE, transitions=STILL, rate_volatility=0, spread_volatility=0), alpha=0.99, samples=100_000)
    exact = on_spreads(0.2, lambda w: w)
    assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.05 * exact


def test_rate_moves_and_exchange_rates_are_fair():
    losses, _ = plain_simulation(WORLD, 200_000, unhedged=True)
    model = market(WORLD, unhedged=True)
    factors = np.random.default_rng(0).normal(size=(20_000, len(model.factor_names)))
    riskless = model.outcome_losses(factors)[:, 0][:, [4, 9, 10]]
    assert np.all(np.abs(riskless.mean(axis=0)) < 4 * riskless.std(axis=0) / np.sqrt(20_000))
    assert riskless.std(axis=0) == pytest.approx(losses[:, [4, 9, 10]].std(axis=0), rel=0.03)


def test_a_future_loses_as_a_government_bond_of_its_duration_does():
    model = market(pd.concat([BOOK, BOOK[4:5].assign(id="F", obligor="F", kind="future", sector=None, rating=None)]))
    losses = model.outcome_losses(np.random.default_rng(0).normal(size=(5, len(model.factor_names))))[:, 0]
    assert losses[:, -1] == pytest.approx(losses[:, 4]) and losses[:, -1].all()
    immediate = stressed(model, np.ones(8, bool), {"rate_shift": 0.01}, {}, "S")[1]
    assert immediate[-1] == pytest.approx(-60 * np.expm1(-0.07))


def test_with_one_curve_for_all_currencies_a_hedged_bond_is_a_domestic_one():
    abroad = market(WORLD, foreign_rate_correlation=1)
    at_home = market(WORLD.assign(currency="USD"))
    factors = pd.DataFrame(np.random.default_rng(0).normal(size=(5, len(abroad.factor_names))))
    factors.columns = abroad.factor_names
    expected = at_home.outcome_losses(factors[list(at_home.factor_names)].to_numpy())
    assert abroad.outcome_losses(factors.to_numpy()) == pytest.approx(expected)


@pytest.mark.parametrize("flags", [{}, {"dof": 2, "downturn_lgd": True}])
def test_with_no_volatility_and_no_migration_it_is_the_default_model(flags):
    table = BOOK.assign(
        pd=[0.01, 0.01, 0.04, 0.002, 0, np.nan, np.nan], lgd=BOOK["lgd"].fillna(0), lgd_sd=[0.2] * 3 + [0] * 4
    )
    model = market(table, transitions=STILL, **NO_MOVES, **flags)
    default = (co.TCopula if flags else co.GaussianCopula)(co.Portfolio(table), **flags)
    factors = np.random.default_rng(0).normal(size=(40, len(default.factor_names)))
    defaults = np.random.default_rng(1).integers(2, size=(40, 5), dtype=np.int16) * (default.pd > 0)
    states = np.where(defaults, 3, np.maximum(model.today, 0)).astype(np.int16)
    assert model.chances(factors)[:, -1] == pytest.approx(default.chances(factors)[:, 0])
    assert model.expected_losses() == pytest.approx(default.expected_losses())
    found, expected = (
        each.factored_losses(factors, outcomes, np.random.default_rng(2)) @ each.loss_map
        for each, outcomes in ((model, states), (default, defaults))
    )
    assert found.toarray() == pytest.approx(expected.toarray())


def many_bonds(count, issuers):
    rng = np.random.default_rng(0)
    owners = rng.integers(issuers, size=count)
    ratings = np.array(STATES[:3])[owners % 3]
    spreads = rng.uniform(0.5, 2, count) * [SPREADS[rating] for rating in ratings]
    columns = {"id": range(count), "obligor": owners, "rating": ratings, "spread": spreads}
    return pd.DataFrame(ONE | columns | {"duration": rng.uniform(0.5, 18, count)})


@pytest.mark.parametrize("flags", [{}, {"dof": 4}, {"spread_volatility": 1.0, "rate_volatility": 0.03}])
def test_a_few_columns_stand_for_many_bonds_and_split_the_loss_by_source(flags):
    rng = np.random.default_rng(0)
    count = 600
    table = many_bonds(count, 6)
    model = market(table, issuer_spread_volatility=0, **flags)
    factors = rng.normal(size=(300, len(model.factor_names))) + 1
    outcomes = (model.chances(factors).cumsum(axis=1) < rng.random((300, 1, 6))).sum(axis=1).astype(np.int16)
    factored = model.factored_losses(factors, outcomes, rng)
    assert factored.nnz < 300 * count / 3

    index = model.portfolio.obligor_index
    by_state = model.outcome_losses(factors)
    states = outcomes[:, index]
    whole = np.take_along_axis(by_state, states[:, None], axis=1)[:, 0]
    loadings = [curve_loadings(bond, FIGURES) for _, bond in table.assign(**{"yield": 0.045}, maturity=100).iterrows()]
    b = model.market["rate_volatility"] * table["duration"].to_numpy() * np.transpose(loadings)
    of_curve = [model.factor_names.index(name) for name in ("rates", "slope", "curvature")]
    rates = -100 * np.expm1(-factors[:, of_curve] @ b - np.sum(b**2, axis=0) / 2)
    unchanged = by_state[:, model.today[index], np.arange(count)]
    alive = {"rates": rates, "spread": unchanged - rates, "migration": whole - unchanged}
    by_source = {source: lost * (states < 3) for source, lost in alive.items()} | {"default": whole * (states == 3)}
    for source, expected in by_source.items():
        chosen = model.column_sources == source
        errors = (factored[:, chosen] @ model.loss_map[chosen]).toarray() - expected
        assert np.sqrt(np.mean(errors**2)) < 0.03 and abs(errors.sum()) < 1e-4 * whole.sum()
    summed = np.take_along_axis(model.obligor_losses(factors, np.ones(count)), outcomes[:, None], axis=1)
    assert summed.sum() == pytest.approx(whole.sum(), rel=1e-4)


@pytest.mark.parametrize("years", [1 / 12, 1], ids=["month", "year"])
@pytest.mark.slow
def test_a_book_too_large_to_be_kept_exactly_agrees_too(years):
    book = many_bonds(60, 8).assign(kind="bond", par=100.0)
    book["sector"] = np.where(book["obligor"] < 4, "x", "y")
    model = market(book, sector_correlation=CORRELATIONS, horizon=years, pd_horizon=1)
    losses, _ = plain_simulation(book, 300_000, years=years)
    assert_like(model, losses)
    assert_like(model, losses, np.random.default_rng(0).uniform(-1, 1, 60))


def test_a_hedge_is_valued_from_its_premium_and_maturity():
    hedge = {"id": "H", "obligor": "B", "kind": "cds", "exposure": 50.0, "premium": 0.01, "maturity": 5.0, "lgd": 0.6}
    bond = pd.DataFrame(ONE | {"obligor": "B", "yield": 0.05})
    model = market(pd.concat([bond, pd.DataFrame([hedge])]), **NO_MOVES)
    rate = 0.03 + 0.01 / 0.6
    annuity = -np.expm1(-5 * rate) / rate
    expected = [50 * np.expm1(-annuity * 0.01 * (0.045 / 0.018 - 1)), -30]
    assert model.outcome_losses(np.ones((1, 1)))[0, 2:, 1] == pytest.approx(expected)


def test_zero_curves_give_the_spreads_at_each_bonds_duration():
    curves = pd.DataFrame({"term": [2, 14], "Govt": 0.03, "A": 0.035, "BBB": [0.04, 0.05], "BB": [0.08, 0.07]})
    logs = np.log1p(curves[["Govt", "BBB", "BB"]]).mean()
    ratio = (logs["BB"] - logs["Govt"]) / (logs["BBB"] - logs["Govt"])
    model = market(ONE, curves=curves, **NO_MOVES)
    assert model.outcome_losses(np.zeros((1, 1)))[0, 2, 0] == pytest.approx(-100 * np.expm1(-0.16 * (ratio - 1)))


def test_it_says_what_it_counts_and_assumes():
    model = market(BOOK)
    assert model.risks == "defaults, rating migration, spreads and interest rates"
    hedged = model.rebuilt(rate_volatility=0)
    assert hedged.risks == "defaults, rating migration and spreads; no rate risk"
    said = " ".join(model.notes.assumptions + model.notes.warnings)
    assert "of their rating's are raised to that: 1 position" in said and "interest-rate risk alone: 1 position" in said


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({"duration": np.nan}, {}, "'duration': no duration is given"),
        ({"duration": 2920.0}, {}, "years"),
        ({"spread": np.nan}, {}, "risk_free=0.04"),
        ({"rating": None}, {}, "no rating is given.*assume="),
        ({"lgd": np.nan}, {}, "no lgd"),
        ({"strike": 0.9, "expiry": 2}, {}, "no options"),
        ({}, {"curves": None}, "`curves`.*assume="),
        ({}, {"transitions": None}, "`transitions`.*assume="),
        ({}, {"curves": SPREAD_TABLE.assign(spread=[0, 0.01, 0.02])}, "make each one positive"),
        ({}, {"curves": SPREAD_TABLE.rename(columns={"spread": "yield"})}, "must give spreads"),
        ({}, {"dof": 2}, "more than 2 degrees"),
        ({}, {"spread_volatility": 33}, "^spread_volatility is 33"),
        ({}, {"rate_volatility": 0, "rate_credit_correlation": 0.1}, "would go unused"),
        ({}, {"rate_credit_correlation": 0.9}, "rate_credit_correlation is 0.9"),
        ({}, {"unhedged": True}, "would go unused"),
        ({}, {"foreign_rate_correlation": 0.5}, "would go unused"),
        ({"spread": 0.0}, {}, 'stands for a blank.*confirm="tight-spreads"'),
    ],
)
def test_bad_input_is_refused(changes, flags, message):
    with pytest.raises(co.InputError, match=message):
        market(ONE | changes, **flags)


@pytest.mark.parametrize(
    "command",
    [
        "risk --sampler glasserman-li --downturn-lgd --unhedged",
        "optimize --resamples 0 --model t --dof 6 --unhedged --horizon 1m",
        "frontier --points 2 --sampler crude --alpha 0.95",
        "study --repetitions 3 --alpha 0.95",
        "stress --stresses stresses.toml --unhedged",
    ],
)
@pytest.mark.slow
def test_every_command_takes_it(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WORLD.drop(columns=["par", "yield"]).fillna({"spread": 0}).to_csv("bonds.csv", index=False)
    (tmp_path / "stresses.toml").write_text(
        '[[stress]]\nname = "Wider"\nspread_shift = 0.01\nspread_volatility = 0.5\n'
    )
    name, *flags = f"{command} --confirm one-currency".split()
    done = cli(name, "bonds.csv", "--assume", "corporate-bonds", "--mark-to-market", "--samples", "1000", *flags)
    assert done.code == 0, done.err
    assert "changes in market value" in " ".join(done.out.split())


@pytest.mark.slow
def test_its_scenarios_come_back_from_their_files(tmp_path):
    scenarios = co.simulate(market(BOOK[:4]), 1000)
    losses, likelihoods = co.write_scenarios(scenarios, tmp_path / "run")
    again = co.read_scenarios(losses, likelihoods=likelihoods)
    assert again.matrix.times(np.ones(4)) == pytest.approx(scenarios.matrix.times(np.ones(4)))


@pytest.mark.parametrize("read_with", ["corporate-bonds", None])
def test_the_models_portfolio_knows_which_pds_are_assumed(read_with):
    table = pd.DataFrame(ONE | {"id": ["B", "C"], "pd": [0.002, np.nan]})
    model = co.MarkToMarket(co.read_portfolio(table, assume=read_with), assume="corporate-bonds")
    assert model.portfolio.is_assumed("pd").tolist() == [False, True]
