"""Slips in a mandate file, and the files that `init` writes."""

import re
import tomllib
from pathlib import Path

import pytest

import cvar_opt as co

BONDS = """id,issuer,kind,sector,exposure,pd,lgd,spread,premium,duration
B01,Alder,bond,Energy,400,0.01,0.6,0.02,,3
B02,Birch,bond,Banks,300,0.02,0.6,0.03,,5
B03,Cedar,bond,Retail,200,0.04,0.6,0.05,,8
B04,Damson,bond,Retail,0,0.01,0.6,0.02,,4
B05,Elm,bond,Banks,-50,0.02,0.6,0.02,,4
Cash,Cash,cash,,100,,,0,,
H1,Cedar,cds,Retail,250,,,,0.03,
"""
SLIPS = [
    ("# Nothing yet.", "has no keys"),
    ("min_retrun = 0.05", "'min_return'"),
    ('objective = "min-cavr"', "'min-cvar'"),
    ("[position]\nmax_multiple = 2", "'positions'"),
    ("[positions]\nmax_mutliple = 2", "'max_multiple'"),
    ('[positions]\nfrozen = ["B011"]', "'B01'"),
    ('[[groups]]\nby = "secter"\nmax_weight = 0.5', "'sector'"),
    ('[[groups]]\nwhere = { sector = ["Enrgy"] }\nmax_weight = 0.5', "'Energy'"),
    ('[[groups]]\nby = "sector"\nmax = 0.5', "'max_weight'"),
    ('[[averages]]\nof = "duraton"\nmax = 5', "'duration'"),
    ("[trading]\nmin_return = 0.05", "top of the file"),
    ("max_turnover = 0.2", "under [trading]"),
    ('[groups]\nby = "sector"', "double brackets"),
    ("[positions]\nmax_weight = 25", "For 25% write 0.25"),
    ('[[groups]]\nby = "sector"\nmax_weight = 25', "For 25% write 0.25"),
    ("min_return = 5.5", "For 5.5% write 0.055"),
    ("[trading]\nmax_turnover = 20", "For 20% write 0.2"),
    ("[trading]\ncost = 0.1%", "no % sign"),
    ("budget = 900\ncash_flow = -50", "Give one of them"),
    ("cash_flow = -5000", "Take out less"),
    ("budget = 1e300", "which is the limit"),
    ('objective = "min-worst-cvar"', "--stresses"),
    ('[[cvar_limits]]\nalpha = 0.99\nmax = 90\nstress = "Banks"', "--stresses"),
    ('[positions]\nno_buy = "B01"', '"all"'),
    ('[[averages]]\nof = "warf"\nmax = 500', "agency rating"),
    ('[[averages]]\nof = "duration"\nmax = "BBB"', "Give a number"),
    ('[[averages]]\nof = "rating"\nmin = "BBB"\nmax = "A"', "Swap them"),
    ('[[averages]]\nof = "duration"\nmax = 5\nsoft = "yes"', "true or false"),
]


@pytest.fixture(autouse=True)
def bonds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bonds.csv").write_text(BONDS)


@pytest.mark.parametrize(("text", "advice"), SLIPS)
def test_a_slip_is_refused_with_its_remedy(cli, tmp_path, text, advice):
    (tmp_path / "limits.toml").write_text(text)
    done = cli("optimize", "bonds.csv", "--mandate", "limits.toml")
    assert done.code == 2
    assert "limits.toml" in done.err
    assert advice in " ".join(done.err.split())


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_mandate_reads_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "limits.toml").write_bytes('[positions]\r\nfrozen = ["Société"]\r\n'.encode(encoding))
    assert co.read_mandate("limits.toml").positions.frozen == ("Société",)


def test_none_stands_for_the_default_of_any_key():
    assert co.read_mandate({"objective": None, "positions": {"frozen": None, "no_buy": None}}) == co.Mandate()


def test_the_floor_is_read_in_any_case():
    assert co.read_mandate({"min_return": "Current"}).min_return == "current"


def test_the_files_of_init_run_as_they_are_from_any_folder(cli, tmp_path, monkeypatch):
    assert cli("init", "bonds.csv", "--correlation", 0.3, "--alpha", 0.99, "--out", "desk").code == 0
    monkeypatch.chdir(tmp_path.parent)
    flags = ("--settings", tmp_path / "desk" / "settings.toml", "--samples", 2000, "--json")
    assert not [warning for warning in cli("risk", *flags).json["warnings"] if "the limit of" in warning]
    found = cli("optimize", *flags, "--resamples", 0).json
    assert found["alpha"] == 0.99
    assert found["mandate"] == co.read_mandate(tmp_path / "desk" / "mandate.toml").to_dict()
    assert found["optimal"]["cvar"] < found["current"]["cvar"]


@pytest.mark.slow
def test_a_bank_can_switch_on_the_limits_in_money_that_init_offers(cli, tmp_path):
    assert cli("init", Path(__file__).parents[2] / "scenarios" / "bank" / "loans.csv", "--alpha", 0.95).code == 0
    sections = (tmp_path / "mandate.toml").read_text().split("\n\n")
    switched = [re.sub(r"(?m)^# ", "", lines) if "max_amount" in lines else lines for lines in sections]
    (tmp_path / "mandate.toml").write_text("\n\n".join(switched))
    few = ("--sampler", "crude", "--samples", 1280, "--resamples", 0)
    found = cli("optimize", "--settings", "settings.toml", *few, "--json").json
    amounts = [limit for limit in found["limits"] if limit["key"].endswith("max_amount")]
    assert len({limit["key"] for limit in amounts}) == 4
    assert all(max(limit["before"], limit["after"]) <= limit["limit"] * (1 + 1e-6) for limit in amounts)


def test_init_writes_episodes_beside_a_negative_duration(cli, tmp_path):
    (tmp_path / "odd.csv").write_text("id,exposure,pd,lgd,spread,duration\nA,90,1%,60%,2%,5\nB,10,1%,60%,2%,-2")
    assert cli("init", "odd.csv").code == 0
    assert 'episode = "2008"' in (tmp_path / "stresses.toml").read_text()


def test_every_key_that_init_offers_can_be_switched_on(cli, tmp_path):
    assert cli("init", "bonds.csv").code == 0
    offered = re.sub(r"^# (?=\w+ = |\[\[)", "", (tmp_path / "mandate.toml").read_text(), flags=re.MULTILINE)
    mandate = co.read_mandate(tomllib.loads(offered))
    assert mandate.trading.has_rules
    assert mandate.cvar_limits


@pytest.mark.parametrize("text", ["a\x7fb", "a\x85b", "a\u2028b", 'a"b', "a\\b", "a\nb", "a😀b", "a#b?"])
def test_init_writes_any_text_as_valid_toml(cli, tmp_path, text):
    cell = '"' + text.replace('"', '""') + '"'
    rows = ["id,sector,exposure,pd,lgd", f"{cell},{cell},400,1%,60%", "B,Banks,300,1%,60%", "C,Retail,200,1%,60%"]
    (tmp_path / "odd.csv").write_text("\n".join(rows), "utf-8")
    assert cli("init", tmp_path / "odd.csv").code == 0
    assert tomllib.loads((tmp_path / "settings.toml").read_text("utf-8"))["portfolio"] == "odd.csv"
    assert co.read_mandate("mandate.toml").groups
    stresses = tomllib.loads((tmp_path / "stresses.toml").read_text("utf-8"))["stress"]
    assert {"sector": [text]} in [stress.get("where") for stress in stresses]


def test_init_keeps_an_edited_mandate(cli, tmp_path):
    (tmp_path / "mandate.toml").write_text("budget = 5")
    assert cli("init", "bonds.csv").code == 2
    assert (tmp_path / "mandate.toml").read_text() == "budget = 5"
    assert cli("init", "bonds.csv", "--force").code == 0


def test_flags_replace_the_values_of_the_file(cli, tmp_path):
    (tmp_path / "limits.toml").write_text("min_return = 0.5\n[positions]\nmax_multiple = 9\nfrozen = ['B01']")
    flags = (
        "--cash-flow",
        -50,
        "--min-return",
        "none",
        "--max-multiple",
        1.5,
        "--samples",
        2000,
        "--resamples",
        0,
        "--json",
    )
    found = cli("optimize", "bonds.csv", "--mandate", "limits.toml", *flags).json
    multiples = {row["id"]: row["multiple"] for row in found["positions"]}
    assert (multiples["B01"], max(multiples.values())) == (1, pytest.approx(1.5))
    assert sum(row["new_exposure"] for row in found["positions"] if row["id"] != "H1") == pytest.approx(900)


def test_flags_state_a_benchmark_and_trade_rules(cli, tmp_path):
    rows = ["id,exposure,pd,lgd,spread,index", "A,400,1%,60%,2%,0.2", "B,300,2%,60%,3%,0.3", "C,40,3%,60%,4%,0.45"]
    (tmp_path / "fund.csv").write_text("\n".join([*rows, "D,60,1%,60%,2%,0.05"]))
    rules = ("--risk-relative-to", "index", "--min-trade", 50, "--min-holding", 100, "--max-holdings", 3)
    found = cli("optimize", "fund.csv", *rules, "--samples", 2000, "--resamples", 0, "--json").json
    held = {row["id"]: row["new_exposure"] for row in found["positions"]}
    assert held["D"] == 0
    assert held["C"] == pytest.approx(360, abs=45)
