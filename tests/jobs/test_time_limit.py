"""One deadline for the whole job. The clock is the test's own: it jumps past the limit when a given stage has ended."""

import logging
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import cvar_opt as co
from benchmarks.sector_books import MANDATE, sector_model, sector_table
from cvar_opt.common import deadline
from cvar_opt.common.log import log
from cvar_opt.lp.core.highs import interruptible
from cvar_opt.lp.trades.search import TradeSearch

MODEL = sector_model(sector_table(150))
SETTINGS = {"mandate": MANDATE, "samples": 4000}
LIMIT = 3600
STRESSES = [{"name": "worse", "pd_multiple": 2}]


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
    assert "time limit" in result.not_corrected_because
    assert {"the correction by a precise gradient", "the holdings' errors"} <= set(lacking(result))


def test_evidence_that_is_cut_is_named_and_the_answer_stands(run_out_after, unhurried):
    run_out_after("Validating")
    result = co.optimize(MODEL, time_limit=LIMIT, stresses=STRESSES, threads=2, **SETTINGS)
    assert np.array_equal(result.x, unhurried.x)
    assert result.validation == unhurried.validation
    assert result.optimality is None
    assert result.stresses == ()
    assert result.positions["new_exposure_stderr"].isna().all()
    assert {limit.key for limit in result.binding_limits} == {limit.key for limit in unhurried.binding_limits}
    assert lacking(result) == [
        *("the audit of today's tail", "the stress 'worse'", "the bound on optimality", "the holdings' errors"),
        "the exact worth of the binding limits",
    ]


@pytest.mark.parametrize(
    "mandate",
    [
        {},
        {"risk_relative_to": "index"},
        {"objective": "max-return"},
        {"objective": "min-shortfall", "shortfall": {"kind": "exponential", "level": 1.1, "beta": 0.05}},
    ],
)
@pytest.mark.slow
def test_an_answer_that_there_is_no_time_to_validate_is_written_with_a_warning(run_out_after, mandate, tmp_path):
    table = sector_table(30).assign(index=1 / 30)
    run_out_after("Solving")
    result = co.optimize(sector_model(table), mandate=MANDATE | mandate, samples=2000, time_limit=LIMIT)
    assert result.validation is None
    assert any("not validated, since the time limit came first" in warning for warning in result.warnings)
    assert not any("validate." in said for said in result.assumptions)
    co.write_result(result, tmp_path)
    assert "not validated" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_tolerance_that_there_is_no_time_to_check_is_an_error(run_out_after):
    run_out_after("Solving")
    with pytest.raises(co.LimitError, match="time limit"):
        co.optimize(MODEL, time_limit=LIMIT, tolerance=0.5, sampler="adaptive-plain", **SETTINGS)


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.slow
def test_imported_scenarios_validate_a_late_answer_only_if_they_have_already_vouched_for_it(run_out_after, trusted):
    scenarios = co.simulate(MODEL, 4000, mandate=MANDATE)
    mandate = MANDATE | {"trust_scenarios": trusted}
    run_out_after("Solving")
    result = co.optimize(scenarios, portfolio=MODEL.portfolio, mandate=mandate, time_limit=LIMIT)
    assert (result.validation is None) == trusted
    assert "the holdings' errors" in lacking(result)


@pytest.mark.parametrize("job", [co.optimize, co.frontier])
def test_no_answer_in_time_is_an_error(job):
    with pytest.raises(co.LimitError, match="time limit"):
        job(MODEL, time_limit=1e-9, **SETTINGS)


def test_drawing_stops_at_the_limit(run_out_after, monkeypatch):
    run_out_after("Aiming the sampler")
    drawn = []
    losses = MODEL.factored_losses
    monkeypatch.setattr(MODEL, "factored_losses", lambda *draws: drawn.append(len(draws[0])) or losses(*draws))
    with pytest.raises(co.LimitError, match="time limit"):
        co.optimize(MODEL, time_limit=LIMIT, samples=1_000_000, mandate=MANDATE)
    assert 0 < sum(drawn) < 20_000


def test_a_solver_that_ignores_the_limit_is_given_up(run_out_after):
    is_cancelled = threading.Event()

    def deaf():
        log.info("Begun:")
        is_cancelled.wait(60)

    run_out_after("Begun")
    with deadline.within_seconds(LIMIT), pytest.raises(co.LimitError, match="time limit"):
        interruptible(deaf, is_cancelled.set)
    assert is_cancelled.is_set()


@pytest.mark.slow
def test_a_search_for_trades_leaves_time_to_validate_todays_book(monkeypatch):
    hour = [0.0]
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: hour[0]))
    search = TradeSearch.solve

    def slow_search(self, *arguments, **options):
        hour[0] = deadline.current_deadline().end
        return search(self, *arguments, **options)

    monkeypatch.setattr(TradeSearch, "solve", slow_search)
    result = co.optimize(MODEL, mandate=MANDATE | {"trading": {"lot": 0.05}}, time_limit=LIMIT, samples=4000)
    assert result.trade_rules.timed_out
    assert result.orders.empty
    assert result.validation is not None
