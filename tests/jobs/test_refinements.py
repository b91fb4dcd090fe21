"""What is worked out beside an answer: the same on any number of threads, and dropped by name if it takes too long."""

import logging
import re

import numpy as np
import pytest

import cvar_opt as co
from benchmarks.sector_books import MANDATE, sector_model, sector_table
from cvar_opt.common.notes import Kind, Note
from cvar_opt.common.work import current_work
from cvar_opt.jobs.optimum import uncertainty
from cvar_opt.jobs.sources.simulated import Simulated
from cvar_opt.mandate.bound import BoundMandate

MODEL = sector_model(sector_table(60))
SETTINGS = {"mandate": MANDATE, "samples": 4000}
STRESSES = [{"name": "worse", "pd_multiple": 2}, {"name": "worst", "pd_multiple": 4}]


def left_out(result):
    return [item for note in result.warnings if "several times as long" in note for item in note.items]


@pytest.mark.parametrize(
    ("job", "options"),
    [(co.optimize, {"stresses": STRESSES}), (co.frontier, {"points": 3})],
    ids=["optimize", "frontier"],
)
@pytest.mark.slow
def test_the_result_and_the_log_are_the_same_on_any_number_of_threads(job, options, caplog):
    caplog.set_level(logging.INFO, "cvar_opt")

    def run(threads):
        caplog.clear()
        found = job(MODEL, threads=threads, **SETTINGS, **options).to_dict()
        return found, [re.sub(r"[\d.]+ s$", "", line) for line in caplog.messages]

    assert run(1) == run(3)


@pytest.mark.slow
def test_with_no_work_allowed_the_plain_optimum_is_delivered_and_validated(monkeypatch):
    plain = co.optimize(MODEL, sampler="adaptive-plain", **SETTINGS)
    monkeypatch.setattr(BoundMandate, "usual_work", lambda *_: 1e-9)
    monkeypatch.setattr("cvar_opt.mandate.solving.bounded._PROVING_WORK", np.inf)
    monkeypatch.setattr("cvar_opt.mandate.solving.bounded._SOLVING_WORK", np.inf)
    result = co.optimize(MODEL, **SETTINGS)
    assert np.array_equal(result.x, plain.x)
    assert result.validation == plain.validation
    assert left_out(result) == [
        "the correction by a precise gradient",
        "the holdings' errors (give `resamples` to wait for them)",
    ]
    assert not any("time limit" in warning for warning in result.warnings)
    asked = co.optimize(MODEL, resamples=8, **SETTINGS)
    assert np.array_equal(asked.positions["new_exposure_stderr"], plain.positions["new_exposure_stderr"])


@pytest.mark.slow
def test_a_stress_that_stays_in_doubt_is_left_out_and_the_answer_stands(monkeypatch):
    def doubting(source, proposal, scenarios, aims, seed):
        if source.model is MODEL:
            return ()
        counts.append(len(scenarios))
        return (Note("The weights are uneven.", Kind.PRECISION),)

    counts = []
    monkeypatch.setattr(Simulated, "_doubts", doubting)
    result = co.optimize(MODEL, mandate=MANDATE, stresses=STRESSES[:1], resamples=0)
    assert left_out(result) == ["the stress 'worse'"]
    assert counts == [20_000, 80_000]
    assert result.validation.cvar < result.current.cvar


@pytest.mark.parametrize(("stalled", "lacking"), [(7, "1 of the 8"), (3, "5 of the 8")])
@pytest.mark.slow
def test_a_stalled_resample_ends_the_resampling_and_those_before_it_count(monkeypatch, stalled, lacking):
    solve = uncertainty._squared_move

    def stalling(bound, answer, number, kept):
        if number == stalled:
            current_work().spend(current_work().remaining)
        return solve(bound, answer, number, kept)

    monkeypatch.setattr(uncertainty, "_squared_move", stalling)
    monkeypatch.setattr(BoundMandate, "usual_work", lambda *_: 1e6)
    result = co.optimize(MODEL, sampler="adaptive-plain", threads=3, **SETTINGS)
    assert left_out(result) == [f"{lacking} resamples (give `resamples` to wait for them)"]
    assert result.positions["new_exposure_stderr"].notna().all()
