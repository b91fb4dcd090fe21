"""The market-value model, against a plain simulation that shares none of its code, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from models.small_cases import MATRIX, SPREAD_TABLE, SPREADS, STATES, normal_nodes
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
ONE = {"id": ["B"], "exposure": 100.0, "rating": "BBB", "lgd": 0.6, "spread": 0.02, "duration": 8.0}
STILL = pd.DataFrame(np.eye(3, 4), STATES[:3], STATES)


def market(table, **flags):
    return co.MarkToMarket(co.Portfolio(pd.DataFrame(table)), **{"transitions": MATRIX, "curves": SPREAD_TABLE} | flags)


def plain_simulation(count, dof=None, skew=0.0, on_assets=0.0, spreads=None, ratings=("BBB", "BB", "A")):
    """The losses (count, 7) of BOOK, with asset correlations of 0.3 within and 0.15 between sectors."""
    rng = np.random.default_rng(1)
    common, first, second, u, own_rate = rng.normal(size=(5, count))
    systematic = np.sqrt(0.15) * (common + np.array([first, first, second]))
    # The rate factor leans on the mean of the obligors' systematic parts, the government's being the market alone.
    mean = np.sqrt(0.15) * (common + first / 2 + second / 4)
    lean = -on_assets / (0.15 * 21 / 16)
    x = lean * mean + np.sqrt(1 - lean**2 * 0.15 * 21 / 16) * own_rate
    shock = np.sqrt(rng.chisquare(dof, count) / dof) if dof else 1
    systematic = (systematic + skew * (np.abs(rng.normal(size=count)) - np.sqrt(2 / np.pi))) / shock
    latent = systematic + np.sqrt(0.7) * rng.normal(size=(3, count)) / shock
    y = systematic / np.sqrt((0.3 + skew**2 * (1 - 2 / np.pi)) * (dof / (dof - 2) if dof else 1))
    losses = np.zeros((count, 7))
    spreads = spreads or [0.02, 0.012, 0.04, 0.0005, 0.015]
    for row, obligor, spread, spread_duration, duration in zip(
        [0, 1, 2, 3, 5], [0, 0, 1, 2, 0], spreads, [9, 5, 4, 12, 4.5], [9, 0.2, 4, 12, 0], strict=True
    ):
        rating, bond = ratings[obligor], BOOK.iloc[row]
        state = np.searchsorted(np.quantile(latent[obligor], np.cumsum(MATRIX.loc[rating][:3])), latent[obligor])
        ratio = np.array([*SPREADS.values(), 0])[state] / SPREADS[rating]
        moved = spread * ratio * np.exp(0.33 * (0.8 * y[obligor] + 0.6 * u) - 0.33**2 / 2)
        lost = bond["exposure"] * (1 - np.exp(-spread_duration * (moved - spread) - duration * 0.01 * x))
        losses[:, row] = np.where(state == 3, bond["exposure"] - (1 - bond["lgd"]) * bond["par"], lost)
    losses[:, 4] = 60 * (1 - np.exp(-0.07 * x))
    return losses * [1, 1, 1, 1, 1, -1, 1]


def assert_like(model, losses, immediate=0.0):
    count, totals = len(losses), losses.sum(axis=1)
    errors = np.abs(model.expected_losses() + immediate - losses.mean(axis=0))
    assert np.all(errors <= 4 * losses.std(axis=0) / np.sqrt(count) + 1e-12)
    found, var = co.risk(model, alpha=0.99, samples=10_000), np.quantile(totals, 0.99)
    excess = np.maximum(totals - var, 0) / 0.01
    error = np.hypot(found.cvar_stderr, excess.std() / np.sqrt(count))
    assert abs(found.cvar + np.sum(immediate) - var - excess.mean()) < 4 * error < 0.02 * var


@pytest.mark.parametrize(
    ("copula", "on_assets"), [({}, 0.0), ({}, -0.3), ({"dof": 6}, 0.2), ({"dof": 8, "skew": 0.8}, 0)]
)
@pytest.mark.slow
def test_it_agrees_with_a_plain_simulation(copula, on_assets):
    model = market(BOOK, sector_correlation=(0.3, 0.15), rate_credit_correlation=on_assets, **copula)
    assert_like(model, plain_simulation(800_000, on_assets=on_assets, **copula))


def test_a_stressed_model_runs_on_from_the_values_that_are_left():
    base, changes = market(BOOK, sector_correlation=(0.3, 0.15)), {"downgrade": 3, "spread_shift": 0.005}
    model, immediate = stressed(base, np.arange(7) < 2, changes, {}, "S")
    before = np.array([0.02, 0.012, 0.04, 0.0005, 0.015])
    after = np.where([True, True, False, False, True], before * 0.045 / 0.018 + 0.005, before)
    left = np.exp(-np.insert([9, 5, 4, 12, 4.5] * (after - before), [4, 5], 0))
    values = np.array([90, 55, 80, 120, 60, -40, 0])
    assert immediate == pytest.approx(values * (1 - left))
    losses = plain_simulation(500_000, spreads=list(after), ratings=("BB", "BB", "A"))
    in_default = np.isclose(losses, [50, 35, 40, 82.5, np.inf, -24, np.inf], rtol=1e-13, atol=0)
    assert_like(model, np.where(in_default, losses, immediate + left * losses), immediate)


def test_a_bond_that_cannot_default_or_migrate_has_its_closed_form():
    on_rates, z = market(ONE, transitions=STILL, spread_volatility=0), stats.norm.ppf(0.99)
    assert on_rates.expected_losses() == pytest.approx([-100 * np.expm1(0.08**2 / 2)], rel=1e-9)
    found = co.risk(on_rates, alpha=0.99, samples=10_000)
    exact = 100 * (1 - np.exp(0.08**2 / 2) * stats.norm.sf(z + 0.08) / 0.01)
    assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.01 * exact

    on_spreads = market(ONE, transitions=STILL, rate_volatility=0)

    def loss(w):
        return -100 * np.expm1(-0.16 * np.expm1(0.33 * w - 0.33**2 / 2))

    nodes, weights = normal_nodes(40)
    assert on_spreads.expected_losses() == pytest.approx([weights @ loss(nodes)], rel=1e-7)
    found, exact = co.risk(on_spreads, alpha=0.99, samples=10_000), stats.norm.expect(loss, lb=z, ub=12) / 0.01
    assert abs(found.cvar - exact) < 4 * found.cvar_stderr < 0.01 * exact


@pytest.mark.parametrize("flags", [{}, {"dof": 2, "downturn_lgd": True}])
def test_with_no_volatility_and_no_migration_it_is_the_default_model(flags):
    table = BOOK.assign(
        pd=[0.01, 0.01, 0.04, 0.002, 0, np.nan, np.nan], lgd=BOOK["lgd"].fillna(0), lgd_sd=[0.2] * 3 + [0] * 4
    )
    model = market(table, transitions=STILL, spread_volatility=0, rate_volatility=0, **flags)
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


@pytest.mark.parametrize("flags", [{}, {"dof": 4}, {"spread_volatility": 1.0, "rate_volatility": 0.03}])
def test_a_few_columns_stand_for_many_bonds_and_split_the_loss_by_source(flags):
    rng, count = np.random.default_rng(0), 600
    owners, durations = rng.integers(6, size=count), rng.uniform(0.5, 18, count)
    table = {"id": range(count), "obligor": owners, "rating": np.array(STATES[:3])[owners % 3], "duration": durations}
    model = market(ONE | table | {"spread": rng.uniform(0.002, 0.04, count)}, **flags)
    factors = rng.normal(size=(300, len(model.factor_names))) + 1.5
    outcomes = (model.chances(factors).cumsum(axis=1) < rng.random((300, 1, 6))).sum(axis=1).astype(np.int16)
    factored, index = model.factored_losses(factors, outcomes, rng), model.portfolio.obligor_index
    assert factored.shape[1] < count / 2

    by_state, states = model.outcome_losses(factors), outcomes[:, index]
    whole = np.take_along_axis(by_state, states[:, None], axis=1)[:, 0]
    rates = -100 * np.expm1(-durations * model.market["rate_volatility"] * factors[:, [1]])
    unchanged = by_state[:, model.today[index], np.arange(count)]
    jumps = {"migration": (whole - unchanged) * (states < 3), "default": (whole - unchanged) * (states == 3)}
    for source, expected in ({"rates": rates, "spread": unchanged - rates} | jumps).items():
        chosen = model.column_sources == source
        errors = (factored[:, chosen] @ model.loss_map[chosen]).toarray() - expected
        assert np.sqrt(np.mean(errors**2)) < 0.03 and abs(errors.sum()) < 1e-4 * whole.sum()
    summed = np.take_along_axis(model.obligor_losses(factors, np.ones(count)), outcomes[:, None], axis=1)
    assert summed.sum() == pytest.approx(whole.sum(), rel=1e-4)


def test_a_hedge_is_valued_from_its_premium_and_maturity():
    hedge = {"id": "H", "obligor": "B", "kind": "cds", "exposure": 50.0, "premium": 0.01, "maturity": 5.0}
    model = market(pd.concat([pd.DataFrame(ONE).assign(obligor="B"), pd.DataFrame([hedge])]))
    widening = 0.01 * (0.045 / 0.018 * np.exp(0.33 * 1.4 - 0.33**2 / 2) - 1)
    expected = [50 * np.expm1(100 * np.expm1(-0.05) * widening), -30]
    assert model.outcome_losses(np.ones((1, 3)))[0, 2:, 1] == pytest.approx(expected)


def test_zero_curves_give_the_spreads_at_each_bonds_duration():
    curves = pd.DataFrame({"term": [2, 14], "Govt": 0.03, "A": 0.035, "BBB": [0.04, 0.05], "BB": [0.08, 0.07]})
    logs = np.log1p(curves[["Govt", "BBB", "BB"]]).mean()
    ratio = (logs["BB"] - logs["Govt"]) / (logs["BBB"] - logs["Govt"])
    model = market(ONE, curves=curves, spread_volatility=0, rate_volatility=0)
    assert model.outcome_losses(np.zeros((1, 1)))[0, 2, 0] == pytest.approx(-100 * np.expm1(-0.16 * (ratio - 1)))


def test_it_says_what_it_counts_and_assumes():
    model = market(BOOK)
    assert model.risks == "defaults, rating migration, spreads and interest rates"
    hedged = model.rebuilt(rate_volatility=0)
    assert hedged.risks == "defaults, rating migration and spreads; no rate risk"
    said = " ".join(model.notes.assumptions + model.notes.warnings)
    assert "count as 5 bp: 1 position" in said and "interest-rate risk alone: 1 position" in said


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
        ({"spread": 0.0}, {}, 'stands for a blank.*confirm="tight-spreads"'),
    ],
)
def test_bad_input_is_refused(changes, flags, message):
    with pytest.raises(co.InputError, match=message):
        market(ONE | changes, **flags)


@pytest.mark.parametrize(
    "command",
    [
        "risk --sampler glasserman-li --downturn-lgd",
        "optimize --resamples 0 --model t --dof 6",
        "frontier --points 2 --sampler crude --alpha 0.95",
        "study --repetitions 3 --alpha 0.95",
        "stress --stresses stresses.toml",
    ],
)
@pytest.mark.slow
def test_every_command_takes_it(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK[:4].to_csv("bonds.csv", index=False)
    (tmp_path / "stresses.toml").write_text(
        '[[stress]]\nname = "Wider"\nspread_shift = 0.01\nspread_volatility = 0.5\n'
    )
    name, *flags = command.split()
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
