"""The tables of Huang, Oosterlee and Mesters (2007), as recomputed without truncating the factor."""

import numpy as np
import pytest

from cvar_opt.analytic.methods import METHODS, analytic_risk
from cvar_opt.errors import SolverError
from cvar_opt.measures.contributions import ContributionSums
from cvar_opt.reproduce import huang
from cvar_opt.reproduce.huang import B20, B100, A, ClusteringAt
from cvar_opt.sampling.generate import draw_scenarios

BOOKS = huang.books()
SSA, ASA = "simplified-saddlepoint", "adaptive-saddlepoint"


def risk(book, method, alpha=0.9999):
    return analytic_risk(BOOKS[book], BOOKS[book].portfolio.today, method=method, alpha=alpha)


def test_every_figure_without_simulation():
    rows = [row for table in huang.analytic_tables(BOOKS) for row in table.rows]
    assert len(rows) == 121
    assert [row for row in rows if not row.passed] == []


@pytest.mark.slow
def test_the_papers_sampler_clusters_at_the_level_and_finds_its_contributions():
    model = BOOKS[B20]
    holdings, is_large = model.portfolio.today, (model.portfolio.exposure > 1).astype(int)
    drawn = draw_scenarios(ClusteringAt(model, 125), 40_000, np.random.SeedSequence(0))
    losses = drawn.matrix.times(holdings)
    assert np.mean(np.abs(losses - 125) < 30) > 0.95
    found = ContributionSums(drawn, holdings, losses, 0.99999, level=125).summed(is_large)
    assert np.all(np.abs(found.var - [120.64, 4.3568]) < 4 * found.var_stderr)
    assert found.var_stderr.max() < 1


@pytest.mark.parametrize(("method", "tolerance"), [("saddlepoint", 0.003), (SSA, 0.08), ("normal", 0.12)])
@pytest.mark.slow
def test_cvar_and_its_contributions_are_near_the_exact_ones(method, tolerance):
    exact, found = risk(A, "exact", 0.999), risk(A, method, 0.999)
    assert found.cvar == pytest.approx(exact.cvar, rel=tolerance / 10)
    assert found.cvar_contributions == pytest.approx(exact.cvar_contributions, rel=tolerance)


def test_adaptive_saddlepoint_repairs_the_figures_below_a_dominant_exposure():
    exact, adaptive = (risk(B100, method, 0.99) for method in ("exact", ASA))
    with pytest.raises(SolverError, match="breaks down"):
        risk(B100, "saddlepoint", 0.99)
    assert adaptive.var == pytest.approx(exact.var, abs=1)
    assert adaptive.cvar == pytest.approx(exact.cvar, rel=1e-3)
    assert adaptive.var_contributions[-1] == 0
    assert adaptive.cvar_contributions == pytest.approx(exact.cvar_contributions, rel=2e-3)
    assert not adaptive.notes.warnings


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_dominant_exposure_is_warned_of(method):
    assert risk(B100, method).notes.warnings
    assert bool(risk(A, method).notes.warnings) == (method == "vasicek")


def test_rescaling_is_stated():
    found = risk(A, "saddlepoint", 0.999)
    assert found.var_contributions.sum() == pytest.approx(found.var, rel=1e-12)
    assert any("VaR contributions" in note and "rescaled" in note for note in found.notes.assumptions)
