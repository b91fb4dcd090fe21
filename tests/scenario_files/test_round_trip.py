"""What `simulate` writes reads back as it was, in this release and in later ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scenario_files.small_case import IDS, LOSSES, RATIOS, losses_of

import cvar_opt as co
from cvar_opt.errors import InputError
from cvar_opt.output import scenario_files
from cvar_opt.output.scenario_files import write_scenarios
from cvar_opt.readers.portfolio.read import read_portfolio
from cvar_opt.readers.scenarios.read import read_scenarios
from cvar_opt.scenarios.loss_matrix import LossMatrix
from cvar_opt.scenarios.scenario_set import ScenarioSet

FORMATS = pytest.mark.parametrize("format", ["csv", "parquet"])
AWKWARD = ["007", "7", "NA", "=1+1", "'=2", "-3", "a,b", 'say "x"', "Total", "scenario", "weight", "#1", "Société;-é"]
STORED_IDS = ("007", "NA", "=1+1", "Société, SA")


def small_set(**changes):
    return ScenarioSet(LOSSES, **{"likelihood_ratios": RATIOS, "ids": IDS, "batches": np.arange(8) // 2} | changes)


def assert_same(found, expected):
    assert (found.ids, found.total_scenarios) == (expected.ids, expected.total_scenarios)
    assert_array_equal(losses_of(found), losses_of(expected))
    assert_array_equal(found.likelihood_ratios, expected.likelihood_ratios)
    assert_array_equal(found.batch_index, expected.batch_index)
    assert_array_equal(found.expected_losses, expected.expected_losses)


@FORMATS
def test_files_of_format_1_still_open(format):
    # These files were written once. Never write them again: a new format gets a folder of its own.
    found = read_scenarios(Path(__file__).parent / "format_1" / f"scenarios.{format}")
    assert_same(found, small_set(ids=STORED_IDS))


@FORMATS
def test_files_of_format_2_still_open(format):
    found = read_scenarios(Path(__file__).parents[1] / "stored" / "format_2" / f"scenarios.{format}")
    assert_same(found, small_set(ids=STORED_IDS, expected_losses=[12.5, 0, -0.125, 1 / 3]))


def test_expected_losses_follow_their_ids_and_cannot_be_lost_or_swapped(tmp_path):
    path, _ = write_scenarios(small_set(expected_losses=[1, 2, 3, 4]), tmp_path / "a")
    write_scenarios(small_set(expected_losses=[1, 2, 3, 5]), tmp_path / "b")
    table = {"id": [*IDS[::-1], "cash"], "exposure": 1.0, "kind": ["bond"] * 4 + ["cash"]}
    found = read_scenarios(path, portfolio=read_portfolio(pd.DataFrame(table)), decimal="comma")
    assert_array_equal(found.expected_losses, [4, 3, 2, 1, 0])
    assert [file.role for file in found.notes.inputs] == ["scenarios", "likelihoods", "expected losses"]
    (tmp_path / "b" / "expected_losses.csv").replace(tmp_path / "a" / "expected_losses.csv")
    for folder in "ab":
        with pytest.raises(InputError, match="expected_losses file is not beside it"):
            read_scenarios(tmp_path / folder / "scenarios.csv")


@FORMATS
@pytest.mark.parametrize("with_portfolio", [False, True])
def test_every_bit_and_every_id_comes_back(tmp_path, format, with_portfolio):
    rng = np.random.default_rng(0)
    losses = rng.standard_normal((50, 13)) * 10.0 ** rng.integers(-12, 12, (50, 13)) * (rng.random((50, 13)) < 0.4)
    written = ScenarioSet(
        losses,
        likelihood_ratios=np.exp(9 * rng.normal(size=50)),
        ids=AWKWARD,
        batches=list("xy" * 25),
        expected_losses=losses.mean(axis=0),
    )
    path, _ = write_scenarios(written, tmp_path, format=format)
    book = (
        read_portfolio(pd.DataFrame({"id": AWKWARD, "exposure": 1.0}), confirm="no-totals") if with_portfolio else None
    )
    assert_same(read_scenarios(path, portfolio=book), written)


def test_no_header_cell_is_a_formula(tmp_path):
    path, _ = write_scenarios(small_set(ids=["=1+1", "@x", "+y", "-z"]), tmp_path)
    assert path.read_text().splitlines()[0] == "scenario,'=1+1,'@x,'+y,'-z"


@FORMATS
@pytest.mark.parametrize(
    "changes", [{"total_scenarios": 1000}, {"batches": None}, {"likelihood_ratios": RATIOS / RATIOS.sum()}]
)
def test_tails_lone_scenarios_and_ratios_that_add_up_to_one(tmp_path, format, changes):
    assert_same(read_scenarios(write_scenarios(small_set(**changes), tmp_path, format=format)[0]), small_set(**changes))


@FORMATS
def test_a_large_set_is_written_block_by_block(tmp_path, monkeypatch, format):
    class TwoRowsAtOnce(LossMatrix):
        shape, times, weighted_sums = LOSSES.shape, None, None

        def rows(self, index):
            assert len(index) <= 2
            return LOSSES[index]

    monkeypatch.setitem(scenario_files._BLOCK_CELLS, format, 8)
    written = ScenarioSet(TwoRowsAtOnce(), likelihood_ratios=RATIOS, ids=IDS, batches=np.arange(8) // 2)
    assert_same(read_scenarios(write_scenarios(written, tmp_path, format=format)[0]), small_set())


def test_a_later_format_is_refused(tmp_path):
    path, _ = write_scenarios(small_set(), tmp_path)
    path.write_text(path.read_text().replace("cvar-opt-v1-", "cvar-opt-v4-"))
    with pytest.raises(InputError, match=r"format 4.* Upgrade"):
        read_scenarios(path)


def test_format_3_marks_scenarios_that_were_drawn_for_an_optimizer(tmp_path):
    path = Path(__file__).parents[1] / "stored" / "format_3" / "scenarios.csv"
    stored = read_scenarios(path)
    assert_same(stored, small_set())
    assert stored.is_for_optimizer
    assert read_scenarios(write_scenarios(stored, tmp_path)[0]).is_for_optimizer
    assert stored.reweighted(2 * RATIOS).is_for_optimizer
    foreign = pd.DataFrame(2 * LOSSES, columns=IDS)
    assert not read_scenarios([path, foreign], values="loss").is_for_optimizer


def test_scenarios_need_their_own_runs_likelihoods(tmp_path):
    path, own = write_scenarios(small_set(), tmp_path / "a")
    _, other = write_scenarios(small_set(likelihood_ratios=2 * RATIOS), tmp_path / "b")
    with pytest.raises(InputError, match="same run"):
        read_scenarios(path, likelihoods=other)
    with pytest.raises(InputError, match="holds likelihoods"):
        read_scenarios(own, likelihoods=path)
    own.unlink()
    with pytest.raises(InputError, match="need their likelihood ratios"):
        read_scenarios(path)


def test_edited_files_are_checked_like_any_others(tmp_path):
    cells, weights = (pd.read_csv(path) for path in write_scenarios(small_set(), tmp_path))
    totalled = cells.assign(Total=LOSSES.sum(axis=1))
    assert_same(read_scenarios(totalled, likelihoods=weights[::-1]), small_set())
    assert_same(read_scenarios(cells.merge(weights), likelihoods="likelihood_ratio"), small_set())
    with pytest.raises(InputError, match='likelihood_kind="probability"'):
        read_scenarios(cells, likelihoods=weights.assign(likelihood_ratio=RATIOS / 8))
    with pytest.raises(InputError, match="lacks the scenarios"):
        read_scenarios(cells[:-1], likelihoods=weights)


BOOK = """id,obligor,kind,exposure,pd,lgd,yield,premium
007,A,bond,100,0.02,0.6,0.05,
NA,B,bond,200,0.01,0.5,0.04,
=1+1,C,bond,150,0.05,0.7,0.08,
new,D,bond,0,0.03,0.6,0.06,
hedge,C,cds,50,0.05,0.7,,0.04
cash,,cash,20,,,0.02,
"""


@pytest.mark.parametrize(("format", "sampler"), [("csv", "adaptive"), ("parquet", "adaptive"), ("csv", "crude")])
def test_the_same_optimum_and_error_bars(cli, save, tmp_path, format, sampler):
    common = [save(BOOK, "book.csv"), "--alpha", 0.99, "--seed", 3, "--json"]
    drawing = ["--samples", 3000, "--sampler", sampler]
    files = cli("simulate", *common, *drawing, "--format", format, "--out", tmp_path / "out").json["files"]
    direct = cli("optimize", *common, *drawing, "--resamples", 2).json
    again = cli("optimize", *common, "--scenarios", files[0], "--resamples", 2).json
    for book in ("current", "optimal"):
        for figure in ("var", "cvar", "cvar_stderr", "expected_return"):
            assert again[book][figure] == pytest.approx(direct[book][figure], rel=1e-7)
    for column in ("new_exposure", "new_exposure_stderr"):
        found, expected = ([row[column] for row in result["positions"]] for result in (again, direct))
        assert found == pytest.approx(expected, abs=1e-5)


MIGRATION = Path(__file__).parents[2] / "scenarios" / "migration"
VALUED = {"transitions": MIGRATION / "transitions.csv", "curves": MIGRATION / "curves.csv", "as_of": "2025-06-30"}
MODELS = {
    "gaussian": (co.GaussianCopula, [], {"correlation": 0.2}),
    "t": (co.TCopula, ["--model", "t"], {"correlation": 0.2, "dof": 5}),
    "skew-t": (co.TCopula, ["--model", "skew-t"], {"correlation": 0.2, "dof": 5, "skew": 1}),
    "creditrisk-plus": (
        co.CreditRiskPlus,
        ["--model", "creditrisk-plus", "--sector-variance", "all=0.8"],
        {"sector_variances": {"all": 0.8}},
    ),
    "migration": (co.Migration, ["--migration"], VALUED),
    "migration with rates": (co.Migration, ["--migration"], VALUED | {"rates": MIGRATION / "rates.toml"}),
    "downturn": (co.GaussianCopula, ["--downturn-lgd"], {"correlation": 0.2, "downturn_lgd": True}),
    "mark to market": (
        co.MarkToMarket,
        ["--mark-to-market"],
        {"assume": "corporate-bonds"},
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_model_gives_the_same_optimum_from_its_files(cli, save, tmp_path, name):
    make, flags, options = MODELS[name]
    path = MIGRATION / "bonds.csv" if "transitions" in options else save(BOOK, "book.csv")
    if "assume" in options:
        path = save("id,exposure,rating,duration,spread\na,90,A,5,0.01\nb,50,BBB,3,0.02\nc,70,BB,4,0.04\n", "rated.csv")
    book = co.read_portfolio(path, assume=options.get("assume"))
    drawing = {"samples": 1000, "sampler": "crude", "alpha": 0.98}
    model = make(book, **options)
    direct = co.optimize(model, **drawing, resamples=0).optimal
    written, _ = co.write_scenarios(co.simulate(model, **drawing), tmp_path / "python")
    again = co.optimize(
        co.read_scenarios(written, portfolio=book),
        portfolio=book,
        mandate={"trust_scenarios": True},
        alpha=0.98,
        resamples=0,
    ).optimal
    assert (again.cvar, again.expected_return) == pytest.approx((direct.cvar, direct.expected_return), rel=1e-7)

    stated = {
        key: value for key, value in (options | drawing).items() if key not in ("sector_variances", "downturn_lgd")
    }
    flags = [*flags, *(f"--{key.replace('_', '-')}={value}" for key, value in stated.items())]
    files = cli("simulate", path, *flags, "--out", tmp_path / "command", "--json").json["files"]
    assert sorted(files) == sorted(map(str, (tmp_path / "command").glob("*.csv")))
    read_alike = [each for each in flags if each.startswith("--assume")]
    imported = ["--scenarios", files[0], "--trust-scenarios", *read_alike]
    found = cli("optimize", path, *imported, "--alpha", 0.98, "--resamples", 0, "--json").json["optimal"]
    assert (found["cvar"], found["expected_return"]) == pytest.approx((direct.cvar, direct.expected_return), rel=1e-7)
