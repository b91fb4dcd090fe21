"""From an export with no issuers, ratings or PDs to a portfolio: what is assumed, and what is doubted."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from readers.checks import holds, mentions

import cvar_opt as co
from benchmarks.generated_export import write_case

ASSUME = {"assume": "corporate-bonds"}
FACTORS = {"AAA": 1, "AA+": 10, "AA": 20, "AA-": 40, "A+": 70, "A": 120, "A-": 180, "BBB+": 260, "BBB": 360}
FACTORS |= {"BBB-": 610, "BB+": 940, "BB": 1350, "BB-": 1766, "SOV": 1}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The folder of the generated fund, and the truth about its bonds by CUSIP."""
    folder = tmp_path_factory.mktemp("fund")
    return folder, write_case(folder).set_index("cusip")


def read_case(case, **options):
    book = co.read_portfolio(case[0] / "holdings.csv", **ASSUME, **options)
    return book, book.table[~book.is_cash].join(case[1].add_prefix("true_"), on="CUSIP")


def test_the_worked_case_is_the_generators(case, worked_cases):
    for name in ("holdings.csv", "index.csv", "risk_free.csv"):
        assert (worked_cases / "fund" / name).read_text("utf-8") == (case[0] / name).read_text("utf-8")


def test_the_generated_fund_gives_back_its_issuers_spreads_and_ratings(case):
    book, bonds = read_case(case, risk_free=case[0] / "risk_free.csv", average_rating="A-")
    assert bonds.groupby("obligor")["true_issuer"].nunique().max() == 1
    assert bonds.groupby("true_issuer")["obligor"].nunique().max() == 1
    curve = pd.read_csv(case[0] / "risk_free.csv")
    years = (pd.to_datetime(bonds["maturity"]) - pd.Timestamp("2025-11-28")).dt.days / 365.25
    terms = np.fmin(-np.log(np.maximum(1 - bonds["duration"] * bonds["yield"], 1e-300)) / bonds["yield"], years)
    rates = np.expm1(np.interp(terms, curve["Term"].str[:-1].astype(int), np.log1p(curve["Government (%)"] / 100)))
    is_corporate = bonds["true_rating"] != "SOV"
    assert bonds["spread"].to_numpy() == pytest.approx(((bonds["true_ytw"] - rates) * is_corporate), abs=1e-12)
    assert np.average(bonds["rating"].map(FACTORS), weights=bonds["exposure"]) == pytest.approx(180, rel=0.02)
    ranks = bonds[is_corporate][["rating", "true_rating"]].map(list(FACTORS).index)
    assert ranks.corr().iloc[0, 1] > 0.9
    assert (book.is_government.sum(), book.as_of, book.notes.warnings) == (2, datetime.date(2025, 11, 28), ())
    assert book.labels("maturity")[book.is_cash].tolist() == [""]
    mentions(book.notes.assumptions, "The PD is that of corporate-bonds", "341 positions", "97.8% of the total")


def test_the_slope_of_the_curve_does_not_pass_for_credit_risk(read):
    rows = [
        f"{issuer}{term},{issuer},100,{term},{level + 8 * term}"
        for issuer, level, terms in (
            ("Short", 60, range(1, 11)),
            ("Long", 60, range(11, 21)),
            *((f"All{n}", 40 + 9 * n, range(1, 21)) for n in range(4)),
        )
        for term in terms
    ]
    book = read("id,issuer,exposure,duration,OAS (bp)\n" + "\n".join(rows), **ASSUME)
    ratings = dict(zip(book.labels("obligor"), book.labels("rating"), strict=True))
    assert ratings["Short"] == ratings["Long"] != ratings["All0"]
    mentions(book.notes.warnings, "set the level badly", "average")


def test_nothing_is_assumed_unasked_and_the_error_offers_it(read):
    book = read("id,rating,exposure\na,A,1")
    assert book.assumptions is None
    for needs in (book.obligor_pd, book.lgd):
        with pytest.raises(co.InputError, match=r"assume.*corporate-bonds"):
            needs()


def test_only_blanks_are_filled(read):
    text = """
        id,issuer,rating,exposure,pd,lgd,Payment Rank,OAS (bp)
        a,Alder,Baa1,100,0.004,0.3,Sr Unsecured,100
        b,Alder,,100,,,Subordinated,
        c,Birch,BB-/Stable,100,,,1st Lien Secured,300
        d,Cedar,,100,0.0005,,Sr Non-Preferred,70
        e,Dogwood,NR,100,,,Jr Subordinated,440
    """
    book = read(text, **ASSUME)
    assert book.obligor_pd() == pytest.approx([0.004, 0.01, 0.0005, 0.033])
    holds(book, lgd=[0.3, 0.67, 0.46, 0.62, 0.78], spread=[0.01, 0.0122, 0.03, 0.007, 0.044])
    assert book.labels("rating").tolist() == ["Baa1", "BBB+", "BB-/Stable", "A", "B"]
    assert book.is_assumed("pd").tolist() == [False, False, True, False, True]
    holds(read(text, **ASSUME, lgd=0.5), lgd=[0.3, 0.5, 0.5, 0.5, 0.5])


def test_an_obligor_has_one_rating_and_its_bonds_keep_theirs_beside_it(read):
    text = "id,issuer,rating,exposure\na,Alder,BBB,300\nb,Alder,BB+,100\nc,Birch,A-1+,50\nd,Cedar,Baa1/BBB,50"
    book = read(text, **ASSUME)
    assert book.labels("rating").tolist() == ["BBB", "BBB", "AA-", "Baa1/BBB"]
    holds(book, pd=[0.00145, 0.00145, 0.00025, 0.00145])
    assert book.labels("bond_rating").tolist() == ["BBB", "BB+", "A-1+", "Baa1/BBB"]


def test_rated_issuers_set_the_level_for_the_unrated(read):
    usual = {"AA": 60, "A": 90, "A-": 104, "BBB": 145, "BB": 270}
    rows = "".join(f"{rating},{rating},100,{2 * spread}\n" for rating, spread in usual.items())
    book = read(f"id,rating,exposure,spread\n{rows}x,,100,244", **ASSUME)
    assert (book.labels("rating")[-1], book.notes.warnings) == ("BBB+", ())


def test_ratings_on_a_scale_of_ones_own_are_left_alone(read):
    book = read("id,rating,exposure,spread\na,3,1,100\nb,7,1,300", **ASSUME)
    assert book.labels("rating").tolist() == ["3", "7"] and book.lgd().tolist() == [0.62, 0.62]
    with pytest.raises(co.InputError, match="only for the agencies' ratings"):
        book.obligor_pd()


def test_only_a_government_that_borrows_at_the_riskless_rate_is_riskless(read):
    text = """
        id,issuer,Sector,rating,exposure,yield
        a,Home,Treasury,,100,4.2%
        b,Abroad,Treasury,,100,8.5%
        c,Offshore,Government,BB,100,4.5%
        d,Province,Other,Sovereign,100,4.6%
        e,Agency,Government Related,AAA,100,4.3%
    """
    book = read(text, **ASSUME, risk_free=0.04, pd_floor=0.0003)
    assert book.is_government.tolist() == [True, False, False, True, False]
    holds(book, pd=[0, 0.033, 0.0055, 0, 0.0003], spread=[0, 0.045, 0.005, 0, 0.003])
    assert not any("riskless" in warning for warning in book.notes.warnings)


def test_an_assumed_spread_is_no_return(read):
    assert read("id,rating,exposure\na,A,1", **ASSUME).expected_returns(None)[0] is None
    book = read("id,rating,exposure,yield\na,A,1,0.05", **ASSUME, risk_free="4%")
    assert book.expected_returns(np.zeros(1))[0] == pytest.approx([0.05])


def test_a_missing_duration_is_that_of_the_cash_flows(read):
    text = "Holdings as of 2025-06-30\n\nid,rating,exposure,coupon,yield,maturity\na,A,1,6%,5%,2035-06-30"
    times = np.arange(1, 21) / 2
    values = (3 + 100 * (times == 10)) * 1.025 ** (-2 * times)
    assert read(text, **ASSUME).numbers("duration") == pytest.approx([times @ values / values.sum() / 1.025], rel=1e-3)


@pytest.mark.parametrize(
    ("text", "options", "parts"),
    [
        ("yield\na,1,0.05", ASSUME, ("row 2", "no rating, PD or spread", "risk")),
        ("desk\na,1,x", ASSUME, ("Add a rating, pd or spread column",)),
        ("spread\na,1,100", {"average_rating": "A"}, ("needs", "corporate-bonds")),
        ("spread\na,1,100", ASSUME | {"average_rating": "good"}, ("from AAA to CC",)),
        ("rating\na,1,A", ASSUME | {"average_rating": "A"}, ("is not used",)),
        ("rating,spread\na,99,B,400\nb,1,,90", ASSUME | {"average_rating": "A"}, ("cannot be met", "is B.")),
        ("yield\na,1,0.05", {"risk_free": 4.1}, ("0.041 for 4.1%",)),
        ("yield\na,1,0.05", {"risk_free": float("nan")}, ("0.041 for 4.1%",)),
        ("yield\na,1,0.05", {"risk_free": 0.06}, ("above the yield of most bonds",)),
        ("spread\na,1,100", {"risk_free": 0.04}, ("is not used",)),
        ("yield\na,1,0.05", {"risk_free": pd.DataFrame({"term": [1, 5], "govt": [3.0, 4.0]})}, ("no duration",)),
    ],
)
def test_what_cannot_be_assumed_is_refused(refusal, text, options, parts):
    mentions(refusal("id,exposure," + text, **options), *parts)


def test_yields_are_checked_with_no_date_for_the_holdings(case, read):
    undated = "".join((case[0] / "holdings.csv").read_text("utf-8").splitlines(keepends=True)[3:])
    book = read(undated, columns={"yield_to_worst": "@none"})
    assert book.as_of is None
    assert {id_[2:-1] for id_ in book.outliers} == set(case[1].index[case[1]["ytm"] > case[1]["ytw"]])


def test_init_writes_assumptions_and_issuers_that_are_read_back_as_edited(write, cli):
    rows = ["a,DUKE ALDER CORP,100,5", "b,DUKE ALDER FLORIDA LLC,100,5", "c,=Müller AG,100,6", "d,BIRCH INC,100,5.2"]
    write("\n".join(["id,Name,exposure,YTM (%)", *rows]))
    assert cli("init", "book.csv", "--assume", "corporate-bonds", "--risk-free", 0.04).code == 0
    issuers = pd.read_csv("issuers.csv", encoding="utf-8-sig", dtype=str).set_index("Name")
    assert issuers["issuer"].tolist() == ["'=Müller AG", "BIRCH INC", "DUKE ALDER CORP", "DUKE ALDER CORP"]
    issuers.loc["DUKE ALDER FLORIDA LLC", ["issuer", "rating"]] = "Florida", "AA"
    issuers.to_csv("issuers.csv")
    Path("assumptions.toml").write_text(Path("assumptions.toml").read_text("utf-8").replace('"62%"', '"50%"'), "utf-8")
    few = ["--sampler", "crude", "--samples", 640, "--alpha", 0.9]
    result = cli("risk", "--settings", "settings.toml", *few, "--json").json
    # Spreads of 100, 200 and 120 bp are nearest to those of A-, BB+ and BBB+.
    assert result["expected_loss"] == pytest.approx(50 * (0.00068 + 0.00017 + 0.0033 + 0.00097))

    before = Path("issuers.csv").read_bytes()
    done = cli("init", "--settings", "settings.toml", "--force")
    assert (done.code, Path("issuers.csv").read_bytes()) == (2, before)
    mentions(done.err, "is an input of this run")


def test_init_never_replaces_the_portfolio(write, cli):
    done = cli(
        "init", write("Name,rating,exposure\nAlder,A,1", "issuers.csv"), "--assume", "corporate-bonds", "--force"
    )
    assert (done.code, Path("issuers.csv").read_text("utf-8")) == (2, "Name,rating,exposure\nAlder,A,1")


def test_the_stresses_that_init_writes_run(case, cli, tmp_path):
    flags = ["--assume", "corporate-bonds", "--risk-free", case[0] / "risk_free.csv", "--average-rating", "A-"]
    assert cli("init", case[0] / "holdings.csv", *flags, "--out", tmp_path).code == 0
    files = ["--settings", tmp_path / "settings.toml", "--stresses", tmp_path / "stresses.toml"]
    result = cli("stress", *files, "--sampler", "crude", "--samples", 640, "--alpha", 0.9, "--json").json
    losses = {stress["name"]: stress["current"]["immediate_loss"] for stress in result["stresses"]}
    largest = case[1].assign(value=lambda bonds: bonds["par"] * (bonds["price"] + bonds["accrued"]) / 100)
    largest = largest[largest["rating"] != "SOV"].groupby("issuer")[["value", "par"]].sum().nlargest(1, "value").iloc[0]
    assert losses["Largest issuer fails"] == pytest.approx(largest["value"] - 0.38 * largest["par"])
    assert {"Defaults triple", "One notch down", "Rates 100 bp higher", "Banking in trouble"} <= set(losses)
    assert min(losses[name] for name in ("Pandemic of 2020", "Inflation of 2022", "Credit crisis of 2008")) > 0
    assert "Fat tails" in losses


@pytest.mark.parametrize("volatility", [0, 0.01])
def test_init_shifts_rates_only_if_they_are_not_hedged(write, cli, volatility):
    book = write("id,rating,exposure,spread,duration\na,A,100,90bp,5")
    cli("init", book, "--assume", "corporate-bonds", "--mark-to-market", "--rate-volatility", volatility)
    assert ("rate_shift" in Path("stresses.toml").read_text("utf-8")) == (volatility > 0)


@pytest.mark.parametrize("seed", range(25))
def test_any_mixture_of_blanks_is_filled_whole_and_nothing_given_changes(seed):
    rng, count = np.random.default_rng(seed), 40
    issuers = rng.integers(0, 12, count)
    table = pd.DataFrame(
        {
            "id": [f"B{row}" for row in range(count)],
            "Name": [f"Issuer {issuer} Inc" + rng.choice(["", " MTN"]) for issuer in issuers],
            "kind": rng.choice(["bond", "cash"], count, p=[0.95, 0.05]),
            "exposure": rng.choice([0, -5, 10, 50, 100], count, p=[0.1, 0.05, 0.25, 0.3, 0.3]),
            "yield": rng.uniform(0.043, 0.06, count),
            "duration": rng.choice(rng.uniform(1, 15, rng.integers(1, 30)), count),
            "Sector": np.array(["Banks", "Energy", "Treasury"])[issuers % 3],
            "rating": rng.choice(["A", "Baa2", "NR", "BB+", "D", "AA"], count),
            "pd": 0.001 * (1 + issuers),
            "lgd": rng.uniform(0.3, 0.7, count),
        }
    )
    for name in ("duration", "Sector", "rating", "pd", "lgd"):
        table[name] = table[name].mask(rng.random(count) < rng.choice([0, 0.3, 0.9, 1]))
    held = table.iloc[:30]
    index = table.iloc[10:].assign(exposure=7.0, kind=lambda rows: rows["kind"].where(rows.index < 30, "bond"))
    book = co.read_portfolio(held, **ASSUME, risk_free=0.04, benchmark=index if seed % 2 else None)
    is_bond = ~book.is_cash
    assert ((book.obligor_pd()[book.obligor_index] > 0) == (is_bond & ~book.is_government)).all()
    assert (book.lgd()[is_bond] > 0).all() and all(book.labels("rating")[is_bond])
    assert not np.isnan(book.numbers("spread")[is_bond]).any()
    for name in ("pd", "lgd"):
        given = held[name].notna().to_numpy()
        assert book.numbers(name)[:30][given] == pytest.approx(held[name][given].to_numpy())
        assert not book.is_assumed(name)[:30][given].any()
