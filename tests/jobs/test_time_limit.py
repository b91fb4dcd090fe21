"""One deadline for the whole job. The clock is the test's own: it jumps past the limit when a given stage has ended."""

import logging
import time
from types import SimpleNamespace

import numpy as np
import pytest

import cvar_opt as co
from benchmarks.sector_books import MANDATE, sector_model, sector_table
from cvar_opt.common import deadline

MODEL = sector_model(sector_table(150))
SETTINGS = {"mandate": MANDATE, "samples": 4000}
LIMIT = 3600


@pytest.fixture
def run_out_after(monkeypatch, caplog):
    def arrange(stage):
        def now():
            has_ended = any(message.startswith(f"{stage}:") for message in caplog.messages)
            return time.monotonic() + (2 * LIMIT if has_ended else 0)

        caplog.clear()
        caplog.set_level(logging.INFO, "cvar_opt")
        monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=now))

    return arrange


@pytest.fixture(scope="module")
def unhurried():
    return co.optimize(MODEL, **SETTINGS)


def lacking(result):
    return [item for note in result.warnings if "time limit" in note for item in note.items]


@pytest.mark.slow
def test_a_limit_that_is_not_reached_changes_nothing(unhurried):
    result = co.optimize(MODEL, time_limit=LIMIT, **SETTINGS)
    assert result.is_corrected
    assert result.to_dict() == unhurried.to_dict()


@pytest.mark.slow
def test_a_correction_that_is_cut_leaves_the_plain_optimum(run_out_after):
    plain = co.optimize(MODEL, sampler="adaptive-plain", resamples=0, **SETTINGS)
    run_out_after("Solving")
    result = co.optimize(MODEL, time_limit=LIMIT, **SETTINGS)
    assert np.array_equal(result.x, plain.x)
    assert result.validation == plain.validation
    assert "time limit" in result.not_corrected_because
    assert {"the correction by a precise gradient", "the holdings' errors"} <= set(lacking(result))


def test_evidence_that_is_cut_is_named_and_the_answer_stands(run_out_after, unhurried):
    run_out_after("Correcting and solving")
    result = co.optimize(MODEL, time_limit=LIMIT, **SETTINGS)
    assert np.array_equal(result.x, unhurried.x)
    assert result.optimality is None
    assert result.positions["new_exposure_stderr"].isna().all()
    assert {limit.key for limit in result.binding_limits} == {limit.key for limit in unhurried.binding_limits}
    assert len(lacking(result)) == 3


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.slow
def test_imported_scenarios_validate_an_answer_however_late(run_out_after, trusted):
    scenarios = co.simulate(MODEL, 4000, mandate=MANDATE)
    mandate = MANDATE | {"trust_scenarios": trusted}
    run_out_after("Solving")
    result = co.optimize(scenarios, portfolio=MODEL.portfolio, mandate=mandate, time_limit=LIMIT)
    assert result.validation is not None
    assert "the holdings' errors" in lacking(result)


@pytest.mark.parametrize("job", [co.optimize, co.frontier])
def test_no_answer_in_time_is_an_error(job):
    with pytest.raises(co.LimitError, match="time limit"):
        job(MODEL, time_limit=1e-9, **SETTINGS)


@pytest.mark.parametrize("is_imported", [False, True])
@pytest.mark.slow
def test_under_rules_on_trades_todays_book_is_an_answer_however_short_the_limit(is_imported):
    source = co.simulate(MODEL, 4000, mandate=MANDATE) if is_imported else MODEL
    mandate = MANDATE | {"trading": {"lot": 0.05}}
    sizes = {} if is_imported else {"samples": 4000}
    result = co.optimize(source, portfolio=MODEL.portfolio, mandate=mandate, time_limit=1e-9, **sizes)
    assert result.trade_rules.timed_out
    assert result.orders.empty
