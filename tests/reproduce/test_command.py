"""The verdicts of `reproduce`, and that a miss fails the command. CI runs the papers themselves."""

import json

import numpy as np
import pytest
from scipy import stats

import cvar_opt as co
from cvar_opt.reproduce import books, glasserman_li
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.reproduce.rows import PaperTable, computed, ratio, simulated
from cvar_opt.reproduce.run import verdict
from cvar_opt.reproduce.variances import variance_reduction


@pytest.mark.parametrize(
    ("row", "verdict"),
    [
        (computed("x", 100.9, exact=100, printed=50, relative=0.01, reason="Why."), "differs"),
        (computed("x", 100.9, exact=100, printed=50, relative=0.01), "miss"),
        (computed("x", 100.9, exact=100, printed=99, relative=0.01, print_error=1, reason="Why."), "agrees"),
        (computed("x", 101.1, exact=100, printed=101.1, relative=0.01, reason="Why."), "miss"),
        (computed("x", 0.04, printed=0, absolute=0.05), "agrees"),
        (computed("x", np.nan, exact=1, absolute=9), "miss"),
        (simulated("x", (103.9, 1), exact=100, largest_stderr=0.02), "agrees"),
        (
            simulated("x", (103, 1), exact=100, printed=103, largest_stderr=0.02, print_error=1, reason="Why."),
            "differs",
        ),
        (simulated("x", (104.1, 1), exact=100, largest_stderr=0.02), "miss"),
        (simulated("x", (104.1, 1), printed=100, largest_stderr=0.02, rounding=0.5), "agrees"),
        (simulated("x", (100, 3), exact=100, largest_stderr=0.02), "miss"),
        (simulated("x", (100, np.nan), exact=100, largest_stderr=0.02), "miss"),
        *((ratio("x", ours, printed=10), "agrees") for ours in (5, 20)),
        *((ratio("x", ours, printed=10, reason="Why."), "miss") for ours in (4.9, 20.1, 0, -10, np.inf, np.nan)),
        *((ratio("x", ours, printed=10, factor=3, reason="Why."), "differs") for ours in (4, 25)),
        (ratio("x", 1, exact=1.2, printed=10, reason="Why."), "differs"),
        (ratio("x", 1, exact=1.2, printed=10), "miss"),
        (ratio("x", 10, exact=1.2, printed=10, reason="Why."), "miss"),
    ],
)
def test_verdicts(row, verdict):
    assert (row.verdict, row.passed, row.reason) == (verdict, verdict != "miss", "Why." * (verdict == "differs"))


def test_a_row_that_could_not_fail_is_refused():
    with pytest.raises(ValueError, match="exact or a printed"):
        ratio("x", 1)
    with pytest.raises(ValueError, match="exact or a printed"):
        computed("x", 1)


@pytest.mark.parametrize("judged_shift", [3.0, 1.5])
def test_variance_reduction_of_a_shifted_normal(judged_shift):
    z = 3 + np.random.default_rng(0).standard_normal(20_000)
    sample = co.ScenarioSet(z[:, None], likelihood_ratios=np.exp(4.5 - 3 * z))
    found = variance_reduction(sample, 1.0 * (z > 3), np.exp(judged_shift**2 / 2 - judged_shift * z))
    tail = stats.norm.sf(3)
    exact = tail * (1 - tail) / (np.exp(judged_shift**2) * stats.norm.sf(3 + judged_shift) - tail**2)
    assert abs(found.value - exact) < 4 * found.stderr < 0.05 * exact


def test_a_paper_comes_out(cli):
    paper = cli("reproduce", "glasserman-li", "--json").json["papers"]["glasserman-li"]
    rows = {row["figure"]: row for table in paper["tables"] for row in table["rows"]}
    assert paper["passed"] and rows["P(L > 10,000)"]["printed"] == 0.0114
    assert paper["verdicts"] == {"agrees": 13, "differs": 1, "miss": 0}
    assert rows["Mean of the other twenty"]["verdict"] == "differs"
    assert rows["P(L > 10,000)"]["ours"] == pytest.approx(0.0114, rel=0.06)


def test_a_wrong_model_fails_the_command(cli, monkeypatch):
    monkeypatch.setattr(books, "glasserman_li", lambda: books.chan_kroese(obligors=10))
    monkeypatch.setattr(glasserman_li, "PRINTED", {2: (0.0114, 33)})
    done = cli("reproduce", "glasserman-li")
    assert done.code == 1 and "MISS" in done.out and "miss 0" not in done.out


def test_no_name_runs_every_paper_and_one_miss_fails_all(cli, monkeypatch):
    for name in CITATIONS:

        def tables(*, full, seed, name=name):
            row = computed(
                "A figure", seed + full, exact=0 if name == "grundke" else 8, printed=80, reason="A misprint."
            )
            return [PaperTable("a table", [row])]

        monkeypatch.setattr(f"cvar_opt.reproduce.{name.replace('-', '_')}.tables", tables)
    done = cli("reproduce", "--seed", 7, "--full", "--json")
    result = json.loads(done.out)
    assert (done.code, result["passed"], result["seed"], result["full"]) == (1, False, 7, True)
    assert {name: paper["passed"] for name, paper in result["papers"].items()} == {n: n != "grundke" for n in CITATIONS}
    shown = cli("reproduce", "huang", "--seed", 8)
    assert shown.code == 0 and "A figure [1]" in shown.out and "[1] A misprint." in shown.out
    assert "huang: agrees 0, differs 1, miss 0.\n" in shown.out


def test_the_verdict_says_which_agreements_are_not_with_the_print():
    rows = [computed("x", 1, exact=1), computed("y", 1, exact=1), computed("z", 1, printed=1)]
    assert verdict(co.Reproduction(name="huang", tables=(PaperTable("a table", rows),))) == (
        "huang: agrees 3, differs 0, miss 0. The paper does not print 2 of those that agree: they were checked "
        "against exact values."
    )


def test_bad_arguments(cli):
    assert cli("reproduce", "merton").code == 2
    assert "--alpha would go unused" in cli("reproduce", "tilke", "--alpha", 0.99).err
    with pytest.raises(co.InputError, match="Choose tilke"):
        co.reproduce_paper("merton")
