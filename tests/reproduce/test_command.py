"""The verdicts of `reproduce`, and that a miss fails the command. CI runs the papers themselves."""

import json

import numpy as np
import pytest
from scipy import stats

from cvar_opt.errors import InputError
from cvar_opt.reproduce import books, glasserman_li
from cvar_opt.reproduce.names import CITATIONS
from cvar_opt.reproduce.rows import PaperTable, between, computed, simulated
from cvar_opt.reproduce.run import reproduce_paper
from cvar_opt.reproduce.variances import variance_reduction
from cvar_opt.scenarios.scenario_set import ScenarioSet


@pytest.mark.parametrize(
    ("row", "passed"),
    [
        (computed("x", 100.9, exact=100, printed=50, relative=0.01), True),
        (computed("x", 101.1, exact=100, printed=101.1, relative=0.01), False),
        (computed("x", 0.04, printed=0, absolute=0.05), True),
        (computed("x", np.nan, exact=1, absolute=9), False),
        (simulated("x", (103.9, 1), exact=100, largest_stderr=0.02), True),
        (simulated("x", (104.1, 1), exact=100, largest_stderr=0.02), False),
        (simulated("x", (104.1, 1), printed=100, largest_stderr=0.02, rounding=0.5), True),
        (simulated("x", (100, 3), exact=100, largest_stderr=0.02), False),
        (simulated("x", (100, np.nan), exact=100, largest_stderr=0.02), False),
        (between("x", 2, least=2, most=3), True),
        (between("x", 1.9, least=2), False),
        (between("x", 3.1, most=3), False),
        (between("x", np.inf, least=2), False),
    ],
)
def test_verdicts(row, passed):
    assert row.passed is passed


def test_a_row_that_could_not_fail_is_refused():
    with pytest.raises(ValueError, match="could not fail"):
        between("x", 1)
    with pytest.raises(ValueError, match="exact or a printed"):
        computed("x", 1)


@pytest.mark.parametrize("judged_shift", [3.0, 1.5])
def test_variance_reduction_of_a_shifted_normal(judged_shift):
    z = 3 + np.random.default_rng(0).standard_normal(20_000)
    sample = ScenarioSet(z[:, None], likelihood_ratios=np.exp(4.5 - 3 * z))
    found = variance_reduction(sample, 1.0 * (z > 3), np.exp(judged_shift**2 / 2 - judged_shift * z))
    tail = stats.norm.sf(3)
    exact = tail * (1 - tail) / (np.exp(judged_shift**2) * stats.norm.sf(3 + judged_shift) - tail**2)
    assert abs(found.value - exact) < 4 * found.stderr < 0.05 * exact


def test_a_paper_comes_out(cli):
    paper = cli("reproduce", "glasserman-li", "--json").json["papers"]["glasserman-li"]
    rows = {row["figure"]: row for table in paper["tables"] for row in table["rows"]}
    assert paper["passed"] and rows["P(L > 10,000)"]["printed"] == 0.0114
    assert rows["P(L > 10,000)"]["ours"] == pytest.approx(0.0114, rel=0.06)


def test_a_wrong_model_fails_the_command(cli, monkeypatch):
    monkeypatch.setattr(books, "glasserman_li", lambda: books.chan_kroese(obligors=10))
    monkeypatch.setattr(glasserman_li, "PRINTED", {2: (0.0114, 33)})
    monkeypatch.setattr(glasserman_li, "_TARGET", 2)
    done = cli("reproduce", "glasserman-li")
    assert done.code == 1 and "figures MISS their tolerance" in done.out


def test_no_name_runs_every_paper_and_one_miss_fails_all(cli, monkeypatch):
    for name in CITATIONS:

        def tables(*, full, seed, name=name):
            row = computed("A figure", seed + full, printed=0 if name == "grundke" else 8, reason="A misprint.")
            return [PaperTable("a table", [row])]

        monkeypatch.setattr(f"cvar_opt.reproduce.{name.replace('-', '_')}.tables", tables)
    done = cli("reproduce", "--seed", 7, "--full", "--json")
    result = json.loads(done.out)
    assert (done.code, result["passed"], result["seed"], result["full"]) == (1, False, 7, True)
    assert {name: paper["passed"] for name, paper in result["papers"].items()} == {n: n != "grundke" for n in CITATIONS}
    shown = cli("reproduce", "huang", "--seed", 8)
    assert shown.code == 0 and "A figure [1]" in shown.out and "[1] A misprint." in shown.out


def test_bad_arguments(cli):
    assert cli("reproduce", "merton").code == 2
    assert "--alpha would go unused" in cli("reproduce", "tilke", "--alpha", 0.99).err
    with pytest.raises(InputError, match="Choose tilke"):
        reproduce_paper("merton")
