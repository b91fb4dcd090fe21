"""A solve that passes its bound on work gives way to an estimate."""

import numpy as np
import pytest

import cvar_opt as co
from benchmarks.sector_books import MANDATE, sector_model, sector_table
from cvar_opt.mandate.solving.program import MandateProgram


@pytest.mark.parametrize(
    "more",
    [
        {"risk_relative_to": "index"},
        {"objective": "max-return-on-cvar"},
        {"cvar_limits": [{"alpha": 0.99, "max": 1e12}]},
    ],
)
@pytest.mark.slow
def test_the_estimate_meets_the_mandate_is_near_the_optimum_and_says_what_it_is(monkeypatch, tmp_path, more):
    model = sector_model(sector_table(150).assign(index=1 / 150))
    settings = {"mandate": MANDATE | more, "samples": 4000, "resamples": 0, "sampler": "adaptive-plain"}
    monkeypatch.setattr("cvar_opt.mandate.solving.bounded._PROVING_WORK", 1e-6)
    exact = co.optimize(model, time_limit=3600, **settings)
    found = co.optimize(model, **settings)
    assert np.isfinite(exact.gap)
    assert np.isnan(found.gap)
    assert found.optimality is None
    assert not found.binding_limits
    assert all(limit.is_met for limit in found.limits)
    assert any("only an estimate of the optimum" in warning for warning in found.warnings)
    assert found.optimal.cvar == pytest.approx(exact.optimal.cvar, rel=0.02)
    unasked = co.optimize(model, **settings | {"resamples": None})
    assert unasked.positions["new_exposure_stderr"].isna().all()
    assert any("the holdings' errors" in warning for warning in unasked.warnings)
    co.write_result(found, tmp_path)
    assert "not proved" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "more",
    [
        {"objective": "max-return"},
        {"objective": "min-shortfall", "shortfall": {"kind": "exponential", "level": 1.1, "beta": 0.05}},
    ],
)
@pytest.mark.slow
def test_no_estimate_stands_in_under_a_limit_on_risk_or_for_shortfall_risk(monkeypatch, more):
    monkeypatch.setattr("cvar_opt.mandate.solving.bounded._PROVING_WORK", 1e-6)
    model = sector_model(sector_table(30))
    found = co.optimize(model, mandate=MANDATE | more, samples=2000, resamples=0, sampler="adaptive-plain")
    assert found.gap <= 1e-5


@pytest.mark.slow
def test_an_estimate_that_breaks_a_limit_on_cvar_gives_way_to_the_optimum(monkeypatch):
    model = sector_model(sector_table(150))
    settings = {"samples": 4000, "resamples": 0, "sampler": "adaptive-plain"}
    limit = {"alpha": 0.999, "max": 0.9 * co.risk(model).cvar}
    mandate = MANDATE | {"objective": "max-return", "cvar_limits": [limit]}
    monkeypatch.setattr("cvar_opt.mandate.solving.bounded._PROVING_WORK", 1e-6)
    monkeypatch.setattr(MandateProgram, "estimate", lambda *_: model.portfolio.today)
    found = co.optimize(model, mandate=mandate, **settings)
    assert found.gap < 1e-7
    assert found.optimal.cvar <= limit["max"] * (1 + 1e-7)
