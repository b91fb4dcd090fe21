"""Aiming for an optimizer, on generated books whose true optimum is known."""

import numpy as np
import pandas as pd
import pytest

import cvar_opt as co
from benchmarks.sampler_accuracy import errors
from cvar_opt.jobs.study.tilke import tilke_model
from cvar_opt.sampling.adaptive import optimum


@pytest.mark.slow
@pytest.mark.parametrize("book", [0, 1, 5], ids=["one factor", "concentrated", "candidates"])
def test_adaptive_finds_the_true_optimum_and_reports_true_figures(book):
    excess, today, validated, warned = np.array([errors(book, "adaptive", seed) for seed in range(3)]).T
    assert np.median(excess) < 0.001
    assert max(*today, *validated) < 0.02
    assert not warned.any()


def test_validation_warns_when_glasserman_li_fails_on_a_concentrated_book():
    found = errors(1, "glasserman-li", 0)
    assert found.excess > 0.02
    assert found.warned


def test_pilots_keep_to_ten_thousand_scenarios(monkeypatch):
    counts, draw = [], optimum.draw_scenarios
    monkeypatch.setattr(optimum, "_SETTLED", -1)
    monkeypatch.setattr(optimum, "draw_scenarios", lambda *args, **more: counts.append(args[1]) or draw(*args, **more))
    assert len(co.simulate(tilke_model(), 10_000)) == 10_000
    assert 9000 < sum(counts) <= 10_000


@pytest.mark.parametrize("sampler", ["crude", "glasserman-li", "adaptive"])
@pytest.mark.parametrize(
    ("pds", "correlation", "cvar"),
    [([0, 0, 0], 0.2, 0), ([1, 1, 0], 0.2, 30), ([0.02, 0.02, 0.02], 0.9999, 70), ([0.3, 0, 0], 0.2, 10)],
    ids=["riskless", "certain", "as one", "one name"],
)
def test_degenerate_books_get_their_plain_answer(sampler, pds, correlation, cvar):
    book = co.Portfolio(pd.DataFrame({"id": list("abc"), "exposure": [10.0, 20, 40], "pd": pds, "lgd": 1.0}))
    model = co.GaussianCopula(book, correlation=correlation)
    drawn = co.simulate(model, 2000, sampler=sampler, holdings=np.ones(3))
    assert co.conditional_value_at_risk(drawn.matrix.times(np.ones(3)), drawn.probabilities, 0.999) == cvar


@pytest.mark.parametrize("case", ["tilke", "corporate"])
def test_rounding_in_the_inputs_stays_rounding_in_the_figure(case, worked_cases):
    """Freshly compiled kernels round otherwise than cached ones, and must not lead to other scenarios."""
    table = co.read_portfolio(worked_cases / case / "bonds.csv").table
    books = [co.Portfolio(table.assign(pd=table["pd"] * (1 + change))) for change in (0, 1e-14, -2e-14, 3e-13)]
    first, *others = (co.risk(co.GaussianCopula(book), samples=4000).cvar for book in books)
    assert others == pytest.approx([first] * 3, rel=1e-8)
