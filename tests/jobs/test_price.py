"""The price of a deal, against enumeration and against two whole runs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvar_opt as co
from cvar_opt.readers.portfolio.deals import DealFile, with_deals
from tests.jobs.enumerated import default_patterns, var_and_cvar

BOOK = pd.DataFrame(
    {
        "id": [f"L{number}" for number in range(10)],
        "obligor": [f"C{number}" for number in range(10)],
        "exposure": [310.0, 97, 143, 61, 83, 127, 53, 71, 109, 47],
        "pd": [0.002, 0.02, 0.01, 0.03, 0.015, 0.004, 0.04, 0.02, 0.00002, 0.05],
        "lgd": 0.5,
    }
)
# The largest client, a tiny loan to the safest, a middling one, and new clients that are tiny and safe, and huge.
DEALS = pd.DataFrame(
    {
        "id": ["large", "safe", "middling", "new and safe", "new and huge"],
        "obligor": ["C0", "C8", "C3", "N", "M"],
        "exposure": [150.0, 0.01, 20, 0.01, 500],
        "pd": [None, None, None, 0.00001, 0.003],
        "lgd": 0.4,
    }
)


def gaussian(table, **options):
    return co.GaussianCopula(co.read_portfolio(table), correlation=0.2, **options)


def exact_change(deal, alpha=0.999):
    is_new = deal["obligor"] not in set(BOOK["obligor"])
    patterns, probabilities = default_patterns(np.append(BOOK["pd"], deal["pd"] if is_new else 0.5), 0.2)
    losses = patterns[:, :-1] @ (BOOK["exposure"] * BOOK["lgd"]).to_numpy()
    added = patterns[:, -1 if is_new else int(deal["obligor"][1:])] * deal["exposure"] * deal["lgd"]
    return var_and_cvar(losses + added, probabilities, alpha)[1] - var_and_cvar(losses, probabilities, alpha)[1]


@pytest.fixture(scope="module")
def priced():
    return co.price(gaussian(BOOK), DEALS, hurdle=0.12)


def test_each_change_in_cvar_is_that_of_enumeration_and_is_precise(priced):
    exact = np.array([exact_change(deal) for _, deal in DEALS.iterrows()])
    found = priced.deals
    assert (np.abs(found["cvar_change"] - exact) < 4 * found["cvar_change_stderr"]).all()
    assert (found["cvar_change_stderr"] < 0.04 * exact).all()


def test_capital_and_spread_follow_from_the_change(priced):
    book, found = priced.book, priced.deals
    expected = DEALS["exposure"] * 0.4 * np.array([0.002, 0.00002, 0.03, 0.00001, 0.003])
    capital = (found["cvar_change"] - expected) * (book.var - book.expected_loss) / (book.cvar - book.expected_loss)
    np.testing.assert_allclose(found["expected_loss"], expected)
    np.testing.assert_allclose(found["economic_capital"], capital)
    np.testing.assert_allclose(found["break_even_spread"], (expected + 0.12 * capital) / DEALS["exposure"])


def test_the_json_has_the_stated_keys(priced):
    keys = ["id", "expected_loss", "cvar_change", "cvar_change_stderr", "economic_capital", "break_even_spread"]
    assert [list(deal) for deal in priced.to_dict()["deals"]] == [keys] * len(DEALS)


def test_a_spread_is_yearly_at_any_horizon():
    result = co.price(gaussian(BOOK, horizon=3, pd_horizon=1), DEALS.iloc[[2, 4]], hurdle=0.1, samples=2000)
    expected = np.array([20, 500]) * 0.4 * (1 - (1 - np.array([0.03, 0.003])) ** 3)
    np.testing.assert_allclose(result.deals["expected_loss"], expected)
    yearly = np.array([20, 500]) * 0.4 * np.array([0.03, 0.003]) + 0.1 * result.deals["economic_capital"]
    np.testing.assert_allclose(result.deals["break_even_spread"], yearly / [20, 500])


def test_threads_change_no_price():
    one, two = (co.price(gaussian(BOOK), DEALS, hurdle=0.12, samples=2000, threads=count).deals for count in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_sellers_and_hedges_are_priced_as_enumeration_has_them():
    hedge = {"id": "H", "obligor": "C0", "kind": "cds", "exposure": 250.0, "lgd": 0.5, "seller": "C1", "premium": 0.01}
    book = pd.concat([BOOK, pd.DataFrame([hedge])])
    deals = pd.DataFrame({"id": ["a", "b", "c"], "obligor": ["C1", "C0", "C2"], "exposure": 60.0, "lgd": 0.5})
    deals = deals.assign(kind=["loan", "loan", "cds"], seller=[None, None, "C1"], premium=[None, None, 0.01])
    found = co.price(gaussian(book), deals, hurdle=0.12).deals
    defaults, probabilities = default_patterns(BOOK["pd"].to_numpy(), 0.2)
    stands = 1 - defaults[:, 1]
    losses = defaults @ (BOOK["exposure"] * 0.5).to_numpy() - 125 * defaults[:, 0] * stands
    added = [30 * defaults[:, 1], 30 * defaults[:, 0], -30 * defaults[:, 2] * stands]
    before, *after = (var_and_cvar(losses + each, probabilities, 0.999)[1] for each in (0, *added))
    assert (np.abs(found["cvar_change"] - (np.array(after) - before)) < 4 * found["cvar_change_stderr"]).all()
    assert found["break_even_spread"][2] < 0


def test_several_defaults_of_one_client_count_under_creditrisk_plus():
    book = pd.DataFrame({"id": ["A", "B"], "obligor": ["A", "B"], "exposure": [3.0, 2], "pd": [0.3, 0.2], "lgd": 1.0})
    deals = pd.DataFrame({"id": ["D"], "obligor": ["A"], "exposure": [1.0]})
    model = co.CreditRiskPlus(co.read_portfolio(book), sector_variances={"all": 1.0})
    found = co.price(model, deals, hurdle=0.1, alpha=0.99, samples=8000).deals.iloc[0]
    first, second = (each.ravel() for each in np.mgrid[:40, :40])
    probabilities = stats.nbinom.pmf(first + second, 1, 1 / 1.5) * stats.binom.pmf(first, first + second, 0.6)
    before, after = (var_and_cvar(size * first + 2.0 * second, probabilities, 0.99)[1] for size in (3, 4))
    assert abs(found["cvar_change"] - (after - before)) < 4 * found["cvar_change_stderr"] < 0.1 * (after - before)


def bonds(count, prefix):
    rng = np.random.default_rng(count)
    names = [f"{prefix}{number}" for number in range(count)]
    figures = {"exposure": rng.uniform(50, 150, count), "spread": 0.02, "duration": rng.uniform(2, 8, count)}
    labels = {"rating": np.resize(["BB", "BBB", "A"], count), "sector": np.resize(["Energy", "Retail"], count)}
    return pd.DataFrame({"id": names, "obligor": names, "coupon": 0.05, "maturity": 6.0, **figures, **labels})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "columns"),
    [
        ({"model": "t", "dof": 5}, {}),
        ({"downturn_lgd": True}, {"lgd": 0.5, "lgd_sd": 0.2}),
        ({"migration": True}, {}),
        ({"mark_to_market": True}, {}),
        ({"mark_to_market": True, "model": "skew-t", "dof": 6, "skew": 0.5, "horizon": 0.25}, {}),
    ],
)
def test_a_change_is_that_between_two_whole_runs(flags, columns):
    book = bonds(30, "C").assign(**columns)
    deals = bonds(2, "D").assign(obligor=["C0", "New"], exposure=400.0, **columns)

    def model(table):
        return co.build_model(co.read_portfolio(table, assume="corporate-bonds"), **flags)

    before = co.risk(model(book), seed=1)
    for place, found in co.price(model(book), deals, hurdle=0.12).deals.iterrows():
        after = co.risk(model(pd.concat([book, deals.iloc[[place]]])), seed=2)
        error = np.linalg.norm([before.cvar_stderr, after.cvar_stderr, found["cvar_change_stderr"]])
        assert abs(found["cvar_change"] - (after.cvar - before.cvar)) < 4 * error < 0.15 * found["cvar_change"]
        assert found["expected_loss"] == pytest.approx(after.expected_loss - before.expected_loss)


def imported(book=BOOK):
    defaults = np.random.default_rng(0).random((4000, 10)) < BOOK["pd"].to_numpy()
    losses = defaults * (BOOK["exposure"] * 0.5).to_numpy()
    options = {"portfolio": co.read_portfolio(book), "hurdle": 0.12, "alpha": 0.95}
    return defaults, losses.sum(axis=1), co.ScenarioSet(losses, ids=BOOK["id"]), options


@pytest.mark.parametrize("book", [BOOK, BOOK.drop(columns=["pd", "lgd"])])
def test_on_imported_scenarios_a_deal_defaults_with_its_client(book):
    defaults, losses, scenarios, options = imported(book)
    result = co.price(scenarios, DEALS.iloc[:3].drop(columns="pd"), **options)
    added = defaults[:, 3] * 20 * 0.4
    before, after = (np.sort(each)[-200:].mean() for each in (losses, losses + added))
    assert result.deals["cvar_change"][2] == pytest.approx(after - before)
    assert result.deals["expected_loss"][2] == pytest.approx(added.mean())
    # The safest client defaults in no scenario, which does not make its loan free.
    assert result.to_dict()["deals"][1]["break_even_spread"] is None
    assert ("safe",) in [warning.items for warning in result.warnings]


def test_imported_scenarios_cannot_price_a_new_client():
    *_, scenarios, options = imported()
    with pytest.raises(co.InputError, match=r"no loan of 'N'.*only under a model"):
        co.price(scenarios, DEALS, **options)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"obligor": "C1", "pd": 0.03}, "has the pd 0.02 in the book"),
        ({"obligor": "Nobody"}, "A new one needs a PD or a rating"),
        ({"obligor": "Nobody", "rating": "BB+"}, "no single PD for the rating"),
        ({"obligor": "Nobody", "pd": 0.01}, "go by sector"),
        ({"obligor": "Nobody", "pd": 0.01, "sector": "Enrgy"}, "Did you mean 'Energy'"),
        ({"obligor": "Nobody", "pd": 0.01, "loading": 0.4}, "the book has no loading"),
        ({"obligor": "C1", "exposure": -5.0}, "an exposure above 0"),
        ({"pd": 0.01}, "no column says whose"),
    ],
)
def test_a_deal_that_cannot_be_placed_is_refused(row, message):
    book = co.read_portfolio(BOOK.assign(sector=["Energy", "Retail"] * 5))
    deals = pd.DataFrame([{"id": "D", "exposure": 10.0, "lgd": 0.4} | row])
    with pytest.raises(co.InputError, match=message):
        co.price(co.GaussianCopula(book, sector_correlation=(0.3, 0.1)), deals, hurdle=0.12)


def test_a_sector_like_one_of_the_books_is_new_once_confirmed():
    book = co.read_portfolio(BOOK.assign(sector=["Energy", "Retail"] * 5))
    deals = DEALS.iloc[[4]].assign(sector="Synergy")
    model = co.GaussianCopula(book, sector_correlation=(0.3, 0.1))
    result = co.price(model, deals, hurdle=0.12, samples=2000, confirm="new-sector")
    assert any("As confirmed, the deals bring a new sector" in said for said in result.assumptions)


@pytest.mark.parametrize(
    ("cells", "exposure", "expected_loss"),
    [
        ({"Amount": 100}, 100, 1.0),
        ({"Limit": 100}, 100, 1.0),
        ({"Limit": 100, "CCF": "75%", "Product": "RCF"}, 75, 0.75),
        ({"Limit": 100, "Outstanding": 20, "CCF": "50%", "Product": "Revolver"}, 60, 0.6),
        ({"Amount": 100, "Product": "CDS", "Tenor": "5Y"}, 100, -1.0),
        ({"Amount": 100, "Product": "CDS", "Tenor": "6M"}, 100, -0.5),
    ],
)
def test_a_deal_is_read_as_a_bank_writes_it(cells, exposure, expected_loss):
    deals = pd.DataFrame([{"Deal": "D", "Client": "C1", "LGD": "50%"} | cells])
    found = co.price(gaussian(BOOK), deals, hurdle=0.12, samples=1000, sampler="crude", alpha=0.9).prices.iloc[0]
    assert [found["exposure"], found["expected_loss"]] == pytest.approx([exposure, expected_loss], rel=0.01)


def test_a_pd_beside_a_book_in_percent_must_state_its_unit():
    model = gaussian(BOOK.assign(pd=[0.2, 2, 1, 3, 1.5, 0.4, 4, 2, 0.1, 5]))
    deals = pd.DataFrame({"obligor": ["New"], "exposure": 1000.0, "lgd": 0.5, "pd": 0.05})
    with pytest.raises(co.InputError, match=r"Head the column 'PD \(percent\)'"):
        co.price(model, deals, hurdle=0.12)
    found = co.price(model, deals.rename(columns={"pd": "PD (percent)"}), hurdle=0.12, samples=2000)
    assert found.deals["expected_loss"][0] == pytest.approx(0.25)


def test_the_command_writes_the_prices(cli, worked_cases, tmp_path):
    case = worked_cases / "bank"
    flags = ["--deals", case / "deals.csv", "--hurdle", 0.12, "--samples", 1000, "--out", tmp_path, "--json"]
    deals = pd.DataFrame(cli("price", "--settings", case / "settings.toml", *flags).json["deals"])
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "prices.csv")[list(deals)], deals)
    sheet = pd.read_excel(tmp_path / "prices.xlsx", "Deals", engine="openpyxl")
    np.testing.assert_allclose(sheet["Break even spread"], deals["break_even_spread"])


def test_blanks_take_the_books_one_answer_and_an_id_may_be_the_books():
    book = BOOK.assign(rating=BOOK["pd"].map("grade {}".format))
    deals = pd.DataFrame({"id": ["L1", "L2"], "obligor": ["c1", "New"], "exposure": 10.0, "lgd": [None, 0.3]})
    found = co.price(gaussian(book), deals.assign(rating=[None, "grade 0.04"]), hurdle=0.12, samples=2000).deals
    assert list(found["id"]) == ["L1", "L2"]
    np.testing.assert_allclose(found["expected_loss"], [10 * 0.5 * 0.02, 10 * 0.3 * 0.04])


def test_the_pd_floor_holds_for_stated_and_assumed_pds_of_deals():
    book = co.read_portfolio(BOOK, pd_floor=0.001, assume="corporate-bonds")
    deals = DEALS.assign(pd=[None, 0.00002, None, 0, None], rating=[None, None, None, None, "AAA"])
    joined = with_deals(book, DealFile(deals, pd_floor=0.001), None).portfolio
    assert joined.numbers("pd")[len(book) :].tolist() == [0.002, 0.001, 0.03, 0.001, 0.001]


def test_a_hurdle_in_percent_and_a_book_without_capital_are_refused():
    with pytest.raises(co.InputError, match=r"For 12% write 0\.12"):
        co.price(gaussian(BOOK), DEALS, hurdle=12)
    with pytest.raises(co.InputError, match="no economic capital"):
        co.price(gaussian(BOOK), DEALS, hurdle=0.12, alpha=0.6, samples=2000)


@pytest.mark.parametrize("held", ["USD", "EUR"])
@pytest.mark.parametrize(
    ("named", "spread"),
    [({"Currency": "EUR"}, 0.035), ({"Ccy": "EUR"}, 0.035), ({"Currency": "USD"}, 0.02), ({}, 0.02)],
)
def test_a_deal_is_in_its_own_currency_or_else_the_base_one(held, named, spread):
    bond = {"Rating": "BBB", "YTM (%)": 6.0, "Duration": 5.0}
    rates = {"USD": 0.04, "EUR": 0.025}
    fund = pd.DataFrame({"id": ["A", "B"], "Market Value (USD)": [200.0, 100], "Currency": ["USD", held], **bond})
    book = co.read_portfolio(fund, assume="corporate-bonds", risk_free=rates)
    deal = pd.DataFrame({"id": ["N"], "Market Value (USD)": 50.0, **bond, **named})
    joined = with_deals(book, DealFile(deal, risk_free=rates), None).portfolio
    assert (joined.labels("currency")[-1] or "USD") == next(iter(named.values()), "USD")
    assert joined.numbers("spread")[-1] == pytest.approx(spread)


def test_a_remedy_that_would_change_the_book_too_comes_with_one_for_the_deals_alone():
    with pytest.raises(co.InputError, match=r"columns=\{.*For the deals alone, say it in their header"):
        co.price(gaussian(BOOK), DEALS.rename(columns={"exposure": "zzz"}), hurdle=0.12)
