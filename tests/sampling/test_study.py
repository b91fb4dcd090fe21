import io
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from benchmarks.small_books import small_book, uneven_table
from cvar_opt.jobs.sources.simulated import Simulated
from cvar_opt.jobs.study.exact_optimum import exact_optimum
from cvar_opt.jobs.study.tilke import tilke_model
from cvar_opt.output.study_figures import study_figures
from cvar_opt.output.study_summaries import study_tables


@cache
def tilkes_study():
    return co.study(repetitions=10, threads=1)


def exact(model):
    return exact_optimum(model, Simulated(model).bind(None, 0.999))


@pytest.mark.slow
def test_the_exact_optimum_of_tilkes_book():
    found = tilkes_study().exact
    assert (found.cvar, found.var) == pytest.approx((857.345, 767.586), abs=1e-3)
    assert found.x[[0, 3, 1]] == pytest.approx([1.31034, 0.65517, 1.24828], abs=1e-5)


def test_the_exact_optimum_agrees_with_a_listing_made_without_the_model():
    book = small_book("concentrated", 0, bonds=8)
    assert exact(book.model).cvar == pytest.approx(book.least_cvar(), rel=1e-6)


def test_no_optimum_is_called_exact_where_the_quadrature_is_not():
    assert exact(co.GaussianCopula(tilke_model().portfolio, correlation=0.999999)) is None


def test_the_papers_sampler_gains_what_the_paper_says():
    intervals = tilkes_study().samplers["glasserman-li"].ratio_interval
    assert intervals["cvar"][0] < 354 < intervals["cvar"][1]
    assert intervals["weights"][0] > 100
    assert intervals["weights"][1] > 448


def test_adaptive_errs_two_thousand_times_less_than_crude_sampling_scatters():
    errors = tilkes_study().samplers["adaptive"].mean_squared_error
    # Crude variances from 200 repetitions, which ten would not give.
    assert errors["cvar"] < 2463 / 2000
    assert errors["weights"] < 6.67 / 2000


def test_the_summary_describes_the_repetitions():
    result = tilkes_study()
    runs, found = result.runs.query("sampler == 'crude'"), result.to_dict()["samplers"]["crude"]
    assert found["variance"]["weights"] == pytest.approx(runs.filter(like="x_").var().sum())
    assert found["variance"]["cvar"] == pytest.approx(runs["cvar"].var())
    assert found["bias"]["cvar"] == pytest.approx(runs["cvar"].mean() - 857.345, abs=1e-3)
    assert ["  printed", "354", "505", "448"] in study_tables(result)[1].rows


def test_pictures_share_their_axes_and_hold_every_repetition():
    result = tilkes_study()
    figures = study_figures(result)
    for kind in ("weights", "risk"):
        assert len({figures[f"{kind}_{name}"].axes[0].get_ylim() for name in result.samplers}) == 1
    drawn = figures["weights_crude"].axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, result.samplers["crude"].x.ravel())


def test_ids_are_drawn_as_plain_text_and_a_large_book_is_cut_down():
    table = uneven_table(45, 0).assign(id=[f"$\\nosuch{{{number}$" for number in range(45)])
    result = co.study(co.GaussianCopula(co.Portfolio(table)), samplers="crude", repetitions=3, samples=2000, threads=1)
    figure = study_figures(result)["weights_crude"]
    figure.savefig(io.BytesIO(), format="svg")
    labels = {label.get_text() for label in figure.axes[0].get_xticklabels()}
    assert len(labels) == 40
    assert labels < set(table["id"])


@pytest.mark.slow
def test_repetitions_do_not_depend_on_processes_or_on_other_samplers():
    alone = co.study(samplers=["glasserman-li"], repetitions=3, threads=2).samplers["glasserman-li"]
    np.testing.assert_array_equal(alone.x, tilkes_study().samplers["glasserman-li"].x[:3])


def test_weights_that_never_move_give_no_ratio():
    samplers, frozen = ["crude", co.GlassermanLi(unshifted=[])], {"positions": {"max_multiple": 1}}
    result = co.study(samplers=samplers, mandate=frozen, repetitions=3, samples=2000, threads=1)
    assert study_tables(result)[1].rows[0][-1] == "no scatter"
    assert result.to_dict()["samplers"]["glasserman-li"]["ratio"]["weights"] is None
    assert result.printed is None


def test_the_command_writes_weights_and_pictures(cli, tmp_path):
    done = cli("study", "--repetitions", 3, "--sampler", "crude", "--threads", 1, "--out", tmp_path / "study")
    assert done.code == 0
    assert "2192.26" in done.out
    assert pd.read_csv(tmp_path / "study" / "repetitions.csv").shape == (3, 24)
    assert {path.name for path in (tmp_path / "study").glob("*.png")} == {"risk_crude.png", "weights_crude.png"}


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--repetitions", 2], "repetitions"),
        (["--correlation", 0.3], "Tilke's study"),
        (["--sampler", "crude", "--sampler", "crude"], "twice"),
    ],
)
def test_bad_flags_are_named(cli, flags, said):
    done = cli("study", *flags)
    assert done.code == 2
    assert said in done.err
