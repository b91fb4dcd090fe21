"""Results in Python: their summaries, their display in a notebook, their pictures, and the figures to quote."""

import io
import pickle
from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import cvar_opt as co

HOSTILE = "<b>$\\no{$&[red]\x1b"
SHOWN = "<b>$\\no{$&[red]\\x1b"
TABLE = pd.DataFrame(
    {
        "id": [HOSTILE, "B", "C", "D"],
        "sector": [HOSTILE, "Banks", "Banks", "Energy"],
        "exposure": [50.0, 30.0, 20.0, 40.0],
        "pd": [0.01, 0.02, 0.05, 0.03],
        "lgd": 0.6,
        "spread": [0.01, 0.02, 0.05, 0.025],
        "correlation": 0.2,
        "index": 0.25,
    }
)
MODEL = co.GaussianCopula(co.Portfolio(TABLE))
TAGS = {"div", "p", "details", "summary", "ul", "li", "table", "thead", "tbody", "tr", "th", "td"}
QUICK = {"alpha": 0.99, "samples": 2000}
DEALS = TABLE[:1].drop(columns="index").assign(obligor="New", exposure=5.0)
JOBS = {
    "optimize": lambda: co.optimize(MODEL, **QUICK, resamples=0),
    "risk": lambda: co.risk(MODEL, **QUICK, by="sector"),
    "stress": lambda: co.stress(MODEL, [{"name": HOSTILE, "pd_multiple": 2}], **QUICK, holdings=[1, 1, 0, 1]),
    "frontier": lambda: co.frontier(MODEL, **QUICK, points=3),
    "price": lambda: co.price(MODEL, DEALS, hurdle=0.1, **QUICK),
    "study": lambda: co.study(MODEL, samplers=["crude", "glasserman-li"], repetitions=3, **QUICK, threads=1),
    "compare_methods": lambda: co.compare_methods(MODEL, **QUICK),
}
PLOTS = [(job, {}) for job in JOBS] + [
    ("optimize", {"kind": "contributions"}),
    ("optimize", {"kind": "contributions", "by": "sector"}),
    ("risk", {"kind": "tail"}),
    ("study", {"kind": "weights"}),
    ("study", {"kind": "risk", "sampler": "crude"}),
]


@cache
def result_of(job):
    return JOBS[job]()


def new_axes():
    return Figure().add_subplot()


def bars(axes):
    """Each series of bars, by the labels beside them."""
    labels = [label.get_text() for label in axes.get_yticklabels()]
    return {each.get_label(): dict(zip(labels, each.datavalues, strict=True)) for each in axes.containers}


@pytest.mark.parametrize(
    ("job", "flags"),
    [
        ("optimize", "optimize --resamples 0"),
        ("risk", "risk --by sector"),
        ("frontier", "frontier --points 3"),
        ("compare_methods", "risk --method all"),
    ],
)
def test_the_summary_is_what_the_command_prints(job, flags, cli, tmp_path):
    TABLE.to_csv(tmp_path / "book.csv", index=False)
    printed = cli(*flags.split(), tmp_path / "book.csv", "--alpha", 0.99, "--samples", 2000).out
    summary = result_of(job).summary()
    printed = "\n".join(line.rstrip() for line in printed.splitlines())
    # Before these lines only the command has a file to name, and after them the warnings spell its flags.
    own, commands = (text.partition("\nCVaR 99%")[2].partition("\nWarnings")[0].rstrip() for text in (summary, printed))
    assert own == commands != ""
    assert all(warning in summary for warning in getattr(result_of(job), "warnings", ()))
    assert repr(summary) == str(summary)


@pytest.mark.parametrize("job", JOBS)
def test_a_notebook_shows_the_same_cells_and_users_text_stays_text(job):
    result = result_of(job)
    page = ElementTree.fromstring(result._repr_html_().replace("<details open>", "<details>"))
    assert {element.tag for element in page.iter()} <= TAGS
    cells = [cell.text for tag in ("td", "li") for cell in page.iter(tag) if cell.text]
    assert cells
    assert [cell for cell in cells if cell not in result.summary()] == []
    assert (SHOWN in cells) == (job not in ("frontier", "study"))
    assert "\x1b" not in result.summary() + repr(result)
    assert len(repr(result)) < 250


@pytest.mark.parametrize("job", JOBS)
def test_a_result_still_shows_itself_after_it_was_stored(job):
    assert pickle.loads(pickle.dumps(result_of(job))).summary() == result_of(job).summary()


def test_the_short_form_points_to_the_warnings():
    result = result_of("risk")
    warned = replace(result, notes=replace(result.notes, warnings=("One.", "Two.")))
    assert repr(warned).startswith("<RiskResult: CVaR 99% over one year is ")
    assert repr(warned).endswith(" See its 2 warnings.>")


@pytest.mark.parametrize(("job", "options"), PLOTS)
def test_a_plot_draws_on_the_given_axes_alone(job, options):
    axes = new_axes()
    before = pyplot.get_fignums()
    assert result_of(job).plot(**options, ax=axes) is axes
    assert axes.has_data()
    assert pyplot.get_fignums() == before
    # A label that was taken for a formula would fail here.
    axes.figure.savefig(io.BytesIO(), format="svg")


def test_without_axes_a_plot_is_pyplots_so_that_a_notebook_shows_it():
    matplotlib.use("agg")
    axes = result_of("frontier").plot()
    assert axes.figure is pyplot.gcf()
    pyplot.close(axes.figure)


def test_the_tail_crosses_its_level_at_the_var():
    result = result_of("optimize")
    curves = {line.get_label(): line.get_xydata() for line in result.plot(ax=new_axes()).lines}
    for label, figures in {"Today": result.current, "Proposed": result.proposed}.items():
        losses, chances = curves[label].T
        assert losses[chances > 0.01].max() <= figures.var <= losses[chances < 0.01].min()


def test_the_tail_of_trades_shows_both_books():
    result = co.risk(MODEL, **QUICK, trades={"C": -20, "B": 20})
    assert [text.get_text() for text in result.plot("tail", ax=new_axes()).get_legend().texts] == ["Today", "Proposed"]
    assert result.holdings.to_dict() == {HOSTILE: 50, "B": 50, "C": 0, "D": 40}
    with pytest.raises(co.InputError, match="draws none"):
        result_of("compare_methods")["exact"].plot("tail", ax=new_axes())


def test_bars_are_the_results_figures():
    result = result_of("risk")
    groups = result.groups.replace(HOSTILE, SHOWN).set_index("group")["cvar_contribution"]
    assert bars(result.plot(ax=new_axes()))["CVaR"] == pytest.approx(groups.to_dict())
    result = result_of("stress")
    assert bars(result.plot(ax=new_axes()))["Proposed"][SHOWN] == result.stresses[0].proposed.cvar
    result = result_of("price")
    assert bars(result.plot(ax=new_axes()))["Break-even"][SHOWN] == 1e4 * result.deals["break_even_spread"][0]


def test_holdings_are_money_by_id_and_can_be_measured_again():
    result = result_of("optimize")
    assert list(result.holdings.index) == list(TABLE["id"])
    np.testing.assert_allclose(result.holdings, result.x * TABLE["exposure"])
    exact = co.risk(MODEL, holdings=result.holdings, alpha=0.99, method="exact")
    assert abs(exact.cvar - result.proposed.cvar) < 4 * result.proposed.cvar_stderr


def test_the_proposed_figures_are_the_validated_ones_wherever_there_are_any():
    result = co.optimize(MODEL, mandate={"risk_relative_to": "index"}, **QUICK, resamples=0)
    for figures in (result, result.active):
        assert figures.proposed is figures.validation
        assert replace(figures, validation=None).proposed is figures.optimal
    curve = result_of("frontier")
    partly = replace(curve, validation=(None, *curve.validation[1:]))
    assert partly.proposed == (curve.points[0], *curve.validation[1:])


@pytest.mark.slow
def test_a_reproduction_shows_its_tables():
    result = co.reproduce_paper("glasserman-li")
    assert repr(result).startswith("<Reproduction: glasserman-li: agrees ")
    assert all(row.figure in result.summary() for row in result.rows)
    assert result._repr_html_().count("<table") == len(result.tables)
